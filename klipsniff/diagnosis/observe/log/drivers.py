"""Stepper drivers that did not answer when klippy started."""

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.observe.log.context import Observed, RunContext
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.words import listed
from klipsniff.printer.catalogue import is_named
from klipsniff.printer.log.grammar import LineKind


def absent_drivers(context: RunContext) -> Observed:
    """Many printers get their motor power only later. So this is a fault only where nothing has followed it."""
    events = context.run.all(LineKind.DRIVER_ABSENT)
    if not events or events[0].line < context.printed_after:
        return
    steppers = list(dict.fromkeys(each.mcu for each in events))
    start = context.at(events[0].line, events[0].time)
    drivers = f"the {'drivers' if len(steppers) > 1 else 'driver'} of {listed(steppers)}"
    has_failed_since = any(is_named(each.text, "driver_silent") for each in context.run.events)
    if not context.connected_later and not has_failed_since:
        yield Observation(facts.DRIVER_ABSENT, context.host, start, drivers)
    if len(steppers) > 1:
        yield Observation(facts.SEVERAL_DRIVERS_ABSENT, context.host, start, drivers)
