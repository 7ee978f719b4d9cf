"""Signals as columns, and their channels."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from klipsniff.columns import Array, Columns
from klipsniff.measurements.situation import AXES
from klipsniff.protocol.packets import NodeKey

ACCELERATIONS = tuple(f"acceleration_{axis}" for axis in AXES)
UNITS = {
    **{"temperature": "°C", "frequency": "Hz", "speed": "rpm"},
    **dict.fromkeys(("power", "enabled", "triggered")),
    **dict.fromkeys(("position", *AXES), "mm"),
    **dict.fromkeys(ACCELERATIONS, "mm/s²"),
}


class Channel(NamedTuple):
    key: NodeKey | None  # None for the toolhead
    object: str
    quantity: str
    is_heater: bool = False


@dataclass(eq=False)
class Points(Columns):
    time: Array  # when it took effect
    channel: Array
    value: Array

    @classmethod
    def of(cls, channel: int, times: Array | list[float], values: Array | list[float]) -> Self:
        return cls(np.asarray(times, np.float64), np.full(len(times), channel, np.intp), np.asarray(values, np.float64))

    @classmethod
    def listed(cls, points: list[tuple[float, int, float]]) -> Self:
        times, channels, values = np.array(points, np.float64).reshape(-1, 3).T
        return cls(times, channels.astype(np.intp), values)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return cls.concat([*parts, cls.of(0, [], [])])


class Channels:
    def __init__(self) -> None:
        self.all: list[Channel] = []
        self._numbers: dict[Channel, int] = {}

    def number(self, channel: Channel) -> int:
        if channel not in self._numbers:
            self._numbers[channel] = len(self.all)
            self.all.append(channel)
        return self._numbers[channel]
