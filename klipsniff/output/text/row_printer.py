"""Print rows or frames as their chunks come, for `decode` and `live`."""

import sys
from collections.abc import Iterable, Iterator
from typing import Protocol

from klipsniff.columns import Coded
from klipsniff.output.safe import wants_colour
from klipsniff.output.tables import lines
from klipsniff.output.text.frame_lines import FrameLines
from klipsniff.output.text.row_lines import TextLines
from klipsniff.printer.printer import Printer
from klipsniff.store.chunk import Chunk
from klipsniff.store.filters.context import Context, Picked
from klipsniff.store.question import FrameQuestion, Question
from klipsniff.store.row import ROW_FIELDS
from klipsniff.store.rows import Rows

_ROWS_WITH_BYTES = 2048  # at once


class Lines(Protocol):
    def header(self) -> bytes: ...

    def of(self, chunk: Chunk) -> Iterable[bytes]: ...


class RowLines:
    def __init__(self, question: Question, printer: Printer, format: str, with_bytes: bool = False) -> None:
        self._question = question
        self._context = Context[Rows](question.filter.context)
        self._text = TextLines(printer, wants_colour(sys.stdout))
        self._format = format
        self._with_bytes = with_bytes

    def header(self) -> bytes:
        if self._format == "text":
            return b"" if self._with_bytes else self._text.header()
        return lines.header([*ROW_FIELDS, *["bytes"] * self._with_bytes], self._format)

    def of(self, chunk: Chunk) -> Iterator[bytes]:
        rows = self._question.all_rows(chunk)
        for picked in self._context.feed(rows, self._question.passes(rows)):
            if self._with_bytes:
                yield from self._dissected(picked)
            elif self._format == "text":
                yield from self._text.render(picked)
            else:
                yield from lines.lines(picked.rows.columns(), self._format)

    def _dissected(self, picked: Picked[Rows]) -> Iterator[bytes]:
        from klipsniff.output.text.byte_tree import byte_trees
        from klipsniff.store.dissection import dissections

        if self._format == "text":
            yield from byte_trees(picked.rows)
            return
        for start in range(0, len(picked.rows), _ROWS_WITH_BYTES):
            rows = picked.rows.take(slice(start, start + _ROWS_WITH_BYTES))
            parts = [each.parts(field) for each in dissections(rows) for field in each.row_fields]
            yield from lines.lines(rows.columns() | {"bytes": Coded.of(parts)}, self._format)


def lines_for(question: Question, printer: Printer, format: str, frames: bool, with_bytes: bool = False) -> Lines:
    if frames:
        return FrameLines(FrameQuestion(question.filter, question.foreign), printer, format)
    return RowLines(question, printer, format, with_bytes)


class RowPrinter:
    def __init__(self, lines: Lines) -> None:
        self._lines = lines
        self._has_begun = False
        self.has_printed = False

    def feed(self, chunk: Chunk) -> None:
        if chunk.outline.frames or chunk.outline.rows:
            sys.stdout.buffer.write(b"" if self._has_begun else self._lines.header())
            self._has_begun = True
            for text in self._lines.of(chunk):
                self.has_printed = True
                sys.stdout.buffer.write(text)
            sys.stdout.flush()
