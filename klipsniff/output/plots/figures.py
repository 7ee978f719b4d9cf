"""Every figure of one analysis, by name: of the capture or of the log, whichever the verdict rests on."""

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

from klipsniff.diagnosis.inputs import Inputs
from klipsniff.errors import KlipsniffError
from klipsniff.measurements.series import SHORTEST_RATE_SECONDS, Series, round_step
from klipsniff.output.panels.base import Panels
from klipsniff.output.panels.capture import CapturePanels
from klipsniff.output.panels.log import LogPanels
from klipsniff.output.panels.model import NoData
from klipsniff.store.dump_rows import dumped_names, dumped_rows
from klipsniff.store.filters.conditions import Askable, Name
from klipsniff.store.filters.filter import Filter, unknown_name
from klipsniff.store.question import Question
from klipsniff.store.row import ROW_FIELDS
from klipsniff.store.rows import Rows
from klipsniff.store.series import Sampler, is_near
from klipsniff.store.store import Store, summary_of
from klipsniff.vocabulary import PANELS, PLOTS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_INTERVALS = 2000
_RATE_INTERVALS = 250
_SHORTEST_SPAN = 0.002


class Figures:
    """matplotlib loads only once the capture has been read, so that it can have the memory that the batches had."""

    def __init__(self, inputs: Inputs, store: Store | None, filter: Filter) -> None:
        self._inputs = inputs
        self._store = store
        self._filter = filter
        self._question = Question.to(store, filter) if store else None
        self.summary = summary_of(inputs, store)
        self._log = inputs.log if self.summary.is_of_log else None
        if not (self._log or store):
            raise KlipsniffError("there is no log and no capture to plot")
        length = max(run.end + run.offset for run in self._log.runs) if self._log else self.summary.capture["duration"]
        if length is not None and (filter.start or 0) > length:
            raise KlipsniffError(f"--start {filter.start:g} is past the end, which is at {length:,.1f} s")
        self._span = max(filter.start or 0.0, 0.0), min(math.inf if filter.end is None else filter.end, length or 0.0)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the plots that this kind of evidence can give."""
        return ("overview", *self._panels.makers) if self._log else tuple(name for name in PLOTS if name != "host")

    def figure(self, name: str) -> "Figure":
        if name not in PLOTS:
            raise KlipsniffError(f"there is no plot called {name!r}; choose from {', '.join(PLOTS)}")
        with _drawing(name):
            from klipsniff.output.plots import timeline

            if name == "overview":
                if self._log:
                    self._panels.require_data()
                found, notes = self._panels.all()
                return timeline.overview(
                    self.summary, [each for own in found.values() for each in own], notes, self._span
                )
            if name in PANELS:
                return timeline.of_panels(self.summary, self._panels.named(name), self._span)
            if self._log or not self._store:
                raise NoData("it needs a capture")
            return self._of_a_capture(name, self._store)

    def of_field(self, name: str, as_histogram: bool) -> "Figure":
        if self._store:
            Question.to(self._store, self._filter, also=[name])
        elif self._log and (words := unknown_name(Name(name), ROW_FIELDS, dumped_names(self._log))):
            raise KlipsniffError(words)
        with _drawing(name):
            from klipsniff.output.plots.field import field_figure

            return field_figure(self._messages, name, as_histogram, (self._filter.start, self._filter.end))

    def _messages(self) -> Iterator[Askable]:
        if self._store:
            return self._rows()
        assert self._log
        return (picked.rows for picked in dumped_rows(self._log, self._filter))

    def _rows(self) -> Iterator[Rows]:
        assert self._store and self._question
        return (picked.rows for picked in self._question.rows(self._store.chunks()))

    @cached_property
    def _panels(self) -> Panels:
        start, end = self._span
        length = max(end - start, _SHORTEST_SPAN)
        rate_step = round_step(max(length / _RATE_INTERVALS, SHORTEST_RATE_SECONDS))
        series = Series.even(start, max(start, end), rate_step, round_step(length / _MOST_INTERVALS))
        if self._log:
            if self._filter.thins:
                raise KlipsniffError(
                    "these plots of a log come from its Stats lines, so a filter applies only to --field"
                )
            return LogPanels(self.summary, series, {run: run.offset for run in self._log.runs})
        assert self._store and self._question
        question = Question(self._filter.at_any_time(), self._question.foreign)
        near = (each for each in self._store.chunks() if is_near(each.outline, start, end))
        Sampler(self.summary.bridges, self._filter).fill(series, question.by_chunk(near))
        return CapturePanels(self.summary, series, self._store.outcome.lost_positions)

    def _of_a_capture(self, name: str, store: Store) -> "Figure":
        from klipsniff.output.plots import closeup, signals, traffic

        filter = self._filter
        match name:
            case "traffic":
                return traffic.by_name(self.summary, self._rows())
            case "round-trip-distribution":
                return traffic.round_trips(self.summary, self._rows())
            case "spectrum":
                return signals.spectrum(store.chunks(), filter)
            case "path" if filter.thins:
                raise NoData("it shows no rows, so a filter does not apply")
            case "path":
                return signals.path(store.outcome, any(each.channels for each in store.chunks()), *self._span)
        window = None if filter.start is None or filter.end is None else (filter.start, filter.end)
        assert self._question
        wanted = Question(filter.at_any_time(), self._question.foreign)
        return closeup.closeup(self.summary, store.chunks(), wanted, window)


@contextlib.contextmanager
def _drawing(name: str) -> Iterator[None]:
    from klipsniff.output.plots import style

    try:
        with style.styled():
            yield
    except NoData as reason:
        raise KlipsniffError(f"no {name} plot: {reason}") from None
