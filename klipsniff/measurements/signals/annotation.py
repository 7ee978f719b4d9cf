"""Values in real units, for rows that are printed without an analysis."""

from collections.abc import Iterable, Iterator

from klipsniff.decoding.pipeline import Batch, Pipeline
from klipsniff.errors import Warn
from klipsniff.measurements.clock import Clocks
from klipsniff.measurements.run_state import RunState
from klipsniff.measurements.schedule import Schedule
from klipsniff.measurements.series import SeriesRecorder
from klipsniff.measurements.signals.meter import Signals


def with_signals(batches: Iterable[Batch], pipeline: Pipeline, warn: Warn) -> Iterator[Batch]:
    series_recorder = SeriesRecorder(())
    config = pipeline.printer.settings
    clocks = Clocks(series_recorder)
    run_state = RunState()
    schedule = Schedule(series_recorder)
    signals = Signals(config, series_recorder)
    for batch in batches:
        if config.sections:
            tables = clocks.feed(batch)
            (running, stops) = run_state.feed(batch)
            batch.lead = schedule.feed(batch, tables, running)
            signals.feed(batch, tables, running, stops)
        yield batch
    for note in signals.notes:
        warn(note)
