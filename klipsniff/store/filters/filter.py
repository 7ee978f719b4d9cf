"""All that a user said about which rows they want."""

import difflib
import fnmatch
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from klipsniff.columns import Array, Coded
from klipsniff.errors import FilterError
from klipsniff.printer.printer import NodeSelector
from klipsniff.protocol.packets import NO_NODE
from klipsniff.store.chunk import Outline, Party
from klipsniff.store.filters.conditions import AllOf, Askable, Comparison, Condition, Name, Test
from klipsniff.store.filters.language import parse
from klipsniff.store.row import ROW_FIELDS

_HEX_TEXTS = ("data", "uuid")


@dataclass(frozen=True)
class _Glob(Test):
    globs: Sequence[str]

    def accepts(self, value: Any) -> bool:
        return any(fnmatch.fnmatchcase(value, glob) for glob in self.globs)


@dataclass(frozen=True)
class Filter:
    """A row must pass every part."""

    nodes: Sequence[NodeSelector] = ()
    direction: str | None = None
    kinds: Sequence[str] = ()
    names: Sequence[str] = ()  # globs
    start: float | None = None
    end: float | None = None
    where: Sequence[str] = ()
    context: int = 0  # rows that are shown before and after each one that passes
    _where: list[Condition] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_where", [parse(text) for text in self.where])

    @cached_property
    def condition(self) -> Condition:
        """All but the nodes, which are told by their uuid too. The cheap parts come first."""
        wanted = [("direction", "==", self.direction), ("time", ">=", self.start), ("time", "<=", self.end)]
        parts: list[Condition] = [Comparison(Name(name), sign, (own,)) for name, sign, own in wanted if own is not None]
        parts += [Comparison(Name("kind"), "==", tuple(self.kinds))] if self.kinds else []
        parts += [_Glob(Name("name"), self.names)] if self.names else []
        return AllOf((*parts, *self._where))

    @property
    def looks_at_content(self) -> bool:
        return bool(self.kinds or self.names or self.where)

    @property
    def thins(self) -> bool:
        """Whether it does more than choose a span of time."""
        return bool(self.looks_at_content or self.nodes or self.direction)

    @property
    def takes_all(self) -> bool:
        return not self.thins and self.start is None and self.end is None

    @property
    def span(self) -> tuple[float, float]:
        return -math.inf if self.start is None else self.start, math.inf if self.end is None else self.end

    def at_any_time(self) -> Self:
        return replace(self, start=None, end=None)

    def on_frames(self) -> tuple[Self, Self]:
        """With --frames: the part that chooses frames, and the part that chooses the rows which they complete."""
        return replace(self, kinds=(), names=()), type(self)(kinds=self.kinds, names=self.names)

    def takes_party(self, party: Party) -> bool:
        node = NO_NODE if party.node is None else party.node
        return not self.nodes or any(each.matches(node, party.uuid, party.name or "") for each in self.nodes)

    def overlaps(self, start: float, end: float) -> bool:
        return (self.start is None or end >= self.start) and (self.end is None or start <= self.end)

    def may_pass(self, outline: Outline) -> bool:
        return bool(outline.rows) and self.condition.may_hold(outline, ROW_FIELDS)

    def passes(self, rows: Askable, parties: Coded | None, fields: Collection[str] = ROW_FIELDS) -> Array:
        passes = self.condition.holds(rows, fields)
        if self.nodes and parties is not None:
            passes &= np.array([not each or self.takes_party(each) for each in parties.values], bool)[parties.codes]
        return passes

    def mistake(self, fields: Collection[str], inner_names: Collection[str]) -> FilterError | None:
        """About the first name in --where that is no field, and not one of these parameters or paths."""
        for text, condition in zip(self.where, self._where, strict=True):
            for test in condition.tests():
                if words := unknown_name(test.name, fields, inner_names):
                    return FilterError(text, test.name.position, words)
        return None

    def hint(self) -> str | None:
        """For when no row passes --where."""
        for test in (test for condition in self._where for test in condition.tests()):
            is_hex = test.name.text.removeprefix("params.") in _HEX_TEXTS
            if is_hex and isinstance(test, Comparison) and not all(isinstance(each, str) for each in test.wanted):
                return f'`{test.name.text}` is a text, so put its hex digits in quotes, as in data == "0511"'
        return "`klipsniff fields` shows an example of each name" if self.where else None


# What the text and the page call them.
_FIELDS_OF_WORDS = {
    "board": "node_name",
    "message": "name",
    "resent": "retransmit",
    "repaired": "recovered",
    "late": "lead_time",
}


def unknown_name(name: Name, fields: Collection[str], inner_names: Collection[str]) -> str | None:
    own, rest = name.source(fields)
    if (own and not rest) or (name.text if own else rest) in inner_names:
        return None
    known = sorted({*inner_names} if name.text.startswith("params.") else {*fields, *inner_names})
    near = [each for each in known if each.endswith(f".{name.text}") or each == _FIELDS_OF_WORDS.get(name.text)]
    near += difflib.get_close_matches(name.text if own else rest, known, 1, 0.0) or [*fields]
    return f"nothing here is called `{name.text}`; the nearest name is `{near[0]}`. `klipsniff fields` lists all"
