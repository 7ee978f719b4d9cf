"""The names that a capture offers to a filter, each with its type, its unit and some of its values."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from klipsniff.columns import Coded, Hex, Maybe
from klipsniff.store.contents import Column, Contents
from klipsniff.store.filters.conditions import Askable
from klipsniff.store.row import ROW_FIELDS

_MOST_VALUES = 300
UNITS = {
    **dict.fromkeys(("time", "lead_time", "round_trip", "reply_time"), "s"),
    **{"detail.temperature": "°C", "detail.speed": "rpm", "interval": "ticks", "add": "ticks", "length": "bytes"},
}


def unit_of(name: str) -> str | None:
    """`signal_value` has its unit beside it in each row."""
    name = name.removeprefix("params.")
    return UNITS.get(name, "ticks" if name.endswith(("clock", "_ticks")) else None)


def param_name(param: str) -> str:
    """As a filter must spell it."""
    return f"params.{param}" if param in ROW_FIELDS else param


@dataclass
class Offered:
    name: str
    type: str  # number, text or flag
    values: dict[Any, None] = field(default_factory=dict)  # the first that were seen; of a number, only one
    messages: dict[str, None] = field(default_factory=dict)  # that have it as a parameter

    @property
    def example(self) -> Any:
        return next((each for each in self.values if each), next(iter(self.values)))


def offered(all_rows: Iterable[Askable], fields: Iterable[str]) -> list[Offered]:
    """The fields first, in their order, then the paths into `detail`, then the parameters."""
    order = {name: place for place, name in enumerate(fields)}
    found: dict[str, Offered] = {}
    for rows in (each for each in all_rows if len(each)):
        for name, value, message in (each for own in order for each in _values(own, rows.column(own))):
            kind = "flag" if isinstance(value, bool) else "text" if isinstance(value, str) else "number"
            entry = found.setdefault(name, Offered(name, kind))
            if len(entry.values) < _MOST_VALUES if kind != "number" else not any(entry.values):
                entry.values[value] = None
            if message:
                entry.messages[message] = None
    return sorted(
        found.values(), key=lambda each: (order.get(each.name, len(order)), "detail." not in each.name, each.name)
    )


def _values(name: str, column: Column, message: str | None = None) -> Iterator[tuple[str, Any, str | None]]:
    if isinstance(column, Contents):
        for group in (each for each in column.groups if len(each.rows)):
            for param, own in group.params.items():
                yield from _values(param_name(param), own, group.name)
        return
    values: list[Any]
    if isinstance(column, Coded):
        values = [
            column.values[code] for code in np.flatnonzero(np.bincount(column.codes % len(column.values))).tolist()
        ]
    elif isinstance(column, Hex):
        values = column[np.array([column.lengths.argmax()], np.intp)].tolist()
    else:
        numbers = column.numbers[~column.missing] if isinstance(column, Maybe) else column[column == column]
        values = numbers[[(numbers != 0).argmax()]].tolist() if len(numbers) else []
    yield from ((*each, message) for value in values for each in _leaves(name, value))


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        yield from (each for key, inner in value.items() for each in _leaves(f"{name}.{key}", inner))
    elif isinstance(value, list):
        yield from (each for inner in value for each in _leaves(name, inner))
    elif value is not None:
        yield name, value
