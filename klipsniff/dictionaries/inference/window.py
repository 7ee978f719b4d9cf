"""A stretch of one node's dialogue, read as far as the names so far allow."""

import bisect
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from klipsniff.clock_wrap import nearest_way_round
from klipsniff.dictionaries.inference.shapes import CLOCK, Shape
from klipsniff.protocol.blocks import HEADER_BYTES, TRAILER_BYTES

Id = tuple[bool, int]  # whether it is from the node, and the number

_INTEGER = re.compile(rb"[\x80-\xff]{0,4}[\x00-\x7f]|.", re.S)
_MOST_OIDS = 256


class ParsedBlock(NamedTuple):
    raw: bytes
    from_node: bool
    time: float


class Occurrence(NamedTuple):
    """One message."""

    time: float
    values: list[int]
    block: int
    place: int  # of its id, among the block's integers


@dataclass
class Names:
    """What has been worked out of one node."""

    shapes: dict[Id, Shape] = field(default_factory=dict)
    disproved: set[Id] = field(default_factory=set)
    owners: dict[int, str] = field(default_factory=dict)  # by oid
    frequency: float | None = None
    reasons: dict[int, str] = field(default_factory=dict)

    def number(self, shape: Shape) -> int | None:
        return next((number for (_, number), each in self.shapes.items() if each is shape), None)

    def oids(self, owner: str) -> set[int]:
        return {oid for oid, each in self.owners.items() if each == owner}


@cache
def _first(byte: int) -> int:
    return (byte & 0x7F) - 0x80 * (byte & 0x60 == 0x60)


def integers_of(block: bytes) -> list[int]:
    found = []
    for word in _INTEGER.findall(block, HEADER_BYTES, len(block) - TRAILER_BYTES):
        value = _first(word[0])
        for byte in word[1:]:
            value = value << 7 | byte & 0x7F
        found.append(value)
    return found


def fits(shape: Shape, block: ParsedBlock, integers: list[int], place: int) -> bool:
    """Whether a message of this shape can have its id at that place."""
    end = place + 1 + len(shape.integers)
    if end > len(integers) or (shape.owner and not 0 <= integers[place + 1] < _MOST_OIDS):
        return False
    if shape.integers != shape.params:
        words = _INTEGER.findall(block.raw, HEADER_BYTES, len(block.raw) - TRAILER_BYTES)
        rest = b"".join(words[end:])
        return len(rest) > 2 and rest[0] == len(rest) - 1 and not rest[0] % 2
    return (end == len(integers) or not block.from_node) and bool(shape.holds(*shape.values(integers[place + 1 : end])))


class RecentTraffic:
    def __init__(self, blocks: Sequence[ParsedBlock], known: Names) -> None:
        self.blocks = blocks
        self.known = known
        self.integers = [integers_of(block.raw) for block in blocks]
        self.stuck: defaultdict[Id, list[tuple[int, int]]] = defaultdict(list)  # the blocks and places of unknown ids
        self._said: defaultdict[Shape, list[Occurrence]] = defaultdict(list)
        self._at: dict[tuple[int, int], tuple[Shape, Occurrence]] = {}
        self._times: dict[Shape, list[float]] = {}
        for index in range(len(blocks)):
            self._read_on(index, 0)

    def _read_on(self, index: int, place: int) -> None:
        block = self.blocks[index]
        integers = self.integers[index]
        while place < len(integers):
            id = block.from_node, integers[place]
            if not (shape := self.known.shapes.get(id)):
                self.stuck[id].append((index, place))
                return
            if not fits(shape, block, integers, place):
                return
            occurrences = self._message(shape, index, place)
            self._said[shape].append(occurrences)
            self._at[index, place + len(shape.integers)] = shape, occurrences
            if shape.owner:
                self.known.owners.setdefault(occurrences.values[0], shape.owner)
            place = len(integers) if block.from_node else place + 1 + len(shape.params)

    def _message(self, shape: Shape, index: int, place: int) -> Occurrence:
        values = shape.values(self.integers[index][place + 1 : place + 1 + len(shape.params)])
        return Occurrence(self.blocks[index].time, values, index, place)

    def name(self, number: int, shape: Shape) -> None:
        self.known.shapes[shape.from_node, number] = shape
        for index, place in self.stuck.pop((shape.from_node, number), ()):
            self._read_on(index, place)
        self._times = {}
        for occurrences in self._said.values():
            occurrences.sort(key=lambda each: each[2:])

    def candidates(self, shape: Shape) -> Iterator[tuple[int, list[Occurrence]]]:
        """Each unknown id whose every appearance can be of this shape, with those appearances."""
        named = any(each.name == shape.name for each in self.known.shapes.values())
        for id, places in [] if named else list(self.stuck.items()):
            if (
                id[0] == shape.from_node
                and id not in self.known.disproved
                and (occurrences := self._as(shape, id, places))
            ):
                yield id[1], occurrences

    def _as(self, shape: Shape, id: Id, places: list[tuple[int, int]]) -> list[Occurrence]:
        found = []
        owners = self.known.owners
        closed = 0
        for index, place in places:
            block = self.blocks[index]
            integers = self.integers[index]
            while place < len(integers) and (
                own := shape if integers[place] == id[1] else self._shape(integers[place])
            ):
                if not fits(own, block, integers, place):
                    return []
                if own is shape:
                    found.append(self._message(shape, index, place))
                    if shape.owner and owners.get(integers[place + 1], shape.owner) != shape.owner:
                        return []
                place = len(integers) if block.from_node else place + 1 + len(own.params)
            closed += place == len(integers)
        # Only a block that it reads to the end shows that the message has no further parameters.
        return sorted(found, key=lambda each: each[2:]) if closed or shape.is_never_last else []

    def _shape(self, number: int) -> Shape | None:
        return self.known.shapes.get((False, number))

    def occurrences(self, shape: Shape) -> list[Occurrence]:
        return self._said[shape]

    def between(self, shape: Shape, start: float, end: float) -> list[Occurrence]:
        if (times := self._times.get(shape)) is None:
            times = self._times[shape] = [each.time for each in self._said[shape]]
        return self._said[shape][bisect.bisect_left(times, start) : bisect.bisect_right(times, end)]

    def before(self, occurrences: Occurrence) -> tuple[Shape, Occurrence] | None:
        """The message just before it in its block."""
        return self._at.get((occurrences.block, occurrences.place - 1))

    def after(self, occurrences: Occurrence) -> list[int]:
        """The integers that follow it in its block."""
        return self.integers[occurrences.block][occurrences.place + 1 + len(occurrences.values) :]

    def lead(self, time: float, clock: int) -> float:
        """Seconds from `time` until the node's clock has this value; infinite while that clock is unknown."""
        readings = self.between(CLOCK, time - 10, time + 10)
        frequency = self.known.frequency
        if not readings or not frequency:
            return float("inf")
        nearest = min(readings, key=lambda each: abs(each.time - time))
        ticks = clock - nearest.values[0] - (time - nearest.time) * frequency
        return nearest_way_round(ticks) / frequency


def share(facts: Iterable[object]) -> float:
    truths = [bool(each) for each in facts]
    return sum(truths) / len(truths) if truths else 0.0
