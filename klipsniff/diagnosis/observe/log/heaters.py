"""What the temperature did before "not heating at expected rate"."""

import itertools
import re
from typing import NamedTuple

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.printer.config import short_name
from klipsniff.printer.log.runs import Run
from klipsniff.printer.parts import number_in

# Degrees, from one second to the next. No heater turns round so fast.
_JUMP = 5.0
_JUMPS_TO_TELL = 3
_FULL_POWER = 0.9  # of max_power
_SECONDS_TO_TELL = 4
_NO_CHANGE = 2.0
_FALL = 5.0
_ROOM = 30.0
_WARM = 45.0


class _HeaterState(NamedTuple):
    target: float
    degrees: float
    power: float


def course_of(run: Run, heater: str) -> tuple[tuple[Fact, ...], str]:
    """Its clue, if it has one, and its words."""
    pattern = re.compile(rf" {re.escape(heater)}: target=(\d+) temp=(-?\d+\.\d) pwm=(\d\.\d+)")
    found = (pattern.search(line.decode(errors="replace")) for line in run.last_stats)
    samples = [_HeaterState(*map(float, match.groups())) for match in found if match]
    samples = list(itertools.takewhile(lambda each: each.target == samples[-1].target > 0, reversed(samples)))[::-1]
    if len(samples) < _SECONDS_TO_TELL:
        return (), ""
    steps = [after.degrees - before.degrees for before, after in itertools.pairwise(samples)]
    jumps = [step for step in steps if abs(step) >= _JUMP]
    if sum(before * after < 0 for before, after in itertools.pairwise(jumps)) >= _JUMPS_TO_TELL:
        words = f"Its reading jumped up and down, by up to {max(map(abs, jumps)):.0f} °C in one second."
        return (facts.READING_JUMPS,), words
    full_power = _FULL_POWER * _max_power(run, heater)
    heating = list(itertools.takewhile(lambda each: each.power >= full_power, reversed(samples)))[::-1]
    if len(heating) < _SECONDS_TO_TELL:
        return (), f"It read {samples[-1].degrees:.0f} °C, with a target of {samples[-1].target:.0f} °C."
    first, last = heating[0], heating[-1]
    words = (
        f"At full power for {len(heating)} s, it went from {first.degrees:.0f} to {last.degrees:.0f} °C. "
        f"Its target was {last.target:.0f} °C."
    )
    if last.degrees < first.degrees - _FALL:
        # Nothing cools a heater that was cold to begin with.
        return (facts.READING_FALLS if first.degrees < _ROOM else facts.HEATER_COOLED,), words
    if last.degrees < min(first.degrees + _NO_CHANGE, _WARM):
        return (facts.HEATER_STAYED_COLD,), words
    return (facts.HEATER_TOO_SLOW,), words


def _max_power(run: Run, heater: str) -> float:
    sections = (section for name, section in run.config.sections.items() if short_name(name) == heater)
    stated = (number_in(section, "max_power") for section in sections)
    return next((power for power in stated if 0 < power <= 1), 1.0)
