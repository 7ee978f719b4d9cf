"""The grammar of candump's screen and log formats. Patterns match shapes, in which `0` is any hex digit."""

import re

import numpy as np

from klipsniff.columns import Array
from klipsniff.sources.frames import CLASSIC_BYTES, ERROR, EXTENDED, FD, FD_BYTES, ID_ERROR, ID_MASK, REMOTE, Origin
from klipsniff.sources.shapes import MARGIN, Fields, Layout, NotAFrame, byte_spans, word

_DATE = r"(?P<year>0000)-(?P<month>00)-(?P<day>00) +(?P<hour>00):(?P<minute>00):"
_START = (
    rf"{MARGIN}(?:\^0 *+)?(?:\( *(?:{_DATE})?(?P<seconds>0{{1,12}})\.(?P<fraction>0{{1,9}})\) *+)?"
    r"(?P<bus>[^ ()#]{1,32}) ++"
)
_ID = r"(?P<id>000|00000000)"
_SCREEN = re.compile(
    rf"{_START}(?:[RT]X +[0-] +[0-] +)?{_ID} +(?:\[(?P<length>00?)\]|\{{(?P<dlc>0)\}})"
    rf"(?: +(?P<remote>{word('remote')} +{word('request')})|(?P<data>(?: +00)*|(?: +0{{8}})+| +00(?:`00)+))"
    rf"(?: +{word('ERRORFRAME')})?[ `]*$"
)
_LOG = re.compile(
    rf"{_START}{_ID}#(?:(?P<remote>[Rr])(?P<length>0)?|(?P<fd>#0)?(?P<data>(?:00\.?)*))(?:_0)?(?: +[RT])?[ `]*$"
)
_ERROR_WORDS = (
    "tx-timeout lost-arbitration controller-problem protocol-violation transceiver-status no-acknowledgement-on-tx "
    "bus-off bus-error restarted-after-bus-off error-counter-tx-rx"
)
# What -e prints under an error frame only spells out the frame's bytes.
_ERROR_DETAIL = re.compile(
    rf"{MARGIN}(?:{'|'.join(map(word, _ERROR_WORDS.split()))}|{word('Error class ')}"
    rf"|0{{8}} +\[0\](?: +00)* +{word('ERRORFRAME')} *$)"
)
# candump's own messages, from its standard error.
_REMARKS = ("DROPCOUNT:", "read: No such device", "read: Network is down")
_REMARK = re.compile(rf"{MARGIN}(?:{'|'.join(map(word, _REMARKS))}|\S+: {word('interface down')})")
_OUTAGE = re.compile(rb"(\w\S*): interface down(?: at (\d{1,11}\.\d{6}))?|read: N")
_ASCII_COLUMN = re.compile(rb" (?<=[0-9A-Fa-f\] ] )['`][^\n]{0,64}['`] *\n")

_STAMPS_TO_JUDGE = 500


class CandumpGrammar:
    def __init__(self, head: bytes, origin: Origin) -> None:
        self._origin = origin
        self._stamps = np.zeros(0, np.float64)
        self._deltas = False

    def tidy(self, text: bytes) -> bytes:
        """Take off what -a appends, which would give every line a shape of its own."""
        return _ASCII_COLUMN.sub(b"\n", text) if b"'" in text or b"`" in text else text

    def layout(self, shape: str) -> Layout | NotAFrame:
        if match := _SCREEN.match(shape):
            data = byte_spans(match, "data")
            fd = len(match["length"] or "") == 2
        elif match := _LOG.match(shape):
            data = byte_spans(match, "data", "00")
            fd = bool(match["fd"])
        elif _REMARK.match(shape):
            return NotAFrame.REMARK
        else:
            return NotAFrame.IGNORED if _ERROR_DETAIL.match(shape) else NotAFrame.UNREADABLE
        if len(data) > (FD_BYTES if fd else CLASSIC_BYTES):
            return NotAFrame.UNREADABLE
        present = [name for name, text in match.groupdict().items() if text]
        decimal = {"year", "month", "day", "hour", "minute", "seconds", "fraction", "length"}
        return Layout(
            numbers={"id": (match.span("id"), 16)} | {key: (match.span(key), 10) for key in present if key in decimal},
            data=data[::-1] if "`" in (match["data"] or "") else data,  # -S
            data_radix=2 if data and data[0][1] - data[0][0] == 8 else 16,  # -i
            bus=match.span("bus"),
            flags=(EXTENDED if len(match["id"]) == 8 else 0) | (REMOTE if match["remote"] else 0) | (FD if fd else 0),
        )

    def interpret(self, layout: Layout, numbers: dict[str, Array], into: Fields, rows: Array) -> Array:
        ids = numbers["id"].astype(np.uint32)
        into.frames.can_id[rows] = ids & ID_MASK
        sound: Array = ids <= (ID_ERROR | ID_MASK if layout.flags & EXTENDED else 0x7FF)
        if layout.flags & EXTENDED:
            into.frames.flags[rows[(ids & ID_ERROR) != 0]] = ERROR
        if "length" in numbers and layout.flags & REMOTE:
            into.frames.length[rows] = np.minimum(numbers["length"], CLASSIC_BYTES)
        elif "length" in numbers:
            sound &= numbers["length"] == len(layout.data)
        if "year" in numbers:
            months = ((numbers["year"] - 1970) * 12 + numbers["month"] - 1).astype(np.int64).astype("datetime64[M]")
            days = months.astype("datetime64[D]").astype(np.int64) + numbers["day"] - 1
            into.seconds[rows] += days * 86400 + numbers["hour"] * 3600 + numbers["minute"] * 60
        return sound

    def remark(self, line: bytes, number: int) -> int:
        if outage := _OUTAGE.search(line):
            # `read:` follows the line that names the interface, where there is one.
            if outage[1] or not any(each.line == number - 1 for each in self._origin.outages[-1:]):
                bus = outage[1].decode(errors="replace") if outage[1] else None
                self._origin.note_outage(number, bus, float(outage[2]) if outage[2] else None)
            return 0
        count = re.search(rb"dropped\s+(\d{1,9})", line)
        return int(count[1]) if count else 1

    def stamps_are_deltas(self, stamps: Array) -> bool:
        """-td looks like -tz. But gaps fall about as often as they rise, and by a lot, which times never do."""
        if len(self._stamps) < _STAMPS_TO_JUDGE:
            seen = self._stamps = np.concatenate((self._stamps, stamps))[:_STAMPS_TO_JUDGE]
            halved = np.count_nonzero(seen[1:] < seen[:-1] / 2)
            fallen = np.count_nonzero(seen[1:] < seen[:-1] * 0.98)
            self._deltas = bool(halved >= max(1, len(seen) // 25) or fallen > max(2, len(seen) // 6))
            self._origin.keeps_time_order = not self._deltas  # candump prints a negative gap as zero
        return self._deltas

    def bus_name(self, text: str) -> str:
        return text
