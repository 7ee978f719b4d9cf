"""`klipsniff traffic`: who uses the bus, and how much room is left."""

import argparse

from klipsniff.cli.shared.options import (
    Commands,
    add_capture,
    add_document_options,
    add_filters,
    add_knowledge,
    comma_list,
    command,
)


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "traffic",
        run,
        "show what fills the bus, how fast the boards answer, and whether more would fit",
        "traffic mycanlog --config printer.cfg",
        "traffic mycanlog --add eddy",
        "traffic mycanlog --start 10 --end 20 --format markdown",
        "traffic ~/printer_data/logs/klippy.log",
    )
    add_capture(parser)
    parser.add_argument(
        "--add",
        action="extend",
        default=[],
        type=comma_list(),
        metavar="WHAT",
        help="put more on the bus: accelerometer, eddy, or a board's name or id for a second one like it",
    )
    add_document_options(parser)
    add_filters(parser, with_context=False)
    add_knowledge(parser)


def run(options: argparse.Namespace) -> None:
    from klipsniff.cli.shared.results import show_result
    from klipsniff.cli.shared.setup import opened
    from klipsniff.output.text.traffic_words import traffic_document
    from klipsniff.traffic.survey import additions, traffic_of

    with opened(options) as setup:
        added = additions(options.add, setup.inputs.printer)
        report = traffic_of(setup.inputs, setup.store(one_pass=True, keeps=False), setup.filter, added)
    setup.warn_of_input()
    show_result(report, traffic_document, options)
