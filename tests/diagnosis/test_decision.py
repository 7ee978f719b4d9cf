"""The rules of the decision, on facts alone."""

import random
from dataclasses import replace

import pytest
from made_up import FACTS, NOW, OTHER, absent, decided, evidence, outcome, seen, symptom

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.causes import CAUSES
from klipsniff.diagnosis.knowledge.facts import Source
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.observations import Ends, Observation, Watched
from klipsniff.diagnosis.reason.decision import CauseStatus, decide
from klipsniff.diagnosis.reason.evidence import FactState
from klipsniff.diagnosis.reason.failures import Case, failures_in
from klipsniff.diagnosis.wording.verdict import failure_of
from klipsniff.diagnosis.words import LogMoment
from klipsniff.measurements.subjects import Subject
from klipsniff.protocol.packets import NodeKey

TIMER, SILENT = symptom(facts.MISSED_TIMER), symptom(facts.SILENT)
HELD, FREE, ON_CAN = seen(facts.LINK_HELD), absent(facts.LINK_HELD), absent(facts.OFF_BUS)
PAUSED, ERRORS = seen(facts.HOST_PAUSED), seen(facts.WIRE_ERRORS)
WEAK_POWER = seen(facts.UNDER_VOLTAGE, source=Source.HOST, fix=("Use a better supply.",))
ELSEWHERE = Subject(NodeKey(1, 4), "can1", "Far")

CASES = {
    "nothing is known": (TIMER, [], ("mcu_shutdown", "unknown", None)),
    "a pause on a free link": (TIMER, [PAUSED, FREE], ("host_stalled", "shown", False)),
    "a pause, and the link unknown": (TIMER, [PAUSED], ("host_stalled", "suspected", None)),
    "a pause and a held link": (TIMER, [PAUSED, HELD, ON_CAN], ("late_command", "shown", None)),
    "a pause and errors": (TIMER, [PAUSED, ERRORS, FREE], ("host_stalled", "shown", None)),
    "errors that held the link": (TIMER, [ERRORS, HELD, ON_CAN], ("bus_errors", "shown", True)),
    "errors on a free link": (TIMER, [ERRORS, FREE], ("bus_errors", "suspected", None)),
    "a full bus and errors": (TIMER, [ERRORS, seen(facts.BUS_FULL), HELD], ("bus_overloaded", "shown", True)),
    "a held link of unknown kind": (TIMER, [HELD], ("late_command", "suspected", None)),
    "a free link alone": (TIMER, [FREE], ("mcu_shutdown", "unknown", False)),
    "all else is ruled out": (
        TIMER,
        [FREE, absent(facts.HOST_PAUSED), absent(facts.HOST_GONE), ON_CAN],
        ("mcu_shutdown", "suspected", False),
    ),
    "seen beats watched": (TIMER, [PAUSED, absent(facts.HOST_PAUSED), FREE], ("host_stalled", "shown", False)),
    "a doubtful sign": (TIMER, [seen(facts.HOST_PAUSED, suspected=True), FREE], ("host_stalled", "suspected", False)),
    "a doubtful need": (TIMER, [ERRORS, seen(facts.LINK_HELD, suspected=True)], ("bus_errors", "suspected", None)),
    "a harmless trace": (
        TIMER,
        [PAUSED, FREE, seen(facts.LINK_HELD, rated=Severity.INFO)],
        ("host_stalled", "suspected", None),
    ),
    "a watch of another time": (
        TIMER,
        [PAUSED, Watched(facts.LINK_HELD, None, "", 0, 50)],
        ("host_stalled", "suspected", None),
    ),
    "a watch of another board": (
        TIMER,
        [PAUSED, Watched(facts.LINK_HELD, OTHER.key, "")],
        ("host_stalled", "suspected", None),
    ),
    "a fault of another board": (
        TIMER,
        [PAUSED, FREE, seen(facts.REORDERED, who=OTHER)],
        ("host_stalled", "shown", False),
    ),
    "errors of another board": (TIMER, [seen(facts.WIRE_ERRORS, who=OTHER), HELD], ("bus_errors", "shown", True)),
    "errors of another bus": (
        TIMER,
        [PAUSED, FREE, seen(facts.WIRE_ERRORS, who=ELSEWHERE)],
        ("host_stalled", "shown", False),
    ),
    "a pause that came later": (TIMER, [seen(facts.HOST_PAUSED, NOW + 1), FREE], ("mcu_shutdown", "unknown", False)),
    "the host is weak now": (TIMER, [WEAK_POWER], ("host_strained", "suspected", None)),
    "but was on time then": (TIMER, [WEAK_POWER, absent(facts.HOST_PAUSED)], ("mcu_shutdown", "unknown", None)),
    "the host is sound now": (
        TIMER,
        [PAUSED, absent(facts.LINK_HELD, Source.HOST)],
        ("host_stalled", "suspected", None),
    ),
    "a harmless pause": (
        TIMER,
        [seen(facts.HOST_PAUSED, rated=Severity.INFO), FREE],
        ("mcu_shutdown", "unknown", False),
    ),
    "a lost board": (SILENT, [], ("node_silent", "unknown", None)),
    "that did not reboot": (SILENT, [seen(facts.DROPPED_OUT)], ("node_silent", "shown", True)),
    "that may have rebooted": (
        SILENT,
        [seen(facts.REBOOTED, suspected=True), ON_CAN],
        ("node_rebooted", "suspected", None),
    ),
    "that rebooted": (SILENT, [seen(facts.REBOOTED)], ("node_rebooted", "shown", False)),
    "that rebooted amid errors": (SILENT, [seen(facts.REBOOTED), ERRORS], ("node_rebooted", "shown", None)),
    "with the interface": (
        SILENT,
        [seen(facts.INTERFACE_GONE), absent(facts.ALL_BOARDS_LOST)],
        ("interface_down", "shown", True),
    ),
    "with USB too": (
        SILENT,
        [seen(facts.INTERFACE_GONE), seen(facts.ALL_BOARDS_LOST)],
        ("all_boards_lost", "shown", False),
    ),
    "errors counted before": (SILENT, [seen(facts.BOARD_COUNTED_ERRORS)], ("bus_errors", "suspected", None)),
    "errors counted after": (
        SILENT,
        [seen(facts.BOARD_COUNTED_ERRORS, NOW + 0.5, earlier=1)],
        ("node_silent", "unknown", None),
    ),
    "a sensor amid errors": (
        symptom(facts.SENSOR_RANGE, also=(facts.SENSOR_OPEN,)),
        [ERRORS, HELD],
        ("mcu_shutdown", "shown", False),
    ),
    "a query and a bus-off": (symptom(facts.QUERY_EMPTY), [ERRORS], ("bus_errors", "shown", True)),
}


@pytest.mark.parametrize("name", CASES)
def test_faults_alone_and_in_pairs(name):
    first, items, wanted = CASES[name]
    decision = decided(first, *items)
    assert outcome(decision) == wanted, f"the live rows are {[row.cause.title for row in decision.live]}"


def test_a_need_that_is_only_suspected_is_unknown():
    rows = decided(TIMER, ERRORS, seen(facts.LINK_HELD, suspected=True)).rows
    assert {
        (bool(row.failed), facts.LINK_HELD in row.unknown) for row in rows if row.cause.sign is facts.WIRE_ERRORS
    } == {(False, True)}


def test_a_restart_parts_a_cause_from_a_symptom():
    assert outcome(decided(TIMER, PAUSED, FREE, restarts=[PAUSED.start.line + 1]))[0] == "mcu_shutdown"


@pytest.mark.parametrize(("line", "state"), [(9, FactState.SEEN), (11, FactState.UNKNOWN)], ids=["before", "after"])
def test_lines_of_a_log_that_share_a_time_keep_their_order(line, state):
    def logged(fact, log_line):
        moment = LogMoment(log_line, NOW)
        moment.log_line = log_line
        return replace(symptom(fact), start=moment, source=Source.LOG)

    sign, stop = logged(facts.QUEUE_FULL, line), logged(facts.SILENT, 10)
    assert evidence(sign, stop).ask(sign.fact, stop, beforehand=True).state is state


def test_a_printer_without_can_has_no_cause_on_the_bus():
    assert decided(symptom(facts.HOMING_TIMEOUT), may_use_can=False).bus_at_fault is not True
    assert decided(TIMER, may_use_can=False).bus_at_fault is False


def test_a_can_fault_keeps_the_question_open_for_a_board_on_usb():
    on_usb = symptom(facts.MISSED_TIMER, who=Subject(NodeKey(255, 256), None, "Main"))
    assert decided(on_usb, PAUSED, FREE, seen(facts.REORDERED)).bus_at_fault is None


def test_a_step_is_not_advised_once_its_fact_was_checked():
    def steps(*items):
        made = evidence(TIMER, PAUSED, FREE, *items)
        return failure_of(Case(decide(TIMER, made), [TIMER], made), {}).steps

    assert any("klipsniff doctor" in step for step in steps())
    checked = steps(WEAK_POWER, absent(facts.LOW_MEMORY, Source.HOST))
    assert (checked[0], any("klipsniff doctor" in step for step in checked)) == ("Use a better supply.", False)


@pytest.mark.parametrize(
    ("symptoms", "restarts", "leads"),
    [
        ([(facts.SILENT, 100), (facts.STOP_ORDERED, 106)], [], [facts.SILENT]),
        ([(facts.STOP_ORDERED, 100), (facts.SENSOR_RANGE, 100.1)], [], [facts.SENSOR_RANGE]),
        ([(facts.STOP_ORDERED, 100), (facts.SILENT, 101)], [], [facts.STOP_ORDERED]),
        ([(facts.STOP_ORDERED, 100), (facts.REBOOTED, 160)], [], [facts.STOP_ORDERED]),
        ([(facts.MISSED_TIMER, 100), (facts.SENSOR_RANGE, 160)], [130_000], [facts.MISSED_TIMER, facts.SENSOR_RANGE]),
    ],
)
def test_a_printer_stops_once_between_two_starts(symptoms, restarts, leads):
    made = evidence(*(seen(fact, time, ends=Ends.SESSION) for fact, time in symptoms), restarts=restarts)
    assert [case.symptom.fact for case in failures_in(made)] == leads


def random_evidence(generator):
    """A symptom, and for each fact that bears on it what the sources have: sightings, or a watch, or nothing."""
    first = symptom(generator.choice(list(CAUSES)))
    rows = CAUSES[first.fact]
    relevant = {fact for row in rows for fact in (row.sign, *row.needs, *row.unless) if fact and fact is not first.fact}
    items = []
    for fact in [fact for fact in FACTS.values() if fact in relevant]:
        chance = generator.random()
        if chance < 0.15:
            time = NOW + generator.choice([-30, -0.4, -0.01, -0.01, -0.01, 2])
            items.append(seen(fact, time, suspected=generator.random() < 0.2))
        elif chance < 0.5:
            items.append(absent(fact))
    return first, items


@pytest.mark.parametrize("seed", range(20))
def test_what_holds_for_any_evidence(seed):
    generator = random.Random(seed)
    for _ in range(300):
        first, items = random_evidence(generator)
        decision = decided(first, *items)
        sightings = [each for each in items if isinstance(each, Observation)]

        # The bus is never cleared while a fault on it is seen before a symptom that it can cause.
        just_before = {each.fact for each in sightings if each.start.time == NOW - 0.01}
        if any(
            row.is_bus and row.sign in just_before and row.side_effect_of not in just_before | {first.fact}
            for row in CAUSES[first.fact]
        ):
            assert decision.bus_at_fault is not False or facts.ALL_BOARDS_LOST in {each.fact for each in sightings}

        # No effect precedes its cause. Only a standing fact, such as a version, has no time.
        assert decision.root.start.time <= NOW or decision.root.fact.lasts == facts.ALWAYS

        less = decided(first, *(each for each in items if generator.random() < 0.6))
        # Less evidence may open the question, but never flips the answer.
        assert {decision.bus_at_fault, less.bus_at_fault} != {True, False}
        # More evidence never removes a fault.
        for row in less.rows:
            if row.sign.observation and not row.cause.side_effect_of:
                (same,) = (each for each in decision.rows if each.cause is row.cause)
                assert same.status in (CauseStatus.SHOWN, CauseStatus.SUSPECTED)

        made = evidence(first, *items)
        failure = failure_of(Case(decision, [first], made), {})
        assert failure.steps and failure.seen
        assert failure.bus_at_fault is not None or failure.next_test
        assert "{" not in failure.advice + failure.title
