"""Each block as a tree of its bytes, for `decode --bytes`."""

import math
from collections.abc import Iterator

from klipsniff.output import cells
from klipsniff.output.safe import printable
from klipsniff.output.text.row_lines import comments, marks, text_value, timing
from klipsniff.output.text.summary_words import party_words
from klipsniff.protocol.spans import Field
from klipsniff.sources.frames import id_text
from klipsniff.store.dissection import Dissection, dissections
from klipsniff.store.rows import Rows
from klipsniff.vocabulary import KINDS

_WORDS_WIDTH = 46
_LINES_WIDTH = 18


def byte_trees(rows: Rows) -> Iterator[bytes]:
    remarks = iter(cells.strings(cells.side_by_side([*timing(rows), *comments(rows)], len(rows))))
    flags = iter(cells.strings(cells.side_by_side([cells.labels(marks(rows))], len(rows))))
    for each in dissections(rows):
        own = [(next(remarks), next(flags)) for _ in each.row_fields]
        yield "".join(f"{line}\n" for line in _tree(each, [remark for remark, _ in own], own[0][1])).encode()


def _tree(dissection: Dissection, remarks: list[str], flags: str) -> Iterator[str]:
    rows = dissection.rows
    chunk = rows.chunk
    packet = int(rows.packet[0])
    party = chunk.parties[rows.party[0]]
    is_message = rows.format[0] >= 0
    title = f"Block {block}" if (block := chunk.blocks[packet]) else "Frame"
    about = [] if is_message else [" ".join(filter(None, (KINDS[rows.kind[0]], dissection.row_fields[0].name)))]
    about += [
        party_words(party),
        *([party.bus] if party.direction and party.bus else []),
        f"{len(dissection.data)} bytes",
    ]
    yield printable(f"{title}: {', '.join(about)}{flags and '  '}{flags}{'' if is_message else remarks[0]}")
    frames = dissection.frames()
    for time, line, word, data in zip(frames.time, frames.line, frames.id_words(), frames.payloads(), strict=True):
        when = "" if math.isnan(time) else f" at {time:.6f} s"
        yield _line(f"  frame {id_text(int(word))}{when}", [int(line)], data)
    by_start = {field.start: remark for field, remark in zip(dissection.row_fields, remarks, strict=True)}
    others = any(field.name == "message" and field.start not in by_start for field in dissection.fields)
    for field in dissection.fields:
        if field.name == "message":
            # Where the filter chose only some of a block's messages, those have a star.
            yield printable(
                f"{'*' if others and field.start in by_start else ' '} {field.value}{by_start.get(field.start, '')}"
            )
            yield from (line for each in field.children for line in _branch(dissection, each, 2))
        else:
            yield from _branch(dissection, field, 1)
    yield ""


def _branch(dissection: Dissection, field: Field, depth: int) -> Iterator[str]:
    is_buffer = bool(field.children) and isinstance(field.value, str)
    words = field.name if field.value is None or is_buffer else f"{field.name} = {text_value(field.value)}"
    words = "  " * depth + printable(f"{words} ({field.remark})" if field.remark else words)
    yield words if is_buffer else _line(words, dissection.lines(field), dissection.data[field.start : field.stop])
    for each in field.children:
        yield from _branch(dissection, each, depth + 1)


def _line(words: str, lines: list[int], data: bytes) -> str:
    where = f"line {', '.join(map(str, lines))}" if lines else ""
    return f"{words:<{_WORDS_WIDTH}} {where:<{_LINES_WIDTH}} {data.hex(' ')}".rstrip()
