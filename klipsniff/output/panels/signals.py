"""The panels of the printer's own quantities."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array
from klipsniff.measurements.series import Measure
from klipsniff.measurements.signals.points import ACCELERATIONS
from klipsniff.measurements.situation import AXES
from klipsniff.output.panels.colours import COLOURS
from klipsniff.output.panels.model import Curve, Merge, NoData, Panel, Style
from klipsniff.store.chunk import SignalChannel
from klipsniff.store.series import CaptureSeries
from klipsniff.vocabulary import NO_SIGNALS


class _Kind(NamedTuple):
    title: str
    unit: str
    quantities: tuple[str, ...]
    longest_gap: float  # seconds between two values that a line still joins
    scale: float = 1.0


_KINDS = (
    _Kind("Temperatures", "°C", ("temperature",), 2.0),
    _Kind("Heaters, fans and outputs", "power", ("power",), math.inf),
    _Kind("Fan speeds", "rpm", ("speed",), 2.0),
    _Kind("Toolhead", "mm", AXES, math.inf),
    _Kind("Acceleration", "mm/s²", ACCELERATIONS, 0.01),
    _Kind("Probe frequency", "MHz", ("frequency",), 0.01, 1e-6),
)


def signal_panels(series: CaptureSeries, lost_positions: Mapping[str, Sequence[float]], end: float) -> list[Panel]:
    """`end`: of the capture, up to which an output stays as it was set."""
    panels = []
    channels = series.channels
    colours = dict(zip(AXES, COLOURS, strict=False))  # a heater keeps its colour in every panel
    centres = (series.edges[:-1] + series.edges[1:]) / 2
    for kind in _KINDS:
        curves: list[Curve] = []
        for channel in (each for each in channels if each.quantity in kind.quantities):
            times, values = _points(series, channel)
            if channel.quantity == "power":
                times, values = _as_steps(times, values, end)
            gap = kind.longest_gap + float(np.diff(series.edges).max())
            times, values = _with_breaks(times, values * kind.scale, gap, lost_positions.get(channel.quantity, ()))
            between = np.interp(centres, times, values, np.nan, np.nan) if len(times) else centres * np.nan
            highs, lows = (series.get(channel, each) * kind.scale for each in (Measure.SIGNAL_MAX, Measure.SIGNAL_MIN))
            highs, lows = np.fmax(highs, between), np.fmin(lows, between)
            if not np.isnan(highs).all():
                unused = [each for each in COLOURS if all(each != curve.colour for curve in curves)] or COLOURS
                if colours.get(name := _name(channel)) not in unused:
                    colours[name] = unused[0]
                curves.append(Curve(name, colours[name], Style.LINE, Merge.MAX, highs, lows, (times, values)))
        if curves:
            panels.append(Panel(kind.title, kind.unit, series.edges, curves[: len(COLOURS)]))
    if not panels:
        raise NoData("no value falls in this time, or passes the filter" if channels else NO_SIGNALS)
    return panels


def _name(channel: SignalChannel) -> str:
    if channel.quantity in ACCELERATIONS:
        return f"{channel.object} {channel.quantity[-1]}"
    return channel.quantity if channel.quantity in AXES else channel.object


def _points(series: CaptureSeries, channel: SignalChannel) -> tuple[Array, Array]:
    """The least, the greatest and the last of each interval, which draw the same line as all the values would."""
    parts = [series.binned(channel, each).points() for each in (Measure.SIGNAL, Measure.SIGNAL_MIN, Measure.SIGNAL_MAX)]
    outside = [own[channel] for own in (series.before, series.after) if channel in own]
    times, values = np.concatenate([*parts, np.array(outside, np.float64).reshape(-1, 2).T], axis=1)
    times, firsts = np.unique(times, return_index=True)
    return times, values[firsts]


def _as_steps(times: Array, values: Array, end: float) -> tuple[Array, Array]:
    return np.append(times.repeat(2)[1:], np.maximum(times[-1:], end)), values.repeat(2)


def _with_breaks(times: Array, values: Array, longest_gap: float, losses: Sequence[float]) -> tuple[Array, Array]:
    """With NaN between two values that no line may join."""
    is_lost = np.diff(np.sort(np.array(losses, np.float64)).searchsorted(times)) > 0
    breaks = np.flatnonzero((np.diff(times) > longest_gap) | is_lost) + 1
    return np.insert(times, breaks, (times[breaks - 1] + times[breaks]) / 2), np.insert(values, breaks, np.nan)
