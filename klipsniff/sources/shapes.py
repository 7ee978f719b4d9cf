"""Parse text logs fast, without a second parser.

A line's *shape* is the line with every hex digit replaced by `0`. A log has few shapes, however long it is:

    (1700000000.123456) can0 108#0811      a line
    (0000000000.000000) 00n0 000#0000      its shape (c and a are hex digits too)

Each chunk of lines is read in four steps.

1. Lines of one length become the rows of a matrix of bytes (`_lines_at`).
2. That matrix is split by shape (`_of_one_shape`). Only the columns in which its lines differ need a look.
3. The format's grammar sees each new shape once, and gives a `Layout`: the columns of each field, and their radix.
4. A `_ColumnReader` takes those columns from all the rows at once, and turns digits into numbers.

A shape does not tell decimal digits from hex ones, so step 4 checks each digit against its radix. A line that fails
is skipped and reported, like one whose shape the grammar does not know. tests/sources/test_formats.py holds every way
of saving a capture against the same frames.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Protocol

import numpy as np

from klipsniff.columns import Array, group_rows
from klipsniff.sources.frames import CLASSIC_BYTES, FD_BYTES, Frames, Origin

Span = tuple[int, int]

_TO_SHAPE = bytes.maketrans(b"123456789abcdefABCDEF\t", b"0" * 21 + b" ")
_MAX_SHAPES = 4096
_LINES_AS_ONE = 32


def shape_of(text: bytes) -> bytes:
    return text.translate(_TO_SHAPE)


def word(text: str) -> str:
    """A pattern for fixed text as it appears in a shape."""
    return re.escape(shape_of(text.encode()).decode())


_JOURNAL = r"\S+(?: +00? +00:00:00\S*)? \S+ [^ :]+:"  # date, host and program
_NUMBERED = (
    r"(?:[^ :()]+[:-])?0+(?:[:-]| (?= *\S))|[^ :()]+:"  # by grep -n, with or without a file's name, or by cat -n
)
# What may stand before a line of a capture. The lazy ?? tries without it first.
MARGIN = rf"[ >`]*+(?:(?:{_JOURNAL}|{_NUMBERED}) *+)??"

# What comes along when a capture is copied from a terminal or a forum post.
_PASTED = re.compile(
    rf"[ >]*(?:$|--$|`+$|```|~~~|\^0$|\[/?{word('code')}\]|(?:\(\S+\) )?(?:\S*@\S+ ?\S* ?)?[$#%] ?(?:\S|$))"
)


class NotAFrame(Enum):
    IGNORED = auto()
    UNREADABLE = auto()
    REMARK = auto()  # the grammar wants to see the line itself


@dataclass
class Layout:
    """Where the fields of one shape lie."""

    numbers: dict[str, tuple[Span, int]] = field(default_factory=dict)  # name -> span, radix
    data: list[Span] = field(default_factory=list)
    data_radix: int = 16
    bus: Span | None = None  # None: an event that has a time but is no frame
    flags: int = 0


class Grammar(Protocol):
    """What a text format must provide. candump.py and asc.py are the two."""

    def tidy(self, text: bytes) -> bytes:
        """Whole lines, less what would only multiply their shapes."""

    def layout(self, shape: str) -> Layout | NotAFrame: ...

    def interpret(self, layout: Layout, numbers: dict[str, Array], into: "Fields", rows: Array) -> Array:
        """Fill `rows` of `into` from the numbers, and return which of them make sense."""

    def remark(self, line: bytes, number: int) -> int:
        """Take note of a REMARK line; returns how many frames it says were dropped."""

    def stamps_are_deltas(self, stamps: Array) -> bool: ...

    def bus_name(self, text: str) -> str: ...


class Fields:
    """One row for each line of a chunk."""

    def __init__(self, count: int, width: int) -> None:
        self.frames = Frames.blank(count, width)
        self.seconds = np.full(count, np.nan, np.float64)
        self.fraction = np.zeros(count, np.float64)


class _ColumnReader:
    """A layout, prepared for reading many lines."""

    def __init__(self, layout: Layout, after_nul: bool) -> None:
        self.layout = layout
        self.after_nul = after_nul
        self.columns: list[int] = []
        radixes: list[int] = []
        self.fields: list[slice] = []
        for (start, end), radix in layout.numbers.values():
            self.fields.append(slice(len(self.columns), len(self.columns) + end - start))
            self.columns += range(start, end)
            radixes += [radix] * (end - start)
        self.number_digits = len(self.columns)
        # Bytes of unequal width are read right-aligned; the column before a short one is blank, and so counts as 0.
        self.byte_digits = max((end - start for start, end in layout.data), default=1)
        for start, end in layout.data:
            self.columns += [max(column, start - 1) for column in range(end - self.byte_digits, end)]
            radixes += [layout.data_radix] * self.byte_digits
        self.radixes = np.array(radixes, np.uint8)[:, None]

    def read(self, lines: Array) -> tuple[dict[str, Array], Array, Array]:
        """The numbers and the data bytes in `lines`, and which lines hold only digits of the right radix."""
        text = lines.T[self.columns]  # a row for each digit, a column for each line
        # A digit has its value in its low four bits. A letter has bit 6 set, and 9 less there. A blank is 0.
        digits = ((text & 15) + 9 * (text >> 6)) * (text >= ord("0"))
        sound = np.asarray((digits < self.radixes).all(axis=0), bool)
        values = [_number(digits[own], int(self.radixes[own.start, 0])) for own in self.fields]
        data = digits[self.number_digits :: self.byte_digits].astype(np.uint16)
        for place in range(1, self.byte_digits):
            data = data * self.layout.data_radix + digits[self.number_digits + place :: self.byte_digits]
        sound &= (data < 256).all(axis=0)
        return dict(zip(self.layout.numbers, values, strict=True)), data.T, sound


def _number(digits: Array, radix: int) -> Array:
    """From a row for each digit."""
    value: Array = digits[0].astype(np.uint32 if radix ** len(digits) <= 1 << 32 else np.float64)
    for digit in digits[1:]:
        value *= radix
        value += digit
    return value.astype(np.float64, copy=False)


class _Shapes(dict[bytes, _ColumnReader | NotAFrame]):
    """Asks the grammar about each shape the first time that it is looked up."""

    def __init__(self, grammar: Grammar) -> None:
        self._grammar = grammar
        self._alike: dict[tuple[str, bool], _ColumnReader | NotAFrame] = {}  # TX and RX lines are read as one

    def __missing__(self, shape: bytes) -> _ColumnReader | NotAFrame:
        # After a power cut the next line follows the NULs directly, and what stands before them is cut short.
        cut = shape.rstrip(b"\0").rfind(b"\0") + 1
        text = " " * cut + shape[cut:].rstrip(b"\0").decode("latin-1")
        layout = self._grammar.layout(text)
        if layout is NotAFrame.UNREADABLE and _PASTED.match(text):
            layout = NotAFrame.IGNORED
        reader = _ColumnReader(layout, after_nul=cut > 1) if isinstance(layout, Layout) else layout
        self[shape] = self._alike.setdefault((repr(layout), cut > 1), reader)
        return self[shape]


def _lines_at(text: bytes, starts: Array, length: int) -> Array:
    """Lines of one length, as the rows of a matrix."""
    # Item i of this view is the `length` bytes from byte i on. Nothing is copied until the lines are picked.
    windows: Array = np.ndarray(len(text) - length + 1, f"V{length}", text, strides=(1,))
    return windows[starts].view(np.uint8).reshape(-1, length)


def _lines_by_reader(
    shapes: _Shapes, text: bytes, starts: Array, ends: Array
) -> Iterator[tuple[_ColumnReader | NotAFrame, Array, Array]]:
    """Each way to read the lines of a chunk, with its rows and its lines."""
    for length, rows in group_rows(ends - starts):
        if length:
            lines = _lines_at(text, starts[rows], length)
            groups = [(shapes[shape_of(lines[alike[0]].tobytes())], alike) for alike in _of_one_shape(lines)]
            if all(reader is groups[0][0] for reader, _ in groups):
                yield groups[0][0], rows, lines
            else:
                yield from ((reader, rows[alike], lines.take(alike, axis=0)) for reader, alike in groups)


def _of_one_shape(lines: Array) -> list[Array]:
    """Lines of one length mostly differ in their digits alone, or in one more column."""
    columns = lines.T[_varying(lines)]
    # Bytes wrap below 0, so one comparison tests a range. Bit 0x20 makes a letter lower case.
    is_digit = (columns - np.uint8(ord("0")) < 10) | ((columns | 0x20) - np.uint8(ord("a")) < 6)
    if not (telling := ~is_digit.all(axis=1)).any():
        return [np.arange(len(lines), dtype=np.intp)]
    # A column that holds a digit in every line says nothing of the shape. The others do.
    shapes = np.where(is_digit[telling], np.uint8(ord("0")), columns[telling])
    packed = np.ascontiguousarray(shapes.T).view(f"V{len(shapes)}")[:, 0]
    keys = shapes[0] if len(shapes) == 1 else np.unique(packed, return_inverse=True)[1]
    return [alike for _, alike in group_rows(keys)]


def _varying(lines: Array) -> Array:
    """The columns in which some lines differ. A column does if its least and its greatest byte differ.

    NumPy reduces long rows much faster, so 32 lines are laid side by side. That leaves 32 rows of each extreme.
    """
    whole = len(lines) // _LINES_AS_ONE * _LINES_AS_ONE
    wide = lines[:whole].reshape(-1, _LINES_AS_ONE * lines.shape[1])
    length = lines.shape[1]
    extremes = [each.reshape(-1, length) for each in ((wide.min(axis=0), wide.max(axis=0)) if whole else ())]
    few = np.concatenate([*extremes, lines[whole:]])
    return np.flatnonzero((few != few[0]).any(axis=0))


class ShapeReader:
    """Turns chunks of whole lines into frames, by one grammar."""

    def __init__(self, grammar: Grammar, origin: Origin) -> None:
        self._grammar = grammar
        self._origin = origin
        self._shapes = _Shapes(grammar)
        self._lines = 0
        self._dropped = 0
        self._base: float | None = None  # whole seconds, taken off early so that no microsecond is rounded away
        self._first = np.nan
        self._elapsed = 0.0

    def read(self, text: bytes) -> Frames:
        if len(self._shapes) > _MAX_SHAPES:
            self._shapes = _Shapes(self._grammar)
        ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))
        if not (count := len(ends)):
            return Frames.blank()
        starts = np.concatenate(([0], ends[:-1] + 1))
        groups = list(_lines_by_reader(self._shapes, text, starts, ends))
        wide = any(
            isinstance(reader, _ColumnReader) and len(reader.layout.data) > CLASSIC_BYTES for reader, *_ in groups
        )
        fields = Fields(count, FD_BYTES if wide else CLASSIC_BYTES)
        fields.frames.line = np.arange(self._lines + 1, self._lines + 1 + count, dtype=np.int64)
        self._lines += count
        is_frame = np.zeros(count, bool)
        skipped = np.zeros(count, bool)
        remarks: list[int] = []
        for reader, rows, lines in groups:
            if isinstance(reader, _ColumnReader):
                sound = self._fill(reader, lines, fields, rows)
                is_frame[rows] = sound & (reader.layout.bus is not None)
                skipped[rows] = ~sound | reader.after_nul
            elif reader is NotAFrame.UNREADABLE:
                skipped[rows] = True
            elif reader is NotAFrame.REMARK:
                remarks += rows.tolist()
        for row in sorted(remarks):
            dropped = self._grammar.remark(text[starts[row] : ends[row]], int(fields.frames.line[row]))
            fields.frames.dropped[row] = dropped
        self._origin.skip(fields.frames.line[skipped].tolist())
        self._set_times(fields, is_frame)
        self._carry_drops(fields.frames.dropped, is_frame)
        return fields.frames if is_frame.all() else fields.frames.take(is_frame)

    def _fill(self, reader: _ColumnReader, lines: Array, fields: Fields, rows: Array) -> Array:
        layout = reader.layout
        frames = fields.frames
        numbers, data, sound = reader.read(lines)
        frames.flags[rows] = layout.flags
        frames.length[rows] = len(layout.data)
        padded = np.zeros((len(rows), frames.data.shape[1]), np.uint8)
        padded[:, : len(layout.data)] = data
        frames.data.view(f"V{padded.shape[1]}")[:, 0][rows] = padded.view(f"V{padded.shape[1]}")[:, 0]  # row by row
        if "seconds" in numbers:
            start, end = layout.numbers["fraction"][0]
            fields.seconds[rows] = numbers["seconds"]
            fields.fraction[rows] = numbers["fraction"] / 10.0 ** (end - start)
        sound &= self._grammar.interpret(layout, numbers, fields, rows)
        if not sound.all():
            fields.seconds[rows[~sound]] = np.nan
            lines = lines[sound]
            rows = rows[sound]
        if layout.bus and len(rows):
            frames.bus[rows] = self._buses(lines[:, slice(*layout.bus)])
        return sound

    def _buses(self, columns: Array) -> Array:
        names = np.ascontiguousarray(columns).view(f"S{columns.shape[1]}")[:, 0]
        if names.tobytes() == names[:1].tobytes() * len(names):
            distinct = names[:1]
            which = np.zeros(1, np.intp)
        else:
            distinct, which = np.unique(names, return_inverse=True)
        texts = (self._grammar.bus_name(name.decode(errors="replace")) for name in distinct.tolist())
        return np.array([self._origin.bus_index(text) for text in texts], np.uint8)[which]

    def _set_times(self, fields: Fields, is_frame: Array) -> None:
        timed = ~np.isnan(fields.seconds)
        if not timed.any():
            return
        seconds = fields.seconds[timed]
        fraction = fields.fraction[timed]
        if self._base is None:
            self._base = float(seconds[0])
        summed = self._elapsed + np.cumsum(seconds + fraction, dtype=np.float64)
        self._elapsed = float(summed[-1])
        deltas = self._grammar.stamps_are_deltas(seconds + fraction)
        time = fields.frames.time
        time[timed] = summed - self._base if deltas else seconds - self._base + fraction
        if self._origin.start is None and (timed & is_frame).any():
            self._first = float(time[timed & is_frame][0])
            self._origin.start = self._base + self._first
        fields.frames.time = np.round(time - self._first, 6) + 0.0  # adding zero turns -0.0 into 0.0

    def _carry_drops(self, dropped: Array, is_frame: Array) -> None:
        """Move each count of dropped frames from its own line to the next frame."""
        if not self._dropped and not dropped.any():
            return
        total = np.cumsum(dropped, dtype=np.int64) + self._dropped
        at_frames = total[is_frame]
        dropped[is_frame] = np.diff(at_frames, prepend=0)
        self._dropped = int(total[-1] - (at_frames[-1] if len(at_frames) else 0))


def byte_spans(match: re.Match[str], group: str, pattern: str = "0+") -> list[Span]:
    start = match.start(group)
    return [(start + byte.start(), start + byte.end()) for byte in re.finditer(pattern, match[group] or "")]
