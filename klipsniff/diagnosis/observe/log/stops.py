"""The shutdown that ended a run."""

import re
from dataclasses import replace

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.diagnosis.observe.driver_flags import flags_in
from klipsniff.diagnosis.observe.log import delays
from klipsniff.diagnosis.observe.log.context import NEXT_STATS, Observed, RunContext
from klipsniff.diagnosis.observe.log.crashes import fix_for, origin_of, traceback_of
from klipsniff.diagnosis.observe.log.heaters import course_of
from klipsniff.diagnosis.observe.log.losses import loss
from klipsniff.diagnosis.observe.log.situations import sensor_out_of_range, situation_of
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.diagnosis.observe.stop_reasons import board_stop, fact_of
from klipsniff.diagnosis.words import LogMoment, sentences
from klipsniff.printer.catalogue import is_named, look_up
from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.runs import Event, Run
from klipsniff.protocol.shutdown_reasons import ORDERED, OUT_OF_RANGE

_SHUTDOWN = re.compile(r"(Previous )?MCU '(.*?)' shutdown: ?(.*)")
_RESTART_SECONDS = 10.0
# By the error's name in the catalogue. Any other is a KLIPPER_ERROR.
_FACTS = {
    "emergency_stop": facts.EMERGENCY_STOP,
    "emergency_stop_by_request": facts.EMERGENCY_STOP,
    "heater_error": facts.HEATER_ERROR,
    "driver_error": facts.DRIVER_ERROR,
    "driver_silent": facts.DRIVER_UNREADABLE,
    "no_reply": facts.NO_RESPONSE,
    "homing_timeout": facts.NO_RESPONSE,
}


def stops(context: RunContext) -> Observed:
    if not (stop := context.stop):
        return
    words = words_of(context.run, stop)
    start = context.at(stop.line, stop.time)
    known = look_up(words)
    if known and known.name == "lost":
        yield from loss(context, stop, known.values["board"])
    elif known and known.name == "restarted":
        board = known.values["board"]
        fact = facts.USB_BOARD_LOST if context.run.mcu(board).off_bus else facts.REBOOTED
        detail = "It said that it had restarted."
        yield Observation(fact, context.who(board), start, "", detail, ends=Ends.SESSION, error=words)
    elif match := _SHUTDOWN.match(words):
        # An MCU that is found shut down only repeats the failure before.
        repeated = match[1] and context.before and context.before.first(LineKind.STOP)
        if not repeated and not is_named(match[3], "service_stopped"):
            yield from _board_stop(context, stop, words, match[2], match[3], just_now=not match[1])
    elif words == "MCU shutdown":
        yield _unnamed_stop(context, stop, start, words)
    else:
        yield from _klippy_stop(context, stop, words)


def _unnamed_stop(context: RunContext, stop: Event, start: LogMoment, words: str) -> Observation:
    """The log ends before klippy says which board stopped. A sensor beyond its limits still gives that away."""
    for mcu in context.run.mcus:
        if sensor := sensor_out_of_range(context.run, stop, mcu):
            return replace(board_stop(context.who(mcu), start, OUT_OF_RANGE, True, sensor), suspected=True, error=words)
    return Observation(facts.STOP_UNNAMED, context.host, start, ends=Ends.SESSION, error=words)


def _klippy_stop(context: RunContext, stop: Event, words: str) -> Observed:
    run = context.run
    traceback = traceback_of(context.run, stop)
    if traceback and "GreenletExit" in traceback.kind:
        return  # a restart ends whatever was still waiting
    if any(each.line < stop.line for each in run.all(LineKind.START_REFUSED, LineKind.GAVE_UP)):
        return  # the start had failed already, and this only follows from that
    known = look_up(traceback.exception if traceback else words)
    fact = _FACTS.get(known.name if known else "", facts.KLIPPER_ERROR)
    who = context.who(known.values["board"]) if known and "board" in known.values else context.host
    start = context.at(stop.line, stop.time)
    symptom = Observation(fact, who, start, words, later=NEXT_STATS, ends=Ends.SESSION, error=words, known=known)
    if traceback:
        detail = sentences(f'The error was "{traceback.exception}" (line {traceback.line}).', origin_of(run, traceback))
        clues: tuple[Fact, ...] = () if known and known.name else (facts.TRACEBACK,)
        symptom = replace(symptom, detail=detail, also=clues, fix=fix_for(run, traceback))
    elif known and fact in (facts.HEATER_ERROR, facts.DRIVER_ERROR):
        clues, detail = course_of(run, known.values["name"]) if fact is facts.HEATER_ERROR else flags_in(words)
        symptom = replace(symptom, detail=detail, also=clues)
    if not (known and known.name == "crash"):
        yield context.watched(facts.TRACEBACK, None, "")
    yield symptom
    yield from delays.links_before(context, stop, stop.time, after_pause=False)


def words_of(run: Run, stop: Event) -> str:
    """Since v0.12 klippy first says "MCU shutdown", and only later which one and why."""
    if stop.text != "MCU shutdown":
        return stop.text
    kind = [each.text for each in run.all(LineKind.MCU_STOP)]
    kind += [f"MCU '{dump.mcu}' shutdown: {dump.reason}" for dump in run.dumps]
    with_reason = [words for words in kind if not words.rstrip().endswith(":")]
    return min(with_reason, key=lambda words: words.endswith(ORDERED), default=stop.text)


def _board_stop(context: RunContext, stop: Event, words: str, mcu: str, reason: str, just_now: bool) -> Observed:
    sensor = sensor_out_of_range(context.run, stop, mcu) if reason == OUT_OF_RANGE else None
    timing = just_now and fact_of(reason) in (facts.MISSED_TIMER, facts.TOO_MANY_STEPS, facts.BAD_COMMAND)
    stopped = delays.time_of_stop(context, stop, mcu) if timing else stop.time
    symptom = replace(
        board_stop(context.who(mcu), context.at(stop.line, stopped), reason, just_now, sensor), error=words
    )
    if not context.run.dump(mcu):
        symptom = replace(symptom, later=NEXT_STATS)
    if symptom.fact is facts.BAD_COMMAND and _was_left_running(context, stop):
        symptom = replace(symptom, also=(facts.LEFT_RUNNING,))
    if timing:
        symptom = replace(symptom, detail=delays.fatal_command(context, stop, mcu, stopped))
        if pause := delays.pause_before(context, stop, mcu, stopped):
            yield pause
        else:
            yield from delays.host_on_time(context, stop, mcu, stopped)
        yield from delays.links_before(context, stop, stopped, after_pause=bool(pause))
    yield replace(symptom, situation=situation_of(context, symptom, sensor))


def _was_left_running(context: RunContext, stop: Event) -> bool:
    """The run before was ended from outside just now, and this one stopped as it connected."""
    run = context.run
    before = context.before
    if not before or not len(before.stats) or before.first(LineKind.STOP, LineKind.RESTART):
        return False
    return 0 <= run.start - before.end < _RESTART_SECONDS and stop.time - run.start < _RESTART_SECONDS
