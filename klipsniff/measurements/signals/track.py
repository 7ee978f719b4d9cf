"""Where the toolhead was and when the heaters switched, over a whole capture, in bounded memory."""

import math
from collections import defaultdict, deque
from collections.abc import Sequence

import numpy as np

from klipsniff.columns import Array, group_rows
from klipsniff.measurements.signals.motion import Motion
from klipsniff.measurements.signals.points import Channel, Points

SWITCH = 0.5  # a change of power; smaller ones are a controller's trimming

_FIRST_STEP = 0.02  # seconds between samples, which doubles as they pile up
_LONGEST_STEP = 86_400.0  # from one batch to the next
_MOST_SAMPLES = 60_000
_MOST_SWITCHES = 20_000


def _latest_switches() -> deque[float]:
    return deque(maxlen=_MOST_SWITCHES)


class ToolheadTrack:
    def __init__(self) -> None:
        self.step = _FIRST_STEP
        self._samples: list[Array] = []
        self._count = 0
        self._until = 0.0
        self._powers: dict[Channel, float] = {}
        self.switches: defaultdict[str, deque[float]] = defaultdict(_latest_switches)  # by heater

    def feed(
        self, motion: Motion, points: Points, channels: list[Channel], until: float, stops: Sequence[float]
    ) -> None:
        """A heater that a shutdown turns off, at one of `stops`, has not switched by itself."""
        for number, own in group_rows(points.channel):
            if (channel := channels[number]).is_heater:
                changes = np.diff(points.value[own], prepend=self._powers.get(channel, np.nan))
                times = points.time[own][np.abs(changes) >= SWITCH].tolist()
                self.switches[channel.object] += [time for time in times if time not in stops]
                self._powers[channel] = float(points.value[own[-1]])
        if not motion.steppers or not self._until < until < self._until + _LONGEST_STEP:
            self._until = max(until, self._until)  # the clock may have been set
            return
        while (until - self._until) / self.step > _MOST_SAMPLES:
            self._gather(thinning=2)
        first = math.ceil(self._until / self.step)
        grid = np.arange(first, math.ceil(until / self.step), dtype=np.float64) * self.step
        self._until = until
        samples = np.stack((grid, motion.axis_at("x", grid), motion.axis_at("y", grid)))
        self._samples.append(samples := samples[:, ~np.isnan(samples).any(axis=0)])
        self._count += samples.shape[1]
        if self._count > _MOST_SAMPLES or len(self._samples) > 1000:
            self._gather(thinning=1 + (self._count > _MOST_SAMPLES))

    def _gather(self, thinning: int) -> None:
        self._samples, self.step = [self.samples()[:, ::thinning].copy()], self.step * thinning
        self._count = self._samples[0].shape[1]

    def samples(self) -> Array:
        """Rows of time, x and y, evenly spaced wherever those are known."""
        return np.concatenate([np.zeros((3, 0), np.float64), *self._samples], axis=1)

    def nearest(self, samples: Array, times: Array) -> Array:
        """For each time, the column of `samples` that shows it; -1 where the position is not known."""
        if not samples.size:
            return np.full(len(times), -1, np.intp)
        at = np.minimum(samples[0].searchsorted(times - self.step / 2), samples.shape[1] - 1)
        return np.where(np.abs(samples[0, at] - times) <= self.step, at, -1)
