"""Rows, as users see them: one for each message, and one for each packet that holds none."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from klipsniff.columns import Array, Coded, Maybe, Values, group_rows
from klipsniff.protocol.admin import ADMIN_FORMATS, Params, decode_admin
from klipsniff.protocol.blocks import HEADER_BYTES, TRAILER_BYTES, Damage
from klipsniff.protocol.dictionary import MessageFormat
from klipsniff.protocol.error_frames import ERROR_PARAMS, decode_error
from klipsniff.protocol.katapult import KATAPULT_PARAMS, decode_katapult
from klipsniff.protocol.messages import shown_param, shown_params
from klipsniff.protocol.packets import RECOVERED, RETRANSMIT, Kind
from klipsniff.protocol.spans import param_values
from klipsniff.sources.frames import EXTENDED, FD, ID_MASK, REMOTE, id_text
from klipsniff.store.chunk import Chunk
from klipsniff.store.contents import Column, Contents, RowGroup, Table, groups_of
from klipsniff.store.row import ROW_FIELDS
from klipsniff.vocabulary import KINDS

if TYPE_CHECKING:
    from klipsniff.decoding.foreign import ForeignDecoder

# The parameters that rows have whatever the dictionary says.
FIXED_PARAMS = {
    *("text", "data", "reason", "id", "remote", "fd", "offset", "count"),
    *(field.name for format in ADMIN_FORMATS for field in format.fields),
    *KATAPULT_PARAMS,
    *ERROR_PARAMS,
}

_ACK = KINDS.index("ack")
_NAK = KINDS.index("nak")


@dataclass(eq=False)
class Rows:
    """Some rows of one chunk. A field is worked out only when it is asked for."""

    chunk: Chunk
    foreign: "ForeignDecoder | None" = None
    chosen: Array | None = None  # their numbers in the chunk, rising; None for all

    def __len__(self) -> int:
        return self.chunk.outline.rows if self.chosen is None else len(self.chosen)

    @property
    def numbers(self) -> Array:
        return np.arange(len(self), dtype=np.intp) if self.chosen is None else self.chosen

    def take(self, rows: Array | slice) -> Self:
        return replace(self, chosen=self.numbers[rows])

    def own(self, column: Array) -> Array:
        """From a column of the chunk's rows."""
        return column if self.chosen is None else column.take(self.chosen)

    def of_packets(self, column: Array) -> Array:
        """From a column of the chunk's packets."""
        return column.take(self.packet)

    @cached_property
    def packet(self) -> Array:
        return self.own(self.chunk.rows.packet)

    @cached_property
    def kind(self) -> Array:
        """Indexes into KINDS."""
        return self.own(self.chunk.rows.kind)

    @cached_property
    def format(self) -> Array:
        return self.own(self.chunk.rows.format)

    @cached_property
    def party(self) -> Array:
        return self.of_packets(self.chunk.packets.party)

    @cached_property
    def objects(self) -> Coded:
        return Coded(self.chunk.objects, self.own(self.chunk.rows.object))

    @cached_property
    def details(self) -> Coded:
        return Coded(self.chunk.details, self.own(self.chunk.rows.detail))

    def marked(self, mark: int) -> Array:
        marked: Array = (self.of_packets(self.chunk.packets.marks) & mark) != 0
        return marked

    def column(self, name: str) -> Column:
        return _COLUMNS[name](self)

    def array(self, name: str) -> Array:
        """A field that is a real number or a flag."""
        column = self.column(name)
        assert isinstance(column, np.ndarray)
        return column

    def columns(self) -> Table:
        """The fields of a Row, in order."""
        return {name: self.column(name) for name in ROW_FIELDS}

    @cached_property
    def contents(self) -> Contents:
        groups = [
            RowGroup(rows, format.name, self._params(format, rows))
            for code, rows in group_rows(self.format)
            for format in self.chunk.formats[code : code + 1]
        ]
        groups.append(RowGroup(np.flatnonzero(self._is_empty), None, {}))
        return Contents(len(self), groups + self._singles)

    def param(self, name: str) -> Iterator[tuple[Array, Values]]:
        """The rows that have it, with its values. No other parameter is decoded."""
        for code, format in enumerate(self.chunk.formats):
            names = ["text"] if format.kind == "output" else [param.name for param in format.params]
            if name not in names or not len(rows := np.flatnonzero(self.format == code)):
                continue
            if format.kind == "output":
                yield rows, self._params(format, rows)[name]
            else:
                values = param_values(self.chunk.payload, self._starts(rows), format, names.index(name) + 1)
                yield rows, shown_param(format.params[names.index(name)], values[-1], self.chunk.payload)
        yield from ((group.rows, group.params[name]) for group in self._singles if name in group.params)

    def sizes(self) -> Array:
        """In bytes: of a message alone, and of any other row's whole packet."""
        rows = self.chunk.rows
        whole = self.chunk.packets.size.take(rows.packet)
        is_last = np.append(rows.packet[1:] != rows.packet[:-1], True)
        stops = np.where(is_last, whole - TRAILER_BYTES, np.roll(rows.start, -1))
        return self.own(np.where(rows.format >= 0, stops - rows.start, whole))

    def _starts(self, rows: Array) -> Array:
        numbers = self.numbers[rows]
        starts: Array = self.chunk.packet_starts.take(self.packet[rows]) + self.chunk.rows.start.take(numbers)
        return starts

    def _params(self, format: MessageFormat, rows: Array) -> dict[str, Values]:
        values = param_values(self.chunk.payload, self._starts(rows), format, len(format.params))
        return shown_params(format, values, self.chunk.payload, len(rows))

    @cached_property
    def _is_empty(self) -> Array:
        is_empty: Array = (self.kind == _ACK) | (self.kind == _NAK)
        return is_empty

    @cached_property
    def _singles(self) -> list[RowGroup]:
        """The rows that are no message and no empty block."""
        if self.chunk.outline.params is not None:
            return []
        rows = np.flatnonzero((self.format < 0) & ~self._is_empty)
        pairs = zip(rows.tolist(), self.packet[rows].tolist(), strict=True)
        return list(groups_of((row, *self.describe(packet)) for row, packet in pairs))

    def describe(self, packet: int) -> tuple[str | None, Params]:
        """The name and the parameters of a packet that holds no message."""
        packets = self.chunk.packets
        kind = packets.kind[packet]
        raw = self.chunk.raw(packet)
        if kind == Kind.BLOCK:
            return None, {"data": raw[HEADER_BYTES:-TRAILER_BYTES].hex()}
        if kind == Kind.INVALID:
            return None, {"reason": Damage(packets.damage[packet]).words, "data": raw.hex()}
        if kind == Kind.KATAPULT:
            return decode_katapult(raw)
        word = int(packets.id_word[packet])
        if kind == Kind.ADMIN:
            return decode_admin(word, raw)
        if kind == Kind.ERROR:
            error = decode_error(word & ID_MASK, raw)
            return error.kinds[0], error.params
        flags = int(packets.frame_flags[packet])
        if (
            self.foreign
            and not flags & REMOTE
            and (decoded := self.foreign.decode(word & ID_MASK, bool(flags & EXTENDED), raw))
        ):
            return decoded
        params: Params = {"id": id_text(word), "data": raw.hex()}
        return None, params | {name: 1 for name, flag in (("remote", REMOTE), ("fd", FD)) if flags & flag}

    def _names(self) -> Coded:
        names = [None, *(format.name for format in self.chunk.formats)]
        codes = self.format.astype(np.int32) + 1
        for group in self._singles:
            codes[group.rows] = len(names)
            names.append(group.name)
        return Coded(names, codes)

    def _object_names(self) -> Coded:
        """Drivers that share a pin share an object, and only the payload tells them apart."""
        made = self.objects
        details = self.details
        exact = np.array([bool(each and each.name) for each in details.values], bool)[details.codes]
        names = [each and each.name for each in (*made.values, *details.values)]
        return Coded(names, np.where(exact, len(made.values) + details.codes, made.codes))

    def _of_party(self, field: str) -> Coded:
        return Coded([getattr(party, field) for party in self.chunk.parties], self.party)

    def _inferred(self) -> Array:
        inferred: Array = np.array(self.chunk.inferred, bool).take(self.of_packets(self.chunk.packets.dictionary))
        return inferred & (self.format >= 0)

    def _units(self) -> Coded:
        has_value = ~np.isnan(self.own(self.chunk.rows.signal_value))
        return Coded([each and each.unit for each in self.objects.values], self.objects.codes * has_value)


def block_numbers(blocks: Array) -> Maybe:
    return Maybe(blocks, blocks == 0)


_COLUMNS: dict[str, Callable[[Rows], Column]] = {
    "time": lambda rows: rows.of_packets(rows.chunk.packets.time),
    "line": lambda rows: rows.of_packets(rows.chunk.packets.line),
    "bus": lambda rows: rows._of_party("bus"),
    "node": lambda rows: rows._of_party("node"),
    "direction": lambda rows: rows._of_party("direction"),
    "kind": lambda rows: Coded(KINDS, rows.kind),
    "seq": lambda rows: Coded([*range(16), None], rows.of_packets(rows.chunk.packets.seq)),
    "name": Rows._names,
    "params": lambda rows: rows.contents,
    "retransmit": lambda rows: rows.marked(RETRANSMIT),
    "recovered": lambda rows: rows.marked(RECOVERED),
    "node_name": lambda rows: rows._of_party("name"),
    "object": lambda rows: Coded([each and each.text for each in rows.objects.values], rows.objects.codes),
    "inferred": Rows._inferred,
    "object_name": Rows._object_names,
    "signal_value": lambda rows: rows.own(rows.chunk.rows.signal_value),
    "signal_unit": Rows._units,
    "detail": lambda rows: Coded([each and each.fields for each in rows.details.values], rows.details.codes),
    "lead_time": lambda rows: rows.own(rows.chunk.rows.lead_time),
    "block": lambda rows: block_numbers(rows.of_packets(rows.chunk.blocks)),
    "round_trip": lambda rows: rows.of_packets(rows.chunk.packets.round_trip),
    "reply_time": lambda rows: rows.own(rows.chunk.rows.reply_time),
}
