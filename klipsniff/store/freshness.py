"""All that a store's content rests on. If any of it differs, the capture is decoded anew."""

import hashlib
import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from klipsniff import __version__
from klipsniff.diagnosis.inputs import Inputs

_SETTLED_NANOSECONDS = 3 * 10**9  # file systems date a change by up to two seconds too early
_GLANCE_BYTES = 1 << 16


def key_of(inputs: Inputs, capture: Path) -> str:
    """The same for each question about one file with the same options, so that a newer store replaces the older."""
    files = [os.path.abspath(each) for each in inputs.printer_files]
    is_redacted = bool(files and inputs.printer.redactor)
    parts = str(capture), inputs.origin.name, files, is_redacted, inputs.bitrate, inputs.knowledge.options()
    return _digest(repr(parts).encode(errors="backslashreplace"))[:16]


def surroundings(inputs: Inputs) -> str:
    """The program, the config, the log and the dictionaries that the user named."""
    package = Path(__file__).parents[1]
    sources = sorted((str(each), _status(each)) for each in package.rglob("*.py"))
    printer = inputs.printer
    log = printer.log and (printer.log.origin.name, printer.log_digest)
    config = [(each.sections, each.in_doubt) for each in (printer.config, printer.settings)]
    parts = __version__, sys.version, np.__version__, sources, log, config, inputs.knowledge.contents()
    return _digest(repr(parts).encode(errors="backslashreplace"))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _status(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class FileState(NamedTuple):
    """A capture, as it was when it was decoded."""

    status: tuple[int, ...]
    ends: str  # a digest of its first and last bytes
    content: str | None  # a digest of all, where the status could stay the same through a change

    @classmethod
    def of(cls, path: Path, with_content: bool = False) -> "FileState":
        """Nobody can set the time of a file's last change. But a second change within its resolution keeps it."""
        status = _status(path)
        is_settled = os.name == "posix" and time.time_ns() - status[-1] > _SETTLED_NANOSECONDS
        with path.open("rb") as file:
            content = None if is_settled and not with_content else hashlib.file_digest(file, "sha256").hexdigest()
            file.seek(0)
            head = file.read(_GLANCE_BYTES)
            file.seek(max(status[2] - _GLANCE_BYTES, 0))
            return cls(status, _digest(head + file.read(_GLANCE_BYTES)), content)

    def is_unchanged(self, path: Path) -> bool:
        """As far as its status shows."""
        try:
            return _status(path) == self.status
        except OSError:
            return False

    def still_holds(self, path: Path) -> bool:
        if not self.is_unchanged(path):
            return False
        now = FileState.of(path, with_content=self.content is not None)
        return now.ends == self.ends and self.content in (None, now.content)
