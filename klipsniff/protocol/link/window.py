"""The blocks that the host has sent, and how far the node has acknowledged them."""

import math
from dataclasses import dataclass

from klipsniff.protocol.packets import AFTER_HOLE, IN_ORDER, Moment

NEVER = -99  # no block's number


@dataclass(slots=True)
class Sent:
    """A host block, as it first crossed."""

    raw: bytes | None  # None while the capture has not shown it
    line: int
    time: float
    bytes_through: int  # all that was sent up to its end

    @property
    def at(self) -> Moment:
        return Moment(self.line, self.time)


class Window:
    """Blocks are numbered without wrapping; the wire shows only the low four bits.

    first ......... acked ......... sent
          answered        in flight
    """

    def __init__(self, number: int) -> None:
        self.first = number  # the first that the capture shows
        self.acked = number  # the one that the node expects next
        self.sent = number  # the one that the host sends next
        self.in_order = number  # the first that has not crossed whole with all before it
        self.resent_below = number  # blocks before this may have crossed twice, so their acks time nothing
        self.bytes_sent = self.bytes_acked = 0
        self._ring = [Sent(None, 0, math.nan, 0) for _ in range(16)]

    def __getitem__(self, number: int) -> Sent:
        return self._ring[number & 15]

    def add(self, number: int, block: Sent) -> None:
        self._ring[number & 15] = block
        self.sent = number + 1
        self.bytes_sent = block.bytes_through

    def take_in_order(self, number: int) -> int:
        """The marks of a block that has just crossed whole."""
        if number != self.in_order:
            return 0
        self.in_order += 1
        return IN_ORDER

    def take_new(self, number: int) -> int:
        """As `take_in_order`, for a first copy, which may follow blocks that only the capture lacks."""
        if number != self.in_order and self.in_order < self.acked:
            self.in_order = number + 1
            return IN_ORDER | AFTER_HOLE
        return self.take_in_order(number)


class Empties:
    """The node's empty blocks. One that repeats the number of the one before it is a nak."""

    def __init__(self) -> None:
        self.last_number = NEVER
        self.last_time = math.nan
        self.last_stale = NEVER  # the number of the last node block that came behind a later one
        self._acks = [NEVER] * 16

    def add_ack(self, number: int, time: float) -> None:
        self._acks[number & 15] = self.last_number = number
        self.last_time = time

    def had_ack(self, number: int) -> bool:
        return self._acks[number & 15] == number
