"""Shutdowns, with the commands before them; and those that only show in how a node answers."""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from klipsniff.columns import Array
from klipsniff.decoding.pipeline import Batch
from klipsniff.decoding.sensors import Fault, OutOfRange
from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.observe.capture.context import Context, Detector
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.observe.stop_reasons import board_stop, seems_stopped
from klipsniff.diagnosis.words import listed, sentences
from klipsniff.dictionaries.inference.window import integers_of
from klipsniff.measurements.meters import Measured
from klipsniff.measurements.readings import AnalogReading, readings_before
from klipsniff.measurements.run_state import Stop
from klipsniff.measurements.suspicion import USUAL_FULL_SCALE
from klipsniff.measurements.timeline import when
from klipsniff.protocol.packets import Moment, NodeKey
from klipsniff.protocol.shutdown_reasons import OUT_OF_RANGE

_ROUTINE = ("get_clock", "get_canbus_status")
_OVER_A_COMMAND = (facts.BAD_COMMAND, facts.BOARD_ERROR)
_LAST_COMMANDS = 3
_COMMANDS_SEARCHED = 30
_IS_SHUTDOWN_BLOCK = 9
_FLOOD_REPEATS = 4
_FLOOD_SECONDS = 0.1


@dataclass
class _Flood:
    block: bytes = b""
    first: Moment = Moment(0, 0.0)  # noqa: RUF009
    repeats: int = 0
    found: Moment | None = None


class Shutdowns(Detector):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._floods: defaultdict[NodeKey, _Flood] = defaultdict(_Flood)

    def feed(self, measured: Measured) -> None:
        for stop in measured.stops:
            self._record(self._observation(stop))
        for (key, from_node), rows in measured.batch.packets_by_stream.items():
            if from_node and key not in self._context.meters.run_state.stopped:
                self._look_for_flood(measured.batch, key, rows[measured.batch.undecoded[rows]])

    def _observation(self, stop: Stop) -> Observation:
        who = self._who(stop.key)
        reason = stop.suspected or stop.reason
        observed = board_stop(who, stop.at, reason, stop.just_now, self._sensor_out_of_range(stop))
        if stop.suspected:
            detail = "The error has no name without the dictionary. This name is suspected from the traffic."
            return replace(observed, detail=sentences(detail, observed.detail), suspected=True)
        if stop.just_now and observed.fact in _OVER_A_COMMAND and (commands := self._last_commands(stop)):
            return replace(observed, detail=f"Its last commands were {listed(commands)}.")
        return observed

    def _look_for_flood(self, batch: Batch, key: NodeKey, rows: Array) -> None:
        """A node that has shut down answers each command of a block with the same two numbers. No other does."""
        flood = self._floods[key]
        packets = batch.packets
        if flood.found and self._context.connects[key].touch_lines(flood.found.line, self._context.timeline.now.line):
            flood = self._floods[key] = _Flood()
        for row, block in zip(rows.tolist(), packets.raw[rows].tolist(), strict=True) if not flood.found else ():
            if len(block) > _IS_SHUTDOWN_BLOCK or len(integers_of(block)) != 2:
                continue
            # The sequence number is part of the block, so its repeats all answer one block of the host's.
            if block == flood.block and when(batch.moment(row)) - when(flood.first) < _FLOOD_SECONDS:
                flood.repeats += 1
            else:
                flood.block = block
                flood.first = batch.moment(row)
                flood.repeats = 1
            if flood.repeats == _FLOOD_REPEATS:
                flood.found = flood.first
                self._context.silent_stops[key].add(flood.first)
                self._record(seems_stopped(self._who(key), flood.first))
                return

    def _sensor_out_of_range(self, stop: Stop) -> OutOfRange | None:
        """A node reports a reading that is out of range a few times before it shuts down."""
        if (stop.suspected or stop.reason) != OUT_OF_RANGE or not stop.just_now:
            return None
        latest = {each.oid: each for each in readings_before(self._context.history, stop.key, stop.at)}
        suspects = list(filter(None, map(self._out_of_range, latest.values())))
        return suspects[0] if len(suspects) == 1 else None

    def _out_of_range(self, reading: AnalogReading) -> OutOfRange | None:
        if not (made := reading.object) or math.isnan(reading.share):
            fault = Fault.at_a_rail(reading.total / USUAL_FULL_SCALE)
            return fault and OutOfRange(f"analog input with oid {reading.oid}", fault, is_known=False)
        if made.setting("min_value") <= reading.total <= made.setting("max_value"):
            return None
        if not (sensor := self._context.meters.signals.sensor_of(made)):
            fault = None if made.name else Fault.at_a_rail(reading.share)
            return OutOfRange(made.name or made.text, fault or Fault.BEYOND_LIMITS, is_known=False)
        degrees = float(sensor.degrees(np.full(1, reading.share, np.float64))[0])
        part = made.parts[0]
        return OutOfRange.of(part.name, part.section, sensor.fault_of_reading(reading.share), degrees)

    def _last_commands(self, stop: Stop) -> list[str]:
        recent = itertools.islice(self._context.history.commands_before(stop.key, stop.at.line), _COMMANDS_SEARCHED)
        telling = ((batch.messages, row) for batch, row in recent if batch.messages.name(row) not in _ROUTINE)
        commands = (_command_words(messages.name(row), messages.params(row).get("oid")) for messages, row in telling)
        return list(dict.fromkeys(commands))[:_LAST_COMMANDS][::-1]


def _command_words(name: str, oid: object) -> str:
    return name if oid is None else f"{name} oid={oid}"
