"""All that the sources observed on one time axis, and the one question that can be put to it."""

import bisect
from collections import defaultdict
from collections.abc import Collection, Iterable
from enum import Enum, auto
from typing import NamedTuple

from klipsniff.diagnosis.knowledge.facts import ALWAYS, Fact, Scope, Source
from klipsniff.diagnosis.observe.observations import Observation, Watched
from klipsniff.diagnosis.words import LogMoment
from klipsniff.measurements.timeline import when
from klipsniff.protocol.packets import NO_NODE


class FactState(Enum):
    SEEN = auto()
    SUSPECTED = auto()  # seen, but that evidence has another reading too
    SEEN_NOW = auto()  # on the host, after the symptom
    ABSENT = auto()
    UNKNOWN = auto()


class Answer(NamedTuple):
    state: FactState
    observation: Observation | None = None
    watch: Watched | None = None  # with UNKNOWN: the host is free of it now


class Evidence:
    def __init__(
        self,
        observations: Iterable[Observation],
        watches: Iterable[Watched] = (),
        restarts: Collection[int] = (),
        sources: Collection[Source] = (),
        may_use_can: bool = True,
    ) -> None:
        """`restarts` are the lines at which klippy started afresh. `sources` are those that were read whole."""
        self.observations = sorted(observations, key=lambda each: (each.start.line, when(each.start), each.key))
        self.sources = sources
        self.may_use_can = may_use_can
        self._restarts = sorted(restarts)
        self._by_fact: defaultdict[Fact, list[Observation]] = defaultdict(list)
        for observation in sorted(self.observations, key=lambda each: list(Source).index(each.source)):
            for fact in (observation.fact, *observation.also):
                self._by_fact[fact].append(observation)
        self._watches: defaultdict[Fact, list[Watched]] = defaultdict(list)
        for watch in watches:
            self.add_watch(watch)

    def ask(self, fact: Fact, symptom: Observation, within: float | None = None, beforehand: bool = False) -> Answer:
        """Seen, if any source saw the fact; else absent, if one watched for it throughout; else unknown.

        It counts up to `within` seconds after its end. With `beforehand`, only if it was reported before the symptom.
        """
        within = fact.lasts if within is None else within
        found = [each for each in self._by_fact.get(fact, ()) if _concerns(fact, each, symptom)]
        timely = [each for each in found if self._is_timely(each, symptom, within, beforehand)]
        timely.sort(key=lambda each: (each.suspected, each is not symptom))
        if seen := next((each for each in timely if each.severity or each is symptom), None):
            return Answer(FactState.SUSPECTED if seen.suspected else FactState.SEEN, seen)
        watches = [each for each in self._watches.get(fact, ()) if _covers(each, symptom)]
        past = [each for each in watches if each.source is not Source.HOST or symptom.source is Source.HOST]
        # A harmless trace of it proves nothing, but it is not absent either.
        if past and not timely:
            return Answer(FactState.ABSENT, watch=past[0])
        if now := next((each for each in found if each.source is Source.HOST), None):
            return Answer(FactState.SEEN_NOW, now)
        return Answer(FactState.UNKNOWN, watch=next((each for each in watches if each.source is Source.HOST), None))

    def add_watch(self, watch: Watched) -> None:
        self._watches[watch.fact].append(watch)

    def restarted_after(self, symptom: Observation) -> bool:
        return symptom.restarted or any(line > symptom.end.line for line in self._restarts[-1:])

    def restarted_between(self, earlier: Observation, later: Observation) -> bool:
        after = bisect.bisect_right(self._restarts, earlier.end.line)
        return after < len(self._restarts) and self._restarts[after] < later.start.line

    def _is_timely(self, seen: Observation, symptom: Observation, within: float, beforehand: bool) -> bool:
        if (seen.source is Source.HOST) != (symptom.source is Source.HOST):
            return False
        if seen is symptom or seen.source is Source.HOST or within == ALWAYS:
            return True
        earliest, latest = symptom.onset
        first, last = seen.span
        if beforehand and (when(seen.start) > earliest or _is_logged_later(seen, symptom)):
            return False
        return first <= latest and last + within >= earliest and not self.restarted_between(seen, symptom)


def _is_logged_later(seen: Observation, symptom: Observation) -> bool:
    """Most lines of a log have no time of their own, so times cannot order them."""
    if isinstance(seen.start, LogMoment) and isinstance(symptom.start, LogMoment):
        return seen.start.log_line > symptom.start.log_line
    return False


def _concerns(fact: Fact, seen: Observation, symptom: Observation) -> bool:
    if fact.scope is Scope.PRINTER or seen.key == symptom.key:
        return True
    if symptom.who.bus is None and fact.finding:
        return True  # Klipper waits for all its boards, so a fault of one can hold up a board on USB
    if seen.who.bus != symptom.who.bus:
        return False
    return fact.scope is Scope.BUS or NO_NODE in (seen.key.node, symptom.key.node)


def _covers(watch: Watched, symptom: Observation) -> bool:
    return watch.key in (None, symptom.key) and watch.start <= when(symptom.start) <= watch.end
