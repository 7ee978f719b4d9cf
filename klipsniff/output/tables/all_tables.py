"""Every table of a capture or a log, piece by piece, for `export` and the Python API alike."""

from collections.abc import Collection, Iterator
from functools import cached_property

from klipsniff.diagnosis.inputs import Inputs
from klipsniff.diagnosis.summary import Summary
from klipsniff.measurements.series import Series
from klipsniff.output.tables import growing, summaries
from klipsniff.output.tables.schemas import SCHEMAS, arranged, from_records
from klipsniff.output.tables.traffic import Totals
from klipsniff.store.contents import Table
from klipsniff.store.dump_rows import DumpRows, check_names, dumped_rows
from klipsniff.store.filters.filter import Filter
from klipsniff.store.question import Question
from klipsniff.store.rows import Rows
from klipsniff.store.series import Sampler, is_near
from klipsniff.store.store import Store, summary_of
from klipsniff.traffic.results import TrafficReport
from klipsniff.traffic.survey import traffic_of
from klipsniff.vocabulary import TRAFFIC_TABLES

OF_THE_ANALYSIS = {"nodes", "findings", "timing"}


class Tables:
    def __init__(self, inputs: Inputs, store: Store | None, filter: Filter, interval: float = 1.0) -> None:
        summaries.check_interval(interval)
        self.inputs = inputs
        self.store = store
        self.filter = filter
        self._interval = interval
        self._question = Question.to(store, filter) if store else None
        if inputs.log and not store:
            check_names(inputs.log, filter)

    @cached_property
    def summary(self) -> Summary:
        return summary_of(self.inputs, self.store)

    def under(self, filter: Filter) -> "Tables":
        """The same with another filter."""
        other = Tables(self.inputs, self.store, filter, self._interval)
        vars(other).update(summary=self.summary, _parent=self)  # whose end closes the store
        return other

    def messages(self) -> Iterator[Rows | DumpRows]:
        """At least once, so that an empty table still has its columns."""
        yield DumpRows([])
        if self.store and self._question:
            yield from (picked.rows for picked in self._question.rows(self.store.chunks()))
        elif self.inputs.log:
            yield from (picked.rows for picked in dumped_rows(self.inputs.log, self.filter))

    def pieces(self, names: Collection[str]) -> Iterator[tuple[str, Table]]:
        """Each table yields at least one."""
        yield from ((name, from_records(name, [])) for name in names if name != "messages")
        of_rows = set(names) - OF_THE_ANALYSIS - set(TRAFFIC_TABLES)
        if of_rows == {"messages"} or (not self.store and "messages" in names):
            yield from (("messages", arranged("messages", rows.columns())) for rows in self.messages())
        elif of_rows:
            yield from self._of_chunks(names)
        if "nodes" in names:
            yield "nodes", summaries.nodes_table(self.summary, self.filter)
        if "findings" in names:
            yield "findings", summaries.findings_table(self.summary, self.filter)
        if "timing" in names and self.store:
            yield "timing", summaries.timing_table(self.summary, self.filter, *self._timing(self.store))
        for name in (each for each in TRAFFIC_TABLES if each in names):
            yield name, from_records(name, list(map(vars, getattr(self._traffic, name))))

    @cached_property
    def _traffic(self) -> TrafficReport:
        return traffic_of(self.inputs, self.store, self.filter)

    def _of_chunks(self, names: Collection[str]) -> Iterator[tuple[str, Table]]:
        if not (self.store and self._question):
            return
        totals = Totals()
        if "messages" in names:
            yield "messages", arranged("messages", DumpRows([]).columns())
        for ahead in growing.Ahead.each(self._question.by_chunk(self.store.chunks())):
            rows = ahead.rows
            if "frames" in names and (ahead.is_wanted or self.filter.overlaps(*ahead.chunk.outline.times)):
                yield "frames", growing.frames_table(ahead, self.filter)
            if "signals" in names:
                yield "signals", growing.signals_table(ahead.chunk, self.filter)
            if not len(rows):
                continue
            if "blocks" in names:
                yield "blocks", growing.blocks_table(ahead)
            if "messages" in names:
                yield "messages", {name: rows.column(name) for name in SCHEMAS["messages"]}
            if "admin" in names:
                yield "admin", growing.admin_table(rows)
            if "traffic" in names:
                totals.add(rows)
        if "traffic" in names:
            yield "traffic", totals.table()

    def _timing(self, store: Store) -> tuple[Series, float]:
        edges, interval = summaries.timing_edges(self.summary, self.filter, self._interval)
        series = Series(edges, end=self.filter.end)
        near = (Rows(chunk) for chunk in store.chunks() if is_near(chunk.outline, edges[0], edges[-1]))
        return Sampler(self.summary.bridges).fill(series, near, with_signals=False), interval
