"""A capture's chunks, decoded at most once: from the cache, from a temporary file, or as they are made.

Whatever is not on disk, because the disk is full or a section is damaged, is decoded again when it is asked for.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import shutil
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from klipsniff.decoding.pipeline import Batch, Pipeline
from klipsniff.diagnosis.inputs import Inputs
from klipsniff.errors import KlipsniffError
from klipsniff.protocol.packets import NodeKey
from klipsniff.sources.capture import FileSource
from klipsniff.sources.frames import Origin
from klipsniff.store import cache, freshness
from klipsniff.store.chunk import Chunk, Outline
from klipsniff.store.file import Damaged, Place, Places, StoreFile

if TYPE_CHECKING:
    from klipsniff.diagnosis.diagnose import Analysis
    from klipsniff.diagnosis.summary import Summary
    from klipsniff.store.outcome import Outcome

Read = Callable[[Pipeline], Iterable[Batch]]  # it may show progress

LARGE_FRAMES = 200_000  # fewer are decoded again in about the time that Python takes to start
_LARGE_BYTES = 1 << 20  # a smaller file does not have so many, however it is packed
_KEPT_IN_MEMORY = 8 << 20
_RECENT_CHUNKS = 2
_CHECK_ROOM_EVERY = 16 << 20


@dataclass
class _Index:
    outlines: list[Outline] = field(default_factory=list)
    places: list[Places | None] = field(default_factory=list)
    # The rest is filled in at the end.
    outcome: Place | None = None
    origin: Origin | None = None
    nodes: dict[NodeKey, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    capture: freshness.FileState | None = None
    surroundings: str = ""
    remembered: Any = None  # what the decoding took from the cache of dictionaries, and what it put there


class Store:
    """Close it after use."""

    def __init__(self, inputs: Inputs, read: Read = iter, one_pass: bool = False, keeps: bool = True) -> None:
        """With `one_pass`, it writes only what may serve a later command; and unless it `keeps`, not even that."""
        assert inputs.pipeline
        self.inputs = inputs
        self._pipeline = inputs.pipeline
        self._read = read
        self._stack = contextlib.ExitStack()
        self._index = _Index()
        self._file: StoreFile | None = None
        self._recent: deque[tuple[int, Chunk]] = deque(maxlen=_RECENT_CHUNKS)
        self._again: tuple[int, Iterator[Chunk]] | None = None
        self._lock = threading.Lock()  # for that
        self.analysis: Analysis | None = None  # where the capture is being decoded, and not only read
        self._part: Path | None = None
        self._room = 0  # the size up to which the file may grow without a new look at the disk
        self._capture = self._large_file()
        self._path = self._capture and cache.path_for(self._capture, freshness.key_of(inputs, self._capture))
        self.is_whole = bool(self._path and self._open_kept(self._path))
        self._making = iter(()) if self.is_whole else self._make(one_pass and not (self._path and keeps))

    def close(self) -> None:
        with contextlib.suppress(OSError):  # what could not be written fails once more
            self._stack.close()
        if self._part:
            cache.remove(self._part)

    @property
    def can_read_ahead(self) -> bool:
        return self._pipeline.source.again is not None

    @property
    def outlines(self) -> list[Outline]:
        """Of the chunks that there are so far."""
        return self._index.outlines

    @property
    def notes(self) -> list[str]:
        """On the signals. They are there once the store is whole."""
        return self._index.notes

    def grow(self) -> bool:
        """Decode one more chunk. False if there is none."""
        return next(self._making, None) is not None

    def finish(self) -> None:
        while self.grow():
            pass

    def chunks(self) -> Iterator[Chunk]:
        """Nothing of a chunk is read from disk until it is used, so passing one over costs nothing."""
        for number in itertools.count():
            if number == len(self.outlines) and not self.grow():
                return
            yield self.chunk(number)

    def chunk(self, number: int) -> Chunk:
        recent = next((chunk for own, chunk in list(self._recent) if own == number), None)
        return recent or Chunk(self.outlines[number], partial(self._section, number))

    @cached_property
    def outcome(self) -> Outcome:
        from klipsniff.diagnosis.diagnose import Analysis
        from klipsniff.store.outcome import Outcome

        self.finish()
        if self._file and self._index.outcome:
            with contextlib.suppress(Damaged):
                return Outcome.loaded(self._file.read(self._index.outcome))
            self._discard()
        if not self.analysis:
            pipeline = self.inputs.knowledge.again(self._pipeline)
            self.analysis = Analysis(replace(self.inputs, pipeline=pipeline))
            deque(self.analysis.watch(self._read(pipeline)), maxlen=0)
        return Outcome.of(self.analysis)

    def _section(self, number: int, name: str) -> Any:
        if self._file and (places := self._index.places[number]):
            with contextlib.suppress(Damaged):
                return self._file.read(places[name])
            self._discard()
        with self._lock:
            return self._decoded_again(number).section(name)

    def _large_file(self) -> Path | None:
        source = self._pipeline.source
        if isinstance(source, FileSource) and source.is_lasting and self.inputs.knowledge.library.cache:
            with contextlib.suppress(OSError):
                return source.path if source.path.stat().st_size >= _LARGE_BYTES else None
        return None

    def _open_kept(self, path: Path) -> bool:
        assert self._capture
        if not (opened := cache.open_own(path)):
            return False
        file = StoreFile(opened)
        # The index of another version may not even unpickle.
        with contextlib.suppress(Exception):
            index: _Index = file.read_index()
            if (
                index.surroundings == freshness.surroundings(self.inputs)
                and self.inputs.knowledge.library.would_remember_alike(index.remembered)
                and index.capture
                and index.capture.still_holds(self._capture)
            ):
                self._stack.enter_context(opened)
                self._file, self._index = file, index
                # As reading the capture would have left them.
                vars(self._pipeline.origin).update(vars(index.origin))
                self._pipeline.nodes |= index.nodes
                return True
        opened.close()
        cache.remove(path)
        return False

    def _discard(self) -> None:
        if self._path:
            cache.remove(self._path)

    def _make(self, one_pass: bool) -> Iterator[Chunk]:
        from klipsniff.store.chunker import Chunker

        index = self._index
        if not one_pass:
            from klipsniff.diagnosis.diagnose import Analysis

            self.analysis = Analysis(self.inputs)
            self._begin_file()
        analyzer = self.analysis.analyzer if self.analysis else None
        chunker = Chunker(self._pipeline, self.inputs.bitrate, analyzer)
        for chunk in map(chunker.feed, self._read(self._pipeline)):
            self._recent.append((len(index.outlines), chunk))
            index.places.append(self._written(chunker.sections, chunk.outline.frames))
            index.outlines.append(chunk.outline)
            yield chunk
        chunker.finish()
        index.notes = list(chunker.meters.signals.notes)
        self._keep()
        self.is_whole = True

    def _begin_file(self) -> None:
        file: IO[bytes]
        try:
            if not (self._path and self._capture):
                raise FileNotFoundError
            self._index.capture = freshness.FileState.of(self._capture)
            self._index.surroundings = freshness.surroundings(self.inputs)
            file, self._part = cache.begin(self._path)
        except OSError:
            file = tempfile.SpooledTemporaryFile(_KEPT_IN_MEMORY)  # noqa: SIM115
        self._file = StoreFile(self._stack.enter_context(file))

    def _written(self, sections: Mapping[str, Any], frames: int) -> Places | None:
        """Once one chunk has found no room, none is written."""
        if not self._file or None in self._index.places[-1:]:
            return None
        with contextlib.suppress(OSError):
            if self._has_room(self._file.size + 64 * frames):
                return self._file.write(sections, frames)
        if self._part:
            cache.remove(self._part)  # it stays readable while it is open
        return None

    def _has_room(self, size: int) -> bool:
        if self._part and not cache.make_room(self._part, size):
            cache.remove(self._part)
            self._part = None
        if self._part or size < max(self._room, _KEPT_IN_MEMORY):
            return True
        # It is temporary, and may take half of what is free.
        self._room = size + _CHECK_ROOM_EVERY
        return shutil.disk_usage(cache.folder() if self._path else tempfile.gettempdir()).free > self._room

    def _keep(self) -> None:
        index = self._index
        if not (self._part and self._path and self._file and self._capture and index.capture) or None in index.places:
            return
        if sum(each.frames for each in index.outlines) < LARGE_FRAMES or not index.capture.is_unchanged(self._capture):
            return
        from klipsniff.store.outcome import Outcome

        assert self.analysis
        outcome = vars(self)["outcome"] = Outcome.of(self.analysis)
        index.origin = self._pipeline.origin
        index.nodes = self._pipeline.nodes
        index.remembered = self.inputs.knowledge.library.remembered()
        with contextlib.suppress(OSError):
            index.outcome = self._file.write({"": outcome.dumped()}, 0)[""]
            self._file.write_index(index)
            if cache.make_room(self._part, self._part.stat().st_size):
                os.replace(self._part, self._path)

    def _decoded_again(self, number: int) -> Chunk:
        from klipsniff.store.chunker import Chunker

        if recent := next((chunk for own, chunk in list(self._recent) if own == number), None):
            return recent
        if not self._again or self._again[0] > number:
            pipeline = self.inputs.knowledge.again(self._pipeline)
            self._again = 0, map(Chunker(pipeline, self.inputs.bitrate).feed, pipeline)
        start, chunks = self._again
        self._again = None  # in case this is interrupted
        chunk = next(itertools.islice(chunks, number - start, None), None)
        self._again = number + 1, chunks
        outline = self.outlines[number]
        if not chunk or (chunk.outline.lines, chunk.outline.rows) != (outline.lines, outline.rows):
            raise KlipsniffError(f"{self._pipeline.origin.name}: the file changed while it was being read; try again")
        self._recent.append((number, chunk))
        return chunk


def summary_of(inputs: Inputs, store: Store | None) -> Summary:
    """Without a capture there is no store."""
    from klipsniff.diagnosis.diagnose import Analysis

    return store.outcome.summary if store else Analysis(inputs).summary()
