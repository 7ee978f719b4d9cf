"""The tables that grow with the capture, chunk by chunk."""

from collections import Counter, deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from klipsniff.columns import Array, Coded, Hex, Maybe, distinct_values
from klipsniff.decoding.pipeline import Batch
from klipsniff.decoding.rows import RowMaker, Rows, Table, party_columns
from klipsniff.output.tables.schemas import SCHEMAS, arranged, from_records
from klipsniff.output.text.frame_lines import FrameParties, frame_columns, selected_frames
from klipsniff.protocol.blocks import Damage
from klipsniff.protocol.packets import HORIZON_LINES, RECOVERED, RETRANSMIT, Kind, Packets
from klipsniff.vocabulary import KINDS

_GROWING = {"frames", "blocks", "messages", "admin", "traffic"}
_STATUS = ["ok", "ack", "nak", "katapult", "invalid", "undecoded"]
_REASONS = [damage.words or None for damage in Damage]


@dataclass
class _Held:
    rows: Rows
    block: Array  # by packet: its number among the blocks, or 0
    shown: Array  # by packet: whether any of its rows passes the filter


class _Ahead:
    """A batch's packets and those that follow, where its frames' blocks end and its blocks are acknowledged."""

    def __init__(self, held: Collection[_Held]) -> None:
        self.packets = Packets.concat([each.rows.batch.packets for each in held])
        self.block = np.concatenate([each.block for each in held])
        self.shown = np.concatenate([each.shown for each in held])


class TableMaker:
    def __init__(self, maker: RowMaker, tables: Collection[str]) -> None:
        self._maker = maker
        self._tables = set(tables)
        self._held: deque[_Held] = deque()
        self._blocks = 0
        self._frame_parties = FrameParties(maker)
        self._counts: Counter[tuple[object, ...]] = Counter()
        self._bytes: Counter[tuple[object, ...]] = Counter()

    def feed(self, batch: Batch) -> Iterator[tuple[str, Table]]:
        """A batch waits until what follows can no longer end its blocks or acknowledge them."""
        if not self._tables & _GROWING:
            return
        rows = self._maker.rows(batch)
        is_block = batch.packets.kind <= Kind.INVALID
        held = self._held
        shown = np.bincount(rows.packet, minlength=len(batch.packets)) > 0
        held.append(_Held(rows, (self._blocks + np.cumsum(is_block, dtype=np.int64)) * is_block, shown))
        self._blocks += int(is_block.sum())
        while len(batch.frames) and held[0].rows.batch.frames.line[-1:].sum() + HORIZON_LINES < batch.frames.line[-1]:
            yield from self._chunks_of(held)
            held.popleft()

    def finish(self) -> Iterator[tuple[str, Table]]:
        while self._held:
            yield from self._chunks_of(self._held)
            self._held.popleft()
        if "traffic" in self._tables:
            yield "traffic", self._traffic()

    def _chunks_of(self, held: deque[_Held]) -> Iterator[tuple[str, Table]]:
        first = held[0]
        ahead = _Ahead(held)
        if "frames" in self._tables:
            yield "frames", self._frames(first.rows.batch, ahead)
        if "blocks" in self._tables:
            yield "blocks", _blocks(first, ahead)
        if "messages" in self._tables:
            yield "messages", _messages(first)
        if "admin" in self._tables:
            yield "admin", _admin(first.rows)
        if "traffic" in self._tables:
            self._count(first.rows)

    def _frames(self, batch: Batch, ahead: _Ahead) -> Table:
        frames = batch.frames
        packets = ahead.packets
        parties, which = self._frame_parties.of(batch)
        first, last = np.full(len(frames), -1, np.intp), np.full(len(frames), -1, np.intp)
        single = np.flatnonzero(packets.kind[: len(batch.packets)] > Kind.INVALID)
        first[frames.line.searchsorted(packets.line[single])] = single
        numbers = packets.node_numbers()
        for (key, from_node), rows in batch.frames_by_stream.items():
            stream = (numbers == key.number) & (packets.from_node == from_node)
            lines = frames.line[rows]
            # A duplicate frame lies inside the span of the block that it copies, so it is placed second.
            for own in (
                np.flatnonzero(stream & ((packets.damage == Damage.DUPLICATE) == copies)) for copies in (False, True)
            ):
                low = packets.last_line[own].searchsorted(lines)
                high = packets.first_line[own].searchsorted(lines, "right") - 1
                inside = low <= high
                first[rows[inside]] = own[low[inside]]
                last[rows[inside]] = own[high[inside]]
        keep = selected_frames(self._maker, batch, parties, which)
        if self._maker.filter.looks_at_content:
            shown = np.append(ahead.shown, False)
            keep &= shown[first] | shown[last]
        block = np.append(ahead.block, 0)
        columns = frame_columns(batch, parties, which) | {
            "block": _numbers(block[first]),
            "last_block": _numbers(block[last]),
        }
        return arranged("frames", columns if keep.all() else {name: column[keep] for name, column in columns.items()})

    def _count(self, rows: Rows) -> None:
        batch = rows.batch
        names = rows.contents.names()
        sizes = np.fromiter(map(len, batch.packets.raw.tolist()), np.int64, len(batch.packets))[rows.packet]
        sizes[rows.message >= 0] = batch.messages.size[rows.message[rows.message >= 0]]
        keys, which = distinct_values((rows.party * len(KINDS) + rows.kind) * len(names.values) + names.codes)
        for key, count, size in zip(
            keys.tolist(), np.bincount(which).tolist(), np.bincount(which, sizes).tolist(), strict=True
        ):
            (party, kind) = divmod(key // len(names.values), len(KINDS))
            name = names.values[key % len(names.values)]
            whose = *rows.parties[party][:4], KINDS[kind], name
            self._counts[whose] += count
            self._bytes[whose] += round(size)

    def _traffic(self) -> Table:
        def order(row: dict[str, Any]) -> list[tuple[bool, Any]]:
            values = [row["bus"], row["node"], -row["bytes"], row["direction"], row["kind"], row["name"]]
            return [(value is None, value) for value in values]

        totals = [
            dict(zip(SCHEMAS["traffic"], (*key, count, self._bytes[key]), strict=True))
            for key, count in self._counts.items()
        ]
        return from_records("traffic", sorted(totals, key=order))


def _numbers(blocks: Array) -> Maybe:
    return Maybe(blocks, blocks == 0)


def _blocks(held: _Held, ahead: _Ahead) -> Table:
    batch = held.rows.batch
    own = np.flatnonzero((held.block > 0) & held.shown)
    packets = batch.packets.take(own)
    party = party_columns(held.rows.parties, held.rows.party_of_packet[own])
    # A host block is known by its line and by the sequence number that acknowledges it.
    acks = np.flatnonzero(ahead.packets.answers > 0)
    answered = ahead.packets.answers[acks] << 4 | ahead.packets.seq[acks]
    order = answered.argsort(kind="stable")
    wanted = packets.line << 4 | (packets.seq + 1) & 15
    at = answered[order].searchsorted(wanted, "right") - 1
    sent = (packets.kind == Kind.BLOCK) & ~packets.from_node
    trips = np.append(ahead.packets.round_trip[acks[order]], np.nan)[at].round(6)
    data = Hex.of(packets.raw.tolist())
    return arranged(
        "blocks",
        {
            "block": held.block[own],
            "time": packets.time,
            "line": packets.line,
            "first_line": packets.first_line,
            **party,
            "node_name": party["name"],
            "seq": Maybe(packets.seq, packets.seq < 0),
            "status": Coded(_STATUS, np.where(batch.undecoded[own], _STATUS.index("undecoded"), packets.kind)),
            "reason": Coded(_REASONS, packets.damage),
            "retransmit": (packets.marks & RETRANSMIT) != 0,
            "recovered": (packets.marks & RECOVERED) != 0,
            "length": data.lengths,
            "messages": np.bincount(batch.messages.packet, minlength=len(batch.packets))[own],
            "round_trip": np.where(sent & (np.append(answered[order], -1)[at] == wanted), trips, np.nan),
            "in_flight": Maybe(packets.in_flight, ~sent),
            "data": data,
        },
    )


def _messages(held: _Held) -> Table:
    rows = held.rows
    return arranged(
        "messages", rows.columns() | {"lead_time": rows.leads(), "block": _numbers(held.block[rows.packet])}
    )


def _admin(rows: Rows) -> Table:
    rows = rows.take(rows.kind == KINDS.index("admin"))
    params = rows.contents.tolist()
    columns: Table = {name: Coded.of([each.get(name) for each in params]) for name in ("uuid", "app")}
    return arranged("admin", rows.columns() | columns | {"data": Hex.of(rows.batch.packets.raw[rows.packet].tolist())})
