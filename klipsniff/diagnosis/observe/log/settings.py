"""Settings that the config has already, so that no step advises them."""

import re

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.observe.log.context import Observed, RunContext
from klipsniff.printer.config import short_name
from klipsniff.printer.parts import number_in

_DRIVER = re.compile(r"TMC '([^']*)'")


def settings_made(context: RunContext) -> Observed:
    config = context.run.config
    for name, section in config.mcus().items():
        if "canbus_uuid" in section or section.get("restart_method") == "command":
            yield context.watched(facts.RESET_BY_WIRE, name, "Klipper resets it by a command.")
    if context.stop and (stepper := _DRIVER.match(context.stop.text)):
        for name, section in config.sections.items():
            is_its_driver = name.startswith("tmc") and short_name(name) == stepper[1]
            if is_its_driver and number_in(section, "stealthchop_threshold", 0) == 0:
                yield context.watched(facts.STEALTHCHOP, None, "That driver uses spreadCycle.")
