"""The text of a log, kept so that its lines can be shown. A large one waits on disk."""

import tempfile
import threading
import weakref
from typing import NamedTuple

_KEPT_IN_MEMORY = 4 << 20


class Part(NamedTuple):
    first_line: int
    lines: int
    offset: int
    size: int


class LogText:
    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_KEPT_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self.parts: list[Part] = []
        self.is_whole = True  # False if the disk had no room for all of it

    def add(self, text: bytes) -> None:
        """Whole lines."""
        last = self.parts[-1] if self.parts else Part(1, 0, 0, 0)
        try:
            if text and self.is_whole:
                self._file.write(text)
                self._file.flush()
                self.parts.append(
                    Part(last.first_line + last.lines, text.count(b"\n"), last.offset + last.size, len(text))
                )
        except OSError:
            self.is_whole = False

    def lines(self, part: Part) -> list[str]:
        with self._lock:
            self._file.seek(part.offset)
            return self._file.read(part.size).decode(errors="replace").split("\n")[:-1]
