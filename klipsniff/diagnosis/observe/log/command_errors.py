"""Errors that ended a homing, a command or a print, and left the printer running."""

import re
from dataclasses import replace

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.advice import CHECK_SDCARD_PATH, REPAIR_MACRO
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.diagnosis.observe.log import delays
from klipsniff.diagnosis.observe.log.context import NEXT_STATS, Observed, RunContext
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.runs import Event, Run

_OF_ANY_COMMAND = (LineKind.HOMING_TIMEOUT, LineKind.NO_RESPONSE, LineKind.DRIVER_UNREADABLE)
_OF_A_PRINT = (LineKind.PRINT_STARTED, LineKind.PRINT_FINISHED, LineKind.PRINT_LEFT)
_ONE_ERROR = 2.0  # seconds; an error is printed several times over as it is passed up
_PARKING = 20.0  # on_error_gcode may move the toolhead away before the print is left
_NO_FILE = "Unable to open file"
# By what the error holds; the first that fits.
_HOMING_FIXES = {
    r"No trigger on": (
        "Check that the axis moves, and that it moves toward its endstop or probe.",
        "Press that endstop or probe, and send QUERY_ENDSTOPS. If it says open, check its wires and its pin.",
    ),
    r"still triggered|Probe triggered prior": (
        "Move the toolhead away from that endstop or probe. Send QUERY_ENDSTOPS.",
        "If it says TRIGGERED, check its wires, and its pin in printer.cfg.",
        "If you use sensorless homing, set homing_retract_dist to 0 for that axis.",
    ),
    r"Probe samples exceed": ("Check that the probe and the toolhead are not loose.", "Lower the probe's `speed`."),
    r"BLTouch failed": ("Check the wires of the BLTouch. Check that its pin moves freely.",),
    r"Too many retries|Retries aborting": ("Check the probe, the Z motors and their order in printer.cfg.",),
}
_FIXES = {
    r"Error evaluating|called recursively": (REPAIR_MACRO,),
    r"Move out of range": ("That move goes beyond an axis. In a print, check the model's size and the start G-code.",),
    r"Must home": ("Put G28 at the start of the print, before any move.",),
    r"Extrude below minimum": ("Heat the hotend with M109 before the print extrudes.",),
    r"Move exceeds maximum extr|Extrude only move": ("Check the extrusion in the slicer and in the start G-code.",),
    r"Invalid speed": ("The speed after F must be more than 0. Check the speeds in the slicer and in your macros.",),
    _NO_FILE: (CHECK_SDCARD_PATH,),
    **_HOMING_FIXES,
}
_KEEPS_FROM_A_PRINT = re.compile(rf"(?!Error evaluating).*(?:{'|'.join(_HOMING_FIXES)})|{_NO_FILE}$")


def command_errors(context: RunContext) -> Observed:
    yield from _missing_replies(context)
    errors = _before_the_end(context, context.run.all(LineKind.COMMAND_ERROR))
    ending = _ending_a_print(context, errors)
    for event in ending:
        detail = "That ended the print." if context.run.first(LineKind.PRINT_LEFT) else ""
        yield replace(_failed(context, facts.PRINT_ABORTED, event), detail=detail, ends=Ends.COMMAND)
    others = [each for each in errors if all(abs(each.time - end.time) > _ONE_ERROR for end in ending)]
    yield from _keeping_from_a_print(context, others)
    if context.stop:
        yield from (_failed(context, facts.COMMAND_FAILED, event) for event in _distinct(errors)[-1:])


def _failed(context: RunContext, fact: Fact, event: Event) -> Observation:
    fix = next((fix for pattern, fix in _FIXES.items() if re.search(pattern, event.text)), ())
    return Observation(fact, context.host, context.at(event.line, event.time), event.text, error=event.text, fix=fix)


def _missing_replies(context: RunContext) -> Observed:
    run = context.run
    for event in _distinct(_before_the_end(context, run.all(*_OF_ANY_COMMAND))):
        start = context.at(event.line, event.time)
        failed = Observation(
            facts.HOMING_TIMEOUT, context.host, start, later=NEXT_STATS, ends=Ends.HOMING, error=event.text
        )
        if event.kind is LineKind.HOMING_TIMEOUT:
            yield failed
            continue
        failed = replace(failed, what=event.text, ends=Ends.HOMING if "homing" in event.text else Ends.COMMAND)
        if event.kind is LineKind.DRIVER_UNREADABLE:
            yield replace(failed, fact=facts.DRIVER_UNREADABLE)
        else:
            fact = facts.NO_REPLY if run.may_use_can else facts.NO_REPLY_ON_USB
            yield replace(failed, fact=fact, who=context.who(event.mcu) if event.mcu else context.host)
            yield from delays.links_before(context, event._replace(time=event.time + 1), event.time, after_pause=False)


def _keeping_from_a_print(context: RunContext, errors: list[Event]) -> Observed:
    """Errors outside a print are part of every day. These are failures as long as no print has followed them."""
    marks = context.run.all(*_OF_A_PRINT)
    for event in _distinct([each for each in errors if _KEEPS_FROM_A_PRINT.match(each.text)]):
        earlier = [each.kind for each in marks if each.line < event.line]
        if event.line < context.printed_after or earlier[-1:] == [LineKind.PRINT_STARTED]:
            continue
        if event.text != _NO_FILE:
            yield replace(_failed(context, facts.HOMING_FAILED, event), ends=Ends.HOMING)
        elif len(earlier) == len(marks):  # no other file was started since
            failed = _failed(context, facts.PRINT_ABORTED, event)
            yield replace(failed, detail="The print did not start.", ends=Ends.COMMAND)


def _before_the_end(context: RunContext, events: list[Event]) -> list[Event]:
    """After a shutdown or during a restart, every command fails."""
    return context.while_running(events, LineKind.RESTART, LineKind.START_REFUSED)


def _distinct(events: list[Event]) -> list[Event]:
    return [
        event
        for before, event in zip([None, *events], events, strict=False)
        if not before or event.time > before.time + _ONE_ERROR
    ]


def _is_the_error_alone(run: Run) -> bool:
    return run.is_excerpt and not len(run.stats) and not run.first(LineKind.PRINT_LEFT)


def _ending_a_print(context: RunContext, errors: list[Event]) -> list[Event]:
    """klippy leaves a print in the same words whether it was paused, cancelled or failed."""
    run = context.run
    if _is_the_error_alone(run):
        return [] if run.first(*_OF_ANY_COMMAND) or context.stop else errors[:1]
    found: list[Event] = []
    marks = run.all(*_OF_A_PRINT)
    for before, left in zip([None, *marks], marks, strict=False):
        if left.kind is not LineKind.PRINT_LEFT or (before and before.kind is not LineKind.PRINT_STARTED):
            continue
        since = before.line if before else 0
        explained = any(
            since < each.line < left.line and each.time > left.time - _PARKING for each in run.all(*_OF_ANY_COMMAND)
        )
        own = [each for each in errors if since < each.line < left.line and each.time > left.time - _PARKING]
        explained |= bool(context.stop and context.stop.time < left.time + _ONE_ERROR)  # such as a sensor that broke
        if own and not explained and not _was_resumed(run, left):
            found.append(_distinct(own)[-1])
    return found


def _was_resumed(run: Run, left: Event) -> bool:
    """Then it was a pause, and the error was that of a command typed meanwhile."""
    again = next((each for each in run.all(LineKind.PRINT_STARTED) if each.line > left.line), None)
    return bool(again and again.text != "0")
