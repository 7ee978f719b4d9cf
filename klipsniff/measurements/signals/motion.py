"""The steppers' and the toolhead's positions. They are absolute only from a homing on."""

import bisect
import math
import re
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from klipsniff.columns import Array
from klipsniff.measurements.signals.points import Channel, Channels, Points
from klipsniff.measurements.signals.stepper import Stepper
from klipsniff.measurements.situation import AXES, TOOLHEAD
from klipsniff.printer.config import Config
from klipsniff.printer.parts import Part, number_in

Mix = dict[str, float]

# What each rail's position is made of.
_CARTESIAN: dict[str, Mix] = {f"stepper_{axis}": {axis: 1.0} for axis in AXES}
_KINEMATICS = {
    "cartesian": _CARTESIAN,
    "corexy": _CARTESIAN | {"stepper_x": {"x": 1.0, "y": 1.0}, "stepper_y": {"x": 1.0, "y": -1.0}},
    "corexz": _CARTESIAN | {"stepper_x": {"x": 1.0, "z": 1.0}, "stepper_z": {"x": 1.0, "z": -1.0}},
}
_RAIL = re.compile(r"(stepper_[a-z]+)\d*")
_KEPT_LOSSES = 1000
_APART = 0.05  # mm by which one rail's steppers may differ before it counts as levelled anew


@dataclass
class _Offset:
    """Added to a travel, it gives a position."""

    times: list[float] = field(default_factory=lambda: [-math.inf])
    values: list[float] = field(default_factory=lambda: [math.nan])

    def set(self, time: float, value: float) -> None:
        while self.times[-1] > time:
            del self.times[-1], self.values[-1]
        self.times.append(time)
        self.values.append(value)

    def spoil(self, time: float) -> bool:
        """Unknown from then until it is next set. Returns whether it was known."""
        place = bisect.bisect(self.times, time)
        if known := not math.isnan(self.values[place - 1]):
            self.times.insert(place, time)
            self.values.insert(place, math.nan)
        return known

    def at(self, times: Array) -> Array:
        values: Array = np.array(self.values, np.float64)[np.searchsorted(self.times, times, "right") - 1]
        return values

    def forget_before(self, time: float) -> None:
        while len(self.times) > 2 and self.times[2] < time:
            del self.times[1], self.values[1]


class Motion:
    def __init__(self, config: Config, channels: Channels) -> None:
        self._channels = channels
        self.kinematics = config.sections.get("printer", {}).get("kinematics", "")
        # A second carriage changes what a rail stands for, at any time.
        self._rails = {} if "dual_carriage" in config.sections else _KINEMATICS.get(self.kinematics, {})
        self.steppers: dict[str, Stepper] = {}
        self._offsets = {axis: _Offset() for axis in AXES}
        self.losses = {axis: deque[float](maxlen=_KEPT_LOSSES) for axis in AXES}  # when each became unknown
        self._apart: dict[str, float] = {}  # each further stepper of a rail, from the first, at its homing
        self._told = -math.inf

    @property
    def is_known(self) -> bool:
        return bool(self._rails)

    def _rails_of(self, axis: str) -> dict[str, float]:
        """The share that each rail has in it."""
        return {rail: mix[axis] / len(mix) for rail, mix in self._rails.items() if axis in mix}

    def _mix(self, name: str) -> Mix | None:
        """None for a stepper that does not move the toolhead."""
        rail = _RAIL.fullmatch(name)
        return self._rails.get(rail[1], {"": math.nan}) if rail else None

    def position(self, name: str, times: Array, travel: Array) -> Array:
        if (mix := self._mix(name)) is None:
            return travel
        offsets = (share * self._offsets.get(axis, _Offset()).at(times) for axis, share in mix.items())
        return sum(offsets, travel - self._apart.get(name, 0.0 if name in self._rails else math.nan))

    def may_be_levelled(self, name: str) -> bool:
        """Whether one of its axes has several steppers. A levelling shows only once all of those have moved."""
        axes = (self._mix(name) or {}).keys()
        return any(axes & (self._mix(other) or {}).keys() for other in self._apart)

    def axis_at(self, axis: str, times: Array) -> Array:
        rails = self._rails_of(axis)
        if not rails or not rails.keys() <= self.steppers.keys():
            return np.full(len(times), np.nan, np.float64)
        travels = (share * self.steppers[rail].travel_at(times) for rail, share in rails.items())
        return sum(travels, self._offsets[axis].at(times))

    def lose(self, name: str, time: float) -> None:
        """The axes that this stepper moves are unknown from then until their next homing."""
        for axis in self._offsets.keys() & (self._mix(name) or {}).keys() if not math.isnan(time) else ():
            if self._offsets[axis].spoil(time):
                self.losses[axis].append(time)

    def homed(self, endstop: Part, node: object, triggered: float, now: float) -> None:
        """The rail stood at position_endstop when that triggered, and may have run on until it was stopped."""
        rails = self._rails_of(axis := endstop.name.removeprefix("stepper_"))
        if not rails or not rails.keys() <= self.steppers.keys():
            return
        travel = 0.0
        for rail, share in rails.items():
            stepper = self.steppers[rail]
            steps = stepper.homing_runs.steps_at(np.full(1, triggered, np.float64))[0][0]
            travel += share * stepper.millimetres * (stepper.steps if stepper.object.key == node else steps)
            self._apart |= {
                name: self._distance(name, rail) for name in self.steppers if name != rail == _rail_of(name)
            }
        self._offsets[axis].set(now, number_in(endstop.section, "position_endstop") - travel)

    def _distance(self, name: str, rail: str) -> float:
        one = self.steppers[name]
        other = self.steppers[rail]
        return one.steps * one.millimetres - other.steps * other.millimetres

    def _check_levelling(self, start: float, end: float) -> None:
        """Tilting the bed moves a rail's steppers apart, and klippy then shifts its own positions unseen."""
        for name, apart in list(self._apart.items()):
            one = self.steppers[name]
            rail = self.steppers[_rail_of(name)]
            times = np.sort(np.concatenate([each.ends_between(start, end) for each in (one, rail)]))
            moved = np.abs(one.travel_at(times) - rail.travel_at(times) - apart) > _APART
            if (moved := moved & ~np.isnan(self.position(name, times, np.zeros(len(times), np.float64)))).any():
                self.lose(name, float(times[moved.argmax()]))

    def points_until(self, end: float, kept: float) -> list[Points]:
        start = self._told
        self._told = max(end, self._told)
        points = []
        changes = np.array(
            [time for each in self._offsets.values() for time in each.times if start < time <= end], np.float64
        )
        self._check_levelling(start, end)
        for name, stepper in self.steppers.items():
            times = np.union1d(stepper.ends_between(start, end), changes if self._mix(name) else [])
            channel = self._channels.number(Channel(stepper.object.key, name, "position"))
            points.append(Points.of(channel, times, self.position(name, times, stepper.travel_at(times))))
        for axis in AXES:
            ends = [
                self.steppers[rail].ends_between(start, end) for rail in self._rails_of(axis) if rail in self.steppers
            ]
            times = np.unique(np.concatenate([changes, *ends]))
            points.append(
                Points.of(self._channels.number(Channel(None, TOOLHEAD, axis)), times, self.axis_at(axis, times))
            )
        for stepper in self.steppers.values():
            stepper.forget_before(kept)
        for offset in self._offsets.values():
            offset.forget_before(kept)
        return points


def _rail_of(name: str) -> str:
    return name.rstrip("0123456789")
