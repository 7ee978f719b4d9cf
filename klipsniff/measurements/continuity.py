"""Where a capture is not one unbroken dialogue: holes, jumps in time, and connects."""

import itertools
import math
from collections import defaultdict, deque

import numpy as np

from klipsniff.decoding.pipeline import Batch
from klipsniff.measurements.timeline import Spans
from klipsniff.protocol.packets import LinkEventKind, Moment, NodeKey
from klipsniff.sources.frames import JUMP_SECONDS, Frames, Origin

_ONE_HOLE_LINES = 20
_KEPT_CONNECTS = 5000


class Continuity:
    def __init__(self, origin: Origin) -> None:
        self._origin = origin
        self.holes: defaultdict[int, Spans] = defaultdict(Spans)  # by bus
        self.joins = Spans()  # where time steps far back: the host's clock was set, or two captures were joined
        self.first_join: Moment | None = None
        self.connects: defaultdict[NodeKey, Spans] = defaultdict(Spans)
        self.connect_lines: deque[int] = deque(maxlen=_KEPT_CONNECTS)
        self._last_time = math.nan

    def feed(self, batch: Batch) -> list[Moment]:
        """Returns the joins."""
        frames = batch.frames
        joins = self._note_breaks(frames) if len(frames) else []
        for row in np.flatnonzero(frames.dropped).tolist():
            now = frames.moment(row)
            self.holes[int(frames.bus[row])].add(Moment(now.line - 1, now.time), now)
        for event in batch.events:
            if event.what is LinkEventKind.CONNECT:
                self.connects[event.key].add(event.start)
                self.connect_lines.append(event.start.line)
            elif event.what is LinkEventKind.HOLE:
                self.holes[event.key.bus].add(event.start, event.end)
        return joins

    def _note_breaks(self, frames: Frames) -> list[Moment]:
        """A line that could not be read, and a jump back in time, are holes too."""
        # A file's parts were moved apart as it was read. On a live bus, time still steps back.
        jumps = np.diff(frames.time, prepend=self._last_time) < -JUMP_SECONDS
        if self._origin.joins:
            jumps |= np.isin(frames.line, [each.line for each in self._origin.joins])
        joins = [frames.moment(row) for row in np.flatnonzero(jumps).tolist()]
        unread = self._origin.unread
        self._last_time, self.first_join = float(frames.time[-1]), self.first_join or next(iter(joins), None)
        holes = [[join.line - 1, join.line] for join in joins]
        while unread and unread[0] < frames.line[-1]:
            line = unread.popleft()
            if holes and 0 <= line - holes[-1][1] < _ONE_HOLE_LINES:
                holes[-1][1] = line
            else:
                holes.append([line, line])
        for (first, last), bus in itertools.product(holes, range(len(self._origin.buses))):
            self.holes[bus].add(Moment(first, math.nan), Moment(last, math.nan))
        for join in joins:
            self.joins.add(join)
        return joins
