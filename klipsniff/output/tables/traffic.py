"""The count and the bytes of each kind of row."""

from collections import Counter
from typing import Any

import numpy as np

from klipsniff.columns import Coded, distinct_values
from klipsniff.output.tables.schemas import from_records
from klipsniff.store.chunk import Party
from klipsniff.store.contents import Table
from klipsniff.store.rows import Rows
from klipsniff.vocabulary import KINDS


class Totals:
    def __init__(self) -> None:
        # By party, kind and name.
        self.counts: Counter[tuple[Party, str, str | None]] = Counter()
        self.bytes: Counter[tuple[Party, str, str | None]] = Counter()

    def add(self, rows: Rows) -> None:
        if not len(rows):
            return
        names = rows.column("name")
        assert isinstance(names, Coded)
        keys, which = distinct_values(
            (rows.party.astype(np.int64) * len(KINDS) + rows.kind) * len(names.values) + names.codes
        )
        sums = np.bincount(which).tolist(), np.bincount(which, rows.sizes()).tolist()
        for key, count, size in zip(keys.tolist(), *sums, strict=True):
            party, kind = divmod(key // len(names.values), len(KINDS))
            whose = rows.chunk.parties[party]._replace(uuid=0), KINDS[kind], names.values[key % len(names.values)]
            self.counts[whose] += count
            self.bytes[whose] += round(size)

    def table(self) -> Table:
        def order(row: dict[str, Any]) -> list[tuple[bool, Any]]:
            values = [row["bus"], row["node"], -row["bytes"], row["direction"], row["kind"], row["name"]]
            return [(value is None, value) for value in values]

        totals = [
            party._asdict() | {"node_name": party.name, "kind": kind, "name": name, "count": count, "bytes": size}
            for ((party, kind, name), count), size in zip(self.counts.items(), self.bytes.values(), strict=True)
        ]
        return from_records("traffic", sorted(totals, key=order))
