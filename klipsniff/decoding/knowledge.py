"""What is known about a printer before its capture is read, for the command line and the Python API alike.

What only a capture needs is loaded when there is one, so that the analysis of a log starts fast.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from klipsniff.errors import Warn
from klipsniff.printer.printer import Printer

if TYPE_CHECKING:
    from klipsniff.decoding.pipeline import Pipeline
    from klipsniff.dictionaries.library import Library
    from klipsniff.dictionaries.object_lists import ObjectList
    from klipsniff.sources.capture import FrameSource


class Knowledge:
    """The config, the log, the dictionaries and the DBC files. It makes a Pipeline for a source of frames."""

    def __init__(
        self,
        printer: Printer,
        dictionaries: Sequence[str | os.PathLike[str]],
        dbc: Sequence[Path],
        use_cache: bool,
        warn: Warn,
        *,
        remember: bool = True,
        infer: bool = True,
        objects: Mapping[int, ObjectList] = {},
    ) -> None:
        self.printer = printer
        self._dictionaries = dictionaries
        self._warn = warn
        self._infer = infer
        self._use_cache = use_cache
        self._remember = remember
        self.dictionary_files = self.library.files() if dictionaries else []
        self._objects = dict(objects)  # by node, where a flight-recorder folder has them
        self.foreign = None
        if dbc:
            from klipsniff.decoding.foreign import ForeignDecoder

            self.foreign = ForeignDecoder(dbc)

    @cached_property
    def library(self) -> Library:
        from klipsniff.dictionaries.cache import Cache
        from klipsniff.dictionaries.library import Library

        cache = Cache(self._warn, self._remember) if self._use_cache else None
        return Library(self._dictionaries, self.printer, cache, self._infer, self._warn)

    def options(self) -> tuple[object, ...]:
        """What the user said that bears on the decoding."""
        return [os.fspath(each) for each in self._dictionaries], self._infer

    def contents(self) -> tuple[object, ...]:
        """And what the files that they named hold."""
        return [
            (each.source, each.tie, each.uuid, each.dictionary.digest) for each in self.library.named()
        ], self._objects

    def pipeline(self, source: FrameSource) -> Pipeline:
        from klipsniff.decoding.objects import Objects
        from klipsniff.decoding.pipeline import Pipeline

        return Pipeline(source, self.library, self.printer, Objects(self.printer, self.library.cache, self._objects))

    def again(self, pipeline: Pipeline) -> Pipeline:
        """A fresh pipeline over the same file."""
        assert pipeline.source.again
        fresh = self.pipeline(pipeline.source.again())
        fresh.resolver.survey = pipeline.resolver.survey
        return fresh
