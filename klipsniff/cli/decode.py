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
    from klipsniff.cli.shared.setup import Setup
    from klipsniff.printer.log.runs import KlippyLog
    from klipsniff.store.filters.filter import Filter


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "decode",
        run,
        "print every message, annotated",
        "decode mycanlog",
        "decode mycanlog --node 5 --name 'trsync_*' --start 12 --end 14",
        "decode mycanlog --where 'name == queue_step and lead_time < 50ms' --context 3",
        "decode mycanlog --bytes --where 'line == 1200'",
        "decode mycanlog --format jsonl",
    )
    add_capture(parser)
    add_row_format(parser, "text", "default: text")
    add_filters(parser)
    add_knowledge(parser)


def run(options: argparse.Namespace) -> None:
    from klipsniff.cli.shared.setup import opened

    with opened(options, prompt=True) as setup:
        if setup.inputs.log and not setup.inputs.pipeline:
            _decode_log(setup.inputs.log, setup.filter, options)
            setup.warn_of_input()
        else:
            _decode_capture(setup, options)


def _decode_capture(setup: "Setup", options: argparse.Namespace) -> None:
    from klipsniff.cli.shared.progress import output_is_file
    from klipsniff.output.text.row_printer import RowPrinter, lines_for
    from klipsniff.store.question import Question

    filter = setup.filter
    store = setup.needed_store(one_pass=True, shows_progress=output_is_file(sys.stdout))
    question = Question(filter, setup.inputs.knowledge.foreign) if options.frames else Question.to(store, filter)
    printer = RowPrinter(lines_for(question, setup.inputs.printer, options.format, options.frames, options.bytes))
    for chunk in store.chunks():
        for notice in chunk.outline.notices:
            warn(notice)
        printer.feed(chunk)
    for note in store.notes:
        warn(note)
    setup.warn_of_input()
    if not options.frames and (mistake := question.mistake()):
        raise mistake
    if not printer.has_printed:
        nodes = ", ".join(sorted({str(key.node) for key in setup.pipeline.nodes}, key=int)) or "none"
        hint = "`export --table traffic` lists the names" if options.name else f"the capture's nodes are: {nodes}"
        warn(f"no row passes the filters; {filter.hint() or hint}")


def _decode_log(log: "KlippyLog", filter: "Filter", options: argparse.Namespace) -> None:
    from klipsniff.output.text.dump_lines import dump_lines
    from klipsniff.store.dump_rows import dumped_rows

    if options.frames or options.bytes:
        flag = "--frames" if options.frames else "--bytes"
        raise KlipsniffError(f"{log.origin.name}: a klippy.log holds no frames, so leave out {flag}")
    if not sum(map(sys.stdout.buffer.write, dump_lines(dumped_rows(log, filter), options.format))):
        dumped = any(run.dumps for run in log.runs)
        warn(
            "no row passes the filters" if dumped else "klippy dumps messages only at a shutdown, and this log has none"
        )
