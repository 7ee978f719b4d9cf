"""Where the capture has got to, stretches of it, and work that waits for more of it."""

import heapq
import itertools
import math
from collections.abc import Callable

import numpy as np

from klipsniff.protocol.packets import Moment
from klipsniff.sources.frames import UNTIMED_FRAMES_PER_SECOND

# An idle link needs a second to close a resend, so evidence can trail its incident by that much.
SETTLING_SECONDS = 2.5

_KEPT_SPANS = 4096
_MOST_WAITING = 20_000  # holds where timestamps stand still


def when(moment: Moment) -> float:
    """Seconds for telling near from far. Without timestamps, lines stand in for them."""
    return moment.line / UNTIMED_FRAMES_PER_SECOND if math.isnan(moment.time) else moment.time


class Spans:
    """Recent stretches of the capture."""

    def __init__(self) -> None:
        self._ring = np.zeros((4, 0), np.float64)  # first lines, last lines, start times, end times
        self._count = 0

    def add(self, start: Moment, end: Moment | None = None) -> None:
        if self._count == self._ring.shape[1] < _KEPT_SPANS:
            self._ring = np.pad(self._ring, ((0, 0), (0, max(self._count, 4))))
        end = end or start
        self._ring[:, self._count % _KEPT_SPANS] = start.line, end.line, when(start), when(end)
        self._count += 1

    def touch_lines(self, first: int, last: int) -> bool:
        return self._touch(0, first, last)

    def touch_times(self, start: float, end: float) -> bool:
        return self._touch(2, start, end)

    def first_between(self, start: float, end: float) -> float:
        """When the earliest of those in this time begins; `end` if there is none."""
        starts = self._ring[2, : self._count]
        return float(starts[starts >= start].min(initial=end))

    def _touch(self, row: int, low: float, high: float) -> bool:
        count = self._count
        return bool(count and ((self._ring[row, :count] <= high) & (self._ring[row + 1, :count] >= low)).any())


class Timeline:
    """The capture's present moment, and work that was put off until a later one."""

    def __init__(self) -> None:
        self.now = Moment(0, math.nan)
        self.duration = math.nan
        self.ended = False
        self._waiting: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    def later(self, moment: Moment, work: Callable[[], None], seconds: float = SETTLING_SECONDS) -> None:
        """Call `work` once the capture has gone on for so long after `moment`, or has ended."""
        heapq.heappush(self._waiting, (when(moment) + seconds, next(self._order), work))

    def settle(self) -> None:
        waiting = self._waiting
        while waiting and (self.ended or waiting[0][0] <= when(self.now) or len(waiting) > _MOST_WAITING):
            heapq.heappop(waiting)[2]()
