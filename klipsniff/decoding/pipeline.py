"""From a source to decoded batches. Files and live buses both come through here."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from klipsniff.columns import Array, group_rows
from klipsniff.decoding.enclosure import Enclosure
from klipsniff.decoding.objects import ObjectMap, Objects
from klipsniff.decoding.pasted import directed
from klipsniff.decoding.payloads.reader import Details, PayloadReader
from klipsniff.dictionaries.library import Library
from klipsniff.dictionaries.matching import DictionaryChoice
from klipsniff.dictionaries.resolver import Resolver
from klipsniff.printer.printer import Printer
from klipsniff.protocol.dictionary import Dictionary
from klipsniff.protocol.link.link import Link
from klipsniff.protocol.messages import MessageDecoder, Messages
from klipsniff.protocol.packets import AFTER_HOLE, IN_ORDER, RETRANSMIT, Kind, LinkEvent, Moment, NodeKey, Packets
from klipsniff.protocol.reassembly import Reassembled, Reassembler
from klipsniff.sources.capture import FrameSource
from klipsniff.sources.frames import Extent, Frames
from klipsniff.sources.joins import Seams

_MOST_FRAMES = 80_000  # in a batch


@dataclass(eq=False)
class Batch(Reassembled):
    """Some frames, the packets that they complete, and the messages in those. Each is a table of NumPy columns.

    A row number in one table points into another: `messages.packet` gives each message's row in `packets`.
    """

    messages: Messages
    undecoded: Array  # by packet: a sound block that no dictionary explains
    chosen: Array  # by packet: index into choices
    choices: list[DictionaryChoice]
    rows_by_node: dict[NodeKey, Array]  # the packets of each node's two streams
    latest_choices: dict[NodeKey, DictionaryChoice]
    now: float | None  # as Source.now
    ended: bool
    object_map: ObjectMap
    details: Details  # of the payloads
    after_joins: list[int]  # each node's first message in a later part of a joined capture
    # By message, or NaN. The meters fill these in.
    lead: Array
    signal: Array  # its value in real units

    def moment(self, row: int) -> Moment:
        return Moment(int(self.packets.line[row]), float(self.packets.time[row]))

    def place(self, message: int) -> tuple[NodeKey, Moment]:
        row = int(self.messages.packet[message])
        return self.packets.key(row), self.moment(row)

    def choice(self, row: int) -> DictionaryChoice:
        return self.choices[int(self.chosen[row])]

    def places(self, messages: Array) -> Iterator[tuple[NodeKey, Moment]]:
        """`place` for many messages."""
        packets = self.packets
        rows = self.messages.packet[messages]
        keys = map(NodeKey, packets.bus[rows].tolist(), packets.node[rows].tolist())
        return zip(keys, map(Moment, packets.line[rows].tolist(), packets.time[rows].tolist()), strict=True)

    def dictionary(self, message: int) -> Dictionary:
        return self.choice(int(self.messages.packet[message])).dictionary

    def is_repeat(self, message: int) -> bool:
        """Whether the node has already been sent this command in a block that it could take."""
        return bool(self.packets.marks[self.messages.packet[message]] & (RETRANSMIT | IN_ORDER) == RETRANSMIT)

    def after_unseen_commands(self) -> Array:
        """The packets by which a node has run commands that the capture lacks, or cannot read."""
        return _after_unseen_commands(self.packets, self.undecoded)

    @cached_property
    def owners(self) -> Array:
        """For each message, the NodeKey.number of its node."""
        return self.packets.node_numbers().take(self.messages.packet)

    @cached_property
    def objects(self) -> Array:
        """For each message, an index into `object_map.objects`."""
        return self.object_map.of(self.messages, self.packets)

    @cached_property
    def frames_by_stream(self) -> dict[tuple[NodeKey, bool], Array]:
        """The data frames of each node, by whether it sent them."""
        groups = group_rows(self.stream_numbers)
        return {(NodeKey.of(number >> 1), bool(number & 1)): rows for number, rows in groups if number >= 0}

    @cached_property
    def packets_by_stream(self) -> dict[tuple[NodeKey, bool], Array]:
        streams = {}
        for key, rows in self.rows_by_node.items():
            from_node = self.packets.from_node[rows]
            streams[key, False] = rows[~from_node]
            streams[key, True] = rows[from_node]
        return {stream: rows for stream, rows in streams.items() if len(rows)}


def _after_unseen_commands(packets: Packets, undecoded: Array) -> Array:
    return np.flatnonzero(((packets.marks & AFTER_HOLE) != 0) | (undecoded & ~packets.from_node))


class Pipeline:
    """Frames in, batches out. It keeps the state of every stream from one batch to the next."""

    def __init__(self, source: FrameSource, library: Library, printer: Printer, objects: Objects) -> None:
        self.source = source
        self.origin = source.origin
        self.printer = printer
        self._reassembler = Reassembler()
        self._decoder = MessageDecoder()
        self._links: dict[NodeKey, Link] = {}
        self._packet_seams, self._message_seams = Seams(self.origin), Seams(self.origin)
        self.nodes: dict[NodeKey, int] = {}  # each with the uuid that the capture last showed for it
        self.objects = objects
        self._payloads = PayloadReader(printer, objects.parts)
        self._library = library
        self.enclosure = Enclosure(self.origin, printer)
        self.resolver = Resolver(library, source, self.enclosure.choices)

    def __iter__(self) -> Iterator[Batch]:
        for frames in self.source:
            for start in range(0, len(frames) or 1, _MOST_FRAMES):
                yield self.feed(frames.take(slice(start, start + _MOST_FRAMES)))
        yield self.feed(Frames.blank(), ended=True)

    def feed(self, frames: Frames, ended: bool = False) -> Batch:
        origin = self.origin
        self.enclosure.take(origin.enclosures.popleft() for _ in range(len(origin.enclosures)))
        if origin.is_undirected and len(frames):
            frames = directed(frames, [each.dictionary for each in self._library.named()], origin.name)
        is_thinned = origin.extent is Extent.THINNED
        run = self._reassembler.feed(frames, self.source.overdue_line, ended, is_thinned)
        packets = run.packets
        events = run.events
        for row in np.flatnonzero((packets.kind == Kind.ADMIN) & (packets.node >= 0)).tolist():
            self.printer.check_numbering(int(packets.node[row]), int(packets.uuid[row]))
        rows_by_node = {NodeKey.of(number): rows for number, rows in group_rows(packets.node_numbers()) if number >= 0}
        for key, rows in rows_by_node.items():
            self.nodes[key] = int(packets.uuid[rows[-1]])
            if is_thinned:  # the sequence numbers say nothing, and any commands may lie between two blocks
                packets.marks[rows[~packets.from_node[rows]]] |= IN_ORDER | AFTER_HOLE
                continue
            self._follow_link(key, packets, rows, events)
        if ended:
            for link in self._links.values():
                link.finish(events)

        (chosen, choices) = self.resolver.assign(packets)
        blocks = np.flatnonzero(packets.kind == Kind.BLOCK)
        slots = np.array([self._decoder.slot(choice.dictionary) for choice in choices], np.intp)[chosen[blocks]]
        messages, sound = self._decoder.decode(packets.raw[blocks].tolist(), slots, packets.from_node[blocks])
        messages.packet = blocks[messages.packet]
        undecoded = np.zeros(len(packets), bool)
        undecoded[blocks] = ~sound
        object_map = self.objects.feed(messages, packets, self.nodes, is_thinned)
        gaps = _after_unseen_commands(packets, undecoded)
        details = self._payloads.feed(messages, packets, object_map, choices, chosen, gaps)
        after_joins = []
        if origin.joins:
            places = packets.node_numbers()[messages.packet], packets.line[messages.packet]
            after_joins = np.flatnonzero(self._message_seams.among(*places)).tolist()
        decoded = messages, undecoded, chosen, choices, rows_by_node, self.resolver.choices
        return Batch(
            run.frames,
            run.roles,
            packets,
            events,
            *decoded,
            self.source.now,
            ended,
            object_map,
            details,
            after_joins,
            np.full(len(messages), np.nan, np.float64),
            np.full(len(messages), np.nan, np.float64),
        )

    def _follow_link(self, key: NodeKey, packets: Packets, rows: Array, events: list[LinkEvent]) -> None:
        seams = []
        if self.origin.joins:
            seams = np.flatnonzero(self._packet_seams.among(packets.node_numbers()[rows], packets.line[rows])).tolist()
        for is_after_join, part in enumerate(np.split(rows, seams)):
            if is_after_join and key in self._links:
                self._links.pop(key).finish(events)
            if key not in self._links:
                self._links[key] = Link(key)
            if len(part):
                self._links[key].mark(packets, part, events)
            if is_after_join:
                packets.marks[part[0]] |= AFTER_HOLE
