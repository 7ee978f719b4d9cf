"""A chunk: some frames and all that was decoded from them, needing nothing that came before.

It has the same form whether it was just made or comes from disk, where each column is read only once it is used.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from klipsniff.columns import Array, Hex, group_rows
from klipsniff.decoding.payloads.base import Layout
from klipsniff.measurements.load import Bitrate
from klipsniff.protocol.dictionary import Dictionary, MessageFormat
from klipsniff.protocol.packets import NO_NODE, BytePlace, Kind, NodeKey
from klipsniff.protocol.reassembly import FrameRole, stream_numbers
from klipsniff.sources.frames import Frames


class Party(NamedTuple):
    """Whose traffic a row is."""

    bus: str | None
    node: int | None
    name: str | None
    direction: str | None
    uuid: int
    bus_index: int

    @property
    def key(self) -> NodeKey:
        return NodeKey(self.bus_index, NO_NODE if self.node is None else self.node)


class RowObject(NamedTuple):
    """What an oid stands for."""

    text: str
    name: str | None
    unit: str | None


class RowDetail(NamedTuple):
    """What a payload means."""

    text: str
    fields: dict[str, Any] | None
    name: str | None
    layout: Layout | None = None

    @property
    def comment(self) -> str:
        return f"{self.name}: {self.text}" if self.name else self.text


class SignalChannel(NamedTuple):
    party: Party | None  # None for the toolhead
    object: str
    quantity: str


@dataclass(frozen=True)
class Outline:
    """What is known of a chunk without reading it. It lets a question pass most chunks over."""

    frames: int
    rows: int
    first_frame: int  # counted through the capture
    first_row: int
    times: tuple[float, float]  # of all in it, signals too; NaN without timestamps
    lines: tuple[int, int]
    ranges: dict[str, tuple[float, float]]  # by a row's field, where it holds numbers; NaN where no row has it
    values: dict[str, frozenset[object]]  # by a row's field, where all its values are known
    params: frozenset[str] | None  # that its rows have; None where that is not known
    new_names: frozenset[str]  # that a filter may use from here on
    notices: tuple[str, ...]  # for the user, about dictionaries


class _Columns:
    def __init__(self, section: Callable[[str], Any], table: str) -> None:
        self._section = section
        self._table = table

    def __getattr__(self, name: str) -> Array:
        column: Array = self._section(f"{self._table}.{name}")
        setattr(self, name, column)
        return column


class FrameColumns(_Columns):
    """Those of `Frames`, and these."""

    role: Array
    bits: Array  # on the wire
    party: Array


class PacketColumns(_Columns):
    """`line`, `time`, `kind`, `seq`, `marks`, `damage`, `in_flight` and `first_byte` as in `Packets`, and these."""

    party: Array
    size: Array  # in bytes
    id_word: Array  # of a frame that is in no stream; else 0
    frame_flags: Array
    dictionary: Array  # index into Chunk.dictionaries
    round_trip: Array
    # Each of these counts lines back from `line`. The last is 0 where it acknowledges nothing.
    first_back: Array
    last_back: Array
    answers_back: Array


class RowColumns(_Columns):
    """One for each message, and one for each packet that holds none."""

    packet: Array
    kind: Array  # index into KINDS
    format: Array  # index into Chunk.formats, or -1
    start: Array  # of a message, in its block
    object: Array  # index into Chunk.objects
    detail: Array  # index into Chunk.details
    lead_time: Array
    reply_time: Array
    query_back: Array  # lines back to the query that it answers; on a query, to a reply that was captured first
    signal_value: Array


class PointColumns(_Columns):
    time: Array
    channel: Array
    value: Array


class Chunk:
    # These sections hold no table. Like the columns, each is fetched when it is first used.
    parties: list[Party]
    formats: list[MessageFormat]
    dictionaries: list[Dictionary]
    inferred: list[bool]  # for each of those
    objects: list[RowObject | None]
    details: list[RowDetail | None]
    channels: list[SignalChannel]
    signals_before: dict[int, tuple[float, float]]  # by channel: the time and the value of its last point
    moved: dict[int, tuple[BytePlace, ...]]  # by packet, as in `Packets`
    earlier: Frames  # the last of each stream before this chunk, in which a block of it may have begun
    first_block: int
    bitrates: list[Bitrate]  # by bus, as far as they are known by now
    payload: Array  # the bytes of all packets, end to end

    def __init__(self, outline: Outline, section: Callable[[str], Any]) -> None:
        self.outline = outline
        self.section = section
        self.frames = FrameColumns(section, "frames")
        self.packets = PacketColumns(section, "packets")
        self.rows = RowColumns(section, "rows")
        self.signals = PointColumns(section, "signals")
        # The channel of these two is a NodeKey.number.
        self.homing_margins = PointColumns(section, "homing_margins")
        self.clock_offsets = PointColumns(section, "clock_offsets")

    def __getattr__(self, name: str) -> Any:
        if name not in Chunk.__annotations__:
            raise AttributeError(name)
        value = vars(self)[name] = self.section(name)
        return value

    @cached_property
    def plain_frames(self) -> Frames:
        return Frames(*(getattr(self.frames, name) for name in vars(self.earlier)))

    @cached_property
    def packet_starts(self) -> Array:
        """In `payload`."""
        starts: Array = np.cumsum(self.packets.size, dtype=np.intp) - self.packets.size
        return starts

    def raw(self, packet: int) -> bytes:
        start = int(self.packet_starts[packet])
        return self.payload[start : start + int(self.packets.size[packet])].tobytes()

    def hex(self, packets: Array) -> Hex:
        return Hex.within(self.payload, self.packet_starts[packets], self.packets.size[packets].astype(np.intp))

    @cached_property
    def blocks(self) -> Array:
        """For each packet, its number among the capture's blocks and damaged spans; or 0."""
        is_block = self.packets.kind <= Kind.INVALID
        numbers: Array = (self.first_block + np.cumsum(is_block, dtype=np.int64)) * is_block
        return numbers

    def by_party(self, of: Callable[[Party], Any], dtype: type[np.generic]) -> Array:
        return np.array([of(party) for party in self.parties], dtype)

    @cached_property
    def packet_streams(self) -> Array:
        """As `stream_numbers` gives them for frames."""
        streams = self.by_party(lambda party: 2 * party.key.number + (party.direction == "from_node"), np.int32)
        return np.where(self.packets.kind <= Kind.INVALID, streams.take(self.packets.party), np.int32(-1))

    @cached_property
    def frame_streams(self) -> Array:
        return stream_numbers(self.frames.bus, self.frames.can_id, self.frames.role)

    @cached_property
    def earlier_streams(self) -> Array:
        return stream_numbers(
            self.earlier.bus, self.earlier.can_id, np.full(len(self.earlier), FrameRole.DATA, np.uint8)
        )

    @cached_property
    def packet_lines(self) -> tuple[Array, Array]:
        """The first and the last line that holds bytes of each packet, or that held them before a repair."""
        packets = self.packets
        first, last = packets.line - packets.first_back, packets.line - packets.last_back
        for packet, places in self.moved.items():
            first[packet] = min(first[packet], min(places).line)
            last[packet] = max(last[packet], max(places).line)
        return first, last

    @cached_property
    def streams(self) -> dict[int, Frames]:
        """The frames of each stream, from the earlier ones on."""
        frames = Frames.concat([self.earlier, self.plain_frames])
        groups = group_rows(np.concatenate((self.earlier_streams, self.frame_streams)))
        return {stream: frames.take(rows) for stream, rows in groups if stream >= 0}

    def packets_by_stream(self, packets: Array) -> Iterator[tuple[int, Array]]:
        for stream, own in group_rows(self.packet_streams[packets]):
            if stream >= 0:
                yield stream, packets[own]
