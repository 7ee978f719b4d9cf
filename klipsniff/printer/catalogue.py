"""Look an error up in errors.toml, which describes itself."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum, auto
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

HIDDEN = "(hidden)"  # any slot may hold this, in the copy of a log that is posted
LONGEST_ERROR = 2000

_SLOT = re.compile(r"\{(\w+)\}")
_SHAPES = {
    "number": r"[-+]?(?:\d[\d.]*(?:e[-+]?\d+)?|inf|nan)",
    "numbers": r"(?:[-\d. \[\]]|\(hidden\))+",
    "name": r"[^']{0,100}?",
    "board": r"[^']{1,80}",
    "command": r".{0,100}?",
    "file": r".{0,500}?",
    "port": r".{0,500}?",
    "flags": r".*",
    "error": r".*?",
    "text": r".*?",
}
# Python's name for an exception, before its words.
EXCEPTION = r"(?:\w{1,40}\.){0,4}\w{0,40}(?:[eE]rror|Exception|Exit|Interrupt|Iteration|Timeout)"
_RAISED = re.compile(rf"{EXCEPTION}: ")
_FIRST_LETTERS = 6
DEEPEST_ERROR = 8  # errors inside errors


class Place(StrEnum):
    BOARD = auto()
    STOP = auto()
    START = auto()
    COMMAND = auto()
    HOMING = auto()
    FLASH = auto()
    INNER = auto()


@dataclass(frozen=True)
class Entry:
    place: Place
    texts: Sequence[str]
    name: str = ""  # one with none is only known to be safe to post
    means: str = ""
    steps: Sequence[str | Mapping[str, str]] = ()
    may_be_the_link: bool = False


class Slot(NamedTuple):
    kind: str
    start: int
    end: int


class KnownError(NamedTuple):
    entry: Entry
    values: Mapping[str, str]  # of the first slot of each kind

    @property
    def name(self) -> str:
        return self.entry.name


class _Message:
    def __init__(self, entry: Entry, text: str) -> None:
        self.entry = entry
        pieces = _SLOT.split(text)
        self._words = pieces[::2]
        self._kinds = pieces[1::2]
        self.beginning = self._words[0]
        self.clue = max(self._words, key=len)  # looking for this spares compiling most patterns

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        slots = [f"({re.escape(HIDDEN)}|{_SHAPES[kind]})" for kind in self._kinds]
        parts = (re.escape(words) + slot for words, slot in zip(self._words, [*slots, r"\.?"], strict=True))
        return re.compile("".join(parts))

    def slots_in(self, text: str) -> list[Slot] | None:
        if not (match := self._pattern.fullmatch(text)):
            return None
        return [Slot(kind, *match.span(group)) for group, kind in enumerate(self._kinds, 1)]


@cache
def entries() -> list[Entry]:
    document = tomllib.loads(Path(__file__).with_name("errors.toml").read_text(encoding="utf-8"))
    return [Entry(Place(place), **table) for place, tables in document.items() for table in tables]


@cache
def _messages() -> list[_Message]:
    return [_Message(entry, text) for entry in entries() for text in entry.texts]


@lru_cache(maxsize=1000)
def _candidates(first_letters: str) -> list[_Message]:
    """For a text that begins so."""
    return [each for each in _messages() if first_letters.startswith(each.beginning[: len(first_letters)])]


def split_exception(text: str) -> tuple[str, str]:
    """Python's name for it with its colon, if it has one, and its words."""
    raised = _RAISED.match(text)
    return (raised[0], text[raised.end() :]) if raised else ("", text)


def outermost(text: str) -> tuple[Entry, list[Slot]] | None:
    for message in _candidates(text[:_FIRST_LETTERS]) if len(text) <= LONGEST_ERROR else ():
        if message.clue in text and (slots := message.slots_in(text)) is not None:
            return message.entry, slots
    return None


@lru_cache(maxsize=1000)
def look_up(text: str, depth: int = 0) -> KnownError | None:
    """Where one error holds another that is known, the inner one says more."""
    text = text.strip()
    if not (found := outermost(text) or outermost(text := split_exception(text)[1])):
        return None
    entry, slots = found
    values = {slot.kind: text[slot.start : slot.end] for slot in reversed(slots)}
    inner = look_up(values["error"], depth + 1) if "error" in values and depth < DEEPEST_ERROR else None
    if inner and (inner.entry.means if entry.means else inner.name):
        return KnownError(inner.entry, {**values, **inner.values})
    return KnownError(entry, values)


def is_named(text: str, name: str) -> bool:
    known = look_up(text)
    return known is not None and known.name == name
