"""Where the explorer's chunks come from: a file that is still being read, or a live bus."""

import itertools
import threading
import time
from abc import ABC, abstractmethod
from collections import OrderedDict, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from klipsniff.diagnosis.diagnose import Analysis
from klipsniff.diagnosis.inputs import Inputs
from klipsniff.diagnosis.summary import Summary
from klipsniff.measurements.meters import Measured
from klipsniff.measurements.series import Sample
from klipsniff.protocol.packets import NodeKey
from klipsniff.sources.capture import FrameSource
from klipsniff.store.chunk import Chunk
from klipsniff.store.chunker import Chunker
from klipsniff.store.filters.filter import Filter
from klipsniff.store.history import History
from klipsniff.store.rows import Rows
from klipsniff.store.series import Sampler
from klipsniff.store.store import Store
from klipsniff.traffic.of_capture import Survey
from klipsniff.traffic.results import TrafficReport
from klipsniff.traffic.survey import traffic_of
from klipsniff.web.digests import Digests

_SUMMARY_SECONDS = 1.0
_UNWATCHED_SECONDS = 10.0
_CHUNKS_AT_ONCE = 100
_KEPT_COLUMN_BYTES = 16 << 20
_BYTES_OF_AN_OBJECT = 20_000  # a guess, for a section that is no column


class Feed(ABC):
    """A thread of its own makes it grow. The server's reads these attributes, each of which is replaced whole."""

    is_live = False
    is_kept = False  # its verdict is known from the start

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.summary: Summary | None = None  # of what has come so far
        self.traffic: TrafficReport | None = None
        self.lost_positions: Mapping[str, Sequence[float]] = {}
        self.progress: float | None = 0.0  # None once all has come
        self.trouble: str | None = None
        self.edition = 0  # it rises when rows that were given out are no longer the same
        self.names: frozenset[str] = frozenset()  # that dictionaries have brought
        self.digests = Digests(self._samples)
        self._summarised = 0.0

    @abstractmethod
    def chunks(self) -> list[Chunk]: ...

    def asked(self) -> None:  # noqa: B027
        """A browser is there."""

    def _samples(self, chunk: Chunk) -> list[Sample]:
        return list(Sampler(self.summary.bridges if self.summary else ()).samples(Rows(chunk)))

    def _summarise(self, analysis: Analysis, at_once: bool = False) -> None:
        if at_once or time.monotonic() - self._summarised > _SUMMARY_SECONDS:
            if analysis.analyzer:
                losses = analysis.analyzer.meters.signals.motion.losses
                self.lost_positions = {axis: list(times) for axis, times in losses.items()}
            self.summary = analysis.summary()
            self._summarised = time.monotonic()


class FileFeed(Feed):
    def __init__(self, inputs: Inputs, store: Store | None) -> None:
        super().__init__(inputs)
        self._store = store
        self._preview: list[Chunk] = []
        self._columns: OrderedDict[tuple[int, str], Any] = OrderedDict()  # those that were used last
        self._column_bytes = 0
        self._first_bridges: set[NodeKey] = set()
        self._lock = threading.Lock()

    def chunks(self) -> list[Chunk]:
        outlines = list(self._store.outlines) if self._store else []
        return self._preview or [Chunk(each, partial(self._section, number)) for number, each in enumerate(outlines)]

    def _section(self, number: int, name: str) -> Any:
        assert self._store
        with self._lock:
            if (number, name) in self._columns:
                self._columns.move_to_end((number, name))
                return self._columns[number, name]
        value = self._store.chunk(number).section(name)
        with self._lock:
            self._column_bytes += _size(value) * (self._columns.setdefault((number, name), value) is value)
            while self._column_bytes > _KEPT_COLUMN_BYTES:
                self._column_bytes -= _size(self._columns.popitem(last=False)[1])
        return value

    def begin(self) -> None:
        """What can be had at once. An input that cannot be used shows itself here."""
        if not (store := self._store):
            self.traffic = traffic_of(self.inputs, None, Filter())
            self.summary = Analysis(self.inputs).summary()
            self.progress = None
        elif store.is_whole:
            self.is_kept = True
            self.names = frozenset(name for each in store.outlines for name in each.new_names)
            self._take_outcome(store)
        else:
            self._show_preview()

    def load(self, is_stopped: Callable[[], bool]) -> None:
        if not (self._store and self.inputs.pipeline):
            return
        store, source = self._store, self.inputs.pipeline.source
        for done, _ in enumerate(self.digests.digest(map(self._arrived, store.chunks())), 1):
            if is_stopped():
                return
            self.progress = done / len(store.outlines) if self.is_kept else source.fraction_read or 0.0
        self._take_outcome(store)
        if self.summary and self.summary.bridges != self._first_bridges:  # their frames were taken for load on the wire
            digests = Digests(self._samples)
            deque(digests.digest(store.chunks()), maxlen=0)
            self.digests = digests
        self.traffic = traffic_of(self.inputs, store, Filter())
        self.progress = None

    def _arrived(self, chunk: Chunk) -> Chunk:
        self.names |= chunk.outline.new_names
        if self._store and self._store.analysis and not self._store.is_whole:
            self._summarise(self._store.analysis, at_once=bool(self._preview))
        if self._preview:
            self._preview = []
            self.edition += 1
        if self.summary and not chunk.outline.first_frame:
            self._first_bridges = self.summary.bridges
        return chunk

    def _take_outcome(self, store: Store) -> None:
        self.lost_positions = store.outcome.lost_positions
        self.summary = store.outcome.summary

    def _show_preview(self) -> None:
        """A capture begun mid-print is first read to its end for dictionaries. Its start is shown meanwhile."""
        if self.inputs.pipeline and self.inputs.pipeline.source.again:
            again = self.inputs.pipeline.source.again()
            pipeline = self.inputs.knowledge.pipeline(
                FrameSource(again.origin, itertools.islice(filter(None, again), 1))
            )
            analysis = Analysis(replace(self.inputs, pipeline=pipeline))
            preview = [Chunker(pipeline, None, analysis.analyzer).feed(next(iter(pipeline)))]
            self.names = preview[0].outline.new_names
            self.summary = analysis.summary()
            self._preview = preview


def _size(section: Any) -> int:
    return int(getattr(section, "nbytes", _BYTES_OF_AN_OBJECT))


class LiveFeed(Feed):
    """While no browser asks, it only keeps the chunks."""

    is_live = True

    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis.inputs)
        assert analysis.inputs.pipeline
        self._analysis = analysis
        self._chunker = Chunker(analysis.inputs.pipeline, None, analysis.analyzer)
        self._history = History()
        self._survey = Survey(self.inputs.origin, Filter())
        self._surveyed = 0  # frames
        self._asked = time.monotonic()  # a browser is about to open

    def chunks(self) -> list[Chunk]:
        return self._history.chunks()

    def asked(self) -> None:
        self._asked = time.monotonic()

    @property
    def is_watched(self) -> bool:
        return time.monotonic() - self._asked < _UNWATCHED_SECONDS

    def add(self, measured: Measured) -> None:
        chunk = self._chunker.chunk_of(measured)
        self.names |= chunk.outline.new_names
        self._history.add(chunk.outline, self._chunker.sections)
        if self.is_watched or measured.batch.ended:
            # A little at a time, so that the bus is not kept waiting when a browser comes after an hour.
            most = None if measured.batch.ended else _CHUNKS_AT_ONCE
            deque(itertools.islice(self.digests.digest(self.chunks()), most), maxlen=0)
            self._survey_more(most)
            self._summarise(self._analysis, at_once=measured.batch.ended)
        if measured.batch.ended:
            self.progress = None

    def _survey_more(self, most: int | None) -> None:
        fresh = (each for each in self.chunks() if each.outline.frames and each.outline.first_frame >= self._surveyed)
        for chunk in itertools.islice(fresh, most):
            if chunk.outline.first_frame > self._surveyed:  # those between were forgotten while nobody watched
                self._survey = Survey(self.inputs.origin, Filter())
            self._survey.add(Rows(chunk))
            self._surveyed = chunk.outline.first_frame + chunk.outline.frames
        self.traffic = self._survey.report()
