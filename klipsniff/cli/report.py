import argparse
from pathlib import Path

from klipsniff.cli.options import Commands, add_capture, add_knowledge, command


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "report",
        run,
        "put the verdict, plots and messages on one page",
        "report mycanlog -o report.html",
        "report mycanlog --format markdown",
    )
    add_capture(parser)
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="default: report.html, or standard output for markdown"
    )
    parser.add_argument("--format", choices=("html", "markdown"), help="default: markdown for a .md file, else html")
    add_knowledge(parser)


def run(options: argparse.Namespace) -> None:
    from klipsniff.analysis.analyzer import Analyzer
    from klipsniff.analysis.summary import summarise
    from klipsniff.cli.running import Setup, announce, batches, warn_of_input
    from klipsniff.output import wording
    from klipsniff.output.listing import Listing
    from klipsniff.output.report import html_report, markdown_report

    named_markdown = options.output is not None and options.output.suffix.lower() in (".md", ".markdown")
    markdown = options.format == "markdown" or (options.format is None and named_markdown)
    path, setup = options.output or Path("-" if markdown else "report.html"), Setup(options)
    with setup.open() as pipeline, setup.writing(path) as file:
        if markdown:
            analyzer = Analyzer(pipeline, options.bitrate)
            analyzer.run(batches(pipeline))
            text = markdown_report(summary := summarise(analyzer))
        else:
            listing = Listing(setup.row_maker(pipeline))
            gallery = setup.gallery(pipeline, listing.feed)
            text, summary = html_report(gallery, listing), gallery.summary
        file.write(text.encode(errors="replace"))
    warn_of_input(pipeline)
    announce(path, wording.headline(summary))
