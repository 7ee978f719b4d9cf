"""What a filter means. Each condition is tried on whole columns, and on a chunk's outline to pass that over."""

import math
import operator
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from klipsniff.columns import Array, Coded, Maybe, Values
from klipsniff.store.chunk import Outline
from klipsniff.store.contents import Column, Contents

COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_FLAGS = {"true": 1, "false": 0}
_LARGEST_WHOLE = 1 << 62


class Askable(Protocol):
    """Rows of any kind that a filter can be tried on."""

    def __len__(self) -> int: ...

    def take(self, rows: Array) -> "Askable": ...

    def column(self, name: str) -> Column: ...

    def param(self, name: str) -> Iterator[tuple[Array, Values]]: ...


class Name(NamedTuple):
    text: str
    position: int = 0  # in the filter

    def source(self, fields: Collection[str]) -> tuple[str | None, str]:
        """The field that it means and the path inside that; or None and the parameter."""
        field, _, rest = self.text.partition(".")
        if field == "params" and rest:
            return None, rest
        return (field, rest) if field in fields else (None, self.text)

    def values(self, rows: Askable, fields: Collection[str]) -> Iterator[tuple[Array | slice, Column]]:
        """For each set of rows that has it."""
        field, rest = self.source(fields)
        if field is None:
            yield from rows.param(rest)
        elif not rest:
            yield slice(None), rows.column(field)
        elif isinstance(column := rows.column(field), Coded):
            yield slice(None), Coded([_inside(each, rest.split(".")) for each in column.values], column.codes)


def _inside(value: Any, path: list[str]) -> Any:
    if isinstance(value, list) and path:
        return [_inside(each, path) for each in value]
    if not path:
        return value
    return _inside(value.get(path[0]), path[1:]) if isinstance(value, dict) else None


class Condition(ABC):
    @abstractmethod
    def holds(self, rows: Askable, fields: Collection[str]) -> Array: ...

    @abstractmethod
    def may_hold(self, outline: Outline, fields: Collection[str]) -> bool:
        """False only if it holds for no row of that chunk."""

    @abstractmethod
    def tests(self) -> Iterator["Test"]: ...


@dataclass(frozen=True)
class Test(Condition):
    """Of one name. Alone, it holds where the row has the name and that is not false."""

    name: Name

    def accepts(self, value: Any) -> bool:
        """A value that is there, and no list."""
        return value is not False

    def accepts_numbers(self, numbers: Array) -> Array:
        return numbers if numbers.dtype == bool else np.ones(len(numbers), bool)

    def may_accept_between(self, least: float, most: float) -> bool:
        return True

    def holds(self, rows: Askable, fields: Collection[str]) -> Array:
        result = np.zeros(len(rows), bool)
        for own, column in self.name.values(rows, fields):
            result[own] = self._on(column)
        return result

    def _on(self, column: Column) -> Array:
        result: Array
        if isinstance(column, np.ndarray):
            result = self.accepts_numbers(column) & (column == column)  # NaN is a missing value
        elif isinstance(column, Maybe):
            result = self.accepts_numbers(column.numbers) & ~column.missing
        elif isinstance(column, Contents):
            result = np.full(len(column), self.accepts({}), bool)
        else:
            coded = column if isinstance(column, Coded) else Coded.of(column.tolist())
            result = np.fromiter(map(self._accepts_any, coded.values), bool, len(coded.values)).take(coded.codes)
        return result

    def _accepts_any(self, value: Any) -> bool:
        """One member of a list is enough."""
        return (
            any(map(self._accepts_any, value)) if isinstance(value, list) else value is not None and self.accepts(value)
        )

    def may_hold(self, outline: Outline, fields: Collection[str]) -> bool:
        field, rest = self.name.source(fields)
        if field is None:
            return outline.params is None or rest in outline.params
        if field in outline.ranges:
            return not math.isnan(outline.ranges[field][0]) and self.may_accept_between(*outline.ranges[field])
        return field not in outline.values or any(map(self._accepts_any, outline.values[field]))

    def tests(self) -> Iterator["Test"]:
        yield self


@dataclass(frozen=True)
class Comparison(Test):
    """With any of several values, for `in`. Between a number and a text it is false."""

    sign: str
    wanted: tuple[int | float | str, ...]

    def accepts(self, value: Any) -> bool:
        if isinstance(value, str):
            return any(COMPARISONS[self.sign](value, each) for each in self.wanted if isinstance(each, str))
        numbers = self._numbers(isinstance(value, bool)) if isinstance(value, int | float) else []
        return any(COMPARISONS[self.sign](value, each) for each in numbers)

    def _numbers(self, for_flags: bool) -> list[int | float]:
        wanted = (
            _FLAGS.get(each.lower(), each) if isinstance(each, str) and for_flags else each for each in self.wanted
        )
        return [each for each in wanted if not isinstance(each, str)]

    def accepts_numbers(self, numbers: Array) -> Array:
        result = np.zeros(len(numbers), bool)
        for each in self._numbers(numbers.dtype == bool):
            is_whole = isinstance(each, int) and abs(each) < _LARGEST_WHOLE
            result |= COMPARISONS[self.sign](numbers, np.int64(each) if is_whole else np.float64(each))
        return result

    def may_accept_between(self, least: float, most: float) -> bool:
        if self.sign == "==":
            return any(least <= each <= most for each in self._numbers(for_flags=False))
        return self.accepts(least) or self.accepts(most)


@dataclass(frozen=True)
class Search(Test):
    """`contains` and `matches`, which hold only for a text."""

    pattern: re.Pattern[str]

    def accepts(self, value: Any) -> bool:
        return isinstance(value, str) and self.pattern.search(value) is not None

    def accepts_numbers(self, numbers: Array) -> Array:
        return np.zeros(len(numbers), bool)


@dataclass(frozen=True)
class Not(Condition):
    inner: Condition

    def holds(self, rows: Askable, fields: Collection[str]) -> Array:
        return ~self.inner.holds(rows, fields)

    def may_hold(self, outline: Outline, fields: Collection[str]) -> bool:
        return True

    def tests(self) -> Iterator[Test]:
        return self.inner.tests()


@dataclass(frozen=True)
class AllOf(Condition):
    parts: tuple[Condition, ...]

    def holds(self, rows: Askable, fields: Collection[str]) -> Array:
        result = np.ones(len(rows), bool)
        for part in self.parts:
            left = np.count_nonzero(result)
            if left > len(rows) // 4:
                result &= part.holds(rows, fields)
            elif left:  # parameters are decoded only for these
                numbers = np.flatnonzero(result)
                result[numbers] = part.holds(rows.take(numbers), fields)
        return result

    def may_hold(self, outline: Outline, fields: Collection[str]) -> bool:
        return all(part.may_hold(outline, fields) for part in self.parts)

    def tests(self) -> Iterator[Test]:
        return (test for part in self.parts for test in part.tests())


@dataclass(frozen=True)
class AnyOf(Condition):
    parts: tuple[Condition, ...]

    def holds(self, rows: Askable, fields: Collection[str]) -> Array:
        result = np.zeros(len(rows), bool)
        for part in self.parts:
            result |= part.holds(rows, fields)
        return result

    def may_hold(self, outline: Outline, fields: Collection[str]) -> bool:
        return any(part.may_hold(outline, fields) for part in self.parts)

    def tests(self) -> Iterator[Test]:
        return (test for part in self.parts for test in part.tests())
