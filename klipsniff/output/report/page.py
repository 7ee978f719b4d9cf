"""The report: one HTML page that needs nothing else."""

import importlib.util
from pathlib import Path, PurePath

import jinja2

from klipsniff import __version__
from klipsniff.diagnosis.inputs import Inputs
from klipsniff.diagnosis.summary import Summary
from klipsniff.errors import KlipsniffError
from klipsniff.output.report.sections import Sections, commonest_messages
from klipsniff.output.report.sharing import shareable
from klipsniff.output.report.timeline import PageTimeline, timeline_of
from klipsniff.output.report.traffic import TableRow
from klipsniff.output.safe import clipped
from klipsniff.output.text import summary_words as wording
from klipsniff.store.store import Store

_FOLDER = Path(__file__).parent
_SCRIPTS = ("view", "resample", "lanes", "wire", "marks", "table", "gestures", "main")  # each may use those before it
_MOST_NODES = 16
_MOST_LINES = 40
_ROWS_WITHOUT_SCRIPTS = 40


def html_report(inputs: Inputs, summary: Summary, store: Store | None) -> str:
    return _page(summary, timeline_of(inputs, summary, store))


def chart_library(name: str) -> str:
    """One of uPlot's files. The package that carries them is found, but never run."""
    package = importlib.util.find_spec("youplot")
    if not package or not package.origin:
        raise KlipsniffError("the report needs the package youplot; install klipsniff again")
    return (Path(package.origin).parent / "vendor" / name).read_text(encoding="utf-8")


def _page(summary: Summary, timeline: PageTimeline | None) -> str:
    sections = Sections(summary)
    verdict = sections.verdict()
    failures = sections.failures()
    findings = sections.findings()
    headings, facts = wording.node_table(summary)
    notes = list(summary.notes)
    if len(headings) > _MOST_NODES:
        notes.append(f"Only {_MOST_NODES} of {len(headings)} nodes are listed; `klipsniff analyze` has all.")
    if sections.untold():
        notes.append(f"{sections.untold()} more findings are left out; `klipsniff analyze` has all.")
    scripts = [(_FOLDER / "scripts" / f"{name}.js").read_text(encoding="utf-8") for name in _SCRIPTS]
    return _template().render(
        summary=summary,
        name=PurePath(summary.capture["name"]).name,
        verdict=verdict,
        failures=failures,
        findings=findings,
        checks=wording.check_rows(summary),
        headings=headings[:_MOST_NODES],
        facts=[[clipped(value, 80) for value in fact[: _MOST_NODES + 1]] for fact in facts],
        lines=(wording.capture_lines(summary) + wording.dictionary_lines(summary))[:_MOST_LINES],
        traffic=commonest_messages(summary),
        notes=notes[-_MOST_LINES:],
        timeline=timeline,
        first_rows=_first_rows(timeline) if timeline else [],
        styles=chart_library("uplot.min.css") + (_FOLDER / "page.css").read_text(encoding="utf-8"),
        script="\n".join([chart_library("uplot.iife.min.js"), *scripts]),
        version=__version__,
    )


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_FOLDER),
        autoescape=True,
        finalize=lambda value: shareable(value) if type(value) is str else value,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.get_template("page.html")


def _first_rows(timeline: PageTimeline) -> list[TableRow]:
    """Those around the verdict's moment, which the page shows with scripts off."""
    rows = timeline.detail.rows
    middle = sum(row.place < timeline.data["firstMoment"] for row in rows)
    start = max(min(middle - _ROWS_WITHOUT_SCRIPTS // 2, len(rows) - _ROWS_WITHOUT_SCRIPTS), 0)
    return rows[start : start + _ROWS_WITHOUT_SCRIPTS]
