"""Values over time, gathered into intervals that are chosen beforehand; and their distributions."""

import math
from collections.abc import Callable, Hashable
from enum import Enum, auto
from typing import Any

import numpy as np

from klipsniff.columns import Array


class Fold(Enum):
    """How the values in one interval become one."""

    SUM = auto()
    MIN = auto()
    MAX = auto()
    LAST = auto()


class Measure(Enum):
    """What is kept for each interval. Extremes are kept as extremes, so that thinning loses no spike."""

    BITS_TO_NODE = "bits_to_node", Fold.SUM
    BITS_FROM_NODE = "bits_from_node", Fold.SUM
    BITS_OTHER = "bits_other", Fold.SUM
    PEAK_BIT_RATE = "peak_bit_rate", Fold.MAX
    FRAMES = "frames", Fold.SUM
    MESSAGES = "messages", Fold.SUM
    ROUND_TRIP_SUM = "round_trip_sum", Fold.SUM
    ROUND_TRIPS = "round_trips", Fold.SUM
    ROUND_TRIP_MAX = "round_trip_max", Fold.MAX
    LEAD_MIN = "lead_time_min", Fold.MIN
    HOMING_MARGIN_MIN = "homing_margin_min", Fold.MIN
    GAP_MAX = "gap_max", Fold.MAX
    LAST_HEARD = "last_heard", Fold.LAST
    CLOCK_OFFSET = "clock_offset", Fold.MAX
    RESENT_BLOCKS = "resent_blocks", Fold.SUM
    DAMAGED_BLOCKS = "damaged_blocks", Fold.SUM
    ERROR_FRAMES = "error_frames", Fold.SUM
    VALUE = "value", Fold.LAST
    VALUE_MIN = "value_min", Fold.MIN
    VALUE_MAX = "value_max", Fold.MAX
    # From klippy.log alone.
    RESENT_BYTES = "resent_bytes", Fold.LAST  # these three are totals so far
    INVALID_BYTES = "invalid_bytes", Fold.LAST
    NODE_ERRORS = "node_errors", Fold.LAST
    BYTE_RATE_MAX = "byte_rate_max", Fold.MAX
    HOST_LOAD_MAX = "host_load_max", Fold.MAX
    KLIPPY_CPU_MAX = "klippy_cpu_max", Fold.MAX
    HOST_MEMORY_MIN = "host_memory_min", Fold.MIN
    HOST_PAUSE_MAX = "host_pause_max", Fold.MAX

    @property
    def column(self) -> str:
        return self.value[0]

    @property
    def fold(self) -> Fold:
        return self.value[1]


Sample = tuple[Hashable, Measure, Array, Array | float]  # whose, what, the times and the values
Cells = Callable[[Array], Array]  # for each time, a number for its interval; these rise with the time

RATES = (Measure.BITS_TO_NODE, Measure.BITS_FROM_NODE, Measure.BITS_OTHER, Measure.FRAMES, Measure.MESSAGES)
SHORTEST_RATE_SECONDS = 0.002  # one frame takes a good part of a shorter interval
_MOST_PARTS = 64


class Binned:
    """For each interval that holds any: one value, at its true time. A sum has the time of its first part."""

    def __init__(self, fold: Fold, start: float, end: float, cells: Cells) -> None:
        self._fold = fold
        self._start = start
        self._end = end
        self._cells = cells
        self._parts: list[Array] = []
        self._outside: list[Array] = []  # the last point before the start, and the first after the end

    def add(self, times: Array, values: Array | float = 1.0) -> None:
        numbers = np.broadcast_to(np.asarray(values, np.float64), times.shape)
        if not (known := (times == times) & (numbers == numbers)).all():
            times, numbers = times[known], numbers[known]
        if (times[1:] < times[:-1]).any():
            order = times.argsort(kind="stable")
            times, numbers = times[order], numbers[order]
        first, stop = int(times.searchsorted(self._start)), int(times.searchsorted(self._end, "right"))
        if self._fold is not Fold.SUM and (outside := [at for at in (first - 1, stop) if 0 <= at < len(times)]):
            self._outside.append(np.stack((times[outside], numbers[outside])))
        if first < stop:
            self._parts.append(self._folded(times[first:stop], numbers[first:stop]))
        if len(self._parts) > _MOST_PARTS:
            self.points()

    def _folded(self, times: Array, numbers: Array) -> Array:
        cells = self._cells(times)
        starts = np.flatnonzero(np.append(True, cells[1:] != cells[:-1]))
        counts = np.diff(starts, append=len(times))
        if self._fold is Fold.SUM:
            return np.stack((times[starts], np.add.reduceat(numbers, starts)))
        at = starts + counts - 1
        if self._fold is not Fold.LAST:
            extremes = (np.maximum if self._fold is Fold.MAX else np.minimum).reduceat(numbers, starts)
            candidates = np.flatnonzero(numbers == extremes.repeat(counts))
            at = candidates[candidates.searchsorted(starts)]
        return np.stack((times[at], numbers[at]))

    def points(self, with_neighbours: bool = False) -> Array:
        """A row of times, and one of values. The neighbours are the nearest points on each side of the span."""
        if len(self._parts) > 1:
            points = np.concatenate(self._parts, axis=1)
            self._parts = [self._folded(*points[:, points[0].argsort(kind="stable")])]
        inside = self._parts[0] if self._parts else np.zeros((2, 0), np.float64)
        if not (with_neighbours and self._outside):
            return inside
        outside = np.concatenate(self._outside, axis=1)
        outside = outside[:, outside[0].argsort(kind="stable")]
        after = int(outside[0].searchsorted(self._start))
        return np.concatenate((outside[:, :after][:, -1:], inside, outside[:, after:][:, :1]), axis=1)


class Series:
    """Any number of measures, each of some node or channel, over one span.

    RATES are summed between `edges`. The others are gathered in `cells`, if those are given, of which the longest is
    `coarsest`. With `has_neighbours`, dots come with the nearest one on each side of the span.
    """

    def __init__(
        self,
        edges: Array,
        cells: Cells | None = None,
        coarsest: float = 0.0,
        end: float | None = None,
        has_neighbours: bool = False,
    ) -> None:
        self.edges = edges
        self.end = min(float(edges[-1]), math.inf if end is None else end)
        self.coarsest = coarsest
        self.has_neighbours = has_neighbours
        self._cells = cells or self._bins_of
        self._all: dict[tuple[Hashable, Measure], Binned] = {}

    @classmethod
    def even(cls, start: float, end: float, rate_step: float, step: float, has_neighbours: bool = False) -> "Series":
        """Intervals count from time 0, so that what is drawn stays in place as the span moves."""
        edges = even_edges(math.floor(start / rate_step) * rate_step, end, rate_step)
        return cls(edges, even_cells(step), step, None, has_neighbours)

    @property
    def bins(self) -> int:
        return len(self.edges) - 1

    @property
    def is_empty(self) -> bool:
        return not any(each.points(self.has_neighbours).size for each in self._all.values())

    def _bins_of(self, times: Array) -> Array:
        return (self.edges.searchsorted(times, "right") - 1).clip(max=self.bins - 1)

    def add(self, key: Hashable, measure: Measure, times: Array, values: Array | float = 1.0) -> None:
        if len(times) and self.bins:
            self._all.setdefault((key, measure), self.binned(key, measure)).add(times, values)

    def samples(self) -> list[Sample]:
        """What it holds, which can be added to a series of longer intervals."""
        return [
            (key, measure, times, values)
            for (key, measure), own in self._all.items()
            for times, values in [own.points()]
        ]

    def keys(self, measure: Measure) -> list[Any]:
        return [key for key, kept in self._all if kept is measure]

    def binned(self, key: Hashable, measure: Measure) -> Binned:
        cells = self._bins_of if measure in RATES else self._cells
        return self._all.get((key, measure)) or Binned(measure.fold, self.edges[0], self.end, cells)

    def get(self, key: Hashable, measure: Measure) -> Array:
        """A value for each interval between the edges. It is for RATES, and for a series with no cells of its own."""
        times, values = self.binned(key, measure).points()
        column = np.full(self.bins, 0.0 if measure.fold is Fold.SUM else np.nan, np.float64)
        column[self._bins_of(times)] = values
        return column


def even_cells(step: float) -> Cells:
    """Times are whole microseconds, so half of one keeps a time on an edge from falling into the interval before."""
    return lambda times: np.floor((times + 5e-7) / step)


def round_step(least: float) -> float:
    """The shortest of 1, 2, 5, 10 and so on that is at least so long."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(each * power for each in (1, 2, 5, 10) if each * power >= least * (1 - 1e-9))


def even_edges(start: float, end: float, step: float) -> Array:
    """Of intervals from `start` on, the last of which holds `end`. Times are whole microseconds, and so are these."""
    edges: Array = (start + np.arange(math.floor(round((end - start) / step, 9)) + 2, dtype=np.float64) * step).round(6)
    return edges


class Histogram:
    """Durations from 1 microsecond to 100 seconds, to half a percent."""

    _LEAST = 1e-6
    _STEP = np.log(1.005)
    _BINS = 3700

    def __init__(self) -> None:
        self.counts = np.zeros(self._BINS, np.int64)
        self.total = 0
        self.maximum = 0.0

    def add(self, seconds: Array) -> None:
        if len(seconds):
            bins = (np.log(np.maximum(seconds, self._LEAST) / self._LEAST) / self._STEP).astype(np.intp)
            np.add.at(self.counts, np.minimum(bins, self._BINS - 1), 1)
            self.total += len(seconds)
            self.maximum = max(self.maximum, float(seconds.max()))

    def centres(self) -> Array:
        centres: Array = self._LEAST * np.exp((np.arange(self._BINS, dtype=np.float64) + 0.5) * self._STEP)
        return centres

    def quantile(self, share: float) -> float | None:
        if not self.total:
            return None
        return min(
            float(self.centres()[np.cumsum(self.counts, dtype=np.int64).searchsorted(share * self.total)]), self.maximum
        )
