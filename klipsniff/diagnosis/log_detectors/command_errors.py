"""Errors that ended a homing, a command or a print, and left the printer running."""

import re
from dataclasses import replace

from klipsniff.diagnosis import facts
from klipsniff.diagnosis.log_detectors import delays
from klipsniff.diagnosis.log_detectors.context import NEXT_STATS, Observed, RunContext
from klipsniff.diagnosis.observations import Ends, Observation
from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.runs import Event, Run

_OF_ANY_COMMAND = (LineKind.HOMING_TIMEOUT, LineKind.NO_RESPONSE, LineKind.DRIVER_UNREADABLE)
_ONE_ERROR = 2.0  # seconds; an error is printed several times over as it is passed up
_PARKING = 20.0  # on_error_gcode may move the toolhead away before the print is left
_FIXES = {
    r"Move out of range": "Check that the model fits the printer, and that the start G-code stays inside the limits.",
    r"Must home|Printer not homed": "Put G28 at the start of the print, before any move.",
    r"Extrude below minimum": "Heat the hotend with M109 before the print extrudes.",
    r"Move exceeds maximum extr|Extrude only move": "Check the extrusion in the slicer and in the start G-code.",
    r"No trigger on|still triggered|Probe |BLTouch": "Check that endstop or probe, and its wires. Use QUERY_ENDSTOPS.",
    r"Too many retries|Retries aborting": "Check the probe, the Z motors and their order in printer.cfg.",
    r"Error evaluating|called recursively": "Repair the macro that the error names.",
}


def command_errors(context: RunContext) -> Observed:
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
    for event in _ending_a_print(context):
        fix = tuple(fix for pattern, fix in _FIXES.items() if re.search(pattern, event.text))[:1]
        start = context.at(event.line, event.time)
        detail = "That ended the print." if run.first(LineKind.PRINT_LEFT) else ""
        yield Observation(
            facts.PRINT_ABORTED, context.host, start, event.text, detail, ends=Ends.COMMAND, error=event.text, fix=fix
        )


def _before_the_end(context: RunContext, events: list[Event]) -> list[Event]:
    """After a shutdown or during a restart, every command fails."""
    ends = [*context.run.all(LineKind.RESTART, LineKind.START_REFUSED), *filter(None, [context.stop])]
    return [event for event in events if all(event.line < end.line for end in ends)]


def _distinct(events: list[Event]) -> list[Event]:
    return [
        event
        for before, event in zip([None, *events], events, strict=False)
        if not before or event.time > before.time + _ONE_ERROR
    ]


def _ending_a_print(context: RunContext) -> list[Event]:
    """klippy leaves a print in the same words whether it was paused, cancelled or failed."""
    run = context.run
    errors = _before_the_end(context, run.all(LineKind.COMMAND_ERROR))
    if run.is_excerpt and not len(run.stats) and not run.first(LineKind.PRINT_LEFT):
        return [] if run.first(*_OF_ANY_COMMAND) or context.stop else errors[:1]
    found: list[Event] = []
    marks = run.all(LineKind.PRINT_STARTED, LineKind.PRINT_FINISHED, LineKind.PRINT_LEFT)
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
