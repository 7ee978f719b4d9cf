"""From an analog reading to degrees Celsius."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import partial

import numpy as np

from klipsniff.columns import Array
from klipsniff.printer.config import Config, Section
from klipsniff.printer.parts import number_in

IN_THE_CHIP = "temperature_mcu"  # as a sensor_type

_KELVIN = 273.15
_SHORTED, _OPEN = 0.005, 0.995  # with the usual pull-up, under 24 ohms and over 900,000
_COLDEST, _HOTTEST = -20, 600  # no printer is; an open input reads about -25 on some ADCs
_NEAR_A_RAIL = 0.1
_NEARLY_OPEN = 0.98
_PLATINUM_A, _PLATINUM_B = 3.9083e-3, -5.775e-7  # IEC 60751
# The thermistors that Klipper knows by name: degrees and ohms at three points, or at one with a beta.
_THERMISTORS: dict[str, tuple[float, ...]] = {
    "ATC Semitec 104GT-2": (20, 126800, 150, 1360, 300, 80.65),
    "ATC Semitec 104NT-4-R025H42G": (25, 100000, 160, 1074, 300, 82.78),
    "EPCOS 100K B57560G104F": (25, 100000, 150, 1641.9, 250, 226.15),
    "Generic 3950": (25, 100000, 150, 1770, 250, 230),
    "SliceEngineering 450": (25, 500000, 200, 3734, 400, 240),
    "TDK NTCG104LH104JT1": (25, 100000, 50, 31230, 125, 2066),
    "Honeywell 100K 135-104LAG-J01": (25, 100000, 3974),
    "NTC 100K MGB18-104F39050L32": (25, 100000, 4100),
    "NTC 100K beta 3950": (25, 100000, 3950),
}


class Fault(Enum):
    OPEN = "reads as open"
    SHORTED = "reads as shorted"
    BEYOND_LIMITS = "is outside its configured limits"

    @classmethod
    def at_a_rail(cls, share: float) -> "Fault | None":
        """What a reading, as a share of the full scale, would mean of a thermistor."""
        if share > _OPEN:
            return cls.OPEN
        return cls.SHORTED if share < _SHORTED else None


@dataclass(frozen=True)
class Sensor:
    """A resistance below a pull-up."""

    of_ohms: Callable[[Array], Array]
    pullup: float
    inline: float

    @classmethod
    def of(cls, section: Section, config: Config) -> "Sensor | None":
        """None for a sensor type that is not known."""
        kind = section.get("sensor_type", "")
        pullup = number_in(section, "pullup_resistor", 4700)
        defined = config.sections.get(f"thermistor {kind}")
        points = _THERMISTORS.get(kind) if defined is None else _defined(defined)
        if kind == "PT1000" and not points:
            return cls(platinum_degrees, pullup, 0.0)
        if points and (curve := _curve(points)):
            return cls(partial(_thermistor, curve), pullup, number_in(section, "inline_resistor", 0))
        return None

    def degrees(self, shares: Array) -> Array:
        """From shares of the full scale; NaN where that is no temperature."""
        with np.errstate(all="ignore"):
            degrees = self.of_ohms(self.pullup * shares / (1 - shares) - self.inline)
        return np.where((shares >= _SHORTED) & (degrees > _COLDEST) & (degrees < _HOTTEST), degrees, np.nan)

    def fault_of_reading(self, share: float) -> Fault:
        """Of one that is out of range."""
        if not np.isnan(self.degrees(np.full(1, share, np.float64))[0]) or _NEAR_A_RAIL < share < 1 - _NEAR_A_RAIL:
            return Fault.BEYOND_LIMITS
        return Fault.OPEN if share > _NEAR_A_RAIL else Fault.SHORTED

    def fault_of_degrees(self, degrees: float) -> Fault:
        """Of what klippy made of such a reading."""
        hottest = np.fmin(self.degrees(np.full(1, _SHORTED, np.float64))[0], _HOTTEST)
        # A thermistor of 10 kilohms gives a false frost while its reading is still far from that of an open input.
        with np.errstate(all="ignore"):
            nearly_open = self.of_ohms(np.full(1, self.pullup * _NEARLY_OPEN / (1 - _NEARLY_OPEN), np.float64))[0]
        if np.fmin(_COLDEST, nearly_open) < degrees < hottest:
            return Fault.BEYOND_LIMITS
        return Fault.OPEN if (degrees > 0) == (self.of_ohms is platinum_degrees) else Fault.SHORTED


@dataclass(frozen=True)
class OutOfRange:
    """The sensor that shut a node down."""

    name: str
    fault: Fault
    degrees: float = math.nan
    limits: tuple[float, float] = (math.nan, math.nan)
    is_known: bool = True  # False where only its reading is, and not what kind of sensor it is
    is_in_the_chip: bool = False

    @classmethod
    def of(cls, name: str, section: Section, fault: Fault, degrees: float) -> "OutOfRange":
        return cls(name, fault, degrees, limits_of(section), is_in_the_chip=section.get("sensor_type") == IN_THE_CHIP)


def limits_of(section: Section) -> tuple[float, float]:
    return number_in(section, "min_temp"), number_in(section, "max_temp")


def _defined(section: Section) -> tuple[float, ...]:
    if "beta" in section:
        return tuple(number_in(section, name) for name in ("temperature1", "resistance1", "beta"))
    pairs = sorted((number_in(section, f"temperature{n}"), number_in(section, f"resistance{n}")) for n in (1, 2, 3))
    return tuple(value for pair in pairs for value in pair)


def _curve(points: tuple[float, ...]) -> tuple[float, ...] | None:
    """The Steinhart-Hart coefficients."""
    try:
        inverses = [1 / (each + _KELVIN) for each in points[0 : len(points) // 2 * 2 : 2]]
        logs = [math.log(each) for each in points[1::2]]
        if len(logs) == 3:
            curve = tuple(np.linalg.solve([[1, log, log**3] for log in logs], inverses).tolist())
            if curve[2] > 0:
                return curve
        # Points that bend the wrong way are read as klippy reads them: by the outer two.
        beta = points[2] if len(logs) == 1 else (logs[0] - logs[2]) / (inverses[0] - inverses[2])
        return (inverses[0] - logs[0] / beta, 1 / beta, 0.0) if math.isfinite(beta + logs[0] + inverses[0]) else None
    except (ValueError, ZeroDivisionError):
        return None


def _thermistor(curve: tuple[float, ...], ohms: Array) -> Array:
    log = np.log(ohms)
    degrees: Array = 1 / (curve[0] + curve[1] * log + curve[2] * log**3) - _KELVIN
    return degrees


def platinum_degrees(ohms: Array, ohms_at_zero: float = 1000) -> Array:
    degrees: Array = (np.sqrt(_PLATINUM_A**2 + 4 * _PLATINUM_B * (ohms / ohms_at_zero - 1)) - _PLATINUM_A) / (
        2 * _PLATINUM_B
    )
    return degrees
