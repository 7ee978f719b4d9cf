"""Which failure or fault the verdict is about."""

from collections.abc import Sequence

from klipsniff.diagnosis.knowledge import facts, findings
from klipsniff.diagnosis.knowledge.facts import Source
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.observations import Ends
from klipsniff.diagnosis.reason.failures import Case
from klipsniff.diagnosis.reason.grouping import FindingGroup
from klipsniff.diagnosis.reason.incidents import incidents_in, most_harmful

# Among faults of one severity, these come before one that is merely more frequent.
_TELLING = (
    findings.DRIVER_WARNING,
    findings.NODE_SILENT,
    findings.LATE_COMMAND,
    findings.FLASH_RETRIED,
    findings.QUERY_UNANSWERED,
)


def most_urgent(failures: Sequence[Case], groups: Sequence[FindingGroup]) -> Case | None:
    """What stops the printer now; else a capture's first failure, or a log's most harmful; else the worst fault."""
    faults = [each for each in groups if each.severity and not each.worst.ends]
    incidents = incidents_in(failures)
    still_open = incidents[-1].subject if incidents and incidents[-1].is_open else None
    if still_open and failures[-1].symptom.ends is Ends.START:
        return still_open
    if blocking := [each for each in faults if each.axis is Source.HOST and each.severity is Severity.ERROR]:
        return blocking[0].case
    put_right = [each for each in failures if each.symptom.overcome and each.symptom.ends is Ends.START]
    captured = [each for each in failures if Source.CAPTURE in each.evidence.sources and each not in put_right]
    if failure := min(captured, key=_rank_in_a_capture, default=still_open):
        own_faults = [each for each in faults if each.case.evidence is failure.evidence and _gives_way(failure)]
        return _worst(own_faults) or failure
    if not incidents:
        return _worst(faults)
    worst = most_harmful(incidents)
    return worst.subject if worst.may_return else _worst(faults) or worst.subject


def _rank_in_a_capture(failure: Case) -> tuple[bool, bool]:
    """A homing that an endstop failed brings about nothing that comes after it."""
    return _gives_way(failure), failure.symptom.fact is facts.HOMING_FAILED


def _gives_way(failure: Case) -> bool:
    """To a fault in the same run: a stop that somebody asked for, or an error from before the capture began."""
    symptom = failure.symptom
    return failure.was_asked_for or (symptom.ends in (Ends.HOMING, Ends.COMMAND) and symptom.start.time < 0)


def _worst(faults: Sequence[FindingGroup]) -> Case | None:
    codes = {each.type.code for each in faults}
    roots = [each for each in faults if each.caused_by not in codes] or faults
    worst = min(
        roots,
        key=lambda each: (
            each.axis is Source.HOST,
            -each.severity,
            each.type not in _TELLING,
            each.type is findings.SAMPLES_LOST,  # any other fault says more about why
            -each.count,
            each.first.start.line,
        ),
        default=None,
    )
    return worst.case if worst else None
