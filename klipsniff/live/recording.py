"""A recording: frames in candump's log format.

Stored format 1 has candump's own line where an interface went down. Format 2 adds the time to it, as in
`can0: interface down at 1700000000.000000`. can-utils pass over that line either way.
"""

import contextlib
import os
from pathlib import Path

from klipsniff.errors import KlipsniffError, Warn, cause_of
from klipsniff.output.interchange.candump import with_outages
from klipsniff.sources.frames import Frames, Origin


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
