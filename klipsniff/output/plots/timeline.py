"""Panels on one time axis, under the findings."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator

from klipsniff.columns import Array
from klipsniff.diagnosis.summary import Summary
from klipsniff.output.panels.colours import FAULT, INK, SEVERITY_COLOURS
from klipsniff.output.panels.marks import Mark, Span, joined, marks_of
from klipsniff.output.panels.model import Curve, Panel, Style
from klipsniff.output.plots.style import label, plain_log_ticks, sheet, side_legend

_MOST_MARKS = 8
_MOST_FAILURES = 150
_TEXT_LINE = 0.165  # inches
_HOUR = 3600
_SHAPES = "osD^v<>p"  # so that curves stay apart without their colours
_MANY_DOTS = 400


def of_panels(summary: Summary, panels: list[Panel], span: Span) -> Figure:
    return _timeline(summary, panels, 2.6 if len(panels) == 1 else 1.5, [], [], span)


def overview(summary: Summary, panels: list[Panel], notes: list[str], span: Span) -> Figure:
    verdict = [summary.verdict.title, *textwrap.wrap(label(summary.verdict.summary, 600), 135)]
    return _timeline(summary, panels, 1.05, verdict, notes, span)


def _timeline(
    summary: Summary, panels: list[Panel], height: float, heading: list[str], notes: list[str], span: Span
) -> Figure:
    start, end = span
    end = max(end, start + 0.001)
    end += (end - start) / 100 if summary.is_of_log else 0  # a log's last failure comes after its last Stats line
    everything = marks_of(summary) if panels else []
    marks = [each for each in everything if any(last >= start and first <= end for first, last in each.spans)][
        :_MOST_MARKS
    ]
    heights = [height] * len(panels)
    if marks:
        heights.insert(0, 0.19 * len(marks) + 0.05)
    top = 0.6 + _TEXT_LINE * len(heading) if heading else 0.35
    figure, all_axes = sheet(heights, top, bottom=0.6 + _TEXT_LINE * len(notes))
    inch = 1 / figure.get_figheight()
    if heading:
        colour = FAULT if summary.verdict.cause else INK
        figure.text(0.01, 1 - 0.1 * inch, label(heading[0], 90), va="top", size=13, weight="bold", color=colour)
        figure.text(0.01, 1 - 0.38 * inch, "\n".join(heading[1:]), va="top")
    figure.text(0.01, 0.08 * inch, "\n".join(notes), va="bottom", color="#666666")
    if not panels:
        return figure
    for axes, panel in zip(all_axes[-len(panels) :], panels, strict=True):
        _draw_panel(axes, panel, (start, end))
        _draw_trouble(axes, summary, everything, end - start)
    if marks:
        _draw_marks(all_axes[0], marks, end - start)
    for axes in all_axes[:-1]:
        axes.tick_params(labelbottom=False)
    _label_time(all_axes[-1], start, end)
    return figure


def _draw_panel(axes: Axes, panel: Panel, span: Span) -> None:
    stacked: Array | float = 0.0
    known = [np.array(panel.always_shown, np.float64)]
    for number, curve in enumerate(panel.curves):
        if curve.style is Style.AREA:
            top = stacked + np.append(curve.values, 0)
            axes.fill_between(
                curve.times, stacked, top, step="post", color=curve.colour, label=label(curve.label), lw=0
            )
            stacked = top
        else:
            _draw_curve(axes, panel, curve, _SHAPES[number % len(_SHAPES)])
        known.append(_shown_values(curve, span))
    if panel.limit:
        axes.axhline(panel.limit.value, color=FAULT, linestyle="--", linewidth=0.9, label=panel.limit.label)
    values = np.concatenate(known)
    values = values[values == values] if (values == values).any() else np.zeros(1, np.float64)
    low, high = float(values.min()), min(float(values.max()), panel.highest_shown or np.inf)
    if panel.logarithmic:
        axes.set(yscale="log", ylim=(0.8 * min(panel.always_shown), 1.4 * high))
        plain_log_ticks(axes.yaxis)
    else:
        margin = (high - low) / 12 or 0.5
        axes.set_ylim(0 if low == 0 and panel.always_shown and not panel.limit else low - margin, high + margin)
    axes.set(title=label(panel.title, 70), ylabel=panel.unit)
    axes.grid(axis="y")
    axes.set_axisbelow(True)
    side_legend(axes)


def _shown_values(curve: Curve, span: Span) -> Array:
    if curve.style in (Style.AREA, Style.RATE):
        return curve.values
    inside = curve.values[(curve.times >= span[0]) & (curve.times <= span[1])]
    if curve.style is not Style.LINE:
        return inside
    return np.append(inside, np.interp(span, curve.times, curve.values, np.nan, np.nan))


def _draw_curve(axes: Axes, panel: Panel, curve: Curve, shape: str) -> None:
    x, y = curve.times, curve.values
    colour = curve.colour
    name = label(curve.label)
    if panel.logarithmic:
        y = np.maximum(y, min(panel.always_shown))
    if curve.style is Style.RATE:
        axes.stairs(y, x, color=colour, label=name, linewidth=0.9, baseline=None)
    elif curve.style is Style.LINE:
        is_alone = np.isnan(np.append(np.nan, y[:-1])) & np.isnan(np.append(y[1:], np.nan))
        dots = np.ones(len(x), bool) if len(x) < _MANY_DOTS / 2 else is_alone
        axes.plot(x, y, color=colour, label=name, linewidth=0.9, marker=".", markersize=3, markevery=dots)
    elif curve.style is Style.COUNTS:
        axes.vlines(x, 0, y, color=colour, linewidth=0.7)
        axes.plot(x, y, shape, color=colour, label=name, markersize=5, markeredgewidth=0)
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    else:
        size = 3.2 if len(y) < _MANY_DOTS else 2
        axes.plot(x, y, shape, color=colour, label=name, markersize=1.2 if panel.unit == "%" else size, mew=0)
        if panel.limit and panel.limit.value == 0:
            axes.plot(x[y < 0], y[y < 0], "o", color=colour, markersize=7, markeredgecolor=FAULT)


def _bars(mark: Mark, length: float) -> list[tuple[float, float]]:
    """The start and the width of each, wide enough to be seen."""
    return [(start, max(end - start, length / 350)) for start, end in joined(mark.spans, length / 350)]


def _draw_marks(axes: Axes, marks: list[Mark], length: float) -> None:
    for place, mark in enumerate(marks):
        axes.broken_barh(_bars(mark, length), (-place - 0.35, 0.7), color=SEVERITY_COLOURS[mark.severity], linewidth=0)
        axes.text(1.01, -place, label(mark.label), transform=axes.get_yaxis_transform(), va="center", size=8, color=INK)
    axes.set(title="Findings (grey: info)", ylim=(0.4 - len(marks), 0.6), yticks=[])


def _draw_trouble(axes: Axes, summary: Summary, marks: list[Mark], length: float) -> None:
    """Across a panel: a log's failures, or a capture's cause."""
    if summary.is_of_log:
        for failure in summary.failures[-_MOST_FAILURES:]:
            if failure.time is not None:
                axes.axvline(failure.time, color=FAULT, linewidth=0.8, alpha=0.6)
    elif marks and marks[0].severity != "info":
        whole_height = axes.get_xaxis_transform()
        axes.broken_barh(_bars(marks[0], length), (0, 1), transform=whole_height, color=FAULT, alpha=0.16, linewidth=0)


def _label_time(axes: Axes, start: float, end: float) -> None:
    axes.set(xlabel="time (s)", xlim=(start, end))
    if end - start > 3 * _HOUR:
        axes.set_xlabel("time (h)")
        axes.xaxis.set_major_locator(MultipleLocator(_HOUR * (1 + (end - start) // (10 * _HOUR))))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda seconds, _: f"{seconds / _HOUR:g}"))
