"""Which symptoms belong to one failure. A printer stops once, however many boards and sources tell of it."""

import re
from dataclasses import dataclass

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Source
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.diagnosis.reason.decision import Decision, decide
from klipsniff.diagnosis.reason.evidence import Evidence
from klipsniff.measurements.situation import PRINTING
from klipsniff.measurements.timeline import when
from klipsniff.printer.klippy import CALLS_FOR, TRIES_TO_CONNECT_FOR

_SAME_MOMENT = 2.5  # seconds; a log dates some lines only by the Stats line before them


@dataclass(eq=False)
class Case:
    """A failure or a fault, with its decision."""

    decision: Decision
    symptoms: list[Observation]
    evidence: Evidence
    is_superseded: bool = False  # it kept Klipper from starting, and the later starts went otherwise

    @property
    def symptom(self) -> Observation:
        return self.decision.symptom

    @property
    def was_asked_for(self) -> bool:
        """Such a stop may be the owner's answer to a fault, and must not hide it."""
        return self.symptom.fact in (facts.EMERGENCY_STOP, facts.STOP_ORDERED)

    @property
    def cost_a_print(self) -> bool:
        situation = self.symptom.situation
        return not self.was_asked_for and bool(situation and situation.activity == PRINTING)

    @property
    def kind(self) -> tuple[object, ...]:
        """The same for failures that are alike."""
        symptom = self.symptom
        return symptom.fact, symptom.key, re.sub(r"\b[\d.]+", "", symptom.what)


def failures_in(evidence: Evidence) -> list[Case]:
    found: list[list[Observation]] = []
    for symptom in evidence.observations:
        if not (symptom.ends and symptom.severity):
            continue
        if found and _belongs_to(found[-1], symptom, evidence):
            found[-1].append(symptom)
        else:
            found.append([symptom])
    return [Case(decide(_most_telling(symptoms), evidence), symptoms, evidence) for symptoms in found]


def is_vague(symptom: Observation) -> bool:
    """Whether it only says that the printer stopped, and not why."""
    return symptom.fact in (facts.STOP_ORDERED, facts.STOP_UNEXPLAINED, facts.STOP_UNNAMED) or symptom.leftover


def _belongs_to(earlier: list[Observation], symptom: Observation, evidence: Evidence) -> bool:
    first = earlier[0]
    if symptom.ends is first.ends and all(symptom.source is not each.source for each in earlier):
        apart = abs(when(symptom.start) - when(first.start))
        if apart <= (CALLS_FOR + TRIES_TO_CONNECT_FOR if symptom.ends is Ends.CONNECT else _SAME_MOMENT):
            return True
    stops = [each for each in earlier if each.ends in (Ends.SESSION, Ends.START)]
    if stops and symptom.ends not in (Ends.CONNECT, Ends.FLASH):
        # A board that was out of reach when the printer stopped is found stopped at the next connect.
        return symptom.leftover or not evidence.restarted_between(stops[-1], symptom)
    root = decide(first, evidence).root
    return root.source is not Source.HOST and decide(symptom, evidence).root is root


def _most_telling(symptoms: list[Observation]) -> Observation:
    """Of those that came with the first. Later ones follow from the stop, such as a board that is switched off."""
    first = symptoms[0]
    if first.ends is Ends.START:
        return first
    together = [
        each
        for each in symptoms
        if each.source is not first.source
        or when(each.start) <= when(first.start)
        or (abs(when(each.start) - when(first.start)) < _SAME_MOMENT and each.fact is not facts.SILENT)
    ]
    return min(
        [first, *together],
        key=lambda each: (each.fact is facts.STOP_ORDERED, is_vague(each), each.suspected, each.source is Source.LOG),
    )
