"""Frames in candump's log format, which klipsniff, can-utils, python-can and Wireshark all read."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from klipsniff.columns import Coded, distinct_values
from klipsniff.output import cells
from klipsniff.sources.frames import CLASSIC_BYTES, ERROR, FD, REMOTE, THINNED_SUFFIX, Frames, Origin, Outage, id_text

_INTERFACE_NAME = re.compile(r"[\w.-]{1,15}", re.A)
_PLACES = 10 ** np.arange(15, -1, -1, dtype=np.int64)  # of ten digits of seconds, and six of microseconds
_HEX = np.array([f"{byte:02X}" for byte in range(256)], "S2")
_KINDS = ["", "#0", "R", *(f"R{length}" for length in range(1, 256))]


def with_outages(
    frames: Frames, origin: Origin, outages: Sequence[Outage], dropped_before: int = 0, is_thinned: bool = False
) -> bytes:
    """With candump's own words where an interface went down."""
    names = _names(origin, THINNED_SUFFIX * is_thinned)
    text = b""
    for outage in outages:
        count = int(frames.line.searchsorted(outage.line, "right"))
        text += _with_drops(frames.take(slice(count)), origin, names, dropped_before)
        name = names[origin.buses.index(outage.bus)] if outage.bus in origin.buses else outage.bus
        time = "" if outage.timestamp is None else f" at {outage.timestamp:.6f}"
        text += f"{name}: interface down{time}\n".encode() if name else b"read: No such device\n"
        frames, dropped_before = frames.take(slice(count, None)), dropped_before + sum(frames.dropped[:count].tolist())
    return text + _with_drops(frames, origin, names, dropped_before)


def _names(origin: Origin, suffix: str) -> list[str]:
    names = enumerate(name + suffix for name in origin.buses)
    return [name if _INTERFACE_NAME.fullmatch(name) else f"can{index}{suffix}" for index, name in names]


def _with_drops(frames: Frames, origin: Origin, names: list[str], dropped_before: int) -> bytes:
    text = b""
    cuts = np.flatnonzero(frames.dropped).tolist()
    for start, stop in itertools.pairwise([0, *cuts, len(frames)]):
        if start < stop and (dropped := int(frames.dropped[start])):
            dropped_before += dropped
            bus = names[frames.bus[start]]
            text += (
                f"DROPCOUNT: dropped {dropped} CAN frames on '{bus}' socket (total drops {dropped_before})\n".encode()
            )
        text += _lines(frames.take(slice(start, stop)), origin, names) if start < stop else b""
    return text


def _lines(frames: Frames, origin: Origin, names: list[str]) -> bytes:
    """Such as `(1700000000.000123) can0 108#0811`."""
    count = len(frames)
    is_timed = ~np.isnan(frames.time)
    digits = (origin.microseconds(frames)[:, None] // _PLACES % 10 + ord("0")).astype(np.uint8)
    whole = digits[:, :-6].copy().view("S10")[:, 0]
    fraction = digits[:, -6:].copy().view("S6")[:, 0]
    stamps = cells.unless(~is_timed, cells.side_by_side(["(", whole, ".", fraction, ") "], count))
    words, codes = distinct_values(frames.id_words())
    is_remote = frames.flags & REMOTE != 0
    is_error = frames.flags & ERROR != 0
    # What stands between the id and the data: FD's flags, or a remote frame's length.
    kinds = np.where(is_remote, frames.length.astype(np.intp) + 2, frames.flags & FD != 0)
    lengths = np.where(is_remote, 0, np.where(is_error, CLASSIC_BYTES, frames.length))
    data = _HEX[frames.data]
    data[np.arange(data.shape[1], dtype=np.intp) >= lengths[:, None]] = b""
    parts = [
        stamps,
        cells.labels(Coded(names, frames.bus)),
        cells.labels(Coded(words.tolist(), codes), lambda word: f" {id_text(word)}#"),
        cells.labels(Coded(_KINDS, kinds)),
        data.view(f"S{2 * data.shape[1]}")[:, 0],
        "\n",
    ]
    return cells.closed_up(cells.side_by_side(parts, count))
