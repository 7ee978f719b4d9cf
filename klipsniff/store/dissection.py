"""A packet as a tree of fields, down to its payloads, with the frame that each byte came in."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from klipsniff.protocol.admin import Params, admin_fields
from klipsniff.protocol.blocks import HEADER_BYTES, SYNC, TRAILER_BYTES
from klipsniff.protocol.dictionary import MessageFormat, Type
from klipsniff.protocol.error_frames import error_fields
from klipsniff.protocol.katapult import katapult_fields
from klipsniff.protocol.packets import AFTER_SYNC, BytePlace, Kind
from klipsniff.protocol.spans import Field, Span, integer_at, message_spans
from klipsniff.sources.frames import Frames
from klipsniff.store.chunk import Chunk, RowDetail
from klipsniff.store.names import param_name
from klipsniff.store.rows import Rows

_AT_ONCE = 2048  # rows


@dataclass(frozen=True)
class Dissection:
    """Of one packet."""

    rows: Rows  # those that were asked for; the tree has all of the block's
    data: bytes
    places: tuple[BytePlace, ...]  # one for each byte
    fields: list[Field]
    row_fields: list[Field]  # for each of `rows`, the field that holds its parts

    def lines(self, field: Field) -> list[int]:
        """Of the frames that hold a field, in the order of its bytes."""
        return list(dict.fromkeys(place.line for place in self.places[field.start : field.stop]))

    def frames(self) -> Frames:
        """Those that hold it, in the order in which they arrived."""
        frames = _frames_near(self.rows.chunk, int(self.rows.packet[0]))
        lines = sorted({place.line for place in self.places}) or self.rows.of_packets(self.rows.chunk.packets.line)[:1]
        return frames.take(frames.line.searchsorted(lines))

    def parts(self, field: Field) -> list[dict[str, Any]]:
        """A row's `bytes`."""
        return [self._part(each) for each in field.children]

    def _part(self, field: Field) -> dict[str, Any]:
        part = {"field": field.name, "data": self.data[field.start : field.stop].hex(), "lines": self.lines(field)}
        return part | ({"parts": self.parts(field)} if field.children else {})


def dissections(rows: Rows) -> Iterator[Dissection]:
    chunk = rows.chunk
    packets, firsts = np.unique(rows.packet, return_index=True)
    bounds = [*firsts.tolist(), len(rows)]
    numbers = rows.numbers
    for batch in range(0, len(packets), _AT_ONCE):
        own = packets[batch : batch + _AT_ONCE]
        whole = Rows(chunk, rows.foreign, np.flatnonzero(np.isin(chunk.rows.packet, own)))
        contents = zip(whole.numbers.tolist(), whole.column("name").tolist(), whole.contents.tolist(), strict=True)
        counts = np.unique(whole.packet, return_counts=True)[1].tolist()
        for at, (packet, count) in enumerate(zip(own.tolist(), counts, strict=True), batch):
            wanted = Rows(chunk, rows.foreign, numbers[bounds[at] : bounds[at + 1]])
            yield _dissect(wanted, packet, [next(contents) for _ in range(count)])


def _dissect(rows: Rows, packet: int, contents: list[tuple[int, Any, Params]]) -> Dissection:
    chunk = rows.chunk
    data = chunk.raw(packet)
    places = byte_places(chunk, packet)
    first, name, params = contents[0]
    if chunk.rows.format[first] >= 0:
        of_rows = {row: _message(chunk, row, data, own) for row, _, own in contents}
        fields = _framed(data, list(of_rows.values()))
    else:
        fields = single_fields(chunk, packet, params)
        of_rows = {first: Field(name or "", None, 0, len(data), tuple(fields))}
    if chunk.packets.marks[packet] & AFTER_SYNC and places and (before := _place_before(chunk, packet, places[0])):
        data, places = bytes([SYNC]) + data, (before, *places)
        fields = [Field("sync", None, 0, 1, remark="before a resend"), *(each.moved(1) for each in fields)]
        of_rows = {row: field.moved(1) for row, field in of_rows.items()}
    return Dissection(rows, data, places, fields, [of_rows[row] for row in rows.numbers.tolist()])


def _frames_near(chunk: Chunk, packet: int) -> Frames:
    stream = int(chunk.packet_streams[packet])
    return chunk.streams[stream] if stream >= 0 else chunk.plain_frames


def byte_places(chunk: Chunk, packet: int) -> tuple[BytePlace, ...]:
    if packet in chunk.moved:
        return chunk.moved[packet]
    frames = _frames_near(chunk, packet)
    first, last = (int(frames.line.searchsorted(each[packet])) for each in chunk.packet_lines)
    sizes = zip(frames.line[first : last + 1].tolist(), frames.length[first : last + 1].tolist(), strict=True)
    places = [BytePlace(line, offset) for line, length in sizes for offset in range(length)]
    start = int(chunk.packets.first_byte[packet])
    return tuple(places[start : start + int(chunk.packets.size[packet])])


def _place_before(chunk: Chunk, packet: int, place: BytePlace) -> BytePlace | None:
    """Of the 0x7e that the host put before a block; None where a repair has moved it away."""
    frames = _frames_near(chunk, packet)
    frame = int(frames.line.searchsorted(place.line)) - (not place.offset)
    offset = (place.offset or int(frames.length[frame])) - 1
    is_sync = frame >= 0 and offset >= 0 and frames.data[frame, offset] == SYNC
    return BytePlace(int(frames.line[frame]), offset) if is_sync else None


def _framed(block: bytes, content: list[Field]) -> list[Field]:
    end = len(block)
    return [
        Field("length", block[0], 0, 1),
        Field("sequence", block[1] & 15, 1, HEADER_BYTES, (), "seq"),
        *content,
        Field("CRC", f"0x{block[-TRAILER_BYTES:-1].hex()}", end - TRAILER_BYTES, end - 1, remark="correct"),
        Field("sync", None, end - 1, end),
    ]


def single_fields(chunk: Chunk, packet: int, params: Params) -> list[Field]:
    """Of a packet that holds no message."""
    kind = int(chunk.packets.kind[packet])
    data = chunk.raw(packet)
    if kind <= Kind.NAK:
        content = Span(HEADER_BYTES, len(data) - TRAILER_BYTES)
        unread = Field(
            "content", None, *content, (), None, f"undecoded; its first id is {integer_at(data, content.start)[0]}"
        )
        return _framed(data, [unread] if content.start < content.stop else [])
    if kind == Kind.INVALID:
        return [Field("damaged bytes", None, 0, len(data), remark=str(params["reason"]))]
    fields = {Kind.KATAPULT: katapult_fields, Kind.ERROR: error_fields}.get(kind)
    if kind == Kind.ADMIN:
        return admin_fields(int(chunk.packets.id_word[packet]), data)
    if fields:
        return fields(data, params)
    signals = (Field(name, value, 0, len(data), (), param_name(name)) for name, value in params.items())
    return [Field("data", None, 0, len(data), () if "data" in params else tuple(signals))] if data else []


def _message(chunk: Chunk, row: int, block: bytes, params: Params) -> Field:
    format: MessageFormat = chunk.formats[chunk.rows.format[row]]
    detail = chunk.details[chunk.rows.detail[row]]
    id_span, *spans = message_spans(block, int(chunk.rows.start[row]), format)
    fields = [Field("id", integer_at(block, id_span.start)[0], *id_span)]
    for param, span in zip(format.params, spans, strict=True):
        is_buffer = param.type is Type.BUFFER
        parts = _buffer(param.name, block, span, detail) if is_buffer else ()
        if param.name in params:
            fields.append(Field(param.name, params[param.name], *span, parts, param_name(param.name)))
        else:  # of a debug print
            fields.append(Field(param.name, None if is_buffer else integer_at(block, span.start)[0], *span, parts))
    return Field("message", format.name, id_span.start, fields[-1].stop, tuple(fields), "name")


def _buffer(param: str, block: bytes, span: Span, detail: RowDetail | None) -> tuple[Field, ...]:
    start = span.start + 1
    buffer = block[start : span.stop]
    if detail and detail.layout and buffer:
        parts = detail.layout.fields(param, buffer)
    else:
        parts = [Field("bytes", None, 0, len(buffer))] if buffer else []
    return Field("length", len(buffer), span.start, start), *(each.moved(start) for each in parts)
