"""Text as people save it, turned into plain UTF-8 lines. Line numbers stay as an editor shows them."""

import codecs
import re

import numpy as np

from klipsniff.errors import MAX_LINE_BYTES, KlipsniffError
from klipsniff.sources.chunks import Chunks, peek

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ESCAPE = re.compile(rb"\x1b\[[0-9;?]*[A-Za-z]")
_NULS = re.compile(rb"\0\0+")
_WIDE_SPACE = re.compile(rb"\xc2\xa0|\xe2\x80[\x80-\x8a\xaf]|(?<![\xc2-\xf4])(?<![\xe0-\xf4][\x80-\xbf])\xa0")
_INVISIBLE = re.compile(rb"\xef\xbb\xbf|\xe2\x80\x8b")
_LINE_END = re.compile(rb"\r+\n|\r")


def _wide_encoding(head: bytes) -> str | None:
    for bom, encoding in _BOMS:
        if head.startswith(bom):
            return encoding
    even = head[0:16:2]
    odd = head[1:16:2]
    if all(even) and odd and not any(odd):
        return "utf-16-le"
    if odd and all(odd) and not any(even):
        return "utf-16-be"
    return None


def _as_utf8(chunks: Chunks) -> Chunks:
    head, chunks = peek(chunks, 16)
    encoding = _wide_encoding(head)
    if encoding is None:
        return chunks
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
    return (decoder.decode(chunk).encode() for chunk in chunks)


def _tidy(text: bytes) -> bytes:
    if b"\x1b" in text:
        text = _ESCAPE.sub(b"", text)
    if not text.isascii():
        text = _WIDE_SPACE.sub(b" ", _INVISIBLE.sub(b"", text))
    return text


def whole_lines(chunks: Chunks, name: str, longest: int = MAX_LINE_BYTES, as_grep_counts: bool = False) -> Chunks:
    """Chunks that each end with a newline. A run of NUL bytes, as a power cut leaves, becomes one NUL.

    `as_grep_counts`: beside newlines, a lone CR ends no line. A shell command's progress leaves those in a log.
    """
    rest = b""
    lines = 0
    for chunk in _as_utf8(chunks):
        text = rest + chunk
        if b"\0" in text:
            text = _NULS.sub(b"\0", text)
        waiting = b""
        if b"\r" in text:
            # A final CR may be half of a CRLF.
            waiting = b"\r" if text.endswith(b"\r") else b""
            text = text.rstrip(b"\r").replace(b"\r\n", b"\n")
            if as_grep_counts and b"\n" in text:
                text = text.replace(b"\r", b" ")
            text = _LINE_END.sub(b"\n", text) if b"\r" in text else text
        _refuse_long_line(text, name, lines, longest)
        end = text.rfind(b"\n") + 1
        rest = text[end:] + waiting
        lines += int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))  # far faster than bytes.count
        yield _tidy(text[:end])
    if rest:
        yield _tidy(rest.rstrip(b"\r")) + b"\n"


def _refuse_long_line(text: bytes, name: str, lines_before: int, longest: int) -> None:
    start = 0
    while len(text) - start > longest:
        end = text.rfind(b"\n", start, start + longest + 1)
        if end < 0:
            number = lines_before + text.count(b"\n", 0, start) + 1
            raise KlipsniffError(f"{name}: line {number} is longer than {longest} bytes, which is the limit")
        start = end + 1


KLIPPY_LOG = re.compile(
    rb"\n(?:Start(?:ing Klippy| printer at )|Loaded MCU '|===== Config file|Stats \d+\.\d: |Git version: "
    rb"|Transition to shutdown state: |Timeout with MCU '|clocksync state: |mcu '.{1,80}': (?:Starting|Unable|Timeout))"
)
