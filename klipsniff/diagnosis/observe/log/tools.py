"""The output of `ip link`, of Klipper's canbus_query.py and of Katapult's flashtool, as people paste it."""

import re
from dataclasses import replace

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.log.connects import socket_fact
from klipsniff.diagnosis.observe.log.context import Observed, RunContext
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.diagnosis.words import NOBODY_ACKNOWLEDGED
from klipsniff.measurements.subjects import Subject
from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.runs import Event

_WANTED_QUEUE = 128
_FLASH_CLUES = {
    "does not match MCU": facts.FLASH_GIVEN_UP,
    "UUID mismatch": facts.WRONG_UUID,
    "Checksum mismatch": facts.FLASH_READ_BACK_WRONG,
    "Invalid firmware path": facts.FLASH_NO_FILE,
}


def tool_output(context: RunContext) -> Observed:
    run = context.run
    if not run.is_excerpt:
        return
    name = None
    for event in run.all(LineKind.INTERFACE, LineKind.CAN_STATE, LineKind.NO_INTERFACE):
        name = event.mcu or name or "can0"
        yield from _interface(
            event, Observation(facts.INTERFACE_MISSING, context.boards.bus(name), context.at(event.line, event.time))
        )
    bus = context.boards.bus(name or "can0")
    if error := run.first(LineKind.TOOL_ERROR):
        start = context.at(error.line, error.time)
        fact = socket_fact(error.text)
        detail = f'The tool said "{error.text}".' if fact else NOBODY_ACKNOWLEDGED
        yield Observation(fact or facts.NOT_RECEIVED, bus, start, "", detail, ends=Ends.CONNECT)
    elif (error := run.first(LineKind.FLASH_ERROR)) and not run.first(LineKind.FLASH_DONE):
        yield _failed_flash(context, bus, error)
    elif (done := run.first(LineKind.QUERY_DONE)) and not run.first(LineKind.UUID_FOUND):
        detail = "A board that Klipper has used since it was switched on does not answer. That is normal."
        start = context.at(done.line, done.time)
        yield Observation(facts.QUERY_EMPTY, bus, start, "", detail, also=(facts.MAY_HAVE_IDS,), suspected=True)


def _failed_flash(context: RunContext, bus: Subject, error: Event) -> Observation:
    clues = tuple(fact for words, fact in _FLASH_CLUES.items() if words in error.text)
    detail = f'flashtool said "{error.text}".'
    if context.run.first(LineKind.FLASH_CONNECTED):
        detail += " Katapult had answered, so the uuid and the bit rate are right."
    start = context.at(error.line, error.time)
    return Observation(facts.FLASH_FAILED, bus, start, "the board", detail, also=clues, ends=Ends.FLASH)


def _interface(event: Event, missing: Observation) -> Observed:
    queue = re.search(r"qlen (\d{1,9})", event.text)
    if event.kind is LineKind.NO_INTERFACE:
        yield missing
    elif event.kind is LineKind.INTERFACE and not re.search(r"[<,]UP[,>]", event.text):
        yield replace(missing, fact=facts.INTERFACE_NOT_UP)
    elif queue and int(queue[1]) < _WANTED_QUEUE:
        yield replace(
            missing, fact=facts.WRONG_QUEUE, what=queue[1], detail=f"Klipper's manual asks for {_WANTED_QUEUE}."
        )
    elif "LISTEN-ONLY" in event.text:
        yield replace(missing, fact=facts.LISTEN_ONLY)
    elif event.text.endswith("BUS-OFF"):
        detail = "The adapter has left the bus (bus-off)."
        yield replace(missing, fact=facts.WIRE_ERRORS, what="too many CAN errors", detail=detail, rated=Severity.ERROR)
    elif event.text.endswith(("ERROR-PASSIVE", "ERROR-WARNING")):
        yield replace(missing, fact=facts.NOT_RECEIVED, detail=f"Its state is {event.text.split()[-1]}.")
