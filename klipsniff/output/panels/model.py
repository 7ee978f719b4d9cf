"""A panel: curves over time, and how they look."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array
from klipsniff.measurements.series import Binned

MS = 1000
RESEND_MS = 25


class NoData(Exception):
    """Why a panel or a plot would be empty."""


class Style(StrEnum):
    """How a curve is drawn, and so what stands for many points. A measure of trouble keeps its extreme."""

    HIGHEST = auto()  # dots
    LOWEST = auto()
    SCATTER = auto()  # dots, with both extremes
    LINE = auto()  # NaN breaks it
    COUNTS = auto()  # stems, which add up
    # These have a value for each interval, and `times` are the edges of those.
    RATE = auto()
    AREA = auto()  # stacked on the areas before it


@dataclass(frozen=True)
class Curve:
    label: str
    colour: str
    style: Style
    times: Array
    values: Array


class Limit(NamedTuple):
    value: float
    label: str


@dataclass(frozen=True)
class Panel:
    title: str
    unit: str
    curves: list[Curve]
    limit: Limit | None = None
    always_shown: tuple[float, ...] = ()  # values that the axis takes in, whatever the curves hold
    highest_shown: float | None = None
    logarithmic: bool = False  # smaller values are drawn at the least of `always_shown`


def merged(parts: Sequence[Binned]) -> tuple[Array, Array]:
    """Such as the least and the greatest of each interval, which draw the same line as all the values would."""
    points = np.concatenate([each.points(with_neighbours=True) for each in parts], axis=1)
    points = points[:, np.lexsort(points[::-1])]
    times, values = points[:, np.append(True, np.diff(points).any(axis=0))[: points.shape[1]]]
    return times, values


def with_breaks(times: Array, values: Array, longest_gap: float, losses: Sequence[float] = ()) -> tuple[Array, Array]:
    """With NaN between two values that no line may join."""
    is_lost = np.diff(np.sort(np.array(losses, np.float64)).searchsorted(times)) > 0
    breaks = np.flatnonzero((np.diff(times) > longest_gap) | is_lost) + 1
    return np.insert(times, breaks, times[breaks - 1]), np.insert(values, breaks, np.nan)


def as_steps(times: Array, values: Array, end: float) -> tuple[Array, Array]:
    """Each value holds until the next, and the last until `end`."""
    return np.append(times.repeat(2)[1:], np.maximum(times[-1:], end)), values.repeat(2)
