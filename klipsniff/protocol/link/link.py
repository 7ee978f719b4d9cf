"""Follow the sequence numbers of one node: acks, naks, resends, round trips, and holes in the capture.

The host numbers its blocks. Every node block carries the number that the node expects next. `Link` reads both streams
and keeps four things, each in a module of its own:

    Window     which blocks were sent, and which acknowledged
    Empties    the node's empty blocks, which tell an ack from a nak
    Questions  oddities that wait for a later ack to explain them
    Contact    whether the node answers at all

A capture may begin anywhere, so the numbers mean something only once both sides have been seen:

    sight     a host block                      a node block               a connect
    NEITHER   -> HOST; numbering starts there   -> NODE; it starts there   -> BOTH
    HOST      stays                             -> BOTH; fixes `acked`     -> BOTH
    NODE      -> BOTH; fixes `sent`             stays                      -> BOTH
    BOTH      stays                             stays                      starts afresh

Then each block is one of these, by its number:

    host block   = sent, and nothing odd before it   new
                 behind `sent`, the same bytes       a copy: part of a resend, or a doubled frame
                 behind `sent`, and missing so far   a copy if a resend is under way, else swapped
                 ahead of `sent`                     new, and those between are missing
    node block   ahead of `acked`                    acknowledges all before it
                 = acked, empty, like the last one   a nak
                 behind `acked`                      stale: swapped or doubled
"""

import math
from enum import Enum, auto

from klipsniff.columns import Array
from klipsniff.protocol.blocks import MAX_IN_FLIGHT, Damage
from klipsniff.protocol.link.contact import Contact, ContactState
from klipsniff.protocol.link.questions import Questions
from klipsniff.protocol.link.resends import Complaint, Gap, Resend
from klipsniff.protocol.link.steady import (
    MUST_RESEND_SECONDS,
    SHORTEST_STRETCH,
    is_first_identify,
    measure_steady,
    steady_stretches,
)
from klipsniff.protocol.link.window import Empties, Sent, Window
from klipsniff.protocol.packets import (
    AFTER_SYNC,
    RECOVERED,
    RETRANSMIT,
    SAME_WRITE,
    Kind,
    LinkEvent,
    LinkEventKind,
    Moment,
    NodeKey,
    Packets,
)
from klipsniff.sources.frames import CLASSIC_BYTES

_ACK = Kind.ACK
_NAK = Kind.NAK
_INVALID = Kind.INVALID
_RESEND_START = AFTER_SYNC | SAME_WRITE
_TWIN_SECONDS = 0.002  # frames this close were sent in one go
_FIRST_SEQ = 1  # of a fresh klippy
_ECHO_LAG = 3  # blocks by which the echoes of the host's frames may trail the node's answers


class _Sight(Enum):
    NEITHER = auto()
    HOST = auto()
    NODE = auto()
    BOTH = auto()


class Link:
    def __init__(self, key: NodeKey) -> None:
        self._key = key
        self._events: list[LinkEvent] = []
        self._sight = _Sight.NEITHER
        self._contact = Contact()
        self._timed: Sent | None = None  # the host block whose round trip the node block in hand ends
        self._restart(0)

    def _restart(self, number: int) -> None:
        self._window, self._empties, self._questions = Window(number), Empties(), Questions(self._key, number)
        self._garbage: Moment | None = None  # host bytes that formed no block, since its last whole one
        self._in_burst = False  # the host's last block was part of a resend
        self._contact.answered()

    def mark(self, packets: Packets, rows: Array, events: list[LinkEvent]) -> None:
        """Fill in the link's columns for `rows`, which are this node's."""
        self._events = events
        done = 0
        for start, stop in steady_stretches(packets, rows):
            while start < stop:
                self._step_through(packets, rows[done:start])
                done = start + self._leap(packets, rows[start:stop])
                start = done + SHORTEST_STRETCH if stop - done > 2 * SHORTEST_STRETCH else stop
        self._step_through(packets, rows[done:])

    def finish(self, events: list[LinkEvent]) -> None:
        self._events = events
        self._close_resend(is_complete=False)

    def _step_through(self, packets: Packets, rows: Array) -> None:
        columns = (packets.kind, packets.marks, packets.from_node, packets.seq, packets.raw, packets.line, packets.time)
        kinds, marks, *rest = (column[rows].tolist() for column in columns)
        in_flight = [0] * len(rows)
        round_trips = [math.nan] * len(rows)
        answers = [0] * len(rows)
        for at, (from_node, seq, raw, line, time) in enumerate(zip(*rest, strict=True)):
            if kinds[at] > _ACK:
                if kinds[at] == _INVALID and not from_node:
                    marks[at] |= self._host_damage(packets, rows[at])
            elif from_node:
                kinds[at] = self._node_block(kinds[at], seq, Moment(line, time))
                if timed := self._timed:
                    round_trips[at] = time - timed.time
                    answers[at] = timed.line
                    self._timed = None
            else:
                marks[at] |= self._host_block(raw, seq, marks[at], Moment(line, time))
                in_flight[at] = self._window.bytes_sent - self._window.bytes_acked
        packets.kind[rows] = kinds
        packets.marks[rows] = marks
        packets.in_flight[rows] = in_flight
        packets.round_trip[rows] = round_trips
        packets.answers[rows] = answers

    def _leap(self, packets: Packets, rows: Array) -> int:
        """Take in one go as many of `rows` as raise no question. Returns how many."""
        window = self._window
        contact = self._contact
        questions = self._questions
        unsettled = contact.connecting or contact.state is not ContactState.ANSWERING or self._in_burst or self._garbage
        if unsettled or questions.any_open or self._sight is not _Sight.BOTH:
            return 0
        if not max(window.first, window.resent_below) <= window.acked <= window.sent == window.in_order:
            return 0
        count, repaired = measure_steady(packets, rows, window, self._empties, contact)
        questions.spoiled = {number for number in (*questions.spoiled, *repaired) if number >= window.acked}
        return count

    def _emit(self, what: LinkEventKind, start: Moment, end: Moment, **details: bool) -> None:
        self._events.append(LinkEvent(what, self._key, start, end, **details))

    # Host to node. Each step returns the marks that it adds.

    def _host_damage(self, packets: Packets, row: int) -> int:
        if packets.damage[row] == Damage.DUPLICATE:
            self._questions.spoiled.add(self._window.sent)
        elif packets.damage[row] not in (Damage.CAPTURE_START, Damage.CAPTURE_END):
            self._garbage = self._garbage or Moment(int(packets.first_line[row]), float(packets.start_time[row]))
            if packets.marks[row] & AFTER_SYNC:
                self._in_burst = True
            return RETRANSMIT if self._in_burst and packets.marks[row] & SAME_WRITE else 0
        return 0

    def _host_block(self, raw: bytes, seq: int, marks: int, now: Moment) -> int:
        connecting = is_first_identify(raw)
        if connecting and not marks & AFTER_SYNC:
            self._connect(seq, now)
        self._contact.connecting = connecting
        if self._sight is _Sight.NEITHER or self._sight is _Sight.NODE:
            self._first_host_block(raw, seq, marks, now)
        if (seq - self._window.sent) & 15 or marks & (AFTER_SYNC | RECOVERED) or self._in_burst or self._garbage:
            marks = self._irregular_block(raw, seq, marks, now)
        else:
            marks = self._new_block(raw, now)
        self._contact.called = now
        return marks

    def _connect(self, seq: int, now: Moment) -> None:
        # The host asks a second time once the node has told it which number to use; that is the same connect.
        is_certain = self._contact.heard.line > self._contact.called.line or seq != _FIRST_SEQ
        if not (self._contact.connecting and is_certain):
            self._close_resend(is_complete=False)
            self._emit(LinkEventKind.CONNECT, now, now)
        self._restart(seq)
        self._sight = _Sight.BOTH

    def _first_host_block(self, raw: bytes, seq: int, marks: int, now: Moment) -> None:
        """The capture began in mid-session, with an unknown number of blocks in flight."""
        if self._sight is _Sight.NEITHER:
            self._restart(seq)
        self._sight = _Sight.HOST if self._sight is _Sight.NEITHER else _Sight.BOTH
        window = self._window
        number = window.acked + ((seq - window.acked + _ECHO_LAG) & 15) - _ECHO_LAG
        window.sent = window.in_order = window.first = number
        self._questions.excused_below = number + 1
        self._garbage = None
        if marks & AFTER_SYNC:
            self._new_block(raw, now)

    def _new_block(self, raw: bytes | None, now: Moment) -> int:
        window = self._window
        number = window.sent
        window.add(number, Sent(raw, now.line, now.time, window.bytes_sent + len(raw or b"")))
        if number < window.acked:
            window.bytes_acked = window.bytes_sent  # the echo of a frame can trail the answer to it
        elif number - window.acked >= MAX_IN_FLIGHT and self._sight is _Sight.BOTH:
            # The host never sends so far ahead, so it has had acks that the capture lacks.
            self._emit(LinkEventKind.HOLE, self._contact.heard, now, from_node=True)
            window.acked = number + 1 - MAX_IN_FLIGHT
            window.bytes_acked = window[window.acked - 1].bytes_through
        return window.take_new(number) if raw else 0

    def _irregular_block(self, raw: bytes, seq: int, marks: int, now: Moment) -> int:
        window = self._window
        questions = self._questions
        behind = (window.sent - seq) & 15
        number = window.sent - behind
        garbage = self._garbage
        earlier = window[seq].raw
        self._garbage = None
        resending = bool(marks & AFTER_SYNC or self._in_burst or garbage)
        one_frame = len(raw) <= CLASSIC_BYTES
        if 0 < behind <= MAX_IN_FLIGHT and (raw == earlier or number in questions.missing):
            if raw != earlier and not resending:
                return self._swapped_block(number, raw, now)
            if not resending and behind == 1 and one_frame:
                self._emit(LinkEventKind.DOUBLED, now, now, proven=False)
                questions.owe_nak(window.sent)
                return RETRANSMIT
            # An idle host sends the very same short block every 16 numbers.
            if resending or not one_frame or number >= window.acked:
                return self._copy(number, raw, marks, now)
        unseen_copy = marks & _RESEND_START == _RESEND_START or (
            self._in_burst and not behind and marks & SAME_WRITE and self._resend_runs_on(now)
        )
        gap = Gap(self._contact.called, garbage or now, now)
        for _ in range((-behind & 15) + bool(unseen_copy)):
            questions.missing[window.sent] = gap
            self._new_block(None, gap.at)
        if unseen_copy:
            return self._copy(window.sent - 1, raw, marks, now)
        self._events += questions.holes(window.acked)
        self._in_burst = False
        if marks & RECOVERED or (garbage and not behind):
            questions.spoiled.add(window.sent)
        return self._new_block(raw, now)

    def _swapped_block(self, number: int, raw: bytes, now: Moment) -> int:
        self._emit(LinkEventKind.SWAPPED, self._contact.called, now, proven=False)
        del self._questions.missing[number]
        self._questions.spoiled |= {number, number + 1}
        block = self._window[number]
        block.raw = raw
        block.line = now.line
        block.time = now.time
        return self._window.take_in_order(number)

    def _resend_runs_on(self, now: Moment) -> bool:
        """Whether a block that the capture has not seen before is likely the next of a resend."""
        resend = self._questions.resend
        lacking = resend and resend.unseen and self._window.acked < self._window.sent
        return bool(lacking) and not now.time - self._contact.called.time > _TWIN_SECONDS

    def _copy(self, number: int, raw: bytes, marks: int, now: Moment) -> int:
        window = self._window
        questions = self._questions
        contact = self._contact
        original = window[number]
        if questions.resend is None:
            provoked = number < questions.excused_below
            questions.resend = Resend(number, original.at, now, len(raw) <= CLASSIC_BYTES, provoked)
            if number < window.acked:
                questions.resend.acked = contact.heard
        resend = questions.resend
        if number in questions.missing:
            resend.unseen[number] = questions.missing.pop(number)
            original.raw = raw
        resend.copies += 1
        resend.top = window.resent_below = window.sent
        questions.owe_nak(window.sent)
        self._in_burst = True
        if marks & AFTER_SYNC and contact.resent(now):
            resend.outage = True
            since = original.at if contact.talks or contact.connecting or not contact.heard.line else contact.heard
            self._emit(LinkEventKind.UNANSWERED, since, now, from_node=contact.talks > 1, connecting=contact.connecting)
        return RETRANSMIT | window.take_in_order(number)

    # Node to host

    def _node_block(self, kind: int, seq: int, now: Moment) -> int:
        """Returns its kind, which may turn out to be a nak."""
        if self._sight is _Sight.NEITHER or self._sight is _Sight.HOST:
            self._first_node_block(seq)
        window = self._window
        questions = self._questions
        empties = self._empties
        advance = (seq - window.acked) & 15
        if self._contact.connecting and seq != (window.first + 1) & 15:
            self._answered(now)
            questions.resend = None
            self._contact.heard = now
            return _NAK if kind == _ACK else kind
        if advance > MAX_IN_FLIGHT and advance > window.sent - window.acked:
            self._stale_block(kind, window.acked + advance - 16, now)
            return kind
        if advance:
            self._acknowledge(advance, kind, now)
        self._contact.heard = now
        if kind != _ACK:
            if questions.resend:
                questions.resend.responses += 1
            return kind
        if empties.last_number == window.acked:
            self._nak(now)
            return _NAK
        empties.add_ack(window.acked, now.time)
        if questions.resend:
            questions.resend.acks += 1
        return kind

    def _first_node_block(self, seq: int) -> None:
        if self._sight is _Sight.HOST:
            sent = self._window.sent
            self._sight = _Sight.BOTH
            self._window.acked = sent - ((sent - seq + _ECHO_LAG) & 15) + _ECHO_LAG
        else:
            self._sight = _Sight.NODE
            self._restart(seq)

    def _stale_block(self, kind: int, number: int, now: Moment) -> None:
        if number != self._empties.last_stale:
            repeated = (
                kind == _ACK and self._empties.had_ack(number) and number > self._window.resent_below
            )  # else a nak
            what = LinkEventKind.DOUBLED if repeated else LinkEventKind.SWAPPED
            heard = self._contact.heard
            self._emit(what, heard, now, from_node=True, proven=False, time_steps_back=now.time < heard.time)
        self._empties.last_stale = number

    def _acknowledge(self, advance: int, kind: int, now: Moment) -> None:
        window = self._window
        questions = self._questions
        oldest = window.acked
        newest = window.acked + advance - 1
        window.acked = newest + 1
        if window.first <= newest < window.sent:
            block = window[newest]
            window.bytes_acked = block.bytes_through
            if block.raw and newest >= window.resent_below and now.time >= block.time:
                self._timed = block
        if (advance > 1 or kind != _ACK) and max(window.first, window.resent_below) <= oldest < window.sent:
            block = window[oldest]
            if now.time - block.time > MUST_RESEND_SECONDS:
                # The block's own ack is not in the capture, yet the host did not send it again.
                self._emit(LinkEventKind.HOLE, block.at, now, from_node=True)
            elif advance > 1 and not questions.resend:
                self._emit(LinkEventKind.ACK_SKIPPED, block.at, now, from_node=True)
        if questions.any_open or questions.spoiled:
            self._answered(now)
            self._events += questions.settle(window, now, by_response=kind != _ACK)
            if questions.resend and window.acked > questions.resend.top:
                self._close_resend(is_complete=True)

    def _answered(self, now: Moment) -> None:
        if self._contact.answered():
            self._emit(LinkEventKind.ANSWERED, now, now)

    def _nak(self, now: Moment) -> None:
        window = self._window
        twin = not now.time - self._empties.last_time > _TWIN_SECONDS
        self._empties.last_time = now.time
        if (
            not self._questions.take_owed_nak(window.acked)
            and self._sight is _Sight.BOTH
            and window.acked <= window.sent
        ):
            self._questions.complaints.setdefault(window.acked, Complaint(now, twin))

    def _close_resend(self, is_complete: bool) -> None:
        if self._questions.resend and not self._contact.connecting:
            self._events += self._questions.resend.conclusions(self._key, is_complete)
        self._questions.resend = None
