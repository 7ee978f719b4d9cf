"""Run every detector over one run of a log."""

from collections.abc import Callable
from dataclasses import replace

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Source
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.log.command_errors import command_errors
from klipsniff.diagnosis.observe.log.connects import failed_connects
from klipsniff.diagnosis.observe.log.context import Observed, RunContext
from klipsniff.diagnosis.observe.log.counters import rising_counters
from klipsniff.diagnosis.observe.log.drivers import absent_drivers
from klipsniff.diagnosis.observe.log.host_pauses import host_pauses
from klipsniff.diagnosis.observe.log.losses import optional_boards
from klipsniff.diagnosis.observe.log.refusals import refused_starts
from klipsniff.diagnosis.observe.log.settings import clock_speeds, other_ways_to_home, settings_made
from klipsniff.diagnosis.observe.log.situations import situation_of
from klipsniff.diagnosis.observe.log.stops import stops
from klipsniff.diagnosis.observe.observations import TIMELESS, Ends, Observation, Watched
from klipsniff.diagnosis.words import NO_CAN

_HURT_BY_A_PAUSE = (facts.MISSED_TIMER, facts.TOO_MANY_STEPS, facts.HOMING_TIMEOUT)
_HARM_SECONDS = 1.0


def _links(context: RunContext) -> Observed:
    for mcu in context.run.mcus.values():
        if mcu.off_bus:
            yield Observation(facts.OFF_BUS, context.who(mcu.name), TIMELESS)
        elif mcu.interface:
            yield context.watched(facts.OFF_BUS, mcu.name, "It is on the CAN bus.")
    if not context.run.may_use_can:
        yield context.watched(facts.LINK_HELD, None, NO_CAN)


def _tool_output(context: RunContext) -> Observed:
    if context.run.is_excerpt:  # a whole log is spared loading the checks of the host
        from klipsniff.diagnosis.observe.log.tools import tool_output

        yield from tool_output(context)


DETECTORS: list[Callable[[RunContext], Observed]] = [
    _links,
    settings_made,
    other_ways_to_home,
    clock_speeds,
    rising_counters,
    host_pauses,
    failed_connects,
    refused_starts,
    absent_drivers,
    command_errors,
    optional_boards,
    _tool_output,
    stops,
]


def examine(context: RunContext) -> tuple[list[Observation], list[Watched]]:
    found = [each for detector in DETECTORS for each in detector(context)]
    observations = []
    for each in _with_pauses_rated([each for each in found if isinstance(each, Observation)]):
        observations.append(replace(_with_what_followed(context, each) if each.ends else each, source=Source.LOG))
    if context.run.is_excerpt and not any(each.ends for each in observations):
        observations.append(Observation(facts.EXCERPT, context.host, TIMELESS, suspected=True, source=Source.LOG))
    else:
        found.append(context.watched(facts.EXCERPT, None, ""))
    return sorted(observations, key=lambda each: each.start.line), [each for each in found if isinstance(each, Watched)]


def _with_what_followed(context: RunContext, failure: Observation) -> Observation:
    printed_since = getattr(failure.start, "log_line", 0) < context.printed_after
    return replace(
        failure,
        situation=failure.situation or situation_of(context, failure),
        restarted=context.after is not None,
        overcome=printed_since if failure.ends in (Ends.HOMING, Ends.COMMAND) else context.connected_later,
        at_the_start=failure.ends in (Ends.START, Ends.CONNECT)
        or not (context.run.connected or context.run.is_excerpt),
        down_until=context.next_connect,
        times=context.run.times,
    )


def _with_pauses_rated(observations: list[Observation]) -> list[Observation]:
    """A late Stats line is harmless unless something timed out with it. A dump shows the same pause more exactly."""
    symptoms = [each.onset for each in observations if each.fact in _HURT_BY_A_PAUSE]
    exact = [each.span for each in observations if each.fact is facts.HOST_PAUSED and each.severity]
    rated = []
    for each in observations:
        if each.fact is not facts.HOST_PAUSED or each.severity:
            rated.append(each)
        elif not _touches(each, exact):
            rated.append(replace(each, rated=Severity.ERROR, later=_HARM_SECONDS) if _touches(each, symptoms) else each)
    return rated


def _touches(pause: Observation, spans: list[tuple[float, float]]) -> bool:
    first, last = pause.span
    return any(first <= end and last + _HARM_SECONDS >= start for start, end in spans)
