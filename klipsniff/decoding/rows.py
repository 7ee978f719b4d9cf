"""Rows, as users see them: one for each message, and one for each packet that holds none."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from klipsniff.columns import Array, Coded, Values, distinct_values, group_rows, objects, python_values
from klipsniff.decoding.filter import Filter
from klipsniff.decoding.pipeline import Batch, Pipeline
from klipsniff.protocol.admin import Params, admin_at
from klipsniff.protocol.blocks import HEADER_BYTES, TRAILER_BYTES, Damage
from klipsniff.protocol.error_frames import decode_error
from klipsniff.protocol.katapult import decode_katapult
from klipsniff.protocol.messages import Messages, Value, shown_params
from klipsniff.protocol.packets import NO_NODE, RECOVERED, RETRANSMIT, Kind
from klipsniff.sources.frames import EXTENDED, FD, ID_EXTENDED, REMOTE, id_text
from klipsniff.vocabulary import DIRECTIONS, KINDS

if TYPE_CHECKING:
    from klipsniff.decoding.foreign import ForeignDecoder

NO_DIRECTION = len(DIRECTIONS)
_KIND_OF_PACKET = np.array(
    [KINDS.index(name) for name in ("undecoded", "ack", "nak", "katapult", "invalid", "admin", "error", "foreign")],
    np.int8,
)
_MOST_LOOKED_AT = 200  # changes of uuid in a batch, which nearly always show all of them
_ACK = KINDS.index("ack")
_NAK = KINDS.index("nak")


class Party(NamedTuple):
    """Whose traffic a row is."""

    bus: str
    node: int | None
    name: str | None
    direction: str | None
    uuid: int


class RowGroup(NamedTuple):
    """Rows that have one name and one set of parameters."""

    rows: Array
    name: str | None
    params: dict[str, Values]


@dataclass(frozen=True, eq=False)
class Contents:
    """The names and parameters of some rows, as one column. Its values are the parameters, as dicts."""

    count: int
    groups: list[RowGroup]

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, rows: slice) -> "Contents":
        start, stop, _ = rows.indices(self.count)
        groups = []
        for each in self.groups:
            if (own := slice(*each.rows.searchsorted([start, stop]).tolist())).start < own.stop:
                groups.append(RowGroup(each.rows[own] - start, each.name, {k: v[own] for k, v in each.params.items()}))
        return Contents(stop - start, groups)

    def names(self) -> Coded:
        codes = np.zeros(self.count, np.int16)
        for code, each in enumerate(self.groups):
            codes[each.rows] = code
        return Coded([each.name for each in self.groups], codes)

    def tolist(self) -> list[dict[str, Value]]:
        found = np.empty(self.count, object)
        for rows, _, params in self.groups:
            values = zip(*map(_shared, params.values()), strict=True) if params else [()] * len(rows)
            found[rows] = objects(list(_dicts(params, values)))
        dicts: list[dict[str, Value]] = found.tolist()
        return dicts


def _dicts(names: Iterable[str], rows: Iterable[Iterable[Value]]) -> Iterator[dict[str, Value]]:
    """The dicts of one class's instances share their keys, and so take little more than half the memory."""
    alike = type("Alike", (), {})
    for values in rows:
        own = vars(alike())
        own.update(zip(names, values, strict=True))
        yield own


def _shared(column: Values) -> list[Value]:
    """Equal numbers as one object, which in a large table saves a fifth of the memory."""
    if isinstance(column, np.ndarray):
        numbers, codes = distinct_values(column)
        column = Coded(numbers.tolist(), codes)
    return python_values(column)


Column = Values | Contents
Table = dict[str, Column]


@dataclass(eq=False)
class Rows:
    """The rows of one batch, as indexes into its packets and messages. Their text is made only when asked for."""

    batch: Batch
    packet: Array
    message: Array  # or -1
    kind: Array  # index into KINDS
    parties: list[Party]
    party_of_packet: Array
    singles: dict[int, tuple[str | None, Params]]  # by packet: the name and parameters of those that are no message

    def __len__(self) -> int:
        return len(self.packet)

    def take(self, rows: Array | slice) -> "Rows":
        return replace(self, packet=self.packet[rows], message=self.message[rows], kind=self.kind[rows])

    def _by_message(self, values: Array | None, missing: float) -> Array:
        if values is None:
            return np.full(len(self), missing, np.float64)
        found: Array = np.append(values, np.array(missing, values.dtype)).take(self.message)
        return found

    @cached_property
    def contents(self) -> Contents:
        messages = self.batch.messages
        groups = []
        for format, rows in group_rows(self._by_message(messages.format, -1)):
            if format >= 0:
                groups.append(
                    RowGroup(rows, messages.formats[format].name, _params(messages, format, self.message[rows]))
                )
        empty = (self.kind == _ACK) | (self.kind == _NAK)
        groups.append(RowGroup(np.flatnonzero(empty), None, {}))
        alike: dict[tuple[str | None, ...], list[tuple[int, Params]]] = {}
        others = np.flatnonzero((self.message < 0) & ~empty)
        for row, packet in zip(others.tolist(), self.packet[others].tolist(), strict=True):
            name, params = self.singles[packet]
            alike.setdefault((name, *params), []).append((row, params))
        for (name, *_), members in alike.items():
            columns: dict[str, Values] = {
                param: Coded.of([each[param] for _, each in members]) for param in members[0][1]
            }
            groups.append(RowGroup(np.array([row for row, _ in members], np.intp), name, columns))
        return Contents(len(self), groups)

    @cached_property
    def party(self) -> Array:
        return self.party_of_packet.take(self.packet)

    @cached_property
    def objects(self) -> Coded:
        """What each row's oid stands for."""
        return Coded(self.batch.object_map.objects, self._by_message(self.batch.objects, 0))

    @cached_property
    def details(self) -> Coded:
        """What each row's payload means, as a Detail or None."""
        known = np.array(self.batch.details.rows, np.intp)
        at = known.searchsorted(self.message)
        has_one = np.append(known, -2)[at] == self.message
        codes = np.cumsum(has_one, dtype=np.intp) * has_one
        return Coded([None, *(self.batch.details.found[each] for each in at[has_one].tolist())], codes)

    def object_names(self) -> Coded:
        """Drivers that share a pin share an object, and only the payload tells them apart."""
        made = self.objects
        details = self.details
        exact = np.array([bool(each and each.name) for each in details.values], bool)[details.codes]
        names = [each and each.name for each in (*made.values, *details.values)]
        return Coded(names, np.where(exact, len(made.values) + details.codes, made.codes.astype(np.intp)))

    def marked(self, mark: int) -> Array:
        marked: Array = (self.batch.packets.marks.take(self.packet) & mark) != 0
        return marked

    def inferred(self) -> Array:
        by_choice = np.array([choice.inferred for choice in self.batch.choices], bool)
        inferred: Array = by_choice[self.batch.chosen].take(self.packet) & (self.message >= 0)
        return inferred

    def leads(self) -> Array:
        return np.round(self._by_message(self.batch.lead, np.nan), 6)

    def signals(self) -> Array:
        return np.round(self._by_message(self.batch.signal, np.nan), 4)

    def columns(self) -> Table:
        """The fields of a Row, in order."""
        packets = self.batch.packets
        rows = self.packet
        made = self.objects
        party = party_columns(self.parties, self.party)
        seq = packets.seq.take(rows)
        signals = self.signals()
        return {
            "time": packets.time.take(rows),
            "line": packets.line.take(rows),
            "bus": party["bus"],
            "node": party["node"],
            "direction": party["direction"],
            "kind": Coded(KINDS, self.kind),
            "seq": Coded([*range(16), None], seq),
            "name": self.contents.names(),
            "params": self.contents,
            "retransmit": self.marked(RETRANSMIT),
            "recovered": self.marked(RECOVERED),
            "node_name": party["name"],
            "object": Coded([each and each.text for each in made.values], made.codes),
            "inferred": self.inferred(),
            "object_name": self.object_names(),
            "signal_value": signals,
            "signal_unit": Coded([each and each.unit for each in made.values], made.codes * ~np.isnan(signals)),
            "detail": Coded([each and each.fields for each in self.details.values], self.details.codes),
        }


def _params(messages: Messages, format: int, rows: Array) -> dict[str, Values]:
    values = [messages.integers(format, place, rows) for place in range(len(messages.formats[format].params))]
    return shown_params(messages.formats[format], values, np.frombuffer(messages._payload, np.uint8), len(rows))


def party_columns(parties: list[Party], which: Array) -> dict[str, Coded]:
    return {field: Coded([getattr(party, field) for party in parties], which) for field in Party._fields}


class RowMaker:
    """It turns batches into the rows that pass a filter."""

    def __init__(self, pipeline: Pipeline, filter: Filter, foreign: "ForeignDecoder | None" = None) -> None:
        self._pipeline = pipeline
        self.filter = filter
        self._foreign = foreign
        self.printer = pipeline.printer

    def parties(self, bus: Array, node: Array, direction: Array, uuid: Array) -> tuple[list[Party], Array]:
        printer = self._pipeline.printer
        buses = self._pipeline.origin.buses
        uuids = np.unique(uuid[np.flatnonzero(np.diff(uuid, prepend=-2))][:_MOST_LOOKED_AT])
        which_uuid = uuids.searchsorted(uuid).clip(max=len(uuids) - 1)
        if (uuids[which_uuid] != uuid).any():
            uuids, which_uuid = np.unique(uuid, return_inverse=True)
        distinct, which = distinct_values((((which_uuid.astype(np.int64) << 8 | bus) << 9 | node + 1) << 2) | direction)
        parties = []
        for key in distinct.tolist():
            number = (key >> 2 & 0x1FF) - 1
            own_uuid = int(uuids[key >> 19])
            name = printer.name(number, own_uuid)
            way = (*DIRECTIONS, None)[key & 3]
            parties.append(Party(buses[key >> 11 & 0xFF], None if number == NO_NODE else number, name, way, own_uuid))
        return parties, which

    def takes_parties(self, parties: list[Party]) -> Array:
        filter = self.filter
        printer = self._pipeline.printer
        return np.array(
            [
                filter.direction in (None, party.direction) and filter.takes_node(printer, party.node, party.uuid)
                for party in parties
            ],
            bool,
        )

    def rows(self, batch: Batch) -> Rows:
        packets = batch.packets
        messages = batch.messages
        filter = self.filter
        direction = np.where(packets.kind > Kind.ADMIN, NO_DIRECTION, packets.from_node)
        parties, party_of_packet = self.parties(packets.bus, packets.node, direction, packets.uuid)
        held = np.bincount(messages.packet, minlength=len(packets))
        packet = np.repeat(np.arange(len(packets), dtype=np.intp), np.maximum(held, 1))
        is_message = (held > 0)[packet]
        message = np.full(len(packet), -1, np.intp)
        kind = _KIND_OF_PACKET[packets.kind][packet]
        message[is_message] = np.arange(len(messages), dtype=np.intp)
        keep = (self.takes_parties(parties)[party_of_packet] & filter.takes_times(packets.time))[packet]
        message_rows = np.flatnonzero(is_message)
        for format, own in messages.by_format.items():
            kind[message_rows[own]] = KINDS.index(messages.formats[format].kind)
            if not filter.takes_name(messages.formats[format].name):
                keep[message_rows[own]] = False
        if filter.kinds:
            keep &= np.isin(kind, [KINDS.index(name) for name in filter.kinds])
        empty = (kind == _ACK) | (kind == _NAK)
        if filter.names:
            keep &= ~empty
        singles = {}
        for row in np.flatnonzero(keep & ~is_message & ~empty).tolist():
            single = singles[int(packet[row])] = self._describe(batch, int(packet[row]))
            keep[row] = filter.takes_name(single[0])
        rows = Rows(batch, packet, message, kind, parties, party_of_packet, singles)
        return rows if keep.all() else rows.take(keep)

    def _describe(self, batch: Batch, row: int) -> tuple[str | None, Params]:
        packets = batch.packets
        kind = packets.kind[row]
        raw = packets.raw[row]
        can_id = int(packets.can_id[row])
        if kind == Kind.BLOCK:
            return None, {"data": raw[HEADER_BYTES:-TRAILER_BYTES].hex()}
        if kind == Kind.INVALID:
            return None, {"reason": Damage(packets.damage[row]).words, "data": raw.hex()}
        if kind == Kind.ADMIN:
            return admin_at(packets, row)
        if kind == Kind.KATAPULT:
            return decode_katapult(raw)
        if kind == Kind.ERROR:
            error = decode_error(can_id, raw)
            return error.kinds[0], error.params
        flags = int(packets.frame_flags[row])
        if (
            self._foreign
            and not flags & REMOTE
            and (decoded := self._foreign.decode(can_id, bool(flags & EXTENDED), raw))
        ):
            return decoded
        params: Params = {"id": id_text(can_id | (ID_EXTENDED if flags & EXTENDED else 0)), "data": raw.hex()}
        return None, params | {name: 1 for name, flag in (("remote", REMOTE), ("fd", FD)) if flags & flag}
