"""The messages and the frames that the page holds: all of a small capture, and of a large one those near the faults."""

import json
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array
from klipsniff.diagnosis.summary import Summary
from klipsniff.output import cells
from klipsniff.output.panels.colours import nodes_to_draw
from klipsniff.output.panels.marks import Span
from klipsniff.output.panels.wire import WireItems, wire_items
from klipsniff.output.report.focus import Focus
from klipsniff.output.safe import clipped, printable
from klipsniff.output.text.dump_lines import dump_text
from klipsniff.output.text.row_lines import comments, in_words
from klipsniff.output.text.summary_words import party_words
from klipsniff.printer.log.runs import KlippyLog
from klipsniff.printer.redaction.payloads import shared_row
from klipsniff.store.dump_rows import all_dumped
from klipsniff.store.rows import Rows

_MOST_ROWS = 16_000
_MOST_WIRE_ITEMS = 36_000
_MOST_BYTES = 1_700_000  # of rows
_LONGEST_TEXT = 300
_LONGEST_PARTY = 60
_SHUTDOWNS_LISTED = 5


class TableRow(NamedTuple):
    place: float
    line: int
    party: str
    text: str


@dataclass
class PageTraffic:
    rows: list[TableRow] = field(default_factory=list)
    wire: WireItems = field(default_factory=WireItems.none)
    spans: list[Span] | None = None  # that it covers; None if nothing was left out
    note: str = "No message was heard."


class TrafficCollector:
    """It keeps what lies within a radius of the focus, and shrinks that radius whenever there is too much."""

    def __init__(self, summary: Summary, focus: Focus, length: float) -> None:
        self._focus = focus
        self._nodes = nodes_to_draw(summary)
        self._timed = summary.capture["duration"] is not None
        self._rows: list[TableRow] = []
        self._wire = WireItems.none()
        self._left_out = False
        # A first guess, which saves wording rows that would be dropped later.
        share = _MOST_ROWS / max(summary.capture["frames"], 1)
        self._radius = math.inf if share > 0.25 else share * length

    def feed(self, rows: Rows) -> None:
        packets = rows.chunk.packets
        places = packets.time if self._timed else packets.line.astype(np.float64)
        distances = self._focus.distances(places)
        self._left_out |= bool((distances > self._radius).any())
        if not (distances <= self._radius).any():
            return
        items = wire_items(rows, self._nodes, self._timed)
        self._wire = WireItems.concat([self._wire, items.take(~np.isnan(items.end))])
        self._make_room(self._focus.distances(self._wire.end), _MOST_WIRE_ITEMS)
        self._make_room(np.concatenate((self._row_distances(), distances[rows.packet])), _MOST_ROWS)
        near = rows.take(np.flatnonzero(distances[rows.packet] <= self._radius))
        self._rows += _table_rows(near, places)
        self._drop_the_rest()

    def finish(self) -> PageTraffic:
        while _page_bytes(self._rows) > _MOST_BYTES:
            self._make_room(self._row_distances(), len(self._rows) * 4 // 5)
            self._drop_the_rest()
        wire = self._wire.take(self._wire.end.argsort(kind="stable"))
        if not self._left_out:
            return PageTraffic(self._rows, wire, None, "This page holds every frame and every message.")
        note = (
            f"This page holds only {len(self._rows):,} messages and their frames, in the spans that the bar under the "
            "findings shows. Elsewhere the lanes keep the extremes. `klipsniff decode` lists every message."
        )
        return PageTraffic(self._rows, wire, self._focus.spans(max(self._radius, 0)), note)

    def _row_distances(self) -> Array:
        return self._focus.distances(np.array([row.place for row in self._rows], np.float64))

    def _make_room(self, distances: Array, most: int) -> None:
        if np.count_nonzero(distances <= self._radius) > most:
            self._radius = math.nextafter(float(np.partition(distances, most)[most]), -math.inf)
            self._left_out = True

    def _drop_the_rest(self) -> None:
        is_near = (self._row_distances() <= self._radius).tolist()
        self._rows = [row for row, near in zip(self._rows, is_near, strict=True) if near]
        self._wire = self._wire.take(self._focus.distances(self._wire.end) <= self._radius)


def _table_rows(rows: Rows, places: Array) -> list[TableRow]:
    if not len(rows):
        return []
    parties = [clipped(printable(party_words(party)), _LONGEST_PARTY) for party in rows.chunk.parties]
    texts = cells.strings(cells.side_by_side([*in_words(rows), *comments(rows)], len(rows)))
    columns = places[rows.packet].round(6), rows.chunk.packets.line[rows.packet], rows.party
    return [
        TableRow(place if place == place else 0, line, parties[party], clipped(shared_row(text), _LONGEST_TEXT))
        for place, line, party, text in zip(*(column.tolist() for column in columns), texts, strict=True)
    ]


def detail_of_log(log: KlippyLog) -> PageTraffic:
    """The messages that klippy dumped at its latest shutdowns."""
    latest = replace(log, runs=[run for run in log.runs if run.dumps][-_SHUTDOWNS_LISTED:])
    rows = []
    for dumped in (each for own in all_dumped(latest) for each in own.all):
        party = printable(f"{'to' if dumped.row.direction == 'to_node' else 'from'} {dumped.row.node_name}")
        text = clipped(dump_text(dumped), _LONGEST_TEXT)
        rows.append(TableRow(dumped.time, dumped.row.line, clipped(party, _LONGEST_PARTY), text))
    while _page_bytes(rows) > _MOST_BYTES:
        del rows[: len(rows) // 4]
    if not rows:
        return PageTraffic(note="klippy writes messages into its log only at a shutdown. This log has none.")
    return PageTraffic(rows, note="These are the messages that klippy wrote into its log at the latest shutdowns.")


def _page_bytes(rows: list[TableRow]) -> int:
    text = json.dumps(rows)
    return len(text) + 5 * sum(map(text.count, "<>&'"))  # a page spells each of these out in six characters
