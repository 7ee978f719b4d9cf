"""Frames one by one, each with the rows that it completes."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from klipsniff.columns import Array, Coded
from klipsniff.output import cells
from klipsniff.output.cells import Part
from klipsniff.output.safe import cell
from klipsniff.output.tables import lines
from klipsniff.output.text.row_lines import Escape, PartyColumn, gap_lines, in_words, payload_comments, places
from klipsniff.printer.printer import Printer
from klipsniff.sources.frames import CLASSIC_BYTES
from klipsniff.store.chunk import Chunk
from klipsniff.store.frame_rows import FRAME_FIELDS, FrameRows
from klipsniff.store.question import FrameQuestion
from klipsniff.store.rows import Rows


@dataclass(frozen=True)
class Completions:
    """Some frames, and the rows that they complete."""

    frames: FrameRows
    place: slice  # among all the frames that were given
    rows: Rows
    counts: Array  # by frame

    @classmethod
    def of(cls, frames: FrameRows) -> Iterator["Completions"]:
        rows, counts = frames.completed()
        before = np.append(0, np.cumsum(counts, dtype=np.intp))
        for start in range(0, len(frames), cells.ROWS_AT_ONCE):
            own = slice(start, min(start + cells.ROWS_AT_ONCE, len(frames)))
            yield cls(frames.take(own), own, rows.take(slice(before[own.start], before[own.stop])), counts[own])

    def text(self, before: list[Part], after: list[Part], escape: Escape = str) -> bytes:
        """For each frame: what goes before, its rows with bars between them, and what goes after."""
        count = len(self.frames)
        lasts = np.cumsum(self.counts, dtype=np.intp)
        bars = np.ones(len(self.rows), np.uint8)
        bars[lasts[self.counts > 0] - 1] = 0
        rows = cells.side_by_side(
            [*in_words(self.rows, escape), payload_comments(self.rows, escape), cells.labels(Coded(["", " | "], bars))],
            len(self.rows),
        )
        return cells.closed_up(
            cells.interleaved(cells.side_by_side(before, count), rows, self.counts, cells.side_by_side(after, count))
        )


class FrameLines:
    def __init__(self, question: FrameQuestion, printer: Printer, format: str) -> None:
        self._question = question
        self._format = format
        self._party = PartyColumn(printer)

    def header(self) -> bytes:
        text = f"{'time':>12} {'line':>8}  {self._party.heading} {'id':>8}  {'data':<23}  completes\n"
        return text.encode() if self._format == "text" else lines.header([*FRAME_FIELDS, "completes"], self._format)

    def of(self, chunk: Chunk) -> Iterator[bytes]:
        for frames, after_gap in self._question.feed(chunk):
            for each in Completions.of(frames):
                yield self._render(each, gap_lines(after_gap, each.place))

    def _render(self, each: Completions, gaps: Part) -> bytes:
        columns = each.frames.columns()
        if self._format == "text":
            parties = Coded(each.frames.chunk.parties, each.frames.party)
            return each.text([gaps, *self._start(columns, parties, each.counts > 0)], ["\n"])
        fields = lines.fields({**columns}, self._format)
        if self._format == "csv":
            return each.text([*fields, ',"'], ['"\n'], lambda text: cell(text).replace('"', '""'))
        return each.text([*fields, ', "completes": "'], ['"}\n'], lambda text: json.dumps(text)[1:-1])

    def _start(self, columns: dict[str, Any], parties: Coded, completes: Array) -> list[Part]:
        data = cells.hexadecimal(columns["data"], " ", completes * np.uint8(CLASSIC_BYTES))
        asked = Coded(["", "remote request", f"{'remote request':<24}"], columns["remote"] * (1 + completes))
        return [
            *places(columns["time"], columns["line"]),
            cells.labels(parties, self._party.text),
            cells.labels(columns["id"], " {:>8}".format),
            cells.labels(
                Coded(["", " "], (completes | (columns["data"].lengths > 0) | columns["remote"]).view(np.uint8))
            ),
            cells.labels(asked, lambda words: words and f" {words}"[:24]),
            cells.unless(columns["remote"], data),
            cells.labels(Coded(["", "  "], completes.view(np.uint8))),
        ]
