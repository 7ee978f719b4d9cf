"""Who each node is."""

from dataclasses import dataclass

from klipsniff.decoding.pipeline import Batch
from klipsniff.printer.printer import Printer
from klipsniff.protocol.packets import NO_NODE, NO_UUID, NodeKey


@dataclass(frozen=True)
class Subject:
    """A node or a whole bus, as users know it."""

    key: NodeKey
    bus: str | None  # None: it is on no CAN bus that is known
    name: str | None = None
    among_buses: bool = False

    @property
    def node(self) -> int | None:
        return None if self.key.node == NO_NODE else self.key.node

    def __str__(self) -> str:
        if self.name:
            # A name such as mcu or can0 could be taken for something else.
            return f'the board "{self.name}"' if self.name.islower() else self.name
        if self.node is None:
            return self.bus or "the host"
        return f"board {self.node} on {self.bus}" if self.among_buses else f"board {self.node}"


@dataclass(frozen=True)
class NamedMcu(Subject):
    """An MCU as klippy.log knows it. Its key is made up, since its id may be unknown or change from run to run."""

    stated_node: int | None = None

    @property
    def node(self) -> int | None:
        return self.stated_node


class Identities:
    def __init__(self, printer: Printer, buses: list[str]) -> None:
        self.printer, self._buses = printer, buses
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
