"""The config, reduced to the options that klipsniff reads, where their values have the right shape."""

import re

from klipsniff.printer.config import Config, is_mcu, short_name
from klipsniff.printer.options import PIN_NAME, PINS, PORT_OFF_USB, SHAPES
from klipsniff.printer.redaction.words import Redactor

_PIN = re.compile(r"(?P<flags>[\^~!\s]*)(?:(?P<chip>[\w -]+?)\s*:\s*)?(?P<pin>[\w./]+)")
_ALIAS = re.compile(rf"(\w+)\s*=\s*({PIN_NAME})(?![^\s,])")
_NEEDED_PINS = ("sensor_pin", "heater_pin", "step_pin", "dir_pin", "endstop_pin")
_DRIVERS = ("tmc2130", "tmc2208", "tmc2209", "tmc2240", "tmc2660", "tmc5160")


def shared_config(config: Config, redactor: Redactor) -> list[str]:
    """Its lines."""
    values = _Values(config, redactor)
    lines = []
    for name, section in config.sections.items():
        shared = {key: values.shared(key, value) for key, value in section.items()}
        options = [f"{key} = {value}" for key, value in shared.items() if value]
        if port := section.get("serial"):  # that it has one shows that the board is not on the bus
            options.append(f"serial = {port if re.fullmatch(PORT_OFF_USB, port) else 'hidden'}")
        if options or is_mcu(name):
            kind, _, own_name = name.partition(" ")
            lines += [f"[{' '.join(filter(None, map(redactor.name, (kind, own_name))))}]", *options]
    return lines


class _Values:
    def __init__(self, config: Config, redactor: Redactor) -> None:
        self._config = config
        self._redactor = redactor
        self._boards = {"mcu", *config.mcus()}
        self._chips = {"probe", *(name.replace(" ", "_") for name in config.sections if name.startswith(_DRIVERS))}
        self._aliases = {
            alias
            for name, section in config.sections.items()
            if name.split()[0] == "board_pins"
            for value in section.values()
            for alias, _ in _ALIAS.findall(value)
        }

    def shared(self, option: str, value: str) -> str | None:
        shape = next((shape for name, shape in SHAPES.items() if re.fullmatch(name, option)), None)
        if option.startswith("aliases"):
            return ", ".join(f"{alias}={pin}" for alias, pin in _ALIAS.findall(value) if alias in self._aliases)
        if option in ("mcu", "sensor_mcu", "i2c_mcu"):
            return ", ".join(
                self._redactor.name(name) for name in map(str.strip, value.split(",")) if name in self._boards
            )
        if shape == PINS:
            pins = [self._pin(each.strip(), option in _NEEDED_PINS) for each in value.split(",")]
            return ", ".join(pins) if all(pins) else None
        if shape and re.fullmatch(shape, value):
            return value.replace("\n", " ")
        if option == "sensor_type" and f"thermistor {value}" in self._config.sections:
            return self._redactor.name(short_name(f"thermistor {value}"))
        return "unreadable" if option == "canbus_uuid" else None  # the board still counts when ids are given out

    def _pin(self, text: str, is_needed: bool) -> str:
        """Empty if it is none. Of one that is needed, at least its board is kept."""
        match = _PIN.fullmatch(text)
        if not match or (match["chip"] and match["chip"] not in self._boards | self._chips):
            return ""
        is_pin = re.fullmatch(PIN_NAME, match["pin"]) or match["pin"] in self._aliases
        if not (is_pin or is_needed):
            return ""
        chip = f"{self._redactor.name(match['chip'])}:" if match["chip"] else ""
        return "".join(match["flags"].split()) + chip + (match["pin"] if is_pin else "hidden")
