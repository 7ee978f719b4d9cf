"""What a log shows of the printer at a failure, and of the sensor that shut it down."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from klipsniff.decoding.sensors import IN_THE_CHIP, Fault, OutOfRange, Sensor, limits_of
from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.findings import MCU_SHUTDOWN
from klipsniff.diagnosis.observe.log.context import RunContext
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.measurements.situation import AXES, HOMING, HOMING_SECONDS, IDLE, MOVING, OF_HOMING, PRINTING, Situation
from klipsniff.printer.config import Section, short_name
from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.runs import Event, Run
from klipsniff.printer.log.stats import HOST, TEMPERATURE, number

_SAME_LIMIT = 0.5  # degrees
_LEAST_MOVE = 0.01  # seconds; a toolhead that never moved can show 0.001
_FRESH_STATS = 2.5  # they come each second while the printer is active


def situation_of(context: RunContext, failure: Observation, broken: OutOfRange | None = None) -> Situation:
    if not failure.has_a_situation:
        return Situation()
    run = context.run
    stats = context.run.stats
    line = getattr(failure.start, "log_line", 0)
    stop = context.stop if failure.ends is Ends.SESSION else None
    row = int(stats.line.searchsorted(stop.line if stop else line)) - 1
    fresh = row >= 0 and not (stop and stop.time - stats.time[row] > _FRESH_STATS)
    read = {name: float(stats.get(name, TEMPERATURE)[row]) for name in stats.owners(TEMPERATURE) if fresh}
    temperatures = {name: each for name, each in read.items() if each > 0 and not (broken and broken.name == name)}
    # A probe is also tested at the start, before any Stats.
    if failure.ends is Ends.HOMING or (stop and row >= 0 and _was_homing(run, stop)):
        return Situation(HOMING, {}, temperatures)
    # That is where klippy wanted the toolhead, which it never reached if steps were late or a board was lost.
    kind = (
        run.first(LineKind.POSITION)
        if failure.type is MCU_SHUTDOWN and failure.fact is not facts.MISSED_TIMER
        else None
    )
    places = zip(AXES, map(number, kind.text.split(",")), strict=False) if kind else ()
    position = {axis: round(place, 2) + 0.0 for axis, place in places if not math.isnan(place)}
    return Situation(_activity(run, row, stop) if fresh else None, position, temperatures)


def _was_homing(run: Run, stop: Event) -> bool:
    blocks = (block for dump in run.dumps if dump.mentions(OF_HOMING) for block in dump.blocks())
    return any(block.time > stop.time - HOMING_SECONDS and block.text.startswith(OF_HOMING) for block in blocks)


def _activity(run: Run, row: int, stop: Event | None) -> str | None:
    queued, printing = (run.stats.get(HOST, name)[row] for name in ("buffer_time", "sd_pos"))
    if printing >= 0:
        return PRINTING
    if queued > _LEAST_MOVE + (max(stop.time - run.stats.time[row], 0) if stop else 0):
        return MOVING
    return IDLE if queued == 0 else None


def sensor_out_of_range(run: Run, stop: Event, mcu: str) -> OutOfRange | None:
    """Newer versions of klippy name it. Of older ones, the Stats or the dump may show it."""
    if kind := run.first(LineKind.SENSOR):
        sensors = (name for name, section in run.config.sections.items() if "sensor_type" in section)
        section = next((name for name in sensors if short_name(name) == kind.mcu), kind.mcu)
        return _judged(run, section, number(kind.text))
    suspects = list(_beyond_limits(run, stop, mcu)) or list(_dumped_beyond_limits(run, mcu))
    return suspects[0] if len(suspects) == 1 else None


def _sensors_on(run: Run, mcu: str) -> dict[str, Section]:
    return {name: section for name, section in run.config.sections.items() if _board_of_sensor(section) == mcu}


def _board_of_sensor(section: Section) -> str | None:
    if section.get("sensor_type") == IN_THE_CHIP:
        return section.get("sensor_mcu", "mcu")
    if "sensor_pin" in section:
        return section["sensor_pin"].rpartition(":")[0].strip() or "mcu"
    return None


def _beyond_limits(run: Run, stop: Event, mcu: str) -> Iterator[OutOfRange]:
    near = np.abs(run.stats.time - stop.time) < _FRESH_STATS
    for name, section in _sensors_on(run, mcu).items():
        (low, high) = limits_of(section)
        read = run.stats.get(short_name(name), TEMPERATURE)[near]
        # klippy logs 0 for a sensor that has not reported yet.
        for degrees in read[((read < low) | (read > high)) & (read != 0)][-1:].tolist():
            yield _judged(run, name, degrees)


def _dumped_beyond_limits(run: Run, mcu: str) -> Iterator[OutOfRange]:
    """Just after a start, the dump holds each input's limits, and those tell whose it is."""
    dump = run.dump(mcu)
    setups = {}
    totals = {}
    for name, params in (message for block in (dump.blocks() if dump else ()) for message in block.messages()):
        numbers = {key: value for key, value in params.items() if isinstance(value, int)}
        if name == "query_analog_in" and numbers.keys() >= {"oid", "sample_count", "min_value", "max_value"}:
            setups[numbers["oid"]] = numbers
        elif name == "analog_in_state" and numbers.keys() >= {"oid", "value"}:
            totals[numbers["oid"]] = numbers["value"]
    for oid, setup in setups.items():
        scale = setup["sample_count"] * (run.mcu(mcu).number("ADC_MAX") or 0)
        if scale and oid in totals and not setup["min_value"] <= totals[oid] <= setup["max_value"]:
            shares = np.array([setup["min_value"], setup["max_value"], totals[oid]], np.float64) / scale
            for name, section in _sensors_on(run, mcu).items():
                if sensor := Sensor.of(section, run.config):
                    *limits, degrees = sensor.degrees(shares).tolist()
                    if np.allclose(sorted(limits), limits_of(section), rtol=0, atol=_SAME_LIMIT):
                        yield OutOfRange.of(short_name(name), section, sensor.fault_of_reading(shares[2]), degrees)


def _judged(run: Run, name: str, degrees: float) -> OutOfRange:
    section = run.config.sections.get(name, {})
    sensor = None if math.isnan(degrees) else Sensor.of(section, run.config)
    fault = sensor.fault_of_degrees(degrees) if sensor else Fault.BEYOND_LIMITS
    return replace(OutOfRange.of(short_name(name), section, fault, degrees), is_known=bool(sensor))
