"""The panels of a klippy.log."""

import itertools
from collections.abc import Mapping

import numpy as np

from klipsniff.diagnosis.summary import Summary
from klipsniff.measurements.log_series import THE_HOST, log_samples
from klipsniff.measurements.series import Measure, Series
from klipsniff.output.panels.base import Panels, required
from klipsniff.output.panels.colours import COLOURS, INK
from klipsniff.output.panels.model import MS, Curve, NoData, Panel, Style, as_steps, merged, with_breaks
from klipsniff.printer.log.runs import Run
from klipsniff.printer.log.stats import HOST

_NO_STATS = "the log has no Stats of that"
_COUNTERS = {
    "bytes_retransmit": (Measure.RESENT_BYTES, "bytes"),
    "bytes_invalid": (Measure.INVALID_BYTES, "bytes"),
    "rx_error and tx_error": (Measure.NODE_ERRORS, "errors"),
}
# The title, the unit, the scale and the curves of each.
_HOST_PANELS = (
    ("Host load", "cores", 1.0, {"system": Measure.HOST_LOAD_MAX, "klippy": Measure.KLIPPY_CPU_MAX}),
    ("Host memory available", "MB", 2**-20, {"least": Measure.HOST_MEMORY_MIN}),
    ("Pauses of klippy while moving", "s", 1.0, {"longest": Measure.HOST_PAUSE_MAX}),
)
# Of the fields of a Stats line: the unit, and the factor that gives it. Any other is a plain number.
_FIELD_UNITS: dict[str, tuple[str, float]] = {
    **dict.fromkeys(("bytes_write", "bytes_read", "bytes_retransmit", "bytes_invalid", "sd_pos"), ("bytes", 1)),
    **dict.fromkeys(("ready_bytes", "upcoming_bytes", "stalled_bytes", "gcodein"), ("bytes", 1)),
    **dict.fromkeys(("send_seq", "receive_seq", "retransmit_seq"), ("blocks", 1)),
    **dict.fromkeys(("srtt", "rttvar", "rto", "mcu_task_avg", "mcu_task_stddev"), ("ms", MS)),
    **dict.fromkeys(("cputime", "print_time", "buffer_time"), ("s", 1)),
    **dict.fromkeys(("rx_error", "tx_error", "tx_retries", "print_stall"), ("count", 1)),
    **dict.fromkeys(("freq", "adj"), ("MHz", 1e-6)),
    **dict.fromkeys(("temp", "target"), ("°C", 1)),
    "mcu_awake": ("s in 5 s", 1),
    "memavail": ("MB", 1 / 1024),
    "sysload": ("cores", 1),
    "pwm": ("%", 100),
    "bus_state": ("0 active, 1 warn, 2 passive, 3 off", 1),
}
_MOST_FIELDS = 80
_MOST_OWNERS = 12
_LONGEST_SECOND = 2.5  # between two Stats lines, while klippy writes them


class LogPanels(Panels):
    _other_source = "a capture"

    def __init__(self, summary: Summary, series: Series, offsets: Mapping[Run, float]) -> None:
        """It fills `series`. `offsets`: the runs to show, each with what puts its times on the axis."""
        self._offsets = {run: offset for run, offset in offsets.items() if len(run.stats)}
        for sample in log_samples(self._offsets, {node.name: key for key, node in summary.nodes.items() if node.name}):
            series.add(*sample)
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
        end = max(run.end + offset for run, offset in self._offsets.items())
        for name, (measure, unit) in _COUNTERS.items():
            totals = ((node, merged([self._series.binned(node.key, measure)])) for node in self._nodes)
            curves = [
                Curve(node.label, node.colour, Style.LINE, *as_steps(*own, end)) for node, own in totals if len(own[0])
            ]
            if curves:
                panels.append(Panel(f"Rise of {name}", unit, curves, always_shown=(0,)))
        if not panels:
            raise NoData("no counter of the link rises")
        return panels

    def _load(self) -> list[Panel]:
        curves = required(self._for_each_node(Measure.BYTE_RATE_MAX, 1e-3), _NO_STATS)
        return [Panel("Bandwidth, both ways", "kB/s", curves, always_shown=(0,))]

    def _host(self) -> list[Panel]:
        panels = []
        for title, unit, scale, measures in _HOST_PANELS:
            coloured = zip(measures.items(), (INK, COLOURS[4]), strict=False)
            curves = [
                each for (name, own), colour in coloured for each in self._dots(THE_HOST, own, name, colour, scale)
            ]
            if any((curve.values > 0).any() for curve in curves):
                panels.append(Panel(title, unit, curves, always_shown=(0,)))
        if not panels:
            raise NoData(_NO_STATS)
        return panels

    def field_names(self) -> list[str]:
        """Of the Stats lines."""
        return sorted({name for run in self._offsets for _, name in run.stats.fields})[:_MOST_FIELDS]

    def field(self, name: str) -> Panel:
        """With a curve for each board or heater that has it."""
        series = self._series
        unit, scale = _FIELD_UNITS.get(name, ("number", 1))
        owners = list(dict.fromkeys(owner for run in self._offsets for owner in run.stats.owners(name)))
        times = np.concatenate([run.stats.time + offset for run, offset in self._offsets.items()]).round(6)
        curves = []
        for owner, colour in zip(owners[:_MOST_OWNERS], itertools.cycle(COLOURS)):
            values = np.concatenate([run.stats.get(owner, name) for run in self._offsets], dtype=np.float64)
            for measure in (Measure.VALUE_MIN, Measure.VALUE_MAX):
                series.add((owner, name), measure, times, (values * scale).round(6))
            points = merged([series.binned((owner, name), each) for each in (Measure.VALUE_MIN, Measure.VALUE_MAX)])
            line = with_breaks(*points, _LONGEST_SECOND + 2 * series.coarsest)
            curves.append(Curve("host" if owner == HOST else owner, colour, Style.LINE, *line))
        return Panel(name, unit, curves)
