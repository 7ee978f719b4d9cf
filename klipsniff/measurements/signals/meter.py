"""Every signal of a capture, batch by batch. A value is given out only once its node has been heard to outlive it."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from klipsniff.columns import Array, group_rows
from klipsniff.decoding.objects import Object
from klipsniff.decoding.pipeline import Batch
from klipsniff.decoding.sensors import Sensor
from klipsniff.measurements.clock import ClockMap
from klipsniff.measurements.readings import full_scale, readings
from klipsniff.measurements.run_state import Stop
from klipsniff.measurements.signals.motion import Motion
from klipsniff.measurements.signals.points import Channel, Channels, Points
from klipsniff.measurements.signals.sensors import payload_points
from klipsniff.measurements.signals.steps import Steps, only
from klipsniff.measurements.signals.track import ToolheadTrack
from klipsniff.printer.config import Config
from klipsniff.printer.klippy import HAS_GIVEN_UP_AFTER
from klipsniff.printer.parts import Part, Role
from klipsniff.protocol.packets import IN_ORDER, NodeKey

_SPEAKS_WITHIN = 1.2  # a node that runs is heard at least once a second
_KEPT_SECONDS = 12.0  # as long as the history of frames
_KEPT_STOPS = 100
_OUTPUTS = {Role.HEATER: "power", Role.POWER: "power", Role.ENABLE: "enabled"}
_LEVELS = (("queue_digital_out", "on_ticks"), ("update_digital_out", "value"), ("queue_pwm_out", "value"))


class Signals:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.channels = Channels()
        self.motion = Motion(config, self.channels)
        self.track = ToolheadTrack()
        self.notes: dict[str, None] = {}
        self.latest = Points.join([])  # what the last batch gave out
        self._steps = Steps(self.motion)
        self._sensors = dict[Part, Sensor | None]()
        self._waiting = Points.join([])
        self._recent: deque[Points] = deque()
        self._earlier: dict[int, float] = {}  # each channel's last value before those
        self._heard: dict[NodeKey, float] = {}
        self._stops: deque[float] = deque(maxlen=_KEPT_STOPS)
        self.since = self.until = -math.inf  # the time that `before` covers

    def feed(self, batch: Batch, tables: dict[NodeKey, ClockMap], running: Array, stops: list[Stop]) -> None:
        messages = batch.messages
        packets = batch.packets
        self.latest = Points.join([])
        if not self._config.sections:
            return
        self.notes |= dict.fromkeys(each.note for each in batch.details.found if each.note)
        sensed = list(payload_points(batch, self.channels))
        if not (sensed or len(self._waiting) or any(each and each.parts for each in batch.object_map.objects)):
            return
        taken = ((packets.marks & IN_ORDER) != 0)[messages.packet] & running
        for stop in stops:
            self._shut_down(batch, stop)
        self._waiting = Points.join([self._waiting, *sensed, *self._inputs(batch), *self._outputs(batch, taken, stops)])
        self._follow_steps(batch, taken, tables)
        for (key, from_node), rows in batch.packets_by_stream.items():
            self._heard |= {key: float(packets.time[rows[-1]])} if from_node else {}
        self._give_out(batch.ended)

    def _each_object(self, batch: Batch, rows: Array) -> Iterator[tuple[Object, Array]]:
        for index, own in group_rows(batch.objects[rows]):
            if (made := batch.object_map.objects[index]) and made.parts:
                yield made, own

    def _points(self, made: Object, quantity: str, times: Array, values: Array) -> Points:
        channel = Channel(made.key, made.parts[0].name, quantity, made.parts[0].role is Role.HEATER)
        return Points.of(self.channels.number(channel), times, values)

    def sensor_of(self, made: Object) -> Sensor | None:
        if not made.parts or (part := made.parts[0]).role is not Role.SENSOR:
            return None
        if part not in self._sensors:
            self._sensors[part] = Sensor.of(part.section, self._config)
        if not self._sensors[part]:
            kind = part.section.get("sensor_type")
            self.notes[f"The sensor type {kind!r} is not known, so {part.name} keeps its raw readings."] = None
        return self._sensors[part]

    def _inputs(self, batch: Batch) -> Iterator[Points]:
        times = batch.packets.time[batch.messages.packet]
        rows, _, totals = readings(batch.messages)
        for made, own in self._each_object(batch, rows):
            if sensor := self.sensor_of(made):
                scale = full_scale(made, batch.dictionary(int(rows[own[0]])))
                batch.signal[rows[own]] = degrees = sensor.degrees(totals[own] / scale)
                yield self._points(made, "temperature", times[rows[own]], degrees)
        rows, levels = batch.messages.select("endstop_state", "pin_value")
        for made, own in self._each_object(batch, rows):
            batch.signal[rows[own]] = triggered = (levels[own] != 0) != made.parts[0].inverted
            yield self._points(made, "triggered", times[rows[own]], triggered)

    def _outputs(self, batch: Batch, taken: Array, stops: list[Stop]) -> Iterator[Points]:
        due = batch.packets.time[batch.messages.packet] + np.nan_to_num(batch.lead)
        nodes = batch.owners
        lines = batch.packets.line[batch.messages.packet]
        for stop in stops:
            due[(nodes == stop.key.number) & (lines < stop.at.line) & (due > stop.at.time)] = np.inf
        for name, param in (("config_digital_out", "value"), *_LEVELS):
            rows, levels = only(taken, batch.messages.select(name, param))
            for made, own in self._each_object(batch, rows):
                if quantity := _OUTPUTS.get(made.parts[0].role):
                    at = rows[own]
                    whole = made.setting("cycle_ticks") if param == "on_ticks" else np.nan
                    whole = batch.dictionary(int(at[0])).number("PWM_MAX") or 0 if "pwm" in name else whole
                    batch.signal[at] = values = _shares(made, levels[own], whole)
                    happens = due[at] != np.inf
                    yield self._points(made, quantity, due[at][happens], values[happens])

    def _follow_steps(self, batch: Batch, taken: Array, tables: dict[NodeKey, ClockMap]) -> None:
        self._steps.feed(batch, taken, tables)
        rails = [stepper.part for name, stepper in self.motion.steppers.items() if name.startswith("stepper_")]
        if rails and not self.motion.is_known:
            kind = self.motion.kinematics
            self.notes[f"The kinematics {kind!r} is not known, so its steppers have no position."] = None
        elif any("z_virtual_endstop" in part.section.get("endstop_pin", "") for part in rails):
            self.notes["z is not known: on the bus, homing with a probe looks like any other probing."] = None

    def _shut_down(self, batch: Batch, stop: Stop) -> None:
        """What was scheduled for later does not happen, and each output takes its default."""
        own = np.array([each.key == stop.key for each in self.channels.all], bool)[self._waiting.channel]
        parts = [self._waiting.take(~(own & (self._waiting.time > stop.at.time)))]
        for made in {each.oid: each for each in batch.object_map.objects if each and each.key == stop.key}.values():
            if made.kind == "digital_out" and made.parts and (quantity := _OUTPUTS.get(made.parts[0].role)):
                level = _shares(made, np.full(1, made.setting("default_value"), np.float64), np.nan)
                parts.append(self._points(made, quantity, np.full(1, stop.at.time, np.float64), level))
        self._waiting = Points.join(parts)
        self._stops.append(stop.at.time)

    def _give_out(self, ended: bool) -> None:
        now = max(self._heard.values(), default=math.nan)
        if math.isnan(now):  # without timestamps, nothing can wait
            self.latest = self._waiting.take(~np.isnan(self._waiting.value))
            self._waiting = Points.join([])
            for stepper in self.motion.steppers.values():
                stepper.forget_before(math.inf)
            return
        until = now if ended else max(min(self._heard.values()), now - HAS_GIVEN_UP_AFTER)
        due = self._waiting.time <= until
        kept = self.until - _KEPT_SECONDS
        points = Points.join([self._waiting.take(due), *self.motion.points_until(until, kept)])
        self._waiting = self._waiting.take(~due)
        steppers = [each.object.key for each in self.motion.steppers.values() if each.part.name.startswith("stepper_")]
        heard = [
            min((self._heard.get(key, now) for key in ([each.key] if each.key else steppers)), default=now)
            for each in self.channels.all
        ]
        alive = np.array([time + _SPEAKS_WITHIN if time > now - _SPEAKS_WITHIN else time for time in heard], np.float64)
        points = points.take(~np.isnan(points.value) & (points.time <= alive[points.channel]))
        self.latest = points = points.take(points.time.argsort(kind="stable"))
        self.track.feed(self.motion, points, self.channels.all, until, self._stops)
        self._keep(points, kept)
        self.since, self.until = kept, max(self.until, until)

    def _keep(self, points: Points, since: float) -> None:
        if len(points):
            self._recent.append(points)
        while self._recent and self._recent[0].time[-1] < since:
            old = self._recent.popleft()
            self._earlier |= dict(zip(old.channel.tolist(), old.value.tolist(), strict=True))

    def before(self, time: float) -> Iterator[tuple[Channel, Array, Array]]:
        """The recent times and values of each channel, up to then."""
        points = Points.join(
            [*(Points.of(channel, [-math.inf], [value]) for channel, value in self._earlier.items()), *self._recent]
        )
        points = points.take(points.time <= time)
        for channel, own in group_rows(points.channel):
            yield self.channels.all[channel], points.time[own], points.value[own]


def _shares(made: Object, levels: Array, whole: float) -> Array:
    """`whole`: the level of full power; NaN for a pin that is only on or off."""
    shares = np.minimum(levels / (whole or np.nan), 1) if not math.isnan(whole) else (levels != 0).astype(np.float64)
    return 1 - shares if made.parts[0].inverted else shares
