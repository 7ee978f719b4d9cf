"""Recognise a capture by its content, and hand it to the reader for its format."""

import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

from klipsniff.errors import MAX_ARCHIVE_DEPTH, KlipsniffError
from klipsniff.sources.archives import files_in, member_chunks, open_zip
from klipsniff.sources.asc import AscGrammar, has_asc_header
from klipsniff.sources.candump import CandumpGrammar
from klipsniff.sources.chunks import Chunks, decompress, on_disk, peek
from klipsniff.sources.frames import Frames, Origin
from klipsniff.sources.pasted import is_pasted, read_pasted
from klipsniff.sources.pcap import PCAP_MAGICS, PCAPNG_MAGIC, read_pcap
from klipsniff.sources.shapes import Grammar, Layout, ShapeReader, shape_of
from klipsniff.sources.text import KLIPPY_LOG, whole_lines
from klipsniff.vocabulary import CAPTURE_COMMAND

_GRAMMARS: dict[str, Callable[[bytes, Origin], Grammar]] = {"candump": CandumpGrammar, "ASC": AscGrammar}
_BINARY_MAGICS = {b"LOGG": "BLF", b"MDF     ": "MF4", b"UnFinMF ": "MF4", b"SQLite format 3": "SQLite"}
_TRC = re.compile(rb"^;(?:\$FILEVERSION|#{20})", re.M)
_CSV = re.compile(rb'^[ \t"]*timestamp[ "]*[,;\t][ "]*arbitration_id', re.M | re.I)
_NO_INTERFACE = re.compile(rb"^(?:(?:SIOCGIFINDEX|read): (?:No such device|Network is down)|\S+: interface down)", re.M)
_DICTIONARY = re.compile(rb'\s*\{.*"(?:commands|responses)"\s*:', re.S)
_CONFIG = re.compile(rb"^\[(?:mcu|printer|include )[^\]\n]*\]", re.M)
_CONTROL_BYTES = bytes([*range(1, 8), *range(14, 26)])
_BYTES_TO_RECOGNISE = 1 << 20
_LONGEST_FRAME_LINE = 2048


def read_frames(chunks: Chunks, origin: Origin, path: Path | None = None, depth: int = 0) -> Iterator[Frames]:
    """The frames in a stream of any format. `path` is the stream as a file, where it is one."""
    head, chunks = peek(chunks, 16)
    if depth > MAX_ARCHIVE_DEPTH:
        raise KlipsniffError(f"{origin.name}: packed more than {MAX_ARCHIVE_DEPTH} times over, which is the limit")
    if not head:
        raise KlipsniffError(f"{origin.name}: {origin.damage or 'the file is empty'}")
    binary = next((name for magic, name in _BINARY_MAGICS.items() if head.startswith(magic)), None)
    if unpacked := decompress(head, chunks, origin):
        yield from read_frames(unpacked, origin, None, depth + 1)
    elif head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with on_disk(chunks, path) as archive:
            yield from _read_zip(archive, origin, depth + 1)
    elif head[:4] in PCAP_MAGICS or head.startswith(PCAPNG_MAGIC):
        origin.format = "pcapng" if head.startswith(PCAPNG_MAGIC) else "pcap"
        yield from read_pcap(chunks, origin)
    elif binary:
        from klipsniff.sources.pythoncan import read_binary

        origin.format = binary
        with on_disk(chunks, path) as file:
            yield from read_binary(file, origin)
    else:
        yield from _read_text(chunks, origin)


def is_frame_stream(chunks: Chunks, name: str) -> tuple[bool, Chunks]:
    """Whether frames can be read from a pipe as they come; and the whole stream again."""
    head = b""
    streams = False
    for chunk in chunks:
        head += chunk
        lines = head[: head.rfind(b"\n") + 1] if chunk else b""
        streams = head[:4] in PCAP_MAGICS or head.startswith(PCAPNG_MAGIC) or bool(_text_format(lines, Origin(name)))
        if streams or len(head) > _BYTES_TO_RECOGNISE:
            break
    return streams, itertools.chain([head], chunks)


def _read_zip(path: Path, origin: Origin, depth: int) -> Iterator[Frames]:
    with open_zip(path, origin.name) as archive:
        names = files_in(archive)
        if len(names) != 1:
            names = [name for name in names[:100] if _is_capture(archive, name, depth)]
        if len(names) != 1:
            found = f"{len(names)} captures ({', '.join(names[:5])}); unpack the one you want"
            raise KlipsniffError(f"{origin.name}: the zip holds {found if names else 'no capture and no klippy.log'}")
        yield from _read_member(archive, names[0], origin, depth)


def _read_member(archive: zipfile.ZipFile, name: str, origin: Origin, depth: int) -> Iterator[Frames]:
    return read_frames(member_chunks(archive, name, origin), origin, None, depth)


def _is_capture(archive: zipfile.ZipFile, name: str, depth: int) -> bool:
    try:
        return any(len(frames) for frames in _read_member(archive, name, Origin(name), depth))
    except KlipsniffError:
        return False


def _read_text(chunks: Chunks, origin: Origin) -> Iterator[Frames]:
    start, chunks = peek(chunks, 16)
    sample = start[:4096]
    if len(sample.translate(None, _CONTROL_BYTES)) < len(sample) * 0.98:
        raise _unrecognised(start, origin)
    head = b""
    chunks = whole_lines(chunks, origin.name)
    for chunk in chunks:
        head += chunk
        origin.format = _text_format(head[:_BYTES_TO_RECOGNISE], origin, len(head) - len(chunk)) if chunk else ""
        if origin.format or len(head) > _BYTES_TO_RECOGNISE:
            break
    chunks = itertools.chain([head], chunks)
    if origin.format in _GRAMMARS:
        grammar = _GRAMMARS[origin.format](head, origin)
        yield from map(ShapeReader(grammar, origin).read, map(grammar.tidy, chunks))
    elif origin.format:
        from klipsniff.sources.pythoncan import read_text

        yield from read_text(chunks, origin)
    elif is_pasted(head):
        origin.format = "hex"
        yield from read_pasted(chunks, origin)
    else:
        raise _unrecognised(head, origin)


def _text_format(head: bytes, origin: Origin, start: int = 0) -> str:
    """The lines before `start` are known to hold no frame."""
    if _TRC.search(head, 0, 4096):
        return "TRC"
    if _CSV.search(head, 0, 4096):
        return "CSV"
    grammars = {name: grammar(head[: 1 << 16], origin) for name, grammar in _GRAMMARS.items()}
    lines = (line for line in io.BytesIO(head[start:]) if len(line) < _LONGEST_FRAME_LINE)
    for line in lines:
        for name, grammar in grammars.items():
            shape = shape_of(grammar.tidy(line)).strip(b"\0\n").decode("latin-1")
            layout = grammar.layout(shape)
            if isinstance(layout, Layout) and layout.bus:
                return name
    return ""


def _unrecognised(head: bytes, origin: Origin) -> KlipsniffError:
    if not head.replace(b"\0", b"").strip():
        cause = origin.damage or "the file is empty"
    elif has_asc_header(head):
        cause = "this ASC log holds no frames"
    elif KLIPPY_LOG.search(b"\n" + head):
        cause = "this is a klippy.log, and a CAN capture is needed here; try: klipsniff analyze klippy.log"
    elif _NO_INTERFACE.search(head):
        cause = "candump captured nothing, because its interface was missing or down; run: klipsniff doctor"
    elif _CONFIG.search(head):
        cause = "this is a printer's config, not a CAN capture; pass it with --config"
    elif _DICTIONARY.match(head):
        cause = "this is a Klipper dictionary, not a CAN capture; pass it with --dict"
    else:
        cause = (
            "not a CAN capture in a known format (candump, ASC, BLF, TRC, python-can's CSV, MF4, SQLite, pcap, hex), "
            "and it has no line of a klippy.log that klipsniff knows; "
            f"it starts with {head.strip().splitlines()[0][:60].decode('ascii', 'replace')!r}. "
            f"Take a capture with `{CAPTURE_COMMAND}`"
        )
    return KlipsniffError(f"{origin.name}: {cause}")
