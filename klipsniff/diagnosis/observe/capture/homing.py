"""Homing deadlines that passed, and what the traffic shows of the time before."""

from functools import partial

import numpy as np

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.diagnosis.observe.capture.context import Context, Detector
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.diagnosis.words import duration
from klipsniff.measurements.homing import Expiry, Move, NearMiss
from klipsniff.measurements.meters import Measured
from klipsniff.protocol.packets import (
    Kind,
    Moment,
    whole_bus,
)

_OUTCOME_SECONDS = 0.3  # longer than any deadline, so the move has ended or gone on by then
_HOST_REACTION = 0.005  # a report later than this before the deadline leaves the host no time to extend it
_CROSSING = 0.001  # a report this soon after an extension was on its way already
_MOST_OF_THE_WAIT = 0.6


class HomingDeadlines(Detector):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._reported_move: Move | None = None

    def feed(self, measured: Measured) -> None:
        for event in measured.homing:
            if isinstance(event, NearMiss):
                self._context.later(event.at, partial(self._near_miss, event), _OUTCOME_SECONDS)
            else:
                self._context.later(event.reported, partial(self._timed_out, event), _OUTCOME_SECONDS)

    def _near_miss(self, near_miss: NearMiss) -> None:
        if not near_miss.move.expired and near_miss.move is not self._reported_move:
            self._reported_move = near_miss.move
            detail = f"Only {duration(max(near_miss.margin, 0))} were left."
            self._record(Observation(facts.HOMING_NEAR_MISS, self._who(near_miss.key), near_miss.at, "", detail))

    def _timed_out(self, expiry: Expiry) -> None:
        key = expiry.key
        since = expiry.extended
        now = expiry.reported
        if expiry.unseen and self._context.holes[key.bus].touch_lines(since.line, now.line):
            return
        passed = Moment(now.line, expiry.deadline) if expiry.deadline <= now.time else now
        detail, clues = self._wait_before(expiry, passed) if since.time < passed.time else ("", ())
        who = self._who(key)
        what = "" if expiry.unseen else f" on {who}"
        self._record(Observation(facts.HOMING_TIMEOUT, who, passed, what, detail, also=clues, ends=Ends.HOMING))

    def _wait_before(self, expiry: Expiry, passed: Moment) -> tuple[str, tuple[Fact, ...]]:
        history = self._context.history
        key = expiry.key
        move = expiry.move
        since = expiry.extended.time
        wait = passed.time - since
        times = np.sort(history.wire(key.bus, since, expiry.reported.time).time)
        if len(times) > 1 and (gap := float(np.diff(times).max())) > _MOST_OF_THE_WAIT * wait:
            return f"The whole CAN bus carried nothing for {duration(gap)}.", (facts.HOMING_BUS_PAUSED,)
        # The host extends a node's deadline on the reports of the other MCUs, or on its own if it is alone.
        for node in [key] if expiry.unseen else sorted(move.nodes - {key} or {key}):
            packets = history.packets(node, since + _CROSSING, passed.time - _HOST_REACTION)
            if expiry.unseen or not (packets.from_node & (packets.kind == Kind.BLOCK)).any():
                who = self._who(node)
                slowest = move.slowest.get(node, 0.0)
                if slowest > wait / 2:
                    detail = f"{who} made its reports on time, but they arrived up to {duration(slowest)} late."
                    return detail, (facts.HOMING_REPORTS_LATE,)
                return f"No report came from {who} for {duration(wait)}.", (facts.HOMING_REPORTS_MISSING,)
        # Reports come three times to a deadline, so the next extension was due after a third of it.
        if history.wire(key.bus, since + wait / 3, passed.time).from_host():
            return "", ()
        if move.shared and len(move.nodes) == 1:
            return f"{self._who(key)} reported on time. A board that is not on this CAN bus also took part.", ()
        detail = "It did not answer the homing reports, though they all came on time."
        host = self._who(whole_bus(key.bus))
        length = f"for {duration(wait)}"
        self._record(Observation(facts.HOST_PAUSED, host, expiry.extended, length, detail, until=passed))
        return "", ()
