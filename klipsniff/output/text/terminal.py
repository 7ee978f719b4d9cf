"""The analysis, and other documents, on a terminal."""

import re
import shutil
from typing import TextIO

from klipsniff.diagnosis.summary import Summary
from klipsniff.diagnosis.words import listed
from klipsniff.output.document import Document, Grid, Heading, Paragraph
from klipsniff.output.safe import wants_colour
from klipsniff.output.text import summary_words as wording
from klipsniff.output.text.layout import Cell, TextLayout, wrapped

SEVERITY_STYLES = {"error": "bold red", "warning": "bold yellow", "info": "dim"}
_STATUS_STYLES = SEVERITY_STYLES | {"ok": "green", "unknown": "dim"}
_LONG_COMMAND = re.compile(r"`((?:sudo|echo|printf|~/)[^`]{50,})`")
_TONE_STYLES = {"": "", "lead": "bold", "quiet": ""}
_BAR_COLUMN = 16
_FACT_COLUMN = 24
_NODE_COLUMN = 27
_LABEL_COLUMN = 12
_WIDTH_OFF_TERMINAL = 100
_WIDEST = 120


def show_summary(summary: Summary, stream: TextIO, only_checks: bool = False) -> None:
    """`only_checks` leaves out the other findings and the table of the boards."""
    layout = _layout_for(stream)
    _add_verdict(layout, summary)
    # A command that was wrapped cannot be pasted.
    if commands := [each for step in summary.verdict.steps for each in _LONG_COMMAND.findall(step)]:
        _add_heading(layout, "To copy")
        for command in commands:
            layout.line(command)
    if failures := wording.failure_rows(summary):
        _add_heading(layout, "Failures")
        layout.columns([list(map(Cell, row)) for row in failures])
    if summary.checks:
        _add_checks(layout, summary)
    if not only_checks:
        _add_findings(layout, summary)
        _add_facts(layout, summary)
    stream.write("".join(f"{line}\n" for line in layout.lines))


def show_document(document: Document, stream: TextIO) -> None:
    layout = _layout_for(stream)
    for before, part in zip([None, *document], document, strict=False):
        if isinstance(before, Grid) and not isinstance(part, Heading):
            layout.line()
        if isinstance(part, Heading):
            _add_heading(layout, part.text)
        elif isinstance(part, Paragraph):
            layout.paragraph(part.text, _TONE_STYLES[part.tone])
        else:
            bars = ["", *(_bar(share) for share in part.bars)] if part.bars else [""] * (len(part.rows) + 1)
            rows = [[Cell(text, "dim") for text in part.headings], *(list(map(Cell, row)) for row in part.rows)]
            layout.columns([[*row, Cell(bar)] for row, bar in zip(rows, bars, strict=True)], len(part.headings) + 1)
    stream.write("".join(f"{line}\n" for line in layout.lines))


def _bar(share: float) -> str:
    whole, eighths = divmod(round(share * _BAR_COLUMN * 8), 8)
    return "█" * whole + " ▏▎▍▌▋▊▉"[eighths].strip()


def _layout_for(stream: TextIO) -> TextLayout:
    width = min(shutil.get_terminal_size().columns, _WIDEST) if stream.isatty() else _WIDTH_OFF_TERMINAL
    return TextLayout(max(width, 2 * _LABEL_COLUMN), wants_colour(stream))


def _add_heading(layout: TextLayout, text: str) -> None:
    layout.line()
    layout.line(text, "bold")


def _add_verdict(layout: TextLayout, summary: Summary) -> None:
    verdict = summary.verdict
    layout.paragraph(summary.headline, SEVERITY_STYLES[summary.findings[0].severity] if verdict.cause else "bold green")
    for text in wording.lead_in(summary):
        layout.paragraph(text)
    rows: list[list[Cell]] = []
    for label, texts in wording.reasoning(verdict):
        if label == wording.TRY_FIRST and rows:
            rows.append([Cell(""), Cell("")])
        if label == wording.TRY_FIRST and len(texts) > 1:
            texts = _numbered(texts, layout.width - _LABEL_COLUMN)
        rows += [[Cell("" if number else label, "bold"), Cell(text)] for number, text in enumerate(texts)]
    if rows:
        layout.line()
        layout.columns(rows)


def _numbered(steps: list[str], width: int) -> list[str]:
    lines = []
    for number, step in enumerate(steps, 1):
        first, *rest = wrapped(step, width - len("1. "))
        lines += [f"{number}. {first}", *(f"   {line}" for line in rest)]
    return lines


def _add_checks(layout: TextLayout, summary: Summary) -> None:
    layout.line()
    checks = wording.check_rows(summary)
    layout.columns([[Cell(status, _STATUS_STYLES[status]), Cell(name), Cell(text)] for status, name, text in checks])
    for note in summary.notes:
        layout.paragraph(note)


def _add_findings(layout: TextLayout, summary: Summary) -> None:
    if remarks := wording.remarks(summary):
        _add_heading(layout, "Also found" if summary.verdict.cause else "Found")
        layout.columns([_finding_row(each, summary.is_of_log) for each in remarks])


def _finding_row(remark: wording.Remark, of_log: bool) -> list[Cell]:
    finding = remark.finding
    text = remark.text
    if finding.severity != "info" and not of_log:  # a log's sentences have their lines
        text += f" See {'lines' if len(finding.lines) > 1 else 'line'} {listed(finding.lines, 4)}."
    rank = Cell("  led to", "dim") if remark.is_symptom else Cell(finding.severity, SEVERITY_STYLES[finding.severity])
    return [rank, Cell(finding.code), Cell(text)]


def _add_facts(layout: TextLayout, summary: Summary) -> None:
    headings, facts = wording.node_table(summary)
    at_once = max((layout.width - _FACT_COLUMN) // _NODE_COLUMN, 1)
    for start in range(0, len(headings), at_once):
        shown = slice(start, start + at_once)
        rows = [[Cell(""), *(Cell(heading, "bold") for heading in headings[shown])]]
        rows += [[Cell(label, "dim"), *map(Cell, values[shown])] for label, *values in facts]
        layout.line()
        layout.columns(rows, wrapping=len(headings[shown]))
    layout.line()
    for line in wording.capture_lines(summary) + wording.dictionary_lines(summary):
        layout.paragraph(line)
    for note in summary.notes:
        layout.paragraph(f"Note: {note}")
