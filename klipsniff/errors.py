"""The error that users see, and the limits on input."""

from collections.abc import Callable


class KlipsniffError(Exception):
    """Input or arguments that cannot be used. The message is one line that names the cause."""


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
