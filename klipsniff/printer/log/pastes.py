"""Find an error in a line as people paste it: in a sentence, in quotation marks, or run together with its help."""

import re

from klipsniff.printer.catalogue import look_up, outermost, split_exception
from klipsniff.printer.log.grammar import LineKind, recognise

_STRAIGHT_QUOTES = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")
_KLIPPERS_HELP = re.compile(
    r" (?:Once the underlying|This (?:often|generally|is generally|type of error)|Printer is (?:shutdown|halted)"
    r"|See the ').*"
)
_START = re.compile(r"(?<![\w.])[A-Za-z]")
_END = re.compile(r"""(?<=\S)(?=[.,;!?"`)*]*(?:\s|$))""")
_ERRORS = (
    LineKind.GAVE_UP,
    LineKind.NO_ANSWER,
    LineKind.MCU_STOP,
    LineKind.STOP_REASON,
    LineKind.START_ERROR,
    LineKind.HOMING_TIMEOUT,
    LineKind.NO_RESPONSE,
    LineKind.DRIVER_UNREADABLE,
    LineKind.COMMAND_ERROR,
)
_LONGEST_LINE = 1000
_MOST_WORDS = 25


def without_help(line: bytes) -> bytes:
    return _KLIPPERS_HELP.sub("", line.decode(errors="replace").translate(_STRAIGHT_QUOTES)).encode()


def error_within(line: bytes) -> tuple[LineKind, re.Match[str]] | None:
    """The first, and of those that begin there the longest."""
    text = line[:_LONGEST_LINE].decode(errors="replace")
    ends = [each.start() for each in _END.finditer(text)]
    for start in (each.start() for each in _START.finditer(text)):
        for end in reversed([end for end in ends if end > start][:_MOST_WORDS]):
            words = text[start:end]
            found = recognise(words.encode()) if outermost(words) else None
            if found and found[0] in _ERRORS and _ends_with_the_error(found[0], words):
                return found
    return None


def _ends_with_the_error(kind: LineKind, words: str) -> bool:
    """A message that holds another error takes any words after it, unless that error is known too."""
    known = look_up(split_exception(words)[1])
    return kind is LineKind.GAVE_UP or words.endswith("on connect") or bool(known and known.name)
