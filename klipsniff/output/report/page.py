"""The report: one HTML page that needs nothing else, or a short summary in Markdown."""

import base64
import io
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import PurePath
from typing import TYPE_CHECKING

import jinja2

from klipsniff import __version__
from klipsniff.decoding.filter import Filter
from klipsniff.decoding.pipeline import Batch, Pipeline
from klipsniff.decoding.rows import RowMaker
from klipsniff.diagnosis.diagnose import Analysis
from klipsniff.diagnosis.inputs import Inputs
from klipsniff.diagnosis.results import Finding
from klipsniff.diagnosis.summary import Summary
from klipsniff.errors import KlipsniffError
from klipsniff.measurements.series import plot_series
from klipsniff.output.plots.excerpts import Excerpt, clipped
from klipsniff.output.plots.galleries import gallery_of
from klipsniff.output.report.search_table import DumpListing, Listing
from klipsniff.output.safe import printable
from klipsniff.output.text import summary_words as wording
from klipsniff.printer.redaction.words import own_sentence

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from klipsniff.output.plots.gallery import Gallery

# Together with the listing's share, these keep the page under 5 MB.
_MOST_FINDINGS, _MOST_IN_DETAIL, _MOST_NODES, _MOST_LINES = 60, 12, 16, 40
_CLOSEUP_BYTES = 1_000_000
_LONGEST_TEXT = 700
_MARKDOWN_FINDINGS = 12
_PLOTS = {
    "path": "The toolhead from above",
    "round-trip-distribution": "Distribution of ack round trips",
    "traffic": "Traffic by message name",
}
_MARKUP = re.compile(r"[\\`*\[\]<>|~&$@#!]|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9])|:(?=//)")


@dataclass
class _Detail:
    finding: Finding
    explanation: str
    excerpt: Excerpt | None = None
    image: str | None = None


def _image(figure: "Figure") -> str:
    from klipsniff.output.plots.style import save

    png = io.BytesIO()
    save(figure, png, "png")
    return base64.b64encode(png.getvalue()).decode()


def _tidy(value: object) -> object:
    """Applied to all that the template prints, before it is escaped."""
    return clipped(printable(own_sentence(value)), _LONGEST_TEXT) if type(value) is str else value


def _details(summary: Summary, gallery: "Gallery | None") -> list[_Detail]:
    from klipsniff.output.plots.style import NoData

    pairs = list(zip(summary.findings, summary.groups, strict=True))[:_MOST_FINDINGS]
    details = [_Detail(each, group.type.explanation) for each, group in pairs]
    if not gallery:
        return details
    for detail, (_, group) in zip(details[:_MOST_IN_DETAIL], pairs, strict=False):
        if (detail.finding, group) in summary.on_axis():
            detail.excerpt = Excerpt.around(summary.shown_for(group))
    gallery.gather([detail.excerpt for detail in details if detail.excerpt])
    spent = 0
    for detail in details:
        if detail.excerpt and spent < _CLOSEUP_BYTES:
            try:
                detail.image = _image(gallery.closeup(detail.excerpt))
                spent += len(detail.image)
            except NoData:
                continue
    return details


def _overviews(gallery: "Gallery") -> tuple[dict[str, str], list[str]]:
    """The images by their descriptions, and why others are left out."""
    images, left_out = {"Timing overview": _image(gallery.overview(with_verdict=False))}, []
    for name, words in _PLOTS.items():
        try:
            images |= {words: _image(gallery.figure(name))} if name in gallery.names else {}
        except KlipsniffError as reason:
            left_out.append(f"There is {reason}.")
    return images, left_out


def html_report(inputs: Inputs, read: Callable[[Pipeline], Iterable[Batch]]) -> tuple[Summary, str]:
    """`read` may show the progress of reading a capture."""
    series, pipeline = plot_series(), inputs.pipeline
    analysis = Analysis(inputs, [series])
    listing: Listing | DumpListing | None = None
    if pipeline:
        listing = Listing(RowMaker(pipeline, Filter(), inputs.knowledge.foreign))
        for batch in analysis.watch(read(pipeline)):
            listing.feed(batch)
    summary = analysis.summary()
    if summary.is_of_log and inputs.log:
        listing = DumpListing(inputs.log)
    return summary, _page(summary, gallery_of(analysis, summary, series, read) if listing else None, listing)


def _page(summary: Summary, gallery: "Gallery | None", listing: Listing | DumpListing | None) -> str:
    details = _details(summary, gallery)
    images, left_out = _overviews(gallery) if gallery else ({}, ["There is no log and no capture to plot."])
    excerpted = [row for detail in details if detail.excerpt for row in detail.excerpt.rows]
    rows, rows_note = listing.result(excerpted) if listing else ([], "No message was heard.")
    headings, facts = wording.node_table(summary)
    notes = list(summary.notes)
    for shown, count, what in (
        (_MOST_NODES, len(headings), "nodes are listed"),
        (_MOST_FINDINGS, len(summary.findings), "findings are listed"),
        (_MOST_IN_DETAIL, len(summary.findings), "findings come with their messages and a close-up"),
    ):
        notes += [f"Only {shown} of {count} {what}; `klipsniff analyze` has all."] if count > shown else []
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("klipsniff.output.report", "."),
        autoescape=True,
        finalize=_tidy,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(
        summary=summary,
        name=PurePath(summary.capture["name"]).name,
        wording=wording,
        failures=wording.like_failures(summary)[-_MOST_FINDINGS:],
        headings=headings[:_MOST_NODES],
        facts=[[clipped(value, 80) for value in fact[: _MOST_NODES + 1]] for fact in facts],
        lines=(wording.capture_lines(summary) + wording.dictionary_lines(summary))[:_MOST_LINES],
        checks=wording.check_rows(summary),
        notes=notes[-_MOST_LINES:],
        images=images,
        left_out=left_out,
        evidence=details[0] if summary.verdict.cause else None,
        details=details[bool(summary.verdict.cause) :],
        rows=[(row.time, row.line, row.party, printable(row.text)) for row in rows],
        rows_note=rows_note,
        version=__version__,
    )


def _plain(text: str) -> str:
    return _MARKUP.sub(lambda match: "\\" + match[0], clipped(printable(own_sentence(text)), _LONGEST_TEXT))


def _table(rows: list[list[str]]) -> str:
    head, *body = ("| " + " | ".join(map(_plain, row)) + " |" for row in rows)
    return "\n".join([head, "|" + " --- |" * len(rows[0]), *body])


def markdown_report(summary: Summary) -> str:
    verdict, (headings, facts) = summary.verdict, wording.node_table(summary)
    parts = [f"### {_plain(summary.headline)}", *(_plain(line.replace("`", "")) for line in wording.lead_in(summary))]
    for label, texts in wording.reasoning(verdict):
        bullet = "1." if label == wording.TRY_FIRST else "-"
        parts += [f"**{label}**", "\n".join(f"{bullet} {_plain(text.replace('`', ''))}" for text in texts)]
    if failures := wording.failure_rows(summary)[-_MARKDOWN_FINDINGS:]:
        parts.append(_table([["failure at", "cause", "to blame", "what happened"], *failures]))
    if remarks := wording.remarks(summary):
        shown = [
            ["symptom" if each.is_symptom else each.finding.severity, each.finding.code, each.text]
            for each in remarks[:_MARKDOWN_FINDINGS]
        ]
        more = len(remarks) - len(shown)
        parts.append(
            _table([["severity", "finding", "what happened"], *shown, *([["", "", f"and {more} more"]] * (more > 0))])
        )
    if checks := wording.check_rows(summary):
        parts.append(_table([["status", "check", "result"], *checks]))
    if headings:
        parts.append(_table([row[: _MOST_NODES + 1] for row in (["", *headings], *facts)]))
    lines = (wording.capture_lines(summary) + summary.notes)[:_MOST_LINES]
    lines.append(f"{PurePath(summary.capture['name']).name}, read by klipsniff {__version__}")
    return "\n\n".join([*parts, "\n".join(f"- {_plain(line)}" for line in lines)]) + "\n"
