"""What the config and the firmware are already, so that no step advises it; and firmware with a wrong clock."""

import re

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.log.context import Observed, RunContext
from klipsniff.diagnosis.observe.observations import TIMELESS, Observation
from klipsniff.printer.catalogue import look_up
from klipsniff.printer.config import short_name
from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.runs import Run
from klipsniff.printer.parts import number_in

_DRIVER = re.compile(r"TMC '([^']*)'")
# By what the axis's endstop_pin holds; the first that fits.
_WAYS_TO_HOME = {"z_virtual": facts.HOMES_ON_THE_PROBE, "virtual": facts.HOMES_SENSORLESS, "": facts.HOMES_ON_A_SWITCH}
# The nearest crystals, of 24 and 25 MHz, are 4% apart. Less is the error of klippy's first estimate.
_ANOTHER_CRYSTAL = 0.03
_COMMIT = re.compile(r"v[\d.]+-\d+(?=-g)")


def has_hosts_version(run: Run, name: str) -> bool | None:
    """None for firmware that is not Klipper's own, such as a probe's."""
    board, host = (_COMMIT.match(version or "") for version in (run.mcu(name).version, run.software.version))
    return board[0] == host[0] if board and host else None


def clock_speeds(context: RunContext) -> Observed:
    for event in context.run.all(LineKind.CLOCK_SPEED):
        stated, measured = re.findall(r"\d+", event.text)
        what = f"{measured} MHz, and not at {stated} MHz"
        rated = Severity.INFO if abs(int(measured) - int(stated)) < _ANOTHER_CRYSTAL * int(stated) else None
        start = context.at(event.line, event.time)
        yield Observation(facts.WRONG_CLOCK, context.who(event.mcu), start, what, rated=rated)


def other_ways_to_home(context: RunContext) -> Observed:
    for event in context.run.all(LineKind.COMMAND_ERROR):
        axis = known.values.get("name", "") if (known := look_up(event.text)) else ""
        if pin := context.run.config.sections.get(f"stepper_{axis.removeprefix('stepper_')}", {}).get("endstop_pin"):
            own = next(fact for words, fact in _WAYS_TO_HOME.items() if words in pin)
            yield from (
                context.watched(fact, None, "", event.time) for fact in _WAYS_TO_HOME.values() if fact is not own
            )


def settings_made(context: RunContext) -> Observed:
    config = context.run.config
    for name, section in config.mcus().items():
        if "canbus_uuid" in section or section.get("restart_method") == "command":
            yield context.watched(facts.RESET_BY_WIRE, name, "Klipper resets it by a command.")
    for mcu in context.run.mcus.values():
        if (same := has_hosts_version(context.run, mcu.name)) is True:
            yield context.watched(facts.OTHER_VERSION, mcu.name, "It has the version of the host.")
        elif same is False:
            yield Observation(facts.OTHER_VERSION, context.who(mcu.name), TIMELESS, str(mcu.version))
    if context.stop and (stepper := _DRIVER.match(context.stop.text)):
        for name, section in config.sections.items():
            is_its_driver = name.startswith("tmc") and short_name(name) == stepper[1]
            if is_its_driver and number_in(section, "stealthchop_threshold", 0) == 0:
                yield context.watched(facts.STEALTHCHOP, None, "That driver uses spreadCycle.")
