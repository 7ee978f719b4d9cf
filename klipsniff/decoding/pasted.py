"""Give bare bytes their direction. A dictionary uses no id for both a command and a response."""

from collections.abc import Sequence

from klipsniff.errors import KlipsniffError
from klipsniff.protocol.blocks import (
    BROKEN,
    HEADER_BYTES,
    KATAPULT_START,
    MIN_BLOCK,
    Damage,
    block_end,
    find_block,
    why_broken,
)
from klipsniff.protocol.dictionary import IDENTIFY_ONLY, Dictionary
from klipsniff.protocol.framer import stream_bytes
from klipsniff.protocol.spans import integer_at
from klipsniff.sources.frames import Frames
from klipsniff.sources.pasted import BARE_BYTES_ID, bare_frames

_FIRST_KATAPULT_REPLY = 0xA0


def directed(frames: Frames, dictionaries: Sequence[Dictionary], name: str) -> Frames:
    """Bytes that form no block go with the block after them, or else with the last."""
    data = stream_bytes(frames)
    pieces = []
    position = 0
    while (found := find_block(data, position))[1]:
        start, end = found
        pieces.append((BARE_BYTES_ID + _is_from_node(data[start:end], dictionaries), data[position:end]))
        position = end
    if not pieces:
        why = why_broken(data, 0)[0] if block_end(data, 0) == BROKEN else Damage.CUT_SHORT
        raise KlipsniffError(f"{name}: these {len(data)} bytes hold no whole block of Klipper's: {why.words}")
    return bare_frames([*pieces, (pieces[-1][0], data[position:])])


def _is_from_node(block: bytes, dictionaries: Sequence[Dictionary]) -> bool:
    if block.startswith(KATAPULT_START):
        return block[2] >= _FIRST_KATAPULT_REPLY
    number, _ = integer_at(block, HEADER_BYTES)
    return len(block) == MIN_BLOCK or any((True, number) in each.formats for each in (IDENTIFY_ONLY, *dictionaries))
