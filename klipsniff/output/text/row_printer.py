"""Print decoded rows as they come, for `decode` and `live`."""

import sys
from collections.abc import Iterator

from klipsniff.decoding.pipeline import Batch
from klipsniff.decoding.row import ROW_FIELDS
from klipsniff.decoding.rows import RowMaker, Rows
from klipsniff.diagnosis.advice import GET_DICTIONARY
from klipsniff.diagnosis.undecoded import explain_undecoded
from klipsniff.diagnosis.words import sentences
from klipsniff.errors import Warn
from klipsniff.output.safe import wants_colour
from klipsniff.output.tables import lines
from klipsniff.output.text.frame_lines import FrameLines
from klipsniff.output.text.row_lines import TextLines
from klipsniff.protocol.packets import NodeKey


class DictionaryNotices:
    """Says which dictionary each node got and, once, how to get one where there is none."""

    def __init__(self, warn: Warn) -> None:
        self._warn = warn
        self._said: set[object] = set()

    def _say(self, about: object, text: str) -> None:
        if about not in self._said:
            self._said.add(about)
            self._warn(text)

    def feed(self, batch: Batch) -> None:
        lacking: dict[NodeKey, int] = {}
        for key, rows in batch.rows_by_node.items():
            if len(undecoded := rows[batch.undecoded[rows]]):
                lacking[key] = int(undecoded[0])
            choice = batch.latest_choices.get(key)
            if choice and choice.inferred:
                self._say(
                    (key, choice.source), f"node {key.node}: the names marked as inferred come from no dictionary"
                )
            elif choice and choice.source and not choice.own:
                self._say((key, choice.source), f"node {key.node}: using the dictionary from {choice.source}")
        for key, row in lacking.items():
            fact, detail = explain_undecoded(batch.choice(row))
            advice = "" if fact in self._said else GET_DICTIONARY
            self._said.add(fact)
            text = sentences(
                f"{fact.title.format(who=f'node {key.node}')}.", detail, "Some blocks show as undecoded.", advice
            )
            self._say((key, fact), f"{fact.finding and fact.finding.code}: {text}")


class _TableLines:
    def __init__(self, format: str) -> None:
        self._format = format

    def header(self) -> bytes:
        return lines.header(list(ROW_FIELDS), self._format)

    def render(self, rows: Rows) -> Iterator[bytes]:
        return lines.lines(rows.columns(), self._format)


class RowPrinter:
    def __init__(self, maker: RowMaker, format: str, frames: bool, warn: Warn) -> None:
        self._maker = maker
        self._notices = DictionaryNotices(warn)
        self._lines: FrameLines | TextLines | _TableLines
        if frames:
            self._lines = FrameLines(self._maker, maker.printer, format)
        else:
            self._lines = (
                TextLines(maker.printer, wants_colour(sys.stdout)) if format == "text" else _TableLines(format)
            )
        self._header = self._lines.header()
        self.has_printed = False

    def feed(self, batch: Batch) -> None:
        if len(batch.frames) or len(batch.packets):
            self._notices.feed(batch)
            sys.stdout.buffer.write(self._header)
            self._header = b""
            for text in self._lines.render(self._maker.rows(batch)):
                self.has_printed = True
                sys.stdout.buffer.write(text)
            sys.stdout.flush()
