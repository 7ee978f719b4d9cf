"""Errors on the wire, as the adapter reports them."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.capture.context import Context, Detector
from klipsniff.diagnosis.observe.capture.presence_table import IN_USE_SECONDS
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.words import plural
from klipsniff.measurements.meters import Measured
from klipsniff.measurements.timeline import when
from klipsniff.protocol.error_frames import decode_error
from klipsniff.protocol.packets import (
    Kind,
    Moment,
    NodeKey,
    whole_bus,
)

_BURST_GAP_SECONDS = 1.0
_AFTER_UPSET_SECONDS = 0.5
_AFTER_RESET_SECONDS = 6.0  # a board's CAN pins may float until its firmware is up
_AFTER_QUERY_SECONDS = 1.0  # replies that collide have sorted themselves out long before
_HARMLESS_FRAMES = 2  # CAN is built to shrug off a stray error
_SAME_INSTANT = 0.001
_MOST_EARLY = 1000
_BLOCKED_BEFORE_DISCARDING = 0.2  # 50 ms, after the frames that fill its mailboxes

_PASSIVE = {"rx-passive", "tx-passive"}
_OVERFLOW = {"rx-overflow", "tx-overflow"}
_STATES = {"rx-warning", "tx-warning", "bus-off", *_PASSIVE}
UNACKNOWLEDGED = {"no-ack", "tx-warning", "tx-passive"}  # all that a sender alone on the wire reports


@dataclass
class _Burst:
    start: Moment
    end: Moment
    frames: int = 0
    kinds: Counter[str] = field(default_factory=Counter)
    longest_expected: float | None = None
    observed: Observation | None = None


class BusErrors(Detector):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._bursts: dict[int, _Burst] = {}
        self._unexpected: Counter[int] = Counter()  # frames, by bus
        self._early: defaultdict[int, list[_Burst]] = defaultdict(list)  # by bus: while no node was there to be heard
        self._discarding: dict[NodeKey, Observation] = {}

    def feed(self, measured: Measured) -> None:
        batch = measured.batch
        packets = measured.batch.packets
        rows = np.flatnonzero(packets.kind == Kind.ERROR)
        columns = (packets.bus, packets.can_id, packets.raw, packets.line, packets.time)
        for bus, error_class, data, line, time in zip(*(column[rows].tolist() for column in columns), strict=True):
            error = decode_error(error_class, data)
            now = Moment(line, time)
            if not error.is_news:
                continue
            burst = self._bursts.get(bus)
            if not burst or abs(when(now) - when(burst.end)) > _BURST_GAP_SECONDS:
                burst = self._bursts[bus] = _Burst(now, now)
                self._context.later(now, partial(self._assess, bus, burst))
            burst.end, burst.frames = now, burst.frames + 1
            for kind in error.kinds:
                burst.kinds[kind] += 1
        for row, discard in batch.messages.each("usb_canbus_state", "discard"):
            key, now = batch.place(row)
            if (old := self._discarding.pop(key, None)) and not discard:
                # With nobody called or heard on the wire so far, it only waited for the first node to come up.
                harmless = not self._in_use(key.bus, old.start)
                self._amend(old, replace(old, until=now, rated=Severity.INFO if harmless else None))
                self._context.later(now, partial(self._look_for_return, key.bus, old.start, now), _BURST_GAP_SECONDS)
            if discard:
                detail = f"The bridge, {self._who(key)}, said that no device acknowledged its frames."
                bus = self._who(whole_bus(key.bus))
                blocked = Observation(facts.NOT_RECEIVED, bus, now, "", detail, earlier=_BLOCKED_BEFORE_DISCARDING)
                self._discarding[key] = self._record(blocked)

    def _assess(self, bus: int, burst: _Burst) -> None:
        context = self._context
        kinds = burst.kinds
        if expected := self._is_expected(bus, burst):
            severity = Severity.INFO
        elif "bus-off" in kinds:
            severity = Severity.ERROR
        else:
            self._unexpected[bus] += 0 if burst.observed else burst.frames
            many = max(self._unexpected[bus], burst.frames) > _HARMLESS_FRAMES
            severity = Severity.WARNING if many or (_STATES | _OVERFLOW) & kinds.keys() else Severity.INFO
        if not burst.observed and len(self._early[bus]) < _MOST_EARLY and not self._in_use(bus, burst.start):
            self._early[bus].append(burst)
        fact, detail = _describe(burst, expected)
        who = self._who(whole_bus(bus))
        what = plural(burst.frames, "CAN error")
        new = Observation(fact, who, burst.start, what, detail, until=burst.end, rated=severity)
        burst.observed = self._amend(burst.observed, new) if burst.observed else self._record(new)
        now = context.timeline.now
        if (
            not context.timeline.ended
            and self._bursts[bus] is burst
            and when(now) - when(burst.end) <= _BURST_GAP_SECONDS
        ):
            context.later(now, partial(self._assess, bus, burst))
        elif fact is facts.NOT_RECEIVED:
            self._look_for_return(bus, burst.start, burst.end)

    def _look_for_return(self, bus: int, start: Moment, end: Moment) -> None:
        """A board that has lost power has lost its id too, and stays silent until Klipper connects to it again."""
        context = self._context
        before, after = (
            {NodeKey.of(stream >> 1) for stream in context.history.wire(bus, since, until).from_nodes().stream.tolist()}
            for since, until in ((start.time - IN_USE_SECONDS, start.time), (end.time, end.time + _BURST_GAP_SECONDS))
        )
        on_wire = before - set(context.meters.adapters.bridges)
        connected = any(context.connects[key].touch_times(start.time, end.time + _BURST_GAP_SECONDS) for key in on_wire)
        if on_wire and on_wire <= after and not connected:
            self._record(Observation(facts.CARRIED_ON, self._who(whole_bus(bus)), end, earlier=end.time - start.time))

    def _is_expected(self, bus: int, burst: _Burst) -> bool:
        """Damaged frames are, just after a reset or a query. No-ack and bus-off are not."""
        presence = self._context.presence
        start = when(burst.start)
        if burst.longest_expected is None:
            window = start - _AFTER_UPSET_SECONDS, start + _SAME_INSTANT
            queried = _AFTER_QUERY_SECONDS * presence.queries[bus].touch_times(*window)
            burst.longest_expected = _AFTER_RESET_SECONDS if presence.was_reset(bus, *window) else queried
        return when(burst.end) - start < burst.longest_expected and not {"no-ack", "bus-off"} & burst.kinds.keys()

    def _in_use(self, bus: int, moment: Moment) -> bool:
        crossed = self._context.history.wire(bus, moment.time - IN_USE_SECONDS, moment.time)
        reset = self._context.presence.was_reset(bus, moment.time - _AFTER_RESET_SECONDS, moment.time)
        return not reset and bool(crossed.from_nodes().bits.any())

    def finish(self) -> None:
        self._context.later(self._context.timeline.now, self._review_early_bursts, seconds=math.inf)

    def _review_early_bursts(self) -> None:
        for bus, bursts in self._early.items():
            load = self._context.meters.load.buses[bus]
            nodes = self._context.presence.nodes
            heard = max((node.heard.line for key, node in nodes.items() if key.bus == bus and node.heard), default=0)
            for old in filter(None, (burst.observed for burst in bursts)):
                if load.frames == load.error_frames:
                    detail = f"{old.detail} The capture holds only errors, so it cannot show what came before them."
                    self._amend(old, replace(old, detail=detail, suspected=True))
                elif old.fact is facts.NOT_RECEIVED and heard > old.end.line and not math.isnan(old.start.time):
                    self._amend(old, replace(old, detail="No board had started yet.", rated=Severity.INFO))


def _describe(burst: _Burst, expected: bool) -> tuple[Fact, str]:
    kinds = burst.kinds.keys()
    causes = kinds - _STATES
    counts = ", ".join(f"{count} {kind}" for kind, count in burst.kinds.most_common(6))
    detail = f"The adapter reported {counts}."
    if expected:
        detail += " That is normal just after a restart or a search for uuids."
    elif "bus-off" in kinds:
        detail += " It then left the bus (bus-off)."
    elif _PASSIVE & kinds:
        detail += " It became error-passive, which means very many errors."
    if causes == {"no-ack"}:
        return facts.NOT_RECEIVED, f"No device acknowledged the frames. {detail}"
    if kinds <= UNACKNOWLEDGED:
        return facts.NOT_RECEIVED, detail
    if causes and causes <= _OVERFLOW:
        return facts.ADAPTER_OVERRUN, detail
    return facts.WIRE_ERRORS, detail
