"""Measurements over time and their distributions, in bounded memory."""

from collections.abc import Sequence
from enum import Enum

import numpy as np

from klipsniff.columns import Array
from klipsniff.protocol.packets import NodeKey

_FINEST_PLOTTED = 0.1
_MOST_PLOTTED = 1500


class _Latest:
    """Like a ufunc that keeps its second operand, where that is a number."""

    def __call__(self, earlier: Array, later: Array) -> Array:
        return np.where(np.isnan(later), earlier, later)

    def at(self, column: Array, bins: Array, values: Array) -> None:
        column[bins] = values


class Fold(Enum):
    """How two values in one interval become one; and the value of an empty interval."""

    LAST = _Latest(), np.nan
    SUM = np.add, 0.0
    MIN = np.fmin, np.nan
    MAX = np.fmax, np.nan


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


class Series:
    """When the capture outgrows `most_bins` intervals, the interval doubles."""

    def __init__(self, interval: float, most_bins: int, start: float | None = None, end: float | None = None) -> None:
        self.interval = interval
        self._most = most_bins
        self.start = max(start or 0.0, 0.0)
        self.end = np.inf if end is None else end
        self.bins = 0
        self._columns: dict[tuple[NodeKey, Measure], Array] = {}

    def add(self, key: NodeKey, measure: Measure, times: Array, values: Array | float = 1.0) -> None:
        inside = (times >= (self.start or -np.inf)) & (times <= self.end)  # which also leaves out NaN
        if not inside.all():
            times, values = times[inside], np.broadcast_to(values, times.shape)[inside]
        if not len(times):
            return
        bins = self._bins_for(times)
        column = self._columns.get((key, measure), np.zeros(0, np.float64))
        if len(column) < self.bins:
            column = self._columns[key, measure] = _padded(column, min(2 * self.bins, self._most), measure)
        measure.fold.value[0].at(column, bins, np.asarray(values, np.float64))

    def _bins_for(self, times: Array) -> Array:
        times = times - self.start
        while times.max() / self.interval >= self._most:
            self._coarsen()
        bins = (np.maximum(times, 0) / self.interval).astype(np.intp)
        self.bins = max(self.bins, int(bins.max()) + 1)
        return bins

    def _coarsen(self) -> None:
        self.interval, self.bins = self.interval * 2, (self.bins + 1) // 2
        for (key, measure), column in self._columns.items():
            even = _padded(column, len(column) + len(column) % 2, measure)
            self._columns[key, measure] = measure.fold.value[0](even[::2], even[1::2])

    def edges(self) -> Array:
        """The start of each interval, and the end of the last."""
        return self.start + np.arange(self.bins + 1, dtype=np.float64) * self.interval

    def keys(self, measure: Measure) -> list[NodeKey]:
        return sorted(key for key, kept in self._columns if kept is measure)

    def get(self, key: NodeKey, measure: Measure) -> Array:
        count = len(self.edges()) - 1
        return _padded(self._columns.get((key, measure), np.zeros(0, np.float64))[:count], count, measure)


class UnevenSeries(Series):
    """With intervals that are chosen beforehand, so that they can be short where it matters."""

    def __init__(self, edges: Array) -> None:
        super().__init__(np.nan, len(edges) - 1)
        self.start, self.end = edges[[0, -1]].tolist()
        self._edges = edges

    def _bins_for(self, times: Array) -> Array:
        self.bins = self._most
        return _bins_between(self._edges, times)

    def edges(self) -> Array:
        return self._edges


class Intervals:
    """For many columns with the same times. Which interval each time falls in is worked out only once."""

    def __init__(self, edges: Array, times: Array) -> None:
        self._count = len(edges) - 1
        self._inside = (times >= edges[0]) & (times <= edges[-1])
        self._bins = _bins_between(edges, times[self._inside])

    def folded(self, fold: Fold, values: Array) -> Array:
        operation, empty = fold.value
        column = np.full(self._count, empty, np.float64)
        operation.at(column, self._bins, values[self._inside].astype(np.float64))
        return column


def _bins_between(edges: Array, times: Array) -> Array:
    return np.clip(edges.searchsorted(times, "right") - 1, 0, len(edges) - 2)


def plot_series(start: float | None = None, end: float | None = None) -> Series:
    return Series(_FINEST_PLOTTED, _MOST_PLOTTED, start, end)


class SeriesRecorder:
    """The series that a command asked for, if any."""

    def __init__(self, series: Sequence[Series]) -> None:
        self._series = series
        self.is_kept = bool(series)

    def covers(self, times: Array) -> Array:
        """Which of these the first series is about."""
        inside: Array = (times >= self._series[0].start) & (times <= self._series[0].end)
        return inside

    def note(self, key: NodeKey, measure: Measure, times: Array, values: Array | float = 1.0) -> None:
        for series in self._series:
            series.add(key, measure, times, values)


def _padded(column: Array, size: int, measure: Measure) -> Array:
    return np.concatenate((column, np.full(size - len(column), measure.fold.value[1], np.float64)))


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
