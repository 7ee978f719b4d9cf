"""Find the SocketCAN frame inside each record of a pcap, whatever its link type."""

import struct
from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from klipsniff.columns import Array, Columns, group_rows
from klipsniff.sources.frames import CLASSIC_BYTES, FD_BYTES, ID_REMOTE, Frames, Origin

LINK_SOCKETCAN = 227
_LINK_SLL = 113
_LINK_SLL2 = 276
_LINK_EXPORTED = 252
FD_FRAME_FLAG = 4
FRAME_HEAD = 8

# The size of a cooked header, and where its protocol and the low byte of its packet type stand.
_COOKED = {_LINK_SLL: (16, 14, 1), _LINK_SLL2: (20, 0, 10)}
_SLL_PROTOCOLS = (0x000C, 0x000D)  # CAN, CAN FD
_SLL_OUTGOING = 4
_NOT_CAN = -1


class View:
    """Numbers at any places of some bytes, in the file's byte order. Just past the end are zeros."""

    def __init__(self, data: bytes, order: str) -> None:
        self.data = data + bytes(2 * FD_BYTES)
        self.order = order
        self._size = len(data)

    def at(self, places: Array, dtype: str) -> Array:
        count = len(self.data) - np.dtype(dtype).itemsize + 1
        found: Array = np.ndarray(count, dtype, self.data, strides=(1,))[places]
        return found

    def halves(self, places: Array) -> Array:
        return self.at(places, f"{self.order}u2")

    def words(self, places: Array) -> Array:
        return self.at(places, f"{self.order}u4")

    def longs(self, places: Array) -> Array:
        return self.at(places, f"{self.order}u8")

    @cached_property
    def aligned_words(self) -> memoryview:
        words = np.frombuffer(self.data, f"{self.order}u4", self._size // 4).astype(np.uint32, copy=False)
        return words.data.cast("B").cast("I")


@dataclass(eq=False)
class PacketRecords(Columns):
    start: Array
    size: Array
    link_type: Array
    time: Array
    interface: Array
    dropped: Array
    line: Array  # in the capture that klipsniff made this file from, or 0

    @classmethod
    def of(cls, start: Array, size: Array, link_type: Array | int, time: Array, interface: Array | int = 0) -> Self:
        zeros = np.zeros(len(start), np.int64)
        places = start.astype(np.intp), size.astype(np.intp)
        return cls(*places, zeros + link_type, time, zeros + interface, zeros.astype(np.uint32), zeros)


class Unwrapper:
    def __init__(self, origin: Origin) -> None:
        self._origin = origin
        self._outgoing: deque[tuple[int, bytes]] = deque(maxlen=256)
        self._count = self._line = 0
        self.other_link_type: int | None = None

    def frames(self, view: View, records: PacketRecords, names: list[str]) -> Frames:
        """`names`: of the interfaces."""
        self._number(records)
        heads = np.zeros(len(records), np.intp)
        big = records.link_type == LINK_SOCKETCAN
        for link_type, rows in group_rows(records.link_type):
            if link_type in _COOKED:
                heads[rows] = self._cooked(view, records, rows, names)
            elif link_type == _LINK_EXPORTED:
                places = zip(records.start[rows].tolist(), records.size[rows].tolist(), strict=True)
                heads[rows], big[rows] = zip(
                    *(_exported(view.data[at : at + size]) for at, size in places), strict=True
                )
            elif link_type != LINK_SOCKETCAN:
                heads[rows] = _NOT_CAN
            if (heads[rows] == _NOT_CAN).any():
                self.other_link_type = link_type
        records.start, records.size = records.start + heads, records.size - heads
        wanted = (heads != _NOT_CAN) & ~self._echoes(view, records, heads)
        return self._socketcan(view, records.take(wanted), (big | (view.order == ">"))[wanted], names)

    def _number(self, records: PacketRecords) -> None:
        places = np.arange(1, len(records) + 1, dtype=np.int64)
        stated = np.where(records.line > 0, records.line, self._count + places)
        records.line = np.maximum.accumulate(np.maximum(stated - places, self._line)) + places
        self._count = self._count + len(records)
        self._line = int(records.line[-1])

    def _cooked(self, view: View, records: PacketRecords, rows: Array, names: list[str]) -> Array:
        """The size of each header. An interface that stands for several gives way to the one that the header names."""
        starts = records.start[rows]
        link_type = int(records.link_type[rows[0]])
        size, protocol, _ = _COOKED[link_type]
        general = np.array([name in ("any", "can0") for name in names], bool)[records.interface[rows]]
        if link_type == _LINK_SLL2:
            records.interface[rows[general]] = -1 - view.at(starts[general] + 4, ">u4").astype(np.int64)
        is_can = np.isin(view.at(starts + protocol, ">u2"), _SLL_PROTOCOLS) | (records.size[rows] < size)
        return np.where(is_can, size, _NOT_CAN)

    def _echoes(self, view: View, records: PacketRecords, heads: Array) -> Array:
        """A cooked capture may hold each sent frame twice: going out, and looped back."""
        echoes, outgoing = np.zeros((2, len(records)), bool)
        for link_type, (size, _, kind) in _COOKED.items():
            own = (records.link_type == link_type) & (heads == size)
            outgoing[own] = view.at(records.start[own] - size + kind, "u1") == _SLL_OUTGOING
        rows = np.flatnonzero(np.isin(records.link_type, list(_COOKED)) & (heads > 0))
        columns = (rows, records.start[rows], records.interface[rows], outgoing[rows])
        data = view.data
        sent = self._outgoing
        for row, at, bus, goes_out in (
            zip(*map(np.ndarray.tolist, columns), strict=True) if sent or outgoing.any() else ()
        ):
            key = bus, data[at : at + 5] + data[at + FRAME_HEAD : at + FRAME_HEAD + data[at + 4]]
            if goes_out:
                sent.append(key)
            elif key in sent:
                sent.remove(key)
                echoes[row] = True
        found: Array = echoes
        return found

    def _socketcan(self, view: View, records: PacketRecords, big: Array, names: list[str]) -> Frames:
        starts = records.start
        origin = self._origin
        words = view.at(starts, "<u4")
        words = np.where(big, words.byteswap(), words)
        details = view.at(starts + 4, "<u4")
        lengths = (details & 0xFF).astype(np.uint8)
        remote = (words & ID_REMOTE) != 0
        # Some adapters leave noise in the flags of a classic frame, so the flag counts only among clean neighbours.
        fd = (records.size > FRAME_HEAD + CLASSIC_BYTES) | (details >> 10 == FD_FRAME_FLAG >> 2)
        held = np.where(remote, 0, lengths).astype(np.intp)
        sound = (records.size >= FRAME_HEAD + held) & (lengths <= np.where(fd, FD_BYTES, CLASSIC_BYTES))
        if not sound.all():
            origin.skip(records.line[~sound].tolist())
            return self._socketcan(view, records.take(sound), big[sound], names)
        width = FD_BYTES if (lengths > CLASSIC_BYTES).any() else CLASSIC_BYTES
        frames = Frames.blank(len(records), width)
        frames.set_id_words(words, fd)
        frames.line = records.line
        frames.length = lengths
        frames.dropped = records.dropped
        data = view.at(starts + FRAME_HEAD, f"V{width}").view(np.uint8).reshape(-1, width)
        frames.data = data * np.tri(width + 1, width, -1, np.uint8).take(held, axis=0)
        for interface, rows in sorted(group_rows(records.interface), key=lambda each: each[1][0]):
            frames.bus[rows] = origin.bus_index(names[interface] if interface >= 0 else f"if{-1 - interface}")
        for first in records.time[~np.isnan(records.time)][:1].tolist():
            origin.since_start(first)
            frames.time = (records.time - origin.start).round(6)
        return frames


def _exported(data: bytes) -> tuple[int, bool]:
    """The size of the tags that Wireshark puts before an exported frame, and whether its id is big-endian."""
    tags = {}
    position = 0
    while 0 not in tags:
        if position + 4 > len(data):
            return len(data), False
        tag, size = struct.unpack_from(">HH", data, position)
        tags[tag] = data[position + 4 : position + 4 + size]
        position += 4 + size
    if not any(name.startswith((b"can-", b"canfd")) for name in tags.values()):
        return _NOT_CAN, False
    return min(position, len(data)), any(name.startswith(b"can-bigendian") for name in tags.values())
