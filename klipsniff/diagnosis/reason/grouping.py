"""Gather observations into findings: one for each code, board and cause."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Source
from klipsniff.diagnosis.knowledge.findings import FindingType, Severity
from klipsniff.diagnosis.observe.ledger import ObservationGroup
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.reason.decision import decide
from klipsniff.diagnosis.reason.evidence import Evidence
from klipsniff.diagnosis.reason.failures import Case, is_vague
from klipsniff.measurements.timeline import when
from klipsniff.protocol.packets import NodeKey

_MOST_LISTED = 50


@dataclass(eq=False)
class FindingGroup:
    case: Case  # of the worst observation
    severity: Severity
    caused_by: str | None
    axis: Source  # whose lines and times it has
    count: int = 0
    observations: list[Observation] = field(default_factory=list)  # the first ones
    spans: list[tuple[float, float]] = field(default_factory=list)

    @property
    def worst(self) -> Observation:
        return self.case.symptom

    @property
    def first(self) -> Observation:
        return min(self.observations, key=lambda each: each.start.line)

    @property
    def type(self) -> FindingType:
        return self.worst.type

    @property
    def key(self) -> NodeKey:
        return self.worst.key


class Grouping:
    def __init__(self, failures: Iterable[Case]) -> None:
        self._failure_of = {symptom: failure for failure in failures for symptom in failure.symptoms}
        self._groups: dict[tuple[object, ...], FindingGroup] = {}

    @property
    def groups(self) -> list[FindingGroup]:
        return list(self._groups.values())

    def add(self, group: ObservationGroup, evidence: Evidence, axis: Source) -> None:
        if group.count > len(group.observations):
            # Not all were kept, so the worst stands for them.
            self._add(group.worst, evidence, axis, group.count, group.observations, list(group.spans))
            return
        for each in group.observations:
            self.add_one(each, evidence, axis)

    def add_one(self, observation: Observation, evidence: Evidence, axis: Source) -> FindingGroup:
        first, last = sorted((when(observation.start), when(observation.end)))
        return self._add(observation, evidence, axis, 1, [observation], [(first, last)])

    def holding(self, root: Observation, axis: Source) -> FindingGroup | None:
        alike = [each for each in self.groups if (each.type, each.key, each.axis) == (root.type, root.key, axis)]
        return max(alike, key=lambda each: (root in each.observations, each.severity, not each.caused_by), default=None)

    def _add(
        self,
        observation: Observation,
        evidence: Evidence,
        axis: Source,
        count: int,
        observations: list[Observation],
        spans: list[tuple[float, float]],
    ) -> FindingGroup:
        failure = self._failure_of.get(observation)
        case = Case(decide(observation, evidence), [observation], evidence, bool(failure and failure.is_superseded))
        caused_by = self._cause_of(case)
        severity = observation.severity
        # A stop that is only suspected to be the host's answer to another fault is no alarm of its own.
        if caused_by and observation.fact is facts.STOP_ORDERED and observation.suspected:
            severity = Severity.INFO
        kind = observation.fact if observation.ends or axis is Source.HOST else None
        index = axis, observation.type, observation.key, bool(severity), caused_by, kind
        group = self._groups.setdefault(index, FindingGroup(case, severity, caused_by, axis))
        if (severity, not observation.suspected) > (group.severity, not group.worst.suspected):
            group.case = case
            group.severity = severity
        group.count += count
        group.observations += observations[: _MOST_LISTED - len(group.observations)]
        group.spans += spans
        return group

    def _cause_of(self, case: Case) -> str | None:
        symptom = case.symptom
        root = case.decision.root
        failure = self._failure_of.get(symptom)
        if failure and is_vague(symptom) and not is_vague(failure.decision.root):
            return failure.decision.root.type.code
        return root.type.code if symptom.severity and root.type is not symptom.type else None
