"""Maxim's chips for thermocouples and PT100 sensors, by their data sheets."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from klipsniff.decoding.payloads.base import Detail, Message, PayloadDecoder, signed
from klipsniff.decoding.sensors import platinum_degrees
from klipsniff.printer.config import Section
from klipsniff.printer.parts import number_in


class _Converter(NamedTuple):
    degrees: Callable[[int, Section], float]
    bits: int  # of a value
    faults: dict[int, str]


def _max31865(value: int, section: Section) -> float:
    ohms = (value >> 1) / (1 << 15) * number_in(section, "rtd_reference_r", 430)
    with np.errstate(all="ignore"):
        return float(platinum_degrees(np.full(1, ohms, np.float64), number_in(section, "rtd_nominal_r", 100))[0])


_CHIPS = {
    "MAX6675": _Converter(lambda value, _: (value >> 3 & 0xFFF) / 4, 16, {0x02: "wrong chip", 0x04: "open"}),
    "MAX31855": _Converter(
        lambda value, _: signed(value >> 18, 14) / 4, 32, {0x01: "open", 0x02: "short to ground", 0x04: "short to VCC"}
    ),
    "MAX31856": _Converter(
        lambda value, _: signed(value >> 5, 19) / 128,
        24,
        {0x01: "open", 0x02: "wrong voltage", 0x4C: "out of range", 0xB0: "the chip itself is too hot or too cold"},
    ),
    "MAX31865": _Converter(
        _max31865, 16, {0x80: "open", 0x40: "shorted", 0x38: "a wire is loose", 0x04: "wrong voltage"}
    ),
}


class Thermocouples(PayloadDecoder):
    MESSAGES = ("thermocouple_result",)
    DETAIL = ("chip", "temperature", "faults")

    def read(self, message: Message) -> Detail | None:
        made = message.object
        name = str(made.settings.get("thermocouple_type")) if made else ""
        match message.params:
            case {"value": int(value), "fault": int(fault)} if made and name in _CHIPS:
                chip = _CHIPS[name]
                if fault:
                    faults = [words for bits, words in chip.faults.items() if fault & bits] or ["unknown"]
                    return Detail(f"fault: {', '.join(faults)}", {"chip": name, "temperature": None, "faults": faults})
                # The resistors of a MAX31865 are known only from the config.
                if 0 <= value < 1 << chip.bits and (made.parts or name != "MAX31865"):
                    return _reading(name, chip.degrees(value, made.parts[0].section if made.parts else {}))
        return None


def _reading(chip: str, degrees: float) -> Detail | None:
    if not np.isfinite(degrees):
        return None
    fields = {"chip": chip, "temperature": round(degrees, 2), "faults": []}
    return Detail(f"{degrees:.1f} °C", fields, signal=("temperature", degrees))
