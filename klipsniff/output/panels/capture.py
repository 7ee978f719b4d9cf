"""The panels of a capture."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from klipsniff.columns import Array
from klipsniff.diagnosis.summary import Summary
from klipsniff.measurements.series import Binned, Fold, Measure, round_step
from klipsniff.output.panels.base import Panels, required
from klipsniff.output.panels.colours import GREY, INK, tint
from klipsniff.output.panels.model import MS, Curve, Limit, Merge, Panel, Style
from klipsniff.output.panels.signals import signal_panels
from klipsniff.protocol.packets import whole_bus
from klipsniff.store.series import CaptureSeries

_WANTS_DICTIONARY = ", or no dictionary to read them with"
_MOST_BUSES = 4
_PEAK_SECONDS = 0.1
_LONGEST_LEAD_MS = 2500  # commands that are queued far ahead would squash the part that matters
_SILENT_MS = 1000
_RATE_INTERVALS = 250
_SHORTEST_RATE_SECONDS = 0.002  # a frame takes a good part of a shorter interval


class CapturePanels(Panels):
    _other_source = "a klippy.log"

    def __init__(self, summary: Summary, series: CaptureSeries, lost_positions: Mapping[str, Sequence[float]]) -> None:
        super().__init__(summary, series)
        self._widths = np.diff(self._edges)
        is_timed = summary.capture["duration"] is not None
        self._when_empty = (
            "no frames fall in this time, or pass the filter" if is_timed else "the capture has no timestamps"
        )
        self.makers = {
            "load": lambda: [self._load(bus) for bus in range(min(len(summary.buses), _MOST_BUSES))],
            "rate": self._rate,
            "round-trip": lambda: self._round_trips("Ack round trip, longest", "no block was acknowledged"),
            "lead": self._lead,
            "homing": self._homing,
            "gaps": self._gaps,
            "drift": self._drift,
            "errors": self._errors,
            "signals": lambda: signal_panels(series, lost_positions, summary.capture["duration"]),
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
        panel = self._as_rates(
            Panel(
                f"Load on {bus['bus']}, at {bus['bitrate'] / 1000:g} kbit/s",
                "%",
                self._edges,
                curves,
                always_shown=(0, 100),
            )
        )
        if np.diff(panel.edges).max() > 1.5 * _PEAK_SECONDS:
            peaks = Binned(panel.edges, Fold.MAX)
            times, rates = series.binned(whole_bus(index), Measure.PEAK_BIT_RATE).points()
            peaks.add(times, rates * percent)
            panel.curves.append(
                Curve(f"busiest {_PEAK_SECONDS} s", INK, Style.DOTS, Merge.MAX, peaks.values, points=peaks.points())
            )
        return panel

    def _as_rates(self, panel: Panel) -> Panel:
        """With intervals long enough that single frames do not make it jump."""
        step = float(self._widths.max())
        if step > 1.001 * self._widths.min():
            return panel
        wanted = round_step(max((self._edges[-1] - self._edges[0]) / _RATE_INTERVALS, _SHORTEST_RATE_SECONDS))
        kept = np.arange(0, len(self._widths), math.ceil(wanted / step - 1e-6), dtype=np.intp)
        return panel.coarsened(np.append(kept, len(self._widths)))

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
        return [self._as_rates(Panel(title, "per second", self._edges, curves, always_shown=(0,)))]

    def _lead(self) -> list[Panel]:
        curves = required(self._for_each_node(Measure.LEAD_MIN, MS), f"no scheduled commands{_WANTS_DICTIONARY}")
        limit = Limit(0, "0: too late")
        return [Panel("Lead time of commands, least", "ms", self._edges, curves, limit, (0, 1), _LONGEST_LEAD_MS)]

    def _homing(self) -> list[Panel]:
        curves = required(self._for_each_node(Measure.HOMING_MARGIN_MIN, MS), f"no homing moves{_WANTS_DICTIONARY}")
        return [Panel("Homing margin, least", "ms", self._edges, curves, Limit(0, "0: timeout"), (0, 1))]

    def _gaps(self) -> list[Panel]:
        curves = required(self._for_each_node(Measure.GAP_MAX, MS), "no node was heard twice")
        keys = {node.colour: node.key for node in self._nodes}
        for curve in list(curves):
            # A silence that never ends has no gap, so show how long it has lasted so far.
            last = float(self._series.binned(keys[curve.colour], Measure.LAST_HEARD).points()[0][-1])
            silence = (self._edges[1:] - last) * MS
            if silence[-1] > _SILENT_MS:
                values = np.where(silence > 0, silence, np.nan)
                curves.append(replace(curve, label="still silent", style=Style.LINE, values=values, points=None))
        title = "Gap between a node's frames, longest"
        return [Panel(title, "ms", self._edges, curves, always_shown=(1, 2000), logarithmic=True)]

    def _drift(self) -> list[Panel]:
        curves = []
        for node in self._nodes:
            binned = self._series.binned(node.key, Measure.CLOCK_OFFSET)
            times, offsets = binned.points()
            if len(times):
                zero = np.median(offsets[:5])
                ppm = self._summary.nodes[node.key].clock_drift_ppm
                label = node.label if ppm is None else f"{node.label}, {ppm:+.1f} ppm"
                curves.append(
                    Curve(
                        label,
                        node.colour,
                        Style.DOTS,
                        Merge.MAX,
                        (binned.values - zero) * MS,
                        points=(times, (offsets - zero) * MS),
                    )
                )
        required(curves, f"no clock replies{_WANTS_DICTIONARY}")
        return [Panel("Clock drift against the capture's clock", "ms", self._edges, curves, always_shown=(-1, 1))]

    def _errors(self) -> list[Panel]:
        resent = self._for_each_node(Measure.RESENT_BLOCKS, style=Style.STEMS)
        damaged = self._for_each_node(Measure.DAMAGED_BLOCKS, style=Style.STEMS)
        curves = [replace(curve, label=f"resent to {curve.label}") for curve in resent]
        curves += [replace(curve, label=f"damaged, {curve.label}", colour=tint(curve.colour)) for curve in damaged]
        errors = Binned(self._edges, Fold.SUM)
        for key in self._series.keys(Measure.ERROR_FRAMES):
            errors.add(*self._series.binned(key, Measure.ERROR_FRAMES).points())
        if errors.values.any():
            curves.append(Curve("error frames", INK, Style.STEMS, Merge.SUM, errors.values, points=errors.points()))
        required(curves, "no error frames, resends or damaged blocks")
        return [Panel("Errors and resends", "count", self._edges, curves, always_shown=(0, 2))]
