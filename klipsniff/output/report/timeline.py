"""All that the page's timeline shows."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC

import numpy as np

from klipsniff.columns import Array
from klipsniff.diagnosis.inputs import Inputs
from klipsniff.diagnosis.observations import Observation, Source
from klipsniff.diagnosis.summary import Summary
from klipsniff.measurements.series import Series
from klipsniff.output.panels.capture import CapturePanels
from klipsniff.output.panels.colours import nodes_to_draw, tint
from klipsniff.output.panels.log import LogPanels
from klipsniff.output.panels.marks import Mark, Span, closeup_of, joined, marks_of, span_of
from klipsniff.output.panels.model import Panel
from klipsniff.output.panels.wire import SYMBOLS, WireItems, tracks_of
from klipsniff.output.report.focus import Focus
from klipsniff.output.report.lanes import Json, differences, lane_group, within
from klipsniff.output.report.sharing import shareable
from klipsniff.output.report.traffic import PageTraffic, TrafficCollector, detail_of_log
from klipsniff.printer.log.runs import KlippyLog, Run
from klipsniff.sources.frames import UNTIMED_FRAMES_PER_SECOND
from klipsniff.store.rows import Rows
from klipsniff.store.series import CaptureSeries
from klipsniff.store.store import Store

# With the detail's share, these keep the page under 5 MB.
_LANE_BYTES = 1_200_000
_FIELD_BYTES = 900_000
_MOST_MARKS = 12
_MOST_SPANS = 400
_MOST_FAILURES = 200
_MOST_RUNS = 500
_MOST_LOG_INTERVALS = 8000
_STATS_SECONDS = 1.0
_AROUND_A_LOG_LINE = 20.0  # seconds; enough Stats lines to see a trend
_ON_REQUEST = ("rate", "gaps", "drift")  # lanes that the reader can add
_ORDER = ("load", "round-trip", "lead", "homing", "errors", "host", "signals", *_ON_REQUEST)


@dataclass(frozen=True)
class PageTimeline:
    data: Json  # for the script
    detail: PageTraffic
    notes: list[str]  # what was left out


def link_to(incident: Observation) -> str:
    """The fragment of the page's URL that shows it."""
    first, last = span_of(incident)
    if incident.source is Source.LOG:
        start, end = first - _AROUND_A_LOG_LINE, last + _AROUND_A_LOG_LINE / 4
    else:
        start, end = closeup_of(incident)
    return f"#span={start:.6f},{end:.6f}&cursor={first:.6f}"


def timeline_of(inputs: Inputs, summary: Summary, store: Store | None) -> PageTimeline | None:
    if summary.is_of_log and inputs.log:
        return _of_log(summary, inputs.log)
    return _of_capture(inputs, summary, store) if store else None


def _of_capture(inputs: Inputs, summary: Summary, store: Store) -> PageTimeline:
    duration = summary.capture["duration"]
    length = max(each.lines[1] for each in store.outlines) if duration is None else duration
    focus = Focus(summary, (0, length))
    series = CaptureSeries(focus.edges(duration or 0), summary.bridges)
    collector = TrafficCollector(summary, focus, length)
    for chunk in store.chunks():
        series.feed(rows := Rows(chunk, inputs.knowledge.foreign))
        collector.feed(rows)
    found, notes = CapturePanels(summary, series, store.outcome.lost_positions).all()
    groups = _lanes(found, focus)
    whole = _with_the_marks(summary, 0, length)
    if inputs.log and summary.log:
        offsets = {tie["line"]: tie["offset"] for tie in summary.log["ties"]}
        tied = {run: offsets[run.line] for run in inputs.log.runs if run.line in offsets}
        groups[1:1] = _log_lanes(summary, tied, whole, focus, ("host",))[0]
    axis: Json = {"unit": "lines" if duration is None else "seconds", "whole": whole, "dates": []}
    return _timeline(summary, axis, groups, collector.finish(), focus, notes)


def _of_log(summary: Summary, log: KlippyLog) -> PageTimeline:
    whole = _with_the_marks(summary, 0, max(run.end + run.offset for run in log.runs) + _STATS_SECONDS)
    focus = Focus(summary, whole)
    groups, notes = _log_lanes(summary, {run: run.offset for run in log.runs}, whole, focus, _ORDER)
    # Where each run starts, and its date. That is given as UTC, so that the page shows the host's own time anywhere.
    dates = [
        (run.start + run.offset, run.date.replace(tzinfo=UTC).timestamp())
        for run in log.runs[-_MOST_RUNS:]
        if run.date and run.epoch is not None
    ]
    axis = {"unit": "seconds", "whole": whole, "dates": dates}
    return _timeline(summary, axis, groups, detail_of_log(log), focus, notes)


def _with_the_marks(summary: Summary, start: float, end: float) -> Span:
    """A log can tell of a failure that came after its capture."""
    places = [place for each in summary.places.values() for place in span_of(each)]
    start, end = min(start, *places, end), max(start, *places, end)
    return start, end + max((end - start) / 100, 0.001)


def _lanes(found: Mapping[str, list[Panel]], focus: Focus) -> list[Json]:
    panels = [panel for name in _ORDER for panel in found.get(name, ())]
    shown = [panel for name, own in found.items() if name not in _ON_REQUEST for panel in own]
    return [lane_group(within(_LANE_BYTES, panels, focus), shown)] if panels else []


def _log_lanes(
    summary: Summary, offsets: Mapping[Run, float], whole: Span, focus: Focus, names: tuple[str, ...]
) -> tuple[list[Json], list[str]]:
    edges = _stats_edges(offsets, whole)
    if len(edges) < 2:
        return [], ["There are no lanes, because the log has no Stats lines."]
    edges = edges[focus.thinned(edges, len(edges) // _MOST_LOG_INTERVALS + 1)]
    panels = LogPanels(summary, Series(edges), offsets)
    found, notes = panels.all()
    groups = _lanes({name: own for name, own in found.items() if name in names}, focus)
    if fields := within(_FIELD_BYTES, panels.fields(), focus):
        groups.append(lane_group(fields, []))
    return groups, notes


def _stats_edges(offsets: Mapping[Run, float], whole: Span) -> Array:
    """For each Stats line the second that it tells of, and one for each pause between them."""
    times = np.concatenate([np.zeros(0, np.float64), *(run.stats.time + offset for run, offset in offsets.items())])
    times = np.unique(times[(times >= whole[0] - _STATS_SECONDS) & (times <= whole[1])].round(1))
    after_a_pause = times[np.diff(times, prepend=-np.inf) > 2 * _STATS_SECONDS]
    # The times are rounded to a tenth, so each edge stands clear of them.
    edges: Array = np.union1d(times, after_a_pause - _STATS_SECONDS) + 0.05
    return edges


def _timeline(
    summary: Summary, axis: Json, groups: list[Json], detail: PageTraffic, focus: Focus, notes: list[str]
) -> PageTimeline:
    marks = marks_of(summary)
    if len(marks) > _MOST_MARKS:
        notes.append(f"Only {_MOST_MARKS} of {len(marks)} findings are marked.")
    stops = [
        summary.places[each.seen[0]] for each in summary.failures[-_MOST_FAILURES:] if each.seen[0] in summary.places
    ]
    data = {
        "axis": axis,
        "firstMoment": float(focus.moments[0]),
        "groups": groups,
        "marks": [_mark(mark, axis) for mark in marks[:_MOST_MARKS]],
        "failures": [{"at": span_of(each)[0], "label": shareable(each.title), "link": link_to(each)} for each in stops],
        "wire": _wire(summary, detail.wire) if len(detail.wire) else None,
        "detailSpans": detail.spans,
        "rows": detail.rows,
    }
    return PageTimeline(data, detail, notes)


def _mark(mark: Mark, axis: Json) -> Json:
    scale = UNTIMED_FRAMES_PER_SECOND if axis["unit"] == "lines" else 1
    spans = joined([(start * scale, end * scale) for start, end in mark.spans], 0)
    gap = 0.001
    while len(spans) > _MOST_SPANS:
        spans = joined(spans, gap)
        gap = gap * 2
    return {
        "label": shareable(mark.label),
        "severity": mark.severity,
        "spans": [(round(start, 6), round(end, 6)) for start, end in spans],
        "at": span_of(mark.incident)[0],
        "link": link_to(mark.incident),
    }


def _wire(summary: Summary, items: WireItems) -> Json:
    """It has no bytes of the frames: those of a dictionary or a display can be private."""
    tracks = tracks_of(nodes_to_draw(summary))
    return {
        "tracks": [{"label": shareable(label), "colour": colour, "tint": tint(colour)} for label, colour in tracks],
        "symbols": [symbol._asdict() for symbol in SYMBOLS],
        "end": differences(items.end, 1e6),
        "length": np.rint((items.end - np.fmin(items.start, items.end)) * 1e6).astype(np.int64).tolist(),
        "line": differences(items.line),
        "track": items.track.tolist(),
        "symbol": items.symbol.tolist(),
        "seq": items.seq.tolist(),
    }
