"""The panels of the printer's own quantities."""

import itertools

import numpy as np

from klipsniff.columns import Array
from klipsniff.measurements.series import Measure, Series
from klipsniff.measurements.signals.meter import Signals, series_key
from klipsniff.measurements.signals.points import ACCELERATIONS, Channel
from klipsniff.measurements.situation import AXES
from klipsniff.output.panels.colours import COLOURS
from klipsniff.output.panels.model import Curve, Merge, NoData, Panel, Style
from klipsniff.vocabulary import NO_SIGNALS

# The title, the unit and the quantities of each panel; and the seconds for which a value holds until the next.
_PANELS = (
    ("Temperatures", "°C", ("temperature",), 2.0),
    ("Heaters, fans and outputs", "power", ("power",), np.inf),
    ("Fan speeds", "rpm", ("speed",), 2.0),
    ("Toolhead", "mm", AXES, np.inf),
    ("Acceleration", "mm/s²", ACCELERATIONS, 0.01),
    ("Probe frequency", "Hz", ("frequency",), 0.01),
)


def signal_panels(signals: Signals, series: Series) -> list[Panel]:
    panels = []
    edges = series.edges()
    colours: dict[str, str] = dict(zip(AXES, COLOURS, strict=False))  # a heater keeps its colour in every panel
    next_colours = itertools.cycle(COLOURS)
    for title, unit, quantities, held_seconds in _PANELS:
        curves = []
        for number, channel in enumerate(signals.channels.all):
            last = series.get(series_key(number), Measure.SIGNAL)
            if channel.quantity not in quantities or np.isnan(last).all():
                continue
            if channel.quantity in AXES:
                between = _moving(last, edges, np.array(signals.motion.losses[channel.quantity], np.float64))
            else:
                between = _held(last, edges, held_seconds)
            highs = np.fmax(series.get(series_key(number), Measure.SIGNAL_MAX), between)
            lows = np.fmin(series.get(series_key(number), Measure.SIGNAL_MIN), between)
            if (name := _name(channel)) not in colours:
                colours[name] = next(next_colours)
            curves.append(Curve(name, colours[name], Style.LINE, Merge.MAX, highs, lows))
        if curves:
            panels.append(Panel(title, unit, edges, curves[: len(COLOURS)]))
    if not panels:
        raise NoData(NO_SIGNALS)
    return panels


def _name(channel: Channel) -> str:
    if channel.quantity in ACCELERATIONS:
        return f"{channel.object} {channel.quantity[-1]}"
    return channel.quantity if channel.quantity in AXES else channel.object


def _last_with_a_value(values: Array) -> Array:
    """For each interval, the latest one up to it that has a value; or 0."""
    return np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values), dtype=np.intp)))


def _held(values: Array, edges: Array, seconds: float) -> Array:
    """A sensor that has not reported for longer than this leaves a gap."""
    last = _last_with_a_value(values)
    return np.where(edges[:-1] - edges[last + 1] > seconds, np.nan, values[last])


def _moving(values: Array, edges: Array, losses: Array) -> Array:
    """An axis moves evenly from one value to the next, unless its position was lost at one of these times."""
    known = ~np.isnan(values)
    ends = edges[1:]
    losses_before = np.sort(losses).searchsorted(edges[:-1])
    is_lost = losses_before > losses_before[_last_with_a_value(values)]
    return np.where(is_lost, np.nan, np.interp(ends, ends[known], values[known], left=np.nan))
