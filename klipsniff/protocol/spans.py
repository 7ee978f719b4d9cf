"""Where each part of a message lies in its block: for one block, or for many messages of one format at once."""

from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array
from klipsniff.protocol.blocks import HEADER_BYTES, TRAILER_BYTES
from klipsniff.protocol.dictionary import Dictionary, MessageFormat, Type
from klipsniff.protocol.messages import LONGEST_INTEGER, integers_at


class Span(NamedTuple):
    start: int
    stop: int


class Field(NamedTuple):
    """A named span of bytes, and the fields inside it."""

    name: str
    value: int | float | str | None
    start: int
    stop: int
    children: tuple["Field", ...] = ()
    filter_name: str | None = None  # under which a filter finds its value
    remark: str = ""

    def moved(self, by: int) -> "Field":
        children = tuple(each.moved(by) for each in self.children)
        return self._replace(start=self.start + by, stop=self.stop + by, children=children)


def with_the_rest(fields: list[Field], stop: int, start: int = 0) -> list[Field]:
    """And a name for any bytes after them."""
    start = fields[-1].stop if fields else start
    return [*fields, Field("other bytes", None, start, stop)] if start < stop else fields


def integer_at(data: bytes, start: int) -> tuple[int, int]:
    """Its value, and where it ends. That is past the end of the data if it is cut short."""
    value = 0
    for at in range(start, min(start + LONGEST_INTEGER, len(data))):
        value = value << 7 | data[at] & 0x7F if at > start else (data[at] + 0x20 & 0x7F) - 0x20
        if data[at] < 0x80:
            return value, at + 1
    return value, len(data) + 1


def message_spans(block: bytes, start: int, format: MessageFormat) -> list[Span]:
    """Of its id, and then of each parameter. A buffer's begins with its length byte."""
    spans = [Span(start, integer_at(block, start)[1])]
    for param in format.params:
        start = spans[-1].stop
        is_buffer = param.type is Type.BUFFER and start < len(block)
        spans.append(Span(start, start + 1 + block[start] if is_buffer else integer_at(block, start)[1]))
    return spans


def misfit_in(block: bytes, dictionary: Dictionary, from_node: bool) -> int | None:
    """The id of the first message that the dictionary lacks, or that does not end inside the block."""
    content = block[:-TRAILER_BYTES]
    position = HEADER_BYTES
    while position < len(content):
        number, _ = integer_at(content, position)
        format = dictionary.formats.get((from_node, number))
        if not format or (position := message_spans(content, position, format)[-1].stop) > len(content):
            return number
    return None


def param_values(payload: Array, starts: Array, format: MessageFormat, count: int) -> list[Array]:
    """The first `count` parameters of the messages that start at these places. A buffer stands as its own place."""
    _, position = integers_at(payload, starts)
    columns = []
    for param in format.params[:count]:
        if param.type is Type.BUFFER:
            columns.append(position)
            position = position + 1 + payload.take(position).astype(np.intp)
        else:
            values, position = integers_at(payload, position)
            columns.append(values & 0xFFFFFFFF if param.type is Type.UNSIGNED else values)
    return columns
