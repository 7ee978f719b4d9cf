"""A bus so full that traffic had to wait."""

from dataclasses import replace
from functools import partial

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.observe.capture.context import Context, Detector
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.measurements.load import HIGH_LOAD, HIGH_LOAD_WINDOWS, WINDOW_SECONDS, HighLoad
from klipsniff.measurements.meters import Measured
from klipsniff.protocol.packets import (
    RETRANSMIT,
    NodeKey,
    whole_bus,
)

_SLOW_ROUND_TRIP = 0.02  # close to the 25 ms after which klippy resends
_HARM_BEFORE, _HARM_AFTER = 0.5, 1.0  # around the end of a high load, a missed timer may be its doing


class Overload(Detector):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._latest: dict[int, Observation] = {}  # by bus

    def feed(self, measured: Measured) -> None:
        for high_load in measured.high_loads:
            self._assess(high_load)

    def _assess(self, high_load: HighLoad) -> None:
        context = self._context
        (bus, start, end) = high_load
        recent = end.time - HIGH_LOAD_WINDOWS * WINDOW_SECONDS
        keys = [key for key in context.meters.traffic.nodes if key.bus == bus]
        traffic = [context.history.packets(key, recent, end.time) for key in keys]
        delayed = any((each.round_trip > _SLOW_ROUND_TRIP).any() or (each.marks & RETRANSMIT).any() for each in traffic)
        # After a failure the bus fills with other traffic, so only what came before it counts.
        failed = [context.missed_timers[key].first_between(recent, end.time) for key in keys]
        heaviest = context.heaviest(context.history.wire(bus, start.time, min(failed, default=end.time)))
        detail = f"Most of it was {heaviest}." if heaviest else ""
        who = self._who(whole_bus(bus))
        load = f"more than {HIGH_LOAD:.0%}"
        overload = Observation(facts.BUS_FULL, who, start, load, detail, until=end)
        old = self._latest.get(bus)
        if old and old.start == start:
            self._latest[bus] = self._amend(old, replace(old, until=end))
        elif delayed:
            self._latest[bus] = self._record(overload)
        else:
            context.later(end, partial(self._judge_by_harm, keys, overload))

    def _judge_by_harm(self, keys: list[NodeKey], overload: Observation) -> None:
        end = overload.end.time
        if any(self._context.missed_timers[key].touch_times(end - _HARM_BEFORE, end + _HARM_AFTER) for key in keys):
            self._record(overload)
