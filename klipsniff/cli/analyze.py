"""`klipsniff analyze`: the verdict, on a terminal or as JSON."""

import argparse

from klipsniff.cli.shared.options import Commands, add_capture, add_knowledge, add_verdict_options, command


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "analyze",
        run,
        "say what went wrong, on which node, when, and what to do",
        "analyze ~/printer_data/logs/klippy.log",
        "analyze http://printer.local",
        "analyze mycanlog",
        "analyze mycanlog --klippy-log ~/printer_data/logs/klippy.log",
    )
    add_capture(parser)
    add_verdict_options(parser)
    add_knowledge(parser)


def run(options: argparse.Namespace) -> int:
    from klipsniff.cli.shared.results import show_verdict
    from klipsniff.cli.shared.setup import opened
    from klipsniff.diagnosis.diagnose import Analysis

    with opened(options) as setup:
        summary = Analysis(setup.inputs).run(setup.batches())
    setup.warn_of_input()
    return show_verdict(summary, options)
