"""Errors that ended a homing, a command or a print, and left the printer running."""

from collections.abc import Iterator
from dataclasses import replace

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.advice import steps_of
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.diagnosis.observe.log import delays
from klipsniff.diagnosis.observe.log.context import NEXT_STATS, Observed, RunContext
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.measurements.situation import PRINTING, Situation
from klipsniff.printer.catalogue import Place, is_named, look_up
from klipsniff.printer.log.grammar import OF_A_PRINT, LineKind
from klipsniff.printer.log.runs import Event, Run
from klipsniff.printer.log.stats import TARGET

_OF_ANY_COMMAND = (LineKind.HOMING_TIMEOUT, LineKind.NO_RESPONSE, LineKind.DRIVER_UNREADABLE)
_ONE_ERROR = 2.0  # seconds; an error is printed several times over as it is passed up
_PARKING = 20.0  # on_error_gcode may move the toolhead away before the print is left
_HEATERS_OFF_WITHIN = 5  # Stats lines


def command_errors(context: RunContext) -> Observed:
    yield from _missing_replies(context)
    errors = _before_the_end(context, context.run.all(LineKind.COMMAND_ERROR))
    ending = list(_ending_a_print(context, errors))
    yield from ending
    others = [
        each
        for each in errors
        if all(abs(context.at(0, each.time).time - end.start.time) > _ONE_ERROR for end in ending)
    ]
    yield from _keeping_from_a_print(context, others)
    for event in _distinct(errors)[-1:] if context.stop else ():
        failed = _failed(context, facts.COMMAND_FAILED, event)
        yield replace(
            failed, fix=tuple(step.text for step in steps_of(failed.known.entry.steps[:1])) if failed.known else ()
        )


def _failed(context: RunContext, fact: Fact, event: Event, ends: Ends | None = None) -> Observation:
    start = context.at(event.line, event.time)
    return Observation(fact, context.host, start, event.text, ends=ends, error=event.text, known=look_up(event.text))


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
            board = known.values.get("board") if (known := look_up(event.text)) else None
            fact = facts.NO_REPLY if run.may_use_can else facts.NO_REPLY_ON_USB
            yield replace(failed, fact=fact, who=context.who(board) if board else context.host)
            yield from delays.links_before(context, event._replace(time=event.time + 1), event.time, after_pause=False)


def _keeping_from_a_print(context: RunContext, errors: list[Event]) -> Observed:
    """Errors outside a print are part of every day. These are failures as long as no print has followed them."""
    marks = context.run.all(*OF_A_PRINT)
    homings = [each for each in errors if (known := look_up(each.text)) and known.entry.place is Place.HOMING]
    for event in _distinct([each for each in errors if each in homings or is_named(each.text, "file_missing")]):
        earlier = [each.kind for each in marks if each.line < event.line]
        if event.line < context.printed_after or earlier[-1:] == [LineKind.PRINT_STARTED]:
            continue
        if event in homings:
            yield _failed(context, facts.HOMING_FAILED, event, Ends.HOMING)
        elif len(earlier) == len(marks):  # no other file was started since
            yield replace(_failed(context, facts.PRINT_ABORTED, event, Ends.COMMAND), detail="The print did not start.")


def _before_the_end(context: RunContext, events: list[Event]) -> list[Event]:
    """After a shutdown or during a restart, every command fails."""
    return context.while_running(events, LineKind.RESTART, LineKind.START_REFUSED)


def _distinct(events: list[Event]) -> list[Event]:
    return [
        event
        for before, event in zip([None, *events], events, strict=False)
        if not before or event.time > before.time + _ONE_ERROR
    ]


def _ending_a_print(context: RunContext, errors: list[Event]) -> Iterator[Observation]:
    run = context.run
    if (
        run.is_excerpt
        and not len(run.stats)
        and not run.first(LineKind.PRINT_LEFT, *_OF_ANY_COMMAND)
        and not context.stop
    ):
        yield from (_failed(context, facts.PRINT_ABORTED, event, Ends.COMMAND) for event in errors[:1])
    for since, left in run.unfinished_prints():
        last = [each for each in run.events if since < each.line < left.line and each.time > left.time - _PARKING]
        is_stopped = context.stop and context.stop.time < left.time + _ONE_ERROR  # such as over a sensor that broke
        if is_stopped or any(each.kind in _OF_ANY_COMMAND for each in last):
            continue
        words = [each for each in last if each.kind is LineKind.LAST_WORDS]
        if own := [each for each in last if each in errors]:
            failed = _failed(context, facts.PRINT_ABORTED, _distinct(own)[-1], Ends.COMMAND)
            yield replace(failed, detail="That ended the print.", situation=Situation(PRINTING))
        elif len(words) > 1 or (words and _heaters_went_off(run, left)):
            failed = _failed(context, facts.PRINT_LEFT_EARLY, words[0], Ends.COMMAND)
            yield replace(failed, detail="If you cancelled the print yourself, ignore this.", suspected=True)


def _heaters_went_off(run: Run, left: Event) -> bool:
    """At a pause they stay on."""
    row = int(run.stats.line.searchsorted(left.line))
    targets = [run.stats.get(name, TARGET)[row : row + _HEATERS_OFF_WITHIN] for name in run.stats.owners(TARGET)]
    return bool(targets) and all((each == 0).any() for each in targets)
