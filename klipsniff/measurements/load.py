"""Bus load over time."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from klipsniff.columns import group_rows
from klipsniff.decoding.pipeline import Batch
from klipsniff.measurements.bits import DEFAULT_BITRATE, frame_bits
from klipsniff.measurements.history import Wire
from klipsniff.protocol.packets import Moment, NodeKey
from klipsniff.protocol.reassembly import FrameRole

WINDOW_SECONDS = 0.1
IMPOSSIBLE_LOAD = 1.15
HIGH_LOAD = 0.85
HIGH_LOAD_WINDOWS = 10

_MOST_FOREIGN_IDS = 4096
_CLOCK_SET_WINDOWS = 10


class Bitrate(NamedTuple):
    bits_per_second: int
    source: str  # option, dictionary or default


class HighLoad(NamedTuple):
    """The load has stayed high since `start`. One comes for each HIGH_LOAD_WINDOWS of it."""

    bus: int
    start: Moment
    end: Moment


@dataclass
class BusLoad:
    frames: int = 0
    error_frames: int = 0
    bits: int = 0
    peak_bits: int = 0  # in one window
    window: int = 0  # the one still filling
    window_bits: int = 0
    window_line: int = 0
    hot_since: Moment | None = None
    hot_windows: int = 0
    last_hot: int = -2


class Load:
    def __init__(self, bitrate: int | None, logged: int | None) -> None:
        """`logged`: the rate that klippy.log gives for the nodes' firmware."""
        self._bitrate = bitrate
        self._logged = logged
        self._high_loads: list[HighLoad] = []
        self.buses: defaultdict[int, BusLoad] = defaultdict(BusLoad)
        self.foreign: defaultdict[int, Counter[int]] = defaultdict(Counter)  # by bus, then SocketCAN id word
        self._stated: dict[int, int] = {}

    def bitrate(self, bus: int) -> Bitrate:
        if self._bitrate:
            return Bitrate(self._bitrate, "option")
        stated = self._stated.get(bus, self._logged)
        return Bitrate(stated, "dictionary") if stated else Bitrate(DEFAULT_BITRATE, "default")

    def _wire(self, batch: Batch, bridges: set[NodeKey]) -> Wire:
        for key, choice in batch.latest_choices.items():
            if (stated := choice.dictionary.number("CANBUS_FREQUENCY")) and stated >= 1000:
                self._stated[key.bus] = int(stated)
        frames = batch.frames
        bits = frame_bits(batch.frames)
        for (key, _), rows in batch.frames_by_stream.items():
            if key in bridges:
                bits[rows] = 0
        return Wire(frames.time, frames.line, frames.bus, frames.can_id, batch.stream_numbers, bits)

    def feed(self, batch: Batch, bridges: set[NodeKey]) -> tuple[Wire, list[HighLoad]]:
        wire = self._wire(batch, bridges)
        self._high_loads = []
        is_one_bus = len(wire) and not wire.bus.any()  # as nearly always, which saves a copy
        for bus, rows in [(0, slice(None))] if is_one_bus else group_rows(wire.bus):
            own = wire.take(rows)
            roles = batch.roles[rows]
            load = self.buses[bus]
            load.frames += len(own)
            load.bits += int(own.bits.sum(dtype=np.int64))
            if (roles != FrameRole.DATA).any():
                load.error_frames += int(np.count_nonzero(roles == FrameRole.ERROR))
                self._count_foreign(bus, batch.frames.take(rows).take(roles == FrameRole.FOREIGN).id_words().tolist())
            self._windows(bus, load, own.take(~np.isnan(own.time)) if np.isnan(own.time).any() else own)
        return wire, self._high_loads

    def _count_foreign(self, bus: int, words: list[int]) -> None:
        counts = self.foreign[bus]
        # Ids that carry a counter would fill memory, so past a point the new ones are counted together.
        counts.update(words if len(counts) < _MOST_FOREIGN_IDS else (word if word in counts else -1 for word in words))

    def _windows(self, bus: int, load: BusLoad, wire: Wire) -> None:
        if not len(wire):
            return
        windows = (wire.time / WINDOW_SECONDS).astype(np.int64)
        if windows[0] < load.window - _CLOCK_SET_WINDOWS:
            load.window = int(windows[0])
        windows = np.concatenate(([load.window], windows))
        # A small step back stays in its window; a large one is a clock being set, or two captures joined.
        latest = np.maximum.accumulate(windows)
        windows = np.where(latest - windows <= 1, latest, windows)
        starts = np.concatenate(([0], np.flatnonzero(windows[1:] != windows[:-1]) + 1))
        bits = np.add.reduceat(np.concatenate(([load.window_bits], wire.bits), dtype=np.int64), starts)
        lines = np.concatenate(([load.window_line], wire.line))[starts]
        windows = windows[starts]
        load.window = int(windows[-1])
        load.window_bits = int(bits[-1])
        load.window_line = int(lines[-1])
        load.peak_bits = max(load.peak_bits, int(bits.max()))
        shares = bits[:-1] / (self.bitrate(bus).bits_per_second * WINDOW_SECONDS)
        for index in np.flatnonzero((shares >= HIGH_LOAD) & (shares < IMPOSSIBLE_LOAD)).tolist():
            self._hot_window(bus, load, int(windows[index]), int(lines[index]))

    def _hot_window(self, bus: int, load: BusLoad, window: int, line: int) -> None:
        now = Moment(line, window * WINDOW_SECONDS)
        if window != load.last_hot + 1 or load.hot_since is None:
            load.hot_since = now
            load.hot_windows = 0
        load.last_hot, load.hot_windows = window, load.hot_windows + 1
        if load.hot_windows % HIGH_LOAD_WINDOWS == 0:
            self._high_loads.append(HighLoad(bus, load.hot_since, Moment(line, now.time + WINDOW_SECONDS)))
