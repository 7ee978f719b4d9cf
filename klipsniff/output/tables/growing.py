"""The tables that grow with the capture, chunk by chunk."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from klipsniff.columns import Array, Coded, Maybe, group_rows
from klipsniff.output.tables.schemas import SCHEMAS, arranged
from klipsniff.protocol.blocks import Damage
from klipsniff.protocol.packets import HORIZON_LINES, RECOVERED, RETRANSMIT, Kind
from klipsniff.store.chunk import Chunk
from klipsniff.store.contents import Table
from klipsniff.store.filters.filter import Filter
from klipsniff.store.frame_rows import FRAME_FIELDS, FrameRows
from klipsniff.store.rows import Rows, block_numbers
from klipsniff.store.signal_rows import SignalRows
from klipsniff.vocabulary import KINDS

_STATUS = ["ok", "ack", "nak", "katapult", "invalid", "undecoded"]
_REASONS = [damage.words or None for damage in Damage]


class Ahead:
    """A chunk's wanted rows, and those of the next chunks, where its blocks may end or be acknowledged."""

    def __init__(self, held: Sequence[Rows]) -> None:
        self.rows = held[0]
        self.chunk = held[0].chunk
        self._held = held

    @classmethod
    def each(cls, wanted: Iterable[Rows]) -> Iterator["Ahead"]:
        held: deque[Rows] = deque()
        for rows in wanted:
            held.append(rows)
            while held[0].chunk.outline.lines[1] + HORIZON_LINES < rows.chunk.outline.lines[1]:
                yield cls(list(held))
                held.popleft()
        while held:
            yield cls(list(held))
            held.popleft()

    @property
    def is_wanted(self) -> bool:
        return any(map(len, self._held))

    def packets(self, name: str) -> Array:
        return np.concatenate([getattr(each.chunk.packets, name) for each in self._held])

    def of_chunks(self, name: str) -> Array:
        return np.concatenate([getattr(each.chunk, name) for each in self._held])

    @cached_property
    def shown(self) -> Array:
        """By packet: whether any of its rows is wanted."""
        return np.concatenate(
            [np.bincount(each.packet, minlength=len(each.chunk.packets.line)) > 0 for each in self._held]
        )


def frames_table(ahead: Ahead, filter: Filter) -> Table:
    chunk = ahead.chunk
    lines = chunk.frames.line
    first, last = np.full(len(lines), -1, np.intp), np.full(len(lines), -1, np.intp)
    single = np.flatnonzero(chunk.packet_streams < 0)
    first[lines.searchsorted(chunk.packets.line[single])] = single
    streams = ahead.of_chunks("packet_streams")
    is_copy = ahead.packets("damage") == Damage.DUPLICATE
    first_lines, last_lines = (ahead.packets("line") - ahead.packets(back) for back in ("first_back", "last_back"))
    for stream, rows in group_rows(chunk.frame_streams):
        # A duplicate frame lies inside the span of the block that it copies, so it is placed second.
        for own in (
            np.flatnonzero((streams == stream) & (is_copy == copies)) for copies in (False, True) if stream >= 0
        ):
            low = last_lines[own].searchsorted(lines[rows])
            high = first_lines[own].searchsorted(lines[rows], "right") - 1
            inside = low <= high
            first[rows[inside]] = own[low[inside]]
            last[rows[inside]] = own[high[inside]]
    frames = FrameRows(ahead.rows)
    if filter.looks_at_content or filter.context:
        # A frame can hold a whole block between two others.
        order = streams.argsort(kind="stable")
        shown_before = np.cumsum(np.append(False, ahead.shown[order]), dtype=np.intp)
        rank = np.append(order.argsort(), -1)
        keep = (first >= 0) & (shown_before[rank[np.maximum(first, last)] + 1] > shown_before[rank[first]])
    else:
        keep = filter.passes(frames, Coded(chunk.parties, frames.party), FRAME_FIELDS)
    frames = frames if keep.all() else frames.take(keep)
    block = np.append(ahead.of_chunks("blocks"), 0)
    blocks = {"block": block_numbers(block[frames.own(first)]), "last_block": block_numbers(block[frames.own(last)])}
    return arranged("frames", frames.columns() | blocks)


def blocks_table(ahead: Ahead) -> Table:
    chunk = ahead.chunk
    packets = chunk.packets
    own = np.flatnonzero((chunk.blocks > 0) & ahead.shown[: len(chunk.blocks)])
    firsts = Rows(chunk, None, chunk.rows.packet.searchsorted(own))
    line, seq, kind = packets.line[own], packets.seq[own], packets.kind[own]
    # A host block is known by its line and by the sequence number that acknowledges it.
    acks = np.flatnonzero((back := ahead.packets("answers_back")) > 0)
    answered = (ahead.packets("line")[acks] - back[acks]) << 4 | ahead.packets("seq")[acks]
    order = answered.argsort(kind="stable")
    wanted = line << 4 | (seq + 1) & 15
    at = answered[order].searchsorted(wanted, "right") - 1
    sent = (kind == Kind.BLOCK) & (chunk.packet_streams[own] & 1 == 0)
    trips = np.append(ahead.packets("round_trip")[acks[order]], np.nan)[at]
    is_undecoded = firsts.kind == KINDS.index("undecoded")
    shared = ("time", "line", "bus", "node", "node_name", "direction")
    columns: Table = {
        "first_line": line - packets.first_back[own],
        "seq": Maybe(seq, seq < 0),
        "status": Coded(_STATUS, np.where(is_undecoded, _STATUS.index("undecoded"), kind)),
        "reason": Coded(_REASONS, packets.damage[own]),
        "retransmit": firsts.marked(RETRANSMIT),
        "recovered": firsts.marked(RECOVERED),
        "length": packets.size[own],
        "messages": np.bincount(chunk.rows.packet[chunk.rows.format >= 0], minlength=len(chunk.blocks))[own],
        "round_trip": np.where(sent & (np.append(answered[order], -1)[at] == wanted), trips, np.nan),
        "in_flight": Maybe(packets.in_flight[own], ~sent),
        "data": chunk.hex(own),
    }
    return arranged("blocks", {name: firsts.column(name) for name in shared} | columns | {"block": chunk.blocks[own]})


def admin_table(rows: Rows) -> Table:
    rows = rows.take(rows.kind == KINDS.index("admin"))
    params = rows.contents.tolist()
    columns: Table = {name: Coded.of([each.get(name) for each in params]) for name in ("uuid", "app")}
    return arranged("admin", rows.columns() | columns | {"data": rows.chunk.hex(rows.packet)})


def signals_table(chunk: Chunk, filter: Filter) -> Table:
    signals = SignalRows.passing(chunk, filter)
    return {name: signals.column(name) for name in SCHEMAS["signals"]}
