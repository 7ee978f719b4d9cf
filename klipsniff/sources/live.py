"""Sources that run in real time: a bus, or a capture played back."""

import itertools
import threading
import time
from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from klipsniff.errors import KlipsniffError, Warn
from klipsniff.sources.capture import FrameSource
from klipsniff.sources.frames import UNTIMED_FRAMES_PER_SECOND, Frames, Origin

if TYPE_CHECKING:
    from klipsniff.sources.adapters import Adapter, Address, FetchedFrames

_MOST_WAITING_FRAMES = 60_000
_MISSING = "is missing"
_SMALL_BUFFER = "a burst may overflow the receive buffer; allow more: sudo sysctl net.core.rmem_max=8388608"
_RETRY_SECONDS = 0.05
_FETCHES_IN_A_BATCH = 6  # at least, while frames come
_SLEEP_AT_ONCE = 0.5
_LONGEST_REPLAYED_PAUSE = 10.0


class Pacer:
    """The pace of the batches, and when to stop."""

    def __init__(self, interval: float, duration: float | None) -> None:
        self.interval = interval
        self._duration = duration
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
        self._next = max(self._next + self.interval, self.elapsed)
        while not self.stopped and (left := min(self._next, self._duration or self._next) - self.elapsed) > 0:
            time.sleep(min(left, _SLEEP_AT_ONCE))


class BusSource(FrameSource):
    """A thread of its own reads the bus, so that slow output or a report being made loses no frames."""

    def __init__(self, address: "Address", pacer: Pacer, patience: float, warn: Warn, wait: bool = False) -> None:
        """`patience`: damage among the last so many seconds of a batch may wait for the next.

        With `wait`, an interface that is missing or down is no error.
        """
        super().__init__(Origin(address.channel, "live", [address.channel]), self._batches_of_bus())
        self._address = address
        self._pacer = pacer
        self._patience = patience
        self._warn = warn
        self._waiting: deque[FetchedFrames | int] = deque()  # a number stands for frames that found no room here
        self._received = self._taken = 0  # frames that were put into that queue, and taken out
        self._notices: deque[str] = deque(maxlen=10)
        self._outages: deque[tuple[int, float]] = deque()  # the count of frames before each, and the host's clock
        self._last_arrival = 0.0  # by that clock
        self._failure: BaseException | None = None
        self._reading = True
        self.trouble: str | None = None  # why no frames can come just now
        self._adapter: Adapter | None = None
        try:
            self._adapter = self._open(must_be_up=True)
        except KlipsniffError as error:
            if not wait:
                raise
            self.trouble = _MISSING
            warn(f"waiting for {address.channel} ({error})")
        self._thread = threading.Thread(target=self._read_until_closed, daemon=True)
        self._thread.start()

    def _open(self, must_be_up: bool) -> "Adapter":
        from klipsniff.sources.adapters import open_adapter

        adapter = open_adapter(self._address, self.origin, must_be_up, self._pacer.interval / _FETCHES_IN_A_BATCH)
        if adapter.has_small_buffer and not self._received:
            self._notices.append(_SMALL_BUFFER)
        return adapter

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
                for group in self._read():
                    if self._received - self._taken > _MOST_WAITING_FRAMES:
                        overflowed += group.size
                        continue
                    self._last_arrival = time.monotonic()
                    self._waiting += [overflowed, group] if overflowed else [group]
                    self._received += group.size
                    overflowed = 0
        except Exception as error:
            self._failure = error

    def _read(self) -> "list[FetchedFrames]":
        from klipsniff.sources.adapters import BusDown, BusGone, may_exist

        try:
            if not self._adapter and not may_exist(self._address):
                raise BusGone
            self._adapter = self._adapter or self._open(must_be_up=False)
            groups = self._adapter.read()
        except BusDown:
            self._set_trouble("is down")
        except (BusGone, KlipsniffError):
            self._set_trouble(_MISSING if self.trouble == _MISSING else "has vanished")
            if self._adapter:
                self._adapter.close()
            self._adapter = None
            time.sleep(_RETRY_SECONDS)
        else:
            self._set_trouble(None if groups else self.trouble)
            return groups
        return []

    def _set_trouble(self, trouble: str | None) -> None:
        if trouble != self.trouble:
            if not self.trouble:
                self._outages.append((self._received, time.monotonic()))
            good_news = "is there" if self.trouble == _MISSING else "is back"
            news = f"{trouble}; waiting for it" if trouble else good_news
            self._notices.append(f"{self.origin.name} {news}")
            self.trouble = trouble

    def _take_frames(self) -> Frames:
        parts = [Frames.blank()]
        overflowed = 0
        waiting = [self._waiting.popleft() for _ in range(len(self._waiting))]
        for to_frames, run in itertools.groupby(
            waiting, lambda each: None if isinstance(each, int) else each.to_frames
        ):
            own = list(run)
            overflowed += sum(each for each in own if isinstance(each, int))
            if to_frames:
                parts.append(to_frames([each.content for each in own if not isinstance(each, int)]))
                parts[-1].dropped[0] += overflowed
                overflowed = 0
        frames = Frames.concat(parts)
        frames.line = np.arange(self._taken + 1, self._taken + 1 + len(frames), dtype=np.int64)
        self._taken += len(frames)
        return frames

    def _batches_of_bus(self) -> Iterator[Frames]:
        clock_offset = None  # from the host's monotonic clock to the capture's time
        running = True
        while running:
            self._pacer.wait()
            if not (running := self._pacer.running):
                self.close()
            if self._failure:
                raise self._failure
            while self._notices:
                self._warn(self._notices.popleft())
            frames = self._take_frames()
            recent = frames.time[-1] - self._patience if len(frames) else 0
            self.overdue_line = self._taken - int(np.count_nonzero(frames.time >= recent))
            if len(frames):
                clock_offset = float(frames.time[-1]) - self._last_arrival
            while self._outages and self._outages[0][0] <= self._taken:
                line, noticed = self._outages.popleft()
                timestamp = None if clock_offset is None else (self.origin.start or 0) + clock_offset + noticed
                self.origin.note_outage(line, self.origin.name, timestamp)
            self.now = None if clock_offset is None else clock_offset + time.monotonic()
            yield frames


class ReplaySource(FrameSource):
    """`speed` may be infinite."""

    def __init__(self, capture: FrameSource, pacer: Pacer, speed: float) -> None:
        super().__init__(capture.origin, self._paced(capture, pacer, speed))
        self.again = capture.again

    def _paced(self, capture: FrameSource, pacer: Pacer, speed: float) -> Iterator[Frames]:
        last_time = played = 0.0
        for frames in filter(None, capture):
            gaps = np.diff(frames.time, prepend=last_time)
            gaps = np.where(np.isnan(gaps), 1 / UNTIMED_FRAMES_PER_SECOND, gaps.clip(-0.01, _LONGEST_REPLAYED_PAUSE))
            due = np.maximum.accumulate(played + np.cumsum(gaps, dtype=np.float64))
            last_time = float(frames.time[-1])
            played = float(due[-1])
            done = 0
            while done < len(frames):
                if not pacer.running:
                    return
                if due[-1] / speed > pacer.elapsed:
                    pacer.wait()
                stop = int((due / speed).searchsorted(pacer.elapsed, "right"))
                yield frames.take(slice(done, stop))
                done = stop
