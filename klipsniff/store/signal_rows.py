"""Values in real units, as rows that a filter can be tried on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from klipsniff.columns import Array, Coded, Values
from klipsniff.measurements.signals.points import UNITS
from klipsniff.store.chunk import Chunk
from klipsniff.store.filters.filter import Filter
from klipsniff.store.row import ROW_FIELDS

# So that one filter serves for messages and signals alike.
_SAME_AS = {"name": "object", "object_name": "object", "signal_value": "value", "signal_unit": "unit"}
SIGNAL_FIELDS = ("time", "bus", "node", "node_name", "object", "quantity", "value", "unit")
_FIELDS = {*SIGNAL_FIELDS, *ROW_FIELDS}


@dataclass(eq=False)
class SignalRows:
    chunk: Chunk
    chosen: Array | slice

    @classmethod
    def passing(cls, chunk: Chunk, filter: Filter) -> "SignalRows":
        """--kind and --direction do not apply. The toolhead is no node's, and stays for any."""
        rows = cls(chunk, slice(None))
        if filter.takes_all:
            return rows
        parties = Coded([each.party for each in chunk.channels], rows.channel)
        return cls(chunk, np.flatnonzero(replace(filter, kinds=(), direction=None).passes(rows, parties, _FIELDS)))

    def __len__(self) -> int:
        return len(self.channel)

    def take(self, rows: Array) -> "SignalRows":
        return SignalRows(self.chunk, np.arange(len(self.chunk.signals.channel), dtype=np.intp)[self.chosen][rows])

    @property
    def channel(self) -> Array:
        return self.chunk.signals.channel[self.chosen]

    @property
    def time(self) -> Array:
        return self.chunk.signals.time[self.chosen]

    @property
    def value(self) -> Array:
        return self.chunk.signals.value[self.chosen]

    def column(self, name: str) -> Values:
        name = _SAME_AS.get(name, name)
        if name in ("time", "value"):
            return self.time if name == "time" else self.value
        described = (
            {
                "bus": party and party.bus,
                "node": party and party.node,
                "node_name": party and party.name,
                "object": object,
                "quantity": quantity,
                "unit": UNITS[quantity],
            }
            for party, object, quantity in self.chunk.channels
        )
        return Coded([each.get(name) for each in described], self.channel)

    def param(self, name: str) -> Iterator[tuple[Array, Values]]:
        return iter(())
