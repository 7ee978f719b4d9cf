"""`klipsniff report`: one page of HTML, or Markdown."""

import argparse
from pathlib import Path

from klipsniff.cli.shared.options import Commands, add_capture, add_knowledge, command


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "report",
        run,
        "put the verdict, a timeline that you can zoom, and the messages on one page",
        "report mycanlog -o report.html",
        "report mycanlog --format markdown",
    )
    add_capture(parser)
    parser.add_argument(
        "-o",
        "--output",
        metavar="PATH",
        help="a file or a folder; default: report.html, or standard output for markdown",
    )
    parser.add_argument("--format", choices=("html", "markdown"), help="default: markdown for a .md file, else html")
    add_knowledge(parser)
    parser.set_defaults(for_sharing=True, every_stats_field=True)


def run(options: argparse.Namespace) -> None:
    from klipsniff.cli.shared.destinations import announce, output_plan
    from klipsniff.cli.shared.setup import opened
    from klipsniff.diagnosis.diagnose import Analysis
    from klipsniff.output.report.markdown import markdown_report
    from klipsniff.output.report.page import html_report
    from klipsniff.store.store import summary_of

    stated = {"markdown": "md"}.get(options.format, options.format)
    named, format = output_plan(options.output or ("-" if stated == "md" else "report.html"), stated, ("html", "md"))
    path = named or Path(options.output, f"report.{format}")
    with opened(options) as setup, setup.writing(path) as file:
        if format == "md":
            summary = Analysis(setup.inputs).run(setup.batches())
            text = markdown_report(summary)
        else:
            summary = summary_of(setup.inputs, store := setup.store())
            text = html_report(setup.inputs, summary, store)
        setup.warn_of_input()
        file.write(text.encode(errors="replace"))
    announce(path, summary.verdict.title)
