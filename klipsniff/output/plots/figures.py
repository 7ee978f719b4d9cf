"""Every figure of one analysis, by name: of the capture or of the log, whichever the verdict rests on."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from klipsniff.decoding.pipeline import Batch, Pipeline
from klipsniff.diagnosis.analyzer import Analyzer
from klipsniff.diagnosis.diagnose import Analysis
from klipsniff.diagnosis.patterns import fault_times
from klipsniff.diagnosis.summary import Summary
from klipsniff.errors import KlipsniffError
from klipsniff.measurements.series import Series, plot_series
from klipsniff.output.panels.base import Panels
from klipsniff.output.panels.capture import CapturePanels
from klipsniff.output.panels.log import LogPanels
from klipsniff.output.panels.model import NoData
from klipsniff.vocabulary import PANELS, PLOTS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Window = tuple[float, float]


class Figures:
    def __init__(
        self, analysis: Analysis, summary: Summary, series: Series, read: Callable[[Pipeline], Iterable[Batch]] = iter
    ) -> None:
        """`series` is the one that the analysis filled. `read` may show the progress of a second reading."""
        self._inputs = analysis.inputs
        self._summary = summary
        self._read = read
        self._analyzer: Analyzer | None = None
        self._panels: Panels
        self.names: tuple[str, ...]  # of the plots that this kind of evidence can give
        if analysis.analyzer:
            analysis.analyzer.meters.history.forget()
        if summary.is_of_log and (log := analysis.inputs.log):
            self._series = plot_series(series.start, series.end)  # a capture beside the log has another time axis
            self._panels = LogPanels(summary, self._series, {run: run.offset for run in log.runs})
            self.names = ("overview", *self._panels.makers)
        elif analysis.analyzer:
            self._series = series
            self._analyzer = analysis.analyzer
            self._panels = CapturePanels(summary, series, analysis.analyzer.meters.signals)
            self.names = tuple(name for name in PLOTS if name != "host")
        else:
            raise KlipsniffError("there is no log and no capture to plot")

    def figure(self, name: str, window: Window | None = None) -> "Figure":
        """`window` puts the close-up there, and not at the first finding."""
        # matplotlib loads only now, so that it can have the memory that the batches had.
        from klipsniff.output.plots import style, timeline

        if name not in PLOTS:
            raise KlipsniffError(f"there is no plot called {name!r}; choose from {', '.join(PLOTS)}")
        try:
            with style.styled():
                if name == "overview":
                    return self._overview()
                if name in PANELS:
                    return timeline.of_panels(self._summary, self._panels.named(name))
                if not self._analyzer:
                    raise NoData("it needs a capture")
                return self._of_a_capture(name, self._analyzer, window)
        except NoData as reason:
            raise KlipsniffError(f"no {name} plot: {reason}") from None

    def _overview(self) -> "Figure":
        from klipsniff.output.plots import timeline

        if self._summary.is_of_log:
            self._panels.require_data()
        found, notes = self._panels.all()
        return timeline.overview(self._summary, [panel for panels in found.values() for panel in panels], notes)

    def _of_a_capture(self, name: str, analyzer: Analyzer, window: Window | None) -> "Figure":
        from klipsniff.output.plots import closeup, signals, traffic

        summary = self._summary
        meters = analyzer.meters
        match name:
            case "path":
                faults = fault_times(analyzer.ledger)
                return signals.path(meters.signals, summary, faults, self._series.start, self._series.end)
            case "spectrum":
                return signals.spectrum(meters.signals)
            case "traffic":
                return traffic.by_name(summary, meters.traffic)
            case "round-trip-distribution":
                return traffic.round_trips(summary, meters.traffic)
        assert self._inputs.pipeline
        return closeup.closeup(summary, self._read(self._inputs.knowledge.again(self._inputs.pipeline)), window)
