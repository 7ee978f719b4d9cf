"""Put a filter to the chunks of a store, or of a live bus."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Self

import numpy as np

from klipsniff.columns import Array, Coded
from klipsniff.decoding.payloads.reader import detail_names
from klipsniff.errors import KlipsniffError
from klipsniff.store.chunk import Chunk, Outline
from klipsniff.store.filters.conditions import Name
from klipsniff.store.filters.context import Context, Picked
from klipsniff.store.filters.filter import Filter, unknown_name
from klipsniff.store.frame_rows import FRAME_FIELDS, FrameRows
from klipsniff.store.row import ROW_FIELDS
from klipsniff.store.rows import FIXED_PARAMS, Rows
from klipsniff.store.store import Store

if TYPE_CHECKING:
    from klipsniff.decoding.foreign import ForeignDecoder


@cache
def fixed_names() -> frozenset[str]:
    """What a filter may name beside a row's fields, whatever the dictionaries say."""
    return frozenset({*FIXED_PARAMS, *(f"detail.{name}" for name in detail_names())})


class Question:
    """`fields` are the names that it may use beside parameters."""

    def __init__(self, filter: Filter, foreign: "ForeignDecoder | None", fields: Collection[str] = ROW_FIELDS) -> None:
        self.filter = filter
        self.foreign = foreign
        self._fields = fields
        self._names = set(foreign.signal_names() if foreign else ())

    @classmethod
    def to(cls, store: Store, filter: Filter, fields: Collection[str] = ROW_FIELDS, also: Sequence[str] = ()) -> Self:
        """Its names, and those in `also`, must be in the capture. To learn of them, it decodes as far as it must.

        A stream cannot be read ahead, so there `mistake` must be asked at the end.
        """
        question = cls(filter, store.inputs.knowledge.foreign, fields)
        if not store.can_read_ahead:
            return question
        for chunk in store.chunks() if question.mistake(also) else ():
            question.learn(chunk.outline)
            if chunk.outline.new_names and not question.mistake(also):
                break
        if mistake := question.mistake(also):
            raise mistake
        return question

    def learn(self, outline: Outline) -> None:
        self._names |= outline.new_names

    @property
    def names(self) -> set[str]:
        return self._names | fixed_names()

    def mistake(self, also: Sequence[str] = ()) -> KlipsniffError | None:
        if not (self.filter.where or also):
            return None
        wrong = (words for name in also if (words := unknown_name(Name(name), self._fields, self.names)))
        return self.filter.mistake(self._fields, self.names) or next(map(KlipsniffError, wrong), None)

    def all_rows(self, chunk: Chunk) -> Rows:
        self.learn(chunk.outline)
        return Rows(chunk, self.foreign)

    def passes(self, rows: Rows) -> Array:
        if not self.filter.may_pass(rows.chunk.outline):
            return np.zeros(len(rows), bool)
        return self.filter.passes(rows, Coded(rows.chunk.parties, rows.party) if self.filter.nodes else None)

    def rows(self, chunks: Iterable[Chunk]) -> Iterator[Picked[Rows]]:
        context = Context[Rows](self.filter.context)
        for rows in map(self.all_rows, chunks):
            yield from context.feed(rows, self.passes(rows))

    def by_chunk(self, chunks: Iterable[Chunk]) -> Iterator[Rows]:
        """For every chunk, once, all its rows that are wanted."""
        context = Context[Rows](self.filter.context)
        held: deque[tuple[Rows, list[Array]]] = deque()
        for rows in map(self.all_rows, chunks):
            held.append((rows, [np.zeros(0, np.intp)]))
            for picked, _ in context.feed(rows, self.passes(rows)):
                next(parts for own, parts in held if own.chunk is picked.chunk).append(picked.numbers)
            while held and not (context.waiting and context.waiting[0].chunk is held[0][0].chunk):
                yield _joined(*held.popleft())
        yield from (_joined(*each) for each in held)


def _joined(rows: Rows, parts: list[Array]) -> Rows:
    return rows if sum(map(len, parts)) == len(rows) else replace(rows, chosen=np.concatenate(parts))


class FrameQuestion:
    """With --frames, --where names a frame's fields. --kind and --name choose among the rows that it completes."""

    def __init__(self, filter: Filter, foreign: "ForeignDecoder | None") -> None:
        self._filter, of_rows = filter.on_frames()
        self._rows = Question(of_rows, foreign)
        self._context = Context[FrameRows](filter.context)
        if mistake := filter.mistake(FRAME_FIELDS, ()):
            raise mistake

    def passes(self, frames: FrameRows) -> Array:
        chunk = frames.chunk
        if not (len(frames) and self._filter.overlaps(*chunk.outline.times)):
            return np.zeros(len(frames), bool)
        passes = self._filter.passes(frames, Coded(chunk.parties, frames.party), FRAME_FIELDS)
        return passes & (frames.completed()[1] > 0) if self._rows.filter.looks_at_content else passes

    def feed(self, chunk: Chunk) -> Iterator[Picked[FrameRows]]:
        rows = self._rows.all_rows(chunk)
        frames = FrameRows(rows.take(self._rows.passes(rows)) if self._rows.filter.looks_at_content else rows)
        passes = self.passes(frames)
        return self._context.feed(FrameRows(rows) if self._filter.context else frames, passes)
