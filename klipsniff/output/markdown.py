"""A short report for a forum or a bug tracker."""

import re
from collections.abc import Sequence
from pathlib import PurePath

from klipsniff import __version__
from klipsniff.diagnosis.summary import Summary
from klipsniff.output.document import Document, Grid, Heading
from klipsniff.output.sharing import shareable
from klipsniff.output.text import summary_words as wording

_MOST_FINDINGS = 12
_MOST_NODES = 16
_MOST_LINES = 40
_MARKUP = re.compile(r"[\\`*\[\]<>|~&$@#!]|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9])|:(?=//)")


def _plain(text: str) -> str:
    return _MARKUP.sub(lambda match: "\\" + match[0], shareable(text))


def _table(rows: Sequence[Sequence[str]]) -> str:
    head, *body = ("| " + " | ".join(map(_plain, row)) + " |" for row in rows)
    return "\n".join([head, "|" + " --- |" * len(rows[0]), *body])


def markdown_of(document: Document) -> str:
    parts = []
    for part in document:
        if isinstance(part, Grid):
            parts.append(_table([part.headings, *part.rows]))
        else:
            text = _plain(part.text.replace("`", ""))
            parts.append(
                f"#### {text}" if isinstance(part, Heading) else f"**{text}**" if part.tone == "lead" else text
            )
    return "\n\n".join(parts) + "\n"


def markdown_report(summary: Summary) -> str:
    verdict = summary.verdict
    (headings, facts) = wording.node_table(summary)
    parts = [f"### {_plain(summary.headline)}", *(_plain(line.replace("`", "")) for line in wording.lead_in(summary))]
    for label, texts in wording.reasoning(verdict):
        bullet = "1." if label == wording.TRY_FIRST else "-"
        parts += [f"**{label}**", "\n".join(f"{bullet} {_plain(text.replace('`', ''))}" for text in texts)]
    if failures := wording.failure_rows(summary)[-_MOST_FINDINGS:]:
        parts.append(_table([["failure at", "cause", "to blame", "what happened"], *failures]))
    if remarks := wording.remarks(summary):
        shown = [
            ["symptom" if each.is_symptom else each.finding.severity, each.finding.code, each.text]
            for each in remarks[:_MOST_FINDINGS]
        ]
        if more := len(remarks) - len(shown):
            shown.append(["", "", f"and {more} more"])
        parts.append(_table([["severity", "finding", "what happened"], *shown]))
    if checks := wording.check_rows(summary):
        parts.append(_table([["status", "check", "result"], *checks]))
    if headings:
        parts.append(_table([row[: _MOST_NODES + 1] for row in (["", *headings], *facts)]))
    lines = (wording.capture_lines(summary) + summary.notes)[:_MOST_LINES]
    lines.append(f"{PurePath(summary.capture['name']).name}, read by klipsniff {__version__}")
    return "\n\n".join([*parts, "\n".join(f"- {_plain(line)}" for line in lines)]) + "\n"
