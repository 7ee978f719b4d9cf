"""Undo a swap or a duplicate among a few frames, with the CRC as proof. Timestamps play no part.

Each guess has one chance in 65,536 of passing the CRC by luck, and only if it also puts a length byte and a 0x7e the
right distance apart. Where those two were right all along the CRC is the only witness, so only neighbours are swapped
there: at most 6 guesses, or less than one false repair in 10,000 such blocks.
"""

import itertools
from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

from klipsniff.protocol.blocks import INCOMPLETE, KATAPULT_START, block_end, find_block, skip_syncs

_FARTHEST_MOVE = 3
_MOST_SUSPECTS = 10


_Guess = tuple[list[int], int, int]  # an order of the frames, and the first and last that it touches


class Repair(NamedTuple):
    order: list[int]  # the frames in their true order; a duplicate is left out
    first: int  # the span of frames that it touches
    last: int
    blocks: list[tuple[int, int]]  # start and end, in the mended bytes, of those that it made whole


def find_repair(frames: list[bytes], before: list[bytes], suspects: int, framed: bool, syncs: bool) -> Repair | None:
    """Mend `frames`, which start where a block should.

    `before` holds the frames that came earlier, ending with the whole of the first one. The fault lies in the first
    `suspects` frames. `framed` says that only the CRC was wrong, and `syncs` that 0x7e may stand between blocks.
    """
    original = b"".join(frames)
    suspects = min(suspects, _MOST_SUSPECTS)
    tiers: list[Iterable[_Guess]] = [_without_duplicate(frames, before, suspects), _moved(len(frames), suspects, 1)]
    if not framed:
        tiers += [_moved(len(frames), suspects, distance) for distance in range(2, _FARTHEST_MOVE + 1)]
    for guesses in tiers:
        found = []
        for order, first, last in guesses:
            removed = len(order) < len(frames)
            mended = b"".join(map(frames.__getitem__, order))
            if mended[:1] != b"~" and mended and block_end(mended, 0) < 0:
                continue  # where nearly every guess ends
            touched = sum(map(len, frames[: last + 1])) - removed * len(frames[last])
            blocks = _blocks_through(mended, max(touched, 1), syncs)
            if blocks is None:
                continue
            # A doubled first frame leaves its block whole behind the copy, but no receiver would find it there.
            unburied = blocks[:1] if removed and last > 0 else []
            new = unburied or [(start, end) for start, end in blocks if _is_new(mended[start:end], mended, original)]
            if (new or (removed and last == 0)) and (removed or _keeps_whole_blocks(original, mended, touched)):
                found.append(((_steps_back(mended, blocks), order[:1] != [0]), Repair(order, first, last, new)))
        if found:
            # A whole block inside another may belong before it or after it; the sequence numbers say which.
            # Where they do not, the block that began first stays first.
            return min(found, key=lambda option: option[0])[1]
    return None


def _is_new(block: bytes, mended: bytes, original: bytes) -> bool:
    return mended.count(block) > original.count(block)  # an ack and a later nak are the same bytes


def _keeps_whole_blocks(original: bytes, mended: bytes, touched: int) -> bool:
    """Where blocks begin alike, the tail of one that lost its head fits the next one's head, and robs it."""
    start, end = find_block(original)
    while end and start < touched:
        if original[start:end] not in mended:
            return False
        start, end = find_block(original, end)
    return True


def _without_duplicate(frames: list[bytes], before: list[bytes], suspects: int) -> Iterator[_Guess]:
    arrived = before + frames[1:]
    offset = len(before) - 1
    for index in range(suspects):
        at = offset + index
        # A frame that is a whole block may be a nak out of place; the sequence numbers will tell.
        whole = frames[index] and block_end(frames[index], 0) == len(frames[index])
        if not whole and frames[index] == arrived[at] and frames[index] in arrived[max(at - 2, 0) : at]:
            yield [other for other in range(len(frames)) if other != index], index, index


@cache
def _moved(count: int, suspects: int, distance: int) -> list[_Guess]:
    guesses = []
    for first in range(min(suspects, count - distance)):
        last = first + distance
        head = list(range(first))
        span = list(range(first, last + 1))
        tail = list(range(last + 1, count))
        guesses.append((head + span[1:] + span[:1] + tail, first, last))
        if distance > 1:
            guesses.append((head + span[-1:] + span[:-1] + tail, first, last))
    return guesses


def _blocks_through(data: bytes, goal: int, syncs: bool) -> list[tuple[int, int]] | None:
    """The blocks that run without a break from the start to `goal`, or to the end of the data."""
    blocks = []
    position = 0
    while position < goal:
        start = skip_syncs(data, position) if syncs else position
        position = block_end(data, start) if start < len(data) else INCOMPLETE
        if position == INCOMPLETE:
            break
        if position < 0:
            return None
        blocks.append((start, position))
    return blocks


def _steps_back(data: bytes, blocks: list[tuple[int, int]]) -> int:
    numbers = [data[start + 1] for start, _ in blocks if data[start] != KATAPULT_START[0]]
    return sum((later - earlier) & 15 > 12 for earlier, later in itertools.pairwise(numbers))
