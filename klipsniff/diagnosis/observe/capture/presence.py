"""Whether each node is there. This puts what a batch shows in order, for `Silences` and `Connects` to judge."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from klipsniff.decoding.pipeline import Batch
from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.capture.bus_errors import UNACKNOWLEDGED
from klipsniff.diagnosis.observe.capture.connects import Connects
from klipsniff.diagnosis.observe.capture.context import Context, Detector
from klipsniff.diagnosis.observe.capture.presence_table import IN_USE_SECONDS, NodePresence
from klipsniff.diagnosis.observe.capture.silences import (
    OTHERS_TALK_SECONDS,
    QUIET_CONFIRM_SECONDS,
    QUIET_SECONDS,
    UNACKNOWLEDGED_SECONDS,
    SignOfSilence,
    Silences,
)
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.measurements.meters import Measured
from klipsniff.measurements.timeline import when
from klipsniff.protocol.admin import admin_at
from klipsniff.protocol.error_frames import decode_error
from klipsniff.protocol.packets import (
    RETRANSMIT,
    Kind,
    LinkEvent,
    LinkEventKind,
    Moment,
    NodeKey,
)

_LONGEST_RESET_BLOCK = 7
_STILL_IN_FLIGHT = 0.05  # frames of other nodes may have been on their way this long
_ANSWER_SECONDS = 1.0


def _unacknowledged(batch: Batch) -> list[tuple[int, Moment, bool]]:
    """Where an adapter says that its frames fail: the bus, the moment, and whether for want of an ack."""
    packets = batch.packets
    found = [
        (key.bus, now, True)
        for key, now in (
            batch.place(row) for row, discard in batch.messages.each("usb_canbus_state", "discard") if discard
        )
    ]
    for row in np.flatnonzero(packets.kind == Kind.ERROR).tolist():
        if (kinds := set(decode_error(int(packets.can_id[row]), packets.raw[row]).kinds)) <= UNACKNOWLEDGED:
            found.append((int(packets.bus[row]), batch.moment(row), "no-ack" in kinds))
    return found


_Step = tuple[Moment, Callable[[], None]]  # what to do when the capture has got so far


class Presence(Detector):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._presence = context.presence
        self._nodes = context.presence.nodes
        self._silences = Silences(context)
        self._connects = Connects(context, self._silences)

    def feed(self, measured: Measured) -> None:
        batch = measured.batch
        steps: list[_Step] = [(now, partial(self._start_afresh, now)) for now in measured.joins]
        steps += self._steps_of_connects(batch) + self._steps_of_silences(measured)
        for now, step in sorted(steps, key=lambda step: step[0].line):
            self._catch_up(batch, now.line)
            step()
        self._catch_up(batch, self._context.timeline.now.line + 1)

    def _steps_of_connects(self, batch: Batch) -> list[_Step]:
        steps: list[_Step] = []
        for row in np.flatnonzero(batch.packets.kind == Kind.ADMIN).tolist():
            now = batch.moment(row)
            steps.append(
                (now, partial(self._connects.admin, int(batch.packets.bus[row]), admin_at(batch.packets, row), now))
            )
        for event in batch.events:
            if event.what in (LinkEventKind.CONNECT, LinkEventKind.UNANSWERED, LinkEventKind.ANSWERED):
                steps.append((event.end, partial(self._link_event, event)))
        for name, act in (("reset", self._connects.told_to_reset), ("starting", self._connects.starting)):
            for (row,) in batch.messages.each(name):
                key, now = batch.place(row)
                steps.append((now, partial(act, key, now)))
        for row, high, clock in batch.messages.each("uptime", "high", "clock"):
            if frequency := batch.dictionary(row).number("CLOCK_FREQ"):
                key, now = batch.place(row)
                steps.append((now, partial(self._connects.booted, key, now.time - (high << 32 | clock) / frequency)))
        return steps

    def _steps_of_silences(self, measured: Measured) -> list[_Step]:
        batch = measured.batch
        refusals = _unacknowledged(batch)
        steps: list[_Step] = [
            (now, partial(self._silences.not_acknowledged, bus, now, certain)) for bus, now, certain in refusals
        ]
        steps += [(stop.at, partial(self._stopped, stop.key)) for stop in measured.stops]
        steps += [
            (Moment(at.line + 1, at.time), partial(self._silences.interface_down, bus, at))
            for bus, at in measured.interface_down
        ]
        wary = (
            refusals
            or measured.interface_down
            or self._silences.outages
            or any(each.unacknowledged for each in self._nodes.values())
        )
        gaps = self._ends_of_gaps(batch, UNACKNOWLEDGED_SECONDS if wary else QUIET_SECONDS)
        steps += [(now, partial(self._silences.gap_ends, key, now)) for key, now in gaps]
        return steps

    def _start_afresh(self, now: Moment) -> None:
        """Where two captures were joined, anything may have happened in between."""
        for node in self._nodes.values():
            node.excused = now

    def _stopped(self, key: NodeKey) -> None:
        self._nodes[key].stopped = True

    def _ends_of_gaps(self, batch: Batch, seconds: float) -> list[tuple[NodeKey, Moment]]:
        ends = []
        for (key, from_node), rows in batch.packets_by_stream.items():
            if from_node:
                times = batch.packets.time[rows]
                heard = self._nodes[key].heard
                gaps = times - np.concatenate(([heard.time if heard else math.nan], times[:-1]))
                ends += [(key, batch.moment(row)) for row in rows[gaps > seconds].tolist()]
        return ends

    def _catch_up(self, batch: Batch, line: int) -> None:
        """Bring each node's state up to just before `line`."""
        self._note_last_packets(batch, line)
        self._look_for_silences(batch, line)

    def _note_last_packets(self, batch: Batch, line: int) -> None:
        packets = batch.packets
        stop = batch.packets.line.searchsorted(line)
        for (key, from_node), rows in batch.packets_by_stream.items():
            if not (count := int(rows.searchsorted(stop))):
                continue
            row = rows[count - 1]
            node = self._nodes[key]
            now = batch.moment(row)
            if packets.damage[row] and packets.line[row] > packets.last_line[row]:
                continue  # old bytes, shown to be damaged only now
            if from_node and now != node.heard:
                self._heard(key, node, now, packets.kind[row] == Kind.KATAPULT)
            elif not from_node:
                if not node.heard and not node.resent:
                    resent = rows[:count][packets.marks[rows[:count]] & RETRANSMIT != 0]
                    node.resent = batch.moment(resent[0]) if len(resent) else None
                short = len(packets.raw[row]) <= _LONGEST_RESET_BLOCK and not packets.marks[row] & RETRANSMIT
                node.called = now
                node.may_be_reset = now if short and batch.undecoded[row] else None

    def _look_for_silences(self, batch: Batch, line: int) -> None:
        frames = batch.frames.time[: batch.frames.line.searchsorted(line)]
        now_time = frames[-1] if len(frames) else math.nan
        if line > self._context.timeline.now.line:  # on a live bus, time passes with no frame too
            now_time = self._context.timeline.now.time
        for key, node in self._nodes.items():
            # Long after a node has died, the resends are seconds apart, and a short capture holds too few to count.
            dead = node.resent and not (node.heard or node.connected or node.silence or node.absence or node.excused)
            if dead and node.resent and now_time > node.resent.time + IN_USE_SECONDS:
                self._silences.silent(
                    key, node, Moment(node.resent.line, 0.0), SignOfSilence.NEVER_HEARD, OTHERS_TALK_SECONDS
                )
            self._silences.check_acknowledged(key, node, now_time)
            if node.heard and now_time > node.heard.time + QUIET_SECONDS:
                if node.quiet_since is None:
                    later = frames[frames > node.heard.time + QUIET_SECONDS]
                    node.quiet_since = float(later[0]) if len(later) else now_time
                if now_time > node.quiet_since + QUIET_CONFIRM_SECONDS:
                    self._silences.gone_quiet(key, node)

    def _heard(self, key: NodeKey, node: NodePresence, now: Moment, bootloader: bool) -> None:
        node.heard = now
        node.quiet_since = None
        node.in_bootloader = bootloader
        if node.unacknowledged and now.line > node.unacknowledged.line:
            node.unacknowledged = None
        if node.absence:
            self._amend(node.absence, replace(node.absence, detail="It answered later.", also=(), rated=Severity.INFO))
            node.absence = None

    def _link_event(self, event: LinkEvent) -> None:
        key = event.key
        node = self._nodes[event.key]
        if event.what is LinkEventKind.CONNECT:
            node.connected = event.start
            node.taken_over = None
            node.stopped = False
        elif event.what is LinkEventKind.ANSWERED:
            self._silences.came_back(node, event.end)
        elif event.connecting:
            self._connects.never_answered(key, node, node.assigned or event.start)
        elif event.from_node:
            detail = "It kept talking, but did not take that message in five tries."
            self._record(Observation(facts.FRAMES_MISSED, self._who(key), event.start, "", detail, until=event.end))
        elif not node.is_excused and not node.is_silent:
            if node.taken_over and abs(when(node.taken_over) - when(event.start)) < IN_USE_SECONDS:
                self._connects.conflict(key, node, node.taken_over, None)
            self._silences.silent(key, node, event.start, SignOfSilence.RESENDS, _STILL_IN_FLIGHT)

    def finish(self) -> None:
        now = self._context.timeline.now
        for key, node in self._nodes.items():
            self._silences.check_acknowledged(key, node, math.inf)
            if node.assigned and not node.heard and not node.in_bootloader:
                refused = self._presence.no_acks[key.bus].touch_lines(node.assigned.line, now.line)
                if refused or when(now) - when(node.assigned) > _ANSWER_SECONDS:
                    self._connects.never_answered(key, node, node.assigned)
