"""pcap and pcapng files of SocketCAN traffic.

No library serves: dpkt's pcapng reader knows one interface only, and Scapy is GPL.
"""

import io
import math
import struct
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from klipsniff.errors import MAX_BUSES, MAX_PACKET_BYTES, KlipsniffError
from klipsniff.sources.chunks import ChunkFile, Chunks
from klipsniff.sources.frames import CLASSIC_BYTES, FD_BYTES, ID_REMOTE, Frame, Frames, Origin

PCAP_MAGICS = {
    b"\xd4\xc3\xb2\xa1": ("<", 10**6),
    b"\xa1\xb2\xc3\xd4": (">", 10**6),
    b"\x4d\x3c\xb2\xa1": ("<", 10**9),
    b"\xa1\xb2\x3c\x4d": (">", 10**9),
}
PCAPNG_MAGIC = b"\x0a\x0d\x0d\x0a"

LINK_SOCKETCAN, _LINK_SLL, _LINK_SLL2, _LINK_EXPORTED = 227, 113, 276, 252
SECTION_BLOCK, INTERFACE_BLOCK, _SIMPLE_PACKET_BLOCK, PACKET_BLOCK = 0x0A0D0D0A, 1, 3, 6
OPTION_COMMENT, OPTION_NAME, OPTION_DROPCOUNT, OPTION_PACKET_ID, OPTION_APPLICATION = 1, 2, 4, 5, 4
_OPTION_RESOLUTION = 9
BYTE_ORDER_MAGIC = 0x1A2B3C4D
FD_FRAME_FLAG = 4
# What klipsniff's own pcapng says in the places that tell of the program and of a capture without times.
APPLICATION, UNTIMED = b"klipsniff", b"The original capture has no timestamps."

_SLL_PROTOCOLS = (0x000C, 0x000D)  # CAN, CAN FD
_SLL_OUTGOING = 4
_BATCH_FRAMES = 20_000


class _Damaged(Exception):
    pass


class _Packet(NamedTuple):
    link_type: int
    order: str
    bus: str
    time: float
    data: bytes
    dropped: int = 0
    line: int = 0  # in the capture that klipsniff made this file from


class _Interface(NamedTuple):
    link_type: int
    name: str
    ticks_per_second: int


def read_pcap(chunks: Chunks, origin: Origin) -> Iterator[Frames]:
    file = io.BufferedReader(ChunkFile(chunks))
    packets = _pcapng_packets(file) if origin.format == "pcapng" else _pcap_packets(file)
    unwrapper, frames, line = _Unwrapper(origin), [], 0
    try:
        for number, packet in enumerate(packets, 1):
            line = max(packet.line or number, line + 1)
            if frame := unwrapper.frame(packet, line):
                frames.append(frame)
            if len(frames) == _BATCH_FRAMES:
                yield Frames.of(frames)
                frames = []
    except _Damaged as error:
        origin.damage = f"the {origin.format} data {error}"
    except (struct.error, IndexError):
        origin.damage = f"the {origin.format} data is damaged"
    if unwrapper.other_link_type is not None and not origin.buses:
        raise KlipsniffError(
            f"{origin.name}: holds no CAN traffic (link type {unwrapper.other_link_type}); "
            "capture with: tcpdump -i can0 -w FILE"
        )
    yield Frames.of(frames)


def _read(file: io.BufferedIOBase, size: int) -> bytes:
    if not 0 <= size <= MAX_PACKET_BYTES:
        raise _Damaged(f"has a record of {size} bytes, and the limit is {MAX_PACKET_BYTES}")
    data = file.read(size)
    if len(data) < size:
        raise _Damaged("is cut short")
    return data


def _pcap_packets(file: "io.BufferedReader[ChunkFile]") -> Iterator[_Packet]:
    header = _read(file, 24)
    order, ticks_per_second = PCAP_MAGICS[header[:4]]
    link_type = struct.unpack_from(f"{order}I", header, 20)[0] & 0xFFFF
    while file.peek(1):
        seconds, ticks, size, _ = struct.unpack(f"{order}4I", _read(file, 16))
        yield _Packet(link_type, order, "can0", seconds + ticks / ticks_per_second, _read(file, size))


def _pcapng_packets(file: "io.BufferedReader[ChunkFile]") -> Iterator[_Packet]:
    order, own, timed = "<", False, True
    interfaces: list[_Interface] = []
    while file.peek(1):
        head = _read(file, 12)
        if head.startswith(PCAPNG_MAGIC):
            order = "<" if head[8:] == struct.pack("<I", BYTE_ORDER_MAGIC) else ">"
        kind, size = struct.unpack_from(f"{order}II", head)
        body = (head[8:] + _read(file, size - 12))[:-4]
        if kind == SECTION_BLOCK:
            options, interfaces = _options(body, 16, order), []
            own = options.get(OPTION_APPLICATION, b"").startswith(APPLICATION)
            timed = options.get(OPTION_COMMENT) != UNTIMED
        elif kind == INTERFACE_BLOCK:
            if len(interfaces) >= 16 * MAX_BUSES:
                raise _Damaged(f"names more than {16 * MAX_BUSES} interfaces")
            options = _options(body, 8, order)
            name = options.get(OPTION_NAME, b"").rstrip(b"\0").decode(errors="replace") or f"can{len(interfaces)}"
            resolution = options.get(_OPTION_RESOLUTION, b"\x06")[0]
            per_second = 2 ** (resolution & 0x7F) if resolution & 0x80 else 10**resolution
            interfaces.append(_Interface(struct.unpack_from(f"{order}H", body)[0], name, per_second))
        elif kind == PACKET_BLOCK:
            index, high, low, length = struct.unpack_from(f"{order}4I", body)
            interface, options = interfaces[index], _options(body, 20 + length + -length % 4, order)
            time = (high << 32 | low) / interface.ticks_per_second if timed else math.nan
            dropped, line = (_count(options.get(code), order) for code in (OPTION_DROPCOUNT, OPTION_PACKET_ID))
            yield _Packet(interface.link_type, order, interface.name, time, body[20:][:length], dropped, line * own)
        elif kind == _SIMPLE_PACKET_BLOCK:
            yield _Packet(interfaces[0].link_type, order, interfaces[0].name, math.nan, body[4:])


def _count(value: bytes | None, order: str) -> int:
    return min(int.from_bytes(value or b"", "little" if order == "<" else "big"), 0xFFFFFFFF)


def _options(body: bytes, position: int, order: str) -> dict[int, bytes]:
    options = {}
    while position + 4 <= len(body):
        code, size = struct.unpack_from(f"{order}HH", body, position)
        options[code] = body[position + 4 : position + 4 + size]
        position += 4 + size + -size % 4
    return options


class _Unwrapper:
    """Finds the SocketCAN frame inside each link type's header."""

    def __init__(self, origin: Origin) -> None:
        self._origin = origin
        self._outgoing: deque[tuple[str, bytes]] = deque(maxlen=256)
        self.other_link_type: int | None = None

    def frame(self, packet: _Packet, line: int) -> Frame | None:
        try:
            found = self._unwrap(packet)
            return found and self._socketcan(packet, line, *found)
        except (struct.error, IndexError, ValueError):
            self._origin.skip([line])
            return None

    def _unwrap(self, packet: _Packet) -> tuple[str, str, bytes] | None:
        """The bus, the byte order of the id, and the frame."""
        data, bus = packet.data, packet.bus
        if packet.link_type == LINK_SOCKETCAN:
            return bus, ">", data
        if packet.link_type == _LINK_EXPORTED:
            tags, position = {}, 0
            while 0 not in tags:
                tag, size = struct.unpack_from(">HH", data, position)
                tags[tag] = data[position + 4 : position + 4 + size]
                position += 4 + size
            if any(name.startswith((b"can-", b"canfd")) for name in tags.values()):
                big = any(name.startswith(b"can-bigendian") for name in tags.values())
                return bus, ">" if big else packet.order, data[position:]
        elif packet.link_type in (_LINK_SLL, _LINK_SLL2):
            if packet.link_type == _LINK_SLL:
                (kind, protocol), frame = struct.unpack_from(">H12xH", data), data[16:]
            else:
                (protocol, index, kind), frame = struct.unpack_from(">H2xI2xB", data), data[20:]
                bus = f"if{index}" if bus in ("any", "can0") else bus
            if protocol in _SLL_PROTOCOLS:
                return None if self._is_echo(kind, bus, frame) else (bus, packet.order, frame)
        self.other_link_type = packet.link_type
        return None

    def _is_echo(self, kind: int, bus: str, frame: bytes) -> bool:
        """A cooked capture may hold each sent frame twice: going out, and looped back."""
        key = bus, frame[:5] + frame[8 : 8 + frame[4]]
        if kind == _SLL_OUTGOING:
            self._outgoing.append(key)
        elif key in self._outgoing:
            self._outgoing.remove(key)
            return True
        return False

    def _socketcan(self, packet: _Packet, line: int, bus: str, order: str, frame: bytes) -> Frame:
        word, length, flags, reserved = struct.unpack_from(f"{order}IBBH", frame)
        # Some adapters leave noise in the flags of a classic frame, so the flag counts only among clean neighbours.
        fd = len(frame) > 16 or (bool(flags & FD_FRAME_FLAG) and flags < 8 and not reserved)
        data = bytes(length) if word & ID_REMOTE else frame[8 : 8 + length]
        if len(data) < length or length > (FD_BYTES if fd else CLASSIC_BYTES):
            raise ValueError
        time = packet.time if math.isnan(packet.time) else self._origin.since_start(packet.time)
        return Frame.from_id_word(time, line, self._origin.bus_index(bus), word, data, fd, packet.dropped)
