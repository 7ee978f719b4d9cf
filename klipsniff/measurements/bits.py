"""How many bits each frame takes on the wire, stuff bits included."""

from functools import cache, lru_cache

import numpy as np

from klipsniff.columns import Array, distinct_values
from klipsniff.sources.frames import CLASSIC_BYTES, ERROR, EXTENDED, FD, REMOTE, Frames

DEFAULT_BITRATE = 1_000_000
WIRE_BITS_PER_BYTE = 15.5  # a full frame takes about 124 bits for its 8 bytes

_CRC_POLYNOMIAL = 0x4599
_UNSTUFFED_TAIL = 13  # CRC delimiter, ack slot and delimiter, end of frame, intermission
_ERROR_FRAME = 17  # flag, delimiter, intermission
_STANDARD_HEAD = 19
_EXTENDED_HEAD = 39
_CRC_BITS = 15
_IDLE = 4  # the stuffing state after a single recessive bit


@cache
def _crc_table() -> Array:
    crc = np.arange(256, dtype=np.int32) << 7
    for _ in range(8):
        crc = (crc << 1 ^ np.where(crc & 0x4000, _CRC_POLYNOMIAL, 0)) & 0x7FFF
    return crc.astype(np.uint16)


@cache
def _stuffing_table(width: int) -> Array:
    """For a state and the next `width` bits: the stuff bits that they need, times 2048, plus the new state times 256.

    A state is the last bit times 4, plus how often it has come in a row, less one.
    """
    index = np.arange(8 * 256, dtype=np.int32)
    last = index >> 10
    run = (index >> 8 & 3) + 1
    stuffed = np.zeros_like(index)
    for place in reversed(range(width)):
        bit = index >> place & 1
        run = np.where(bit == last, run + 1, 1)
        stuff = run == 5
        last = bit ^ stuff
        run = np.where(stuff, 1, run)
        stuffed = stuffed + stuff
    return np.asarray(stuffed << 11 | last << 10 | run - 1 << 8, np.uint16)


def _stuff(state: Array, byte: Array, width: int = 8) -> Array:
    """`state` carries the running count of stuff bits above its low 11 bits; a frame needs at most 29."""
    stepped: Array = (state & 0xF800) + _stuffing_table(width).take(state & 0x700 | byte)
    return stepped


def _crc(crc: Array, byte: Array) -> Array:
    stepped: Array = (crc << 8 & 0x7FFF) ^ _crc_table().take(crc >> 7 ^ byte)
    return stepped


@lru_cache(32)
def _after_heads(packed: bytes) -> tuple[Array, Array]:
    """The CRC and the stuffing state after each head, which holds id, flags and length as `frame_bits` packs them."""
    heads = np.frombuffer(packed, np.int64)
    length = heads & 15
    remote = heads >> 4 & 1
    extended = heads >> 5 & 1
    can_id = heads >> 6
    long = (can_id >> 18) << 27 | 3 << 25 | (can_id & 0x3FFFF) << 7
    bits = np.where(extended, long, (can_id & 0x7FF) << 7) | remote << 6 | length
    # Padded to 40 bits: zeros leave a CRC alone, and alternating bits that end recessive need no stuffing.
    padded = bits | np.where(extended, np.int64(1 << _EXTENDED_HEAD), np.int64(0x155555 << _STANDARD_HEAD))
    crc = np.zeros(len(heads), np.uint16)
    state = np.full(len(heads), _IDLE << 8, np.uint16)
    for shift in range(32, -1, -8):
        crc = _crc(crc, (bits >> shift & 0xFF).astype(np.uint8))
        state = _stuff(state, (padded >> shift & 0xFF).astype(np.uint8))
    return crc, state


def frame_bits(frames: Frames) -> Array:
    """Exact for classic frames. An FD frame is estimated, as if all of it ran at the nominal bit rate."""
    remote = (frames.flags & REMOTE) != 0
    extended = (frames.flags & EXTENDED) != 0
    length = np.minimum(frames.length, CLASSIC_BYTES)
    heads = frames.can_id.astype(np.int64) << 6 | extended.view(np.uint8) << 5 | remote.view(np.uint8) << 4 | length
    carried = length * ~remote
    # Longest first, so that the frames that still have a byte to go are always the first so many.
    order = np.argsort(CLASSIC_BYTES - carried, kind="stable")
    distinct, which = distinct_values(heads.take(order))
    crc, state = (column.take(which) for column in _after_heads(distinct.astype(np.int64).tobytes()))
    longer = len(frames) - np.cumsum(np.bincount(carried, minlength=CLASSIC_BYTES), dtype=np.intp)
    for byte, count in zip(frames.data.take(order, axis=0).T[:CLASSIC_BYTES].copy(), longer.tolist(), strict=False):
        crc[:count] = _crc(crc[:count], byte[:count])
        state[:count] = _stuff(state[:count], byte[:count])
    state[order] = _stuff(_stuff(state, crc >> 7), crc & 0x7F, 7)
    head = np.where(extended, np.int32(_EXTENDED_HEAD), np.int32(_STANDARD_HEAD))
    bits: Array = head + 8 * carried.astype(np.int32) + (state >> 11) + (_CRC_BITS + _UNSTUFFED_TAIL)
    if (frames.flags & (FD | ERROR)).any():
        bits = np.where(frames.flags & FD, (head + 8 * frames.length.astype(np.int32)) * 21 // 20 + 47, bits)
        bits = np.where(frames.flags & ERROR, _ERROR_FRAME, bits)
    return bits
