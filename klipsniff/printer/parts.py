"""Which section of the config each pin belongs to, and what it does there."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto

from klipsniff.printer.config import Config, Section, short_name

_POWERED = ("fan", "heater_fan", "controller_fan", "temperature_fan", "fan_generic", "output_pin", "pwm_tool")
_PIN = re.compile(r"[\^~]?\s*(!?)\s*(?:([^:]+?)\s*:)?\s*(\S+)")
_VIRTUAL = re.compile(r"(tmc\d+)_(.+)")
_DEEPEST_ALIAS = 10
# Where a section gives none.
_I2C_ADDRESSES = {
    **{"ldc1612": 42, "lis2dw": 25, "lis3dh": 25, "mpu9250": 104, "icm20948": 104, "pca9533": 98, "pca9632": 98},
    **{"bme280": 118, "aht10": 56, "aht1x": 56, "aht2x": 56, "aht3x": 56, "htu21d": 64, "sht3x": 68, "lm75": 72},
}
I2C = "i2c"

Pin = tuple[str, str]  # the MCU's name, and the pin's as its firmware has it


class Role(Enum):
    STEP = auto()
    ENABLE = auto()
    ENDSTOP = auto()
    SENSOR = auto()
    HEATER = auto()
    POWER = auto()
    OTHER = auto()


_ROLES = {
    "step_pin": Role.STEP,
    "enable_pin": Role.ENABLE,
    "endstop_pin": Role.ENDSTOP,
    "sensor_pin": Role.SENSOR,
    "heater_pin": Role.HEATER,
}


@dataclass(frozen=True, eq=False)
class Part:
    """One pin of the config: its section, its option and its role."""

    name: str
    role: Role
    inverted: bool  # of a stepper, its direction
    section: Section
    kind: str  # the first word of its section
    option: str  # that names the pin; `i2c` for a chip on that bus


def number_in(section: Section, option: str, default: float = math.nan) -> float:
    try:
        value = float(section.get(option, default))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def step_distance(section: Section) -> float:
    """In millimetres; NaN where the section does not give it."""
    try:
        pairs = [pair.split(":") for pair in section.get("gear_ratio", "1:1").split(",")]
        gearing = math.prod(float(driven) / float(driving) for driven, driving in pairs)
        steps = number_in(section, "microsteps") * number_in(section, "full_steps_per_rotation", 200) * gearing
        return number_in(section, "step_distance", number_in(section, "rotation_distance") / steps)
    except (ValueError, ZeroDivisionError):
        return math.nan


class Parts:
    """Every pin of the config, to be looked up by board and name."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._aliases = _aliases(config)
        self._by_pin: defaultdict[Pin, list[Part]] = defaultdict(list)
        self._by_board: defaultdict[str, list[Part]] = defaultdict(list)
        self._names = _names(config)
        for name, section in config.sections.items():
            for option, value in section.items():
                if option == "pin" or option.endswith("_pin"):
                    self._add(name, section, option, value)
                elif option == "pins" or option.endswith("_pins"):
                    for each in value.split(","):
                        self._add(name, section, option, each)
            if _is_on_i2c(name, section):
                part = Part(self._names[name], Role.OTHER, False, section, name.split()[0], I2C)
                self._by_board[section.get("i2c_mcu", "mcu")].append(part)
        for parts in self._by_pin.values():
            parts.sort(key=lambda part: part.role is Role.OTHER)

    def on(self, mcu: str | None, pin: object) -> list[Part]:
        return self._by_pin.get((mcu or "", str(pin)), [])

    def of_board(self, mcu: str | None) -> list[Part]:
        return self._by_board.get(mcu or "", [])

    def pins_in(self, text: str) -> list[tuple[bool, Pin]]:
        """Each pin of a list, and whether it is inverted."""
        return list(filter(None, map(self._parsed, text.split(","))))

    def on_i2c(self, mcu: str | None, settings: Mapping[str, object]) -> list[Part]:
        """The one chip that fits the parameters with which an I2C bus was set up, as far as they are known yet."""

        def fits(part: Part) -> bool:
            section = part.section
            clock_pin = self.pins_in(part.section.get("i2c_software_scl_pin", ""))
            chip = section.get("sensor_type", part.kind).lower()
            address = number_in(section, "i2c_address", _I2C_ADDRESSES.get(chip, math.nan))
            if "address" not in settings:
                return True
            if clock_pin or "scl_pin" in settings:
                same_bus = [pin for _, (_, pin) in clock_pin] == [settings.get("scl_pin")]
            else:
                same_bus = section.get("i2c_bus") in (None, settings.get("i2c_bus"))
            return same_bus and (math.isnan(address) or address == settings["address"])

        found = [part for part in self.of_board(mcu) if part.option == I2C and fits(part)]
        return found if len(found) == 1 else []

    def _add(self, name: str, section: Section, option: str, value: str) -> None:
        role = _ROLES.get(option, Role.POWER if option == "pin" and name.split()[0] in _POWERED else Role.OTHER)
        if role is Role.ENABLE and "step_pin" not in section:
            role = Role.OTHER
        if not (found := self._parsed(value)):
            return
        if role is Role.ENDSTOP and (driver := _VIRTUAL.fullmatch(found[1][0])):
            # Sensorless homing: the endstop is the driver's own pin.
            own = self._config.sections.get(f"{driver[1]} {driver[2]}", {})
            found = self._parsed(
                next((own[each] for each in ("diag_pin", "diag0_pin", "diag1_pin") if each in own), "")
            )
        if found:
            inverted = section.get("dir_pin", "").startswith("!") if role is Role.STEP else found[0]
            part = Part(self._names[name], role, inverted, section, name.split()[0], option)
            self._by_pin[found[1]].append(part)
            self._by_board[found[1][0]].append(part)

    def _parsed(self, text: str) -> tuple[bool, Pin] | None:
        if not (match := _PIN.fullmatch(text.strip())):
            return None
        mcu = match[2] or "mcu"
        pin = match[3]
        for _ in range(_DEEPEST_ALIAS):
            pin = self._aliases.get((mcu, pin), pin)
        return bool(match[1]), (mcu, pin)


def _is_on_i2c(name: str, section: Section) -> bool:
    chip = section.get("sensor_type", name.split()[0]).lower()
    return any(option.startswith("i2c_") for option in section) or (chip in _I2C_ADDRESSES and "cs_pin" not in section)


def _names(config: Config) -> dict[str, str]:
    """The name after the section's kind; but the whole one where two would give the same signal under one name."""

    def signals(name: str, section: Section) -> set[tuple[str, str]]:
        has = {"power": "heater_pin" in section or name.split()[0] in _POWERED, "temperature": "sensor_pin" in section}
        return {(short_name(name), quantity) for quantity, is_there in has.items() if is_there}

    by_section = {name: signals(name, section) for name, section in config.sections.items()}
    counts = Counter(signal for own in by_section.values() for signal in own)
    return {
        name: name if any(counts[each] > 1 for each in own) else short_name(name) for name, own in by_section.items()
    }


def _aliases(config: Config) -> dict[Pin, str]:
    return {
        (mcu.strip(), alias): pin
        for name, section in config.sections.items()
        if name.split()[0] == "board_pins"
        for mcu in section.get("mcu", "mcu").split(",")
        for option, value in section.items()
        if option.startswith("aliases")
        for alias, pin in re.findall(r"([^\s,=]+)\s*=\s*([^\s,]+)", value)
    }
