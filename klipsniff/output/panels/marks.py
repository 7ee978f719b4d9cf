"""Where the findings lie on the time axis."""

import math
from typing import NamedTuple

from klipsniff.diagnosis.knowledge import findings
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.summary import Summary
from klipsniff.measurements.timeline import when
from klipsniff.output.text.summary_words import board_label

Span = tuple[float, float]

_LONGEST_CLOSEUP = 3.0  # seconds
_LINES_AROUND, _MOST_LINES = 60, 1000  # in a capture with no timestamps
# Seconds to show before and after an incident whose meaning lies in what surrounds it.
_MARGINS: dict[findings.FindingType | None, tuple[float, float]] = {
    findings.FRAMES_REORDERED: (0.001, 0.0006),
    findings.FRAMES_DUPLICATED: (0.001, 0.0006),
    findings.NODE_SILENT: (0.4, 1.2),
    findings.NODE_REBOOTED: (0.4, 1.2),
    findings.NODE_ID_CONFLICT: (0.4, 1.2),
    findings.NODE_NEVER_ANSWERED: (0.1, 1.0),
    findings.HOMING_TIMEOUT: (0.06, 0.05),
    findings.LATE_COMMAND: (0.03, 0.02),
    findings.MCU_SHUTDOWN: (0.02, 0.01),
}


class Mark(NamedTuple):
    """A finding."""

    label: str  # short, with its code
    title: str
    severity: str
    spans: list[Span]
    incident: Observation  # that stands for it


def marks_of(summary: Summary) -> list[Mark]:
    marks = []
    for finding, group in summary.on_axis():
        bus = finding.bus if len(summary.buses) > 1 else None
        label = ", ".join(filter(None, (finding.code, board_label(finding.node, finding.name), bus)))
        marks.append(Mark(label, finding.title, finding.severity, group.spans, summary.shown_for(group)))
    return marks


def joined(spans: list[Span], gap: float) -> list[Span]:
    """In order, with those that are closer than `gap` made one."""
    result: list[Span] = []
    for start, end in sorted(spans):
        if result and start <= result[-1][1] + gap:
            result[-1] = result[-1][0], max(result[-1][1], end)
        else:
            result.append((start, end))
    return result


def span_of(incident: Observation) -> Span:
    """In seconds, or without timestamps in lines."""
    start, end = incident.start, incident.end
    if math.isnan(start.time):
        return start.line, max(start.line, end.line)
    return min(start.time, when(end)), max(start.time, when(end))


def closeup_of(incident: Observation) -> Span:
    """The span in which its traffic is best seen."""
    first, last = span_of(incident)
    if math.isnan(incident.start.time):
        return first - _LINES_AROUND, min(last, first + _MOST_LINES) + _LINES_AROUND
    last = min(last, first + _LONGEST_CLOSEUP)
    usual = max((last - first) / 3, 0.002)
    before, after = _MARGINS.get(incident.fact.finding, (usual, usual))
    return first - before, last + after
