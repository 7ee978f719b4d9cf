"""The analysis on a terminal. Everything goes in as rich's Text, so that nothing in it is read as markup."""

import re
from collections.abc import Sequence
from typing import TextIO

from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from klipsniff.diagnosis.results import Finding
from klipsniff.diagnosis.summary import Summary
from klipsniff.diagnosis.words import listed
from klipsniff.output.safe import printable, wants_colour
from klipsniff.output.text import summary_words as wording

SEVERITY_STYLES = {"error": "bold red", "warning": "bold yellow", "info": "dim"}
_STATUS_STYLES = SEVERITY_STYLES | {"ok": "green", "unknown": "dim"}
_LONG_COMMAND = re.compile(r"`((?:sudo|echo|printf|~/)[^`]{50,})`")
_NODE_COLUMN = 27
_WIDTH_OFF_TERMINAL, _WIDEST = 100, 120


def plain(text: str, style: str = "") -> Text:
    return Text(printable(text), style=style)


def console_for(stream: TextIO) -> Console:
    colour = wants_colour(stream)
    width = None if stream.isatty() else _WIDTH_OFF_TERMINAL
    return Console(
        file=stream,
        force_terminal=stream.isatty(),
        color_system="standard" if colour else None,
        width=width,
        highlight=False,
    )


def show_summary(summary: Summary, stream: TextIO) -> None:
    console = console_for(stream)
    console.width = min(console.width, _WIDEST)
    rest = _check_parts(summary) if summary.checks else [*_finding_parts(summary), *_fact_parts(summary, console.width)]
    with console.capture() as captured:
        console.print(*_verdict_parts(summary), sep="\n")
        # A command that was wrapped cannot be pasted.
        if commands := [each for step in summary.verdict.steps for each in _LONG_COMMAND.findall(step)]:
            console.print(Text(), plain("To copy", "bold"), *map(plain, commands), sep="\n", soft_wrap=True)
        console.print(*_failure_parts(summary), *rest, sep="\n")
    console.file.write("".join(line.rstrip() + "\n" for line in captured.get().splitlines()))


def _verdict_parts(summary: Summary) -> list[RenderableType]:
    verdict = summary.verdict
    style = SEVERITY_STYLES[summary.findings[0].severity] if verdict.cause else "bold green"
    parts: list[RenderableType] = [plain(summary.headline, style), *map(plain, wording.lead_in(summary))]
    rows: list[list[RenderableType]] = []
    for label, texts in wording.reasoning(verdict):
        if label == wording.TRY_FIRST and rows:
            rows.append([Text(), Text()])
        if label == wording.TRY_FIRST and len(texts) > 1:
            steps = _grid([[plain(f"{number}."), plain(text)] for number, text in enumerate(texts, 1)], gap=1)
            rows.append([plain(label, "bold"), steps])
        else:
            rows.append([plain(label, "bold"), Group(*map(plain, texts))])
    return [*parts, Text(), _grid(rows)] if rows else parts


def _failure_parts(summary: Summary) -> list[RenderableType]:
    rows = [list(map(plain, row)) for row in wording.failure_rows(summary)]
    return [Text(), plain("Failures", "bold"), _grid(rows)] if rows else []


def _check_parts(summary: Summary) -> list[RenderableType]:
    rows = [
        [plain(status, _STATUS_STYLES[status]), plain(name), plain(text)]
        for status, name, text in wording.check_rows(summary)
    ]
    return [Text(), _grid(rows), *map(plain, summary.notes)]


def _finding_parts(summary: Summary) -> list[RenderableType]:
    rows = [_remark(each, summary.is_of_log) for each in wording.remarks(summary)]
    return [Text(), plain("Also found" if summary.verdict.cause else "Found", "bold"), _grid(rows)] if rows else []


def _fact_parts(summary: Summary, width: int) -> list[RenderableType]:
    parts: list[RenderableType] = []
    headings, facts = wording.node_table(summary)
    at_once = max((width - 24) // _NODE_COLUMN, 1)
    for start in range(0, len(headings), at_once):
        table = Table(box=None, pad_edge=False)
        table.add_column(style="dim", no_wrap=True)
        for heading in headings[start : start + at_once]:
            table.add_column(plain(heading), overflow="fold")
        for label, *values in facts:
            table.add_row(*map(plain, [label, *values[start : start + at_once]]))
        parts += [Text(), table]
    parts += [Text(), *map(plain, wording.capture_lines(summary) + wording.dictionary_lines(summary))]
    return parts + [plain(f"Note: {note}") for note in summary.notes]


def _grid(rows: Sequence[Sequence[RenderableType]], gap: int = 2) -> Table:
    """Only the last column wraps."""
    table = Table.grid(padding=(0, gap, 0, 0))
    for last in [False] * (len(rows[0]) - 1) + [True]:
        table.add_column(no_wrap=not last, overflow="fold")
    for row in rows:
        table.add_row(*row)
    return table


def _remark(remark: wording.Remark, of_log: bool) -> list[Text]:
    finding, text = remark.finding, remark.text
    if finding.severity != "info" and not of_log:  # a log's sentences have their lines
        text += f" See {_lines(finding)}."
    rank = plain("  led to", "dim") if remark.is_symptom else plain(finding.severity, SEVERITY_STYLES[finding.severity])
    return [rank, plain(finding.code), plain(text)]


def _lines(finding: Finding) -> str:
    return f"line{'s' * (len(finding.lines) > 1)} {listed(finding.lines, 4)}"
