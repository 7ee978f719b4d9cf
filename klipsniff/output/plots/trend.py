"""Each board's errors and round trips, print by print."""

import itertools

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from klipsniff.output.panels.colours import COLOURS, FAULT, GREY
from klipsniff.output.plots.style import label, sheet, side_legend, styled
from klipsniff.output.text.change_words import link_label
from klipsniff.traffic.comparison import WORSE
from klipsniff.traffic.trend import BoardInPrint, Trend


def trend_figure(trend: Trend) -> Figure:
    boards: dict[int, dict[int, BoardInPrint]] = {}
    for number, each in enumerate(trend.prints, 1):
        for board in each.boards:
            boards.setdefault(board.link, {})[number] = board

    def tick(number: float, _: int) -> str:
        date = trend.prints[int(number) - 1].date if 1 <= number <= len(trend.prints) else None
        return f"{number:.0f}\n{(date or '')[:10]}"

    with styled():
        figure, (errors, trips) = sheet([2.0, 1.4], top=0.35, bottom=0.7)
        for own, colour in zip(boards.values(), itertools.cycle(COLOURS)):
            name = label(link_label(own[max(own)]))
            errors.plot(
                list(own),
                [each.bursts_per_hour for each in own.values()],
                ".-",
                color=colour,
                label=name,
                clip_on=False,
            )
            if timed := {number: each.round_trip * 1000 for number, each in own.items() if each.round_trip is not None}:
                trips.plot(list(timed), list(timed.values()), ".-", color=colour, label=name)
        for place, change in enumerate(trend.changes):
            at, colour = (change.print or 0) + 0.5, FAULT if change.change == WORSE else GREY
            errors.axvline(at, color=colour, linestyle="--", linewidth=0.9)
            words = f"{label(link_label(change))} {change.change} "
            errors.text(
                at,
                0.97 - place % 4 * 0.08,
                words,
                color=colour,
                size=8,
                ha="right",
                va="top",
                transform=errors.get_xaxis_transform(),
            )
        errors.set(title="Errors", ylabel="bursts an hour", xlim=(0.5, len(trend.prints) + 0.5))
        errors.tick_params(labelbottom=False)
        trips.set(title="Usual round trip", ylabel="ms", xlabel="print")
        trips.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
        trips.xaxis.set_major_formatter(FuncFormatter(tick))
        for axes in (errors, trips):
            axes.set_ylim(0, max(axes.get_ylim()[1] * 1.1, 1))
            axes.grid(axis="y")
            side_legend(axes)
    return figure
