"""The toolhead's track from above, and the spectrum of an accelerometer."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import EngFormatter

from klipsniff.columns import group_rows
from klipsniff.diagnosis.results.verdicts import Pattern
from klipsniff.measurements.signals.points import ACCELERATIONS
from klipsniff.measurements.signals.spectrum import Spectrum
from klipsniff.output.panels.colours import COLOURS, FAULT, INK
from klipsniff.output.panels.model import NoData
from klipsniff.output.plots.style import label, sheet, side_legend
from klipsniff.store.chunk import Chunk, SignalChannel
from klipsniff.store.filters.filter import Filter
from klipsniff.store.outcome import Outcome
from klipsniff.store.signal_rows import SignalRows
from klipsniff.vocabulary import NO_SIGNALS

_LOWEST_HERTZ, _HIGHEST_HERTZ = 5, 200  # where a printer resonates
_PEAK_OVER_NOISE = 10


def path(outcome: Outcome, has_signals: bool, start: float, end: float) -> Figure:
    summary = outcome.summary
    samples = outcome.track.samples()
    samples = samples[:, (samples[0] >= start) & (samples[0] <= end)]
    if not samples.size:
        raise NoData("the toolhead's position is not known" if has_signals else NO_SIGNALS)
    figure, (axes,) = sheet([5.0], top=0.35)
    gaps = np.flatnonzero(np.diff(samples[0]) > 3 * outcome.track.step) + 1
    axes.plot(*np.insert(samples[1:], gaps, np.nan, axis=1), color=COLOURS[0], linewidth=0.6, alpha=0.7, label="track")
    failures = np.array([each.time for each in summary.failures if each.time is not None], np.float64)
    for times, words, marker, colour in (
        (outcome.faults, "fault on the link", "o", INK),
        (failures, "failure", "X", FAULT),
    ):
        at = outcome.track.nearest(samples, times)
        unplaced = int(((at < 0) & (times >= start) & (times <= end)).sum())
        if (at >= 0).any() or unplaced:
            if unplaced:
                words += f"\n({unplaced} at no known place)"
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
    x = pattern.x
    y = pattern.y
    radius = pattern.radius or 0.0
    words = "where faults cluster"
    if x is not None and y is not None:
        axes.add_patch(Circle((x, y), radius, color=FAULT, alpha=0.15, linewidth=0, label=words))
    elif (middle := y if x is None else x) is not None:
        span = axes.axhspan if x is None else axes.axvspan
        span(middle - radius, middle + radius, color=FAULT, alpha=0.15, linewidth=0, label=words)


def spectrum(chunks: Iterable[Chunk], filter: Filter) -> Figure:
    """A plot for each accelerometer, with a line for each axis."""
    spectra: defaultdict[SignalChannel, Spectrum] = defaultdict(Spectrum)
    has_signals = False
    for chunk in chunks:
        has_signals |= bool(chunk.channels)
        signals = SignalRows.passing(chunk, filter)
        for number, own in group_rows(signals.channel):
            if chunk.channels[number].quantity in ACCELERATIONS:
                spectra[chunk.channels[number]].feed(signals.time[own], signals.value[own])
    sensors: dict[str, dict[str, Spectrum]] = {}
    for channel, measured in spectra.items():
        if measured.windows:
            sensors.setdefault(channel.object, {})[channel.quantity[-1]] = measured
    if not sensors:
        raise NoData("no accelerometer sent enough samples" if has_signals else NO_SIGNALS)
    figure, all_axes = sheet([2.2] * len(sensors), top=0.35)
    for axes, (name, by_axis) in zip(all_axes, sensors.items(), strict=True):
        for (axis, measured), colour in zip(by_axis.items(), COLOURS, strict=False):
            hertz, power = measured.density()
            shown = (hertz >= _LOWEST_HERTZ) & (hertz <= _HIGHEST_HERTZ)
            if shown.any():
                hertz = hertz[shown]
                power = power[shown]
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
