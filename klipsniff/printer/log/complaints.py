"""Lines that sound like trouble and stopped nothing. They are counted and quoted, and never judged."""

import re
from dataclasses import dataclass

_TROUBLE = re.compile(
    rb"(?i)error(?!=0)|fail|unable to|can(?:no|')t |corrupt|did not succeed|warning|unknown command|timed out"
)
# Parts of tracebacks and dumps, the output of shell commands, and what klippy says in the course of a sound start.
_HARMLESS = re.compile(
    rb"[\s{\[</a-z]|[\w.]+(?:Error|Exception)\b|Error writing/closing|Received |Read \d|Args: |Modified files"
    rb"|Script running error|Dumping |Write g-code response|Unable to write|Unable to obtain tmc \S+ phase"
    rb"|Coordinate descent|.*\bgit\b"
)
_MOST_KINDS = 50
_LONGEST = 200


@dataclass
class Complaint:
    text: str
    line: int  # of the last one
    count: int = 0


class Complaints(dict[bytes, Complaint]):
    """By their text without its digits."""

    def add(self, line: int, text: bytes, count: int = 1) -> None:
        shape = text[:_LONGEST].translate(None, b"0123456789.-")
        if shape in self or len(self) < _MOST_KINDS:
            count += self[shape].count if shape in self else 0
            self[shape] = Complaint(text[:_LONGEST].decode(errors="replace").strip(), line, count)


def sounds_like_trouble(text: bytes) -> bool:
    return not _HARMLESS.match(text) and bool(_TROUBLE.search(text))
