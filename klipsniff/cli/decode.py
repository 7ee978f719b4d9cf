"""`klipsniff decode`: a row for each message or frame."""

import argparse
import sys
from typing import TYPE_CHECKING

from klipsniff.cli.shared.options import (
    Commands,
    add_capture,
    add_filters,
    add_knowledge,
    add_row_format,
    command,
    warn,
)
from klipsniff.errors import KlipsniffError

if TYPE_CHECKING:
    from klipsniff.decoding.filter import Filter
    from klipsniff.printer.log.runs import KlippyLog


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "decode",
        run,
        "print every message, annotated",
        "decode mycanlog",
        "decode mycanlog --node 5 --name 'trsync_*' --start 12 --end 14",
        "decode mycanlog --format jsonl",
    )
    add_capture(parser)
    add_row_format(parser, "text", "default: text")
    add_filters(parser)
    add_knowledge(parser)


def run(options: argparse.Namespace) -> None:
    from klipsniff.cli.shared.progress import batches, output_is_file
    from klipsniff.cli.shared.setup import opened
    from klipsniff.measurements.signals.annotation import with_signals
    from klipsniff.output.text.row_printer import RowPrinter

    with opened(options, prompt=True) as setup:
        if setup.inputs.log and not setup.inputs.pipeline:
            _decode_log(setup.inputs.log, setup.filter, options)
            setup.warn_of_input()
            return
        pipeline = setup.pipeline
        printer = RowPrinter(setup.row_maker(pipeline), options.format, options.frames, warn)
        read = batches(pipeline, show=output_is_file(sys.stdout) and pipeline.source.again is not None)
        for batch in with_signals(read, pipeline, warn):
            printer.feed(batch)
        setup.warn_of_input()
        if not printer.has_printed:
            nodes = ", ".join(sorted({str(key.node) for key in pipeline.nodes}, key=int)) or "none"
            hint = "`export --table traffic` lists the names" if options.name else f"the capture's nodes are: {nodes}"
            warn(f"no row passes the filters; {hint}")


def _decode_log(log: "KlippyLog", filter: "Filter", options: argparse.Namespace) -> None:
    from klipsniff.decoding.dump_rows import dumped_rows
    from klipsniff.output.text.dump_lines import dump_lines

    if options.frames:
        raise KlipsniffError(f"{log.origin.name}: a klippy.log holds no frames, so leave out --frames")
    if not sum(map(sys.stdout.buffer.write, dump_lines(dumped_rows(log, filter), options.format))):
        dumped = any(run.dumps for run in log.runs)
        warn(
            "no row passes the filters" if dumped else "klippy dumps messages only at a shutdown, and this log has none"
        )
