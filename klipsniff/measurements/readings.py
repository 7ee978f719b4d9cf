"""The readings of analog inputs, in either form of their message."""

import math
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array
from klipsniff.decoding.objects import Object
from klipsniff.measurements.history import History
from klipsniff.protocol.dictionary import Dictionary
from klipsniff.protocol.messages import Messages
from klipsniff.protocol.packets import Moment, NodeKey

_LOOK_BACK_SECONDS = 2.0


class AnalogReading(NamedTuple):
    time: float
    oid: int
    total: int  # of its samples
    object: Object | None
    share: float  # of the full scale


def readings(messages: Messages) -> tuple[Array, Array, Array]:
    """The rows, oids and totals; of a report that holds several, the last."""
    parts = [messages.select("analog_in_state", "oid", "value")]
    for format, rows in messages.by_format.items():
        description = messages.formats[format]
        if (description.name, [each.name for each in description.params]) == (
            "analog_in_state",
            ["oid", "next_clock", "values"],
        ):
            buffers = messages.buffers(2, rows)
            totals = np.frombuffer(b"".join(each[-2:].ljust(2, b"\0") for each in buffers), "<u2").astype(np.int64)
            whole = np.fromiter(map(len, buffers), np.intp, len(buffers)) >= 2
            parts.append((rows[whole], messages.integers(format, 0, rows)[whole], totals[whole]))
    rows, oids, totals = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = rows.argsort(kind="stable")
    return rows[order], oids[order], totals[order]


def full_scale(made: Object | None, dictionary: Dictionary) -> float:
    """NaN unless the input's setup and the firmware both say."""
    return (made.setting("sample_count") if made else 0) * (dictionary.number("ADC_MAX") or 0) or math.nan


def readings_before(history: History, key: NodeKey, moment: Moment) -> list[AnalogReading]:
    found: list[AnalogReading] = []
    for batch in history.batches(moment.time - _LOOK_BACK_SECONDS, moment.time):
        rows, oids, totals = readings(batch.messages)
        packets = batch.packets
        own = batch.messages.packet[rows]
        times = packets.time[own]
        keep = (
            (packets.node_numbers()[own] == key.number)
            & (times > moment.time - _LOOK_BACK_SECONDS)
            & (packets.line[own] < moment.line)
        )
        for row, time, oid, total in zip(*(each[keep].tolist() for each in (rows, times, oids, totals)), strict=True):
            made = batch.object_map.objects[batch.objects[row]]
            found.append(AnalogReading(time, oid, total, made, total / full_scale(made, batch.dictionary(row))))
    return found
