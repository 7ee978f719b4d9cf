"""Whether a bus's traffic, with any that a user adds, would fit at each bit rate."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from klipsniff.columns import Array
from klipsniff.diagnosis.results.records import rounded
from klipsniff.measurements.bits import WIRE_BITS_PER_BYTE
from klipsniff.measurements.load import HIGH_LOAD, HIGH_LOAD_WINDOWS, WINDOW_SECONDS
from klipsniff.printer.printer import NodeSelector
from klipsniff.traffic.arbitration import RESEND_SECONDS, Offered, Replay
from klipsniff.traffic.moments import window_sums, windows_of
from klipsniff.traffic.results import Headroom

USUAL_BITRATES = (250_000, 500_000, 1_000_000)

_FRAMES_OF_A_BLOCK = 8
_NEW_ID = 0x2FF  # a new board gets the highest id, and so waits longest
_PIECE_SECONDS = 60.0  # of made-up frames at once


@dataclass(frozen=True)
class Sensor:
    """A board that streams samples all the time."""

    words: str
    blocks_per_second: float
    block_bytes: int

    @property
    def bits_per_second(self) -> float:
        return self.blocks_per_second * self.block_bytes * WIRE_BITS_PER_BYTE

    def frames(self, start: float, end: float, number: int) -> Offered:
        first, stop = (math.ceil(each * self.blocks_per_second) for each in (start, end))
        times = (np.arange(first, stop, dtype=np.float64) / self.blocks_per_second).repeat(_FRAMES_OF_A_BLOCK)
        bits = round(self.block_bytes * WIRE_BITS_PER_BYTE / _FRAMES_OF_A_BLOCK)
        ids = np.full(len(times), _NEW_ID + number, np.int64)
        return Offered(times, np.full(len(times), bits, np.int64), ids, ids, np.full(len(times), np.inf, np.float64))


SENSORS = {
    "accelerometer": Sensor("an accelerometer", 320, 61),  # an ADXL345: 3,200 samples a second, ten to a block
    "eddy": Sensor("an eddy probe", 400 / 12, 59),  # an LDC1612: 400 samples a second, twelve to a block
}


@dataclass(frozen=True)
class Twin:
    """A second board with the same traffic, at the same moments."""

    words: str
    node: NodeSelector


Addition = Sensor | Twin


class _Peak:
    """The most bits in any window, and in any second of them."""

    def __init__(self) -> None:
        self.window = self.second = 0.0
        self._recent = np.zeros(0, np.int64), np.zeros(0, np.float64)

    def add(self, frames: Offered) -> None:
        windows = np.maximum.accumulate(np.append(self._recent[0], windows_of(frames.time)))
        starts, sums = window_sums(windows, np.append(self._recent[1], frames.bits))
        windows = windows[starts]
        totals = np.append(0, np.cumsum(sums, dtype=np.float64))
        seconds = totals[1:] - totals[windows.searchsorted(windows - HIGH_LOAD_WINDOWS, "right")]
        self.window = max(self.window, float(sums.max()))
        self.second = max(self.second, float(seconds.max()))
        self._recent = windows[-HIGH_LOAD_WINDOWS:], sums[-HIGH_LOAD_WINDOWS:]


class BusHeadroom:
    def __init__(self, added: Sequence[Addition]) -> None:
        """It makes the sensors' frames itself, and is given those of twins."""
        self._sensors = [each for each in added if isinstance(each, Sensor)]
        self._has_more = bool(added)
        self._replays: dict[int, Replay] = {}
        self._peak = _Peak()
        self._latest = -math.inf
        self.bits = 0.0  # of all its frames, those of a start too

    def add(self, frames: Offered, margins: Array, own_bitrate: int) -> None:
        for bitrate in (*USUAL_BITRATES, own_bitrate):
            self._replays.setdefault(bitrate, Replay(bitrate, self._has_more or bitrate < own_bitrate))
        for piece in self._with_sensors(frames) if len(frames) else ():
            self._peak.add(piece)
            own = margins[0].searchsorted(piece.time[-1] + RESEND_SECONDS)
            for replay in self._replays.values():
                replay.add(piece, margins[:, :own])
            margins = margins[:, own:]

    def _with_sensors(self, frames: Offered) -> Iterator[Offered]:
        if not self._sensors:
            yield frames
            return
        pieces = np.flatnonzero(np.diff(frames.time // _PIECE_SECONDS, prepend=np.nan, append=np.nan))
        for piece in (frames.take(slice(*each)) for each in itertools.pairwise(pieces)):
            span = max(self._latest, piece.time[0] - _PIECE_SECONDS, 0), piece.time[-1]
            self._latest = span[1]
            yield merged([piece, *(each.frames(*span, number) for number, each in enumerate(self._sensors))])

    def rows(self, bus: str, own_bitrate: int, seconds: float) -> Iterator[Headroom]:
        mean = self.bits / seconds + sum(each.bits_per_second for each in self._sensors)
        for bitrate in sorted({*USUAL_BITRATES, own_bitrate} & self._replays.keys()):
            replay = replace(self._replays[bitrate])  # a live bus goes on
            replay.add(Offered.none(), np.zeros((2, 0), np.float64), is_last=True)
            passed = {
                "load": self._peak.second / bitrate >= HIGH_LOAD,
                "homing": replay.homing_margin_min <= 0,
                "lead_time": replay.is_late,
                "resends": replay.is_resent,
            }
            limit = next((name for name, holds in passed.items() if holds), None)
            loads = round(mean / bitrate, 4), round(self._peak.window / WINDOW_SECONDS / bitrate, 4)
            fits = None if limit == "resends" else not limit  # Klipper survives a resend, but not too many
            margin = rounded(float(replay.homing_margin_min))
            yield Headroom(bus, bitrate, *loads, round(replay.wait_max, 6), margin, fits, limit)


def merged(parts: Sequence[Offered]) -> Offered:
    frames = Offered.concat(parts)
    return frames.take(frames.time.argsort(kind="stable")) if len(parts) > 1 else frames
