"""A source of frames, and the kind of source that is a file or a pipe."""

import contextlib
import os
import stat
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from klipsniff.errors import KlipsniffError, cause_of
from klipsniff.sources.chunks import Chunks, on_disk, read_file, read_pipe
from klipsniff.sources.frames import Frames, Origin
from klipsniff.sources.joins import Joiner

_FRAMES_TO_JUDGE_TIMES = 200
_BYTES_TO_LOOK = 1 << 15


class FrameSource:
    """Batches of frames. An empty batch says that time has passed and nothing came."""

    def __init__(self, origin: Origin, batches: Iterator[Frames]) -> None:
        self.origin = origin
        self._batches = batches
        self.again: Callable[[], FrameSource] | None = None  # reads the same frames anew, where that can be done
        self.overdue_line = 0  # rows up to this line must not wait for later frames any longer
        self.fraction_read: float | None = None
        self.now: float | None = None  # on a live bus, the capture's time even while no frame comes

    def __iter__(self) -> Iterator[Frames]:
        return self._batches


class _OverdueLines:
    """Tells which lines of a running capture arrived too long ago to be held back."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._arrivals: deque[tuple[float, int]] = deque()
        self._overdue = 0

    def overdue_line(self, frames: Frames) -> int:
        now = time.monotonic()
        while self._arrivals and now - self._arrivals[0][0] >= self._seconds:
            self._overdue = self._arrivals.popleft()[1]
        if len(frames):
            self._arrivals.append((now, int(frames.line[-1])))
        return self._overdue


class FileSource(FrameSource):
    def __init__(self, path: Path, name: str | None = None, is_lasting: bool = False) -> None:
        super().__init__(Origin(name or str(path)), self._read(path))
        self.path = path
        self.is_lasting = is_lasting  # and no temporary copy
        self.again = lambda: FileSource(path, name)

    def _read(self, path: Path) -> Iterator[Frames]:
        with _explained(self.origin), path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            for frames in _some(_read_frames(read_file(file), self.origin, path), self.origin):
                self.fraction_read = file.tell() / max(size, 1)
                yield frames


class PipeSource(FrameSource):
    _BUSY_FRAMES = 2000  # more than a bus carries between two reads, so a file is being poured in

    def __init__(self, chunks: Chunks, name: str) -> None:
        super().__init__(Origin(name), self._read(chunks))

    def _read(self, chunks: Chunks) -> Iterator[Frames]:
        patience = _OverdueLines(0.07)
        with _explained(self.origin):
            for frames in _some(_read_frames(chunks, self.origin), self.origin):
                overdue = patience.overdue_line(frames)
                if len(frames) < self._BUSY_FRAMES:
                    self.overdue_line = overdue
                yield frames


@contextlib.contextmanager
def open_source(capture: str | os.PathLike[str], *, prompt: bool = False) -> Iterator[FrameSource]:
    """A file, or `-`. A pipe is first copied to disk, so that it reads exactly like a file, unless it
    carries frames and `prompt` is set."""
    name = "standard input" if capture == "-" else os.fspath(capture)
    with contextlib.ExitStack() as stack:
        with _explained(Origin(name)):
            if capture == "-" and (sys.stdin is None or sys.stdin.isatty()):
                raise KlipsniffError("standard input: nothing is piped in; try: candump can0 | klipsniff decode -")
            file = sys.stdin.buffer if capture == "-" else stack.enter_context(open(capture, "rb"))
            regular = stat.S_ISREG(os.fstat(file.fileno()).st_mode)
            if regular and capture != "-":
                source: FrameSource = FileSource(Path(capture).absolute(), name, is_lasting=True)
            else:
                chunks = _until_interrupt(read_pipe(file.fileno()))
                streams = False
                if prompt and not regular:
                    from klipsniff.sources.formats import is_frame_stream

                    streams, chunks = is_frame_stream(chunks, name)
                source = (
                    PipeSource(chunks, name)
                    if streams
                    else FileSource(stack.enter_context(on_disk(chunks, None)), name)
                )
        yield source


def glance_at(path: Path) -> Origin | None:
    """What its start shows, if it holds frames."""
    origin = Origin(str(path))
    with contextlib.suppress(KlipsniffError, OSError), path.open("rb") as file:
        if any(len(frames) for frames in _read_frames(read_file(file, _BYTES_TO_LOOK), origin, path)):
            return origin
    return None


def _read_frames(chunks: Chunks, origin: Origin, path: Path | None = None) -> Iterator[Frames]:
    from klipsniff.sources.formats import read_frames  # a klippy.log has no need of the formats' patterns

    return read_frames(chunks, origin, path)


def _until_interrupt(chunks: Chunks) -> Chunks:
    """Ctrl-C is how `candump can0 | klipsniff analyze -` ends, so it is the end of the input."""
    with contextlib.suppress(KeyboardInterrupt):
        yield from chunks


def _some(batches: Iterator[Frames], origin: Origin) -> Iterator[Frames]:
    count = 0
    joiner = Joiner(origin)
    for frames in batches:
        if not count and len(frames) >= _FRAMES_TO_JUDGE_TIMES:
            origin.coarse = bool((frames.time * 10 % 1 == 0).all() and np.mean(np.diff(frames.time) == 0) > 0.8)
        if origin.coarse:
            frames.time = np.full(len(frames), np.nan, np.float64)
        joiner.move(frames)
        count += len(frames)
        yield frames
    if not count:
        raise KlipsniffError(f"{origin.name}: {origin.damage or f'this {origin.format} log holds no readable frames'}")


@contextlib.contextmanager
def _explained(origin: Origin) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise KlipsniffError(f"{origin.name}: no such file") from None
    except IsADirectoryError:
        raise KlipsniffError(f"{origin.name}: this is a folder, not a capture; name one that is in it") from None
    except OSError as error:
        raise KlipsniffError(f"{origin.name}: cannot read it ({cause_of(error)})") from None
