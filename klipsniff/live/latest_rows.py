"""The last rows of a live bus that pass a filter, as lines for a narrow terminal."""

from typing import TYPE_CHECKING

import numpy as np

from klipsniff.measurements.meters import Measured
from klipsniff.output.text.row_lines import brief_lines
from klipsniff.store.chunk import Chunk
from klipsniff.store.chunker import Chunker
from klipsniff.store.filters.filter import Filter
from klipsniff.store.history import History
from klipsniff.store.question import Question, fixed_names
from klipsniff.store.row import ROW_FIELDS
from klipsniff.store.rows import Rows

if TYPE_CHECKING:
    from klipsniff.decoding.foreign import ForeignDecoder

_MOST_FRAMES = 100_000


class LatestRows:
    def __init__(self, chunker: Chunker, foreign: "ForeignDecoder | None") -> None:
        self._chunker = chunker
        self._history = History(_MOST_FRAMES)
        self._question = Question(Filter(), foreign)
        self._names = fixed_names() | (foreign.signal_names() if foreign else set())
        self._held: list[Chunk] | None = None

    def add(self, measured: Measured) -> None:
        chunk = self._chunker.chunk_of(measured)
        self._names |= chunk.outline.new_names
        self._history.add(chunk.outline, self._chunker.sections)

    def hold(self, is_held: bool) -> None:
        self._held = self._history.chunks() if is_held else None

    def filter_by(self, text: str) -> None:
        """A mistake raises FilterError, and changes nothing."""
        filter = Filter(where=[text] if text else [])
        if mistake := filter.mistake(ROW_FIELDS, self._names):
            raise mistake
        self._question = Question(filter, self._question.foreign)

    def last(self, count: int) -> list[str]:
        lines: list[str] = []
        for chunk in reversed(self._history.chunks() if self._held is None else self._held):
            rows = Rows(Chunk(chunk.outline, chunk.section), self._question.foreign)
            if len(passing := np.flatnonzero(self._question.passes(rows))):
                lines[:0] = brief_lines(rows.take(passing[len(lines) - count :]))
            if len(lines) >= count:
                break
        return lines
