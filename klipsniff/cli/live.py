import argparse
import contextlib
import math
import sys
from dataclasses import replace
from pathlib import Path

from klipsniff.cli.shared.options import Commands, add_filters, add_knowledge, add_row_format, command, number, warn
from klipsniff.errors import KlipsniffError

_BEFORE, _AFTER, _KEEP = 60.0, 5.0, 20
_LOG_LAG = 3.0  # klippy gives a silent node up some seconds after klipsniff does


def _speed(text: str) -> float:
    return math.inf if text == "max" else number(0.001)(text)


def _count(text: str) -> int:
    return int(number(1)(text))


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "live",
        run,
        "watch a running bus, without ever sending to it",
        "live can0 --config ~/printer_data/config/printer.cfg",
        "live can0 --flight-recorder ~/flights --quiet",
        "live can0 --format text --name 'trsync_*'",
        "live --replay mycanlog --speed 2",
    )
    parser.add_argument("channel", nargs="?", metavar="CHANNEL", help="default: python-can's configuration, else can0")
    parser.add_argument(
        "--interface", metavar="NAME", help="a python-can interface (default: its configuration, else socketcan)"
    )
    parser.add_argument("--duration", type=number(0.001), metavar="SECONDS", help="stop after this long")
    parser.add_argument("--write", type=Path, metavar="FILE", help="record every frame, in candump's log format")
    parser.add_argument("--replay", metavar="CAPTURE", help="play a capture, and open no bus")
    parser.add_argument("--speed", type=_speed, metavar="FACTOR", help="of the replay: a number, or max (default: 1)")
    add_row_format(parser, None, "print decoded rows (default: a dashboard on a terminal, else text)")
    parser.add_argument("--quiet", action="store_true", help="print only the findings and the verdict")
    group = parser.add_argument_group("flight recorder")
    group.add_argument(
        "--flight-recorder",
        type=Path,
        metavar="DIR",
        help="save the traffic around each finding above info, with a report",
    )
    group.add_argument(
        "--before", type=number(0), default=_BEFORE, metavar="SECONDS", help="saved from before a finding (default: 60)"
    )
    group.add_argument(
        "--after", type=number(0), default=_AFTER, metavar="SECONDS", help="saved from after it is found (default: 5)"
    )
    group.add_argument(
        "--keep", type=_count, default=_KEEP, metavar="COUNT", help="the most folders to keep (default: 20)"
    )
    add_filters(parser)
    add_knowledge(parser)


def run(options: argparse.Namespace) -> int:
    if options.replay and (options.channel or options.interface):
        raise KlipsniffError("--replay opens no bus, so leave out the channel and --interface")
    if options.speed and not options.replay:
        raise KlipsniffError("--speed applies only to --replay")
    if options.write == Path("-"):
        raise KlipsniffError("--write needs a file; for frames on standard output, use --frames")
    if options.quiet and (options.format or options.frames):
        raise KlipsniffError("--quiet prints no rows, so leave out --format and --frames")
    if not options.flight_recorder and (options.before, options.after, options.keep) != (_BEFORE, _AFTER, _KEEP):
        raise KlipsniffError("--before, --after and --keep apply only to --flight-recorder")
    return _watch(options)


def _watch(options: argparse.Namespace) -> int:
    from klipsniff.cli.shared.setup import Setup, opened, settings_of
    from klipsniff.decoding.filter import Filter
    from klipsniff.diagnosis.diagnose import Analysis
    from klipsniff.inputs import known_beforehand
    from klipsniff.live import views, watch
    from klipsniff.live.flight_recorder import FlightRecorder, FlightSettings
    from klipsniff.live.recording import Recording
    from klipsniff.output.text.row_printer import DictionaryNotices, RowPrinter
    from klipsniff.output.text.terminal import show_summary
    from klipsniff.sources.capture import Source
    from klipsniff.sources.frames import complaints
    from klipsniff.sources.live import Beat, ReplaySource

    with contextlib.ExitStack() as stack:
        if options.replay:
            setup = stack.enter_context(opened(options, options.replay))
        else:
            setup = Setup(options, known_beforehand(settings_of(options), warn))
            setup.inputs.knowledge.printer.log = None  # it is over before a live bus is heard, so it gives only names
        wants_rows = (
            options.format or options.frames or setup.filter != Filter([], None, [], []) or not sys.stdout.isatty()
        )
        shows_rows = bool(wants_rows) and not options.quiet
        interval, patience = (watch.ROW_BEAT, watch.ROW_PATIENCE) if shows_rows else (watch.SLOW_BEAT, watch.SLOW_BEAT)
        if options.quiet and options.flight_recorder and not options.replay:
            interval = watch.RECORDER_BEAT
        watch.stop_on_signals(beat := Beat(interval, options.duration))
        if options.replay:
            source: Source = ReplaySource(setup.pipeline.source, beat, options.speed or 1.0)
        else:
            bus = watch.listening(options.interface, options.channel, options.bitrate, beat, patience, warn)
            source = stack.enter_context(bus)
        pipeline = setup.inputs.knowledge.pipeline(source)
        analysis = Analysis(replace(setup.inputs, pipeline=pipeline))
        analyzer = analysis.analyzer
        assert analyzer
        recording = recorder = None
        if options.flight_recorder:
            window = options.before, options.after, options.keep
            log = options.klippy_log, 0.0 if options.replay else _LOG_LAG
            settings = FlightSettings(options.flight_recorder, *window, _for_reports(options), *log)
            recorder = FlightRecorder(settings, analyzer, pipeline.objects, warn)
            stack.callback(recorder.close)
        if options.write:
            recording = Recording(setup.guard(options.write), source.origin, warn)
            stack.callback(recording.close)
        if shows_rows:
            view = views.line_view(
                RowPrinter(setup.row_maker(pipeline), options.format or "text", options.frames, warn), warn
            )
        elif options.quiet:
            view = views.line_view(DictionaryNotices(warn), warn)
        else:
            view = stack.enter_context(views.dashboard_view(analyzer, source))
        watch.watch(pipeline, analyzer, view, recording, recorder)
    for complaint in complaints(source.origin):
        warn(complaint)
    show_summary(analysis.summary(), sys.stderr if shows_rows and options.format in ("csv", "jsonl") else sys.stdout)
    if recording and recording.failure:
        warn(recording.failure)
        return 2
    return 0


def _for_reports(options: argparse.Namespace) -> list[str]:
    named = [("--config", options.config), ("--bitrate", options.bitrate)]
    return ["--no-infer"] * options.no_infer + [
        f"{flag}={value}" for flag, value in [*named, *(("--dbc", path) for path in options.dbc)] if value
    ]
