"""Whose each frame and each packet is."""

import numpy as np

from klipsniff.columns import Array, group_rows
from klipsniff.decoding.pipeline import Batch
from klipsniff.printer.printer import Printer
from klipsniff.protocol.packets import NO_NODE, NO_UUID, Kind, NodeKey
from klipsniff.protocol.reassembly import FrameRole
from klipsniff.store.chunk import Party
from klipsniff.vocabulary import DIRECTIONS


class Parties:
    """A stream has the uuid that its node was last given."""

    def __init__(self, printer: Printer, buses: list[str]) -> None:
        self._printer = printer
        self._buses = buses
        self._uuids: dict[NodeKey, int] = {}
        self._codes: dict[Party, int] = {}

    def party(self, key: NodeKey, direction: str | None, seen_uuid: int) -> Party:
        uuid = self._printer.uuid(key.node, seen_uuid)
        node = None if key.node == NO_NODE else key.node
        return Party(self._buses[key.bus], node, self._printer.names.get(uuid), direction, uuid, key.bus)

    def feed(self, batch: Batch) -> tuple[list[Party], Array, Array]:
        """The parties, and which of them each frame and each packet has."""
        frames = batch.frames
        packets = batch.packets
        self._codes = {}
        of_frames = np.zeros(len(frames), np.int32)
        of_packets = np.zeros(len(packets), np.int32)
        assignments: dict[NodeKey, list[tuple[int, int]]] = {}
        for row in np.flatnonzero(packets.kind == Kind.ADMIN).tolist():
            key, uuid = packets.key(row), int(packets.uuid[row])
            of_packets[row] = self._code(key, DIRECTIONS[int(packets.from_node[row])], uuid)
            if key.node != NO_NODE:
                assignments.setdefault(key, []).append((int(packets.line[row]), uuid))
        others = np.flatnonzero(packets.kind > Kind.ADMIN)
        for bus, own in group_rows(packets.bus[others]):
            of_packets[others[own]] = self._code(NodeKey(bus, NO_NODE), None, NO_UUID)
        of_frames[batch.roles != FrameRole.DATA] = of_packets[packets.kind > Kind.INVALID]
        for codes, lines, streams in (
            (of_frames, frames.line, batch.frames_by_stream),
            (of_packets, packets.line, batch.packets_by_stream),
        ):
            for (key, from_node), rows in streams.items():
                codes[rows] = self._code(key, DIRECTIONS[from_node], self._uuids.get(key, NO_UUID))
                for line, uuid in assignments.get(key, ()):
                    codes[rows[lines[rows].searchsorted(line) :]] = self._code(key, DIRECTIONS[from_node], uuid)
        self._uuids |= {key: own[-1][1] for key, own in assignments.items()}
        return list(self._codes), of_frames, of_packets

    def _code(self, key: NodeKey, direction: str | None, uuid: int) -> int:
        return self._codes.setdefault(self.party(key, direction, uuid), len(self._codes))
