"""A panel: curves over intervals of time, and how they look."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from typing import NamedTuple, Self

import numpy as np

from klipsniff.columns import Array

MS = 1000
RESEND_MS = 25


class NoData(Exception):
    """Why a panel or a plot would be empty."""


class Style(StrEnum):
    DOTS = auto()
    LINE = auto()
    AREA = auto()  # stacked on the areas before it
    STEMS = auto()


class Merge(StrEnum):
    """How several intervals become one. A measure of trouble keeps its extreme, so that no spike is lost."""

    MEAN = auto()
    SUM = auto()
    MAX = auto()
    MIN = auto()


@dataclass(frozen=True)
class Curve:
    label: str
    colour: str
    style: Style
    merge: Merge
    values: Array  # one for each interval; NaN where there is none
    lows: Array | None = None  # of a signal, whose `values` are then its highs
    points: tuple[Array, Array] | None = None  # the values at their own times; without, they hold for their intervals


class Limit(NamedTuple):
    value: float
    label: str


@dataclass(frozen=True)
class Panel:
    title: str
    unit: str
    edges: Array  # of the intervals, in seconds; one more than a curve has values
    curves: list[Curve]
    limit: Limit | None = None
    always_shown: tuple[float, ...] = ()  # values that the axis takes in, whatever the curves hold
    highest_shown: float | None = None
    logarithmic: bool = False  # smaller values are drawn at the least of `always_shown`

    @property
    def centres(self) -> Array:
        centres: Array = (self.edges[:-1] + self.edges[1:]) / 2
        return centres

    def columns(self) -> Iterator[Array]:
        for curve in self.curves:
            yield curve.values
            if curve.lows is not None:
                yield curve.lows

    def coarsened(self, kept: Array) -> Self:
        """With only the edges that have these indexes. The first and the last must be among them."""
        widths = np.diff(self.edges)
        starts = kept[:-1]

        def merged(values: Array, merge: Merge) -> Array:
            result: Array
            if merge is Merge.MEAN:
                result = np.add.reduceat(np.nan_to_num(values) * widths, starts) / np.add.reduceat(widths, starts)
            else:
                result = {Merge.SUM: np.add, Merge.MAX: np.fmax, Merge.MIN: np.fmin}[merge].reduceat(values, starts)
            return result

        curves = [
            replace(
                curve,
                values=merged(curve.values, curve.merge),
                points=None,
                lows=None if curve.lows is None else merged(curve.lows, Merge.MIN),
            )
            for curve in self.curves
        ]
        return replace(self, edges=self.edges[kept], curves=curves)
