"""`klipsniff report`: one page of HTML, or Markdown."""

import argparse
from pathlib import Path

from klipsniff.cli.shared.options import Commands, add_capture, add_knowledge, add_time_range, command
from klipsniff.errors import KlipsniffError


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "report",
        run,
        "put the verdict, the timeline, the messages and their bytes into one page to share",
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
    add_time_range(parser)
    add_knowledge(parser)
    parser.set_defaults(for_sharing=True)


def run(options: argparse.Namespace) -> None:
    from klipsniff.cli.shared.destinations import announce, output_plan
    from klipsniff.cli.shared.setup import opened

    stated = {"markdown": "md"}.get(options.format, options.format)
    named, format = output_plan(options.output or ("-" if stated == "md" else "report.html"), stated, ("html", "md"))
    path = named or Path(options.output, f"report.{format}")
    if format == "md" and (options.start, options.end) != (None, None):
        raise KlipsniffError("Markdown has only the verdict, which is on all the time; leave out --start and --end")
    options.log_in_full = format == "html"
    with opened(options) as setup, setup.writing(path) as file:
        if format == "md":
            from klipsniff.diagnosis.diagnose import Analysis
            from klipsniff.output.markdown import markdown_report

            summary = Analysis(setup.inputs).run(setup.batches())
            content = markdown_report(summary).encode(errors="replace")
        else:
            from klipsniff.store.store import summary_of
            from klipsniff.web.report import html_report

            summary = summary_of(setup.inputs, store := setup.store())
            content = html_report(setup.inputs, summary, store, options.start, options.end)
        setup.warn_of_input()
        file.write(content)
    announce(path, summary.verdict.title)
