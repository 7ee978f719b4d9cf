"""Headings, paragraphs and tables, which the terminal, Markdown and the page each show in their own way."""

from collections.abc import Sequence
from typing import NamedTuple


class Heading(NamedTuple):
    text: str


class Paragraph(NamedTuple):
    text: str  # a command stands between backticks
    tone: str = ""  # lead, or quiet


class Grid(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    bars: Sequence[float] = ()  # for each row, from 0 to 1


Document = list[Heading | Paragraph | Grid]
