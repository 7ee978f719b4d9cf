"""Make a chunk of each measured batch."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from klipsniff.columns import Array, group_rows
from klipsniff.decoding.enclosure import ROW_NUMBERS, row_places
from klipsniff.decoding.pipeline import Batch, Pipeline
from klipsniff.measurements.meters import Measured, Meters
from klipsniff.measurements.signals.points import Points
from klipsniff.protocol.blocks import HEADER_BYTES
from klipsniff.protocol.packets import RETRANSMIT, Kind, NodeKey
from klipsniff.sources.frames import Extent, Frames, id_words
from klipsniff.store.chunk import Chunk, Outline, RowDetail, RowObject, SignalChannel
from klipsniff.store.notices import DictionaryNotices
from klipsniff.store.parties import Parties
from klipsniff.store.replies import Replies
from klipsniff.vocabulary import KINDS

if TYPE_CHECKING:
    from klipsniff.diagnosis.reason.analyzer import Analyzer

_KIND_OF_PACKET = np.array(
    [KINDS.index(name) for name in ("undecoded", "ack", "nak", "katapult", "invalid", "admin", "error", "foreign")],
    np.int8,
)
_FRAMES_BEFORE_A_BLOCK = 16  # a repair reaches no further back
_MOST_EARLIER_FRAMES = 2048

Sections = dict[str, Any]


class Chunker:
    """It measures each batch, too. With an analyzer, that is done by its meters, and its detectors run."""

    def __init__(self, pipeline: Pipeline, bitrate: int | None, analyzer: "Analyzer | None" = None) -> None:
        self._pipeline = pipeline
        self._analyzer = analyzer
        self.meters = analyzer.meters if analyzer else Meters(pipeline.origin, pipeline.printer, bitrate)
        self.sections: Sections = {}  # of the latest chunk
        self._parties = Parties(pipeline.printer, pipeline.origin.buses)
        self._replies = Replies()
        self._notices = DictionaryNotices()
        self._earlier: dict[tuple[NodeKey, bool], Frames] = {}
        self._last_points: dict[int, tuple[float, float]] = {}
        self._dictionaries: set[str] = set()
        self._frames = self._rows = self._blocks = 0

    def feed(self, batch: Batch) -> Chunk:
        return self.chunk_of((self._analyzer or self.meters).feed(batch))

    def finish(self) -> None:
        if self._analyzer:
            self._analyzer.finish()
        self.meters.history.forget()

    def chunk_of(self, measured: Measured) -> Chunk:
        batch = measured.batch
        parties, frame_party, packet_party = self._parties.feed(batch)
        frames: Sections = vars(batch.frames) | {"role": batch.roles, "bits": measured.bits, "party": frame_party}
        frames["time"] = batch.frames.time.round(6)
        sections: Sections = {"parties": parties, "packets.party": packet_party, "first_block": self._blocks}
        sections |= _table("frames", frames) | _packets(batch) | self._row_sections(batch) | self._points(measured)
        sections["bitrates"] = [self.meters.load.bitrate(bus) for bus in range(len(self._pipeline.origin.buses))]
        sections["earlier"] = self._earlier_frames(batch)
        if self._pipeline.enclosure.rows:
            self._add_enclosed(batch, sections)
        self.sections = sections
        chunk = Chunk(self._outline(batch, sections), sections.__getitem__)
        self._frames += chunk.outline.frames
        self._rows += chunk.outline.rows
        self._blocks += int(np.count_nonzero(batch.packets.kind <= Kind.INVALID))
        return chunk

    def _row_sections(self, batch: Batch) -> Sections:
        messages = batch.messages
        packets = batch.packets
        held = np.bincount(messages.packet, minlength=len(packets))
        packet = np.repeat(np.arange(len(packets), dtype=np.intp), np.maximum(held, 1))
        row_of = np.flatnonzero((held > 0).take(packet))

        def spread(values: Array, missing: float, which: Array | slice = slice(None)) -> Array:
            column = np.full(len(packet), missing, values.dtype)
            column[row_of[which]] = values
            return column

        used = list(messages.by_format)
        codes = np.zeros(len(messages.formats), np.int16)
        codes[used] = np.arange(len(used), dtype=np.int16)
        formats = [messages.formats[each] for each in used]
        format = codes.take(messages.format)
        kind = _KIND_OF_PACKET.take(packets.kind).take(packet)
        kind[row_of] = np.array([KINDS.index(each.kind) for each in formats], np.int8).take(format)
        before = np.cumsum(messages.size, dtype=np.intp) - messages.size
        first_of_block = (np.cumsum(held, dtype=np.intp) - held).take(messages.packet)
        details, detail_codes = _distinct_details(batch)
        replies, seconds, query_lines = self._replies.feed(batch)
        if self._pipeline.origin.extent is Extent.THINNED:
            seconds[:] = np.nan
        columns: Sections = {
            "packet": packet,
            "kind": kind,
            "format": spread(format, -1),
            "start": spread((before - before.take(first_of_block) + HEADER_BYTES).astype(np.uint8), 0),
            "object": spread(batch.objects.astype(np.int32), 0),
            "detail": spread(detail_codes, 0, np.array(batch.details.rows, np.intp)),
            "lead_time": spread(batch.lead.round(6), np.nan),
            "signal_value": spread(batch.signal.round(4) + 0.0, np.nan),
            "reply_time": spread(seconds.round(6), np.nan, replies),
            "query_back": spread(packets.line[messages.packet[replies]] - query_lines, 0, replies),
        }
        objects = [each and RowObject(each.text, each.name, each.unit) for each in batch.object_map.objects]
        return _table("rows", columns) | {"formats": formats, "objects": objects, "details": details}

    def _points(self, measured: Measured) -> Sections:
        signals = self.meters.signals
        identities = self.meters.identities
        channels = [
            SignalChannel(each.key and self._parties.party(each.key, None, identities.uuid(each.key)), *each[1:3])
            for each in signals.channels.all
        ]
        sections: Sections = {"channels": channels, "signals_before": dict(self._last_points)}
        tables = {"signals": signals.latest, "homing_margins": measured.margins, "clock_offsets": measured.offsets}
        for name, points in tables.items():
            values = points.value.round(4 if name == "signals" else 6) + 0.0
            sections |= _table(name, vars(Points(points.time.round(6), points.channel, values)))
        for channel, own in group_rows(signals.latest.channel):
            last = sections["signals.time"][own[-1]], sections["signals.value"][own[-1]]
            self._last_points[channel] = float(last[0]), float(last[1])
        return sections

    def _earlier_frames(self, batch: Batch) -> Frames:
        earlier = Frames.concat([Frames.blank(), *self._earlier.values()])
        for stream, rows in batch.frames_by_stream.items():
            latest = batch.frames.take(rows[-_MOST_EARLIER_FRAMES:])
            own = Frames.concat([self._earlier.get(stream, Frames.blank()), latest])
            packets = batch.packets_by_stream.get(stream)
            used = 0 if packets is None else int(own.line.searchsorted(batch.packets.last_line[packets[-1]]))
            first = max(used - _FRAMES_BEFORE_A_BLOCK, len(own) - _MOST_EARLIER_FRAMES, 0)
            self._earlier[stream] = own.take(np.arange(first, len(own), dtype=np.intp))
        return earlier

    def _add_enclosed(self, batch: Batch, sections: Sections) -> None:
        """What a pcapng says of its rows goes before what was worked out from so little."""
        packets = batch.packets
        packet = sections["rows.packet"]
        places = row_places(packets.first_line[packet], packets.first_byte[packet], sections["rows.start"])
        waiting = self._pipeline.enclosure.rows
        while len(places) and waiting and not (waiting[0].places >= places.min()).any():
            waiting.popleft()
        for enclosed in (each for each in waiting if len(each.places)):
            at = enclosed.places.searchsorted(places).clip(max=len(enclosed.places) - 1)
            rows = np.flatnonzero(enclosed.places[at] == places)
            columns = {name: column[at[rows]] for name, column in enclosed.columns.items()}
            for name in columns.keys() & set(ROW_NUMBERS):
                known = ~np.isnan(columns[name])
                table, own = ("packets", packet[rows]) if name == "round_trip" else ("rows", rows)
                sections[f"{table}.{name}"][own[known]] = columns[name][known]
            if "nak" in columns and "retransmit" in columns:
                _mark(sections, rows, columns["nak"] != 0, columns["retransmit"] != 0)
            _add_objects(
                sections, rows, columns["object"], [RowObject(text or "", *rest) for text, *rest in enclosed.objects]
            )
            _add_details(sections, rows, columns["detail"], [RowDetail(*each) for each in enclosed.details])

    def _outline(self, batch: Batch, sections: Sections) -> Outline:
        formats = sections["formats"]
        parties = sections["parties"]
        kinds = frozenset(KINDS[each] for each in np.flatnonzero(np.bincount(sections["rows.kind"])).tolist())
        values: dict[str, frozenset[object]] = {"kind": kinds, "node_name": frozenset(each.name for each in parties)}
        values |= {name: frozenset(getattr(each, name) for each in parties) for name in ("bus", "node", "direction")}
        values["retransmit"] = frozenset({False, bool((sections["packets.marks"] & RETRANSMIT).any())})
        params = None
        if kinds <= {"command", "response", "ack", "nak"}:
            values["name"] = frozenset(each.name for each in formats)
            params = frozenset(param.name for each in formats for param in each.params)
        ranges = {name: _range(sections[f"rows.{name}"]) for name in ("lead_time", "reply_time", "signal_value")}
        ranges |= {name: _range(sections[f"packets.{name}"]) for name in ("time", "line", "round_trip")}
        times = (sections[f"{table}.time"] for table in ("frames", "packets", "signals", "clock_offsets"))
        lines = np.concatenate((batch.frames.line[:1], batch.frames.line[-1:], batch.packets.line[-1:]))
        return Outline(
            frames=len(batch.frames),
            rows=len(sections["rows.packet"]),
            first_frame=self._frames,
            first_row=self._rows,
            times=_range(np.array([_range(each) for each in times], np.float64).ravel()),
            lines=(int(lines.min()), int(lines.max())) if len(lines) else (0, 0),
            ranges=ranges,
            values=values,
            params=params,
            new_names=frozenset(self._new_names(batch)),
            notices=tuple(self._notices.feed(batch)),
        )

    def _new_names(self, batch: Batch) -> Iterator[str]:
        for dictionary in (each.dictionary for each in (*batch.choices, *batch.latest_choices.values())):
            if dictionary.digest not in self._dictionaries:
                self._dictionaries.add(dictionary.digest)
                formats = (each for each in dictionary.formats.values() if each.kind != "output")
                yield from (param.name for each in formats for param in each.params)


def _table(name: str, columns: dict[str, Array]) -> Sections:
    return {f"{name}.{column}": values for column, values in columns.items()}


def _range(values: Array) -> tuple[float, float]:
    if not len(values):
        return math.nan, math.nan
    return float(np.fmin.reduce(values)), float(np.fmax.reduce(values))


def _packets(batch: Batch) -> Sections:
    packets = batch.packets
    raw = packets.raw.tolist()
    dictionaries = [(each.dictionary, each.inferred) for each in batch.choices]
    distinct = list(dict.fromkeys(dictionaries))
    columns = {
        name: getattr(packets, name) for name in ("line", "seq", "damage", "in_flight", "first_byte", "frame_flags")
    }
    columns |= {
        "time": packets.time.round(6),
        "kind": packets.kind.copy(),
        "marks": packets.marks.copy(),
        "size": np.fromiter(map(len, raw), np.int32, len(raw)),
        "id_word": id_words(packets.can_id, packets.frame_flags) * (packets.kind > Kind.INVALID),
        "dictionary": np.array([distinct.index(each) for each in dictionaries], np.int16).take(batch.chosen),
        "round_trip": packets.round_trip.round(6),
        "first_back": packets.line - packets.first_line,
        "last_back": packets.line - packets.last_line,
        "answers_back": (packets.line - packets.answers) * (packets.answers > 0),
    }
    return _table("packets", columns) | {
        "payload": np.frombuffer(b"".join(raw) + b"\0", np.uint8),
        "dictionaries": [dictionary for dictionary, _ in distinct],
        "inferred": [inferred for _, inferred in distinct],
        "moved": {packet: packets.moved[packet] for packet in packets.moved.nonzero()[0].tolist()},
    }


def _distinct_details(batch: Batch) -> tuple[list[RowDetail | None], Array]:
    details: list[RowDetail | None] = [None]
    known: dict[tuple[object, ...], tuple[int, object]] = {}
    codes = []
    for each in batch.details.found:
        key = each.text, each.name, each.layout
        if key not in known or known[key][1] != each.fields:
            known[key] = len(details), each.fields
            details.append(RowDetail(each.text, each.fields, each.name, each.layout))
        codes.append(known[key][0])
    return details, np.array(codes, np.int32)


def _mark(sections: Sections, rows: Array, is_nak: Array, is_resent: Array) -> None:
    packet = sections["rows.packet"][rows]
    marks = sections["packets.marks"]
    marks[packet] = marks[packet] & ~np.uint8(RETRANSMIT) | is_resent * np.uint8(RETRANSMIT)
    is_empty = np.isin(sections["packets.kind"][packet], (Kind.ACK, Kind.NAK))
    kinds = np.where(is_nak[is_empty], Kind.NAK, Kind.ACK)
    sections["packets.kind"][packet[is_empty]] = kinds
    sections["rows.kind"][rows[is_empty]] = _KIND_OF_PACKET[kinds]


def _add_objects(sections: Sections, rows: Array, codes: Array, enclosed: list[RowObject]) -> None:
    """But a name from the user's own config is worth more than an object with none."""
    objects = sections["objects"]
    has_name = np.array([bool(each and each.name) for each in objects], bool)[sections["rows.object"][rows]]
    gives_name = np.array([*(bool(each.name) for each in enclosed), False], bool)[codes]
    taken = (codes >= 0) & (gives_name | ~has_name)
    sections["rows.object"][rows[taken]] = len(objects) + codes[taken]
    objects += enclosed


def _add_details(sections: Sections, rows: Array, codes: Array, enclosed: list[RowDetail]) -> None:
    """Each keeps the layout that was worked out here, and as with objects, a name."""
    details = sections["details"]
    column = sections["rows.detail"]
    rows, codes = rows[codes >= 0], codes[codes >= 0]
    for pair, own in group_rows(column[rows].astype(np.int64) << 32 | codes):
        local, given = details[pair >> 32], enclosed[pair & 0xFFFFFFFF]
        if given.name or not (local and local.name):
            column[rows[own]] = len(details)
            details.append(given._replace(layout=local and local.layout))
