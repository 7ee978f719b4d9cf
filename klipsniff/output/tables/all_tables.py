"""Every table of a capture or a log, chunk by chunk, for `export` and the Python API alike."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from klipsniff.columns import Coded
from klipsniff.decoding.dump_rows import dumped_rows, table_of
from klipsniff.decoding.filter import Filter
from klipsniff.decoding.pipeline import SMALL_BATCH, Batch
from klipsniff.decoding.rows import RowMaker, Table
from klipsniff.diagnosis.diagnose import Analysis
from klipsniff.diagnosis.inputs import Inputs
from klipsniff.diagnosis.summary import Summary
from klipsniff.measurements.series import Series
from klipsniff.output.tables.growing import TableMaker
from klipsniff.output.tables.schemas import arranged, from_records
from klipsniff.output.tables.signals import latest_signals
from klipsniff.output.tables.summaries import summary_tables


class Tables:
    # Both are there once the chunks have run out.
    analysis: Analysis
    summary: Summary

    def __init__(self, inputs: Inputs, filter: Filter, timing: Series, for_plots: Sequence[Series] = ()) -> None:
        self._inputs = inputs
        self._filter = filter
        self._timing = timing
        self._for_plots = for_plots

    def chunks(self, names: Collection[str], batches: Iterable[Batch] | None = None) -> Iterator[tuple[str, Table]]:
        """Each table yields at least one chunk, so that an empty one still has its columns."""
        inputs = self._inputs
        rest = {}
        self.analysis = Analysis(inputs, [*self._for_plots, self._timing] if "timing" in names else self._for_plots)
        if inputs.pipeline and (analyzer := self.analysis.analyzer):
            inputs.pipeline.batch_frames = SMALL_BATCH
            maker = TableMaker(RowMaker(inputs.pipeline, self._filter, inputs.knowledge.foreign), names)
            for batch in self.analysis.watch(batches):
                yield from maker.feed(batch)
                if "signals" in names:
                    yield "signals", latest_signals(analyzer.meters, self._filter)
            yield from maker.finish()
            analyzer.meters.history.forget()
        else:
            rest = {name: from_records(name, []) for name in names if name != "messages"}
            yield from self._dumped_messages() if "messages" in names else ()
        self.summary = self.analysis.summary()
        rest |= summary_tables(self.summary, self._timing, self._filter, inputs.knowledge.printer)
        yield from ((name, table) for name, table in rest.items() if name in names)

    def _dumped_messages(self) -> Iterator[tuple[str, Table]]:
        log = self._inputs.log
        for rows in chain([[]], dumped_rows(log, self._filter) if log else ()):
            unknown = Coded([None], np.zeros(len(rows), np.intp))
            yield "messages", arranged("messages", table_of(rows) | {"lead_time": unknown, "block": unknown})
