"""Keep text from a capture or a dictionary from acting as anything but text."""

import os
from typing import TextIO

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def printable(text: str) -> str:
    """Control characters, escape codes among them, spelled out."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def cell(text: str) -> str:
    """A leading quote keeps a spreadsheet from running it as a formula."""
    return printable(f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text)


def wants_colour(stream: TextIO) -> bool:
    return stream.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


def clipped(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "\u2026"
