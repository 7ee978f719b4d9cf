"""The printer's own quantities: over time, and the toolhead's track from above."""

import itertools
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import EngFormatter

from klipsniff.columns import Array
from klipsniff.diagnosis.results import Pattern
from klipsniff.diagnosis.summary import Summary
from klipsniff.measurements.series import Measure, Series
from klipsniff.measurements.signals.meter import Signals, series_key
from klipsniff.measurements.signals.motion import Motion
from klipsniff.measurements.signals.points import ACCELERATIONS, AXES, Channel
from klipsniff.measurements.signals.spectrum import Spectrum
from klipsniff.output.plots.panels import Panel
from klipsniff.output.plots.style import COLOURS, FAULT, INK, NoData, label, sheet, side_legend
from klipsniff.vocabulary import NO_SIGNALS

_PANELS = (
    ("Temperatures", "°C", ("temperature",)),
    ("Heaters, fans and outputs", "power", ("power",)),
    ("Toolhead", "mm", AXES),
    ("Fan speeds", "rpm", ("speed",)),
    ("Acceleration", "mm/s²", ACCELERATIONS),
    ("Probe frequency", "Hz", ("frequency",)),
)
_LOWEST_HERTZ, _HIGHEST_HERTZ = 5, 200  # where a printer resonates
_PEAK_OVER_NOISE = 10
_HELD_SECONDS = 2.0  # a sensor that has not reported for longer leaves a gap


def signal_panels(signals: Signals, series: Series) -> list[Panel]:
    curves = [
        (channel, values)
        for number, channel in enumerate(signals.channels.all)
        if not np.isnan(values := series.get(series_key(number), Measure.SIGNAL)).all()
    ]
    names = [each.quantity if each.quantity in AXES else each.object for each, _ in curves]
    shown = [name for name, (each, _) in zip(names, curves, strict=True) if each.quantity not in AXES]
    colours = dict(zip(dict.fromkeys(shown), itertools.cycle(COLOURS))) | dict(zip(AXES, COLOURS, strict=False))
    panels, times = [], series.starts() + series.interval / 2
    for title, unit, quantities in _PANELS:
        lines = [
            (label(name), colours[name], _held(values, series, channel, signals.motion))
            for name, (channel, values) in zip(names, curves, strict=True)
            if channel.quantity in quantities
        ]
        panels += [Panel(title, unit, partial(_draw, times, lines[: len(COLOURS)], unit == "power"))] * bool(lines)
    if not panels:
        raise NoData(NO_SIGNALS)
    return panels


def _held(values: Array, series: Series, channel: Channel, motion: Motion) -> Array:
    """Fill in the intervals between a signal's values, for as long as it stays known."""
    bins = np.arange(len(values), dtype=np.intp)
    last = np.maximum.accumulate(np.where(np.isnan(values), 0, bins))
    if channel.quantity in AXES:
        losses = np.sort(np.array(motion.losses[channel.quantity], np.float64))
        starts = series.starts()
        moving = np.interp(bins, bins[~np.isnan(values)], values[~np.isnan(values)], left=np.nan)
        return np.where(losses.searchsorted(starts) > losses.searchsorted(starts[last]), np.nan, moving)
    stale = (bins - last - 1) * series.interval > _HELD_SECONDS
    return np.where(stale & (channel.quantity == "temperature"), np.nan, values[last])


def _draw(times: Array, lines: list[tuple[str, str, Array]], stepped: bool, axes: Axes) -> None:
    for name, colour, values in lines:
        axes.plot(times, values, color=colour, label=name, linewidth=1, drawstyle="steps-mid" if stepped else "default")


def path(signals: Signals, summary: Summary, faults: Array, start: float, end: float) -> Figure:
    samples = signals.track.samples()
    samples = samples[:, (samples[0] >= start) & (samples[0] <= end)]
    if not samples.size:
        raise NoData("the toolhead's position is not known" if signals.channels.all else NO_SIGNALS)
    figure, (axes,) = sheet([5.0], top=0.35)
    gaps = np.flatnonzero(np.diff(samples[0]) > 3 * signals.track.step) + 1
    axes.plot(*np.insert(samples[1:], gaps, np.nan, axis=1), color=COLOURS[0], linewidth=0.6, alpha=0.7, label="track")
    failures = np.array([each.time for each in summary.failures if each.time is not None], np.float64)
    for times, words, marker, colour in ((faults, "fault on the link", "o", INK), (failures, "failure", "X", FAULT)):
        at = signals.track.nearest(samples, times)
        unplaced = int(((at < 0) & (times >= start) & (times <= end)).sum())
        if (at >= 0).any() or unplaced:
            words += f"\n({unplaced} at no known place)" * bool(unplaced)
            size, face = (10, colour) if marker == "X" else (7, "none")
            axes.plot(
                *samples[1:, at[at >= 0]], marker, color=colour, markerfacecolor=face, markersize=size, label=words
            )
    for pattern in summary.patterns:
        _shade(axes, pattern)
    axes.set(title="The toolhead from above", xlabel="x (mm)", ylabel="y (mm)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.grid()
    side_legend(axes)
    return figure


def _shade(axes: Axes, pattern: Pattern) -> None:
    x, y, radius, words = pattern.x, pattern.y, pattern.radius or 0.0, "where faults cluster"
    if x is not None and y is not None:
        axes.add_patch(Circle((x, y), radius, color=FAULT, alpha=0.15, linewidth=0, label=words))
    elif (middle := y if x is None else x) is not None:
        span = axes.axhspan if x is None else axes.axvspan
        span(middle - radius, middle + radius, color=FAULT, alpha=0.15, linewidth=0, label=words)


def spectrum(signals: Signals) -> Figure:
    """A plot for each accelerometer, with a line for each axis."""
    sensors: dict[str, dict[str, Spectrum]] = {}
    for number, measured in signals.spectra.items():
        if measured.windows:
            channel = signals.channels.all[number]
            sensors.setdefault(channel.object, {})[channel.quantity[-1]] = measured
    if not sensors:
        raise NoData("no accelerometer sent enough samples" if signals.channels.all else NO_SIGNALS)
    figure, all_axes = sheet([2.2] * len(sensors), top=0.35)
    for axes, (name, by_axis) in zip(all_axes, sensors.items(), strict=True):
        for (axis, measured), colour in zip(by_axis.items(), COLOURS, strict=False):
            hertz, power = measured.density()
            shown = (hertz >= _LOWEST_HERTZ) & (hertz <= _HIGHEST_HERTZ)
            if shown.any():
                hertz, power = hertz[shown], power[shown]
                has_a_peak = power.max() > _PEAK_OVER_NOISE * np.median(power)
                words = f"{axis}, peak at {hertz[power.argmax()]:.0f} Hz" if has_a_peak else axis
                axes.plot(hertz, power, color=colour, label=words)
        axes.set(title=f"Spectrum of {label(name)}", ylabel="(mm/s²)² / Hz", xlim=(0, _HIGHEST_HERTZ))
        axes.set_ylim(bottom=0)
        axes.yaxis.set_major_formatter(EngFormatter())
        axes.grid()
        side_legend(axes)
    all_axes[-1].set_xlabel("frequency (Hz)")
    return figure
