"""Packets: the blocks, damaged spans and single frames that a capture is made of, and events on the links."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, Self

import numpy as np

from klipsniff.columns import Array, Columns
from klipsniff.sources.frames import Moment as Moment

FIRST_DATA_ID, LAST_DATA_ID = 0x100, 0x2FF
ADMIN_TO_NODES = 0x3F0
ADMIN_FROM_NODE = 0x3F1
NO_NODE = NO_UUID = NO_SEQ = -1

# No row waits for more than this many further lines, so memory stays flat and the cut into batches has no effect.
HORIZON_LINES = 8192


class Kind:
    """Plain numbers, since NumPy compares with an enum member ten times more slowly."""

    BLOCK = 0  # with messages in it
    ACK = 1
    NAK = 2
    KATAPULT = 3
    INVALID = 4
    ADMIN = 5
    ERROR = 6
    FOREIGN = 7


# Packets.marks
RECOVERED = 1  # whole only after a repair
AFTER_SYNC = 2  # the host put 0x7e before it
SAME_WRITE = 4  # no short frame ends just before it, so it may have been written with the bytes before
RETRANSMIT = 8
IN_ORDER = 16  # the first copy of a host block to arrive with none missing before it
AFTER_HOLE = 32  # the node ran blocks before this one that were not seen IN_ORDER


_DEFAULTS: dict[str, tuple[float, type[np.generic]]] = {
    "bus": (0, np.uint8),
    "can_id": (0, np.uint32),
    "frame_flags": (0, np.uint8),
    "node": (NO_NODE, np.int16),
    "from_node": (False, np.bool_),
    "kind": (Kind.FOREIGN, np.uint8),
    "seq": (NO_SEQ, np.int8),
    "marks": (0, np.uint8),
    "damage": (0, np.uint8),
    "uuid": (NO_UUID, np.int64),
    "round_trip": (np.nan, np.float64),
    "answers": (0, np.int64),
    "in_flight": (0, np.int32),
    "first_byte": (0, np.uint8),
}


class NodeKey(NamedTuple):
    """A node's identity in a capture: the index of its bus, and its id there."""

    bus: int
    node: int

    @classmethod
    def of(cls, number: int) -> Self:
        return cls(number >> 8, number & 0xFF)

    @property
    def number(self) -> int:
        return self.bus << 8 | self.node


class BytePlace(NamedTuple):
    """Where a byte arrived."""

    line: int
    offset: int  # in that frame


def whole_bus(bus: int) -> NodeKey:
    return NodeKey(bus, NO_NODE)


@dataclass(eq=False)
class Packets(Columns):
    """A row for each block, damaged span, or frame that is in no stream; in the order in which they were completed."""

    line: Array  # of the frame that completed it, or that showed it to be damaged; never falls
    time: Array
    first_line: Array  # of the frames that hold its bytes
    last_line: Array
    start_time: Array
    bus: Array
    can_id: Array
    frame_flags: Array
    node: Array  # of the stream, or that an admin message assigns; else NO_NODE
    from_node: Array
    kind: Array
    seq: Array
    marks: Array
    damage: Array
    raw: Array  # bytes objects
    uuid: Array
    round_trip: Array  # on the node block that first acknowledges a host block; else NaN
    answers: Array  # the line of that host block
    in_flight: Array  # on a host block: bytes not yet acknowledged, its own included
    first_byte: Array  # where it begins in its first frame
    moved: Array  # None; or, where a repair moved its bytes, a BytePlace for each

    @classmethod
    def of(cls, line: Array, time: Array, raw: Array, **known: Array | int) -> Self:
        count = len(line)
        columns = {"first_line": line, "last_line": line, "start_time": time}
        for name, (default, dtype) in _DEFAULTS.items():
            columns[name] = np.empty(count, dtype)
            columns[name][...] = known.pop(name, default)
        columns |= {name: np.asarray(column, columns[name].dtype) for name, column in known.items()}
        return cls(line=line, time=time, raw=raw, moved=np.empty(count, object), **columns)

    @classmethod
    def none(cls) -> Self:
        return cls.of(np.zeros(0, np.int64), np.zeros(0, np.float64), np.zeros(0, object))

    def node_numbers(self) -> Array:
        """NodeKey.number for each packet of a node's streams, and -1 for the rest."""
        numbers: Array = self.bus.astype(np.int16) << 8 | self.node | -(self.kind > Kind.INVALID).astype(np.int16)
        return numbers

    def key(self, row: int) -> NodeKey:
        return NodeKey(int(self.bus[row]), int(self.node[row]))


class LinkEventKind(Enum):
    CONNECT = auto()
    HOLE = auto()  # the capture lacks frames that their receiver got
    SWAPPED = auto()
    DOUBLED = auto()
    NOT_SENT = auto()  # a host block never crossed the wire whole, and had to be sent again
    NOT_TAKEN = auto()  # it did cross whole, and still had to be sent again
    ACK_LATE = auto()
    ACK_LOST = auto()
    ACK_SKIPPED = auto()  # only a later ack covers the block
    UNANSWERED = auto()
    ANSWERED = auto()  # after UNANSWERED


@dataclass(frozen=True)
class LinkEvent:
    """Something that the sequence numbers or the repair showed. Detectors decide what it means."""

    what: LinkEventKind
    key: NodeKey
    start: Moment
    end: Moment
    from_node: bool = False  # whose frames it concerns; for UNANSWERED, whether the node kept talking
    proven: bool = True  # by a CRC, or by the acks leaving no other reading
    time_steps_back: bool = False
    connecting: bool = False


def uuid_text(uuid: int) -> str | None:
    return None if uuid == NO_UUID else f"{uuid:012x}"
