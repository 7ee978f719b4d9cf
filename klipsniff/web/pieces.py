"""Some frames of a chunk and their rows, as a report holds them. app/blocks.js makes rows and trees of that."""

import numpy as np

from klipsniff.columns import Array
from klipsniff.printer.redaction.payloads import is_private
from klipsniff.protocol.blocks import Damage
from klipsniff.protocol.dictionary import MessageFormat, Type
from klipsniff.protocol.packets import HORIZON_LINES
from klipsniff.protocol.spans import Span, message_spans
from klipsniff.sources.frames import REMOTE, Frames
from klipsniff.store.chunk import Chunk
from klipsniff.store.dissection import single_fields
from klipsniff.store.names import param_name
from klipsniff.store.rows import Rows
from klipsniff.store.series import are_within
from klipsniff.vocabulary import KINDS
from klipsniff.web.blanking import Blanks, blanks_of
from klipsniff.web.listings import Json, field_record

HIDDEN = "(hidden)"

_MOST_LAYOUTS = 600  # of one piece, with their values; each takes long to make


def pieces_of(all_rows: list[Rows], firsts: Array, lasts: Array) -> list[Json]:
    """Of the lines in these spans. `all_rows` are those of every chunk that comes within HORIZON_LINES of one."""
    blanks = []
    for rows in all_rows:
        lines = rows.chunk.packets.line[rows.packet]
        is_near = (lasts + HORIZON_LINES).searchsorted(lines) < (firsts - HORIZON_LINES).searchsorted(lines, "right")
        blanks.append(blanks_of(rows.take(is_near)))
    return [
        _piece(rows, firsts, lasts, own.spans, blanks)
        for rows, own in zip(all_rows, blanks, strict=True)
        if ((firsts <= rows.chunk.outline.lines[1]) & (lasts >= rows.chunk.outline.lines[0])).any()
    ]


def _piece(rows: Rows, firsts: Array, lasts: Array, hidden: dict[int, list[Span]], blanks: list[Blanks]) -> Json:
    chunk = rows.chunk
    packets = np.flatnonzero(are_within(chunk.packets.line, firsts, lasts))
    rows = rows.take(np.isin(rows.packet, packets)) if len(packets) < len(chunk.packets.line) else rows
    frames, numbers, parties, roles = _frames(chunk, packets, firsts, lasts)
    for each in blanks:
        each.apply(frames)
    own = {int(packet): at for at, packet in enumerate(packets.tolist())} if hidden or chunk.moved else {}
    of_packets = {
        name: getattr(chunk.packets, name)[packets]
        for name in (
            "line",
            "time",
            "first_back",
            "first_byte",
            "size",
            "seq",
            "marks",
            "damage",
            "party",
            "round_trip",
        )
    }
    of_rows = {
        name: rows.own(getattr(chunk.rows, name))
        for name in ("kind", "format", "start", "object", "detail", "lead_time", "reply_time", "signal_value")
    }
    return {
        "firstRow": chunk.outline.first_row,
        "firstFrame": chunk.outline.first_frame,
        "frames": {
            **{name: getattr(frames, name) for name in ("time", "line", "bus", "flags", "length")},
            "id": frames.id_words().astype(np.int64),
            "data": frames.data[
                np.arange(frames.data.shape[1], dtype=np.intp) < (frames.length * (frames.flags & REMOTE == 0))[:, None]
            ],
            "number": numbers,
            "party": parties,
            "role": roles,
        },
        "packets": of_packets
        | {
            "block": chunk.blocks[packets],
            "inferred": np.array(chunk.inferred, bool)[chunk.packets.dictionary[packets]],
        },
        "rows": of_rows | {"number": rows.numbers, "packet": packets.searchsorted(rows.packet)},
        "parties": [party._asdict() | {"uuid": None} for party in chunk.parties],
        "formats": list(map(_format, chunk.formats)),
        "objects": chunk.objects,
        "details": [each and [each.comment, each.fields, each.name] for each in chunk.details],
        "moved": {own[packet]: places for packet, places in chunk.moved.items() if packet in own},
        "hidden": {own[packet]: spans for packet, spans in hidden.items() if packet in own},
        **_singles(rows, set(hidden)),
        **_layouts(rows),
        "texts": {
            int(at): text
            for own_rows, column in rows.param("text")
            for at, text in zip(own_rows.tolist(), column.tolist(), strict=True)
        },
    }


def tables() -> Json:
    """What all pieces share."""
    return {"kinds": KINDS, "damage": [each.words for each in Damage]}


def _format(format: MessageFormat) -> Json:
    params = [
        {"name": each.name, "type": each.type.value, "labels": each.labels, "filter": param_name(each.name)}
        for each in format.params
    ]
    return {"name": format.name, "kind": format.kind, "params": params}


def _frames(chunk: Chunk, packets: Array, firsts: Array, lasts: Array) -> tuple[Frames, Array, Array, Array]:
    """With those before a span in which one of its blocks begins. These are not listed, and have the number -1."""
    count = len(chunk.earlier)
    frames = Frames.concat([chunk.earlier, chunk.plain_frames])
    numbers = np.append(np.full(count, -1, np.int64), np.arange(chunk.outline.frames, dtype=np.int64))
    numbers[~are_within(frames.line, firsts, lasts)] = -1
    begins = chunk.packet_lines[0][packets]
    kept = np.flatnonzero((numbers >= 0) | are_within(frames.line, begins, chunk.packets.line[packets]))
    kept = kept[frames.line[kept].argsort(kind="stable")]
    padding = np.zeros(count, np.uint8)
    own = frames.take(kept)
    return own, numbers[kept], np.append(padding, chunk.frames.party)[kept], np.append(padding, chunk.frames.role)[kept]


def _singles(rows: Rows, hidden: set[int]) -> Json:
    """The rows that the page cannot read from their bytes alone. Those that are alike share an entry."""
    chunk = rows.chunk
    kinds = [KINDS.index(name) for name in ("admin", "katapult", "error", *["foreign"] * bool(rows.foreign))]
    codes = np.full(len(rows), -1, np.int32)
    known: dict[tuple[int, bytes], int] = {}
    singles: list[Json] = []
    for at in np.flatnonzero(np.isin(rows.kind, kinds)).tolist():
        packet = int(rows.packet[at])
        codes[at] = known.setdefault((int(chunk.packets.id_word[packet]), chunk.raw(packet)), len(singles))
        if codes[at] == len(singles):
            name, params = rows.describe(packet)
            params = params | {"data": HIDDEN} if packet in hidden else params
            fields = single_fields(chunk, packet, params)
            fields = [each._replace(value=None) if each.name == "CRC" and packet in hidden else each for each in fields]
            singles.append({"name": name, "params": params, "fields": list(map(field_record, fields))})
    return {"single": codes, "singles": singles}


def _layouts(rows: Rows) -> Json:
    """The fields inside each buffer. Past the limit, a row gets those of one like it, with no values."""
    chunk = rows.chunk
    has_one = np.array([bool(each and each.layout) for each in chunk.details], bool)[rows.details.codes]
    codes = np.full(len(rows), -1, np.int32)
    known: dict[tuple[int, bytes | int], int] = {}
    layouts: list[list[Json]] = []
    starts = rows.own(chunk.rows.start)
    for at in np.flatnonzero(has_one).tolist():
        code = int(rows.details.codes[at])
        detail, format = chunk.details[code], chunk.formats[rows.format[at]]
        block = chunk.raw(rows.packet[at])
        spans = message_spans(block, int(starts[at]), format)[1:]
        for param, span in zip(format.params, spans, strict=True):
            buffer = block[span.start + 1 : span.stop]
            if (
                param.type is not Type.BUFFER
                or not (buffer and detail and detail.layout)
                or is_private(format.name, len(buffer))
            ):
                continue
            is_exact = (code, buffer) in known or len(layouts) < _MOST_LAYOUTS or not format.name.endswith("_data")
            codes[at] = known.setdefault((code, buffer if is_exact else len(buffer)), len(layouts))
            if codes[at] == len(layouts):
                fields = detail.layout.fields(param.name, buffer)
                layouts.append([field_record(each if is_exact else each._replace(remark="")) for each in fields])
    return {"layout": codes, "layouts": layouts}
