"""From the evidence and the table of causes to one decision. Nothing else in klipsniff decides what caused what.

Each row of a symptom gets a status:

    its sign                 its needs                status
    seen                     all hold                 shown
    seen                     one fails or is unknown  suspected: a sign that was seen is never ruled out
    only suspected           any                      suspected
    absent                   any                      ruled out
    unknown, or it has none  one fails                ruled out
    seen on the host now     none fails               suspected: the host may have changed since
    unknown, or it has none  none fails               possible

A rare row whose sign was not seen is ruled out. So is one of the bus, on a printer that has none. Then:

1. The live rows are the shown and suspected ones. If none is shown, the possible ones are live too.
2. The cause is the first shown row, else the first suspected one. If just one row is live, and it has a
   name, it is suspected. Otherwise only the symptom is known.
3. The bus is at fault if every live row is of the bus, and is not if none is. Otherwise that is open.
"""

from dataclasses import dataclass
from enum import Enum, StrEnum, auto

from klipsniff.diagnosis.knowledge.causes import CAUSES, Cause, meaning_of
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.reason.evidence import Answer, Evidence, FactState


class CauseStatus(Enum):
    SHOWN = auto()
    SUSPECTED = auto()
    POSSIBLE = auto()
    RULED_OUT = auto()


class Certainty(StrEnum):
    SHOWN = auto()
    SUSPECTED = auto()
    UNKNOWN = auto()


@dataclass(frozen=True)
class WeighedCause:
    """A row, held against the evidence."""

    cause: Cause
    status: CauseStatus
    sign: Answer
    failed: dict[Fact, Answer]  # the needs that fail
    unknown: list[Fact]  # and those that are unknown


@dataclass(frozen=True)
class Decision:
    symptom: Observation
    rows: list[WeighedCause]
    live: list[WeighedCause]
    leader: WeighedCause | None
    certainty: Certainty
    bus_at_fault: bool | None

    @property
    def is_unknown_error(self) -> bool:
        return not any(row.cause.reason for row in self.live)

    @property
    def root(self) -> Observation:
        """The observation that gives the cause its code, its board and its time."""
        if self.leader and self.leader.sign.observation and self.leader.sign.observation.fact.finding:
            return self.leader.sign.observation
        return self.symptom


def decide(symptom: Observation, evidence: Evidence) -> Decision:
    causes = [cause for cause in CAUSES[symptom.fact] if not _is_side_effect(cause, symptom, evidence)]
    if symptom.known and symptom.known.entry.means:
        causes.append(meaning_of(symptom.fact, symptom.known.entry))
    rows = [_weigh(cause, symptom, evidence) for cause in causes]
    shown, suspected, possible = (
        [row for row in rows if row.status is status]
        for status in (CauseStatus.SHOWN, CauseStatus.SUSPECTED, CauseStatus.POSSIBLE)
    )
    live = shown + suspected if shown else suspected + possible
    sides = {row.cause.is_bus if evidence.may_use_can else bool(row.cause.is_bus) for row in live}
    bus_at_fault = sides.pop() if len(sides) == 1 else None
    if shown:
        return Decision(symptom, rows, live, shown[0], Certainty.SHOWN, bus_at_fault)
    if suspected or (len(live) == 1 and live[0].cause.reason):
        return Decision(symptom, rows, live, live[0], Certainty.SUSPECTED, bus_at_fault)
    return Decision(symptom, rows, live, None, Certainty.UNKNOWN, bus_at_fault)


def _is_side_effect(cause: Cause, symptom: Observation, evidence: Evidence) -> bool:
    return cause.side_effect_of is not None and evidence.ask(cause.side_effect_of, symptom).state is FactState.SEEN


def _weigh(cause: Cause, symptom: Observation, evidence: Evidence) -> WeighedCause:
    sign = (
        evidence.ask(cause.sign, symptom, cause.within, cause.beforehand) if cause.sign else Answer(FactState.UNKNOWN)
    )
    failed: dict[Fact, Answer] = {}
    unknown: list[Fact] = []
    for fact in (*cause.needs, *cause.unless):
        answer = evidence.ask(fact, symptom)
        if answer.state not in (FactState.SEEN, FactState.ABSENT):
            unknown.append(fact)
        elif (answer.state is FactState.SEEN) != (fact in cause.needs):
            failed[fact] = answer

    if sign.state is FactState.SEEN and not failed and not unknown:
        status = CauseStatus.SHOWN
    elif sign.state in (FactState.SEEN, FactState.SUSPECTED):
        status = CauseStatus.SUSPECTED
    elif sign.state is FactState.ABSENT or failed or cause.only_if_seen or (cause.is_bus and not evidence.may_use_can):
        status = CauseStatus.RULED_OUT
    elif sign.state is FactState.SEEN_NOW:
        status = CauseStatus.SUSPECTED
    else:
        status = CauseStatus.POSSIBLE
    return WeighedCause(cause, status, sign, failed, unknown)
