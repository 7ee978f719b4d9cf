"""Pair each response with the query that it answers."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array
from klipsniff.decoding.pipeline import Batch
from klipsniff.protocol.packets import IN_ORDER

_SENSORS = ("adxl345", "lis2dw", "mpu9250", "icm20948", "bmi160", "hx71x", "ads1220", "ads131m0x", "ldc1612")
# Query -> the responses that firmware may have for it.
QUERIES: dict[str, tuple[str, ...]] = {
    "identify": ("identify_response",),
    "get_clock": ("clock",),
    "get_uptime": ("uptime",),
    "get_config": ("config",),
    "get_canbus_status": ("canbus_status",),
    "stepper_get_position": ("stepper_position",),
    "endstop_query_state": ("endstop_state",),
    "trigger_analog_query_state": ("trigger_analog_state",),
    "tmcuart_send": ("tmcuart_response",),
    "spi_transfer": ("spi_transfer_response",),
    "spi_angle_transfer": ("spi_angle_transfer_response",),
    "i2c_read": ("i2c_read_response",),
    "i2c_transfer": ("i2c_response",),
    "neopixel_send": ("neopixel_result",),
    "debug_read": ("debug_result",),
    "debug_ping": ("pong",),
    "query_status_ldc1612": ("sensor_bulk_status",),
    **{f"query_{chip}_status": ("sensor_bulk_status", f"{chip}_status") for chip in _SENSORS},
}
RESPONSES = {response: own[0] for own in QUERIES.values() for response in own}  # each under its first name
_DEFERRED = "tmcuart_response"  # the board sends it once the driver has spoken, and the others while it runs the query
_MOST_OPEN = 8
_LATE_ECHO = 0.05  # seconds by which an adapter may report the host's own frame after the reply to it


class _Query(NamedTuple):
    seq: int  # that its reply will carry
    line: int
    time: float


class Replies:
    """A reply carries the number after that of its query's block, which tells it from the reply to another."""

    def __init__(self) -> None:
        self._open: dict[tuple[int, str, int], deque[_Query]] = {}  # by node, response and oid
        self._early: dict[tuple[int, str, int], _Query] = {}  # likewise: the last reply, if it had no query

    def feed(self, batch: Batch) -> tuple[Array, Array, Array]:
        """The messages that are replies; the seconds since the query of each, and its line.

        A query that the capture shows after its reply comes too, with no seconds and with the line of that.
        """
        messages = batch.messages
        packets = batch.packets
        events: list[tuple[int, str, int]] = []
        for format, rows in messages.by_format.items():
            name = messages.formats[format].name
            if response := RESPONSES.get(QUERIES.get(name, (name,))[0]):
                oids = dict(messages.each(name, "oid"))  # type: ignore[arg-type, var-annotated]
                events += [(row, response, oids.get(row, -1)) for row in rows.tolist()]
        events.sort()
        rows = np.array([row for row, *_ in events], np.intp)
        own = messages.packet[rows]
        columns = batch.owners[rows], packets.from_node[own], packets.marks[own] & IN_ORDER, packets.seq[own]
        places = zip(*(each.tolist() for each in (*columns, packets.line[own], packets.time[own])), strict=True)
        found = []
        for (row, response, oid), (node, is_reply, is_taken, seq, line, time) in zip(events, places, strict=True):
            key = node, response, oid & 0x1FF
            waiting = self._open.setdefault(key, deque(maxlen=_MOST_OPEN))
            if is_reply and (query := _answered(waiting, None if response == _DEFERRED else seq)):
                found.append((row, time - query.time, query.line))
            elif is_reply:
                self._early[key] = _Query(seq, line, time)
            elif is_taken:
                early = self._early.pop(key, None)
                if early and early.seq == seq + 1 & 15 and not time - early.time > _LATE_ECHO:
                    found.append((row, math.nan, early.line))
                else:
                    waiting.append(_Query(seq + 1 & 15, line, time))
        answered, seconds, lines = np.array(found, np.float64).reshape(-1, 3).T
        return answered.astype(np.intp), seconds, lines.astype(np.int64)


def _answered(waiting: deque[_Query], seq: int | None) -> _Query | None:
    """The latest that fits. Those before it will get no reply any more."""
    for place in reversed(range(len(waiting))):
        if seq in (None, waiting[place].seq):
            return [waiting.popleft() for _ in range(place + 1)][-1]
    return None
