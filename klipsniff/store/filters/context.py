"""The rows around those that pass a filter, as grep shows them."""

from collections import deque
from collections.abc import Iterator
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from klipsniff.columns import Array


class Divisible(Protocol):
    def __len__(self) -> int: ...

    def take(self, rows: Array | slice) -> Self: ...


Some = TypeVar("Some", bound=Divisible)


class Picked(NamedTuple, Generic[Some]):
    rows: Some
    after_gap: Array | None = None  # with a context: for each, whether rows were left out since the one before


class Context(Generic[Some]):
    """It gives rows out as soon as they are known to be wanted, so that a stream is not held up."""

    def __init__(self, reach: int) -> None:
        self._reach = reach
        self.waiting: deque[Some] = deque()  # the last rows, which a later match may yet want
        self._count = 0  # of all rows so far
        self._last_match = -reach - 1
        self._last_given: int | None = None

    def feed(self, rows: Some, passes: Array) -> Iterator[Picked[Some]]:
        matches = np.flatnonzero(passes)
        if not self._reach:
            if len(matches):
                yield Picked(rows if len(matches) == len(rows) else rows.take(matches))
            return
        if len(matches):
            self._keep_last(self._reach - int(matches[0]))
            while self.waiting:
                first = self._count - sum(map(len, self.waiting))
                earlier = self.waiting.popleft()
                yield self._picked(earlier, np.arange(len(earlier), dtype=np.int64), first)
        places = np.arange(len(rows), dtype=np.int64)
        known = np.concatenate(([self._last_match - self._count], matches), dtype=np.int64)
        wanted = np.flatnonzero(
            known.searchsorted(places - self._reach) < known.searchsorted(places + self._reach, "right")
        )
        if len(wanted):
            yield self._picked(rows, wanted.astype(np.int64), self._count)
        self._last_match = self._count + int(known[-1])
        self._count += len(rows)
        if len(rest := rows.take(slice(int(wanted[-1]) + 1 if len(wanted) else 0, None))):
            self.waiting.append(rest)
        self._keep_last(self._reach)

    def _picked(self, rows: Some, wanted: Array, first: int) -> Picked[Some]:
        numbers = first + wanted
        before = int(numbers[0]) - 1 if self._last_given is None else self._last_given
        self._last_given = int(numbers[-1])
        return Picked(rows.take(wanted.astype(np.intp)), np.diff(numbers, prepend=before) > 1)

    def _keep_last(self, count: int) -> None:
        while self.waiting and (excess := sum(map(len, self.waiting)) - max(count, 0)) > 0:
            oldest = self.waiting.popleft()
            if excess < len(oldest):
                self.waiting.appendleft(oldest.take(slice(excess, None)))
