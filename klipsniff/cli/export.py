"""`klipsniff export`: tables, cuts, and annotated pcapng."""

import argparse
import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

from klipsniff.cli.shared.options import Commands, add_capture, add_filters, add_knowledge, comma_list, command, number
from klipsniff.errors import KlipsniffError
from klipsniff.vocabulary import NO_SIGNALS, TABLE_FORMATS, TABLES, TRAFFIC_TABLES

if TYPE_CHECKING:
    from klipsniff.cli.shared.setup import Setup

_OF_FRAMES = ("pcapng", "log", "asc")
_FORMATS = (*TABLE_FORMATS, *_OF_FRAMES)


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "export",
        run,
        "write tables, a cut of a capture, or a pcapng annotated for Wireshark",
        "export mycanlog -o tables/",
        "export mycanlog -o blocks.parquet --table blocks",
        "export mycanlog -o steps.csv --message queue_step --node 5",
        "export mycanlog -o annotated.pcapng",
        "export mycanlog -o cut.pcapng --start 10 --end 20",
    )
    add_capture(parser)
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="PATH",
        help="a folder for all tables, a file for one, or - for standard output",
    )
    parser.add_argument("--format", choices=_FORMATS, help="default: from the file's name, else csv")
    which = parser.add_mutually_exclusive_group()
    which.add_argument(
        "--table",
        action="extend",
        type=comma_list(TABLES),
        help=f"{', '.join(TABLES)} (default: all for a folder, messages for a file)",
    )
    which.add_argument(
        "--message", metavar="NAME", help="one message as a wide table, with a column for each parameter"
    )
    parser.add_argument(
        "--interval", type=number(0.001), default=1.0, metavar="SECONDS", help="of the timing table (default: 1)"
    )
    add_filters(parser)
    add_knowledge(parser)


def run(options: argparse.Namespace) -> None:
    from klipsniff.cli.shared.destinations import output_plan
    from klipsniff.cli.shared.setup import opened

    file, format = output_plan(options.output, options.format, _FORMATS)
    tables = list(dict.fromkeys(options.table or (["messages"] if file else TABLES)))
    if options.message and options.name:
        raise KlipsniffError("--message chooses the name, so leave out --name")
    if options.message:
        options.name = [options.message]
    if format in _OF_FRAMES and (options.table or options.message):
        raise KlipsniffError(f"a .{format} file holds frames, so --table and --message do not apply")
    if file and len(tables) > 1:
        raise KlipsniffError(f"{options.output}: a file holds one table; name a folder for several")
    names = ["".join(c if c.isalnum() else "_" for c in options.message)] if options.message else tables
    with opened(options) as setup:
        if format in _OF_FRAMES:
            _export_frames(setup, format, file or Path(options.output, f"capture.{format}"))
        else:
            paths = {name: file or Path(options.output, f"{name}.{format}") for name in names}
            _export_tables(options, setup, format, paths)


def _export_tables(options: argparse.Namespace, setup: "Setup", format: str, paths: dict[str, Path]) -> None:
    from klipsniff.cli.shared.destinations import announce
    from klipsniff.cli.shared.options import warn
    from klipsniff.diagnosis.words import plural
    from klipsniff.output.tables.all_tables import OF_THE_ANALYSIS, Tables
    from klipsniff.output.tables.writers import TableWriter, check_available

    check_available(format)
    with contextlib.ExitStack() as stack:
        writers = {name: TableWriter(stack.enter_context(setup.writing(path)), format) for name, path in paths.items()}
        for writer in writers.values():
            stack.callback(writer.close)
        store = setup.store(one_pass=not (options.message or {*OF_THE_ANALYSIS, *TRAFFIC_TABLES} & paths.keys()))
        tables = Tables(setup.inputs, store, setup.filter, options.interval)
        if options.message:
            (writer,) = writers.values()
            writer.write_wide(tables.messages)
            if not writer.rows:
                warn(f"no message called {options.message} was decoded; `--table traffic` lists the names")
        else:
            for name, piece in tables.pieces(paths):
                writers[name].write(name, piece)
        if (unfiltered := sorted(OF_THE_ANALYSIS & paths.keys())) and options.where:
            warn(f"--where chooses rows, so it does not apply to the {' and '.join(unfiltered)} table")
        if options.table and "signals" in paths and store:
            lacking = "no signal passes the filters" if store.chunk(len(store.outlines) - 1).channels else NO_SIGNALS
            for note in store.notes if writers["signals"].rows else [lacking]:
                warn(note)
    setup.warn_of_input()
    for name, path in paths.items():
        announce(path, plural(writers[name].rows, "row"))


def _export_frames(setup: "Setup", format: str, path: Path) -> None:
    from klipsniff.cli.shared.destinations import announce
    from klipsniff.diagnosis.words import plural
    from klipsniff.output.interchange.cuts import extent_of, write_frames
    from klipsniff.store.cuts import Cut, Decoded
    from klipsniff.store.question import Question

    with setup.writing(path) as file:
        store = setup.needed_store()
        question = Question.to(store, setup.filter)
        cut = Cut(None if setup.filter.takes_all else question.by_chunk(store.chunks()))
        capture = Decoded(setup.inputs, store.outcome.summary, store.chunks)
        count = write_frames(file, format, capture, cut, extent_of(setup.filter))
        setup.warn_of_input()
        if not count:
            raise KlipsniffError("no row passes the filters, so there is nothing to write")
    announce(path, plural(count, "frame"))
