"""Evidence that is made up of facts, with no frames and no log."""

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Source
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.observations import Ends, Observation, Watched
from klipsniff.diagnosis.reason.decision import decide
from klipsniff.diagnosis.reason.evidence import Evidence
from klipsniff.measurements.subjects import Subject
from klipsniff.protocol.packets import Moment, NodeKey

FACTS = {name: fact for name, fact in vars(facts).items() if isinstance(fact, facts.Fact)}
HEAD = Subject(NodeKey(0, 5), "can0", "Head")
OTHER = Subject(NodeKey(0, 6), "can0", "Other")
NOW = 100.0


def seen(fact, time=NOW - 0.01, who=HEAD, **more):
    return Observation(fact, who, Moment(round(time * 1000), time), **{"rated": Severity.ERROR} | more)


def symptom(fact, **more):
    return seen(fact, NOW, ends=Ends.SESSION, **more)


def absent(fact, source=Source.CAPTURE):
    return Watched(fact, None, "It was watched for.", source=source)


def evidence(*items, **settings):
    observations = [each for each in items if isinstance(each, Observation)]
    return Evidence(observations, [each for each in items if isinstance(each, Watched)], **settings)


def decided(first, *items, **settings):
    return decide(first, evidence(first, *items, **settings))


def outcome(decision):
    return decision.root.type.code, str(decision.certainty), decision.bus_at_fault
