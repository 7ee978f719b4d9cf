"""The grammar of Vector ASC logs. Patterns match shapes, in which `0` is any hex digit.

python-can's reader is not used: it loses the first frame after a short header, and ignores `timestamps relative`.
"""

import re

import numpy as np

from klipsniff.columns import Array
from klipsniff.sources.frames import CLASSIC_BYTES, ERROR, EXTENDED, FD, FD_BYTES, ID_MASK, REMOTE, Extent, Origin
from klipsniff.sources.shapes import MARGIN, Fields, Layout, NotAFrame, byte_spans, word

_TIME = MARGIN + r"(?P<seconds>0{1,12})[.,](?P<fraction>0{1,9}) ++"
_BUS = r"(?P<bus>0{1,3}) ++"
_DIRECTION = r"(?i:[RT]x) ++"
_ID = r"(?P<id>0{1,10})(?P<extended>[xX])?"
_BODY = r"(?:(?P<remote>[rR])(?: +(?P<dlc>0{1,2}))?|0 +(?P<length>0{1,2})(?P<data>(?: +0{1,3})*))"
_CLASSIC = re.compile(rf"{_TIME}{_BUS}{_ID} +{_DIRECTION}{_BODY}(?: +\w+ +=.*|[ `]*)$")
_SYMBOLIC = re.compile(rf"{_TIME}{_BUS}\w+ +{_DIRECTION}{_BODY} +\w+ +=.* {word('ID')} += +{_ID} *$")
_FD_START = rf"{_TIME}{word('CANFD')} +{_BUS}{_DIRECTION}"
# After the data come the duration, the length in bits, the flags, the CRC and up to four words of bit timing.
_FD = (
    rf"{_FD_START}{_ID} +(?:\S+ +)??0 +0 +(?P<dlc>00?) +(?P<length>00?)(?P<data>(?: +{{byte}})*)"
    r"(?: +0+ +0+ +(?P<flags>0{1,8})(?: +0+){trailing})? *$"
)
_FD_BY_BASE = {
    16: re.compile(_FD.replace("{byte}", "00(?!0)").replace("{trailing}", "*")),
    10: re.compile(_FD.replace("{byte})*", "0{1,3})*?").replace("{trailing}", "{5}")),
}
_ERROR = re.compile(rf"{_TIME}(?:{word('CANFD')} +)?{_BUS}(?:{_DIRECTION})?(?i:{word('ErrorFrame')})")
_CUT_FRAME = re.compile(rf"{_TIME}(?:{word('CANFD')}|{_BUS}{_ID}(?: +{_DIRECTION}| +(?i:[RT]x?) *$| *$)|0* *$)")
_EVENT = re.compile(_TIME)
_HEADER_WORDS = ("date ", "base ", "internal events", "no internal events", "Begin Trigger", "End Trigger", "//")
_HEADER = re.compile(rf"{MARGIN}(?i:{'|'.join(map(word, _HEADER_WORDS))})")

_BASE_LINE = re.compile(rb"^[ \t>]*base\s+(hex|dec)(?:[ \t]+timestamps\s+(absolute|relative))?", re.M | re.I)
_DECIMAL_BYTE = re.compile(rb"[RT]x\s+d\s+\d+(?:[ \t]+\d\d)*[ \t]+(?:\d|\d{3})[ \t]+\d")

CUT_COMMENT = "// klipsniff cut:"
_CUT = re.compile(rb"%s (span|thinned)" % CUT_COMMENT.encode())

_FLAG_REMOTE = 0x10
_FLAG_FD = 0x1000


def has_asc_header(head: bytes) -> bool:
    return bool(_BASE_LINE.search(head))


class AscGrammar:
    def __init__(self, head: bytes, origin: Origin) -> None:
        header = _BASE_LINE.search(head)
        decimal = header[1].lower() == b"dec" if header else bool(_DECIMAL_BYTE.search(head, 0, 1 << 16))
        self._base = 10 if decimal else 16
        self._relative = bool(header and (header[2] or b"").lower() == b"relative")
        if cut := _CUT.search(head, 0, 4096):
            origin.extent = Extent(cut[1].decode())

    def tidy(self, text: bytes) -> bytes:
        return text

    def layout(self, shape: str) -> Layout | NotAFrame:
        if match := _CLASSIC.match(shape) or _FD_BY_BASE[self._base].match(shape):
            return self._frame(match, id_radix=self._base)
        if match := _SYMBOLIC.match(shape):
            return self._frame(match, id_radix=10)
        if match := _ERROR.match(shape):
            return Layout(_time_of(match), bus=match.span("bus"), flags=ERROR)
        if not _CUT_FRAME.match(shape) and (match := _EVENT.match(shape)):
            return Layout(_time_of(match))
        return NotAFrame.IGNORED if _HEADER.match(shape) else NotAFrame.UNREADABLE

    def _frame(self, match: re.Match[str], id_radix: int) -> Layout | NotAFrame:
        groups = match.groupdict()
        data = byte_spans(match, "data")
        if len(data) > FD_BYTES or (self._base == 16 and any(end - start != 2 for start, end in data)):
            return NotAFrame.UNREADABLE
        fd_line = "flags" in groups
        radixes = {"id": id_radix, "dlc": 16, "length": 10 if fd_line else self._base, "flags": 16}
        flags = (EXTENDED if match["extended"] else 0) | (REMOTE if groups.get("remote") else 0)
        return Layout(
            _time_of(match) | {name: (match.span(name), radix) for name, radix in radixes.items() if groups.get(name)},
            data,
            self._base,
            bus=match.span("bus"),
            flags=flags | (FD if len(data) > CLASSIC_BYTES or (fd_line and not groups["flags"]) else 0),
        )

    def interpret(self, layout: Layout, numbers: dict[str, Array], into: Fields, rows: Array) -> Array:
        if "id" not in numbers:
            return np.ones(len(rows), bool)
        frames = into.frames
        sound: Array = numbers["id"] <= (ID_MASK if layout.flags & EXTENDED else 0x7FF)
        frames.can_id[rows] = np.minimum(numbers["id"], ID_MASK)
        if "length" in numbers:
            # A classic frame may declare up to 15 and still carries 8 bytes.
            most = 15 if len(layout.data) == CLASSIC_BYTES and "dlc" not in numbers else len(layout.data)
            sound &= (numbers["length"] >= len(layout.data)) & (numbers["length"] <= most)
        if "flags" in numbers:
            flags = numbers["flags"].astype(np.int64)
            frames.flags[rows[(flags & _FLAG_FD) != 0]] |= FD
            frames.flags[rows[(flags & _FLAG_REMOTE) != 0]] |= REMOTE
        if "dlc" in numbers:
            remote = (frames.flags[rows] & REMOTE) != 0
            frames.length[rows[remote]] = np.minimum(numbers["dlc"][remote], CLASSIC_BYTES)
        return sound

    def remark(self, line: bytes, number: int) -> int:
        return 0

    def stamps_are_deltas(self, stamps: Array) -> bool:
        return self._relative

    def bus_name(self, text: str) -> str:
        return f"can{max(int(text) - 1, 0)}" if text.isdigit() else text


def _time_of(match: re.Match[str]) -> dict[str, tuple[tuple[int, int], int]]:
    return {name: (match.span(name), 10) for name in ("seconds", "fraction")}
