"""Frames one by one, each with the rows that it completes."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from klipsniff.columns import Array, Coded, Hex, Values, distinct_values
from klipsniff.decoding.pipeline import Batch
from klipsniff.decoding.rows import NO_DIRECTION, Party, RowMaker, Rows, Table, party_columns
from klipsniff.output import cells
from klipsniff.output.cells import Part
from klipsniff.output.safe import cell
from klipsniff.output.tables import lines
from klipsniff.output.text.row_lines import Escape, PartyColumn, in_words, payload_comments, places
from klipsniff.printer.printer import Printer
from klipsniff.protocol.packets import FIRST_DATA_ID, NO_NODE, NO_UUID, Kind
from klipsniff.protocol.reassembly import FrameRole
from klipsniff.sources.frames import CLASSIC_BYTES, EXTENDED, FD, REMOTE, id_text

_FIELDS = "time,line,bus,id,extended,remote,fd,length,data,class,node,direction,node_name,completes"
_CLASS_NAMES = {
    FrameRole.DATA: "data",
    FrameRole.ADMIN: "admin",
    FrameRole.ERROR: "error",
    FrameRole.FOREIGN: "foreign",
}
_CLASSES = [_CLASS_NAMES.get(role) for role in range(max(_CLASS_NAMES) + 1)]


class FrameParties:
    """Whose each frame is. A data frame takes the uuid of its node's last packet before it."""

    def __init__(self, maker: RowMaker) -> None:
        self._maker = maker
        self._uuids: dict[tuple[int, int], int] = {}

    def of(self, batch: Batch) -> tuple[list[Party], Array]:
        frames = batch.frames
        packets = batch.packets
        data = batch.roles == FrameRole.DATA
        node = np.where(data, (frames.can_id.astype(np.int64) - FIRST_DATA_ID) >> 1, NO_NODE)
        direction = np.where(data, frames.can_id & 1, NO_DIRECTION)
        uuid = np.full(len(frames), NO_UUID, np.int64)
        admin = batch.roles == FrameRole.ADMIN
        own = packets.kind == Kind.ADMIN
        node[admin] = packets.node[own]
        direction[admin] = packets.from_node[own]
        uuid[admin] = packets.uuid[own]
        assignments = packets.take(own & (packets.node != NO_NODE))
        for (key, _), rows in batch.frames_by_stream.items():
            changes = assignments.take((assignments.bus == key.bus) & (assignments.node == key.node))
            uuids = np.concatenate(([self._uuids.get(key, NO_UUID)], changes.uuid))
            uuid[rows] = uuids[changes.line.searchsorted(frames.line[rows])]
        self._uuids |= {assignments.key(row): int(assignments.uuid[row]) for row in range(len(assignments))}
        return self._maker.parties(frames.bus, node, direction, uuid)


def frame_columns(batch: Batch, parties: list[Party], which: Array) -> dict[str, Values]:
    frames = batch.frames
    party = party_columns(parties, which)
    words, where = distinct_values(frames.id_words().astype(np.int64))
    remote = (frames.flags & REMOTE) != 0
    return {
        "time": frames.time,
        "line": frames.line,
        "bus": party["bus"],
        "id": Coded([id_text(word) for word in words.tolist()], where),
        "extended": (frames.flags & EXTENDED) != 0,
        "remote": remote,
        "fd": (frames.flags & FD) != 0,
        "length": frames.length,
        "data": Hex(frames.data, frames.length * ~remote),
        "class": Coded(_CLASSES, batch.roles),
        "node": party["node"],
        "direction": party["direction"],
        "node_name": party["name"],
    }


def selected_frames(maker: RowMaker, batch: Batch, parties: list[Party], which: Array) -> Array:
    selected: Array = maker.takes_parties(parties)[which] & maker.filter.takes_times(batch.frames.time)
    return selected


@dataclass(frozen=True)
class Completions:
    """Some frames of a batch, and the rows that they complete."""

    frames: Array
    rows: Rows
    counts: Array  # by frame

    @classmethod
    def of(cls, rows: Rows, keep: Array, only_completing: bool) -> Iterator["Completions"]:
        numbers = rows.batch.frames.line
        if not len(numbers):
            return
        owners = np.minimum(numbers.searchsorted(rows.batch.packets.line), len(numbers) - 1).take(rows.packet)
        counts = np.bincount(owners, minlength=len(numbers))
        frames = np.flatnonzero(keep & (counts > 0) if only_completing else keep)
        rows, owners = (rows, owners) if keep.all() else (rows.take(keep[owners]), owners[keep[owners]])
        for start in range(0, len(frames), cells.ROWS_AT_ONCE):
            own = frames[start : start + cells.ROWS_AT_ONCE]
            yield cls(own, rows.take(slice(*owners.searchsorted([own[0], own[-1] + 1]))), counts[own])

    def text(self, before: list[Part], after: list[Part], escape: Escape = str) -> bytes:
        """For each frame: what goes before, its rows with bars between them, and what goes after."""
        count = len(self.frames)
        lasts = np.cumsum(self.counts, dtype=np.intp)
        bars = np.ones(len(self.rows), np.uint8)
        bars[lasts[self.counts > 0] - 1] = 0
        rows = cells.side_by_side(
            [*in_words(self.rows, escape), payload_comments(self.rows, escape), cells.labels(Coded(["", " | "], bars))],
            len(self.rows),
        )
        return cells.closed_up(
            cells.interleaved(cells.side_by_side(before, count), rows, self.counts, cells.side_by_side(after, count))
        )


class FrameLines:
    def __init__(self, maker: RowMaker, printer: Printer, format: str) -> None:
        self._maker = maker
        self._format = format
        self._parties = FrameParties(maker)
        self._party = PartyColumn(printer)

    def header(self) -> bytes:
        text = f"{'time':>12} {'line':>8}  {self._party.heading} {'id':>8}  {'data':<23}  completes\n"
        return text.encode() if self._format == "text" else lines.header(_FIELDS.split(","), self._format)

    def render(self, rows: Rows) -> Iterator[bytes]:
        parties, which = self._parties.of(rows.batch)
        keep = selected_frames(self._maker, rows.batch, parties, which)
        everything = frame_columns(rows.batch, parties, which)
        for each in Completions.of(rows, keep, self._maker.filter.looks_at_content):
            columns: Table = {name: column[each.frames] for name, column in everything.items()}
            if self._format == "text":
                yield each.text(self._start(columns, Coded(parties, which[each.frames]), each.counts > 0), ["\n"])
            elif self._format == "csv":
                yield each.text(
                    [*lines.fields(columns, "csv"), ',"'], ['"\n'], lambda text: cell(text).replace('"', '""')
                )
            else:
                yield each.text(
                    [*lines.fields(columns, "jsonl"), ', "completes": "'], ['"}\n'], lambda text: json.dumps(text)[1:-1]
                )

    def _start(self, columns: dict[str, Any], parties: Coded, completes: Array) -> list[Part]:
        data = cells.hexadecimal(columns["data"], " ", completes * np.uint8(CLASSIC_BYTES))
        asked = Coded(["", "remote request", f"{'remote request':<24}"], columns["remote"] * (1 + completes))
        return [
            *places(columns["time"], columns["line"]),
            cells.labels(parties, self._party.text),
            cells.labels(columns["id"], " {:>8}".format),
            cells.labels(
                Coded(["", " "], (completes | (columns["data"].lengths > 0) | columns["remote"]).view(np.uint8))
            ),
            cells.labels(asked, lambda words: words and f" {words}"[:24]),
            cells.unless(columns["remote"], data),
            cells.labels(Coded(["", "  "], completes.view(np.uint8))),
        ]
