"""Findings about frames that were lost, swapped, doubled or late, told apart from holes in the capture."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from klipsniff.columns import Array
from klipsniff.decoding.pipeline import Batch
from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.capture.context import Context, Detector
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.words import duration, plural
from klipsniff.measurements.meters import Measured
from klipsniff.measurements.timeline import SETTLING_SECONDS, Spans, when
from klipsniff.protocol.blocks import MIN_BLOCK, Damage
from klipsniff.protocol.packets import (
    FIRST_DATA_ID,
    Kind,
    LinkEvent,
    LinkEventKind,
    Moment,
    NodeKey,
    whole_bus,
)

_REPLY_LINES = 40  # how far the node's answers to a resend may trail it
_PROMPT_ACK_SECONDS = 0.015
_MOST_UNCONFIRMED = 1000
_UNCROWDED_BYTES = 50  # a node's transmit buffer holds 96
_ACKS_TO_EACH_SKIP = 15
_ONE_DAMAGE_SECONDS = 1.0
_LONGEST_STEP_BACK = 0.01  # a reordering kernel's are under a millisecond; more is a clock being set
_HARM_SECONDS = 0.1  # after a late ack, a missed timer may be its doing
_MOSTLY_TAKEN = 0.5  # share of the wait in which lower ids had the wire
_KERNELS_MARK = "Wiring cannot cause this. The timestamps step backwards, which points to the host's kernel."


@dataclass
class _InvalidRun:
    """Bytes from a node that form no block, with nothing whole between them."""

    after_line: int  # of the last whole block
    start: Moment
    end: Moment
    size: int
    why: Damage
    like_acks: bool  # each piece has an ack's length byte and size


class LinkFaults(Detector):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._spoiled: defaultdict[NodeKey, Spans] = defaultdict(Spans)  # where klippy lost bytes from the node
        self._repairs: defaultdict[NodeKey, Spans] = defaultdict(Spans)
        self._lost_acks: defaultdict[NodeKey, Spans] = defaultdict(Spans)
        self._steps_back: defaultdict[NodeKey, Spans] = defaultdict(Spans)
        self._counted_holes: defaultdict[int, Spans] = defaultdict(Spans)
        self._last_frame_time: dict[NodeKey, float] = {}
        self._last_whole: dict[NodeKey, int] = {}
        self._open: dict[NodeKey, _InvalidRun] = {}
        self._unconfirmed: defaultdict[int, list[Observation]] = defaultdict(list)  # by bus
        self._leaky: set[int] = set()  # buses whose capture dropped frames without saying so

    def feed(self, measured: Measured) -> None:
        batch = measured.batch
        frames = measured.batch.frames
        for row in np.flatnonzero(frames.dropped).tolist():
            bus = int(frames.bus[row])
            now = frames.moment(row)
            self._counted_holes[bus].add(Moment(now.line - 1, now.time), now)
            lacking = plural(int(frames.dropped[row]), "frame")
            self._record(Observation(facts.CAPTURE_HOLE, self._who(whole_bus(bus)), now, lacking))
        for event in batch.events:
            self._event(event)
        for (key, from_node), rows in batch.frames_by_stream.items():
            if from_node:
                self._note_steps_back(key, frames.time[rows], frames.line[rows])
        for (key, from_node), rows in batch.packets_by_stream.items():
            if from_node:
                self._collect_damage(batch, key, rows)

    def _event(self, event: LinkEvent) -> None:
        context = self._context
        what = event.what
        if what is LinkEventKind.HOLE:
            context.later(event.end, partial(self._hole, event), seconds=0)
        elif what in (LinkEventKind.SWAPPED, LinkEventKind.DOUBLED):
            if event.from_node:
                self._spoiled[event.key].add(event.start, event.end)
            if event.proven:
                self._repairs[event.key].add(event.start, event.end)
            context.later(event.end, partial(self._shuffle, event), 0 if event.proven else SETTLING_SECONDS)
        elif what is LinkEventKind.ACK_SKIPPED:
            context.later(event.end, partial(self._skipped_ack, event))
        elif what not in (LinkEventKind.CONNECT, LinkEventKind.UNANSWERED, LinkEventKind.ANSWERED):
            if what is LinkEventKind.ACK_LOST:
                self._lost_acks[event.key].add(event.start, event.end)
            context.later(event.end, partial(self._resend, event))

    def _in_hole(self, event: LinkEvent) -> bool:
        return self._context.holes[event.key.bus].touch_lines(event.start.line, event.end.line + _REPLY_LINES)

    def _hole(self, event: LinkEvent) -> None:
        bus = event.key.bus
        if not self._counted_holes[bus].touch_lines(event.start.line, event.end.line):
            self._counted_holes[bus].add(event.start, event.end)
            lacking = f"frames {_direction(event)} {self._who(event.key)}"
            self._record(Observation(facts.CAPTURE_HOLE, self._who(whole_bus(bus)), event.end, lacking))
            self._leaky.add(bus)
            for loss in self._unconfirmed.pop(bus, []):
                self._amend(loss, _doubted(loss))

    def _shuffle(self, event: LinkEvent) -> None:
        repairs = self._repairs[event.key]
        # The first answer of a connect, with its new number, can come before the echo of what it answers.
        connecting = self._context.connects[event.key].touch_lines(event.end.line, event.end.line + _REPLY_LINES)
        repaired = repairs.touch_lines(event.start.line, event.end.line + 1)
        if not event.proven and (self._in_hole(event) or repaired or connecting):
            return
        # The host's own frames come back to the capture as echoes; swapped there, they reach the node unharmed.
        severity = Severity.ERROR if event.from_node and event.proven else Severity.WARNING
        fact = facts.REORDERED
        detail = "Wiring cannot cause this."
        clues: tuple[Fact, ...] = ()
        if event.what is LinkEventKind.DOUBLED:
            fact = facts.DUPLICATED
            detail = ""
        elif event.time_steps_back:
            detail = _KERNELS_MARK
            clues = (facts.TIME_STEPS_BACK,)
        elif self._context.meters.origin.keeps_time_order and not math.isnan(event.start.time):
            detail += " The timestamps keep rising, which points to the adapter."
        who = self._who(event.key)
        way = _direction(event)
        self._record(Observation(fact, who, event.start, way, detail, until=event.end, also=clues, rated=severity))

    def _resend(self, event: LinkEvent) -> None:
        who = self._who(event.key)
        start = event.start
        end = event.end
        spoiled = self._spoiled[event.key].touch_lines(start.line, end.line + _REPLY_LINES)
        if event.what is LinkEventKind.ACK_LATE:
            if not spoiled:
                self._late_ack(event)
        elif self._in_hole(event):
            return
        elif event.what is LinkEventKind.NOT_SENT:
            self._record(Observation(facts.QUEUE_FULL, who, start, "", "Klipper had to send them again.", until=end))
        elif event.what is LinkEventKind.NOT_TAKEN:
            self._record(Observation(facts.FRAMES_MISSED, who, start, "", "Klipper had to send it again.", until=end))
        elif not spoiled and event.proven:
            detail = "Klipper had to send a message again."
            self._record(
                Observation(facts.FRAMES_LOST, who, start, "", detail, until=end, also=(facts.LOSS_CONFIRMED,))
            )
        elif not spoiled:
            self._record(Observation(facts.REPLY_MISSING, who, start, "", "Klipper had to send it again.", until=end))

    def _skipped_ack(self, event: LinkEvent) -> None:
        """A lost frame that held only an ack leaves no damage, and a later ack spares the host the resend."""
        key = event.key
        start = event.start
        end = event.end
        if self._in_hole(event) or self._spoiled[key].touch_lines(start.line, end.line + _REPLY_LINES):
            return
        # A node drops acks when its transmit buffer is full, and other firmware may ack several blocks at once.
        history = self._context.history
        crowded = self._was_crowded(key, start, end)
        around = history.packets(key, start.time - SETTLING_SECONDS, end.time + 1)
        steps = np.diff(around.seq[around.from_node & (around.seq >= 0)]) & 15
        if not crowded and np.count_nonzero(steps == 1) >= _ACKS_TO_EACH_SKIP * max(int((steps > 1).sum()), 1):
            detail = "Only a confirmation was lost, and the next one replaced it."
            loss = Observation(facts.FRAMES_LOST, self._who(key), start, "", detail, until=end, rated=Severity.WARNING)
            self._record_loss(loss, confirmed=False)

    def _was_crowded(self, key: NodeKey, start: Moment, end: Moment) -> bool:
        heard = self._context.history.packets(key, start.time - _PROMPT_ACK_SECONDS, end.time)
        return sum(map(len, heard.raw[heard.from_node])) > _UNCROWDED_BYTES

    def _record_loss(self, loss: Observation, confirmed: bool) -> None:
        """`confirmed`: a resend shows that klippy lacked the frames too."""
        bus = loss.key.bus
        if confirmed:
            self._record(replace(loss, also=(facts.LOSS_CONFIRMED,)))
        elif bus in self._leaky:
            self._record(_doubted(replace(loss, suspected=True)))
        else:
            recorded = self._record(replace(loss, suspected=True))
            if len(self._unconfirmed[bus]) < _MOST_UNCONFIRMED:
                self._unconfirmed[bus].append(recorded)

    def _late_ack(self, event: LinkEvent) -> None:
        context = self._context
        key = event.key
        start = event.start
        end = event.end
        wait = end.time - start.time
        held_by = None
        if wait >= _PROMPT_ACK_SECONDS:
            crossed = context.history.wire(key.bus, start.time, end.time)
            ahead = crossed.take((crossed.can_id <= FIRST_DATA_ID + 2 * key.node) & (crossed.line > start.line))
            if ahead.bits.sum() >= _MOSTLY_TAKEN * wait * context.meters.load.bitrate(key.bus).bits_per_second:
                held_by = context.heaviest(ahead)
        harmed = context.missed_timers[key].touch_times(when(start), when(end) + _HARM_SECONDS)
        severity = Severity.WARNING if harmed else Severity.INFO
        detail = "Klipper sent it again. Nothing was lost."
        if held_by:
            detail = f"It waited {duration(wait)} behind {held_by}. {detail}"
        elif wait >= _PROMPT_ACK_SECONDS:
            detail = f"It took {duration(wait)}. {detail}"
        self._record(Observation(facts.ACK_LATE, self._who(key), start, "", detail, until=end, rated=severity))

    def _note_steps_back(self, key: NodeKey, times: Array, lines: Array) -> None:
        earlier = np.concatenate(([self._last_frame_time.get(key, math.nan)], times[:-1]))
        self._last_frame_time[key] = float(times[-1])
        for row in np.flatnonzero((times < earlier) & (times > earlier - _LONGEST_STEP_BACK)).tolist():
            self._steps_back[key].add(Moment(int(lines[row]), float(times[row])))

    def _collect_damage(self, batch: Batch, key: NodeKey, rows: Array) -> None:
        packets = batch.packets
        invalid = packets.kind[rows] == Kind.INVALID
        for index in np.flatnonzero(invalid).tolist():
            row = rows[index]
            why = Damage(packets.damage[rows[index]])
            if index and not invalid[index - 1]:
                self._last_whole[key] = int(packets.last_line[rows[index - 1]])
            if why >= Damage.DUPLICATE:
                continue
            after = self._last_whole.get(key, 0)
            end = batch.moment(row)
            damaged = self._open.get(key)
            raw = packets.raw[row]
            like_acks = raw[0] == MIN_BLOCK and not len(raw) % MIN_BLOCK
            if damaged and damaged.after_line == after and when(end) - when(damaged.start) < _ONE_DAMAGE_SECONDS:
                damaged.end, damaged.size = end, damaged.size + len(raw)
                damaged.like_acks &= like_acks
            else:
                start = Moment(int(packets.first_line[row]), float(packets.start_time[row]))
                damaged = self._open[key] = _InvalidRun(after, start, end, len(raw), why, like_acks)
                self._context.later(end, partial(self._lost, key, damaged))
            self._spoiled[key].add(damaged.start, end)
        if not invalid[-1]:
            self._last_whole[key] = int(packets.last_line[rows[-1]])

    def _lost(self, key: NodeKey, damaged: _InvalidRun) -> None:
        context = self._context
        start = damaged.start
        end = damaged.end
        # A reset may cut a block short, and the rest of it is then never sent.
        if context.holes[key.bus].touch_lines(damaged.after_line, end.line) or context.connects[key].touch_lines(
            start.line, end.line
        ):
            return
        who = self._who(key)
        detail = f"{plural(damaged.size, 'byte')} could not be read."
        if self._steps_back[key].touch_lines(start.line, end.line):
            clues = (facts.TIME_STEPS_BACK,)
            self._record(Observation(facts.REORDERED, who, start, "from", _KERNELS_MARK, until=end, also=clues))
        elif damaged.like_acks and self._was_crowded(key, start, end):
            self._record(Observation(facts.DAMAGED_ACK, who, start, until=end))
        elif damaged.why is Damage.CRC:
            self._record(Observation(facts.GARBLED, who, start, "", detail, until=end))
        else:
            loss = Observation(facts.FRAMES_LOST, who, start, "", detail, until=end)
            self._record_loss(loss, confirmed=self._lost_acks[key].touch_lines(start.line, end.line))


def _direction(event: LinkEvent) -> str:
    return "from" if event.from_node else "to"


def _doubted(loss: Observation) -> Observation:
    return replace(
        loss, detail="But this capture drops frames itself, so Klipper may have got them.", rated=Severity.INFO
    )
