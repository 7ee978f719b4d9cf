"""The panels of a capture."""

from dataclasses import replace

import numpy as np

from klipsniff.columns import Array
from klipsniff.diagnosis.summary import Summary
from klipsniff.measurements.series import Measure, Series
from klipsniff.measurements.signals.meter import Signals
from klipsniff.output.panels.base import Panels, required
from klipsniff.output.panels.colours import GREY, INK, tint
from klipsniff.output.panels.model import MS, Curve, Limit, Merge, Panel, Style
from klipsniff.output.panels.signals import signal_panels
from klipsniff.protocol.packets import whole_bus

_WANTS_DICTIONARY = ", or no dictionary to read them with"
_MOST_BUSES = 4
_PEAK_SECONDS = 0.1
_LONGEST_LEAD_MS = 2500  # commands that are queued far ahead would squash the part that matters
_SILENT_MS = 1000


class CapturePanels(Panels):
    _other_source = "a klippy.log"

    def __init__(self, summary: Summary, series: Series, signals: Signals) -> None:
        super().__init__(summary, series)
        self._widths = np.diff(self._edges)
        is_timed = summary.capture["duration"] is not None
        self._when_empty = "no frames fall in this time" if is_timed else "the capture has no timestamps"
        self.makers = {
            "load": lambda: [self._load(bus) for bus in range(min(len(summary.buses), _MOST_BUSES))],
            "rate": self._rate,
            "round-trip": lambda: self._round_trips("Ack round trip, longest", "no block was acknowledged"),
            "lead": self._lead,
            "homing": self._homing,
            "gaps": self._gaps,
            "drift": self._drift,
            "errors": self._errors,
            "signals": lambda: signal_panels(signals, series),
        }

    def _load(self, index: int) -> Panel:
        series = self._series
        bus = self._summary.buses[index]
        layers: list[tuple[str, str, Array]] = []
        for node in self._nodes:
            if node.key.bus == index:
                layers.append((f"to {node.label}", node.colour, series.get(node.key, Measure.BITS_TO_NODE)))
                layers.append((f"from {node.label}", tint(node.colour), series.get(node.key, Measure.BITS_FROM_NODE)))
        layers.append(("other", GREY, self._other_bits(index)))
        percent = 100 / bus["bitrate"]
        curves = [
            Curve(name, colour, Style.AREA, Merge.MEAN, bits * percent / self._widths)
            for name, colour, bits in layers
            if bits.any()
        ]
        peak = series.get(whole_bus(index), Measure.PEAK_BIT_RATE) * percent
        curves.append(Curve(f"busiest {_PEAK_SECONDS} s", INK, Style.DOTS, Merge.MAX, peak))
        title = f"Load on {bus['bus']}, at {bus['bitrate'] / 1000:g} kbit/s"
        return Panel(title, "%", self._edges, curves, always_shown=(0, 100))

    def _other_bits(self, bus: int) -> Array:
        drawn = {node.key for node in self._nodes}
        bits = np.zeros(self._series.bins, np.float64)
        for measure in (Measure.BITS_TO_NODE, Measure.BITS_FROM_NODE, Measure.BITS_OTHER):
            for key in self._series.keys(measure):
                if key.bus == bus and key not in drawn:
                    bits += self._series.get(key, measure)
        return bits

    def _rate(self) -> list[Panel]:
        title = "Message rate"
        counts = self._for_each_node(Measure.MESSAGES, style=Style.LINE)
        frames = required(self._for_each_node(Measure.FRAMES, style=Style.LINE), "no node traffic")
        nodes = self._summary.nodes.values()
        if len(counts) < len(frames) or any(
            (node.undecoded_blocks or 0) > (node.to_node.blocks or 0) / 10 for node in nodes
        ):
            title = "Frame rate (messages need a dictionary)"
            counts = frames
        curves = [replace(curve, merge=Merge.MEAN, values=curve.values / self._widths) for curve in counts]
        return [Panel(title, "per second", self._edges, curves, always_shown=(0,))]

    def _lead(self) -> list[Panel]:
        curves = required(self._for_each_node(Measure.LEAD_MIN, MS), f"no scheduled commands{_WANTS_DICTIONARY}")
        limit = Limit(0, "0: too late")
        return [Panel("Lead time of commands, least", "ms", self._edges, curves, limit, (0, 1), _LONGEST_LEAD_MS)]

    def _homing(self) -> list[Panel]:
        curves = required(self._for_each_node(Measure.HOMING_MARGIN_MIN, MS), f"no homing moves{_WANTS_DICTIONARY}")
        return [Panel("Homing margin, least", "ms", self._edges, curves, Limit(0, "0: timeout"), (0, 1))]

    def _gaps(self) -> list[Panel]:
        curves = required(self._for_each_node(Measure.GAP_MAX, MS), "no node was heard twice")
        for curve in list(curves):
            # A silence that never ends has no gap, so show how long it has lasted so far.
            last = int(np.flatnonzero(~np.isnan(curve.values))[-1])
            silence = (self._edges[1:] - self._edges[last + 1]) * MS
            if silence[-1] > _SILENT_MS:
                values = np.where(silence > 0, silence, np.nan)
                curves.append(replace(curve, label="still silent", style=Style.LINE, values=values))
        title = "Gap between a node's frames, longest"
        return [Panel(title, "ms", self._edges, curves, always_shown=(1, 2000), logarithmic=True)]

    def _drift(self) -> list[Panel]:
        curves = []
        for node in self._nodes:
            offsets = self._series.get(node.key, Measure.CLOCK_OFFSET) * MS
            if len(first := offsets[~np.isnan(offsets)][:5]):
                ppm = self._summary.nodes[node.key].clock_drift_ppm
                label = node.label if ppm is None else f"{node.label}, {ppm:+.1f} ppm"
                curves.append(Curve(label, node.colour, Style.DOTS, Merge.MAX, offsets - np.median(first)))
        required(curves, f"no clock replies{_WANTS_DICTIONARY}")
        return [Panel("Clock drift against the capture's clock", "ms", self._edges, curves, always_shown=(-1, 1))]

    def _errors(self) -> list[Panel]:
        resent = self._for_each_node(Measure.RESENT_BLOCKS, style=Style.STEMS)
        damaged = self._for_each_node(Measure.DAMAGED_BLOCKS, style=Style.STEMS)
        curves = [replace(curve, label=f"resent to {curve.label}") for curve in resent]
        curves += [replace(curve, label=f"damaged, {curve.label}", colour=tint(curve.colour)) for curve in damaged]
        if buses := self._series.keys(Measure.ERROR_FRAMES):
            counts = np.sum([self._series.get(key, Measure.ERROR_FRAMES) for key in buses], axis=0)
            curves.append(Curve("error frames", INK, Style.STEMS, Merge.SUM, counts))
        required(curves, "no error frames, resends or damaged blocks")
        return [Panel("Errors and resends", "count", self._edges, curves, always_shown=(0, 2))]
