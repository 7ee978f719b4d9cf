"""Wrapped and aligned text for a terminal. Loading rich for this would be a quarter of the wait for a verdict."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from klipsniff.output.safe import printable

_CODES = {"bold": "1", "dim": "2", "red": "31", "green": "32", "yellow": "33"}
_NARROWEST_COLUMN = 16


class Cell(NamedTuple):
    text: str
    style: str = ""  # words of _CODES


def width_of(text: str) -> int:
    """In a terminal's cells: Chinese letters take two, and accents none."""
    if text.isascii():
        return len(text)
    return sum(
        2 if unicodedata.east_asian_width(each) in "WF" else 1 for each in text if not unicodedata.combining(each)
    )


def wrapped(text: str, width: int) -> list[str]:
    """It breaks at spaces, and a word that is too long anywhere."""
    lines = [""]
    for word in re.findall(r" *[^ ]+", text):
        if lines[-1] and width_of(lines[-1] + word) > width:
            lines.append("")
            word = word.lstrip(" ")
        for letter in [word] if width_of(word) <= width else word:
            if width_of(lines[-1] + letter) > width:
                lines.append("")
            lines[-1] += letter
    return lines


class TextLayout:
    """It collects lines. Control characters in the text are spelled out."""

    def __init__(self, width: int, colour: bool) -> None:
        self.width = width
        self._colour = colour
        self.lines: list[str] = []

    def line(self, text: str = "", style: str = "") -> None:
        """Never wrapped."""
        self.lines.append(self._styled(printable(text), style))

    def paragraph(self, text: str, style: str = "") -> None:
        self.lines += [self._styled(line, style) for line in wrapped(printable(text), self.width)]

    def columns(self, rows: Sequence[Sequence[Cell]], wrapping: int = 1, gap: int = 2) -> None:
        """The last `wrapping` columns share the room that the others leave."""
        rows = [[Cell(printable(text), style) for text, style in row] for row in rows]
        widths = [max(width_of(cell.text) for cell in column) for column in zip(*rows, strict=True)]
        flexible = range(len(widths) - wrapping, len(widths))
        while sum(widths) + gap * (len(widths) - 1) > self.width:
            widest = max(flexible, key=widths.__getitem__)
            if widths[widest] <= _NARROWEST_COLUMN:
                break
            widths[widest] -= 1
        for row in rows:
            cells = [wrapped(cell.text, width) for cell, width in zip(row, widths, strict=True)]
            for number in range(max(map(len, cells))):
                texts = [lines[number] if number < len(lines) else "" for lines in cells]
                padded = (
                    self._styled(text, cell.style) + " " * (width - width_of(text) + gap)
                    for text, cell, width in zip(texts, row, widths, strict=True)
                )
                self.lines.append("".join(padded).rstrip())

    def _styled(self, text: str, style: str) -> str:
        if not (self._colour and style and text):
            return text
        return f"\x1b[{';'.join(_CODES[word] for word in style.split())}m{text}\x1b[0m"
