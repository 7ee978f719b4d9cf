"""Sources that run in real time: a bus, or a capture played back."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from klipsniff.errors import KlipsniffError, Warn
from klipsniff.sources.capture import Source
from klipsniff.sources.frames import UNTIMED_FRAMES_PER_SECOND, Frame, Frames, Origin

if TYPE_CHECKING:
    from klipsniff.sources.adapters import Adapter, Address

_MOST_WAITING_FRAMES = 60_000
_RETRY_SECONDS = 0.05
_LONGEST_REPLAYED_PAUSE = 10.0


class Beat:
    """The pace of the batches, and when to stop."""

    def __init__(self, interval: float, duration: float | None) -> None:
        self._interval, self._duration = interval, duration
        self.stopped = False  # a plain flag, since a signal handler sets it
        self._began: float | None = None
        self._next = 0.0

    @property
    def elapsed(self) -> float:
        if self._began is None:
            self._began = time.monotonic()
        return time.monotonic() - self._began

    @property
    def running(self) -> bool:
        return not self.stopped and (self._duration is None or self.elapsed < self._duration)

    def wait(self) -> None:
        self._next = max(self._next + self._interval, self.elapsed)
        time.sleep(max(min(self._next, self._duration or self._next) - self.elapsed, 0))


class BusSource(Source):
    """A thread of its own reads the bus, so that slow output or a report being made loses no frames."""

    def __init__(self, address: "Address", beat: Beat, patience: float, warn: Warn) -> None:
        """`patience`: damage among the last so many seconds of a batch may wait for the next."""
        from klipsniff.sources.adapters import open_adapter

        super().__init__(Origin(address.channel, "live", [address.channel]), self._batches_of_bus())
        self._address, self._beat, self._patience, self._warn = address, beat, patience, warn
        self._adapter: Adapter | None = open_adapter(address, self.origin, must_be_up=True)
        if self._adapter.has_small_buffer:
            warn("a burst may overflow the receive buffer; allow more: sudo sysctl net.core.rmem_max=8388608")
        self._waiting: deque[Frame] = deque()
        self._notices: deque[str] = deque(maxlen=10)
        self._received = 0
        self._clock_offset = 0.0  # from the host's monotonic clock to the capture's time
        self._outages: deque[tuple[int, float]] = deque()  # the count of frames before each, and its timestamp
        self._failure: BaseException | None = None
        self._reading = True
        self.trouble: str | None = None  # why no frames can come just now
        self._thread = threading.Thread(target=self._read_until_closed, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._reading = False
        self._thread.join()
        if self._adapter:
            self._adapter.close()
            self._adapter = None

    def _read_until_closed(self) -> None:
        overflowed = 0
        try:
            while self._reading:
                frames = self._read()
                if len(self._waiting) > _MOST_WAITING_FRAMES:
                    overflowed += sum(1 + frame.dropped for frame in frames)
                elif frames:
                    frames[0] = frames[0]._replace(dropped=frames[0].dropped + overflowed)
                    self._waiting += frames
                    self._received += len(frames)
                    self._clock_offset = frames[-1].time - time.monotonic()
                    overflowed = 0
        except Exception as error:
            self._failure = error

    def _read(self) -> list[Frame]:
        from klipsniff.sources.adapters import BusDown, BusGone, open_adapter

        try:
            self._adapter = self._adapter or open_adapter(self._address, self.origin, must_be_up=False)
            frames = self._adapter.read()
        except BusDown:
            self._set_trouble("is down")
        except (BusGone, KlipsniffError):
            self._set_trouble("has vanished")
            if self._adapter:
                self._adapter.close()
            self._adapter = None
            time.sleep(_RETRY_SECONDS)
        else:
            self._set_trouble(None if frames else self.trouble)
            return frames
        return []

    def _set_trouble(self, trouble: str | None) -> None:
        if trouble != self.trouble:
            if not self.trouble:
                self._outages.append((self._received, self._timestamp_now()))
            self.trouble = trouble
            self._notices.append(f"{self.origin.name} " + (f"{trouble}; waiting for it" if trouble else "is back"))

    def _timestamp_now(self) -> float:
        """On the frames' own clock, which with some adapters is not the host's."""
        return (self.origin.start or 0) + self._clock_offset + time.monotonic()

    def _batches_of_bus(self) -> Iterator[Frames]:
        lines, clock_offset, running = 0, None, True
        while running:
            self._beat.wait()
            if not (running := self._beat.running):
                self.close()
            if self._failure:
                raise self._failure
            while self._notices:
                self._warn(self._notices.popleft())
            frames = Frames.of([self._waiting.popleft() for _ in range(len(self._waiting))])
            frames.line = np.arange(lines + 1, lines + 1 + len(frames), dtype=np.int64)
            recent = frames.time[-1] - self._patience if len(frames) else 0
            self.overdue_line = lines + int(np.count_nonzero(frames.time < recent))
            lines += len(frames)
            while self._outages and self._outages[0][0] <= lines:
                line, timestamp = self._outages.popleft()
                self.origin.note_outage(line, self.origin.name, timestamp if lines else None)
            if len(frames):
                clock_offset = float(frames.time[-1]) - time.monotonic()
            self.now = None if clock_offset is None else clock_offset + time.monotonic()
            yield frames


class ReplaySource(Source):
    """`speed` may be infinite."""

    def __init__(self, capture: Source, beat: Beat, speed: float) -> None:
        super().__init__(capture.origin, self._paced(capture, beat, speed))
        self.again = capture.again

    def _paced(self, capture: Source, beat: Beat, speed: float) -> Iterator[Frames]:
        last_time = played = 0.0
        for frames in filter(None, capture):
            gaps = np.diff(frames.time, prepend=last_time)
            gaps = np.where(np.isnan(gaps), 1 / UNTIMED_FRAMES_PER_SECOND, gaps.clip(-0.01, _LONGEST_REPLAYED_PAUSE))
            due = np.maximum.accumulate(played + np.cumsum(gaps, dtype=np.float64))
            last_time, played, done = float(frames.time[-1]), float(due[-1]), 0
            while done < len(frames):
                if not beat.running:
                    return
                if due[-1] / speed > beat.elapsed:
                    beat.wait()
                stop = int((due / speed).searchsorted(beat.elapsed, "right"))
                yield frames.take(slice(done, stop))
                done = stop
