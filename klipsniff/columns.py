"""Tables held as NumPy columns."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Columns:
    """A table whose attributes are arrays of one length."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def take(self, rows: Array | slice) -> Self:
        if isinstance(rows, slice):
            return type(self)(**{name: column[rows] for name, column in vars(self).items()})
        index = np.flatnonzero(rows) if rows.dtype == bool else rows
        return type(self)(**{name: column.take(index, axis=0) for name, column in vars(self).items()})

    @classmethod
    def concat(cls, tables: Sequence[Self]) -> Self:
        filled = [table for table in tables if len(table)] or [tables[0]]
        if len(filled) == 1:
            return filled[0]
        return cls(**{name: _join([getattr(table, name) for table in filled]) for name in vars(filled[0])})


def _join(columns: list[Array]) -> Array:
    if columns[0].ndim == 2 and len(widths := {column.shape[1] for column in columns}) > 1:
        columns = [np.pad(column, ((0, 0), (0, max(widths) - column.shape[1]))) for column in columns]
    return np.concatenate(columns)


def group_rows(keys: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct key, with the rows that hold it in rising order."""
    if not len(keys):
        return
    # NumPy sorts 16-bit keys by radix, which for many keys is several times faster.
    wide = keys.itemsize > 2 and len(keys) > 1000
    narrow = keys.astype(np.int16) if wide and keys.min() >= -(1 << 15) and keys.max() < 1 << 15 else keys
    order = narrow.argsort(kind="stable")
    ordered = narrow[order]
    bounds = [0, *((ordered[1:] != ordered[:-1]).nonzero()[0] + 1).tolist(), len(keys)]
    for start, end in itertools.pairwise(bounds):
        yield int(ordered[start]), order[start:end]


def distinct_values(values: Array) -> tuple[Array, Array]:
    """np.unique with its inverse, but without sorting where the values lie close together."""
    if not len(values) or (span := int(values.max()) - (least := int(values.min()))) > 16 * len(values):
        return np.unique(values, return_inverse=True)
    present = np.zeros(span + 1, bool)
    offsets = (values - least).astype(np.intp, copy=False)
    present[offsets] = True
    distinct = np.flatnonzero(present)
    rank = np.empty(span + 1, np.intp)
    rank[distinct] = np.arange(len(distinct), dtype=np.intp)
    return distinct.astype(np.int64) + least, rank.take(offsets)


def objects(items: Sequence[Any]) -> Array:
    """A column of Python objects, such as bytes, that NumPy must not look into."""
    return np.fromiter(items, object, len(items))


@dataclass(frozen=True, eq=False)
class Coded:
    """A column of few distinct values, of any type. None is a missing one."""

    values: Sequence[Any]
    codes: Array

    @classmethod
    def of(cls, items: Sequence[Any]) -> Self:
        return cls(items, np.arange(len(items), dtype=np.intp))

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Array | slice) -> Self:
        return type(self)(self.values, self.codes[rows])

    def tolist(self) -> list[Any]:
        values: list[Any] = objects(self.values)[self.codes].tolist()
        return values


@dataclass(frozen=True, eq=False)
class Maybe:
    """A column of whole numbers, some of them missing."""

    numbers: Array
    missing: Array

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Array | slice) -> Self:
        return type(self)(self.numbers[rows], self.missing[rows])

    def tolist(self) -> list[int | None]:
        column = self.numbers.astype(object)
        column[self.missing] = None
        values: list[int | None] = column.tolist()
        return values


@dataclass(frozen=True, eq=False)
class Hex:
    """A column of bytes, which users see in hex."""

    data: Array  # a row for each, of which only the first so many count
    lengths: Array

    @classmethod
    def of(cls, items: Sequence[bytes]) -> Self:
        lengths = np.fromiter(map(len, items), np.intp, len(items))
        width = int(lengths.max(initial=1))
        return cls(np.array(items, f"S{width}").view(np.uint8).reshape(-1, width), lengths)

    @classmethod
    def within(cls, data: Array, starts: Array, lengths: Array) -> Self:
        """Spans of one array of bytes."""
        places = starts[:, None] + np.arange(lengths.max(initial=1), dtype=np.intp)
        return cls(data.take(places, mode="clip"), lengths)

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, rows: Array | slice) -> Self:
        return type(self)(self.data[rows], self.lengths[rows])

    def tolist(self) -> list[str]:
        text = self.data.tobytes().hex()
        width = 2 * self.data.shape[1]
        starts = range(0, len(text), width)
        return [text[start : start + 2 * size] for start, size in zip(starts, self.lengths.tolist(), strict=True)]


Values = Array | Coded | Maybe | Hex  # in an array of floats, NaN is a missing value


def python_values(column: Any) -> list[Any]:
    """With None for what is missing."""
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        column = Maybe(column, np.isnan(column))
    values: list[Any] = column.tolist()
    return values
