"""Reports get posted, so a private field is blanked in the frames themselves, and its block gets a new CRC."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array, group_rows
from klipsniff.printer.redaction.payloads import is_private
from klipsniff.protocol.blocks import HEADER_BYTES, TRAILER_BYTES, with_katapult_trailer, with_trailer
from klipsniff.protocol.dictionary import Type
from klipsniff.protocol.packets import Kind
from klipsniff.protocol.spans import Span, param_values
from klipsniff.sources.frames import Frames
from klipsniff.store.dissection import byte_places, single_fields
from klipsniff.store.rows import Rows
from klipsniff.vocabulary import KINDS


class Blanks(NamedTuple):
    spans: dict[int, list[Span]]  # by packet
    changes: Array  # each a line, an offset in its frame, and the new byte

    def apply(self, frames: Frames) -> None:
        """A block can begin in the frames of an earlier chunk, so these may be any."""
        lines, offsets, values = self.changes[np.isin(self.changes[:, 0], frames.line)].T
        frames.data[frames.line.searchsorted(lines), offsets.astype(np.intp)] = values


def blanks_of(rows: Rows) -> Blanks:
    chunk = rows.chunk
    spans: dict[int, list[Span]] = {}
    for packet, span in _private_spans(rows):
        spans.setdefault(packet, []).append(span)
    changes = []
    for packet, own in spans.items():
        block = bytearray(chunk.raw(packet))
        for start, stop in own:
            block[start:stop] = bytes(stop - start)
        is_katapult = chunk.packets.kind[packet] == Kind.KATAPULT
        mended = (
            with_katapult_trailer(bytes(block[:-4])) if is_katapult else with_trailer(bytes(block[:-TRAILER_BYTES]))
        )
        changes += [(*place, byte) for place, byte in zip(byte_places(chunk, packet), mended, strict=True)]
    return Blanks(spans, np.array(changes, np.int64).reshape(-1, 3))


def _private_spans(rows: Rows) -> Iterator[tuple[int, Span]]:
    """Each with its packet."""
    chunk = rows.chunk
    for code, own in group_rows(rows.format):
        format = chunk.formats[code] if code >= 0 else None
        for place, param in enumerate(format.params if format else ()):
            if param.type is Type.BUFFER and format:
                offsets = chunk.packet_starts[rows.packet[own]]
                at = param_values(chunk.payload, offsets + rows.own(chunk.rows.start)[own], format, place + 1)[-1]
                for packet, start, size in zip(
                    rows.packet[own].tolist(), (at + 1 - offsets).tolist(), chunk.payload[at].tolist(), strict=True
                ):
                    if size and is_private(format.name, size):
                        yield packet, Span(start, start + size)
    for packet in rows.packet[rows.kind == KINDS.index("katapult")].tolist():  # firmware holds its dictionary
        fields = single_fields(chunk, packet, rows.describe(packet)[1])
        yield from ((packet, Span(each.start, each.stop)) for each in fields if each.name == "data")
    from_host = np.array([each.direction == "to_node" for each in chunk.parties], bool)[rows.party]
    for packet in rows.packet[from_host & (rows.kind == KINDS.index("undecoded"))].tolist():  # it may be for a display
        yield packet, Span(HEADER_BYTES, int(chunk.packets.size[packet]) - TRAILER_BYTES)
