"""The reasons that a board's firmware gives for a shutdown, for a capture and a log alike."""

import math
from dataclasses import replace

from klipsniff.decoding.sensors import Fault, OutOfRange
from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.measurements.subjects import Subject
from klipsniff.printer.catalogue import look_up
from klipsniff.protocol.packets import Moment

# By the reason's name in the catalogue. Any other is a BOARD_ERROR.
_FACTS = {
    "missed_timer": facts.MISSED_TIMER,
    "too_many_steps": facts.TOO_MANY_STEPS,
    "bad_command": facts.BAD_COMMAND,
    "sensor_range": facts.SENSOR_RANGE,
    "id_reassigned": facts.ID_REASSIGNED,
    "ordered": facts.STOP_ORDERED,
}
_COLDEST_ROOM, _HOTTEST_CHIP = -15, 150  # °C
_SENSOR_FAULTS = {
    Fault.OPEN: facts.SENSOR_OPEN,
    Fault.SHORTED: facts.SENSOR_SHORTED,
    Fault.BEYOND_LIMITS: facts.SENSOR_BEYOND_LIMITS,
}


def fact_of(reason: str) -> Fact:
    if not reason or reason.startswith("?"):  # a number that no dictionary has words for
        return facts.STOP_UNEXPLAINED
    known = look_up(reason)
    return _FACTS.get(known.name if known else "", facts.BOARD_ERROR)


def board_stop(
    who: Subject, start: Moment, reason: str, just_now: bool, sensor: OutOfRange | None = None
) -> Observation:
    stop = Observation(fact_of(reason), who, start, reason, ends=Ends.SESSION, known=look_up(reason))
    if not just_now:
        return replace(stop, detail="It had stopped earlier, and was found so at this time.", leftover=True)
    if reason.startswith("?"):
        return replace(stop, detail=f"Its reason has the number {reason[1:]}. Only the dictionary has words for that.")
    return replace(stop, detail=_sensor_words(sensor), also=_sensor_clues(sensor)) if sensor else stop


def _sensor_clues(sensor: OutOfRange) -> tuple[Fact, ...]:
    low, high = sensor.limits
    if sensor.fault is Fault.BEYOND_LIMITS and _COLDEST_ROOM < sensor.degrees < low:
        return (facts.MIN_TEMP_TOO_HIGH,)
    if sensor.is_in_the_chip and not math.isnan(sensor.degrees):
        return (facts.CHIP_TOO_HOT if high < sensor.degrees < _HOTTEST_CHIP else facts.CHIP_READS_NONSENSE,)
    return (_SENSOR_FAULTS[sensor.fault],) if sensor.is_known and not sensor.is_in_the_chip else ()


def seems_stopped(who: Subject, start: Moment) -> Observation:
    detail = "It began to give the same answer to every command, as a stopped board does."
    return Observation(facts.STOP_UNEXPLAINED, who, start, "", detail, rated=Severity.WARNING, ends=Ends.SESSION)


def _sensor_words(sensor: OutOfRange) -> str:
    name = sensor.name if sensor.name.startswith("analog input") else f"sensor of {sensor.name}"
    words = f"The {name} {sensor.fault.value}"
    if not sensor.is_known and sensor.fault is not Fault.BEYOND_LIMITS:
        return f"{words}, if it is a thermistor."
    if sensor.fault is not Fault.BEYOND_LIMITS or math.isnan(sensor.degrees):
        return f"{words}."
    low, high = sensor.limits
    if low < high:
        words += f" of {low:g} to {high:g} °C"
    return f"{words}. It reads {sensor.degrees:.1f} °C."
