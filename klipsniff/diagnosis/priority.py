"""Which failure or fault the verdict is about."""

from collections.abc import Sequence

from klipsniff.diagnosis import findings
from klipsniff.diagnosis.failures import Case
from klipsniff.diagnosis.findings import Severity
from klipsniff.diagnosis.grouping import FindingGroup
from klipsniff.diagnosis.observations import Ends, Source

# Among faults of one severity, these come before one that is merely more frequent.
_TELLING = (findings.NODE_SILENT, findings.LATE_COMMAND, findings.FLASH_RETRIED, findings.QUERY_UNANSWERED)


def most_urgent(failures: Sequence[Case], groups: Sequence[FindingGroup]) -> Case | None:
    """What stops the printer now; else a capture's first failure, or a log's latest; else the worst fault."""
    faults = [each for each in groups if each.severity and not each.worst.ends]
    if blocking := [each for each in faults if each.axis is Source.HOST and each.severity is Severity.ERROR]:
        return blocking[0].case
    captured = [each for each in failures if Source.CAPTURE in each.evidence.sources]
    if not failures:
        return _worst(faults)
    failure = min(captured, key=_gives_way) if captured else failures[-1]
    if _gives_way(failure):
        return _worst([each for each in faults if each.case.evidence is failure.evidence]) or failure
    return failure


def _gives_way(failure: Case) -> bool:
    """To a fault in the same run: a stop that somebody asked for, or a homing that failed before the capture began."""
    return failure.was_asked_for or (failure.symptom.ends is Ends.HOMING and failure.symptom.start.time < 0)


def _worst(faults: Sequence[FindingGroup]) -> Case | None:
    codes = {each.type.code for each in faults}
    roots = [each for each in faults if each.caused_by not in codes] or faults
    worst = min(
        roots,
        key=lambda each: (
            each.axis is Source.HOST,
            -each.severity,
            each.type not in _TELLING,
            -each.count,
            each.first.start.line,
        ),
        default=None,
    )
    return worst.case if worst else None
