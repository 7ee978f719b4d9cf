"""The parts of `live`, each built from its options. This is loaded only once the bus is open."""

import argparse
import contextlib
import os
from dataclasses import replace

from klipsniff.cli.shared.options import warn
from klipsniff.cli.shared.setup import Setup, settings_of
from klipsniff.decoding.pipeline import Pipeline
from klipsniff.diagnosis.reason.analyzer import Analyzer
from klipsniff.errors import KlipsniffError
from klipsniff.inputs import known_beforehand, open_inputs
from klipsniff.live import views
from klipsniff.live.flight_recorder import FlightRecorder
from klipsniff.live.flight_store import FlightStore, StoreSettings
from klipsniff.output.text.row_printer import RowPrinter, lines_for
from klipsniff.service.notifier import Notifier
from klipsniff.sources.live import Pacer
from klipsniff.store.chunker import Chunker
from klipsniff.store.question import Question

_LOG_LAG = 3.0  # klippy gives a silent node up some seconds after klipsniff does


def setup_for_bus(options: argparse.Namespace, is_service: bool) -> Setup:
    """The log is over before the bus is heard, so it gives only names."""
    settings = settings_of(options)
    if is_service and settings.config:
        settings = replace(settings, klippy_log=None)  # it can be large, and the config has the names
    try:
        inputs = known_beforehand(settings, warn)
    except KlipsniffError as error:
        if not is_service:
            raise
        warn(f"{error}; going on without it")
        options.config = None
        inputs = known_beforehand(replace(settings, config=None, klippy_log=None), warn)
    inputs.printer.log = inputs.printer.log_text = None
    return Setup(options, inputs)


def check_names(options: argparse.Namespace) -> None:
    """A file that is replayed can say at once whether the filter's names are right."""
    if os.path.isfile(options.replay):
        with (
            open_inputs(options.replay, settings_of(options), lambda _: None) as inputs,
            contextlib.closing(Setup(options, inputs)) as setup,
        ):
            Question.to(setup.needed_store(one_pass=True, shows_progress=False), setup.filter)


def start_recorder(
    options: argparse.Namespace,
    analyzer: Analyzer,
    pipeline: Pipeline,
    pacer: Pacer,
    notify: bool,
    stack: contextlib.ExitStack,
) -> FlightRecorder:
    named = [("--config", options.config), ("--bitrate", options.bitrate), *(("--dbc", path) for path in options.dbc)]
    report_options = [f"{flag}={value}" for flag, value in named if value]
    if options.no_infer:
        report_options.append("--no-infer")
    limits = options.keep, int(options.keep_mb * 1e6)
    log = options.klippy_log, 0.0 if options.replay else _LOG_LAG
    store = FlightStore(StoreSettings(options.flight_recorder, *limits, report_options, *log), warn)
    stack.callback(lambda: store.close(in_a_hurry=pacer.stopped))
    recorder = FlightRecorder(store, options.before, options.after, analyzer, pipeline.objects)
    stack.callback(recorder.close)
    if notify and (printers_file := options.config or options.klippy_log):
        logs = options.klippy_log.absolute().parent if options.klippy_log else None
        comms = printers_file.absolute().parent.parent / "comms"
        stack.callback(Notifier(comms, logs, store, recorder, warn).close)
    return recorder


def open_view(
    options: argparse.Namespace,
    shows_rows: bool,
    setup: Setup,
    pipeline: Pipeline,
    analyzer: Analyzer,
    stack: contextlib.ExitStack,
) -> views.View:
    if shows_rows:
        question = Question(setup.filter, setup.inputs.knowledge.foreign)
        lines = lines_for(question, pipeline.printer, options.format or "text", options.frames, options.bytes)
        return views.row_view(
            Chunker(pipeline, None, analyzer), RowPrinter(lines), None if options.frames else question, warn
        )
    if options.quiet:
        return views.quiet_view(warn)
    return stack.enter_context(views.dashboard_view(analyzer, pipeline, setup.inputs.knowledge.foreign))
