"""Cut one direction of one node into blocks, and the damaged spans between them."""

import itertools
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array, objects
from klipsniff.protocol.blocks import (
    BROKEN,
    KATAPULT_START,
    MIN_BLOCK,
    SYNC,
    Damage,
    block_end,
    find_block,
    many_whole_blocks,
    skip_syncs,
    why_broken,
    with_trailer,
)
from klipsniff.protocol.packets import (
    AFTER_SYNC,
    FIRST_DATA_ID,
    HORIZON_LINES,
    NO_SEQ,
    RECOVERED,
    SAME_WRITE,
    BytePlace,
    Kind,
    LinkEvent,
    LinkEventKind,
    Moment,
    NodeKey,
    Packets,
)
from klipsniff.protocol.repair import Repair, find_repair
from klipsniff.sources.frames import CLASSIC_BYTES, FD_BYTES, Frames

_PRESENT: Array = np.tri(CLASSIC_BYTES + 1, FD_BYTES, -1, bool)  # by length, which bytes a frame has
_ACKS = objects([with_trailer(bytes([MIN_BLOCK, 0x10 | seq])) for seq in range(16)])
_LOOK_AHEAD_FRAMES = 12
_LOOK_BACK_FRAMES = 2
_LONGEST_OPENING = 600  # a Katapult block can be this long
_FIRST_LINES = 256  # a stream that begins later than this into the capture did not begin inside a block


@dataclass(frozen=True)
class Progress:
    """How far the capture has got, which decides how long a doubt may still wait."""

    first_line: int
    now: Moment
    overdue_line: int
    ended: bool
    may_begin_in_a_block: bool = True

    def has_passed(self, line: int) -> bool:
        return self.ended or line <= self.overdue_line or self.now.line >= line + HORIZON_LINES


def stream_bytes(frames: Frames) -> bytes:
    present = _PRESENT[:, : frames.data.shape[1]].take(frames.length, axis=0)
    return frames.data.ravel()[present.ravel()].tobytes()


class _DamagedSpan(NamedTuple):
    why: Damage
    frame: int  # the one that shows it


class _Evidence(NamedTuple):
    why: Damage
    position: int  # of the byte that shows it


class Framer:
    """It joins frames into a stream of bytes, and cuts that into pieces. At damage it waits for more frames."""

    def __init__(self, key: NodeKey, from_node: bool) -> None:
        self._key = key
        self._from_node = from_node
        self.waiting_line: int | None = None  # rows from this line on may yet be preceded by one of ours
        # The frames kept: their bytes, and for each where it ends, its line and its time.
        self._data = bytearray()
        self._ends = array("q")  # grows as fast as NumPy, and is indexed as fast as a list
        self._lines = np.zeros(0, np.int64)
        self._times = np.zeros(0, np.float64)
        self._moved: dict[int, BytePlace] = {}  # by position, for the bytes that a repair has moved
        self._position = 0
        self._least_frame = 0
        self._opening_bytes: int | None = 0  # None once a whole block has come
        self._start_batch()

    def _start_batch(self) -> None:
        self._cuts: list[int] = [self._position]
        self._syncs: dict[int, int] = {}  # by piece
        self._damaged: dict[int, _DamagedSpan] = {}  # by piece
        self._floors: dict[int, int] = {}  # by piece: the earliest frame that it can be said to complete at
        self._recovered: list[int] = []  # where such blocks end

    def feed(self, frames: Frames | None, progress: Progress, events: list[LinkEvent]) -> Packets | None:
        if frames is not None:
            self._ends.frombytes((len(self._data) + np.cumsum(frames.length, dtype=np.int64)).tobytes())
            self._data += stream_bytes(frames)
            self._lines = np.concatenate((self._lines, frames.line))
            self._times = np.concatenate((self._times, frames.time))
        self.waiting_line = None
        data = self._data
        cuts = self._cuts
        while True:
            cuts += many_whole_blocks(data, cuts[-1])
            if cuts[-1] == len(data) or not self._get_past(cuts[-1], progress, events):
                break
        packets = self._packets(progress) if len(cuts) > 1 else None
        self._forget_consumed()
        return packets

    def _get_past(self, position: int, progress: Progress, events: list[LinkEvent]) -> bool:
        """Deal with whatever stands at `position` in place of a whole block. False: it takes more frames to tell."""
        data = self._data
        ends = self._ends
        start = position if self._from_node else skip_syncs(data, position)
        end = block_end(data, start) if start < len(data) else 0
        if end > 0:
            self._cut(start, end)
            return True
        why, shown_at = why_broken(data, start) if end == BROKEN else (Damage.CUT_SHORT, len(data))
        if whole_end := find_block(data[start : shown_at + 1], 1)[1]:
            why = Damage.CUT_SHORT
            shown_at = start + whole_end - 1
        elif end != BROKEN:
            if progress.ended and start < len(data):
                self._cut(start, len(data), _DamagedSpan(Damage.CAPTURE_END, len(ends) - 1))
            return False
        return self._get_past_damage(position, start, _Evidence(why, shown_at), progress, events)

    def _get_past_damage(
        self, position: int, start: int, evidence: _Evidence, progress: Progress, events: list[LinkEvent]
    ) -> bool:
        """Repair the frames around it, or else skip to the next whole block. `start` lies after any sync bytes."""
        data = self._data
        ends = self._ends
        why, shown_at = evidence
        front = bisect_right(ends, position)  # the frame in which the damaged block begins
        shown = bisect_right(ends, shown_at)  # and the one that shows the damage
        line = int(self._lines[shown])
        if shown + _LOOK_AHEAD_FRAMES >= len(ends) and not progress.has_passed(line):
            self.waiting_line = line
            return False
        ahead = self._lines[shown : shown + _LOOK_AHEAD_FRAMES + 1].tolist()
        stop = shown + bisect_right(ahead, line + HORIZON_LINES)
        earliest = max(front - _LOOK_BACK_FRAMES, 0)
        bounds = [ends[earliest - 1] if earliest else 0, *ends[earliest:stop]]
        arrived = [bytes(data[low:high]) for low, high in itertools.pairwise(bounds)]
        before = arrived[: front - earliest + 1]
        window = [bytes(data[position : ends[front]]), *arrived[len(before) :]]
        # What comes before a stream's first whole block is the end of one that the capture began in.
        opening = self._opening_bytes is not None and self._lines[0] < progress.first_line + _FIRST_LINES
        opening = opening and progress.may_begin_in_a_block and len(self._damaged) == len(self._cuts) - 1
        if not opening and (
            repair := find_repair(window, before, shown - front + 1, why == Damage.CRC, not self._from_node)
        ):
            events.append(self._apply(repair, window, position, front, shown))
            return True

        resume = start + find_block(data[start : ends[stop - 1]], 1)[0]
        if resume - 1 > start and self._is_resend_sync(resume - 1):
            resume -= 1
        if opening and self._opening_bytes is not None:
            self._opening_bytes += resume - start
            if self._opening_bytes < _LONGEST_OPENING:
                why = Damage.CAPTURE_START
            else:
                self._opening_bytes = None
        self._cut(start, resume, _DamagedSpan(why, shown))
        return True

    def _is_resend_sync(self, position: int) -> bool:
        """After damage, a 0x7e is the host's own only where it opens a frame; elsewhere it ends the damaged block."""
        frame = bisect_right(self._ends, position)
        opens_frame = frame > 0 and self._ends[frame - 1] == position and self._ends[frame] > position + 1
        return not self._from_node and self._data[position] == SYNC and opens_frame

    def _cut(self, start: int, end: int, damaged: _DamagedSpan | None = None) -> None:
        piece = len(self._cuts) - 1
        if start > self._cuts[-1]:
            self._syncs[piece] = start - self._cuts[-1]
        if damaged:
            self._damaged[piece] = damaged
        self._cuts.append(end)

    def _apply(self, repair: Repair, window: list[bytes], position: int, front: int, shown: int) -> LinkEvent:
        """Put the frames' bytes in their true order. Lines and times stay in place, so they keep rising."""
        first, last = front + repair.first, front + repair.last
        mended = [window[index] for index in repair.order]
        extra = window[repair.last] if len(mended) < len(window) else b""
        if extra:
            mended.insert(repair.last, b"")
        self._note_move(repair, window, position)
        self._data[position : self._ends[front + len(window) - 1]] = extra + b"".join(mended)
        start = position + len(extra)
        self._ends[front : front + len(window)] = array("q", itertools.accumulate(map(len, mended), initial=start))[1:]
        self._floors[len(self._cuts) - 1] = max(last, shown)
        if extra:
            self._cut(position, start, _DamagedSpan(Damage.DUPLICATE, last))
        self._recovered += [start + end for _, end in repair.blocks]
        times = self._times[first : last + 1].tolist()
        return LinkEvent(
            LinkEventKind.DOUBLED if extra else LinkEventKind.SWAPPED,
            self._key,
            Moment(int(self._lines[first]), times[0]),
            Moment(int(self._lines[last]), times[-1]),
            self._from_node,
            time_steps_back=any(later < earlier for earlier, later in itertools.pairwise(times)),
        )

    def _note_move(self, repair: Repair, window: list[bytes], position: int) -> None:
        bounds = list(itertools.accumulate(map(len, window[: repair.last + 1]), initial=position))
        order = [index for index in repair.order if index <= repair.last]
        if len(order) == repair.last:  # a duplicate goes before the rest
            order.insert(0, repair.last)
        places = [place for index in order for place in self._places(bounds[index], bounds[index + 1])]
        self._moved.update(enumerate(places, position))

    def _places(self, start: int, stop: int) -> Iterator[BytePlace]:
        ends = self._ends
        frame = bisect_right(ends, start)
        for position in range(start, stop):
            while ends[frame] <= position:
                frame += 1
            yield self._moved.get(position) or BytePlace(
                int(self._lines[frame]), position - (ends[frame - 1] if frame else 0)
            )

    def _packets(self, progress: Progress) -> Packets:
        """One for each piece, which is what lies between two cuts."""
        data = bytes(self._data)
        ends = np.frombuffer(self._ends, np.int64)
        cuts = np.fromiter(self._cuts, np.int64, len(self._cuts))
        starts, stops = cuts[:-1].copy(), cuts[1:]
        marks = np.zeros(len(starts), np.uint8)
        for piece, count in self._syncs.items():
            starts[piece] += count
            marks[piece] = AFTER_SYNC
        if self._recovered:
            marks[np.isin(stops, self._recovered)] |= RECOVERED
        # The frames that hold each piece's first and last byte.
        first, last = ends.searchsorted(starts, "right"), ends.searchsorted(stops, "left")
        after_full_frame = (first > 1) & (ends[first - 1] - ends.take(first - 2, mode="clip") == CLASSIC_BYTES)
        marks[((starts > 0) & (ends[first - 1] != starts)) | after_full_frame] |= SAME_WRITE
        buffer = np.frombuffer(data + b"\0", np.uint8)
        kind = np.where(stops - starts == MIN_BLOCK, Kind.ACK if self._from_node else Kind.BLOCK, Kind.BLOCK)
        kind[buffer[starts] == KATAPULT_START[0]] = Kind.KATAPULT
        damage = np.zeros(len(starts), np.uint8)
        done = self._frames_that_complete(last)
        for piece, (why, frame) in self._damaged.items():
            kind[piece] = Kind.INVALID
            damage[piece] = why
            if why == Damage.DUPLICATE:
                first[piece] = last[piece] = frame
        if len(self._damaged) < len(done):
            self._opening_bytes = None
        line = self._lines[done]
        time = self._times[done]
        if damage[-1] == Damage.CAPTURE_END:
            line[-1], time[-1] = progress.now
        seq = buffer[starts + 1] & 15
        filled = np.flatnonzero(kind != Kind.ACK)
        raw = _ACKS.take(seq)
        spans = zip(starts[filled].tolist(), stops[filled].tolist(), strict=True)
        raw[filled] = objects([data[start:stop] for start, stop in spans])
        packets = Packets.of(
            line,
            time,
            raw,
            first_line=self._lines[first],
            last_line=self._lines[last],
            start_time=self._times[first],
            bus=self._key.bus,
            can_id=FIRST_DATA_ID + 2 * self._key.node + self._from_node,
            node=self._key.node,
            from_node=self._from_node,
            kind=kind,
            seq=np.where(kind <= Kind.ACK, seq.view(np.int8), NO_SEQ),
            marks=marks,
            damage=damage,
            first_byte=starts - ends[first - 1] * (first > 0),
        )
        touched = stops.searchsorted(np.fromiter(self._moved, np.int64, len(self._moved)), "right")
        for piece in set(touched[touched < len(stops)].tolist()):
            packets.moved[piece] = tuple(self._places(int(starts[piece]), int(stops[piece])))
        return packets

    def _frames_that_complete(self, last: Array) -> Array:
        """For each piece: its last frame, or a later one that it had to wait for. So lines never fall."""
        done = np.maximum(last, self._least_frame)
        for piece, (_, frame) in self._damaged.items():
            done[piece] = max(done[piece], frame)
        for piece, frame in self._floors.items():
            if piece < len(done):
                done[piece] = max(done[piece], frame)
        done = np.maximum.accumulate(done)
        self._least_frame = int(done[-1])
        return done

    def _forget_consumed(self) -> None:
        keep = max(min(bisect_left(self._ends, self._cuts[-1]), self._least_frame) - _LOOK_BACK_FRAMES, 0)
        offset = self._ends[keep - 1] if keep else 0
        del self._data[:offset]
        self._ends = array("q", [end - offset for end in self._ends[keep:]])
        self._lines, self._times = self._lines[keep:], self._times[keep:]
        self._moved = {at - offset: place for at, place in self._moved.items() if at >= self._cuts[-1]}
        self._position = self._cuts[-1] - offset
        self._least_frame -= keep
        self._start_batch()
