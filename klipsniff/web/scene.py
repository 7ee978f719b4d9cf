"""What the page shows beside its rows, for the server and the report alike: the axis, the marks and the lanes."""

from collections.abc import Collection, Mapping, Sequence
from datetime import UTC

from klipsniff.diagnosis.inputs import Inputs
from klipsniff.diagnosis.knowledge.facts import Source
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.summary import Summary
from klipsniff.measurements.series import Series
from klipsniff.output.panels.capture import CapturePanels
from klipsniff.output.panels.colours import nodes_to_draw
from klipsniff.output.panels.log import LogPanels
from klipsniff.output.panels.marks import Mark, Span, closeup_of, joined, marks_of, span_of
from klipsniff.output.panels.model import Panel
from klipsniff.output.sharing import shareable
from klipsniff.printer.log.runs import Run
from klipsniff.sources.frames import UNTIMED_FRAMES_PER_SECOND
from klipsniff.store.names import Offered, unit_of
from klipsniff.store.replies import QUERIES
from klipsniff.web.listings import Json

_MOST_MARKS = 60
_MOST_SPANS = 400
_MOST_RUNS = 500
_AROUND_A_LOG_LINE = 20.0  # seconds; enough Stats lines to see a trend
_AT_FIRST = ("errors", "lead", "round-trip", "load", "homing", "signals", "host")
_ON_REQUEST = ("rate", "gaps", "drift")


def link_to(incident: Observation) -> str:
    """The fragment of the page's URL that shows it."""
    first, last = span_of(incident)
    if incident.source is Source.LOG:
        start, end = first - _AROUND_A_LOG_LINE, last + _AROUND_A_LOG_LINE / 4
    else:
        start, end = closeup_of(incident)
    log_line = getattr(incident.start, "log_line", None)
    line = f"list=log&line={log_line}" if log_line else f"list=messages&line={incident.start.line}"
    return f"#span={start:.6f},{end:.6f}&cursor={first:.6f}&{line}"


def log_offsets(inputs: Inputs, summary: Summary) -> dict[Run, float]:
    """The runs that lie on the page's axis, each with what puts its times there."""
    if not inputs.log:
        return {}
    if summary.is_of_log:
        return {run: run.offset for run in inputs.log.runs}
    offsets = {tie["line"]: tie["offset"] for tie in (summary.log or {}).get("ties", ())}
    return {run: offsets[run.line] for run in inputs.log.runs if run.line in offsets}


def axis_of(inputs: Inputs, summary: Summary, start: float, last_line: int) -> Json:
    """It counts seconds, or lines where there are no timestamps. A log can tell of a failure after its capture."""
    unit, end, dates = "seconds", summary.capture["duration"], []
    if summary.is_of_log and inputs.log:
        end = max(run.end + run.offset for run in inputs.log.runs) + 1
        # Each run's date is given as UTC, so that the page shows the host's own time anywhere.
        dates = [
            (run.start + run.offset, run.date.replace(tzinfo=UTC).timestamp())
            for run in inputs.log.runs[-_MOST_RUNS:]
            if run.date and run.epoch is not None
        ]
    elif end is None:
        unit, end = "lines", last_line
    places = [place for each in summary.places.values() for place in span_of(each)]
    first, last = start or min(start, *places, end), max(start, *places, end)
    return {"unit": unit, "start": first, "end": last + max((last - first) / 200, 0.001), "dates": dates}


def scene_of(summary: Summary, axis: Json) -> Json:
    marks = [_mark(mark, axis["unit"]) for mark in marks_of(summary)[:_MOST_MARKS]]
    boards = [
        {
            "bus": summary.nodes[each.key].bus,
            "node": summary.nodes[each.key].node,
            "label": each.label,
            "colour": each.colour,
        }
        for each in nodes_to_draw(summary)
    ]
    return {"axis": axis, "marks": marks, "boards": boards, "queries": QUERIES, "isOfLog": summary.is_of_log}


def _mark(mark: Mark, unit: str) -> Json:
    scale = UNTIMED_FRAMES_PER_SECOND if unit == "lines" else 1
    spans: list[Span] = joined([(start * scale, end * scale) for start, end in mark.spans], 0)
    gap = 0.001
    while len(spans) > _MOST_SPANS:
        spans = joined(spans, gap)
        gap *= 2
    return {
        "title": shareable(mark.title),
        "severity": mark.severity,
        "spans": [(round(start, 6), round(end, 6)) for start, end in spans],
        "at": span_of(mark.incident)[0],
        "link": link_to(mark.incident),
    }


def lanes_of(
    inputs: Inputs,
    summary: Summary,
    captured: Series | None,
    logged: Series,
    lost_positions: Mapping[str, Sequence[float]],
    fields: Collection[str] | None = None,
) -> list[tuple[Panel, str]]:
    """Each with its group: `first` for those that show from the start, `more`, or `stats`.

    `captured` is filled already, and `logged` is filled here. `fields` narrows those of the Stats lines.
    """
    found: dict[str, list[Panel]] = {}
    stats: list[Panel] = []
    if offsets := log_offsets(inputs, summary):
        of_log = LogPanels(summary, logged, offsets)
        found = {name: own for name, own in of_log.all()[0].items() if summary.is_of_log or name == "host"}
        stats = [of_log.field(name) for name in of_log.field_names() if fields is None or name in fields]
    if captured and not summary.is_of_log:
        found |= CapturePanels(summary, captured, lost_positions).all()[0]
    first = [name for name in _AT_FIRST if summary.is_of_log or name != "host"]
    lanes = [
        (panel, "first" if name in first else "more")
        for name in (*_AT_FIRST, *_ON_REQUEST)
        for panel in found.get(name, ())
    ]
    return lanes + [(panel, "stats") for panel in stats]


def lane_heading(panel: Panel, group: str) -> Json:
    """All but its points."""
    return {
        "title": panel.title,
        "unit": panel.unit,
        "group": group,
        "limit": panel.limit and panel.limit._asdict(),
        "alwaysShown": panel.always_shown,
        "highestShown": panel.highest_shown,
        "logarithmic": panel.logarithmic,
        "curves": [{"label": each.label, "colour": each.colour, "style": each.style} for each in panel.curves],
    }


def name_records(found: list[Offered]) -> list[Json]:
    """For the filter's completion."""
    return [
        {"name": each.name, "type": each.type, "unit": unit_of(each.name), "values": [*each.values]} for each in found
    ]
