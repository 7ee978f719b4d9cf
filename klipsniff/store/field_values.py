"""One number of some rows, such as `lead_time` or `interval`, over time: a series for each node and object."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array, Coded, Maybe, group_rows
from klipsniff.store.contents import Column
from klipsniff.store.filters.conditions import Askable, Name
from klipsniff.store.names import unit_of
from klipsniff.store.row import ROW_FIELDS


class Owner(NamedTuple):
    """Of one series."""

    bus: str | None
    node: int | None
    node_name: str | None
    object: str | None
    unit: str | None


def field_values(rows: Askable, name: str) -> Iterator[tuple[Owner, Array, Array]]:
    """The times and the values of each series. A row in which it is no number has no part in any."""
    values = np.full(len(rows), np.nan, np.float64)
    for own, column in Name(name).values(rows, ROW_FIELDS):
        values[own] = _numbers(column)
    if not len(known := np.flatnonzero(values == values)):
        return
    times = _numbers(rows.column("time"))
    oids = np.full(len(rows), -1, np.int64)
    for own, column in rows.param("oid"):
        oids[own] = np.nan_to_num(_numbers(column), nan=-1).astype(np.int64) & 0xFF
    labels = [
        _coded(rows.column(each)) for each in ("bus", "node", "node_name", "object_name", "object", "signal_unit")
    ]
    keys = oids[known] + 1
    for column in labels:
        keys = np.unique(keys * (len(column.values) + 1) + column.codes[known], return_inverse=True)[1].astype(np.int64)
    for _, own in group_rows(keys):
        first = int(known[own[0]])
        bus, node, node_name, section, kind, signal_unit = (each.values[each.codes[first]] for each in labels)
        oid = f"oid {oids[first]}" if oids[first] >= 0 else None
        unnamed = f"{kind} ({oid})" if kind else oid
        unit = signal_unit if name == "signal_value" else unit_of(name)
        yield Owner(bus, node, node_name, section or unnamed, unit), times[known[own]], values[known[own]]


def _coded(column: Column) -> Coded:
    """With one code for each value."""
    assert isinstance(column, Coded)
    codes = {value: code for code, value in enumerate(dict.fromkeys(column.values))}
    return Coded(list(codes), np.array([codes[each] for each in column.values], np.int64)[column.codes])


def _numbers(column: Column) -> Array:
    if isinstance(column, np.ndarray):
        return column.astype(np.float64, copy=False)
    if isinstance(column, Maybe):
        return np.where(column.missing, np.nan, column.numbers)
    if isinstance(column, Coded):
        numbers = [each if isinstance(each, int | float) else np.nan for each in column.values]
        return np.array(numbers, np.float64).take(column.codes)
    return np.full(len(column), np.nan, np.float64)
