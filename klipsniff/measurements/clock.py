"""Each node's clock against capture time.

A node reads its clock between the request and the reply, so the closer those two are, the better the reading.
Only readings that came earlier are used for a message, which makes a file and a live bus agree.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from klipsniff.clock_wrap import CLOCK_WRAP, nearest_way_round
from klipsniff.columns import Array
from klipsniff.decoding.pipeline import Batch
from klipsniff.measurements.signals.points import Points
from klipsniff.protocol.packets import LinkEventKind, NodeKey

_BEST_DOUBT = 0.0002
_UNPAIRED_DOUBT = 0.03
_JUMP_SECONDS = 0.05
_FIT_SECONDS = 3.0
_AGEING = 100e-6  # how fast a reading loses its worth once the frequency is known
_RESONATOR = 0.02  # how far off the stated frequency a clock may be


class Anchor(NamedTuple):
    time: float = math.nan
    ticks: int = 0
    frequency: float = math.nan
    doubt: float = math.inf


class NodeClock:
    """One node's clock, fitted to its replies to `get_clock`."""

    def __init__(self) -> None:
        self.anchor = Anchor()
        self.nominal: float | None = None
        self.frequency: float | None = None  # measured, over the longest unbroken run
        self.wraps = self.resets = 0
        self.asked = math.nan
        self.reconnected = False
        self._last_ticks = 0
        self._longest_run = 0.0
        self._start: tuple[float, int] | None = None
        self._sums = [0.0] * 5

    @property
    def trusted_anchor(self) -> Anchor:
        """After a connect the node may have been reset, which only its next reading shows."""
        return Anchor() if self.reconnected else self.anchor

    def read(self, time: float, low_bits: int, nominal: float | None) -> float:
        """Take in one `clock` reply. Returns how far the node's clock has run ahead of the capture's, in seconds."""
        window = time - self.asked
        self.asked = math.nan
        paired = 0 <= window < 0.5
        doubt = max(window / 2, _BEST_DOUBT) if paired else _UNPAIRED_DOUBT
        time -= window / 2 if paired else 0
        anchor = self.anchor
        ticks = low_bits
        self.nominal = nominal
        self.reconnected = False
        if self._start and anchor.frequency > 0:
            age = time - anchor.time
            predicted = round(anchor.ticks + age * anchor.frequency)
            ticks = predicted + nearest_way_round(low_bits - predicted)
            slack = _JUMP_SECONDS + doubt + anchor.doubt + abs(age) * (_RESONATOR if self._run(time) < 10 else 1e-3)
            if abs(ticks - predicted) / anchor.frequency > slack:
                self.resets += 1
                self._start = None
                ticks = low_bits
        elif self._start:
            ticks = self._last_ticks + (low_bits - self._last_ticks) % CLOCK_WRAP
        if self._start is None:
            self._start = (time, ticks)
            self._sums = [0.0] * 5
            anchor = Anchor()
        else:
            self.wraps += ticks // CLOCK_WRAP - self._last_ticks // CLOCK_WRAP
        self._last_ticks = ticks
        fitted = self._fit(time - self._start[0], ticks - self._start[1], doubt)
        frequency = fitted or nominal or math.nan
        if not doubt > anchor.doubt + (time - anchor.time) * (_AGEING if fitted else 10 * _AGEING):
            anchor = Anchor(time, ticks, frequency, doubt)
        self.anchor = Anchor(anchor.time, anchor.ticks, frequency, anchor.doubt)
        sharp = doubt < 10 * _BEST_DOUBT
        return (ticks - self._start[1]) / nominal - self._run(time) if sharp and nominal else math.nan

    def _run(self, time: float) -> float:
        return time - self._start[0] if self._start else 0.0

    def _fit(self, x: float, y: float, doubt: float) -> float | None:
        """Weighted least squares of ticks against time."""
        weight = (_BEST_DOUBT / doubt) ** 2
        terms = (1, x, y, x * x, x * y)
        n, sx, sy, sxx, sxy = self._sums = [sum + weight * term for sum, term in zip(self._sums, terms, strict=True)]
        spread = sxx - sx * sx / n
        if x < _FIT_SECONDS or spread < 1:
            return None
        frequency = (sxy - sx * sy / n) / spread
        if x > self._longest_run and frequency > 0:
            self._longest_run = x
            self.frequency = frequency
        return frequency if frequency > 0 else None


class ClockMap:
    """For one batch and node: when a clock value falls, by the readings that came before each message."""

    def __init__(self, first: Anchor) -> None:
        self._from: list[int] = [-1]
        self._anchors = [first]

    def change(self, message: int, anchor: Anchor) -> None:
        self._from.append(message)
        self._anchors.append(anchor)

    def lead(self, messages: Array, times: Array, clocks: Array) -> Array:
        """Seconds from `times` until `clocks`, the nearer way round the 32-bit circle. `messages` must rise."""
        counts = np.diff(messages.searchsorted(self._from), append=len(messages))
        time, ticks, frequency, _ = np.array(self._anchors, np.float64).T.repeat(counts, axis=1)
        ahead = clocks - ticks - (times - time) * frequency
        lead: Array = (ahead - np.rint(ahead / CLOCK_WRAP) * CLOCK_WRAP) / frequency
        return lead


class Clocks:
    def __init__(self) -> None:
        self.nodes: defaultdict[NodeKey, NodeClock] = defaultdict(NodeClock)

    def feed(self, batch: Batch) -> tuple[dict[NodeKey, ClockMap], Points]:
        """Also gives, at each reading, how far the node's clock has run ahead."""
        messages = batch.messages
        tables = {key: ClockMap(self.nodes[key].trusted_anchor) for key in batch.rows_by_node}
        # A row, then a clock value, or -1 for a request, or -2 for a connect or a join.
        steps = [(row, -1) for (row,) in messages.each("get_clock")] + list(messages.each("clock", "clock"))
        if any(event.what is LinkEventKind.CONNECT for event in batch.events):
            steps += [(row, -2) for row, offset in messages.each("identify", "offset") if offset == 0]
        steps += [(row, -2) for row in batch.after_joins]
        offsets = []
        steps.sort()
        places = batch.places(np.array([row for row, _ in steps], np.intp))
        for (row, value), (key, (_, time)) in zip(steps, places, strict=True):
            clock = self.nodes[key]
            if math.isnan(time):
                continue
            if value == -1:
                clock.asked = clock.asked if batch.is_repeat(row) else time
            elif value == -2:
                tables[key].change(row, Anchor())
                clock.reconnected = True
            else:
                offset = clock.read(time, value, batch.dictionary(row).number("CLOCK_FREQ"))
                offsets.append((time, key.number, offset))
                tables[key].change(row, clock.anchor)
        return tables, Points.listed(offsets)
