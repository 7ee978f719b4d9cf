"""The panels of a klippy.log."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from klipsniff.columns import Array
from klipsniff.diagnosis.summary import Summary
from klipsniff.measurements.log_series import note_run
from klipsniff.measurements.series import Binned, Fold, Measure, Series
from klipsniff.output.panels.base import Panels, required
from klipsniff.output.panels.colours import COLOURS, INK
from klipsniff.output.panels.model import Curve, Merge, NoData, Panel, Style
from klipsniff.printer.log.runs import Run
from klipsniff.printer.log.stats import HOST
from klipsniff.protocol.packets import whole_bus

_NO_STATS = "the log has no Stats of that"
_THE_HOST = whole_bus(0)
_COUNTERS = {
    "bytes_retransmit": Measure.RESENT_BYTES,
    "bytes_invalid": Measure.INVALID_BYTES,
    "rx_error and tx_error": Measure.NODE_ERRORS,
}
# The title, the unit, the scale and the curves of each.
_HOST_PANELS = (
    ("Host load", "cores", 1.0, {"system": Measure.HOST_LOAD_MAX, "klippy": Measure.KLIPPY_CPU_MAX}),
    ("Host memory available", "MB", 1e-6, {"least": Measure.HOST_MEMORY_MIN}),
    ("Pauses of klippy while moving", "s", 1.0, {"longest": Measure.HOST_PAUSE_MAX}),
)
_MOST_FIELDS = 80
_MOST_OWNERS = 12


class LogPanels(Panels):
    _other_source = "a capture"

    def __init__(self, summary: Summary, series: Series, offsets: Mapping[Run, float]) -> None:
        """It fills `series`. `offsets`: the runs to show, each with what puts its times on the axis."""
        keys = {node.name: key for key, node in summary.nodes.items() if node.name}
        self._offsets = {run: offset for run, offset in offsets.items() if len(run.stats)}
        for run, offset in self._offsets.items():
            note_run(series, run, offset, keys, _THE_HOST)
        super().__init__(summary, series)
        self._when_empty = "no Stats lines fall in this time" if self._offsets else "the log has no Stats lines"
        self.makers = {
            "errors": self._errors,
            "round-trip": lambda: self._round_trips("Round trip, as klippy smooths it", _NO_STATS),
            "load": self._load,
            "host": self._host,
        }

    def _errors(self) -> list[Panel]:
        panels = []
        for name, measure in _COUNTERS.items():
            totals = [
                replace(curve, merge=Merge.MAX, values=np.cumsum(curve.values, dtype=np.float64))
                for curve in self._for_each_node(measure, style=Style.LINE)
            ]
            if totals:
                panels.append(Panel(f"Rise of {name}", "in all", self._edges, totals, always_shown=(0,)))
        if not panels:
            raise NoData("no counter of the link rises")
        return panels

    def _load(self) -> list[Panel]:
        curves = required(self._for_each_node(Measure.BYTE_RATE_MAX, 1e-3), _NO_STATS)
        return [Panel("Bandwidth, both ways", "kB/s", self._edges, curves, always_shown=(0,))]

    def _host(self) -> list[Panel]:
        panels = []
        for title, unit, scale, measures in _HOST_PANELS:
            curves = []
            for (name, measure), colour in zip(measures.items(), (INK, COLOURS[4]), strict=False):
                merge = Merge.MIN if measure is Measure.HOST_MEMORY_MIN else Merge.MAX
                binned = self._series.binned(_THE_HOST, measure)
                times, values = binned.points()
                curves.append(
                    Curve(name, colour, Style.DOTS, merge, binned.values * scale, points=(times, values * scale))
                )
            if any((curve.values > 0).any() for curve in curves):
                panels.append(Panel(title, unit, self._edges, curves, always_shown=(0,)))
        if not panels:
            raise NoData(_NO_STATS)
        return panels

    def fields(self) -> list[Panel]:
        """One for each field of the Stats lines, with a curve for each board or heater that has it."""
        owners: dict[str, list[str]] = {}
        for owner, name in dict.fromkeys(field for run in self._offsets for field in run.stats.fields):
            owners.setdefault(name, []).append(owner)
        if not owners:
            return []
        times = np.concatenate([run.stats.time + offset for run, offset in self._offsets.items()])
        panels = []
        for name in sorted(owners)[:_MOST_FIELDS]:
            coloured = zip(owners[name][:_MOST_OWNERS], itertools.cycle(COLOURS))
            curves = [self._field(times, owner, name, colour) for owner, colour in coloured]
            panels.append(Panel(name, "", self._edges, curves))
        return panels

    def _field(self, times: Array, owner: str, name: str, colour: str) -> Curve:
        values = np.concatenate([run.stats.get(owner, name) for run in self._offsets])
        highs, lows = Binned(self._edges, Fold.MAX), Binned(self._edges, Fold.MIN)
        for each in (highs, lows):
            each.add(times, values)
        return Curve("host" if owner == HOST else owner, colour, Style.LINE, Merge.MAX, highs.values, lows.values)
