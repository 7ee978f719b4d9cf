"""What the panels of a capture and of a log share."""

from collections.abc import Callable, Hashable

from klipsniff.diagnosis.summary import Summary
from klipsniff.measurements.series import Fold, Measure, Series
from klipsniff.output.panels.colours import nodes_to_draw
from klipsniff.output.panels.model import MS, RESEND_MS, Curve, Limit, NoData, Panel, Style

_STYLES = {Fold.SUM: Style.COUNTS, Fold.MAX: Style.HIGHEST, Fold.MIN: Style.LOWEST}


class Panels:
    makers: dict[str, Callable[[], list[Panel]]]  # by the name of the plot, in the order of the overview
    _when_empty: str
    _other_source: str  # that the other plots need

    def __init__(self, summary: Summary, series: Series) -> None:
        self._summary = summary
        self._series = series
        self._nodes = nodes_to_draw(summary)

    def named(self, name: str) -> list[Panel]:
        if name not in self.makers:
            raise NoData(f"it needs {self._other_source}")
        self.require_data()
        return self.makers[name]()

    def require_data(self) -> None:
        if self._series.is_empty:
            raise NoData(self._when_empty)

    def all(self) -> tuple[dict[str, list[Panel]], list[str]]:
        """Those that have data, by name; and sentences that say why the others have none."""
        found = {}
        left_out = dict[str, list[str]]()
        for name in self.makers:
            try:
                found[name] = self.named(name)
            except NoData as reason:
                left_out.setdefault(str(reason), []).append(name)
        notes = [f"Left out: {', '.join(names)} ({reason})." for reason, names in left_out.items()]
        if len(self._nodes) < len(self._summary.nodes):
            notes.append(f"Only {len(self._nodes)} of {len(self._summary.nodes)} boards are drawn.")
        return found, notes

    def _dots(self, key: Hashable, measure: Measure, label: str, colour: str, scale: float = 1) -> list[Curve]:
        """One curve, or none if it has no data."""
        times, values = self._series.binned(key, measure).points(self._series.has_neighbours)
        return [Curve(label, colour, _STYLES[measure.fold], times, values * scale)] if len(times) else []

    def _for_each_node(self, measure: Measure, scale: float = 1) -> list[Curve]:
        return [
            curve for node in self._nodes for curve in self._dots(node.key, measure, node.label, node.colour, scale)
        ]

    def _round_trips(self, title: str, lacking: str) -> list[Panel]:
        curves = required(self._for_each_node(Measure.ROUND_TRIP_MAX, MS), lacking)
        limit = Limit(RESEND_MS, f"{RESEND_MS} ms: resend")
        return [Panel(title, "ms", curves, limit, always_shown=(0.1, 100), logarithmic=True)]


def required(curves: list[Curve], lacking: str) -> list[Curve]:
    if not curves:
        raise NoData(lacking)
    return curves
