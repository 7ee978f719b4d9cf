"""The figures of a klippy.log."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from klipsniff.decoding.dump_rows import rows_of
from klipsniff.diagnosis.summary import Summary
from klipsniff.measurements.log_series import note_run
from klipsniff.measurements.series import Measure, Series, plot_series
from klipsniff.output.plots.excerpts import Excerpt, listed_dump_row
from klipsniff.output.plots.gallery import Gallery
from klipsniff.output.plots.panels import Panel, Panels
from klipsniff.output.plots.style import INK, NoData
from klipsniff.printer.log.runs import KlippyLog
from klipsniff.protocol.packets import whole_bus

_NO_STATS = "the log has no Stats of that"
_SHOWN_BEFORE, _SHOWN_AFTER = 14, 3
_NEAR_SECONDS = 8.0


class _LogPanels(Panels):
    names = ("errors", "round-trip", "load", "host")
    _source, _other_source = "Stats lines", "a capture"

    def _errors(self) -> list[Panel]:
        counters = {
            "bytes_retransmit": Measure.RESENT_BYTES,
            "bytes_invalid": Measure.INVALID_BYTES,
            "rx_error and tx_error": Measure.NODE_ERRORS,
        }
        if not (
            panels := [self._rise(name, measure) for name, measure in counters.items() if self._curves(measure, 1)]
        ):
            raise NoData("no counter of the link rises")
        return panels

    def _rise(self, name: str, measure: Measure) -> Panel:
        def draw(axes: Axes) -> None:
            for lane, rises in self._curves(measure, 1):
                total = np.cumsum(rises, dtype=np.float64)
                axes.plot(self._x, total, color=lane.colour, label=lane.label, drawstyle="steps-mid")
            axes.set_ylim(bottom=0)

        return Panel(f"Rise of {name}", "in all", draw)

    def _round_trip(self) -> Panel:
        return self._round_trips("Round trip, as klippy smooths it", _NO_STATS)

    def _load(self) -> Panel:
        curves = self._curves(Measure.BYTE_RATE_MAX, 1e-3, _NO_STATS)

        def draw(axes: Axes) -> None:
            self._dots(axes, curves)
            axes.set_ylim(bottom=0)

        return Panel("Bandwidth, both ways", "kB/s", draw)

    def _host(self) -> list[Panel]:
        panels = [
            self._of_host("Host load", "cores", 1, system=Measure.HOST_LOAD_MAX, klippy=Measure.KLIPPY_CPU_MAX),
            self._of_host("Host memory available", "MB", 1e-6, least=Measure.HOST_MEMORY_MIN),
            self._of_host("Pauses of klippy while moving", "s", 1, longest=Measure.HOST_PAUSE_MAX),
        ]
        if not any(panels):
            raise NoData(_NO_STATS)
        return list(filter(None, panels))

    def _of_host(self, title: str, unit: str, scale: float, **measures: Measure) -> Panel | None:
        series = self._series
        curves = {name: series.get(key, each) * scale for name, each in measures.items() for key in series.keys(each)}

        def draw(axes: Axes) -> None:
            for (name, y), colour in zip(curves.items(), (INK, "#56B4E9"), strict=False):
                axes.plot(self._x, y, ".", color=colour, label=name, markersize=3)
            axes.set_ylim(0, 1.15 * max(np.fmax.reduce(y, initial=0) for y in curves.values()))

        return Panel(title, unit, draw) if any((y > 0).any() for y in curves.values()) else None


class LogGallery(Gallery):
    names = ("overview", *_LogPanels.names)

    def __init__(self, summary: Summary, series: Series, log: KlippyLog) -> None:
        series = plot_series(series.start, series.end)  # a capture beside the log has another time axis
        keys = {node["name"]: key for key, node in summary.nodes.items()}
        for run in log.runs:
            note_run(series, run, keys, whole_bus(0))
        super().__init__(summary, series, _LogPanels(summary, series))
        self._log = log

    def _special(self, name: str, window: tuple[float, float] | None) -> Figure:
        raise NoData("it needs a capture")

    def closeup(self, excerpt: Excerpt) -> Figure:
        raise NoData("it needs a capture")

    def gather(self, excerpts: list[Excerpt]) -> None:
        """The last blocks before a shutdown, of the MCU concerned or else of all."""
        for excerpt in excerpts:
            if not (incident := excerpt.incident) or not incident.severity:
                continue
            run = next((run for run in reversed(self._log.runs) if run.line <= incident.start.line), self._log.runs[0])
            rows = [row for dump in run.dumps if incident.who.name in (None, dump.mcu) for row in rows_of(run, dump)]
            rows.sort(key=lambda row: row.time)
            stop = next((at for at, row in enumerate(rows) if row.row.name in ("shutdown", "is_shutdown")), len(rows))
            if rows and abs(rows[min(stop, len(rows) - 1)].time - incident.end.time) < _NEAR_SECONDS:
                shown = range(max(stop - _SHOWN_BEFORE, 0), min(stop + _SHOWN_AFTER, len(rows)))
                excerpt.rows = [listed_dump_row(rows[at], at) for at in shown]
                excerpt.marks = tuple(row.row.line for row in rows[stop : stop + 1])
