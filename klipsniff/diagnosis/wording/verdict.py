"""A decision in words. Nothing here decides, so no sentence can disagree with `bus_at_fault`."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, replace

from klipsniff.diagnosis.knowledge import advice, facts
from klipsniff.diagnosis.knowledge.advice import Step
from klipsniff.diagnosis.knowledge.facts import Source
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.diagnosis.reason.decision import CauseStatus, Certainty, WeighedCause
from klipsniff.diagnosis.reason.evidence import Answer, FactState
from klipsniff.diagnosis.reason.failures import Case
from klipsniff.diagnosis.reason.grouping import FindingGroup
from klipsniff.diagnosis.reason.incidents import Incident, most_harmful
from klipsniff.diagnosis.results.records import rounded
from klipsniff.diagnosis.results.verdicts import Failure, Finding, OtherCause, Reasoning, Seen, Verdict
from klipsniff.diagnosis.wording.situations import situation_words
from klipsniff.diagnosis.words import LogMoment, at, capitalised, sentences
from klipsniff.measurements.situation import Situation

_MOST_STEPS = 4
_MOST_SEEN = 6
_OFTEN = 3


def failure_of(case: Case, situations: Mapping[int, Situation]) -> Failure:
    """`situations` are those of a capture, by line."""
    symptom = case.symptom
    root = case.decision.root
    error = next((each.error for each in (symptom, *case.symptoms) if each.error), None)
    logged = next((each.start for each in (symptom, *case.symptoms) if isinstance(each.start, LogMoment)), None)
    situation, showing = _situation(case, situations)
    is_news = error and error.rpartition("shutdown: ")[2] not in symptom.title
    quoted = f'Klipper said "{error}".' if is_news else ""
    reasoning = _reasoning(case)
    if situation and showing:
        reasoning.seen.append(Seen(situation_words(situation), str(showing.source), _line(showing)))
    return Failure(
        cause=root.type.code,
        bus=root.who.bus,
        node=root.who.node,
        name=root.who.name,
        time=rounded(root.start.time),
        line=symptom.start.line,
        bus_at_fault=case.decision.bus_at_fault,
        error=error,
        title=symptom.title,
        summary=sentences(symptom.headline, quoted, _cause_words(case)),
        advice=" ".join(reasoning.steps),
        date=logged.date if logged else None,
        log_line=logged.log_line if logged else None,
        situation=situation,
        count=symptom.times,
        **vars(reasoning),
    )


def verdict_of(failure: Failure, time: float | None, remarks: Sequence[str]) -> Verdict:
    shared = {each.name: getattr(failure, each.name) for each in fields(Verdict)}
    return replace(Verdict(**shared), time=time, summary=sentences(failure.summary, *remarks))


def finding_of(group: FindingGroup) -> Finding:
    worst = group.worst
    if not worst.severity and worst.fact.severity is None and worst.type.severity:
        advised = "You can ignore this. It did no harm."
    elif group.caused_by:
        advised = f"This follows from {group.caused_by}. Repair that first."
    else:
        advised = " ".join(_steps(group.case)[0])
    return Finding(
        code=group.type.code,
        severity=str(group.severity),
        bus=worst.who.bus,
        node=worst.who.node,
        name=worst.who.name,
        time=rounded(group.first.start.time),
        count=group.count,
        lines=sorted({each.start.line for each in group.observations if each.source is not Source.HOST}),
        title=worst.title,
        summary=sentences(worst.text, how_often(group)),
        advice=advised,
        caused_by=group.caused_by,
    )


def how_often(group: FindingGroup) -> str:
    last = group.observations[-1].end
    is_dated = isinstance(last, LogMoment) and group.count == len(group.observations)
    return f"This happened {group.count:,} times{f', last {at(last)}' if is_dated else ''}." if group.count > 1 else ""


def course_of(incidents: Sequence[Incident], subject: Case) -> list[str]:
    """How often the verdict's failure came, and what came with it."""
    words = []
    for own in (each for each in incidents if subject in each.cases):
        if own.times >= _OFTEN:
            words.append(f"It came {own.times:,} times.")
        if subject is not own.cases[0]:
            words.append(f"Before that: {own.cases[0].symptom.headline}")
        elif own.cases[1:]:
            words.append(f"After that: {own.cases[-1].symptom.headline}")
    return words


def other_incidents(incidents: Sequence[Incident], subject: Case) -> list[str]:
    """What the verdict's failure must not hide."""
    words = []
    others = [each for each in incidents if each.subject.kind != subject.kind and subject not in each.cases]
    if others and (worst := most_harmful(others).subject).cost_a_print:
        words.append(f"A print was lost too: {worst.symptom.headline}")
    if others and (usual := max(reversed(others), key=lambda each: each.times)).times >= _OFTEN:
        words.append(f"Another failure came {usual.times:,} times. The last was: {usual.subject.symptom.headline}")
    return words


def _cause_words(case: Case) -> str:
    decision = case.decision
    if not decision.leader:
        return "klipsniff does not know this error." if decision.is_unknown_error else "The cause is not known."
    cause = decision.leader.cause
    if decision.certainty is Certainty.SUSPECTED:
        return f"Suspected: {cause.title}."
    if cause.sign is case.symptom.fact and (case.symptom.error or case.symptom.known):
        return f"This error means: {cause.title}."
    return f"{'Most likely cause' if decision.bus_at_fault is None else 'Cause'}: {cause.title}."


def _situation(case: Case, of_capture: Mapping[int, Situation]) -> tuple[Situation | None, Observation | None]:
    """When its cause began, where that is known; and the observation at that moment."""
    known = []
    for each in (case.decision.root, case.symptom, *case.symptoms) if case.symptom.ends else ():
        if situation := of_capture.get(each.start.line) if each.source is Source.CAPTURE else each.situation:
            known.append((situation, each))
    return max(known, key=lambda pair: pair[0].is_detailed, default=(None, None))


def _reasoning(case: Case) -> Reasoning:
    steps, behind_steps = _steps(case)
    seen = {each.text: each for each in [*evidence_for(case), *behind_steps]}
    return Reasoning(
        certainty=str(case.decision.certainty),
        reason=case.decision.leader.cause.reason if case.decision.leader else None,
        seen=[Seen(text, str(each.source), _line(each)) for text, each in seen.items()][:_MOST_SEEN],
        ruled_out=_ruled_out(case),
        possible=[_other_cause(case, row, "") for row in _other_rows(case)],
        steps=steps,
        next_test=_next_test(case),
    )


def evidence_for(case: Case) -> Iterator[Observation]:
    yield case.symptom
    for row in case.decision.live:
        if row.sign.observation:
            needed = (case.evidence.ask(fact, case.symptom).observation for fact in row.cause.needs)
            yield from (each for each in (row.sign.observation, *needed) if each and each.fact.title)
    # The other source may know more of the same stop, such as which sensor it was.
    yield from (each for each in case.symptoms if each.source is not case.symptom.source and each.detail)


def places_of(case: Case, seen: Iterable[Seen]) -> dict[Seen, Observation]:
    """The observation that each of these tells of. What the host shows has no place in time."""
    known = [*evidence_for(case), case.decision.root, *case.symptoms]
    by_line = {(str(each.source), _line(each)): each for each in reversed(known) if each.source is not Source.HOST}
    return {each: by_line[each.source, each.line] for each in seen if (each.source, each.line) in by_line}


def _line(observation: Observation) -> int | None:
    start = observation.start
    return start.log_line if isinstance(start, LogMoment) else start.line or None


def _other_cause(case: Case, row: WeighedCause, why: str) -> OtherCause:
    finding = row.cause.sign.finding if row.cause.sign else None
    text = sentences(f"{capitalised(row.cause.title)}.", why)
    return OtherCause((finding or case.symptom.type).code, text, row.cause.reason)


def _ruled_out(case: Case) -> list[OtherCause]:
    """Those that a source watched for. One piece of evidence is given once, for the row that it is the sign of."""
    rows = [row for row in case.decision.rows if row.status is CauseStatus.RULED_OUT and row.cause.usual]
    by_evidence: dict[str, WeighedCause] = {}
    for row in sorted(rows, key=lambda row: row.sign.state is not FactState.ABSENT):
        answers = [row.sign, *(answer for fact, answer in row.failed.items() if fact is not facts.OFF_BUS)]
        watch = next((answer.watch for answer in answers if answer.state is FactState.ABSENT), None)
        if watch and watch.text and (case.evidence.may_use_can or not row.cause.is_bus):
            by_evidence.setdefault(watch.text, row)
    return [_other_cause(case, row, text) for text, row in by_evidence.items()]


def _other_rows(case: Case) -> list[WeighedCause]:
    """The live rows beside the leader that are worth a mention. Each side that keeps the question open has one."""
    live = case.decision.live
    leader = case.decision.leader
    signs = {row.cause.sign for row in live}
    # A row that needs what another row has as its sign is a special case of that one.
    rows = [
        row for row in live if row.sign.observation or (row.cause.usual and not signs.intersection(row.cause.needs))
    ]
    for row in live:
        sides = {each.cause.is_bus for each in rows}
        if row.cause.is_bus not in sides and len(sides) < 2 and None not in sides:
            rows.append(row)
    titles = {row.cause.title: row for row in rows if row.cause.title not in ("", leader and leader.cause.title)}
    if leader and leader.status is CauseStatus.SHOWN:
        return [row for row in titles.values() if row.cause.is_bus is not leader.cause.is_bus]
    return list(titles.values())


def _steps(case: Case) -> tuple[list[str], list[Observation]]:
    """The leader's fix; or with no leader, the first step for each possible cause. And the facts that they rest on."""
    leader = case.decision.leader
    if case.is_superseded and (leader or case.symptom.ends is not Ends.CONNECT):
        return [advice.NOTHING_TO_DO], []
    if case.decision.is_unknown_error:
        return [advice.LOOK_IT_UP, advice.ASK_FOR_HELP], []
    if leader:
        steps = list(_fix(case, leader))
    else:
        steps = [step for row in _other_rows(case) for step in list(_fix(case, row))[:1]]
    texts = list(dict.fromkeys(sentences(text) for text, _ in steps))[:_MOST_STEPS]
    last_resort = advice.NOTHING_TO_DO if case.symptom.overcome else advice.ASK_FOR_HELP
    return texts or [last_resort], [behind for _, behind in steps if behind]


def _fix(case: Case, row: WeighedCause) -> Iterator[tuple[str, Observation | None]]:
    symptom = case.symptom
    root = row.sign.observation or symptom
    boards = [each.who for each in (root, symptom) if each.who.name or each.who.node is not None]
    names = {"board": next(iter(boards), "each board"), "bus": root.who.bus or "can0", "what": root.what}
    for step in row.cause.fix:
        text, about, is_repair = step if isinstance(step, Step) else Step(step)
        answer = case.evidence.ask(about, symptom) if about else Answer(FactState.UNKNOWN)
        is_unearned = is_repair and not (row.sign.observation or answer.observation)
        is_done = about is facts.STILL_DOWN and case.evidence.restarted_after(symptom)
        if answer.observation and answer.observation.fix:
            yield from ((each, answer.observation) for each in answer.observation.fix)
        elif text and not (answer.watch or is_unearned or is_done):
            yield text.format_map({**(symptom.known.values if symptom.known else {}), **names}), answer.observation


def _next_test(case: Case) -> str | None:
    """That of the unknown fact which most live rows need."""
    decision = case.decision
    evidence = case.evidence
    if decision.certainty is Certainty.SHOWN and decision.bus_at_fault is not None:
        return None
    if decision.is_unknown_error or case.is_superseded:
        return (advice.IF_IT_RETURNS if Source.LOG in evidence.sources else advice.WHOLE_LOG).text
    unknown = Counter(fact for row in decision.live for fact in row.unknown)
    wanted = [case.symptom.fact, *(fact for fact, _ in unknown.most_common(1))]
    tests = next((advice.TESTS[fact] for fact in wanted if fact in advice.TESTS), advice.USUAL_TESTS)
    useful = (
        test
        for test in tests
        if test.gives not in evidence.sources
        and (evidence.may_use_can or test.gives is not Source.CAPTURE)
        and not (test.about and evidence.ask(test.about, case.symptom).watch)
    )
    return next(useful, advice.ONE_AT_A_TIME).text
