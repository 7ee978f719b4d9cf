"""Streams of bytes, as iterators of chunks. An empty chunk means that a pipe is quiet, not that it has ended."""

import bz2
import contextlib
import gzip
import io
import itertools
import lzma
import os
import select
import tempfile
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from klipsniff.errors import cause_of
from klipsniff.sources.frames import Origin

Chunks = Iterator[bytes]

CHUNK_BYTES = 4 << 20
_GATHER_SECONDS = 0.04

_DECOMPRESSORS: dict[bytes, Callable[[Any], io.BufferedIOBase]] = {
    b"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    b"\xfd7zXZ\0": lzma.LZMAFile,
    b"BZh": bz2.BZ2File,
}


def read_file(file: IO[bytes], size: int = CHUNK_BYTES) -> Chunks:
    return iter(lambda: file.read(size), b"")


def read_pipe(descriptor: int) -> Chunks:
    """Hand over what arrives promptly, but not line by line, which would cost a batch for each frame."""
    while True:
        deadline = time.monotonic() + _GATHER_SECONDS
        parts = []
        size = 0
        while size < CHUNK_BYTES and (left := deadline - time.monotonic()) > 0:
            if os.name == "posix" and not select.select([descriptor], [], [], left)[0]:
                break
            parts.append(os.read(descriptor, CHUNK_BYTES))
            size += len(parts[-1])
            if not parts[-1]:
                yield b"".join(parts)
                return
        yield b"".join(parts)


def peek(chunks: Chunks, size: int) -> tuple[bytes, Chunks]:
    """At least `size` bytes, unless there are fewer, and the whole stream again."""
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= size:
            break
    return head, itertools.chain([head], chunks)


class ChunkFile(io.RawIOBase):
    """Chunks, for code that wants a file."""

    def __init__(self, chunks: Chunks) -> None:
        self._chunks = filter(None, chunks)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._rest:
            self._rest = memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size] = self._rest[:size]
        self._rest = self._rest[size:]
        return size


def decompress(head: bytes, chunks: Chunks, origin: Origin) -> Chunks | None:
    """The stream unpacked, or None if `head` is not the start of gzip, xz or bzip2 data."""
    for magic, opener in _DECOMPRESSORS.items():
        if head.startswith(magic):
            return salvage(opener(io.BufferedReader(ChunkFile(chunks))), origin)
    return None


def salvage(file: io.BufferedIOBase, origin: Origin) -> Chunks:
    """All of a compressed file that can be read; `origin` is told why the rest cannot."""
    gathered = bytearray()
    try:
        while part := file.read1(1 << 16):
            gathered += part
            if len(gathered) >= CHUNK_BYTES:
                yield bytes(gathered)
                gathered.clear()
    except EOFError:
        origin.damage = "the compressed data is cut short"
    except (OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        origin.damage = f"the compressed data is damaged ({cause_of(error)})"
    yield bytes(gathered)


@contextlib.contextmanager
def on_disk(chunks: Chunks, path: Path | None) -> Iterator[Path]:
    if path is not None:
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="klipsniff-", ignore_cleanup_errors=True) as folder:
        copy = Path(folder, "capture")
        with copy.open("wb") as file:
            file.writelines(chunks)
        yield copy
