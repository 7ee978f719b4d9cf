"""Frames in candump's log format, which klipsniff and can-utils both read.

Stored format 1 has candump's own line where an interface went down. Format 2 adds the time to it, as in
`can0: interface down at 1700000000.000000`. can-utils pass over that line either way.
"""

import contextlib
import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from klipsniff.columns import Coded, distinct_values
from klipsniff.errors import KlipsniffError, Warn, cause_of
from klipsniff.output import cells
from klipsniff.sources.frames import CLASSIC_BYTES, ERROR, FD, REMOTE, Frames, Origin, Outage, id_text

_INTERFACE_NAME = re.compile(r"[\w.-]{1,15}", re.A)
_PLACES = 10 ** np.arange(15, -1, -1, dtype=np.int64)  # of ten digits of seconds, and six of microseconds
_HEX = np.array([f"{byte:02X}" for byte in range(256)], "S2")
_KINDS = ["", "#0", "R", *(f"R{length}" for length in range(1, 256))]


def with_outages(frames: Frames, origin: Origin, outages: Sequence[Outage], dropped_before: int = 0) -> bytes:
    """`candump_log`, with candump's own words where an interface went down."""
    text = b""
    for outage in outages:
        count = int(frames.line.searchsorted(outage.line, "right"))
        text += candump_log(frames.take(slice(count)), origin, dropped_before)
        name = _names(origin)[origin.buses.index(outage.bus)] if outage.bus in origin.buses else outage.bus
        time = "" if outage.timestamp is None else f" at {outage.timestamp:.6f}"
        text += f"{name}: interface down{time}\n".encode() if name else b"read: No such device\n"
        frames, dropped_before = frames.take(slice(count, None)), dropped_before + sum(frames.dropped[:count].tolist())
    return text + candump_log(frames, origin, dropped_before)


def _names(origin: Origin) -> list[str]:
    return [name if _INTERFACE_NAME.fullmatch(name) else f"can{index}" for index, name in enumerate(origin.buses)]


def candump_log(frames: Frames, origin: Origin, dropped_before: int = 0) -> bytes:
    names = _names(origin)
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


class Recording:
    """Written without a buffer and in whole lines, so that it is readable whenever the program stops."""

    def __init__(self, path: Path, origin: Origin, warn: Warn) -> None:
        if path.is_file() and path.stat().st_size:
            raise KlipsniffError(
                f"{path}: this file exists, and a recording cannot be taken again; choose another name"
            )
        self._path = path
        self._origin = origin
        self._warn = warn
        self._file = path.open("wb", buffering=0)
        self._size = self._dropped = self._line = self._outages = 0
        self.failure: str | None = None

    def write(self, frames: Frames, ended: bool = False) -> None:
        self._line = int(frames.line[-1]) if len(frames) else self._line
        outages = [each for each in self._origin.outages[self._outages :] if ended or each.line <= self._line]
        if self.failure or not (len(frames) or outages):
            return
        self._outages += len(outages)
        text = with_outages(frames, self._origin, outages, self._dropped)
        done = 0
        self._dropped += sum(frames.dropped.tolist())
        try:
            while done < len(text):
                done += self._file.write(text[done:])
            self._size += done
        except OSError as error:
            with contextlib.suppress(OSError):
                os.ftruncate(self._file.fileno(), self._size + text.rfind(b"\n", 0, done) + 1)
            self.failure = f"{self._path}: the recording has stopped ({cause_of(error)}); what it holds is readable"
            self._warn(f"{self.failure}, and sniffing goes on")

    def close(self) -> None:
        self._file.close()
