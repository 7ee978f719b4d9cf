"""Frames, as users see them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from klipsniff.columns import Array, Coded, Hex, Values, distinct_values
from klipsniff.protocol.reassembly import FrameRole
from klipsniff.sources.frames import EXTENDED, FD, REMOTE, id_text, id_words
from klipsniff.store.chunk import Chunk
from klipsniff.store.rows import Rows

_CLASS_NAMES = {
    FrameRole.DATA: "data",
    FrameRole.ADMIN: "admin",
    FrameRole.ERROR: "error",
    FrameRole.FOREIGN: "foreign",
}
_CLASSES = [_CLASS_NAMES.get(role) for role in range(max(_CLASS_NAMES) + 1)]


@dataclass(eq=False)
class FrameRows:
    """Some frames of one chunk."""

    rows: Rows  # that are shown with the frames that complete them
    chosen: Array | None = None  # their numbers in the chunk, rising; None for all

    @property
    def chunk(self) -> Chunk:
        return self.rows.chunk

    def __len__(self) -> int:
        return self.chunk.outline.frames if self.chosen is None else len(self.chosen)

    @property
    def numbers(self) -> Array:
        return np.arange(len(self), dtype=np.intp) if self.chosen is None else self.chosen

    def take(self, frames: Array | slice) -> Self:
        return replace(self, chosen=self.numbers[frames])

    def own(self, column: Array) -> Array:
        return column if self.chosen is None else column.take(self.chosen, axis=0)

    @cached_property
    def party(self) -> Array:
        return self.own(self.chunk.frames.party)

    def column(self, name: str) -> Values:
        return _COLUMNS[name](self)

    def columns(self) -> dict[str, Values]:
        return {name: self.column(name) for name in _COLUMNS}

    def param(self, name: str) -> Iterator[tuple[Array, Values]]:
        return iter(())

    def completed(self) -> tuple[Rows, Array]:
        """The rows that these frames complete, and how many each does."""
        lines = self.chunk.frames.line
        if not len(lines):
            return self.rows.take(slice(0)), np.zeros(0, np.intp)
        owners = np.minimum(lines.searchsorted(self.rows.of_packets(self.chunk.packets.line)), len(lines) - 1)
        is_own = np.zeros(len(lines), bool)
        is_own[self.numbers] = True
        return self.rows.take(is_own[owners]), self.own(np.bincount(owners, minlength=len(lines)))

    def _flag(self, flag: int) -> Array:
        has_it: Array = (self.own(self.chunk.frames.flags) & flag) != 0
        return has_it

    def _ids(self) -> Coded:
        frames = self.chunk.frames
        words, which = distinct_values(id_words(self.own(frames.can_id), self.own(frames.flags)).astype(np.int64))
        return Coded([id_text(word) for word in words.tolist()], which)

    def _of_party(self, field: str) -> Coded:
        return Coded([getattr(party, field) for party in self.chunk.parties], self.party)


_COLUMNS: dict[str, Callable[[FrameRows], Values]] = {
    "time": lambda own: own.own(own.chunk.frames.time),
    "line": lambda own: own.own(own.chunk.frames.line),
    "bus": lambda own: own._of_party("bus"),
    "id": FrameRows._ids,
    "extended": lambda own: own._flag(EXTENDED),
    "remote": lambda own: own._flag(REMOTE),
    "fd": lambda own: own._flag(FD),
    "length": lambda own: own.own(own.chunk.frames.length),
    "data": lambda own: Hex(own.own(own.chunk.frames.data), own.own(own.chunk.frames.length) * ~own._flag(REMOTE)),
    "class": lambda own: Coded(_CLASSES, own.own(own.chunk.frames.role)),
    "node": lambda own: own._of_party("node"),
    "direction": lambda own: own._of_party("direction"),
    "node_name": lambda own: own._of_party("name"),
}
FRAME_FIELDS = tuple(_COLUMNS)
