"""The names and parameters of some rows, as one column; and the tables that such columns stand in."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array, Coded, Values, distinct_values, objects, python_values
from klipsniff.protocol.admin import Params
from klipsniff.protocol.messages import Value


class RowGroup(NamedTuple):
    """Rows that have one name and one set of parameters."""

    rows: Array
    name: str | None
    params: dict[str, Values]


@dataclass(frozen=True, eq=False)
class Contents:
    """The names and parameters of some rows, as one column. Its values are the parameters, as dicts."""

    count: int
    groups: list[RowGroup]

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, rows: slice) -> "Contents":
        start, stop, _ = rows.indices(self.count)
        groups = []
        for each in self.groups:
            if (own := slice(*each.rows.searchsorted([start, stop]).tolist())).start < own.stop:
                groups.append(RowGroup(each.rows[own] - start, each.name, {k: v[own] for k, v in each.params.items()}))
        return Contents(stop - start, groups)

    def tolist(self) -> list[dict[str, Value]]:
        found = np.empty(self.count, object)
        for rows, _, params in self.groups:
            values = zip(*map(_shared, params.values()), strict=True) if params else [()] * len(rows)
            found[rows] = objects(list(_dicts(params, values)))
        dicts: list[dict[str, Value]] = found.tolist()
        return dicts


def _dicts(names: Iterable[str], rows: Iterable[Iterable[Value]]) -> Iterator[dict[str, Value]]:
    """The dicts of one class's instances share their keys, and so take little more than half the memory."""
    alike = type("Alike", (), {})
    for values in rows:
        own = vars(alike())
        own.update(zip(names, values, strict=True))
        yield own


def _shared(column: Values) -> list[Value]:
    """Equal numbers as one object, which in a large table saves a fifth of the memory."""
    if isinstance(column, np.ndarray):
        numbers, codes = distinct_values(column)
        column = Coded(numbers.tolist(), codes)
    return python_values(column)


Column = Values | Contents
Table = dict[str, Column]


def groups_of(rows: Iterable[tuple[int, str | None, Params]]) -> Iterator[RowGroup]:
    """From rows that are described one by one, each with its number, its name and its parameters."""
    alike: dict[tuple[str | None, ...], list[tuple[int, Params]]] = {}
    for row, name, params in rows:
        alike.setdefault((name, *params), []).append((row, params))
    for (name, *_), members in alike.items():
        columns: dict[str, Values] = {param: Coded.of([each[param] for _, each in members]) for param in members[0][1]}
        yield RowGroup(np.array([row for row, _ in members], np.intp), name, columns)
