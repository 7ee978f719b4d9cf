"""`klipsniff export`: tables, and annotated pcapng."""

import argparse
import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

from klipsniff.cli.shared.options import Commands, add_capture, add_filters, add_knowledge, comma_list, command, number
from klipsniff.errors import KlipsniffError
from klipsniff.vocabulary import NO_SIGNALS, TABLE_FORMATS, TABLES

if TYPE_CHECKING:
    from klipsniff.cli.shared.setup import Setup

_FORMATS = (*TABLE_FORMATS, "pcapng")


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "export",
        run,
        "write tables, or a pcapng annotated for Wireshark",
        "export mycanlog -o tables/",
        "export mycanlog -o blocks.parquet --table blocks",
        "export mycanlog -o steps.csv --message queue_step --node 5",
        "export mycanlog -o annotated.pcapng",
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
    if format == "pcapng" and (options.table or options.message):
        raise KlipsniffError("a pcapng holds frames, so --table and --message do not apply")
    if file and len(tables) > 1:
        raise KlipsniffError(f"{options.output}: a file holds one table; name a folder for several")
    names = ["".join(c if c.isalnum() else "_" for c in options.message)] if options.message else tables
    with opened(options) as setup:
        if format == "pcapng":
            _export_pcapng(setup, file or Path(options.output, "capture.pcapng"))
        else:
            paths = {name: file or Path(options.output, f"{name}.{format}") for name in names}
            _export_tables(options, setup, format, paths)


def _export_tables(options: argparse.Namespace, setup: "Setup", format: str, paths: dict[str, Path]) -> None:
    from klipsniff.cli.shared.destinations import announce
    from klipsniff.cli.shared.options import warn
    from klipsniff.diagnosis.words import plural
    from klipsniff.output.tables.all_tables import Tables
    from klipsniff.output.tables.summaries import timing_series
    from klipsniff.output.tables.writers import TableWriter, check_available

    check_available(format)
    series = timing_series(options.interval, options.start, options.end)
    with contextlib.ExitStack() as stack:
        writers = {name: TableWriter(stack.enter_context(setup.writing(path)), format) for name, path in paths.items()}
        for writer in writers.values():
            stack.callback(writer.close)
        tables = Tables(setup.inputs, setup.filter, series)
        chunks = tables.chunks(["messages"] if options.message else paths, setup.batches())
        if options.message:
            (writer,) = writers.values()
            writer.write_wide(chunk for _, chunk in chunks)
            if not writer.rows:
                warn(f"no message called {options.message} was decoded; `--table traffic` lists the names")
        else:
            for name, chunk in chunks:
                writers[name].write(name, chunk)
        if options.table and "signals" in paths and (analyzer := tables.analysis.analyzer):
            for note in analyzer.meters.signals.notes if writers["signals"].rows else [NO_SIGNALS]:
                warn(note)
    setup.warn_of_input()
    for name, path in paths.items():
        announce(path, plural(writers[name].rows, "row"))


def _export_pcapng(setup: "Setup", path: Path) -> None:
    from klipsniff.cli.shared.destinations import announce
    from klipsniff.cli.shared.progress import batches
    from klipsniff.diagnosis.diagnose import Analysis
    from klipsniff.diagnosis.words import plural
    from klipsniff.output.interchange.pcapng import PcapngWriter

    # A finding can be settled long after its frame, so the findings come from a first reading.
    first = setup.pipeline
    with setup.writing(path) as file:
        summary = Analysis(setup.inputs).run(setup.batches())
        second = setup.inputs.knowledge.again(first)
        writer = PcapngWriter(file, setup.row_maker(second), summary, first.origin)
        for batch in batches(second, "Writing"):
            writer.write(batch)
    setup.warn_of_input()
    announce(path, plural(writer.rows, "frame"))
