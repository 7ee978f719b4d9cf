"""Plots of the traffic as a whole."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from klipsniff.diagnosis.summary import Summary
from klipsniff.measurements.series import Histogram
from klipsniff.output.panels.colours import FAULT, nodes_to_draw
from klipsniff.output.panels.model import RESEND_MS, NoData
from klipsniff.output.plots.style import label, plain_log_ticks, sheet, side_legend
from klipsniff.output.tables.traffic import Totals
from klipsniff.store.rows import Rows

_MOST_NAMES = 14


def round_trips(summary: Summary, wanted: Iterable[Rows]) -> Figure:
    histograms = [(node, Histogram()) for node in nodes_to_draw(summary)]
    for rows in wanted:
        trips = rows.array("round_trip")
        numbers = np.where(np.isnan(trips), -1, rows.of_packets(rows.chunk.packet_streams) >> 1)
        for node, histogram in histograms:
            histogram.add(trips[numbers == node.key.number])
    if not any(histogram.total for _, histogram in histograms):
        raise NoData("no ack with a round trip falls in this time, or passes the filter")
    figure, (axes,) = sheet([2.2], top=0.35)
    for node, histogram in histograms:
        if histogram.total:
            seen = np.flatnonzero(histogram.counts)
            slower = np.cumsum(histogram.counts[::-1], dtype=np.int64)[::-1][seen] * 100 / histogram.total
            axes.plot(
                histogram.centres()[seen] * 1000,
                slower,
                color=node.colour,
                label=label(node.label),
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


def by_name(summary: Summary, wanted: Iterable[Rows]) -> Figure:
    totals = Totals()
    for rows in wanted:
        totals.add(rows.take(rows.format >= 0))
    drawn = nodes_to_draw(summary)
    by_node = {node.key: Counter[str]() for node in drawn}
    for (party, _, name), total in totals.bytes.items():
        by_node.get(party.key, Counter())[name or ""] += total
    sizes = list(by_node.values())
    names = [name for name, _ in sum(sizes[1:], sizes[0]).most_common(_MOST_NAMES)] if sizes else []
    if not names:
        raise NoData("no decoded message falls in this time, or passes the filter")
    figure, (axes,) = sheet([0.2 * len(names) + 0.2], top=0.35, left=1.9)
    left = np.zeros(len(names), np.float64)
    for node, size in zip(drawn, sizes, strict=True):
        widths = np.array([size[name] for name in names], np.float64) / 1000
        axes.barh(-np.arange(len(names), dtype=np.intp), widths, left=left, color=node.colour, label=label(node.label))
        left += widths
    _label_bars(axes, left)
    axes.set_yticks(-np.arange(len(names), dtype=np.intp), [label(name, 26) for name in names])
    axes.set(title="Traffic by message name", xlabel="message bytes (kB)", xlim=(0, left.max() * 1.12))
    side_legend(axes)
    return figure


def _label_bars(axes: Axes, totals: np.ndarray) -> None:
    for place, total in enumerate(totals.tolist()):
        axes.text(total, -place, f" {total:,.1f}" if total >= 0.1 else f" {total:.3f}", va="center", size=8)
