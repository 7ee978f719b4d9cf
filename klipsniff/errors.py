"""The error that users see, and the limits on input."""

import unicodedata
from collections.abc import Callable


class KlipsniffError(Exception):
    """Input or arguments that cannot be used. The message is one line that names the cause."""


class FilterError(KlipsniffError):
    """A mistake in a filter. Its message has two more lines: the filter, and a ^ under the place."""

    _SHOWN = 60  # characters on each side

    def __init__(self, text: str, position: int, reason: str) -> None:
        self.position = position
        self.reason = reason
        plain = "".join(each if each.isprintable() else " " for each in text).ljust(position)
        before = plain[max(position - self._SHOWN, 0) : position]
        width = sum(1 + (unicodedata.east_asian_width(each) in "WF") for each in before)
        shown = before + plain[position : position + self._SHOWN]
        super().__init__(f"a mistake in the filter: {reason}\n  {shown}\n  {' ' * width}^")


Warn = Callable[[str], None]

MAX_LINE_BYTES = 65_536
MAX_BUSES = 64
MAX_ARCHIVE_DEPTH = 3
MAX_PACKET_BYTES = 1 << 20
MAX_DICTIONARY_BYTES = 4 << 20
MAX_DICTIONARY_DEPTH = 16
MAX_DICTIONARY_LABELS = 100_000
MAX_CONFIG_BYTES = 8 << 20
MAX_INCLUDE_DEPTH = 50
MAX_CONFIG_FILES = 5000
MAX_IMAGE_BYTES = 64 << 20


def cause_of(error: BaseException) -> str:
    """What a library's or the system's error says, on one line."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    return " ".join(text.split()) or type(error).__name__
