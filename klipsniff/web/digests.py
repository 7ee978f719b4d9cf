"""Values over time at any zoom, fast: from the chunks themselves for a short span, and else from a digest of each."""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence

import numpy as np

from klipsniff.columns import Array
from klipsniff.measurements.series import SHORTEST_RATE_SECONDS, Measure, Sample, Series
from klipsniff.store.chunk import Chunk, Outline
from klipsniff.store.series import is_near

_FRAMES_IN_A_CELL = 200
_MOST_EXACT_FRAMES = 250_000
_MOST_EXACT_CHUNKS = 120
_RATE_INTERVALS = 250

Key = tuple[int, int]


def step_for(least: float, shortest: float = SHORTEST_RATE_SECONDS) -> float:
    """All steps are one number times a power of two, so a shorter interval never straddles a longer one."""
    return float(SHORTEST_RATE_SECONDS * 2.0 ** math.ceil(math.log2(max(least, shortest) / SHORTEST_RATE_SECONDS)))


def series_for(start: float, end: float, width: int) -> Series:
    """With an interval for each pixel or two."""
    length = end - start
    rate_step = step_for(length / min(width / 3, _RATE_INTERVALS))
    return Series.even(start, end, rate_step, step_for(length / width, 1e-6), has_neighbours=True)


def _key(outline: Outline) -> Key:
    return outline.first_frame, outline.first_row


class Digests:
    """One thread may digest while another asks."""

    def __init__(self, samples_of: Callable[[Chunk], Iterable[Sample]]) -> None:
        self._samples_of = samples_of
        self._digests: dict[Key, list[Sample]] = {}
        self._exact: OrderedDict[Key, tuple[int, list[Sample]]] = OrderedDict()  # with each chunk's frames

    def digest(self, chunks: Iterable[Chunk]) -> Iterator[None]:
        """Those that it has not seen. It forgets those before the first, and yields after each."""
        oldest = None
        for chunk in chunks:
            oldest = oldest or _key(chunk.outline)
            if _key(chunk.outline) not in self._digests:
                self._digests[_key(chunk.outline)] = self._digested(chunk)
                yield
        for key in [key for key in list(self._digests) if oldest and key < oldest]:
            del self._digests[key]

    def _digested(self, chunk: Chunk) -> list[Sample]:
        start, end = chunk.outline.times
        if math.isnan(start):
            return []
        step = step_for((end - start) / (chunk.outline.frames // _FRAMES_IN_A_CELL + 1))
        series = Series.even(start, end, step, step)
        for sample in self._samples_of(chunk):
            series.add(*sample)
        return [each for each in series.samples() if len(each[2])]

    def keys(self) -> list[Hashable]:
        return list(dict.fromkeys(key for own in list(self._digests.values()) for key, *_ in own))

    def fill(self, series: Series, chunks: Sequence[Chunk]) -> Series:
        near = [each for each in chunks if is_near(each.outline, series.edges[0], series.end)]
        inside = [
            each for each in near if each.outline.times[1] >= series.edges[0] and each.outline.times[0] <= series.end
        ]
        is_short = (
            len(inside) <= _MOST_EXACT_CHUNKS and sum(each.outline.frames for each in inside) <= _MOST_EXACT_FRAMES
        )
        parts: defaultdict[tuple[Hashable, Measure], list[tuple[Array, Array]]] = defaultdict(list)
        for chunk in near:
            is_exact = is_short and (chunk in inside or not inside or len(near) <= len(inside) + 1)
            for key, measure, times, values in (
                self._exactly(chunk) if is_exact else self._digests.get(_key(chunk.outline), ())
            ):
                parts[key, measure].append(
                    (times, values if isinstance(values, np.ndarray) else np.full(len(times), values, np.float64))
                )
        for (key, measure), own in parts.items():
            series.add(key, measure, *(np.concatenate(each, dtype=np.float64) for each in zip(*own, strict=True)))
        return series

    def _exactly(self, chunk: Chunk) -> list[Sample]:
        key = _key(chunk.outline)
        if key not in self._exact:
            fresh = Chunk(chunk.outline, chunk.section)  # so that its columns go with it
            self._exact[key] = chunk.outline.frames, list(self._samples_of(fresh))
        self._exact.move_to_end(key)
        while (
            len(self._exact) > 2 * _MOST_EXACT_CHUNKS
            or sum(frames for frames, _ in self._exact.values()) > 1.5 * _MOST_EXACT_FRAMES
        ):
            self._exact.popitem(last=False)
        return self._exact[key][1]
