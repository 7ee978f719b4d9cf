"""Values over time, gathered into intervals that are chosen beforehand; and their distributions."""

import math
from collections.abc import Hashable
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
    SIGNAL = "signal", Fold.LAST
    SIGNAL_MIN = "signal_min", Fold.MIN
    SIGNAL_MAX = "signal_max", Fold.MAX
    # From klippy.log alone.
    RESENT_BYTES = "resent_bytes", Fold.SUM
    INVALID_BYTES = "invalid_bytes", Fold.SUM
    NODE_ERRORS = "node_errors", Fold.SUM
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


class Binned:
    """For each interval: a value, and the time at which it really was. Of a sum, that is the time of its first part."""

    def __init__(self, edges: Array, fold: Fold) -> None:
        self.edges = edges
        self.fold = fold
        self.values = np.full(len(edges) - 1, 0.0 if fold is Fold.SUM else np.nan, np.float64)
        self.times = np.full(len(edges) - 1, np.nan, np.float64)

    def add(self, times: Array, values: Array | float = 1.0) -> None:
        numbers = np.broadcast_to(np.asarray(values, np.float64), times.shape)
        if not (inside := (times >= self.edges[0]) & (times <= self.edges[-1]) & (numbers == numbers)).all():
            times, numbers = times[inside], numbers[inside]
        if not len(times):
            return
        if (times[1:] < times[:-1]).any():
            order = times.argsort(kind="stable")
            times, numbers = times[order], numbers[order]
        first, last = (self.edges.searchsorted(times[[0, -1]], "right") - 1).clip(max=len(self.values) - 1).tolist()
        starts = times.searchsorted(self.edges[first : last + 1])
        counts = np.diff(starts, append=len(times))
        bins = first + np.flatnonzero(counts)
        starts, counts = starts[counts > 0], counts[counts > 0]
        if self.fold is Fold.SUM:
            self.values[bins] += np.add.reduceat(numbers, starts)
            self.times[bins] = np.fmin(self.times[bins], times[starts])
            return
        if self.fold is Fold.LAST:
            at = starts + counts - 1
            replaces = ~(times[at] < self.times[bins])
        else:
            extreme = np.maximum if self.fold is Fold.MAX else np.minimum
            extremes = extreme.reduceat(numbers, starts)
            candidates = np.flatnonzero(numbers == extremes.repeat(counts))
            at = candidates[candidates.searchsorted(starts)]
            replaces = extreme(extremes, self.values[bins]) != self.values[bins]
        self.values[bins[replaces]] = numbers[at[replaces]]
        self.times[bins[replaces]] = times[at[replaces]]

    def points(self) -> tuple[Array, Array]:
        """The times and the values of the intervals that hold any."""
        known = ~np.isnan(self.times)
        return self.times[known], self.values[known]


class Series:
    """Any number of measures, each of some node or channel, over the same intervals."""

    def __init__(self, edges: Array) -> None:
        self.edges = edges
        self._all: dict[tuple[Hashable, Measure], Binned] = {}

    @property
    def bins(self) -> int:
        return len(self.edges) - 1

    @property
    def is_empty(self) -> bool:
        return all(np.isnan(each.times).all() for each in self._all.values())

    def add(self, key: Hashable, measure: Measure, times: Array, values: Array | float = 1.0) -> None:
        if len(times) and self.bins:
            if (key, measure) not in self._all:
                self._all[key, measure] = Binned(self.edges, measure.fold)
            self._all[key, measure].add(times, values)

    def keys(self, measure: Measure) -> list[Any]:
        return [key for key, kept in self._all if kept is measure]

    def binned(self, key: Hashable, measure: Measure) -> Binned:
        return self._all.get((key, measure)) or Binned(self.edges, measure.fold)

    def get(self, key: Hashable, measure: Measure) -> Array:
        return self.binned(key, measure).values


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
