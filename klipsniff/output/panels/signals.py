"""The panels of the printer's own quantities."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array
from klipsniff.measurements.series import Measure, Series
from klipsniff.measurements.signals.points import ACCELERATIONS
from klipsniff.measurements.situation import AXES
from klipsniff.output.panels.colours import COLOURS
from klipsniff.output.panels.model import Curve, NoData, Panel, Style, as_steps, merged, with_breaks
from klipsniff.store.chunk import SignalChannel
from klipsniff.vocabulary import NO_SIGNALS


class _Kind(NamedTuple):
    title: str
    unit: str
    quantities: tuple[str, ...]
    longest_gap: float  # seconds between two values that a line still joins
    scale: float = 1.0


_OF_A_SIGNAL = (Measure.VALUE, Measure.VALUE_MIN, Measure.VALUE_MAX)
_KINDS = (
    _Kind("Temperatures", "°C", ("temperature",), 2.0),
    _Kind("Heaters, fans and outputs", "%", ("power",), math.inf, 100),
    _Kind("Fan speeds", "rpm", ("speed",), 2.0),
    _Kind("Toolhead", "mm", AXES, math.inf),
    _Kind("Acceleration", "mm/s²", ACCELERATIONS, 0.01),
    _Kind("Probe frequency", "MHz", ("frequency",), 0.01, 1e-6),
)


def signal_panels(series: Series, lost_positions: Mapping[str, Sequence[float]], end: float) -> list[Panel]:
    """`end`: of the capture, up to which an output stays as it was set."""
    panels = []
    channels: list[SignalChannel] = sorted(series.keys(Measure.VALUE), key=_name)
    colours = dict(zip(AXES, COLOURS, strict=False))  # a heater keeps its colour in every panel
    for kind in _KINDS:
        curves = []
        unused = list(COLOURS)
        for channel in [each for each in channels if each.quantity in kind.quantities][: len(COLOURS)]:
            if colours.get(name := _name(channel)) not in unused:
                colours[name] = unused[0]
            unused.remove(colours[name])
            times, values = merged([series.binned(channel, each) for each in _OF_A_SIGNAL])
            if channel.quantity == "power":
                times, values = as_steps(times, values, end)
            gap = kind.longest_gap + 2 * series.coarsest
            times, values = with_breaks(times, values * kind.scale, gap, lost_positions.get(channel.quantity, ()))
            if _crosses(times, values, series):
                curves.append(Curve(name, colours[name], Style.LINE, times, values))
        if curves:
            panels.append(Panel(kind.title, kind.unit, curves))
    if not panels:
        raise NoData("no value falls in this time, or passes the filter" if channels else NO_SIGNALS)
    return panels


def _crosses(times: Array, values: Array, series: Series) -> bool:
    """Whether any of a line lies in the span."""
    ends = np.append(np.where(np.isnan(values[1:]), times[:-1], times[1:]), times[-1:])
    return bool((~np.isnan(values) & (times <= series.end) & (ends >= series.edges[0])).any())


def _name(channel: SignalChannel) -> str:
    if channel.quantity in ACCELERATIONS:
        return f"{channel.object} {channel.quantity[-1]}"
    return channel.quantity if channel.quantity in AXES else channel.object
