"""Which frames a cut holds, so that every block in it is whole.

A frame can end one block and begin the next. So blocks that share frames stay together, and no frame is changed.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array
from klipsniff.diagnosis.inputs import Inputs
from klipsniff.diagnosis.summary import Summary
from klipsniff.protocol.packets import HORIZON_LINES
from klipsniff.store.chunk import Chunk
from klipsniff.store.rows import Rows
from klipsniff.store.series import are_within


class Decoded(NamedTuple):
    """A whole capture, or the history of a live bus."""

    inputs: Inputs
    summary: Summary
    chunks: Callable[[], Iterator[Chunk]]


class _Runs:
    """Of one stream. A run is blocks that share frames, and it takes the frames from the end of the run before it."""

    def __init__(self) -> None:
        self._found: list[Array] = [np.zeros((2, 0), np.int64)]
        # The last run, which the next block may yet join.
        self._first = self._last = 0
        self._is_wanted = False

    def add(self, firsts: Array, lasts: Array, is_wanted: Array) -> None:
        firsts = np.minimum.accumulate(np.append(self._first, firsts)[::-1])[::-1]
        lasts = np.maximum.accumulate(np.append(self._last, lasts))
        starts = np.flatnonzero(np.append(True, firsts[1:] > lasts[:-1]))
        ends = lasts[np.append(starts[1:], len(lasts)) - 1]
        spans = np.stack((np.append(self._first, ends[:-1] + 1), ends))
        wanted = np.logical_or.reduceat(np.append(self._is_wanted, is_wanted), starts)
        self._found.append(spans[:, :-1][:, wanted[:-1]])
        self._first, self._last = spans[:, -1].tolist()
        self._is_wanted = bool(wanted[-1])

    def spans(self) -> Array:
        """The first lines of those that are wanted, and their last lines."""
        last = np.array([[self._first], [self._last]], np.int64)
        return np.concatenate([*self._found, *[last] * self._is_wanted], axis=1)


class Cut:
    def __init__(self, wanted: Iterable[Rows] | None) -> None:
        """`wanted`: of every chunk in turn. Without it, all frames are kept."""
        self._takes_all = wanted is None
        runs: defaultdict[int, _Runs] = defaultdict(_Runs)
        singles = [np.zeros(0, np.int64)]
        for rows in (each for each in wanted or () if each.chunk.outline.rows):
            chunk = rows.chunk
            is_wanted = np.bincount(rows.packet, minlength=len(chunk.packets.line)) > 0
            firsts, lasts = chunk.packet_lines
            singles.append(lasts[is_wanted & (chunk.packet_streams < 0)])
            for stream, own in chunk.packets_by_stream(np.arange(len(lasts), dtype=np.intp)):
                runs[stream].add(firsts[own], lasts[own], is_wanted[own])
        self._spans = {stream: own.spans() for stream, own in runs.items()}
        self._spans[-1] = np.tile(np.concatenate(singles), (2, 1))

    def reaches(self, chunk: Chunk) -> bool:
        """False if nothing of this chunk is in the cut."""
        first, last = chunk.outline.lines
        first -= HORIZON_LINES  # a packet may come to light so long after its frames
        spans = self._spans.values()
        return self._takes_all or any(
            lasts.searchsorted(first) < firsts.searchsorted(last, "right") for firsts, lasts in spans
        )

    def frames(self, chunk: Chunk) -> Array:
        """For each of a chunk's frames, whether it is in the cut."""
        return self._hold(chunk.frame_streams, chunk.frames.line)

    def packets(self, chunk: Chunk) -> Array:
        return self._hold(chunk.packet_streams, chunk.packet_lines[1])

    def _hold(self, streams: Array, lines: Array) -> Array:
        held = np.full(len(lines), self._takes_all, bool)
        for stream, (firsts, lasts) in self._spans.items() if len(lines) and not self._takes_all else ():
            near = slice(lasts.searchsorted(lines.min()), firsts.searchsorted(lines.max(), "right"))
            own = np.flatnonzero(streams == stream)
            held[own] = are_within(lines[own], firsts[near], lasts[near])
        return held
