"""Any table as lines of CSV or JSON."""

import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from klipsniff.columns import Coded, Hex, Maybe
from klipsniff.output import cells
from klipsniff.output.cells import Part
from klipsniff.output.safe import cell
from klipsniff.store.contents import Column, Contents, Table

Spelling = Callable[[Any], str]  # of one value


def csv_value(value: object) -> str:
    if isinstance(value, dict | list):
        return f'"{_json_in_csv(value)}"'
    if not isinstance(value, str):
        return "" if value is None else str(value)
    text = cell(value)
    return f'"{_doubled(text)}"' if "," in text or '"' in text else text


def _doubled(text: str) -> str:
    return text.replace('"', '""')


def _json_in_csv(value: object) -> str:
    return _doubled(json.dumps(value))


def parts_of(column: Column, spell: Spelling) -> list[Part]:
    if isinstance(column, Contents):
        return _params(column, spell)
    if isinstance(column, Coded):
        return [cells.labels(column, spell)]
    if isinstance(column, Hex):
        quote = spell("a").partition("a")[0]
        return [quote, cells.hexadecimal(column), quote]
    if isinstance(column, Maybe):
        numbers = cells.side_by_side(cells.integers(column.numbers), len(column))
        return [cells.unless(column.missing, numbers, spell(None))]
    if column.dtype == bool:
        return [cells.labels(Coded([False, True], column.view(np.uint8)), spell)]
    return cells.reals(column, spell(None)) if column.dtype.kind == "f" else cells.integers(column)


def _params(contents: Contents, outer: Spelling) -> list[Part]:
    spell, quote = (_json_in_csv, '"') if outer is csv_value else (outer, "")
    groups = []
    for rows, _, params in contents.groups:
        parts: list[Part] = []
        for name, column in params.items():
            parts += [f"{', ' if parts else quote + '{'}{spell(name)}: ", *parts_of(column, spell)]
        groups.append((rows, cells.side_by_side([*parts, "}" + quote] if parts else ["{}"], len(rows))))
    return [cells.gathered(len(contents), groups)]


def header(names: list[str], format: str) -> bytes:
    return (",".join(map(csv_value, names)) + "\n").encode() if format == "csv" else b""


def fields(table: Table, format: str) -> list[Part]:
    """A line, but for its end."""
    spell: Spelling = csv_value if format == "csv" else json.dumps
    parts: list[Part] = []
    for place, (name, column) in enumerate(table.items()):
        opening = "," if place else ""
        if format != "csv":
            opening = (", " if place else "{") + f"{spell(name)}: "
        parts += [opening, *parts_of(column, spell)]
    return parts


def lines(table: Table, format: str) -> Iterator[bytes]:
    for start in range(0, count := len(next(iter(table.values()))), cells.ROWS_AT_ONCE):
        rows = slice(start, min(start + cells.ROWS_AT_ONCE, count))
        parts = fields({name: column[rows] for name, column in table.items()}, format)
        yield cells.closed_up(cells.side_by_side([*parts, "\n" if format == "csv" else "}\n"], rows.stop - start))
