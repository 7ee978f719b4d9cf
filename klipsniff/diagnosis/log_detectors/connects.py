"""Starts at which an MCU could not be reached."""

import re
from dataclasses import replace

from klipsniff.diagnosis import facts
from klipsniff.diagnosis.log_detectors.context import Observed, RunContext
from klipsniff.diagnosis.observations import Ends, Observation
from klipsniff.diagnosis.words import NOBODY_ACKNOWLEDGED
from klipsniff.printer.log.runs import Event, Mcu, Run, Said

_TRIES = 2  # the first can fail while a board is still starting up
_MISSING = re.compile(r"Errno (?:19|6)\]|No such device")
_DOWN = re.compile(r"Errno 100\]|Network is down")
_QUEUE_FULL = re.compile(r"No buffer space|Transmit buffer full|Errno 105\]")


def failed_connects(context: RunContext) -> Observed:
    """klippy calls its MCUs one after the other, so only the last one called can have failed."""
    run = context.run
    tries = run.all(Said.NO_ANSWER, Said.NO_PORT, Said.GAVE_UP)
    if not tries or _answered(run, name := tries[-1].mcu or "mcu", after=tries[-1].line):
        return
    tries = [each for each in tries if (each.mcu or "mcu") == name]
    gave_up = next((each for each in tries if each.said is Said.GAVE_UP), None)
    if gave_up or len(tries) >= _TRIES:
        last = next((each for each in reversed(tries) if each.said is not Said.GAVE_UP), tries[-1])
        yield from _failure(context, run.mcu(name), gave_up or last, last)


def _answered(run: Run, name: str, after: int = 0) -> bool:
    return any(each.mcu == name and each.line > after for each in run.all(Said.LOADED))


def _failure(context: RunContext, mcu: Mcu, said: Event, last_try: Event) -> Observed:
    run, start = context.run, context.at(said.line, context.run.start)
    error = f"mcu '{mcu.name}': {said.text}"
    failure = Observation(facts.NEVER_ANSWERED, context.who(mcu.name), start, ends=Ends.CONNECT, error=error)
    bus = context.boards.bus(mcu.interface or "can0")
    if mcu.off_bus or "serial port" in last_try.text:
        detail = "Its serial port could not be opened." if last_try.said is Said.NO_PORT else "It did not answer."
        yield replace(failure, fact=facts.USB_BOARD_ABSENT, detail=detail)
    elif _DOWN.search(last_try.text):
        yield replace(failure, fact=facts.INTERFACE_NOT_UP, who=bus)
    elif _MISSING.search(last_try.text):
        yield replace(failure, fact=facts.INTERFACE_MISSING, who=bus)
    elif _QUEUE_FULL.search(last_try.text):
        yield replace(failure, detail=f"The transmit queue filled up. {NOBODY_ACKNOWLEDGED}")
        yield context.watched(facts.WRONG_UUID, mcu.name, "A board acknowledges frames for any uuid.")
    else:
        answered = [other for other in run.on_can(mcu.interface) if not other.is_bridge and _answered(run, other.name)]
        detail = f"{context.who(answered[0].name)} on the same CAN bus did answer." if answered else ""
        yield replace(failure, detail=detail)
        if mcu.uuid is not None and mcu.uuid in context.connected_earlier:
            yield context.watched(
                facts.WRONG_UUID, mcu.name, "That uuid connected at an earlier start, so it is right."
            )
