"""Who each node is."""

from klipsniff.decoding.pipeline import Batch
from klipsniff.measurements.subjects import Subject
from klipsniff.printer.printer import Printer
from klipsniff.protocol.packets import NO_UUID, NodeKey


class Identities:
    def __init__(self, printer: Printer, buses: list[str]) -> None:
        self.printer = printer
        self._buses = buses
        self.uuids: dict[NodeKey, int] = {}  # as the capture shows them

    def feed(self, batch: Batch) -> None:
        for (key, from_node), rows in batch.packets_by_stream.items():
            if (uuid := int(batch.packets.uuid[rows[-1]])) != NO_UUID and (from_node or key not in self.uuids):
                self.uuids[key] = uuid

    def uuid(self, key: NodeKey) -> int:
        return self.printer.uuid(key.node, self.uuids.get(key, NO_UUID))

    def who(self, key: NodeKey) -> Subject:
        name = self.printer.name(key.node, self.uuids.get(key, NO_UUID))
        return Subject(key, self._buses[key.bus], name, len(self._buses) > 1)
