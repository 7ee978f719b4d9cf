"""The reasons that a board's firmware gives for a shutdown, for a capture and a log alike."""

import math
from dataclasses import replace

from klipsniff.decoding.sensors import Fault, OutOfRange
from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.measurements.subjects import Subject
from klipsniff.protocol.packets import Moment
from klipsniff.protocol.shutdown_reasons import MISSED_TIMER_REASONS, ORDERED, OUT_OF_RANGE

# By how the reason begins. Any other is a BOARD_ERROR.
_REASONS: dict[Fact, tuple[str, ...]] = {
    facts.MISSED_TIMER: MISSED_TIMER_REASONS,
    facts.TOO_MANY_STEPS: ("Rescheduled timer in the past", "Stepper too far in past"),
    facts.BAD_COMMAND: (
        "Command parser",
        "Invalid command",
        "Invalid oid",
        "Move queue",
        "Scheduled ",
        "Invalid count",
        "Invalid move",
        "Can't reset time",
        "Can't add signal",
    ),
    facts.I2C_ERROR: ("I2C ", "i2c ", "Failed to send i2c"),
    facts.BOARD_SETUP_ERROR: (
        "Unable to ",
        "Not a",
        "Invalid ",
        "Unsupported ",
        "PWM ",
        "GPIO chip",
        "Too many ",
        "bus_type",
        "alloc_chunk",
        "Max of",
    ),
    facts.SENSOR_RANGE: (OUT_OF_RANGE,),
    facts.SENSOR_CHIP: ("Thermocouple", "DS18B20"),
    facts.ID_REASSIGNED: ("Another CAN node assigned this ID",),
    facts.STOP_ORDERED: (ORDERED,),
    facts.STOP_UNEXPLAINED: ("?",),  # a number that no dictionary has words for
}
_SENSOR_FAULTS = {
    Fault.OPEN: facts.SENSOR_OPEN,
    Fault.SHORTED: facts.SENSOR_SHORTED,
    Fault.BEYOND_LIMITS: facts.SENSOR_BEYOND_LIMITS,
}


def fact_of(reason: str) -> Fact:
    return next((fact for fact, starts in _REASONS.items() if (reason or "?").startswith(starts)), facts.BOARD_ERROR)


def board_stop(
    who: Subject, start: Moment, reason: str, just_now: bool, sensor: OutOfRange | None = None
) -> Observation:
    stop = Observation(fact_of(reason), who, start, reason, ends=Ends.SESSION)
    if not just_now:
        return replace(stop, detail="It had stopped earlier, and was found so at this time.", leftover=True)
    if reason.startswith("?"):
        return replace(stop, detail=f"Its reason has the number {reason[1:]}. Only the dictionary has words for that.")
    if sensor and sensor.is_in_the_chip:
        return replace(stop, detail=_sensor_words(sensor), also=(facts.SENSOR_IN_CHIP,))
    if sensor:
        clues = (_SENSOR_FAULTS[sensor.fault],) if sensor.is_known else ()
        return replace(stop, detail=_sensor_words(sensor), also=clues)
    return stop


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
