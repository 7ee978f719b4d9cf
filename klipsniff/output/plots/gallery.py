"""Every figure of one analysis, by name; and those that share the time axis."""

import textwrap
from abc import ABC, abstractmethod

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MultipleLocator

from klipsniff.diagnosis.summary import Summary
from klipsniff.errors import KlipsniffError
from klipsniff.measurements.series import Series
from klipsniff.output.plots.excerpts import Excerpt
from klipsniff.output.plots.panels import Panel, Panels
from klipsniff.output.plots.style import (
    FAULT,
    INK,
    SEVERITY_COLOURS,
    NoData,
    label,
    lanes_of,
    sheet,
    side_legend,
    styled,
)
from klipsniff.output.text import summary_words as wording
from klipsniff.vocabulary import PANELS, PLOTS

_MOST_MARKED, _MOST_FAILURES = 8, 150
_TEXT_LINE = 0.165  # inches
_HOUR = 3600


class Gallery(ABC):
    names: tuple[str, ...]  # of the plots that this kind of evidence can give

    def __init__(self, summary: Summary, series: Series, panels: Panels) -> None:
        self.summary, self._series, self._lanes = summary, series, lanes_of(summary)
        self._panels = panels

    @abstractmethod
    def _special(self, name: str, window: tuple[float, float] | None) -> Figure:
        """A plot that is not over time."""

    @abstractmethod
    def gather(self, excerpts: list[Excerpt]) -> None:
        """Fill in the messages around incidents."""

    @abstractmethod
    def closeup(self, excerpt: Excerpt) -> Figure: ...

    def figure(self, name: str, window: tuple[float, float] | None = None) -> Figure:
        """`window` puts the close-up there, and not at the first finding."""
        if name not in PLOTS:
            raise KlipsniffError(f"there is no plot called {name!r}; choose from {', '.join(PLOTS)}")
        try:
            with styled():
                if name == "overview":
                    return self.overview(with_verdict=True)
                if name in PANELS:
                    panels = self._panels.prepare(name)
                    return self._timeline(panels, 2.6 if len(panels) == 1 else 1.5, [], [])
                return self._special(name, window)
        except NoData as reason:
            raise KlipsniffError(f"no {name} plot: {reason}") from None

    def overview(self, with_verdict: bool) -> Figure:
        panels: list[Panel] = []
        left_out: dict[str, list[str]] = {}
        for name in self._panels.names:
            try:
                panels += self._panels.prepare(name)
            except NoData as reason:
                left_out.setdefault(str(reason), []).append(name)
        notes = [f"Left out: {', '.join(names)} ({reason})." for reason, names in left_out.items()]
        if len(self._lanes) < len(self.summary.nodes):
            notes.append(f"Only {len(self._lanes)} of {len(self.summary.nodes)} nodes are drawn.")
        verdict = [self.summary.verdict.title, *textwrap.wrap(label(self.summary.verdict.summary, 600), 135)]
        with styled():
            return self._timeline(panels, 1.05, verdict if with_verdict else [], notes)

    def _timeline(self, panels: list[Panel], height: float, heading: list[str], notes: list[str]) -> Figure:
        marked = self.summary.on_axis()[:_MOST_MARKED] if panels else []
        heights = [0.19 * len(marked) + 0.05] * bool(marked) + [height] * len(panels)
        top = 0.35 + (0.25 + _TEXT_LINE * len(heading)) * bool(heading)
        figure, all_axes = sheet(heights, top, bottom=0.6 + _TEXT_LINE * len(notes))
        inch = 1 / figure.get_figheight()
        if heading:
            colour = FAULT if self.summary.verdict.cause else INK
            figure.text(0.01, 1 - 0.1 * inch, label(heading[0], 90), va="top", size=13, weight="bold", color=colour)
            figure.text(0.01, 1 - 0.38 * inch, "\n".join(heading[1:]), va="top")
        figure.text(0.01, 0.08 * inch, "\n".join(notes), va="bottom", color="#666666")
        for axes, panel in zip(all_axes[bool(marked) :], panels, strict=True):
            panel.draw(axes)
            axes.set(title=panel.title, ylabel=panel.unit)
            axes.grid(axis="y")
            side_legend(axes)
        if not all_axes:
            return figure
        start, length = self._series.start, self._series.bins * self._series.interval
        several = len(self.summary.buses) > 1
        for place, (finding, group) in enumerate(marked):
            colour = SEVERITY_COLOURS[finding.severity]
            spans = _thinned([(low, max(high - low, length / 350)) for low, high in group.spans], length / 700)
            all_axes[0].broken_barh(spans, (-place - 0.35, 0.7), facecolors=colour, linewidth=0)
            words = label(
                f"{finding.code}, {finding.name or wording.node_label(finding.node, None)}".rstrip(", ")
                + f", {finding.bus}" * (several and bool(finding.bus)),
                32,
            )
            all_axes[0].text(
                1.01, -place, words, transform=all_axes[0].get_yaxis_transform(), va="center", size=8, color=INK
            )
            for axes in all_axes[1:] if finding.severity != "info" and not (place or self.summary.is_of_log) else ():
                axes.broken_barh(
                    spans, (0, 1), transform=axes.get_xaxis_transform(), facecolors=colour, alpha=0.16, linewidth=0
                )
        for failure in self.summary.failures[-_MOST_FAILURES:] if self.summary.is_of_log else ():
            for axes in all_axes[bool(marked) :] if failure.time is not None else ():
                axes.axvline(failure.time or 0, color=FAULT, linewidth=0.8, alpha=0.6)
        if marked:
            all_axes[0].set(title="Findings (grey: info)", ylim=(0.4 - len(marked), 0.6), yticks=[])
        for axes in all_axes[:-1]:
            axes.tick_params(labelbottom=False)
        all_axes[-1].set(xlabel="time (s)", xlim=(start, start + length * (1.01 if self.summary.is_of_log else 1)))
        if length > 3 * _HOUR:
            all_axes[-1].set_xlabel("time (h)")
            all_axes[-1].xaxis.set_major_locator(MultipleLocator(_HOUR * (1 + length // (10 * _HOUR))))
            all_axes[-1].xaxis.set_major_formatter(FuncFormatter(lambda seconds, _: f"{seconds / _HOUR:g}"))
        return figure


def _thinned(spans: list[tuple[float, float]], gap: float) -> list[tuple[float, float]]:
    """Join spans that no pixel would part."""
    joined: list[tuple[float, float]] = []
    for start, length in sorted(spans):
        if joined and start <= sum(joined[-1]) + gap:
            first, before = joined.pop()
            start, length = first, max(before, start + length - first)
        joined.append((start, length))
    return joined
