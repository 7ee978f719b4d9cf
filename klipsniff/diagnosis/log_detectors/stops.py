"""The shutdown that ended a run, and homing moves that timed out."""

import re
from dataclasses import replace

from klipsniff.diagnosis import facts
from klipsniff.diagnosis.log_detectors import delays
from klipsniff.diagnosis.log_detectors.context import LOST, Observed, RunContext
from klipsniff.diagnosis.log_detectors.losses import loss
from klipsniff.diagnosis.log_detectors.situations import sensor_out_of_range, situation_of
from klipsniff.diagnosis.observations import Ends, Observation
from klipsniff.diagnosis.stop_reasons import board_stop, fact_of
from klipsniff.measurements.suspicion import ORDERED, OUT_OF_RANGE
from klipsniff.printer.log.runs import Event, Run, Said

_LOST = re.compile(rf"{LOST} '(.*)'")
_RESTARTED = re.compile(r"MCU '(.*)' spontaneous restart")
_SHUTDOWN = re.compile(r"(Previous )?MCU '(.*?)' shutdown: ?(.*)")
_NEXT_STATS = 1.5
# By how klippy's own reason begins. Any other is a KLIPPER_ERROR.
_REASONS = {
    facts.EMERGENCY_STOP: ("Shutdown due to",),
    facts.HEATER_ERROR: ("Heater ",),
    facts.DRIVER_ERROR: ("TMC ", "Unable to read tmc", "Unable to write tmc"),
    facts.NO_RESPONSE: ("Unable to obtain", "Timeout", "Communication", "mcu '"),
}


def stops(context: RunContext) -> Observed:
    if not (stop := context.stop):
        return
    words = _words(context.run, stop)
    start = context.at(stop.line, stop.time)
    if match := _LOST.match(words):
        yield from loss(context, stop, match[1])
    elif match := _RESTARTED.match(words):
        fact = facts.USB_BOARD_LOST if context.run.mcu(match[1]).off_bus else facts.REBOOTED
        yield Observation(
            fact, context.who(match[1]), start, "", "It said that it had restarted.", ends=Ends.SESSION, error=words
        )
    elif match := _SHUTDOWN.match(words):
        # An MCU that is found shut down only repeats the failure before.
        if not (match[1] and context.before and context.before.first(Said.STOP)):
            yield from _board_stop(context, stop, words, match[2], match[3], just_now=not match[1])
    elif words == "MCU shutdown":
        yield Observation(facts.STOP_UNEXPLAINED, context.host, start, ends=Ends.SESSION, error=words)
    else:
        fact = next((fact for fact, starts in _REASONS.items() if words.startswith(starts)), facts.KLIPPER_ERROR)
        yield Observation(fact, context.host, start, words, later=_NEXT_STATS, ends=Ends.SESSION, error=words)
        yield from delays.links_before(context, stop, stop.time, after_pause=False)


def _words(run: Run, stop: Event) -> str:
    """Since v0.12 klippy first says "MCU shutdown", and only later which one and why."""
    if stop.text != "MCU shutdown":
        return stop.text
    if explained := run.first(Said.MCU_STOP):
        return explained.text
    dumps = sorted((dump for dump in run.dumps if dump.reason), key=lambda dump: dump.reason == ORDERED)
    return f"MCU '{dumps[0].mcu}' shutdown: {dumps[0].reason}" if dumps else stop.text


def _board_stop(context: RunContext, stop: Event, words: str, mcu: str, reason: str, just_now: bool) -> Observed:
    sensor = sensor_out_of_range(context.run, stop, mcu) if reason == OUT_OF_RANGE else None
    timing = just_now and fact_of(reason) in (facts.MISSED_TIMER, facts.TOO_MANY_STEPS, facts.BAD_COMMAND)
    stopped = delays.time_of_stop(context, stop, mcu) if timing else stop.time
    symptom = replace(
        board_stop(context.who(mcu), context.at(stop.line, stopped), reason, just_now, sensor), error=words
    )
    if not context.run.dump(mcu):
        symptom = replace(symptom, later=_NEXT_STATS)
    if timing:
        symptom = replace(symptom, detail=delays.fatal_command(context, stop, mcu, stopped))
        if pause := delays.pause_before(context, stop, mcu, stopped):
            yield pause
        yield from delays.links_before(context, stop, stopped, after_pause=bool(pause))
    yield replace(symptom, situation=situation_of(context, symptom, sensor))


def homing_timeouts(context: RunContext) -> Observed:
    stop = context.stop
    # One error is printed several times over as it is passed up, with no Stats line between.
    for event in {each.time: each for each in reversed(context.run.all(Said.HOMING_TIMEOUT))}.values():
        if not stop or event.line < stop.line:
            start = context.at(event.line, event.time)
            yield Observation(
                facts.HOMING_TIMEOUT, context.host, start, later=_NEXT_STATS, ends=Ends.HOMING, error=event.text
            )
