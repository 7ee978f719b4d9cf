"""Text from whole columns at once.

A column of text is an array of byte strings of one width, in which NUL bytes count as nothing wherever they stand. So
numbers come from tables of digits, columns are set side by side, and one pass at the end closes the gaps.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from klipsniff.columns import Array, Coded, Hex

Part = Array | str  # a column of text, or the same text in every row

ROWS_AT_ONCE = 16_384  # so that they stay in the processor's cache

_GROUP = 10_000


def _table(texts: Sequence[str]) -> Array:
    return np.array([text.encode(errors="backslashreplace") for text in texts] or [b""], np.bytes_)


@cache
def _groups(padding: int) -> tuple[Array, Array]:
    """Four digits for each number, and from 10,000 on with its zeros; for a number's last group, and for the others."""
    numbers = np.arange(_GROUP, dtype=np.uint16)[:, None]
    places = np.array([1000, 100, 10, 1], np.uint16)
    digits = (numbers // places % 10 + ord("0")).astype(np.uint8)
    last, other = (np.where(numbers >= least, digits, np.uint8(padding)) for least in (places * (places > 1), places))
    return np.concatenate((last, digits)).view("S4").ravel(), np.concatenate((other, digits)).view("S4").ravel()


@cache
def _decimals(trimmed: bool) -> tuple[Array, Array]:
    """The first three decimals, and from 1,000 on with their trailing zeros; and the next three."""
    whole = [f"{number:03}" for number in range(1000)]
    short = [text.rstrip("0") for text in whole] if trimmed else whole
    return _table([f".{text or '0'}" for text in short] + [f".{text}" for text in whole]), _table(short)


def side_by_side(parts: Sequence[Part], count: int) -> Array:
    pieces = [part.encode(errors="backslashreplace") if isinstance(part, str) else part for part in parts]
    pattern = b"".join(each if isinstance(each, bytes) else bytes(each.itemsize) for each in pieces) or b"\0"
    buffer = bytearray(pattern) * count
    start = 0
    for each in pieces if count else ():
        if not isinstance(each, bytes):
            np.ndarray(count, f"V{each.itemsize}", buffer, start, (len(pattern),))[:] = each.view(f"V{each.itemsize}")
        start += len(each) if isinstance(each, bytes) else each.itemsize
    return np.frombuffer(buffer, f"S{len(pattern)}")


def closed_up(cells: Array) -> bytes:
    return cells.tobytes().translate(None, b"\0")


def strings(cells: Array) -> list[str]:
    return [each.replace(b"\0", b"").decode() for each in cells.tolist()]


def labels(column: Coded, text_of: Callable[[Any], str] = str) -> Part:
    if len(column.values) > len(column):
        column = Coded.of(column.tolist())
    if len(column) and column.codes.min() == column.codes.max():
        return text_of(column.values[column.codes[0]])
    texts = [text_of(each) for each in column.values]
    return texts[0] if len(set(texts)) == 1 else _table(texts).take(column.codes)


def unless(hidden: Array, cells: Array, instead: str = "") -> Array:
    if not hidden.any():
        return cells
    cells = cells.astype(f"S{max(cells.itemsize, len(instead))}")
    cells[hidden] = instead.encode()
    return cells


def digits(numbers: Array, width: int = 0) -> list[Part]:
    """Whole numbers of no sign. `width`, a multiple of four, aligns them to the right."""
    (last, other) = _groups(ord(" ") if width else 0)
    largest = int(numbers.max(initial=0))
    rest: Array = numbers.astype(np.uint32 if largest < 1 << 32 else np.uint64)
    parts: list[Part] = []
    for place in range(max(-(-len(str(largest)) // 4), width // 4)):
        table = last
        if place:  # beyond `width`, there is no padding
            table = other if place < width // 4 else _groups(0)[1]
        if largest < _GROUP:
            parts.append(table.take(rest.astype(np.intp)) if largest or not place else "    ")
            largest = 0
        else:
            higher = rest // _GROUP
            largest = largest // _GROUP
            parts.append(table.take((rest - higher * _GROUP + (higher > 0) * np.uint32(_GROUP)).astype(np.intp)))
            rest = higher
    return parts[::-1]


def _signs(negative: Array) -> list[Part]:
    return [(negative * np.uint8(ord("-"))).view("S1")] if negative.any() else []


def integers(numbers: Array) -> list[Part]:
    signs = _signs(numbers < 0)
    return signs + digits(np.abs(numbers) if signs else numbers)


def reals(numbers: Array, missing: str = "", trimmed: bool = True, width: int = 0) -> list[Part]:
    """With six decimals, less their trailing zeros if `trimmed`. `width` is that of the whole part."""
    unknown = ~(np.abs(numbers) < 1e12)
    if unknown.all():
        return [missing]
    millionths = np.rint(np.where(unknown, 0, numbers) * 1e6).astype(np.int64)
    size = np.abs(millionths)
    (first, second) = _decimals(trimmed)
    whole = size // 1_000_000
    thousandths = size // 1000
    low = size - thousandths * 1000
    high = thousandths - whole * 1000 + 1000 * (low > 0)
    parts = [
        *_signs(millionths < 0),
        *digits(whole, width),
        first.take(high.astype(np.intp)),
        second.take(low.astype(np.intp)),
    ]
    return [unless(unknown, side_by_side(parts, len(numbers)), missing)] if unknown.any() else parts


def hexadecimal(column: Hex, separator: str = "", widths: Array | None = None) -> Array:
    """Each byte after `separator`. `widths`, in bytes of data, pads them with spaces."""
    most = int((column.lengths if widths is None else np.maximum(column.lengths, widths)).max(initial=1))
    size = 2 + len(separator)
    pairs = _pairs(separator).take(column.data[:, :most]).view(np.uint8).reshape(len(column), most * size)
    shown = np.arange(most * size, dtype=np.intp) // size < np.arange(most + 1, dtype=np.intp)[:, None]
    pairs *= (filled := shown.take(column.lengths, axis=0))
    if widths is not None:
        pairs += (shown.take(widths, axis=0) > filled) * np.uint8(ord(" "))
    cells: Array = pairs.view(f"S{most * size}").ravel()
    return cells


@cache
def _pairs(separator: str) -> Array:
    return _table([f"{separator}{byte:02x}" for byte in range(256)])


def interleaved(before: Array, between: Array, counts: Array, after: Array) -> Array:
    """Bytes: each cell of `before`, then so many of `between`, then one of `after`."""
    sizes = before.itemsize + counts * between.itemsize + after.itemsize
    ends = np.cumsum(sizes, dtype=np.intp)
    text = np.zeros(int(ends[-1]), np.uint8)
    owners = np.repeat(np.arange(len(counts), dtype=np.intp), counts)
    places = (
        (owners + 1) * before.itemsize
        + owners * after.itemsize
        + np.arange(len(between), dtype=np.intp) * between.itemsize
    )
    for cells, starts in ((before, ends - sizes), (between, places), (after, ends - after.itemsize)):
        put(text, starts, cells)
    return text


def put(text: Array, starts: Array, records: Array) -> None:
    """Write each record at its place in an array of bytes."""
    if len(records):
        kind = f"V{records.itemsize}"
        np.ndarray(len(text) - records.itemsize + 1, kind, text, strides=(1,))[starts] = records.view(kind)


def gathered(count: int, groups: Sequence[tuple[Array, Array]]) -> Array:
    """One column from the cells of several sets of rows."""
    cells = np.zeros(count, f"S{max((each.itemsize for _, each in groups), default=1)}")
    for rows, each in groups:
        np.ndarray(count, f"V{each.itemsize}", cells, 0, (cells.itemsize,))[rows] = each.view(f"V{each.itemsize}")
    return cells
