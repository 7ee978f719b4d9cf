"""Rows as aligned text."""

import re
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import starmap

import numpy as np

from klipsniff.columns import Array, Coded, Hex, distinct_values
from klipsniff.output import cells
from klipsniff.output.cells import Part
from klipsniff.output.safe import printable
from klipsniff.output.tables.lines import parts_of
from klipsniff.printer.printer import Printer
from klipsniff.protocol.packets import RECOVERED, RETRANSMIT
from klipsniff.store.chunk import Party, RowObject
from klipsniff.store.filters.context import Picked
from klipsniff.store.rows import Rows
from klipsniff.vocabulary import KINDS

Escape = Callable[[str], str]  # for text that goes inside a string of CSV or JSON

_PLAIN_VALUE = re.compile(r"[\w.,:?/+-]+")
_RESET = "\x1b[0m"
_DIM = "\x1b[2m"
_COLOURS = {
    "command": "\x1b[36m",
    "response": "\x1b[32m",
    "output": "\x1b[32m",
    "ack": _DIM,
    "nak": "\x1b[33m",
    "admin": "\x1b[35m",
    "katapult": "\x1b[34m",
    "undecoded": "",
    "invalid": "\x1b[1;31m",
    "error": "\x1b[31m",
    "foreign": _DIM,
}
_MARKS = ("resent", "recovered", "inferred")  # by bit
_MARK_WORDS = [
    "",
    *(f"[{', '.join(word for bit, word in enumerate(_MARKS) if bits >> bit & 1)}]" for bits in range(1, 8)),
]
_SELF_EVIDENT = ("command", "response", "output")
_DECIMALS = {"°C": 1, "mm": 3, "rpm": 0, None: 3}


def marks(rows: Rows) -> Coded:
    bits = [
        each.view(np.uint8) << bit
        for bit, each in enumerate((rows.marked(RETRANSMIT), rows.marked(RECOVERED), rows.array("inferred")))
    ]
    return Coded(_MARK_WORDS, bits[0] | bits[1] | bits[2])


def text_value(value: object) -> str:
    if not isinstance(value, str) or _PLAIN_VALUE.fullmatch(value):
        return str(value)
    return '"' + printable(value.replace('"', '\\"')) + '"'


def _messages(rows: Rows, escape: Escape = str, with_kind: bool = False) -> Array:
    """Each row's name and parameters."""
    groups = []
    for own, name, params in rows.contents.groups:
        parts: list[Part] = [escape(printable(name))] if name else []
        for param, column in params.items():
            parts += [
                (" " if parts else "") + escape(f"{printable(param)}="),
                *parts_of(column, lambda each: escape(text_value(each))),
            ]
            if isinstance(column, Hex):
                parts.append(cells.labels(Coded(["", escape('""')], (column.lengths == 0).view(np.uint8))))
        if with_kind:
            gap = " " if parts else ""
            words = ["" if kind in _SELF_EVIDENT else kind + gap for kind in KINDS]
            parts.insert(0, cells.labels(Coded(words, rows.kind[own])))
        groups.append((own, cells.side_by_side(parts, len(own))))
    return cells.gathered(len(rows), groups)


def in_words(rows: Rows, escape: Escape = str) -> list[Part]:
    """Each row, where no column stands beside it to give the kind."""
    return [_messages(rows, escape, with_kind=True), cells.labels(marks(rows), lambda words: words and f" {words}")]


def payload_comments(rows: Rows, escape: Escape = str) -> Part:
    return cells.labels(rows.details, lambda each: escape(f"  # {printable(each.comment)}") if each else "")


def comments(rows: Rows, start: str = "", end: str = "") -> list[Part]:
    """What each row's payload means; else its oid's name in the config and its value in real units; else its kind."""
    made = rows.objects
    details = rows.details
    signals = np.where(details.codes > 0, np.nan, rows.array("signal_value"))
    pairs = [(each, valued) for each in made.values for valued in (False, True)]
    codes = np.where(details.codes > 0, len(pairs) + details.codes - 1, 2 * made.codes + ~np.isnan(signals))

    def opening(each: RowObject | None, valued: bool) -> str:
        if not each:
            return ""
        words = f"{each.name} ({each.text})" if each.name else each.text
        if valued:
            words = f"{each.name}: "
        return f"{start}  # {printable(words)}" if words else ""

    def closing(each: RowObject | None, valued: bool) -> str:
        return (f" {printable(each.unit)}" if valued and each.unit else "") + end if each else ""

    openings = [*starmap(opening, pairs), *(f"{start}  # {printable(each.comment)}" for each in details.values[1:])]
    closings = [*starmap(closing, pairs), *[end] * (len(details.values) - 1)]
    scales = np.array([10.0 ** _DECIMALS.get(each and each.unit, 3) for each in made.values], np.float64)[made.codes]
    return [
        cells.labels(Coded(openings, codes)),
        *cells.reals(np.rint(signals * scales) / scales),
        cells.labels(Coded(closings, codes)),
    ]


def timing(rows: Rows, start: str = "", end: str = "") -> list[Part]:
    """How early a command came, or how long an answer took. `start` and `end` go around the mark of a late one."""
    lead, reply, trip = (rows.array(name) for name in ("lead_time", "reply_time", "round_trip"))
    codes = np.select([lead < 0, lead >= 0, reply == reply, trip == trip], [1, 2, 3, 4], 0).astype(np.uint8)
    ms = np.choose(codes, [lead, -lead, lead, reply, trip]) * 1000
    scale = np.where(ms < 10, 100, 10)
    return [
        cells.labels(Coded(["", f"  {start}[LATE by ", "  (", "  (reply after ", "  (round trip "], codes)),
        *cells.reals(np.rint(ms * scale) / scale),
        cells.labels(Coded(["", f" ms]{end}", " ms early)", " ms)", " ms)"], codes)),
    ]


def gap_lines(after_gap: Array | None, rows: slice) -> Part:
    """As grep puts them between its groups of lines."""
    return "" if after_gap is None else cells.labels(Coded(["", "--\n"], after_gap[rows].view(np.uint8)))


def places(times: Array, lines: Array) -> list[Part]:
    """The columns of the time and the line."""
    if (times < 0).any():
        seconds: list[Part] = [
            cells.labels(Coded.of(times.tolist()), lambda time: f"{time:12.6f}".replace("nan", "  -"))
        ]
    else:
        indent = cells.labels(Coded([" ", ""], (times >= 10_000).view(np.uint8)))
        seconds = [indent, *cells.reals(times, f"{'-':>11}", trimmed=False, width=4)]
    return [*seconds, " ", *cells.digits(lines, width=8), "  "]


def brief_lines(rows: Rows) -> list[str]:
    """For a narrow screen: the time, the node and the message."""
    arrows = {"to_node": "->", "from_node": "<-", None: "  "}
    nodes = [
        f"{arrows[each.direction]} {printable(str(each.name or each.node or '')):<6} " for each in rows.chunk.parties
    ]
    times = cells.labels(Coded.of(rows.array("time").tolist()), lambda time: f"{time:9.4f} ".replace("nan", "  -"))
    parts = [times, cells.labels(Coded(nodes, rows.party)), *in_words(rows), *timing(rows), *comments(rows), "\n"]
    return cells.closed_up(cells.side_by_side(parts, len(rows))).decode().split("\n")[:-1]


class PartyColumn:
    """The bus, the direction and the node, in a fixed width."""

    def __init__(self, printer: Printer) -> None:
        self._printer = printer

    @cached_property
    def _width(self) -> int:
        """It is fixed only now, since a piped pcapng brings its names with it."""
        return 11 + max((len(printable(name)) + 1 for name in self._printer.names.values()), default=0)

    @property
    def heading(self) -> str:
        return f"{'bus':<5} {'node':<{self._width}}"

    def text(self, party: Party) -> str:
        arrow = {"to_node": "host -> ", "from_node": "host <- ", None: ""}[party.direction]
        node = " ".join(printable(str(part)) for part in (party.node, party.name) if part is not None)
        unnamed = {"to_node": "all", "from_node": "?", None: ""}[party.direction]
        return f"{printable(party.bus or ''):<5} {arrow + (node or unnamed):<{self._width}}"


class TextLines:
    def __init__(self, printer: Printer, colour: bool) -> None:
        self._party = PartyColumn(printer)
        self._colour = colour

    def header(self) -> bytes:
        return f"{'time':>12} {'line':>8}  {self._party.heading} seq {'kind':<9} message\n".encode()

    def render(self, picked: Picked[Rows]) -> Iterator[bytes]:
        for start in range(0, len(picked.rows), cells.ROWS_AT_ONCE):
            own = picked.rows.take(place := slice(start, start + cells.ROWS_AT_ONCE))
            yield cells.closed_up(cells.side_by_side([gap_lines(picked.after_gap, place), *self._parts(own)], len(own)))

    def _parts(self, rows: Rows) -> list[Part]:
        packets = rows.chunk.packets
        (dim, reset, marked, late) = (_DIM, _RESET, _COLOURS["nak"], _COLOURS["invalid"]) if self._colour else [""] * 4
        keys, codes = distinct_values((rows.party * len(KINDS) + rows.kind) * 17 + packets.seq.take(rows.packet) + 1)
        middles = [
            self._middle(rows.chunk.parties[key // 17 // len(KINDS)], KINDS[key // 17 % len(KINDS)], key % 17 - 1)
            for key in keys.tolist()
        ]
        return [
            *places(packets.time.take(rows.packet), packets.line.take(rows.packet)),
            cells.labels(Coded(middles, codes)),
            _messages(rows),
            reset,
            cells.labels(marks(rows), lambda words: words and f"{marked}  {words}{reset}"),
            *timing(rows, late, reset),
            *comments(rows, dim, reset),
            "\n",
        ]

    def _middle(self, party: Party, kind: str, seq: int) -> str:
        word = kind if kind in ("ack", "nak") else f"{kind:<9} "
        return f"{self._party.text(party)} {'' if seq < 0 else seq:>3} {_COLOURS[kind] if self._colour else ''}{word}"
