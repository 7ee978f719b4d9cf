"""The panels of a capture."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from klipsniff.columns import Array
from klipsniff.diagnosis.summary import Summary
from klipsniff.measurements.load import WINDOW_SECONDS
from klipsniff.measurements.series import Measure, Series
from klipsniff.output.panels.base import Panels, required
from klipsniff.output.panels.colours import GREY, INK, DrawnNode, tint
from klipsniff.output.panels.model import MS, Curve, Limit, Panel, Style
from klipsniff.output.panels.signals import signal_panels
from klipsniff.protocol.packets import whole_bus

_WANTS_DICTIONARY = ", or no dictionary to read them with"
_MOST_BUSES = 4
_LONGEST_LEAD_MS = 2500  # commands that are queued far ahead would squash the part that matters
_SILENT_SECONDS = 1.0


class CapturePanels(Panels):
    _other_source = "a klippy.log"

    def __init__(self, summary: Summary, series: Series, lost_positions: Mapping[str, Sequence[float]]) -> None:
        super().__init__(summary, series)
        self._end = summary.capture["duration"]
        self._when_empty = "no frames fall in this time, or pass the filter"
        if self._end is None:
            self._when_empty = "the capture has no timestamps"
        self.makers = {
            "load": lambda: [self._load(bus) for bus in range(min(len(summary.buses), _MOST_BUSES))],
            "rate": self._rate,
            "round-trip": lambda: self._round_trips("Ack round trip, longest", "no block was acknowledged"),
            "lead": self._lead,
            "homing": self._homing,
            "gaps": self._gaps,
            "drift": self._drift,
            "errors": self._errors,
            "signals": lambda: signal_panels(series, lost_positions, self._end),
        }

    def _per_second(self, label: str, colour: str, style: Style, sums: Array) -> Curve:
        return Curve(label, colour, style, self._series.edges, sums / np.diff(self._series.edges))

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
            self._per_second(name, colour, Style.AREA, bits * percent) for name, colour, bits in layers if bits.any()
        ]
        if np.diff(series.edges).max() > 1.5 * WINDOW_SECONDS:
            curves += self._dots(whole_bus(index), Measure.PEAK_BIT_RATE, f"busiest {WINDOW_SECONDS} s", INK, percent)
        return Panel(f"Load on {bus['bus']}, at {bus['bitrate'] / 1000:g} kbit/s", "%", curves, always_shown=(0, 100))

    def _other_bits(self, bus: int) -> Array:
        drawn = {node.key for node in self._nodes}
        bits = np.zeros(self._series.bins, np.float64)
        for measure in (Measure.BITS_TO_NODE, Measure.BITS_FROM_NODE, Measure.BITS_OTHER):
            for key in self._series.keys(measure):
                if key.bus == bus and key not in drawn:
                    bits += self._series.get(key, measure)
        return bits

    def _rate(self) -> list[Panel]:
        title, measure = "Message rate", Measure.MESSAGES
        if any((node.undecoded_blocks or 0) > (node.to_node.blocks or 0) / 10 for node in self._summary.nodes.values()):
            title, measure = "Frame rate (messages need a dictionary)", Measure.FRAMES
        counts = ((node, self._series.get(node.key, measure)) for node in self._nodes)
        curves = [self._per_second(node.label, node.colour, Style.RATE, own) for node, own in counts if own.any()]
        return [Panel(title, "per second", required(curves, "no board has traffic"), always_shown=(0,))]

    def _lead(self) -> list[Panel]:
        curves = required(self._for_each_node(Measure.LEAD_MIN, MS), f"no scheduled commands{_WANTS_DICTIONARY}")
        return [Panel("Lead time of commands, least", "ms", curves, Limit(0, "0: too late"), (0, 1), _LONGEST_LEAD_MS)]

    def _homing(self) -> list[Panel]:
        curves = required(self._for_each_node(Measure.HOMING_MARGIN_MIN, MS), f"no homing moves{_WANTS_DICTIONARY}")
        return [Panel("Homing margin, least", "ms", curves, Limit(0, "0: timeout"), (0, 1))]

    def _gaps(self) -> list[Panel]:
        curves = required(self._for_each_node(Measure.GAP_MAX, MS), "no board was heard twice")
        curves += [curve for node in self._nodes for curve in self._silence(node)]
        return [Panel("Gap between a board's frames, longest", "ms", curves, always_shown=(1, 2000), logarithmic=True)]

    def _silence(self, node: DrawnNode) -> list[Curve]:
        """One that has not ended has no gap, so show how long it has lasted so far."""
        heard = self._series.binned(node.key, Measure.LAST_HEARD)
        last = heard.points(with_neighbours=True)[0][-1:]
        end = min(self._series.end, self._end)
        if not len(last) or end - last[0] < _SILENT_SECONDS:
            return []
        seconds = np.geomspace(0.001, end - last[0], 100, dtype=np.float64).round(6)
        return [Curve(f"{node.label}, still silent", node.colour, Style.LINE, last[0] + seconds, seconds * MS)]

    def _drift(self) -> list[Panel]:
        curves = []
        for node in self._nodes:
            ppm = self._summary.nodes[node.key].clock_drift_ppm
            label = node.label if ppm is None else f"{node.label}, {ppm:+.1f} ppm"
            curves += self._dots(node.key, Measure.CLOCK_OFFSET, label, node.colour, MS)
        required(curves, f"no clock replies{_WANTS_DICTIONARY}")
        return [Panel("Clock drift against the capture's clock", "ms", curves, always_shown=(-1, 1))]

    def _errors(self) -> list[Panel]:
        curves = [replace(each, label=f"resent to {each.label}") for each in self._for_each_node(Measure.RESENT_BLOCKS)]
        for each in self._for_each_node(Measure.DAMAGED_BLOCKS):
            curves.append(replace(each, label=f"damaged, {each.label}", colour=tint(each.colour)))
        for index, bus in enumerate(self._summary.buses):
            label = f"error frames on {bus['bus']}" if len(self._summary.buses) > 1 else "error frames"
            curves += self._dots(whole_bus(index), Measure.ERROR_FRAMES, label, INK)
        required(curves, "no error frames, resends or damaged blocks")
        return [Panel("Errors and resends", "count", curves, always_shown=(0, 2))]
