"""Observations as they are made, gathered by finding and board in bounded memory."""

from collections import Counter, deque
from dataclasses import dataclass, field, replace

from klipsniff.diagnosis.knowledge.findings import FindingType, Severity
from klipsniff.diagnosis.observe.observations import Observation, Watched
from klipsniff.measurements.timeline import when
from klipsniff.protocol.packets import NodeKey

_KEPT_FIRST = 50
_KEPT_SPANS = 50_000
_KEPT_CLUES = 2000
_SPAN_JOIN_SECONDS = 0.1
_RECENT = 200
_MOST_NEAR = 5000
_LAST_ANCHORS = 20
_NEAR_SECONDS = 10.0  # longer than any cause takes to show


@dataclass(eq=False)
class ObservationGroup:
    """The observations of one type on one node; those that are only `info` form a group of their own."""

    type: FindingType
    key: NodeKey
    latest: Observation
    count: int = 0
    observations: list[Observation] = field(default_factory=list)  # the first ones
    recent: deque[Observation] = field(default_factory=lambda: deque(maxlen=_RECENT))
    near: dict[int, Observation] = field(
        default_factory=dict
    )  # by id: those around a failure, however many came before
    severities: Counter[Severity] = field(default_factory=Counter)
    spans: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_KEPT_SPANS))

    @property
    def known(self) -> list[Observation]:
        """Those that a failure may need as its cause."""
        return list(({id(each): each for each in self.observations} | self.near).values())

    def keep_near(self, observation: Observation) -> None:
        self.near[id(observation)] = observation
        if len(self.near) > _MOST_NEAR:
            del self.near[next(iter(self.near))]

    @property
    def severity(self) -> Severity:
        return max(+self.severities)

    @property
    def worst(self) -> Observation:
        return min(self.observations, key=lambda observation: (-observation.severity, observation.start.line))


class Ledger:
    """Where detectors write what they observed, and what they watched for."""

    def __init__(self) -> None:
        self._groups: dict[tuple[str, NodeKey, bool], ObservationGroup] = {}
        self._news: deque[Observation] = deque(maxlen=1000)
        self._endings: deque[Observation] = deque(maxlen=1000)
        self._anchors: deque[float] = deque(maxlen=_LAST_ANCHORS)
        self.clues: deque[Observation] = deque(maxlen=_KEPT_CLUES)  # they help to decide, and are no findings
        self.watches: deque[Watched] = deque(maxlen=_KEPT_CLUES)

    def copy(self) -> "Ledger":
        """One that can be added to without changing this one. The observations themselves are shared."""
        other = Ledger()
        other._groups = {
            index: replace(group, **{name: part.copy() for name, part in vars(group).items() if hasattr(part, "copy")})
            for index, group in self._groups.items()
        }
        other.clues = self.clues.copy()
        other.watches = self.watches.copy()
        return other

    def kept(self) -> list[Observation]:
        return [*self.clues, *(observation for group in self.groups() for observation in group.known)]

    def take_news(self) -> list[Observation]:
        """The observations that are new, or have got worse, since the last call."""
        return [self._news.popleft() for _ in range(len(self._news))]

    def take_endings(self) -> list[Observation]:
        """Likewise, those that ended something."""
        return [self._endings.popleft() for _ in range(len(self._endings))]

    def groups(self) -> list[ObservationGroup]:
        return [group for group in self._groups.values() if group.observations]

    def record(self, observation: Observation) -> Observation:
        if observation.fact.finding and not observation.fact.only_as_cause:
            self._add(observation)
            self._news.append(observation)
        else:
            self.clues.append(observation)
        return observation

    def amend(self, old: Observation, new: Observation) -> Observation:
        """Put in what later traffic has shown."""
        group = self._group_of(old)
        group.count -= 1
        group.severities[old.severity] -= 1
        if old in group.observations:
            group.observations.remove(old)
        if old in group.recent:
            group.recent.remove(old)
        group.near.pop(id(old), None)
        if group.count and not group.observations:
            group.observations += list(group.recent)[:_KEPT_FIRST]
        if group.latest is old and group.observations:
            group.latest = (group.recent or group.observations)[-1]
        self._add(new)
        if new.severity > old.severity:
            self._news.append(new)
        return new

    def _group_of(self, observation: Observation) -> ObservationGroup:
        index = observation.type.code, observation.key, observation.severity > Severity.INFO
        if index not in self._groups:
            self._groups[index] = ObservationGroup(observation.type, observation.key, observation)
        return self._groups[index]

    def _add(self, observation: Observation) -> None:
        group = self._group_of(observation)
        group.count += observation.times
        group.latest = observation
        group.severities[observation.severity] += 1
        if observation.ends:
            self._endings.append(observation)
        if len(group.observations) < _KEPT_FIRST or group.severities[observation.severity] == 1:
            group.observations.append(observation)
        start, end = sorted((when(observation.start), when(observation.end)))
        if observation.severity:
            self._keep_if_near(group, observation, start, end)
        if group.spans and group.spans[-1][0] <= start <= group.spans[-1][1] + _SPAN_JOIN_SECONDS:
            earlier = group.spans.pop()
            start, end = earlier[0], max(end, earlier[1])
        group.spans.append((start, end))

    def _keep_if_near(self, group: ObservationGroup, observation: Observation, start: float, end: float) -> None:
        """What is traced to its cause is a failure, or the first observation of a finding."""
        group.recent.append(observation)
        if observation.ends or group.severities[observation.severity] == 1:
            self._anchors.append(start)
            for other in self._groups.values():
                for each in other.recent:
                    if when(each.end) > start - _NEAR_SECONDS and when(each.start) < start + _NEAR_SECONDS:
                        other.keep_near(each)
        elif any(start - _NEAR_SECONDS < anchor < end + _NEAR_SECONDS for anchor in self._anchors):
            group.keep_near(observation)
