"""Bytes as people paste them: frames such as `108#0811`, or bare hex in its usual spellings."""

import math
import re
from collections.abc import Iterator

from klipsniff.errors import KlipsniffError
from klipsniff.sources.chunks import Chunks
from klipsniff.sources.frames import (
    CLASSIC_BYTES,
    ERROR,
    EXTENDED,
    ID_ERROR,
    ID_MASK,
    Extent,
    Frame,
    Frames,
    Origin,
)

BARE_BYTES_ID = 0x100  # to node 0, which klippy no longer gives out

_ID = r"(?:0x)?(?P<id>[0-9a-f]{3}|[0-9a-f]{8})"
_FRAME = re.compile(rf"(?<![\w.]){_ID}(?:#|\s+\[[0-8]\])(?P<data>(?:[ .]*[0-9a-f]{{2}}(?![0-9a-f]*#)){{0,8}})", re.I)
_AROUND_FRAMES = re.compile(r"cansend\s+\S+|[\s,;>$`'\"]")
_DECORATION = re.compile(r"\bb(?=['\"])|\\x|\b0x|(?<=[0-9a-f])h\b|[\s,;:.>$`'\"()\[\]{}-]", re.I)
_SINGLE_DIGIT = re.compile(r"\b0x([0-9a-f])\b", re.I)
_PYTHON_BYTES = re.compile(r"(?:bytearray\()?b(['\"])([ -~]*)\1\)?")
_ESCAPE = re.compile(r"\\x([0-9a-fA-F]{2})|\\(.)")
_CONTROLS = {"n": "\n", "r": "\r", "t": "\t"}
# As Wireshark, xxd and hexdump -C write it: an offset, the bytes, and those as text.
_HEX_DUMP = re.compile(
    r"0[0-9a-f]{2,6}0(?:: |  +)(?P<hex>(?:[0-9a-f]{2} ?){1,8}(?: ?(?:[0-9a-f]{2} ?){1,8})?)(?= |\s*$)", re.I
)
_HEX = re.compile(r"(?:[0-9a-f]{2})*", re.I)
_FEWEST_BYTES = 5  # of a block
_MOST_BARE_BYTES = 1 << 20


def is_pasted(head: bytes) -> bool:
    text = head.decode(errors="replace")
    return any(map(_frames_in, text.splitlines()[:200])) or len(_bare_bytes(text) or b"") >= _FEWEST_BYTES


def read_pasted(chunks: Chunks, origin: Origin) -> Iterator[Frames]:
    """A frame has the number of its line; or the next free one, where a line holds several."""
    bus = origin.bus_index("can0")
    number = last = 0
    bare = bytearray()
    for chunk in chunks:
        frames = []
        for text in chunk.decode(errors="replace").split("\n")[:-1]:
            number += 1
            for word, flags, data in (found := _frames_in(text)):
                last = max(last + 1, number)
                frames.append(Frame(math.nan, last, bus, word, flags, data))
            if not found and (own := _bare_bytes(text)) != b"":
                if own is None or last or len(bare) > _MOST_BARE_BYTES:
                    origin.skip([number])
                else:
                    bare += own
        yield Frames.of(frames)
    if bare and last:
        raise KlipsniffError(f"{origin.name}: it has both frames and bare bytes; give only one kind")
    if bare:
        origin.extent = Extent.THINNED
        origin.is_undirected = True
        origin.remarks.append("bare bytes do not say which board they belong to, so it is called node 0")
        yield bare_frames([(BARE_BYTES_ID, bytes(bare))])


def bare_frames(pieces: list[tuple[int, bytes]]) -> Frames:
    """Each piece of bytes under its id, cut into frames as Klipper would send it."""
    parts = [
        (word, data[at : at + CLASSIC_BYTES]) for word, data in pieces for at in range(0, len(data), CLASSIC_BYTES)
    ]
    return Frames.of([Frame(math.nan, line, 0, word, 0, data) for line, (word, data) in enumerate(parts, 1)])


def _frames_in(text: str) -> list[tuple[int, int, bytes]]:
    """The id, the flags and the data of each; none unless the line holds nothing else."""
    if _AROUND_FRAMES.sub("", _FRAME.sub(" ", text)):
        return []
    frames = []
    for match in _FRAME.finditer(text):
        word = int(match["id"], 16)
        flags = ERROR if word & ID_ERROR else EXTENDED * (len(match["id"]) == 8)
        if not flags and word > 0x7FF:
            return []
        frames.append((word & ID_MASK, flags, bytes.fromhex(match["data"].replace(".", ""))))
    return frames


def _bare_bytes(text: str) -> bytes | None:
    if literal := _PYTHON_BYTES.fullmatch(text.strip()):
        return _ESCAPE.sub(
            lambda match: _CONTROLS.get(match[2], match[2]) or chr(int(match[1], 16)), literal[2]
        ).encode("latin-1")
    if dump := _HEX_DUMP.match(text):
        text = dump["hex"]
    words = _DECORATION.sub(" ", _SINGLE_DIGIT.sub(r"0x0\1", text)).split()
    return bytes.fromhex("".join(words)) if all(map(_HEX.fullmatch, words)) else None
