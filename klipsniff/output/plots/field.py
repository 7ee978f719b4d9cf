"""Any number of the rows, against time or as a histogram."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from klipsniff.columns import Array
from klipsniff.output.panels.colours import COLOURS, FAULT
from klipsniff.output.panels.field import MOST_SERIES, owner_label, shown_unit
from klipsniff.output.panels.model import NoData
from klipsniff.output.plots.style import label, sheet, side_legend
from klipsniff.store.field_values import Owner, field_values
from klipsniff.store.filters.conditions import Askable

_GRID = 1200, 400  # cells of time and of value, each finer than a dot
_BARS = 60
_LOOKS = (("o", "-"), ("^", "--"), ("s", ":"))  # for each round of the colours
_LOG_FROM = 200  # times the smallest bar; so a rare value still shows
_MANY_DOTS = 2000

Values = Callable[[], Iterator[tuple[Owner, Array, Array]]]


@dataclass
class _Extent:
    """Of the values that have one unit."""

    counts: Counter[Owner] = field(default_factory=Counter)
    least: Array = field(default_factory=lambda: np.full(2, np.nan, np.float64))  # a time and a value
    most: Array = field(default_factory=lambda: np.full(2, np.nan, np.float64))
    is_whole: bool = True

    @property
    def owners(self) -> list[Owner]:
        commonest = [owner for owner, _ in self.counts.most_common(MOST_SERIES)]
        return sorted(commonest, key=lambda owner: (owner.node or 0, owner_label(owner)))


def field_figure(
    all_rows: Callable[[], Iterable[Askable]], name: str, as_histogram: bool, span: tuple[float | None, float | None]
) -> Figure:
    """The rows are gone through twice: for the range of their values, and then to draw them in bounded memory."""

    def values() -> Iterator[tuple[Owner, Array, Array]]:
        return (each for rows in all_rows() for each in field_values(rows, name))

    extents = _extents(values)
    if not extents:
        raise NoData(f"no row that passes the filter has a number as its `{name}`")
    if not as_histogram and all(np.isnan(each.least[0]) for each in extents.values()):
        raise NoData("the capture has no timestamps; add --histogram")
    figure, all_axes = sheet(
        [3.2 if len(extents) == 1 else 1.9] * len(extents), top=0.35, left=1.05, share=not as_histogram
    )
    drawn = _histograms(values, extents) if as_histogram else _thinned(values, extents)
    for axes, (unit, extent) in zip(all_axes, extents.items(), strict=True):
        words, scale = shown_unit(name, unit)
        for at, (owner, colour) in enumerate(zip(extent.owners, itertools.cycle(COLOURS))):
            x, y = drawn[owner]
            shape, dashes = _LOOKS[at // len(COLOURS) % len(_LOOKS)]
            if as_histogram:
                axes.stairs(
                    y, x * scale, color=colour, label=label(owner_label(owner), 22), linewidth=1.3, linestyle=dashes
                )
            else:
                size = 3.5 if extent.counts.total() < _MANY_DOTS else 1.6
                axes.plot(
                    x, y * scale, shape, color=colour, label=label(owner_label(owner), 22), markersize=size, mew=0
                )
        _finish(axes, name, words, extent, as_histogram)
        bars = np.concatenate([drawn[owner][1] for owner in extent.owners])
        if as_histogram and bars.max() > _LOG_FROM * bars[bars > 0].min():
            axes.set(yscale="log", ylim=(0.6, None), ylabel="rows (log scale)")
    if not as_histogram:
        all_axes[-1].set_xlabel("time (s)")
        all_axes[-1].set_xlim(*span if span[0] != span[1] else (None, None))
    return figure


def _finish(axes: Axes, name: str, unit: str, extent: _Extent, as_histogram: bool) -> None:
    title = f"{label(name, 50)} of {extent.counts.total():,} rows"
    if len(extent.counts) > MOST_SERIES:
        title += f" (only the {MOST_SERIES} largest of {len(extent.counts)} series are drawn)"
    short_name = label(name.rpartition(".")[2], 18)
    quantity = f"{short_name} ({label(unit, 12)})" if unit else short_name
    axes.set(title=title, **{"xlabel": quantity, "ylabel": "rows"} if as_histogram else {"ylabel": quantity})
    for axis, is_whole in (
        (axes.xaxis, as_histogram and extent.is_whole),
        (axes.yaxis, as_histogram or extent.is_whole),
    ):
        if is_whole:
            axis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1))
    if name == "lead_time" and extent.least[1] < 0:
        (axes.axvline if as_histogram else axes.axhline)(
            0, color=FAULT, linestyle="--", linewidth=0.9, label="0: too late"
        )
    axes.grid(axis="y")
    axes.set_axisbelow(True)
    side_legend(axes, dot_size=5)


def _extents(values: Values) -> dict[str | None, _Extent]:
    extents: dict[str | None, _Extent] = {}
    for owner, times, numbers in values():
        extent = extents.setdefault(owner.unit, _Extent())
        extent.counts[owner] += len(times)
        extent.least = np.fmin(extent.least, [np.fmin.reduce(times), numbers.min()])
        extent.most = np.fmax(extent.most, [np.fmax.reduce(times), numbers.max()])
        extent.is_whole = extent.is_whole and bool((numbers % 1 == 0).all()) and owner.unit != "s"
    return extents


def _thinned(values: Values, extents: dict[str | None, _Extent]) -> dict[Owner, tuple[Array, Array]]:
    """Of the points in one cell of a fine grid, only the first is drawn."""
    is_taken = {owner: np.zeros(_GRID[0] * _GRID[1], bool) for each in extents.values() for owner in each.owners}
    kept = {owner: [np.zeros((2, 0), np.float64)] for owner in is_taken}
    for owner, times, numbers in (each for each in values() if each[0] in is_taken):
        extent = extents[owner.unit]
        points = np.stack((times, numbers))[:, ~np.isnan(times)]
        shares = (points.T - extent.least) / np.where(extent.most > extent.least, extent.most - extent.least, 1)
        columns, heights = (shares * (np.array(_GRID, np.intp) - 1)).astype(np.intp).T
        cells, firsts = np.unique(columns * _GRID[1] + heights, return_index=True)
        kept[owner].append(points[:, firsts[~is_taken[owner][cells]]])
        is_taken[owner][cells] = True
    return {owner: tuple(np.concatenate(parts, axis=1)) for owner, parts in kept.items()}


def _histograms(values: Values, extents: dict[str | None, _Extent]) -> dict[Owner, tuple[Array, Array]]:
    found: dict[Owner, tuple[Array, Array]] = {}
    for extent in extents.values():
        least, most = float(extent.least[1]), float(extent.most[1])
        if extent.is_whole:  # each bar then holds equally many whole numbers
            width = (most - least) // _BARS + 1
            edges = least - 0.5 + width * np.arange((most - least) // width + 2, dtype=np.float64)
        else:
            edges = np.histogram_bin_edges([least, most], _BARS)
        found |= {owner: (edges, np.zeros(len(edges) - 1, np.int64)) for owner in extent.owners}
    for owner, _, numbers in (each for each in values() if each[0] in found):
        edges, counts = found[owner]
        counts += np.histogram(numbers, edges)[0]
    return found
