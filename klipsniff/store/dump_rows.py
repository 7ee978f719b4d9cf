"""The messages that klippy dumped at a shutdown, with the fields of `decode`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from klipsniff.columns import Array, Coded, Values
from klipsniff.decoding.payloads.base import Board, Detail, Message
from klipsniff.decoding.payloads.reader import BoardReader
from klipsniff.printer.log.dumps import Dump
from klipsniff.printer.log.runs import KlippyLog, Run
from klipsniff.printer.parts import Parts
from klipsniff.protocol.packets import NO_UUID
from klipsniff.store.chunk import Party
from klipsniff.store.contents import Column, Contents, Table, groups_of
from klipsniff.store.filters.context import Context, Picked
from klipsniff.store.filters.filter import Filter
from klipsniff.store.question import fixed_names
from klipsniff.store.row import ROW_FIELDS, Row


class DumpRow(NamedTuple):
    row: Row
    comment: str  # on its payload
    party: Party

    @property
    def time(self) -> float:
        return self.row.time or 0.0


@dataclass(eq=False)
class DumpRows:
    all: list[DumpRow]

    def __len__(self) -> int:
        return len(self.all)

    def take(self, rows: Array | slice) -> Self:
        return type(self)([self.all[at] for at in np.arange(len(self), dtype=np.intp)[rows].tolist()])

    @cached_property
    def contents(self) -> Contents:
        return Contents(len(self), list(groups_of((at, row.name, row.params) for at, (row, *_) in enumerate(self.all))))

    def column(self, name: str) -> Column:
        return self.contents if name == "params" else Coded.of([getattr(each.row, name) for each in self.all])

    def columns(self) -> Table:
        return {name: self.column(name) for name in ROW_FIELDS}

    def param(self, name: str) -> Iterator[tuple[Array, Values]]:
        return ((group.rows, group.params[name]) for group in self.contents.groups if name in group.params)


def rows_of(run: Run, dump: Dump) -> Iterator[DumpRow]:
    mcu = run.mcu(dump.mcu)
    blocks = dump.blocks()
    version = None if run.software.kalico else run.software.version  # Kalico counts its versions otherwise
    payloads = BoardReader(Board(mcu.name, Parts(run.config), mcu.number("CLOCK_FREQ"), version))
    party = Party(mcu.interface, mcu.node, mcu.name, None, NO_UUID if mcu.uuid is None else mcu.uuid, 0)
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
            yield DumpRow(row, detail.comment, party)


def all_dumped(log: KlippyLog) -> Iterator[DumpRows]:
    """Those of each shutdown, in order of time."""
    for run in log.runs:
        if rows := [row for dump in run.dumps for row in rows_of(run, dump)]:
            yield DumpRows(sorted(rows, key=lambda row: row.time))


def dumped_names(log: KlippyLog) -> set[str]:
    """A log has no dictionary, so only the parameters that it shows are known."""
    return {name for rows in all_dumped(log) for each in rows.all for name in each.row.params} | fixed_names()


def check_names(log: KlippyLog, filter: Filter) -> None:
    if filter.mistake(ROW_FIELDS, fixed_names()) and (mistake := filter.mistake(ROW_FIELDS, dumped_names(log))):
        raise mistake


def dumped_rows(log: KlippyLog, filter: Filter) -> Iterator[Picked[DumpRows]]:
    check_names(log, filter)
    context = Context[DumpRows](filter.context)
    for rows in all_dumped(log):
        yield from context.feed(rows, filter.passes(rows, Coded.of([each.party for each in rows.all])))
