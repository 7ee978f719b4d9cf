"""Who a finding is about."""

from dataclasses import dataclass

from klipsniff.protocol.packets import NO_NODE, NodeKey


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
