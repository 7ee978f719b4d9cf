"""The margin left to each homing deadline, and the deadlines that passed."""

import math
from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from klipsniff.clock_wrap import nearest_way_round
from klipsniff.columns import Array, group_rows
from klipsniff.decoding.pipeline import Batch
from klipsniff.measurements.clock import ClockMap
from klipsniff.measurements.signals.points import Points
from klipsniff.measurements.timeline import when
from klipsniff.protocol.packets import Moment, NodeKey

_NEAR_MISS = 0.005  # a fifth of the shortest deadline
_ONE_HOMING_SECONDS = 0.5  # the nodes of one move are started within this
_SURVIVED_SECONDS = 0.1  # a deadline that passed would have been reported by now
_SHARED_DEADLINE = 0.025  # where several MCUs take part; alone, one has 250 ms
_LONGEST_SHARED_INTERVAL = 0.02  # between reports, which come every 0.3 of the deadline
_CLOCK_DOUBT = 0.001
_TRIGGER_FOLLOWS = 0.03  # within this of an unseen MCU's timeout, or of the end of a stall that caused it
_LONGEST_TRANSIT = 0.3


class _TrsyncEvent(IntEnum):
    START = auto()
    EXTEND = auto()
    REPORT = auto()
    END = auto()
    TRIGGER = auto()


class _TrsyncMessage(NamedTuple):
    row: int
    step: _TrsyncEvent
    oid: int
    reason: int
    ticks: int
    due: float  # `ticks` as a time


# Step -> message, and its parameters that give `reason` and `ticks`.
_MESSAGES = {
    _TrsyncEvent.START: ("trsync_start", "expire_reason", "report_ticks"),
    _TrsyncEvent.EXTEND: ("trsync_set_timeout", "oid", "clock"),
    _TrsyncEvent.REPORT: ("trsync_state", "trigger_reason", "clock"),
    _TrsyncEvent.TRIGGER: ("trsync_trigger", "reason", "oid"),
}


@dataclass(eq=False)
class Move:
    """One homing move, on all the nodes that take part."""

    began: Moment
    nodes: set[NodeKey] = field(default_factory=set)
    over: bool = False
    expired: bool = False
    shared: bool = False  # by several MCUs, seen or not
    slowest: dict[NodeKey, float] = field(default_factory=dict)  # the longest that a report took to arrive


class NearMiss(NamedTuple):
    """A deadline was extended with little time left, or none."""

    key: NodeKey
    move: Move
    at: Moment
    margin: float


class Expiry(NamedTuple):
    key: NodeKey
    move: Move
    extended: Moment  # last, before it passed
    deadline: float
    reported: Moment
    unseen: bool = False  # the deadline was that of an MCU off this bus; `extended` is the node's last timely report


class _Overdue(NamedTuple):
    extended: Moment
    deadline: float


@dataclass
class _Trsync:
    move: Move
    expire_reason: int | None  # None: the move began before the capture
    deadline_ticks: int | None = None
    deadline: float = math.nan
    extended: Moment | None = None
    overdue: _Overdue | None = None  # the first deadline that may have passed
    report: Moment | None = None  # the last, at the time when the node made it
    starved: _Overdue | None = None  # the deadline of any other MCU, which a gap in the reports may have let pass
    quickest: float = math.inf  # of its reports
    starved_until: float = math.nan

    def expired(self, reason: int, ticks: int) -> bool:
        if self.expire_reason is not None:
            return reason == self.expire_reason
        return bool(ticks) and self.deadline_ticks is not None and nearest_way_round(ticks - self.deadline_ticks) >= 0


def _trsync_messages(batch: Batch, tables: dict[NodeKey, ClockMap]) -> list[_TrsyncMessage]:
    messages = batch.messages
    found = []
    ended = {row for row, can_trigger in messages.each("trsync_state", "can_trigger") if not can_trigger}
    for step, (name, *params) in _MESSAGES.items():
        rows, oids, reasons, ticks = messages.select(name, "oid", *params)
        for number, own in group_rows(batch.owners[rows]):
            times = batch.packets.time[messages.packet[rows[own]]]
            due = times + tables[NodeKey.of(number)].lead(rows[own], times, ticks[own])
            columns = (column.tolist() for column in (rows[own], oids[own], reasons[own], ticks[own], due))
            found += [
                _TrsyncMessage(row, _TrsyncEvent.END if row in ended else step, *rest)
                for row, *rest in zip(*columns, strict=True)
            ]
    return sorted(found)


class HomingMeter:
    def __init__(self) -> None:
        self._events: list[NearMiss | Expiry] = []
        self._margins: list[tuple[float, int, float]] = []
        self._trsyncs: dict[tuple[NodeKey, int], _Trsync] = {}
        self._move: Move | None = None
        self._homed: set[NodeKey] = set()
        self.least_margin: dict[NodeKey, float] = {}

    def feed(
        self, batch: Batch, tables: dict[NodeKey, ClockMap], running: Array
    ) -> tuple[list[NearMiss | Expiry], Points]:
        self._events = []
        self._margins = []
        messages = _trsync_messages(batch, tables)
        rows = np.array([message.row for message in messages], np.intp)
        for message, (key, now) in zip(messages, batch.places(rows), strict=True):
            # A node that has shut down reports no more, and is not late for that.
            if not batch.is_repeat(message.row) and (running[message.row] or message.step is not _TrsyncEvent.TRIGGER):
                self._take(batch, message, key, now)
        return self._events, Points.listed(self._margins)

    def _note_margin(self, key: NodeKey, now: Moment, margin: float) -> None:
        self._margins.append((now.time, key.number, margin))
        self.least_margin[key] = min(self.least_margin.get(key, math.inf), margin)

    def _take(self, batch: Batch, message: _TrsyncMessage, key: NodeKey, now: Moment) -> None:
        step = message.step
        trsync = self._trsyncs.get((key, message.oid))
        if step is _TrsyncEvent.START or (step is _TrsyncEvent.EXTEND and not trsync and key not in self._homed):
            if not self._move or self._move.over or when(now) - when(self._move.began) > _ONE_HOMING_SECONDS:
                self._move = Move(now)
            self._move.nodes.add(key)
            self._homed.add(key)
            trsync = self._trsyncs[key, message.oid] = _Trsync(
                self._move, message.reason if step is _TrsyncEvent.START else None
            )
        if not trsync:
            return
        if step is _TrsyncEvent.START:
            frequency = batch.dictionary(message.row).number("CLOCK_FREQ") or math.nan
            trsync.move.shared |= 0 < message.ticks / frequency < _LONGEST_SHARED_INTERVAL
        elif step is _TrsyncEvent.EXTEND:
            if not math.isnan(margin := self._extend(key, trsync, now, message.due)):
                self._note_margin(key, now, margin)
            trsync.deadline_ticks = trsync.deadline_ticks if margin < 0 else message.ticks
        elif step is _TrsyncEvent.REPORT:
            self._report(key, trsync, now, message.due)
        elif step is _TrsyncEvent.TRIGGER:
            self._triggered(trsync.move, now)
        else:
            del self._trsyncs[key, message.oid]
            self._end(key, trsync, message, now)

    def _end(self, key: NodeKey, trsync: _Trsync, message: _TrsyncMessage, now: Moment) -> None:
        if trsync.expired(message.reason, message.ticks) and not trsync.move.over:
            extended, deadline = trsync.overdue or (trsync.extended or now, trsync.deadline)
            if deadline < now.time:
                self._note_margin(key, now, deadline - now.time)
            trsync.move.expired = True
            self._events.append(Expiry(key, trsync.move, extended, deadline, now))
        trsync.move.over = True

    def _report(self, key: NodeKey, trsync: _Trsync, now: Moment, made: float) -> None:
        transit = now.time - made if abs(now.time - made) < _LONGEST_TRANSIT else 0.0
        # Counted from the quickest, so that an error in the node's clock does not pass for a delay.
        trsync.quickest = min(trsync.quickest, transit)
        made = now.time - (transit - trsync.quickest)
        if trsync.report and trsync.expire_reason is None:
            trsync.move.shared |= _CLOCK_DOUBT < made - trsync.report.time < _LONGEST_SHARED_INTERVAL
        trsync.move.slowest[key] = max(trsync.move.slowest.get(key, 0.0), now.time - made)
        self._note_starving(trsync, now)
        trsync.report = Moment(now.line, made)

    def _note_starving(self, trsync: _Trsync, now: Moment) -> None:
        if trsync.report and now.time > (deadline := trsync.report.time + _SHARED_DEADLINE) - _CLOCK_DOUBT:
            if not now.time < trsync.starved_until:
                trsync.starved = _Overdue(trsync.report, deadline)
            trsync.starved_until = now.time + _TRIGGER_FOLLOWS

    def _triggered(self, move: Move, now: Moment) -> None:
        """The host passes on that another MCU has stopped. It timed out if a node here had left it without reports."""
        for (key, _), trsync in self._trsyncs.items():
            if trsync.move is move and move.shared and not move.over:
                self._note_starving(trsync, now)
                if trsync.starved and now.time < trsync.starved_until:
                    move.over = move.expired = True
                    self._events.append(Expiry(key, move, *trsync.starved, now, unseen=True))

    def _extend(self, key: NodeKey, trsync: _Trsync, now: Moment, deadline: float) -> float:
        margin = math.nan if trsync.move.over else trsync.deadline - now.time
        if margin < _NEAR_MISS and trsync.extended:
            trsync.overdue = trsync.overdue or _Overdue(trsync.extended, trsync.deadline)
            self._events.append(NearMiss(key, trsync.move, now, margin))
        elif margin > _NEAR_MISS and trsync.overdue and now.time - trsync.overdue.deadline > _SURVIVED_SECONDS:
            trsync.overdue = None
        trsync.deadline = deadline
        trsync.extended = now
        return margin
