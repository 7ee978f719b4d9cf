"""The messages that klippy dumped at a shutdown, with the fields of `decode`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Coded
from klipsniff.decoding.filter import Filter
from klipsniff.decoding.payloads.base import Board, Detail, Message
from klipsniff.decoding.payloads.reader import BoardReader
from klipsniff.decoding.row import ROW_FIELDS, Row
from klipsniff.decoding.rows import Contents, RowGroup, Table
from klipsniff.printer.log.dumps import Dump
from klipsniff.printer.log.runs import KlippyLog, Run
from klipsniff.printer.parts import Parts
from klipsniff.protocol.packets import NO_NODE, NO_UUID


class DumpRow(NamedTuple):
    row: Row
    comment: str  # on its payload

    @property
    def time(self) -> float:
        return self.row.time or 0.0


def rows_of(run: Run, dump: Dump) -> Iterator[DumpRow]:
    mcu = run.mcu(dump.mcu)
    blocks = dump.blocks()
    version = None if run.software.kalico else run.software.version  # Kalico counts its versions otherwise
    payloads = BoardReader(Board(mcu.name, Parts(run.config), mcu.number("CLOCK_FREQ"), version))
    for block in blocks:
        place = round(block.time + run.offset, 6), block.line, mcu.interface, mcu.node
        direction = "from_node" if block.from_mcu else "to_node"
        for name, params in block.messages():
            kind = {"output": "output", "#unknown": "undecoded"}.get(name, "response" if block.from_mcu else "command")
            values = {param: value.hex() if isinstance(value, bytes) else value for param, value in params.items()}
            detail = payloads.read(Message(name, params, block.time)) or Detail("")
            row = Row(*place, direction, kind, block.seq, name, {**values}, False, False, mcu.name, None)
            if detail.text:
                row = replace(row, object_name=detail.name, detail=detail.fields)
            yield DumpRow(row, detail.comment)


def dumped_rows(log: KlippyLog, filter: Filter) -> Iterator[list[DumpRow]]:
    """Those of each shutdown, in order of time."""
    for run in log.runs:
        rows: list[DumpRow] = []
        for dump in run.dumps:
            mcu = run.mcu(dump.mcu)
            node = NO_NODE if mcu.node is None else mcu.node
            uuid = NO_UUID if mcu.uuid is None else mcu.uuid
            if not filter.nodes or any(each.matches(node, uuid, mcu.name) for each in filter.nodes):
                rows += (row for row in rows_of(run, dump) if _passes(row.row, filter))
        if rows:
            yield sorted(rows, key=lambda row: row.time)


def _passes(row: Row, filter: Filter) -> bool:
    of_the_kind = filter.direction in (None, row.direction) and (not filter.kinds or row.kind in filter.kinds)
    return of_the_kind and filter.takes_name(row.name) and filter.overlaps(row.time or 0.0, row.time or 0.0)


def table_of(dumped: list[DumpRow]) -> Table:
    rows = [each.row for each in dumped]
    alike: dict[tuple[str, ...], list[int]] = {}
    for at, row in enumerate(rows):
        alike.setdefault(tuple(row.params), []).append(at)
    groups = [
        RowGroup(
            np.array(own, np.intp), None, {name: Coded.of([rows[at].params[name] for at in own]) for name in names}
        )
        for names, own in alike.items()
    ]
    columns: Table = {name: Coded.of([getattr(row, name) for row in rows]) for name in ROW_FIELDS}
    return columns | {"params": Contents(len(rows), groups)}
