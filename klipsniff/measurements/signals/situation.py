"""What the printer was doing at one moment of a capture."""

import math
from collections import Counter

import numpy as np

from klipsniff.measurements.history import History
from klipsniff.measurements.signals.meter import Signals
from klipsniff.measurements.signals.track import SWITCH
from klipsniff.measurements.situation import (
    AXES,
    HOMING,
    HOMING_SECONDS,
    IDLE,
    MOVING,
    OF_HOMING,
    PRINTING,
    Situation,
    Switch,
)
from klipsniff.printer.config import Config

_JUST_BEFORE = 0.005  # a shutdown itself stops the steppers and switches everything off
_STEPS_AHEAD = 3.0  # klippy sends no step earlier than this before it is due
_PRINTING_STEPS = 20  # messages to an extruder in that time; loading filament takes fewer
_FRESH_READING = 2.0
_JUST_SWITCHED = 1.0


def situation_at(time: float, history: History, signals: Signals, config: Config) -> Situation:
    activity = _activity(time, history, signals, config)
    before = time - _JUST_BEFORE
    if not signals.since <= before <= signals.until:
        return Situation(activity)
    places = {axis: float(signals.motion.axis_at(axis, np.full(1, before, np.float64))[0]) for axis in AXES}
    temperatures = {}
    switched = []
    for channel, times, values in signals.before(before):
        if channel.quantity == "temperature" and times[-1] > time - _FRESH_READING:
            temperatures[channel.object] = round(float(values[-1]), 1)
        elif channel.quantity in ("power", "enabled"):
            changes = np.diff(values, prepend=np.nan)
            for at in np.flatnonzero((np.abs(changes) >= SWITCH) & (times > time - _JUST_SWITCHED))[-1:].tolist():
                switched.append(Switch(channel.object, bool(changes[at] > 0), round(time - float(times[at]), 3)))
    position = {axis: round(place, 2) + 0.0 for axis, place in places.items() if not math.isnan(place)}
    return Situation(activity, position, temperatures, sorted(switched, key=lambda each: each.seconds_before))


def _activity(time: float, history: History, signals: Signals, config: Config) -> str | None:
    steps: Counter[str] = Counter()
    undecoded = False
    earliest = time
    for batch in history.batches(time - _STEPS_AHEAD, time):
        ages = time - batch.packets.time
        recent = (ages >= 0) & (ages < _STEPS_AHEAD)
        own = batch.messages.packet
        undecoded = undecoded or bool(batch.undecoded[recent].any())
        earliest = min(earliest, batch.frames.time[0])
        homing = recent & (ages < HOMING_SECONDS)
        if any(homing[own[batch.messages.select(name)[0]]].any() for name in OF_HOMING):
            return HOMING
        rows = batch.messages.select("queue_step")[0]
        for made in (batch.object_map.objects[index] for index in batch.objects[rows[recent[own[rows]]]].tolist()):
            steps[(made and made.name) or ""] += 1
    if sum(count for name, count in steps.items() if name.startswith("extruder")) >= _PRINTING_STEPS:
        return PRINTING
    if steps:
        return MOVING
    # Steppers on a board that is not on this bus may be moving unseen.
    rails = {name for name in config.sections if name.startswith("stepper_")}
    seen = rails and rails <= signals.motion.steppers.keys() and not undecoded and earliest <= time - _STEPS_AHEAD
    return IDLE if seen else None
