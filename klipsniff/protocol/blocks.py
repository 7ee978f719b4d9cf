"""Recognise blocks in a byte stream: Klipper's framing, or Katapult's.

    Klipper    length  0x10|sequence  content  CRC high  CRC low  0x7e
    Katapult   01 88  command  words  4 * words bytes  CRC low  CRC high  99 03

Both use CRC-16/MCRF4XX. `whole_blocks` is the plain way to check Klipper's blocks, and `_whole_at_once` the fast one.
tests/decoding/test_properties.py holds the second against the first.
"""

import re
from binascii import crc_hqx
from enum import IntEnum

import numpy as np

SYNC = 0x7E
MIN_BLOCK = 5
MAX_BLOCK = 64
HEADER_BYTES = 2
TRAILER_BYTES = 3
MAX_IN_FLIGHT = 12  # blocks that the host leaves unacknowledged
KATAPULT_START = b"\x01\x88"
KATAPULT_END = b"\x99\x03"

INCOMPLETE = 0
BROKEN = -1

Bytes = bytes | bytearray

# CRC-16/MCRF4XX is the CRC that binascii has in C, with every bit order reversed.
_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_EMPTY_CRCS = [crc_hqx(bytes([MIN_BLOCK, seq]).translate(_REVERSED), 0xFFFF) for seq in range(32)]
_CHECKED_SINGLY = 1500  # bytes; below this, NumPy's fixed cost outweighs its speed
_HEADER = re.compile(rb"(?=[\x05-\x40][\x10-\x1f]|\x01\x88|[\x01\x05-\x40]\Z)")


class Damage(IntEnum):
    """Why some bytes form no block."""

    NONE = 0
    LENGTH = 1
    SEQUENCE = 2
    TRAILER = 3
    CRC = 4
    CUT_SHORT = 5
    DUPLICATE = 6
    CAPTURE_START = 7
    CAPTURE_END = 8

    @property
    def words(self) -> str:
        return (
            "",
            "impossible length byte",
            "impossible sequence byte",
            "block does not end where its length says",
            "wrong CRC",
            "block cut short",
            "duplicate frame",
            "capture begins inside a block",
            "capture ends inside a block",
        )[self]


def whole_blocks(data: Bytes, start: int, stop: int) -> list[int]:
    """Where each of the whole Klipper blocks ends that follow one another from `start`, and begin before `stop`."""
    ends = []
    size = len(data)
    flipped = _REVERSED
    while start < stop:
        length = data[start]
        end = start + length
        if not MIN_BLOCK <= length <= MAX_BLOCK or end > size or data[end - 1] != SYNC or data[start + 1] >> 4 != 1:
            break
        if length == MIN_BLOCK:
            crc = _EMPTY_CRCS[data[start + 1]]
        else:
            crc = crc_hqx(data[start : end - 3].translate(flipped), 0xFFFF)
        if crc != flipped[data[end - 2]] << 8 | flipped[data[end - 3]]:
            break
        ends.append(end)
        start = end
    return ends


def many_whole_blocks(data: Bytes, start: int) -> list[int]:
    """`whole_blocks` to the end. The longer they run on, the more are checked at once."""
    size = _CHECKED_SINGLY
    ends = whole_blocks(data, start, min(start + size, len(data)))
    while ends and start + size <= ends[-1] < len(data):
        start = ends[-1]
        size = 8 * size
        ends += _whole_at_once(data, start, min(start + size, len(data)))
    return ends


def _whole_at_once(data: Bytes, start: int, stop: int) -> list[int]:
    """As `whole_blocks`, with one call of the CRC for all the blocks.

    1. Hop from length byte to length byte, to find where the blocks would end.
    2. Check every block's sequence byte and final 0x7e, and keep those before the first that fails.
    3. Change a copy of each block so that it takes a CRC of zero back to zero, if its own CRC is right. Then all the
       blocks in a row do so too. If they do not, `whole_blocks` finds the bad one.

    Damage passes step 3 by chance once in 65,536 times, as it passes a single CRC.
    """
    ends = []
    end = start
    while end < stop and MIN_BLOCK <= (length := data[end]) <= MAX_BLOCK:
        end += length
        ends.append(end)
    if end > len(data):  # the last one is not all here yet
        ends.pop()
    if not ends:
        return []
    stream = np.frombuffer(bytearray(data[start : ends[-1]].translate(_REVERSED)), np.uint8)
    stops = np.fromiter(ends, np.intp, len(ends)) - start
    starts = np.append(0, stops[:-1])
    # The copy has each byte's bits reversed, as crc_hqx needs. 0x7e reads the same both ways.
    framed = (stream[stops - 1] == SYNC) & (stream[starts + 1] & 15 == _REVERSED[0x10])
    count = len(ends) if framed.all() else int(framed.argmin())
    # Inverting a block's first two bytes stands for the usual start at 0xffff.
    stream[starts] ^= 0xFF
    stream[starts + 1] ^= 0xFF
    # A CRC that runs on over its own value, low byte first, leaves zero. A zero in place of the 0x7e keeps it so.
    stream[stops - 3], stream[stops - 2], stream[stops - 1] = stream[stops - 2], stream[stops - 3], 0
    is_sound = count and not crc_hqx(stream[: stops[count - 1]].data, 0)
    return ends[:count] if is_sound else whole_blocks(data, start, stop)


def with_trailer(start: bytes) -> bytes:
    """A block, from its header and content."""
    crc = crc_hqx(start.translate(_REVERSED), 0xFFFF)
    return start + bytes([_REVERSED[crc & 0xFF], _REVERSED[crc >> 8], SYNC])


def with_katapult_trailer(start: bytes) -> bytes:
    crc = crc_hqx(start[len(KATAPULT_START) :].translate(_REVERSED), 0xFFFF)
    return start + bytes([_REVERSED[crc >> 8], _REVERSED[crc & 0xFF]]) + KATAPULT_END


def block_end(data: Bytes, start: int) -> int:
    """Where the whole block at `start` ends; else INCOMPLETE if more bytes could still make one, or BROKEN."""
    length = data[start]
    if MIN_BLOCK <= length <= MAX_BLOCK:
        if start + length > len(data):
            return INCOMPLETE if start + 1 == len(data) or data[start + 1] >> 4 == 1 else BROKEN
        return start + length if whole_blocks(data, start, start + 1) else BROKEN
    if length != KATAPULT_START[0] or not KATAPULT_START.startswith(data[start : start + 2]):
        return BROKEN
    if start + 4 > len(data) or (end := _katapult_end(data, start)) > len(data):
        return INCOMPLETE
    # With the CRC low byte first, running on over it leaves zero.
    sound = data[end - 2 : end] == KATAPULT_END and not crc_hqx(data[start + 2 : end - 2].translate(_REVERSED), 0xFFFF)
    return end if sound else BROKEN


def _katapult_end(data: Bytes, start: int) -> int:
    return start + 8 + 4 * data[start + 3]


def why_broken(data: Bytes, start: int) -> tuple[Damage, int]:
    """What is wrong with a BROKEN block, and the position of the byte that shows it."""
    if data[start : start + 2] == KATAPULT_START:
        end = _katapult_end(data, start)
        return Damage.CRC if data[end - 2 : end] == KATAPULT_END else Damage.TRAILER, end - 1
    if not MIN_BLOCK <= data[start] <= MAX_BLOCK:
        return Damage.LENGTH, start + (data[start] == KATAPULT_START[0])
    if data[start + 1] >> 4 != 1:
        return Damage.SEQUENCE, start + 1
    last = start + data[start] - 1
    return Damage.CRC if data[last] == SYNC else Damage.TRAILER, last


def find_block(data: Bytes, start: int = 0) -> tuple[int, int]:
    """The start and end of the first whole block. Without one: where one may yet be starting, and INCOMPLETE."""
    unfinished = len(data)
    for header in _HEADER.finditer(data, start):
        end = block_end(data, header.start())
        if end > 0:
            return header.start(), end
        if end == INCOMPLETE:
            unfinished = min(unfinished, header.start())
    return unfinished, INCOMPLETE


def skip_syncs(data: Bytes, position: int) -> int:
    while position < len(data) and data[position] == SYNC:
        position += 1
    return position
