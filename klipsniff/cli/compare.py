"""`klipsniff compare`: what changed between two recordings, or over many prints."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from klipsniff.cli.shared.options import Commands, add_document_options, add_knowledge, command
from klipsniff.errors import KlipsniffError
from klipsniff.vocabulary import PLOT_FORMATS

if TYPE_CHECKING:
    from klipsniff.traffic.trend import Trend


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "compare",
        run,
        "say whether the links got better or worse, between two recordings or over many prints",
        "compare before.log after.log",
        "compare ~/printer_data/logs --plot trend.png",
        "compare http://printer.local",
    )
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="FILE",
        help="two captures, logs or flights: before and after. Any other number of them, a folder of logs or flights, "
        "or a printer's address gives a row for each print",
    )
    parser.add_argument(
        "--plot", metavar="FILE", help="draw each print's errors and round trips, as .png, .svg or .pdf"
    )
    add_document_options(parser)
    add_knowledge(parser)


def run(options: argparse.Namespace) -> None:
    from klipsniff.cli.shared.recordings import each_print, is_one_recording, whole_recording
    from klipsniff.cli.shared.results import show_result
    from klipsniff.output.text.change_words import comparison_document, trend_document
    from klipsniff.traffic.comparison import compare
    from klipsniff.traffic.trend import trend_of

    if len(options.inputs) == 2 and all(map(is_one_recording, options.inputs)):
        if options.plot:
            raise KlipsniffError("--plot draws many prints; give more than two files, a folder or a printer's address")
        show_result(compare(*(whole_recording(each, options) for each in options.inputs)), comparison_document, options)
        return
    trend = trend_of(each_print(options.inputs, options))
    if options.plot:
        _plot(trend, options.plot)
    show_result(trend, trend_document, options)


def _plot(trend: "Trend", output: str) -> None:
    from klipsniff.cli.shared.destinations import announce, output_plan
    from klipsniff.files import replacing
    from klipsniff.output.plots.style import save
    from klipsniff.output.plots.trend import trend_figure

    if output == "-":
        raise KlipsniffError("--plot needs a file, since the table goes to standard output")
    named, format = output_plan(output, None, PLOT_FORMATS)
    path = named or Path(output, f"trend.{format}")
    with replacing(path) as temporary, temporary.open("wb") as file:
        save(trend_figure(trend), file, format)
    announce(path)
