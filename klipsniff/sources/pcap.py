"""pcap and pcapng files of SocketCAN traffic.

No library serves: dpkt's pcapng reader knows one interface only, and Scapy is GPL.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array
from klipsniff.errors import MAX_BUSES, MAX_PACKET_BYTES, KlipsniffError
from klipsniff.sources.chunks import Chunks
from klipsniff.sources.frames import Extent, Frames, Origin
from klipsniff.sources.link_layers import PacketRecords, Unwrapper, View

PCAP_MAGICS = {
    b"\xd4\xc3\xb2\xa1": ("<", 10**6),
    b"\xa1\xb2\xc3\xd4": (">", 10**6),
    b"\x4d\x3c\xb2\xa1": ("<", 10**9),
    b"\xa1\xb2\x3c\x4d": (">", 10**9),
}
PCAPNG_MAGIC = b"\x0a\x0d\x0d\x0a"

SECTION_BLOCK = 0x0A0D0D0A
INTERFACE_BLOCK = 1
_SIMPLE_PACKET_BLOCK = 3
PACKET_BLOCK = 6
ENCLOSURE_BLOCK = 0x80004B53  # the top bit marks a type for local use, which other readers pass over
OPTION_COMMENT = 1
OPTION_NAME = 2
OPTION_DROPCOUNT = 4
OPTION_PACKET_ID = 5
OPTION_APPLICATION = 4
_OPTION_RESOLUTION = 9
BYTE_ORDER_MAGIC = 0x1A2B3C4D
# What klipsniff's own pcapng says in the places that tell of the program and of a capture without times.
APPLICATION = b"klipsniff"
UNTIMED = b"The original capture has no timestamps."
# Wireshark drops the enclosures when it saves a file again, but keeps the comments.
THINNED = b"It holds only chosen messages."

_FILE_HEAD, _RECORD_HEAD, _SMALLEST_BLOCK, _PACKET_HEAD, _SIMPLE_HEAD = 24, 16, 12, 28, 12  # bytes
_MOST_OPTIONS = 16  # that are looked at, in one packet


class _BrokenFile(Exception):
    pass


class _InterfaceBlock(NamedTuple):
    link_type: int
    name: str
    ticks_per_second: int


def read_pcap(chunks: Chunks, origin: Origin) -> Iterator[Frames]:
    file = _Pcapng(origin) if origin.format == "pcapng" else _Pcap()
    unwrapper = Unwrapper(origin)
    try:
        for data in chunks:
            file.rest += data
            for view, records in file.whole_records():
                yield unwrapper.frames(view, records, [each.name for each in file.interfaces])
        if file.rest:
            raise _BrokenFile("is cut short")
    except _BrokenFile as error:
        origin.damage = f"the {origin.format} data {error}"
    except (struct.error, IndexError):
        origin.damage = f"the {origin.format} data is damaged"
    if unwrapper.other_link_type is not None and not origin.buses:
        raise KlipsniffError(
            f"{origin.name}: holds no CAN traffic (link type {unwrapper.other_link_type}); "
            "capture with: tcpdump -i can0 -w FILE"
        )


def _check_size(size: int, least: int) -> None:
    if not least <= size <= MAX_PACKET_BYTES:
        raise _BrokenFile(f"has a record of {size} bytes, and the limit is {MAX_PACKET_BYTES}")


class _Pcap:
    def __init__(self) -> None:
        self.rest = b""
        self._order = "<"
        self.interfaces: list[_InterfaceBlock] = []

    def whole_records(self) -> Iterator[tuple[View, PacketRecords]]:
        data = self.rest
        at = 0
        size = 0
        found = []
        if not self.interfaces and len(data) >= _FILE_HEAD:
            (self._order, per_second) = PCAP_MAGICS[data[:4]]
            at = _FILE_HEAD
            link_type = struct.unpack_from(f"{self._order}I", data, 20)[0] & 0xFFFF
            self.interfaces = [_InterfaceBlock(link_type, "can0", per_second)]
        size_at = struct.Struct(f"{self._order}8xI").unpack_from
        last = len(data) - _RECORD_HEAD
        while self.interfaces and at <= last and (size := size_at(data, at)[0]) <= min(last - at, MAX_PACKET_BYTES):
            found.append(at)
            at += _RECORD_HEAD + size
        self.rest = data[at:]
        if found:
            view = View(data, self._order)
            starts = np.array(found, np.intp)
            (interface,) = self.interfaces
            times = view.words(starts) + view.words(starts + 4) / interface.ticks_per_second
            yield view, PacketRecords.of(starts + _RECORD_HEAD, view.words(starts + 8), interface.link_type, times)
        _check_size(size, 0)


class _Pcapng:
    def __init__(self, origin: Origin) -> None:
        self._origin = origin
        self.rest = b""
        self._order = "<"
        self.interfaces: list[_InterfaceBlock] = []
        self._is_own = False
        self._is_timed = True

    def whole_records(self) -> Iterator[tuple[View, PacketRecords]]:
        data = self.rest
        at = 0
        views: dict[str, View] = {}
        while len(data) - at >= _SMALLEST_BLOCK:
            if data.startswith(PCAPNG_MAGIC, at):
                self._order = "<" if data.startswith(struct.pack("<I", BYTE_ORDER_MAGIC), at + 8) else ">"
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            _check_size(size, _SMALLEST_BLOCK)
            if size % 4:
                raise _BrokenFile("is damaged")
            if at + size > len(data):
                break
            if kind in (SECTION_BLOCK, INTERFACE_BLOCK):
                self._describe(kind, data[at + 8 : at + size - 4])
                at += size
            else:
                view = views[self._order] = views.get(self._order) or View(data, self._order)
                starts, at = _blocks(view.aligned_words, at // 4)
                yield from self._packets(view, starts)
        self.rest = data[at:]

    def _describe(self, kind: int, body: bytes) -> None:
        if kind == SECTION_BLOCK:
            options = dict(_all_options(body, 16, self._order))
            self.interfaces = []
            self._is_own = options.get(OPTION_APPLICATION, b"").startswith(APPLICATION)
            comments = [value for code, value in _all_options(body, 16, self._order) if code == OPTION_COMMENT]
            self._is_timed = UNTIMED not in comments
            if THINNED in comments:
                self._origin.extent = Extent.THINNED
            return
        if (count := len(self.interfaces)) >= 16 * MAX_BUSES:
            raise _BrokenFile(f"names more than {16 * MAX_BUSES} interfaces")
        options = dict(_all_options(body, 8, self._order))
        name = options.get(OPTION_NAME, b"").rstrip(b"\0").decode(errors="replace") or f"can{count}"
        resolution = options.get(_OPTION_RESOLUTION, b"\x06")[0]
        per_second = min(2 ** (resolution & 0x7F) if resolution & 0x80 else 10**resolution, 1 << 63)
        self.interfaces.append(_InterfaceBlock(struct.unpack_from(f"{self._order}H", body)[0], name, per_second))

    def _packets(self, view: View, starts: Array) -> Iterator[tuple[View, PacketRecords]]:
        kinds = view.words(starts)
        for start in starts[kinds == ENCLOSURE_BLOCK].tolist() if self._is_own else ():
            (size,) = struct.unpack_from(f"{self._order}I", self.rest, start + 4)
            self._origin.enclosures.append(self.rest[start + 8 : start + size - 4])
        starts, simple = (each[np.isin(kinds, (PACKET_BLOCK, _SIMPLE_PACKET_BLOCK))] for each in (starts, kinds))
        simple = simple == _SIMPLE_PACKET_BLOCK
        ends = starts + view.words(starts + 4).astype(np.intp) - 4
        which = np.where(simple, 0, view.words(starts + 8))
        first = starts + np.where(simple, _SIMPLE_HEAD, _PACKET_HEAD)
        broken = np.flatnonzero((which >= len(self.interfaces)) | (first > ends))
        count = int(broken[0]) if len(broken) else len(starts)
        if count:
            starts, simple, ends, which, first = (each[:count] for each in (starts, simple, ends, which, first))
            sizes = np.where(simple, ends - first, np.minimum(view.words(starts + 20), ends - first))
            link_types = np.array([each.link_type for each in self.interfaces], np.int32)[which]
            per_second = np.array([each.ticks_per_second for each in self.interfaces], np.uint64)[which]
            seconds, ticks = np.divmod(
                view.words(starts + 12).astype(np.uint64) << np.uint64(32) | view.words(starts + 16), per_second
            )
            times = np.where(simple | (not self._is_timed), np.nan, seconds + ticks / per_second)
            records = PacketRecords.of(first, sizes, link_types, times, which)
            _read_counts(view, first + (sizes + 3 & ~3).astype(np.intp), ends, records)
            records.line *= self._is_own
            yield view, records
        if len(broken):
            raise _BrokenFile("is damaged")


def _blocks(words: memoryview, at: int) -> tuple[Array, int]:
    """Where each block starts and the last ends, up to one that is cut short, damaged or describes what follows."""
    found = []
    count = len(words)
    while at + 1 < count and words[at] != INTERFACE_BLOCK and words[at] != SECTION_BLOCK:
        size = words[at + 1]
        if size & 3 or not _SMALLEST_BLOCK <= size <= MAX_PACKET_BYTES or (end := at + (size >> 2)) > count:
            break
        found.append(at)
        at = end
    return np.array(found, np.intp) * 4, at * 4


def _read_counts(view: View, at: Array, ends: Array, records: PacketRecords) -> None:
    rows = np.arange(len(at), dtype=np.intp)
    for _ in range(_MOST_OPTIONS):
        if not (more := at + 12 <= ends).all():
            rows = rows[more]
            at = at[more]
            ends = ends[more]
        codes = view.halves(at)
        sizes = view.halves(at + 2).astype(np.intp)
        for code, column in ((OPTION_DROPCOUNT, records.dropped), (OPTION_PACKET_ID, records.line)):
            own = (codes == code) & (sizes == 8)
            column[rows[own]] = np.minimum(view.longs(at[own] + 4), 0xFFFFFFFF)
        at = at + 4 + (sizes + 3 & ~3)


def _all_options(body: bytes, position: int, order: str) -> Iterator[tuple[int, bytes]]:
    while position + 4 <= len(body):
        code, size = struct.unpack_from(f"{order}HH", body, position)
        yield code, body[position + 4 : position + 4 + size]
        position += 4 + size + -size % 4
