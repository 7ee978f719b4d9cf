"""`klipsniff live`: watch a running bus. The service runs this loop too."""

import argparse
import contextlib
import math
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from klipsniff.cli.shared.options import (
    Commands,
    Parser,
    add_filters,
    add_knowledge,
    add_row_format,
    command,
    number,
    warn,
)
from klipsniff.errors import KlipsniffError

if TYPE_CHECKING:
    from klipsniff.cli.shared.setup import Setup
    from klipsniff.sources.capture import FrameSource
    from klipsniff.sources.live import Pacer

_FLIGHT_LIMITS = {"before": 60.0, "after": 5.0, "keep": 20, "keep_mb": 200.0}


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
    add_bus_options(parser)
    parser.add_argument("--write", type=Path, metavar="FILE", help="record every frame, in candump's log format")
    add_row_format(parser, None, "print decoded rows (default: a dashboard on a terminal, else text)")
    parser.add_argument("--quiet", action="store_true", help="print only the findings and the verdict")
    group = parser.add_argument_group("flight recorder")
    group.add_argument(
        "--flight-recorder",
        type=Path,
        metavar="DIR",
        help="save the traffic around each finding above info, with a report",
    )
    add_flight_limits(group)
    add_filters(parser)
    add_knowledge(parser)


def add_bus_options(parser: Parser) -> None:
    parser.add_argument(
        "--interface", metavar="NAME", help="a python-can interface (default: its configuration, else socketcan)"
    )
    parser.add_argument("--duration", type=number(0.001), metavar="SECONDS", help="stop listening after this long")
    parser.add_argument("--replay", metavar="CAPTURE", help="play a capture, and open no bus")
    parser.add_argument("--speed", type=_speed, metavar="FACTOR", help="of the replay: a number, or max (default: 1)")


def check_bus_options(options: argparse.Namespace) -> None:
    if options.replay and (options.channel or options.interface):
        raise KlipsniffError("--replay opens no bus, so leave out the channel and --interface")
    if options.speed and not options.replay:
        raise KlipsniffError("--speed applies only to --replay")


def open_bus(
    options: argparse.Namespace, pacer: "Pacer", patience: float, stack: contextlib.ExitStack, is_service: bool = False
) -> tuple["Setup", "FrameSource"]:
    """The bus comes first: while the rest is loaded, klippy may be connecting."""
    from klipsniff.live import watch as watching
    from klipsniff.sources.live import ReplaySource

    if not options.replay:
        address = options.interface, options.channel, options.bitrate
        bus = stack.enter_context(watching.listening(*address, pacer, patience, warn, is_service))
    from klipsniff.cli import live_parts
    from klipsniff.cli.shared.setup import opened

    if not options.replay:
        return live_parts.setup_for_bus(options, is_service), bus
    setup = stack.enter_context(opened(options, options.replay))
    return setup, ReplaySource(setup.pipeline.source, pacer, options.speed or 1.0)


def add_flight_limits(group: "argparse._ActionsContainer") -> None:
    group.add_argument("--before", type=number(0), metavar="SECONDS", help="saved from before a finding (default: 60)")
    group.add_argument("--after", type=number(0), metavar="SECONDS", help="saved from after it is found (default: 5)")
    group.add_argument("--keep", type=_count, metavar="COUNT", help="the most folders to keep (default: 20)")
    group.add_argument("--keep-mb", type=number(0), metavar="MB", help="the most that they may take (default: 200)")
    group.set_defaults(**_FLIGHT_LIMITS)


def completed(options: argparse.Namespace) -> argparse.Namespace:
    """Another command's options, with those of `live --quiet` for the rest."""
    commands = Parser().add_subparsers()
    add_command(commands)
    return argparse.Namespace(**vars(commands.choices["live"].parse_args(["--quiet"])) | vars(options))


def run(options: argparse.Namespace) -> int:
    check_bus_options(options)
    if options.write == Path("-"):
        raise KlipsniffError("--write needs a file; for frames on standard output, use --frames")
    if options.quiet and (options.format or options.frames or options.bytes or options.where):
        raise KlipsniffError("--quiet prints no rows, so leave out --format, --frames, --bytes and --where")
    if not options.flight_recorder and any(vars(options)[name] != usual for name, usual in _FLIGHT_LIMITS.items()):
        raise KlipsniffError("--before, --after, --keep and --keep-mb apply only to --flight-recorder")
    # Units that were written before `service run` existed start this. systemd sets that variable.
    return watch(options, is_service=bool(options.flight_recorder and os.environ.get("INVOCATION_ID")), notify=False)


def watch(options: argparse.Namespace, is_service: bool, notify: bool) -> int:
    """A service waits for an interface or a file that is not there."""
    from klipsniff.live import watch as watching
    from klipsniff.sources.frames import complaints
    from klipsniff.sources.live import Pacer

    shows_rows = not options.quiet and (_asks_for_rows(options) or not sys.stdout.isatty())
    interval, patience = watching.pace(
        shows_rows, is_unwatched=options.quiet and options.flight_recorder and not options.replay
    )
    pacer = Pacer(interval, options.duration)
    watching.stop_on_signals(pacer)
    with contextlib.ExitStack() as stack:
        setup, source = open_bus(options, pacer, patience, stack, is_service)
        from klipsniff.cli import live_parts
        from klipsniff.diagnosis.diagnose import Analysis
        from klipsniff.live.recording import Recording

        if options.replay and options.where and not options.frames:
            live_parts.check_names(options)
        pipeline = setup.inputs.knowledge.pipeline(source)
        analysis = Analysis(replace(setup.inputs, pipeline=pipeline))
        assert analysis.analyzer
        recording = recorder = None
        if options.flight_recorder:
            recorder = live_parts.start_recorder(options, analysis.analyzer, pipeline, pacer, notify, stack)
        if options.write:
            recording = Recording(setup.guard(options.write), source.origin, warn)
            stack.callback(recording.close)
        view = live_parts.open_view(options, shows_rows, setup, pipeline, analysis.analyzer, stack)
        watching.watch(pipeline, analysis.analyzer, view, recording, recorder)
    from klipsniff.output.text.terminal import show_summary

    for complaint in complaints(source.origin):
        warn(complaint)
    show_summary(analysis.summary(), sys.stderr if shows_rows and options.format in ("csv", "jsonl") else sys.stdout)
    if recording and recording.failure:
        warn(recording.failure)
        return 2
    return 0


def _asks_for_rows(options: argparse.Namespace) -> bool:
    has_times = (options.start, options.end) != (None, None)
    flags = options.node, options.direction, options.kind, options.name, options.where
    return any((options.format, options.frames, options.bytes, *flags, has_times))
