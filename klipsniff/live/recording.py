"""Frames in candump's log format, which klipsniff and can-utils both read.

Stored format 1 has candump's own line where an interface went down. Format 2 adds the time to it, as in
`can0: interface down at 1700000000.000000`. can-utils pass over that line either way.
"""

import contextlib
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path

from klipsniff.errors import KlipsniffError, Warn, cause_of
from klipsniff.sources.frames import ERROR, FD, REMOTE, Frames, Origin, Outage, id_text

_INTERFACE_NAME = re.compile(r"[\w.-]{1,15}", re.A)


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
    start, lines = round((origin.start or 0) * 1e6), []
    columns = (frames.time, frames.bus, frames.id_words(), frames.flags, frames.length, frames.dropped)
    for time, bus, word, flags, length, dropped, data in zip(
        *(c.tolist() for c in columns), frames.payloads(), strict=True
    ):
        if dropped:
            dropped_before += dropped
            lines.append(
                f"DROPCOUNT: dropped {dropped} CAN frames on '{names[bus]}' socket (total drops {dropped_before})\n"
            )
        if flags & REMOTE:
            body = f"R{length or ''}"
        else:
            body = ("#0" if flags & FD else "") + (data[:8].ljust(8, b"\0") if flags & ERROR else data).hex().upper()
        if math.isnan(time):
            stamp = ""
        else:
            seconds, microseconds = divmod(max(start + round(time * 1e6), 0), 1_000_000)
            stamp = f"({seconds:010d}.{microseconds:06d}) "
        lines.append(f"{stamp}{names[bus]} {id_text(word)}#{body}\n")
    return "".join(lines).encode()


class Recording:
    """Written without a buffer and in whole lines, so that it is readable whenever the program stops."""

    def __init__(self, path: Path, origin: Origin, warn: Warn) -> None:
        if path.is_file() and path.stat().st_size:
            raise KlipsniffError(
                f"{path}: this file exists, and a recording cannot be taken again; choose another name"
            )
        self._path, self._origin, self._warn = path, origin, warn
        self._file = path.open("wb", buffering=0)
        self._size = self._dropped = self._line = self._outages = 0
        self.failure: str | None = None

    def write(self, frames: Frames, ended: bool = False) -> None:
        self._line = int(frames.line[-1]) if len(frames) else self._line
        outages = [each for each in self._origin.outages[self._outages :] if ended or each.line <= self._line]
        if self.failure or not (len(frames) or outages):
            return
        self._outages += len(outages)
        text, done = with_outages(frames, self._origin, outages, self._dropped), 0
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
