"""Find a klippy.log in a file, by its content: plain, compressed, or in a zip."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from klipsniff.errors import MAX_ARCHIVE_DEPTH, KlipsniffError, cause_of
from klipsniff.printer.config import LONGEST_LINE
from klipsniff.sources.archives import files_in, member_chunks, open_zip
from klipsniff.sources.chunks import Chunks, decompress, peek, read_file
from klipsniff.sources.frames import Origin
from klipsniff.sources.text import KLIPPY_LOG, whole_lines

_BYTES_TO_RECOGNISE = 1 << 18
_BYTES_OF_A_START = 1 << 12
_FIRST_LINES = (b"Starting Klippy", b"Git version: ", b"===== Config file")
_CHUNKS_TO_FIND_EVIDENCE = 4
_MOST_MEMBERS = 100
_ROLLED = re.compile(r"\.\d{4}-\d\d-\d\d")


def holds_log(path: Path) -> bool:
    try:
        return _is_log(log_chunks(path, Origin(str(path)), _BYTES_TO_RECOGNISE))
    except KlipsniffError:
        return False


def starts_as_log(path: Path) -> bool:
    """Whether its first line is one that klippy begins a file with. It is then no capture."""
    try:
        return peek(log_chunks(path, Origin(str(path)), _BYTES_OF_A_START), 64)[0].startswith(_FIRST_LINES)
    except KlipsniffError:
        return False


def holds_excerpt(path: Path) -> bool:
    """Whether any line in it is evidence, though it may not look like a log."""
    from klipsniff.printer.log.reader import read_chunks

    origin = Origin(str(path))
    try:
        return read_chunks(itertools.islice(log_chunks(path, origin), _CHUNKS_TO_FIND_EVIDENCE), origin).has_evidence
    except KlipsniffError:
        return False


def log_chunks(path: Path, origin: Origin, size: int = 1 << 20) -> Chunks:
    """Whole lines."""
    try:
        with path.open("rb") as file:
            head, chunks = peek(read_file(file, size), 16)
            zipped = head.startswith(b"PK\x03\x04")
            yield from _from_zip(path, origin) if zipped else _lines(chunks, origin)
    except FileNotFoundError:
        raise KlipsniffError(f"{origin.name}: no such file") from None
    except OSError as error:
        raise KlipsniffError(f"{origin.name}: cannot read it ({cause_of(error)})") from None


def _lines(chunks: Chunks, origin: Origin) -> Chunks:
    for _ in range(MAX_ARCHIVE_DEPTH):
        head, chunks = peek(chunks, 16)
        chunks = decompress(head, chunks, origin) or chunks
    return whole_lines(chunks, origin.name, LONGEST_LINE, as_grep_counts=True)


def _is_log(chunks: Chunks) -> bool:
    head, _ = peek(chunks, 4096)
    return bool(KLIPPY_LOG.search(b"\n" + head[:_BYTES_TO_RECOGNISE]))


def _from_zip(path: Path, origin: Origin) -> Iterator[bytes]:
    with open_zip(path, origin.name) as archive:

        def lines(name: str, origin: Origin) -> Chunks:
            return _lines(member_chunks(archive, name, origin), origin)

        names = files_in(archive)
        logs = [name for name in sorted(names, key=log_order)[-_MOST_MEMBERS:] if _is_log(lines(name, Origin(name)))]
        logs = logs or [name for name in names if "klippy" in name.lower()][-1:]  # a vendor's has margins
        if not logs:
            raise KlipsniffError(f"{origin.name}: the zip holds no klippy.log")
        if len(logs) > 1:
            origin.remarks.append(f"the zip holds {len(logs)} logs; this is on {logs[-1]}")
        yield from lines(logs[-1], origin)


def log_order(name: str) -> tuple[bool, bool, str]:
    """The current log comes last, after the newest of those that were rolled over."""
    base = PurePosixPath(name).name
    return "klippy" in base.lower(), not _ROLLED.search(base), base
