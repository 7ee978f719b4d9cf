"""The text of a filter, read into conditions. It is the common part of Wireshark's display filters.

filter      all ("or" all)*                  || is the same
all         single ("and" single)*           && is the same
single      "not" single | "(" filter ")" | test       ! is the same
test        NAME [SIGN value | ["not"] "in" "{" value, ... "}" | "contains" value | "matches" value]
"""

import re
import warnings
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

from klipsniff.errors import FilterError
from klipsniff.store.filters.conditions import COMPARISONS, AllOf, AnyOf, Comparison, Condition, Name, Not, Search, Test
from klipsniff.store.row import ROW_FIELDS
from klipsniff.vocabulary import DIRECTIONS, KINDS

_TOKEN = re.compile(
    r"""(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
    r"|(?P<sign>==|!=|<=|>=|&&|\|\||[<>!(){},])"
    r"|(?P<word>[\w.:?/+°µ-]+)",
    re.S,
)
_NUMBER = re.compile(
    r"(?P<sign>[+-]?)(?:0x(?P<hex>[0-9a-f]{1,32})"
    r"|(?P<decimal>(?:\d{1,40}\.?\d{0,40}|\.\d{1,40})(?:e[+-]?\d{1,2})?)(?P<unit>s|ms|us|µs)?)",
    re.I | re.A,
)
_NAME = re.compile(r"[^\W\d]\w*(?:\.\w+)*")
_ESCAPE = re.compile(r"""\\(?:u([0-9a-fA-F]{4})|(["'\\]))""")
_UNITS = {"": 0, "s": 0, "ms": -3, "us": -6, "µs": -6}  # as powers of ten
_SAME_AS = {"&&": "and", "||": "or", "!": "not", "eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_KEYWORDS = ("and", "or", "not", "in", "contains", "matches")
_STRAYS = {
    "=": "write == to compare",
    "&": "write && or `and`",
    "|": "write || or `or`",
    "*": 'for a part of a text, write: name contains "part"',
    **dict.fromkeys("\"'", "this quotation mark is never closed"),
}
# A test of these with any other value could never hold.
_CHOICES = {"kind": KINDS, "direction": DIRECTIONS}
_NUMBER_FIELDS = {name for name, kind in ROW_FIELDS.items() if kind in (int, int | None, float | None)}
_CAN_ID = re.compile(r"(?:0x)?([0-9a-f]{3}|[0-9a-f]{8})", re.I)  # a text, however it is written
_MOST_DEPTH = 50
_LONGEST = 20_000


class _Token(NamedTuple):
    kind: str  # text, sign, word or end
    text: str
    position: int

    @property
    def meaning(self) -> str:
        """As a part of the language."""
        return "" if self.kind == "text" else _SAME_AS.get(self.text.lower(), self.text.lower())


def parse(text: str) -> Condition:
    if len(text) > _LONGEST:
        raise FilterError(text[:60], 0, f"it has more than {_LONGEST:,} characters, which is the limit")
    return _Parser(text).whole()


def _tokens(text: str) -> list[_Token]:
    tokens = []
    position = 0
    while (position := len(text) - len(text[position:].lstrip())) < len(text):
        if not (match := _TOKEN.match(text, position)):
            raise FilterError(text, position, _STRAYS.get(text[position], "this sign is not part of a filter"))
        tokens.append(_Token(match.lastgroup or "", match[0], position))
        position = match.end()
    return [*tokens, _Token("end", "", len(text.rstrip()) + 1)]


def _number_in(text: str) -> int | float | None:
    if not (number := _NUMBER.fullmatch(text)):
        return None
    size = Decimal(int(number["hex"], 16) if number["hex"] else number["decimal"])
    size = size.scaleb(_UNITS[(number["unit"] or "").lower()])
    value = int(size) if size == size.to_integral_value() else float(size)
    return -value if number["sign"] == "-" else value


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = _tokens(text)[::-1]
        self._depth = 0

    def whole(self) -> Condition:
        condition = self._any()
        if self._next.kind != "end":
            raise self._mistake(
                "this bracket closes nothing" if self._next.text == ")" else "expected `and` or `or` here"
            )
        return condition

    @property
    def _next(self) -> _Token:
        return self._tokens[-1]

    def _takes(self, meaning: str) -> bool:
        if self._next.meaning != meaning:
            return False
        self._tokens.pop()
        return True

    def _mistake(self, words: str, token: _Token | None = None) -> FilterError:
        return FilterError(self._text, (token or self._next).position, words)

    def _any(self) -> Condition:
        return self._joined("or", self._all, AnyOf)

    def _all(self) -> Condition:
        return self._joined("and", self._single, AllOf)

    def _joined(self, word: str, part: Callable[[], Condition], join: type[AllOf | AnyOf]) -> Condition:
        parts = [part()]
        while self._takes(word):
            parts.append(part())
        return join(tuple(parts)) if len(parts) > 1 else parts[0]

    def _single(self) -> Condition:
        self._depth += 1
        if self._depth > _MOST_DEPTH:
            raise self._mistake(f"it nests deeper than {_MOST_DEPTH} levels, which is the limit")
        opening = self._next
        condition: Condition
        if self._takes("not"):
            condition = Not(self._single())
        elif self._takes("("):
            condition = self._any()
            if self._next.kind == "end":
                raise self._mistake("this bracket is never closed", opening)
            if not self._takes(")"):
                raise self._mistake("expected `and`, `or` or a closing bracket here")
        else:
            condition = self._test()
        self._depth -= 1
        return condition

    def _test(self) -> Condition:
        token = self._next
        if token.kind != "word" or token.meaning in _KEYWORDS or not _NAME.fullmatch(token.text):
            raise self._mistake("expected a name here, such as `name`, `node` or `oid`")
        name = Name(self._tokens.pop().text, token.position)
        if (sign := self._next.meaning) in COMPARISONS:
            self._tokens.pop()
            return Comparison(name, sign, (self._value(name),))
        if self._takes("contains"):
            return Search(name, re.compile(re.escape(self._value_as_text())))
        if self._takes("matches"):
            return Search(name, self._pattern())
        if self._next.meaning == "not" and self._tokens[-2].meaning == "in":
            del self._tokens[-2:]
            values, ranges = self._set(name)
            outside = (AnyOf((Comparison(name, "<", (low,)), Comparison(name, ">", (high,)))) for low, high in ranges)
            return AllOf((*(Comparison(name, "!=", (each,)) for each in values), *outside))
        if not self._takes("in"):
            return Test(name)
        values, ranges = self._set(name)
        inside = (AllOf((Comparison(name, ">=", (low,)), Comparison(name, "<=", (high,)))) for low, high in ranges)
        return AnyOf((Comparison(name, "==", tuple(values)), *inside))

    def _set(self, name: Name) -> tuple[list[int | float | str], list[tuple[float, float]]]:
        """Its single values, and its ranges such as 1..5."""
        opening = self._next
        if not self._takes("{"):
            raise self._mistake("expected a list here, such as {ack, nak}")
        values: list[int | float | str] = []
        ranges: list[tuple[float, float]] = []
        while not (values or ranges) or not self._takes("}"):
            if values or ranges:
                if self._next.kind == "end":
                    raise self._mistake("this bracket is never closed", opening)
                self._takes(",")
            match [_number_in(each) for each in self._next.text.split("..")]:
                case [int() | float() as low, int() | float() as high]:
                    ranges.append((low, high))
                    self._tokens.pop()
                case _:
                    values.append(self._value(name))
        return values, ranges

    def _value(self, name: Name) -> int | float | str:
        token = self._next
        text = self._value_as_text()
        has_unit = self._next.kind == "word" and self._next.text in _UNITS
        unit = self._tokens.pop().text if has_unit and _number_in(token.text + self._next.text) is not None else ""
        if name.text == "id" and (can_id := _CAN_ID.fullmatch(token.text)):
            return can_id[1].upper()
        number = _number_in(token.text + unit)
        if number is None and name.text in _NUMBER_FIELDS:
            hint = "; for a board's name, write node_name" if name.text == "node" else ""
            raise self._mistake(f"`{name.text}` is a number{hint}", token)
        if text not in _CHOICES.get(name.text, [text]):
            raise self._mistake(f"`{name.text}` is one of {', '.join(_CHOICES[name.text])}", token)
        return text if number is None else number

    def _value_as_text(self) -> str:
        if self._next.kind not in ("word", "text"):
            raise self._mistake("expected a number or a text here")
        token = self._tokens.pop()
        if token.kind == "word":
            return token.text
        # Any other backslash stays, for patterns.
        return _ESCAPE.sub(lambda match: match[2] or chr(int(match[1], 16)), token.text[1:-1])

    def _pattern(self) -> re.Pattern[str]:
        token = self._next
        try:
            with warnings.catch_warnings(action="ignore"):
                return re.compile(self._value_as_text(), re.I)  # as in Wireshark
        except (re.error, OverflowError, RecursionError) as error:
            raise self._mistake(f"this is no regular expression ({error})", token) from None
