"""The page as one piece of HTML that needs nothing else. The server and the report differ only in its back end."""

import base64
import hashlib
from functools import cache
from pathlib import Path, PurePath

import jinja2

from klipsniff import __version__
from klipsniff.diagnosis.summary import Summary
from klipsniff.output.safe import clipped, printable
from klipsniff.output.sharing import shareable
from klipsniff.output.text import summary_words as wording
from klipsniff.output.text.traffic_words import traffic_document
from klipsniff.traffic.results import TrafficReport
from klipsniff.web.sections import Sections

_APP = Path(__file__).parent / "app"
# Each may use those before it.
_FIRST = ("dom", "words", "language")
_BACK_ENDS = {False: ("served",), True: ("unpacking", "blocks", "binning", "embedded")}
_PAGE = ("state", "drawing", "lanes", "wire", "timeline", "list", "links", "panes", "filterbar", "main")
_MOST_NODES = 16
_MOST_LINES = 40


@cache
def _templates(is_shared: bool) -> jinja2.Environment:
    clean = shareable if is_shared else printable
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(_APP),
        autoescape=True,
        finalize=lambda value: clean(value) if type(value) is str else value,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def story_html(
    summary: Summary, traffic: TrafficReport | None, is_shared: bool, more_notes: list[str], is_live: bool = False
) -> str:
    """The verdict and all that is said beside it."""
    sections = Sections(summary)
    verdict = sections.verdict(is_live)
    failures = sections.failures()
    findings = sections.findings()
    headings, facts = wording.node_table(summary)
    notes = list(summary.notes)
    if len(headings) > _MOST_NODES:
        notes.append(f"Only {_MOST_NODES} of {len(headings)} boards are listed; `klipsniff analyze` has all.")
    if sections.untold():
        notes.append(f"{sections.untold()} more findings are left out; `klipsniff analyze` has all.")
    boards = [
        (heading, [(fact[0], clipped(fact[place], 80)) for fact in facts if fact[place] != "-"])
        for place, heading in enumerate(headings[:_MOST_NODES], 1)
    ]
    return (
        _templates(is_shared)
        .get_template("story.html")
        .render(
            has_cause=bool(summary.verdict.cause),
            verdict=verdict,
            failures=failures,
            findings=findings,
            checks=wording.check_rows(summary),
            boards=boards,
            lines=(wording.capture_lines(summary) + wording.dictionary_lines(summary))[:_MOST_LINES],
            traffic=traffic_document(traffic) if traffic and traffic.buses else [],
            notes=notes[-_MOST_LINES:],
            limits=more_notes,
        )
    )


def page_html(name: str, title: str = "", story: str = "", data: str | None = None) -> str:
    """A report has its story and its data. The server's page fetches them."""
    scripts = (*_FIRST, *_BACK_ENDS[data is not None], *_PAGE)
    script = "\n".join(['"use strict";', *((_APP / f"{each}.js").read_text(encoding="utf-8") for each in scripts)])
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    return (
        _templates(data is not None)
        .get_template("page.html")
        .render(
            name=PurePath(name).name,
            title=title,
            story=story,
            data=data,
            policy=policy if data is not None else f"{policy}; connect-src 'self'",
            styles=(_APP / "page.css").read_text(encoding="utf-8"),
            script=script,
            version=__version__,
        )
    )
