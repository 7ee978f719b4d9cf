"""The moments around which the page keeps fine detail. Places are seconds, or lines where there are no timestamps."""

import numpy as np

from klipsniff.columns import Array
from klipsniff.diagnosis.summary import Summary
from klipsniff.output.panels.marks import Span, joined, marks_of, span_of

_MOST_MOMENTS = 20
_OF_THE_VERDICT, _OF_OTHERS = 1.0, 0.25  # how far the detail reaches, as a share
_MORE_INCIDENTS = 4
_FINEST, _COARSER_BY = 0.001, 8  # seconds; and the step from one ring of intervals around a moment to the next
_RING_INTERVALS = 80  # on each side
_COARSE_INTERVALS = 3000
_KEPT_NEAR = 256  # edges on each side of a moment, when half of all the others go
_MOST_GAPS = 200
_GAP_IN_INTERVALS = 4


class Focus:
    def __init__(self, summary: Summary, whole: Span) -> None:
        """Without a finding, it is on the start and the end."""
        reaches: dict[float, float] = {}
        verdict = [summary.places[each] for each in summary.verdict.seen if each in summary.places]
        for incident in verdict:
            reaches |= dict.fromkeys(span_of(incident), _OF_THE_VERDICT)
        marks = marks_of(summary)
        others = [span_of(each)[0] for each in [*(mark.incident for mark in marks), *reversed(summary.places.values())]]
        if summary.capture["duration"] is not None:
            others += [start for mark in marks for start, _ in mark.spans[:_MORE_INCIDENTS]]
        for place in others or whole:
            if len(reaches) < _MOST_MOMENTS:
                reaches.setdefault(place, _OF_OTHERS)
        self.moments = np.array(list(reaches), np.float64).clip(*whole)
        self._reaches = np.array(list(reaches.values()), np.float64)

    def distances(self, places: Array) -> Array:
        """From the nearest moment. One that matters less counts as farther away."""
        nearest = np.full(len(places), np.inf, np.float64)
        for moment, reach in zip(self.moments.tolist(), self._reaches.tolist(), strict=True):
            np.fmin(nearest, np.abs(places - moment) / reach, out=nearest)
        return nearest

    def spans(self, radius: float) -> list[Span]:
        """All that lies within this distance."""
        reach = radius * self._reaches
        return joined(list(zip((self.moments - reach).tolist(), (self.moments + reach).tolist(), strict=True)), 0)

    def edges(self, duration: float) -> Array:
        """Of intervals from 0 to `duration`. They are the shorter, the nearer they lie to a moment."""
        coarse = 1  # this and all below are in units of the finest interval
        while duration / _FINEST / coarse > _COARSE_INTERVALS:
            coarse *= 2
        end = (int(duration / _FINEST) // coarse + 1) * coarse
        parts = [np.arange(0, end + 1, coarse, dtype=np.int64)]
        step = 1
        ring = np.arange(-_RING_INTERVALS, _RING_INTERVALS + 1, dtype=np.int64)
        while step < coarse:
            parts += [(int(moment / _FINEST) // step + ring) * step for moment in self.moments.tolist()]
            step *= _COARSER_BY
        edges: Array = np.unique(np.concatenate(parts).clip(0, end)) * _FINEST
        return edges

    def thinned(self, edges: Array, stride: int) -> Array:
        """The indexes of one edge in `stride`, and of those near a moment or beside a long gap."""
        index = np.arange(len(edges), dtype=np.intp)
        widths = np.diff(edges)
        kept = (index % stride == 0) | (index == len(edges) - 1)
        for at in edges.searchsorted(self.moments).tolist():
            kept |= np.abs(index - at) < _KEPT_NEAR // stride
        widest = widths.argsort()[-_MOST_GAPS:]
        gaps = widest[widths[widest] > _GAP_IN_INTERVALS * np.percentile(widths, 90)]
        kept[gaps] = kept[gaps + 1] = True
        return np.flatnonzero(kept)
