"""The result of an analysis, as `analyze --json` writes it. Its field names are a promise to users' scripts."""

from dataclasses import asdict, dataclass, fields

from klipsniff.diagnosis.knowledge.facts import Source
from klipsniff.diagnosis.knowledge.findings import OF_DICTIONARIES
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.reason.grouping import FindingGroup
from klipsniff.diagnosis.results.records import LOG_FORMAT, NodeRecord, Record, Records
from klipsniff.diagnosis.results.verdicts import Failure, Finding, Pattern, Reasoning, Seen, Verdict
from klipsniff.protocol.packets import NodeKey


@dataclass(frozen=True)
class Summary:
    verdict: Verdict
    headline: str  # the verdict's first sentence; or its title, where there is no cause
    root: Observation | None
    failures: list[Failure]
    findings: list[Finding]  # the cause first, then by severity and time
    groups: list[FindingGroup]  # the observations behind each finding
    covered: set[FindingGroup]  # those to which the verdict and the failures leave nothing to add
    records: Records  # of the capture or the log that the verdict rests on
    captured: Records | None  # of the capture, whether or not it does
    log: Record | None
    notes: list[str]
    patterns: list[Pattern]
    checks: list[Record] | None  # from `doctor`
    may_use_can: bool
    places: dict[Seen, Observation]  # the evidence of the verdict and the failures that lies on its time axis

    @property
    def nodes(self) -> dict[NodeKey, NodeRecord]:
        return self.records.nodes

    @property
    def buses(self) -> list[Record]:
        return self.records.buses

    @property
    def capture(self) -> Record:
        return self.records.capture

    @property
    def bridges(self) -> set[NodeKey]:
        return {key for key, node in self.captured.nodes.items() if node.bridge} if self.captured else set()

    @property
    def is_of_log(self) -> bool:
        """Whether its times and lines are a log's."""
        return bool(self.capture["format"] == LOG_FORMAT)

    def on_axis(self) -> list[tuple[Finding, FindingGroup]]:
        """The findings that have a place on its time axis."""
        axis = Source.LOG if self.is_of_log else Source.CAPTURE
        pairs = zip(self.findings, self.groups, strict=True)
        return [(each, group) for each, group in pairs if group.axis is axis and each.code not in OF_DICTIONARIES]

    def shown_for(self, group: FindingGroup) -> Observation:
        """The observation that stands for a finding."""
        return self.root if self.root and group is self.groups[0] else group.worst

    def as_json(self) -> Record:
        return {
            "verdict": _as_json(self.verdict),
            "failures": [_as_json(failure) for failure in self.failures],
            "findings": [asdict(finding) for finding in self.findings],
            "patterns": [asdict(pattern) for pattern in self.patterns],
            "nodes": [asdict(node) for node in self.nodes.values()],
            "buses": self.buses,
            "flashes": self.records.flashes,
            "capture": self.capture,
            "log": self.log,
            "notes": self.notes,
        } | ({} if self.checks is None else {"checks": self.checks})


def _as_json(result: Verdict | Failure) -> Record:
    """The short answer comes before the reasoning."""
    reasoning = [each.name for each in fields(Reasoning)]
    return dict(sorted(asdict(result).items(), key=lambda item: item[0] in reasoning))
