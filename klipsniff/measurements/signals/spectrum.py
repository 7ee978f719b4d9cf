"""An accelerometer's power spectral density, by Welch's method, in bounded memory."""

import numpy as np

from klipsniff.columns import Array

_WINDOW = 1024  # samples
_LONGEST_STEP = 4.0  # in usual steps; after a longer one, samples are missing


class Spectrum:
    def __init__(self) -> None:
        self._times = self._values = np.zeros(0, np.float64)  # that do not fill a window yet
        self._power = np.zeros(_WINDOW // 2 + 1, np.float64)
        self._seconds = 0.0
        self.windows = 0

    def feed(self, times: Array, values: Array) -> None:
        times = np.concatenate((self._times, times))
        values = np.concatenate((self._values, values))
        steps = np.diff(times)
        usual_step = np.median(steps) if len(steps) else 0.0
        gaps = np.flatnonzero(steps > _LONGEST_STEP * usual_step) + 1
        for self._times, self._values in zip(np.split(times, gaps), np.split(values, gaps), strict=True):
            while len(self._values) >= _WINDOW:
                self._add_window()

    def _add_window(self) -> None:
        own = self._values[:_WINDOW]
        self._power += np.abs(np.fft.rfft((own - own.mean()) * np.hanning(_WINDOW))) ** 2
        self._seconds += float(self._times[_WINDOW - 1] - self._times[0])
        self.windows += 1
        self._times, self._values = self._times[_WINDOW // 2 :], self._values[_WINDOW // 2 :]

    def density(self) -> tuple[Array, Array]:
        """Frequencies in Hz, and the power in each hertz."""
        rate = self.windows * (_WINDOW - 1) / self._seconds
        both_sides = 2 * self._power / self.windows / (rate * np.sum(np.hanning(_WINDOW) ** 2))
        return np.fft.rfftfreq(_WINDOW, 1 / rate), both_sides
