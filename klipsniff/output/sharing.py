"""Reports get posted."""

from klipsniff.output.safe import clipped, printable
from klipsniff.printer.redaction.words import own_sentence

_LONGEST_TEXT = 700


def shareable(text: str) -> str:
    """One of klipsniff's sentences, with no folder's name and no control character."""
    return clipped(printable(own_sentence(text)), _LONGEST_TEXT)
