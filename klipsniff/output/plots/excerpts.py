"""The traffic around incidents, gathered in a second reading that stops after the last of them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array
from klipsniff.decoding.dump_rows import DumpRow
from klipsniff.decoding.pipeline import Batch
from klipsniff.decoding.rows import RowMaker, Rows
from klipsniff.diagnosis import findings
from klipsniff.diagnosis.observations import Observation
from klipsniff.measurements.timeline import when
from klipsniff.output import cells
from klipsniff.output.text.dump_lines import dump_text
from klipsniff.output.text.row_lines import comments, in_words
from klipsniff.output.text.summary_words import party_words
from klipsniff.printer.redaction.payloads import shared_row
from klipsniff.protocol.packets import Moment, Packets
from klipsniff.protocol.reassembly import Role
from klipsniff.sources.frames import Frames

_ROWS_EACH_SIDE = 8
_MOST_PACKETS = 6000
_LONGEST_TEXT = 300
_UNTIMED_LINES = 60
# Seconds to show before and after an incident whose meaning lies in what surrounds it.
_MARGINS = {
    findings.FRAMES_REORDERED: (0.001, 0.0006),
    findings.FRAMES_DUPLICATED: (0.001, 0.0006),
    findings.NODE_SILENT: (0.4, 1.2),
    findings.NODE_REBOOTED: (0.4, 1.2),
    findings.NODE_ID_CONFLICT: (0.4, 1.2),
    findings.NODE_NEVER_ANSWERED: (0.1, 1.0),
    findings.HOMING_TIMEOUT: (0.06, 0.05),
    findings.LATE_COMMAND: (0.03, 0.02),
    findings.MCU_SHUTDOWN: (0.02, 0.01),
}


class Listed(NamedTuple):
    """A row, ready to be shown."""

    line: int
    order: int
    time: str
    party: str
    text: str


def listed(rows: Rows, order: Array) -> list[Listed]:
    packets, words = rows.batch.packets, [party_words(party) for party in rows.parties]
    texts = cells.strings(cells.side_by_side([*in_words(rows), *comments(rows)], len(rows)))
    columns = (packets.line[rows.packet], order, packets.time[rows.packet], rows.party)
    return [
        Listed(line, place, "" if math.isnan(time) else f"{time:.6f}", words[party], clipped(shared_row(text)))
        for line, place, time, party, text in zip(*(column.tolist() for column in columns), texts, strict=True)
    ]


def listed_dump_row(dumped: DumpRow, order: int) -> Listed:
    row = dumped.row
    party = f"{'to' if row.direction == 'to_node' else 'from'} {row.node_name}"
    return Listed(row.line, order, f"{row.time:.6f}", party, clipped(dump_text(dumped)))


def clipped(text: str, most: int = _LONGEST_TEXT) -> str:
    return text if len(text) <= most else text[: most - 1] + "\u2026"


@dataclass(eq=False)
class Excerpt:
    incident: Observation | None
    timed: bool
    low: float  # in seconds, or without timestamps in lines
    high: float
    marks: tuple[int, ...] = ()  # lines
    packets: Packets = field(default_factory=Packets.none)
    frames: Frames = field(default_factory=Frames.blank)
    rows: list[Listed] = field(default_factory=list)

    @classmethod
    def around(cls, incident: Observation) -> "Excerpt":
        start, end = incident.start, incident.end
        marks = (start.line, end.line)
        if math.isnan(start.time):
            return cls(
                incident, False, start.line - _UNTIMED_LINES, min(end.line, start.line + 1000) + _UNTIMED_LINES, marks
            )
        first, last = sorted((when(start), min(when(end), when(start) + 3)))
        before, after = _MARGINS.get(incident.type, (max((last - first) / 3, 0.002),) * 2)
        return cls(incident, True, first - before, last + after, marks)

    def position(self, moment: Moment) -> float:
        return moment.time if self.timed else moment.line

    def take_from(self, rows: Rows, rows_before: int) -> bool:
        """Returns whether later batches have nothing to add."""
        packets = rows.batch.packets
        ends, starts = (packets.time, packets.start_time) if self.timed else (packets.line, packets.first_line)
        inside = np.flatnonzero((ends >= self.low) & (starts <= self.high))[: _MOST_PACKETS - len(self.packets)]
        self.packets = Packets.concat([self.packets, packets.take(inside)])
        frames = rows.batch.frames
        places = frames.time if self.timed else frames.line
        data = (places >= self.low) & (places <= self.high) & (rows.batch.roles == Role.DATA)
        self.frames = Frames.concat(
            [self.frames, frames.take(np.flatnonzero(data)[: _MOST_PACKETS - len(self.frames)])]
        )
        lines = packets.line[rows.packet]
        near = {
            row
            for at in lines.searchsorted(self.marks).tolist()
            for row in range(max(at - _ROWS_EACH_SIDE, 0), min(at + _ROWS_EACH_SIDE, len(rows)))
        }
        chosen = np.array(sorted(near), np.intp)
        self.rows += listed(rows.take(chosen), rows_before + chosen)
        kept: dict[int, Listed] = {}
        for mark in self.marks:
            before, after = ([row for row in self.rows if (row.line >= mark) == side] for side in (False, True))
            kept |= {row.order: row for row in before[-_ROWS_EACH_SIDE:] + after[:_ROWS_EACH_SIDE]}
        self.rows = sorted(kept.values())
        return bool(len(ends) and ends[-1] > self.high + 1 and packets.line[-1] > max(self.marks, default=0) + 100)


def gather(excerpts: list[Excerpt], batches: Iterable[Batch], maker: RowMaker) -> None:
    waiting, count = excerpts, 0
    for batch in batches if waiting else ():
        rows = maker.rows(batch)
        waiting = [excerpt for excerpt in waiting if not excerpt.take_from(rows, count)]
        count += len(rows)
        if not waiting:
            break
