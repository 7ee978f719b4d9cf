"""Frames on a bus of another bit rate: how long each would wait for the wire.

The bus carries one frame at a time, and of those that wait the lowest id goes next. The host has one queue for all its
frames, and sends a board no more than its receive window before it hears from it.

A frame's wait never exceeds the stretch in which the bus is busy without a break, and those stretches do not depend on
the order. So they are found with NumPy, and only the longest, and those in a homing, are played frame by frame.
"""

from collections import Counter, defaultdict, deque
from dataclasses import dataclass

import numpy as np

from klipsniff.columns import Array, Columns
from klipsniff.measurements.bits import WIRE_BITS_PER_BYTE

HOST = -1
RESEND_SECONDS = 0.025
_WINDOW_BITS = 192 * WIRE_BITS_PER_BYTE
_HOPELESS_WAIT = 0.5
_HOMING_DEADLINE = 0.025
_HARMLESS_WAIT = 0.0005
_MOST_PLAYED = 4  # of the stretches that are given at once, beside those in a homing
_MOST_HELD = 50_000


@dataclass(eq=False)
class Offered(Columns):
    """Frames, in the order in which they became ready."""

    time: Array
    bits: Array
    id: Array  # the lowest wins
    sender: Array  # HOST, or else its id; each sends in order
    slack: Array  # the seconds that it may wait before a command in it is late

    @classmethod
    def none(cls) -> "Offered":
        return cls(np.zeros(0, np.float64), *(np.zeros(0, np.int64),) * 3, np.zeros(0, np.float64))


def waits_of(frames: Offered, bitrate: int, free_at: float) -> Array:
    """The bus is free for them from `free_at` on."""
    times, bits, ids, senders = (each.tolist() for each in (frames.time, frames.bits, frames.id, frames.sender))
    queues: defaultdict[int, deque[int]] = defaultdict(deque)
    overtaking: Counter[int] = Counter()  # by board: the host's bits for it, since it has had something to send
    waits = [0.0] * len(times)
    now, ready = free_at, 0
    for _ in times:
        if not queues:
            now = max(now, times[ready])
        while ready < len(times) and times[ready] <= now:
            queues[senders[ready]].append(ready)
            ready += 1
        sender = min(queues, key=lambda each: ids[queues[each][0]]) if len(queues) > 1 else next(iter(queues))
        if sender == HOST and (board := ids[queues[HOST][0]] + 1) in queues:
            overtaking[board] += bits[queues[HOST][0]]
            sender = board if overtaking[board] > _WINDOW_BITS else HOST
        winner = queues[sender].popleft()
        if not queues[sender]:
            del queues[sender], overtaking[sender]
        waits[winner] = now - times[winner]
        now += bits[winner] / bitrate
    return np.array(waits, np.float64)


@dataclass
class Replay:
    bitrate: int
    is_crowded: bool  # more than the recorded bus, which has already put its frames in order
    wait_max: float = 0.0
    homing_margin_min: float = np.inf
    is_late: bool = False  # with some command
    is_resent: bool = False  # since a board's frame, and so its ack, waited too long
    _free_at: float = -np.inf  # once the frames before the held ones are through
    _held: Offered | None = None  # the last stretch, which may go on
    _margins: Array | None = None  # those that it may bear on

    def add(self, frames: Offered, margins: Array, is_last: bool = False) -> None:
        """`margins`: a row of times at which a homing deadline was extended, and one of the seconds that were left."""
        frames = Offered.concat([self._held or frames.take(slice(0)), frames])
        margins = margins if self._margins is None else np.concatenate((self._margins, margins), axis=1)
        self.homing_margin_min = margins[1].min(initial=self.homing_margin_min)
        if not len(frames):
            return
        seconds = frames.bits / self.bitrate
        work = np.cumsum(seconds, dtype=np.float64)
        # When each frame would begin, if they went in turn, less the time that the bus has worked before it.
        ready = frames.time - (work - seconds)
        idle = np.maximum(np.maximum.accumulate(ready), self._free_at)
        backlog = idle - ready
        starts = np.flatnonzero(np.append(True, backlog[1:] == 0))
        stops = np.append(starts[1:], len(frames))
        if not is_last and len(frames) - starts[-1] < _MOST_HELD:
            self._held = frames.take(slice(starts[-1], None))
            starts, stops = starts[:-1], stops[:-1]
        else:
            self._held = None
        self._margins = margins[:, margins[0] >= self._held.time[0]] if self._held else None
        if not len(starts):
            return
        ends = idle[stops - 1] + work[stops - 1]
        self.wait_max = max(self.wait_max, float(backlog.max()))  # no order makes the longest wait shorter than this
        if self.is_crowded:
            self.is_late |= bool((backlog > frames.slack).any()) or self.wait_max > _HOPELESS_WAIT
        if self.is_late:  # it does not fit anyway, and its stretches may have no end
            self.homing_margin_min = min(self.homing_margin_min, _least_margin(margins, frames.time, backlog))
        elif self.is_crowded:
            self._play(frames, starts, stops, ends, margins)
        self._free_at = float(ends[-1])

    def _play(self, frames: Offered, starts: Array, stops: Array, ends: Array, margins: Array) -> None:
        begins = frames.time[starts]
        lengths = ends - begins
        in_homing = margins[0].searchsorted(ends + _HOMING_DEADLINE) > margins[0].searchsorted(begins)
        in_homing &= (lengths > _HARMLESS_WAIT) & (stops - starts > 1)
        longest = np.argpartition(-lengths, min(_MOST_PLAYED, len(lengths) - 1))[:_MOST_PLAYED]
        longest = longest[lengths[longest] > (self.wait_max if self.is_resent else min(self.wait_max, RESEND_SECONDS))]
        for each in np.union1d(longest, np.flatnonzero(in_homing)).tolist():
            own = frames.take(slice(starts[each], stops[each]))
            waits = waits_of(own, self.bitrate, self._free_at)
            self.wait_max = max(self.wait_max, float(waits.max()))
            self.is_resent |= _longest_ack_wait(own, waits) > RESEND_SECONDS
            self.homing_margin_min = min(self.homing_margin_min, _least_margin(margins, own.time, waits))


def _longest_ack_wait(frames: Offered, waits: Array) -> float:
    """An ack is not ready before the host's frames that it answers are through."""
    sent, longest = frames.time + waits, 0.0
    for board in set((frames.id[frames.sender == HOST] + 1).tolist()):
        asked = np.maximum.accumulate(np.where(frames.id == board - 1, sent, -np.inf))
        longest = float((sent - np.maximum(asked, frames.time))[frames.id == board].max(initial=longest))
    return longest


def _least_margin(margins: Array, times: Array, waits: Array) -> float:
    """A deadline is extended by a board's report and then the host's answer, and each of the two may wait."""
    near = margins[:, slice(*margins[0].searchsorted([times[0], times[-1] + _HOMING_DEADLINE]))]
    spans = zip(times.searchsorted(near[0] - _HOMING_DEADLINE), times.searchsorted(near[0], "right"), strict=True)
    left = (own - 2 * waits[first:stop].max(initial=0) for own, (first, stop) in zip(near[1], spans, strict=True))
    return float(min(left, default=np.inf))
