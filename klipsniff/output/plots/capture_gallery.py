"""The figures of a capture."""

from collections.abc import Callable, Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from klipsniff.decoding.filter import Filter
from klipsniff.decoding.pipeline import Batch, Pipeline
from klipsniff.decoding.rows import RowMaker
from klipsniff.diagnosis.analyzer import Analyzer
from klipsniff.diagnosis.inputs import Inputs
from klipsniff.diagnosis.patterns import fault_times
from klipsniff.diagnosis.summary import Summary
from klipsniff.measurements.series import Series
from klipsniff.measurements.signals.annotation import with_signals
from klipsniff.output.plots.capture_panels import CapturePanels
from klipsniff.output.plots.closeup import closeup
from klipsniff.output.plots.excerpts import Excerpt, gather
from klipsniff.output.plots.gallery import Gallery
from klipsniff.output.plots.panels import RESEND_MS, plain_log_ticks
from klipsniff.output.plots.signals import path, spectrum
from klipsniff.output.plots.style import (
    FAULT,
    NoData,
    label,
    sheet,
    side_legend,
    styled,
)
from klipsniff.vocabulary import PLOTS

_MOST_NAMES = 14


class CaptureGallery(Gallery):
    names = tuple(name for name in PLOTS if name != "host")

    def __init__(
        self,
        summary: Summary,
        analyzer: Analyzer,
        series: Series,
        inputs: Inputs,
        read: Callable[[Pipeline], Iterable[Batch]],
    ) -> None:
        super().__init__(summary, series, CapturePanels(summary, series, analyzer.meters.signals))
        self._analyzer, self._inputs, self._read = analyzer, inputs, read

    def _special(self, name: str, window: tuple[float, float] | None) -> Figure:
        if name == "incident":
            return self._incident(window)
        if name == "path":
            faults = fault_times(self._analyzer.ledger)
            return path(self._analyzer.meters.signals, self.summary, faults, self._series.start, self._series.end)
        if name == "spectrum":
            return spectrum(self._analyzer.meters.signals)
        return self._traffic() if name == "traffic" else self._distribution()

    def gather(self, excerpts: list[Excerpt]) -> None:
        assert self._inputs.pipeline
        pipeline = self._inputs.knowledge.again(self._inputs.pipeline)
        gather(
            excerpts,
            with_signals(self._read(pipeline), pipeline, lambda _: None),
            RowMaker(pipeline, Filter(), self._inputs.knowledge.foreign),
        )

    def closeup(self, excerpt: Excerpt) -> Figure:
        with styled():
            return closeup(excerpt, self._lanes, titled=False)

    def _incident(self, window: tuple[float, float] | None) -> Figure:
        groups = [group for _, group in self.summary.on_axis()]
        if not window and not groups:
            raise NoData("nothing was found; the command's --start and --end give a close-up of any moment")
        excerpt = Excerpt(None, True, *window) if window else Excerpt.around(self.summary.shown_for(groups[0]))
        self.gather([excerpt])
        return closeup(excerpt, self._lanes)

    def _distribution(self) -> Figure:
        histograms = [(lane, self._analyzer.meters.traffic.nodes[lane.key].round_trips) for lane in self._lanes]
        if not any(histogram.total for _, histogram in histograms):
            raise NoData("no block was acknowledged, or the capture has no timestamps")
        figure, (axes,) = sheet([2.2], top=0.35)
        for lane, histogram in histograms:
            if histogram.total:
                seen = np.flatnonzero(histogram.counts)
                slower = np.cumsum(histogram.counts[::-1], dtype=np.int64)[::-1][seen] * 100 / histogram.total
                axes.plot(
                    histogram.centres()[seen] * 1000,
                    slower,
                    color=lane.colour,
                    label=lane.label,
                    drawstyle="steps-pre",
                    marker=".",
                    markevery=[-1],
                )
        axes.axvline(RESEND_MS, color=FAULT, linestyle="--", linewidth=0.9, label=f"{RESEND_MS} ms: resend")
        axes.set(xscale="log", yscale="log", title="Ack round trips: the share that took at least this long")
        axes.set(xlabel="round trip (ms)", ylabel="% of blocks", xlim=(0.08, max(100, axes.get_xlim()[1])))
        axes.set_ylim(min(axes.get_ylim()[0], 8), 130)
        for axis in (axes.xaxis, axes.yaxis):
            plain_log_ticks(axis)
        axes.grid()
        side_legend(axes)
        return figure

    def _traffic(self) -> Figure:
        nodes = self._analyzer.meters.traffic.nodes
        sizes = [
            nodes[lane.key].to_node.message_bytes + nodes[lane.key].from_node.message_bytes for lane in self._lanes
        ]
        names = [name for name, _ in sum(sizes[1:], sizes[0]).most_common(_MOST_NAMES)] if sizes else []
        if not names:
            raise NoData("no messages were decoded")
        figure, (axes,) = sheet([0.2 * len(names) + 0.2], top=0.35, left=1.9)
        left = np.zeros(len(names), np.float64)
        for lane, size in zip(self._lanes, sizes, strict=True):
            widths = np.array([size[name] for name in names], np.float64) / 1000
            axes.barh(-np.arange(len(names), dtype=np.intp), widths, left=left, color=lane.colour, label=lane.label)
            left += widths
        _label_bars(axes, left)
        axes.set_yticks(-np.arange(len(names), dtype=np.intp), [label(name, 26) for name in names])
        axes.set(title="Traffic by message name", xlabel="message bytes (kB)", xlim=(0, left.max() * 1.12))
        side_legend(axes)
        return figure


def _label_bars(axes: Axes, totals: np.ndarray) -> None:
    for place, total in enumerate(totals.tolist()):
        axes.text(total, -place, f" {total:,.1f}" if total >= 0.1 else f" {total:.3f}", va="center", size=8)
