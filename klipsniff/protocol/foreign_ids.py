"""Tell a node from another device that happens to use an id in Klipper's range."""

from enum import Enum, auto

import numpy as np

from klipsniff.protocol.blocks import MAX_BLOCK, block_end, find_block
from klipsniff.protocol.framer import Progress, stream_bytes
from klipsniff.protocol.packets import HORIZON_LINES
from klipsniff.sources.frames import Frames

_TRIAL_FRAMES = 40
_FRAMES_IN_A_BLOCK = 9


class _Standing(Enum):
    ON_TRIAL = auto()
    STRANGER = auto()
    NODE = auto()


class ForeignIdFilter:
    """An id is a node's once it is assigned, or carries a whole block. Until then its frames are foreign."""

    def __init__(self) -> None:
        self._standing = _Standing.ON_TRIAL
        self._held = Frames.blank()
        self._tail = b""

    @property
    def waiting_line(self) -> int | None:
        return int(self._held.line[0]) if len(self._held) else None

    def sort(self, frames: Frames | None, assigned_line: int | None, progress: Progress) -> tuple[Frames | None, ...]:
        """The frames that are now known to be foreign, and those known to be the node's."""
        if self._standing is _Standing.NODE:
            return None, frames
        frames = self._held if frames is None else Frames.concat([self._held, frames])
        self._held = Frames.blank()
        unassigned = len(frames) if assigned_line is None else int(frames.line.searchsorted(assigned_line))
        foreign = self._try(frames.take(slice(unassigned)), assigned_line, progress) if unassigned else 0
        if foreign is None:
            self._held = frames
            return None, None
        if foreign < len(frames):
            self._standing = _Standing.NODE
        return frames.take(slice(foreign)), frames.take(slice(foreign, None))

    def _try(self, frames: Frames, assigned_line: int | None, progress: Progress) -> int | None:
        """How many of the frames are foreign; None if it is too early to say."""
        if self._standing is _Standing.ON_TRIAL:
            first = int(frames.line[0])
            count = min(_TRIAL_FRAMES, int(frames.line.searchsorted(first + HORIZON_LINES, "right")))
            if find_block(stream_bytes(frames.take(slice(count))))[1]:
                return 0
            if count < _TRIAL_FRAMES and assigned_line is None and not progress.has_passed(first):
                return None
            # A live bus cannot wait, and the end of one block is no proof of a stranger.
            if count == len(frames) < _FRAMES_IN_A_BLOCK and first <= progress.overdue_line:
                return count
            self._standing = _Standing.STRANGER
        return self._frames_until_reformed(frames)

    def _frames_until_reformed(self, frames: Frames) -> int:
        """One whole block in hours of another device's data can be chance. Two in a row cannot."""
        data = self._tail + stream_bytes(frames)
        position = 0
        while (found := find_block(data, position))[1]:
            position = found[1]
            if position < len(data) and (end := block_end(data, position)) > 0:
                ends = len(self._tail) + np.cumsum(frames.length, dtype=np.int64)
                return int(ends.searchsorted(end)) + 1 if end > len(self._tail) else 0
        self._tail = data[-2 * MAX_BLOCK :]
        return len(frames)
