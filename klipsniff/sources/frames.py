"""Batches of CAN frames, held as columns."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import NamedTuple, Self

import numpy as np

from klipsniff.columns import Array, Columns
from klipsniff.errors import MAX_BUSES, KlipsniffError

EXTENDED = 1
REMOTE = 2
ERROR = 4
FD = 8
CLASSIC_BYTES = 8
FD_BYTES = 64
_MOST_OUTAGES = 10_000
THINNED_SUFFIX = "-thinned"  # on an interface's name: candump's log has no comments that every reader passes over
JUMP_SECONDS = 1.0  # reordering steps back by far less
UNTIMED_FRAMES_PER_SECOND = 600  # about a print's rate; stands in where a capture has no timestamps

# The bits of a SocketCAN id word (linux/can.h).
ID_EXTENDED = 0x80000000
ID_REMOTE = 0x40000000
ID_ERROR = 0x20000000
ID_MASK = 0x1FFFFFFF


def id_text(word: int) -> str:
    """An id as candump prints it."""
    return f"{word & (ID_MASK | ID_ERROR):08X}" if word & (ID_EXTENDED | ID_ERROR) else f"{word & ID_MASK:03X}"


class Moment(NamedTuple):
    """A place in a capture. Its time is NaN if there are no timestamps."""

    line: int
    time: float


class Frame(NamedTuple):
    """One frame, as readers that work record by record produce it."""

    time: float
    line: int
    bus: int
    can_id: int
    flags: int
    data: bytes
    dropped: int = 0


@dataclass(eq=False)
class Frames(Columns):
    """A row for each frame."""

    time: Array  # seconds since the capture's first frame; NaN where it has no timestamps
    line: Array  # strictly rising, so it also orders the frames
    bus: Array  # index into Origin.buses
    can_id: Array  # of an error frame, the error class
    flags: Array
    length: Array  # of a remote frame, the length asked for
    data: Array  # one row a frame, 8 wide, or 64 where there are FD frames
    dropped: Array  # frames that the capture says it lost just before this one

    @classmethod
    def blank(cls, count: int = 0, width: int = CLASSIC_BYTES) -> Self:
        return cls(
            time=np.full(count, np.nan, np.float64),
            line=np.zeros(count, np.int64),
            bus=np.zeros(count, np.uint8),
            can_id=np.zeros(count, np.uint32),
            flags=np.zeros(count, np.uint8),
            length=np.zeros(count, np.uint8),
            data=np.zeros((count, width), np.uint8),
            dropped=np.zeros(count, np.uint32),
        )

    @classmethod
    def of(cls, frames: Sequence[Frame]) -> Self:
        if not frames:
            return cls.blank()
        time, line, bus, can_id, flags, data, dropped = zip(*frames, strict=True)
        length = np.fromiter(map(len, data), np.uint8, len(data))
        width = CLASSIC_BYTES if length.max() <= CLASSIC_BYTES else FD_BYTES
        return cls(
            time=np.array(time, np.float64),
            line=np.array(line, np.int64),
            bus=np.array(bus, np.uint8),
            can_id=np.array(can_id, np.uint32),
            flags=np.array(flags, np.uint8),
            length=length,
            data=np.array(data, f"S{width}").view(np.uint8).reshape(-1, width),
            dropped=np.array(dropped, np.uint32),
        )

    def moment(self, row: int) -> Moment:
        return Moment(int(self.line[row]), float(self.time[row]))

    def payloads(self) -> list[bytes]:
        """The data bytes of each frame."""
        flat = self.data.tobytes()
        width = self.data.shape[1]
        lengths = np.where(self.flags & REMOTE, 0, self.length).tolist()
        return [flat[start : start + size] for start, size in zip(range(0, len(flat), width), lengths, strict=True)]

    def set_id_words(self, words: Array, fd: Array) -> None:
        flags = ((words & ID_EXTENDED) != 0) * EXTENDED | ((words & ID_REMOTE) != 0) * REMOTE | fd * FD
        self.can_id = (words & ID_MASK).astype(np.uint32)
        self.flags = np.where(words & ID_ERROR, ERROR, flags).astype(np.uint8)

    def id_words(self) -> Array:
        return id_words(self.can_id, self.flags)


def id_words(can_ids: Array, flags: Array) -> Array:
    """Each id with its flags, as SocketCAN holds it."""
    words = can_ids.copy()
    for flag, bit in ((EXTENDED, ID_EXTENDED), (REMOTE, ID_REMOTE), (ERROR, ID_ERROR)) if flags.any() else ():
        words[(flags & flag) != 0] |= np.uint32(bit)
    return words


class Outage(NamedTuple):
    """Word that an interface went down or vanished. It comes after the frames up to `line`."""

    line: int
    bus: str | None  # None where the capture does not say which
    timestamp: float | None = None  # on the frames' own clock; candump gives none


class Join(NamedTuple):
    """From this line on, `shift` seconds were added to the file's own times."""

    line: int
    shift: float

    @staticmethod
    def shifts(joins: Sequence["Join"], lines: Array) -> Array:
        starts = np.array([each.line for each in joins], np.int64)
        shifts: Array = np.array([0.0, *(each.shift for each in joins)], np.float64)[
            starts.searchsorted(lines, "right")
        ]
        return shifts


class Extent(StrEnum):
    """How much of the traffic a file holds."""

    WHOLE = auto()
    SPAN = auto()  # a cut with all the traffic of some time
    THINNED = auto()  # only chosen blocks, so that nothing follows from their order or from what is missing


@dataclass
class Origin:
    """What is known about a capture as a whole. A reader fills it in as it goes."""

    name: str
    format: str = ""
    buses: list[str] = field(default_factory=list)
    start: float | None = None  # the first frame's own timestamp
    keeps_time_order: bool = True  # False where the format cannot show a timestamp stepping back
    skipped: int = 0
    skipped_lines: list[int] = field(default_factory=list)  # the first few
    unread: deque[int] = field(default_factory=lambda: deque(maxlen=100_000))  # such lines, for the analysis to take
    outages: list[Outage] = field(default_factory=list)
    joins: list[Join] = field(default_factory=list)
    extent: Extent = Extent.WHOLE
    is_undirected: bool = False  # bare bytes, which do not say who sent them
    enclosures: deque[bytes] = field(default_factory=deque)  # of klipsniff's own pcapng, for the decoding to take
    coarse: bool = False  # its timestamps are too coarse to use
    damage: str | None = None  # why the file ends early
    remarks: list[str] = field(default_factory=list)

    def bus_index(self, name: str) -> int:
        if name.endswith(THINNED_SUFFIX):
            name = name.removesuffix(THINNED_SUFFIX)
            self.extent = Extent.THINNED
        if name not in self.buses:
            if len(self.buses) == MAX_BUSES:
                raise KlipsniffError(f"{self.name}: more than {MAX_BUSES} buses, which is the limit")
            self.buses.append(name)
        return self.buses.index(name)

    def since_start(self, timestamp: float) -> float:
        if self.start is None:
            self.start = timestamp
        return round(timestamp - self.start, 6)

    def microseconds(self, frames: Frames) -> Array:
        """The frames' timestamps as the capture has them. One that is missing counts as its start."""
        times = np.nan_to_num(frames.time - Join.shifts(self.joins, frames.line))
        stamps: Array = np.maximum(round((self.start or 0) * 1e6) + np.rint(times * 1e6).astype(np.int64), 0)
        return stamps

    def note_outage(self, line: int, bus: str | None, timestamp: float | None = None) -> None:
        if len(self.outages) < _MOST_OUTAGES:
            self.outages.append(Outage(line, bus, timestamp))

    def skip(self, lines: Sequence[int]) -> None:
        self.skipped += len(lines)
        self.unread += lines
        self.skipped_lines += lines[: 10 - len(self.skipped_lines)]


def complaints(origin: Origin) -> list[str]:
    """What a user should know about a capture that was read to its end."""
    notes = [f"{origin.name}: {remark}" for remark in origin.remarks]
    if origin.skipped:
        lines = ", ".join(map(str, origin.skipped_lines)) + (", ..." if origin.skipped > 10 else "")
        plural = "s" if origin.skipped > 1 else ""
        notes.append(f"{origin.name}: skipped {origin.skipped} unreadable line{plural} (line{plural} {lines})")
    if joins := origin.joins:
        more = f", and at {len(joins) - 1:,} more" if len(joins) > 1 else ""
        notes.append(
            f"{origin.name}: time jumps back at line {joins[0].line}{more}. Two captures were joined, or the clock was "
            f"set. The later part now follows the earlier one: {joins[0].shift:,.3f} s were added to its times."
        )
    if origin.coarse:
        notes.append(f"{origin.name}: its timestamps are rounded too far to be of use, and were ignored")
    if origin.damage:
        notes.append(f"{origin.name}: {origin.damage}; all before that was read")
    return notes
