"""What every command does with its options: open its inputs, and guard them."""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import IO, TYPE_CHECKING

from klipsniff.cli.shared.destinations import STANDARD_OUTPUT
from klipsniff.cli.shared.options import warn
from klipsniff.cli.shared.progress import batches
from klipsniff.diagnosis.inputs import Inputs
from klipsniff.errors import KlipsniffError
from klipsniff.files import replacing
from klipsniff.inputs import Settings, open_inputs
from klipsniff.sources.capture import FileSource
from klipsniff.sources.frames import complaints

if TYPE_CHECKING:
    from klipsniff.decoding.pipeline import Batch, Pipeline
    from klipsniff.store.filters.filter import Filter
    from klipsniff.store.store import Store


def settings_of(options: argparse.Namespace) -> Settings:
    return Settings(
        options.dict,
        options.klippy_log,
        options.config,
        options.dbc,
        not options.no_cache,
        not options.no_infer,
        options.bitrate,
        vars(options).get("for_sharing", vars(options).get("format") == "markdown"),
        vars(options).get("log_in_full", False),
    )


@contextlib.contextmanager
def opened(options: argparse.Namespace, path: str | None = None, prompt: bool = False) -> Iterator[Setup]:
    path = path or options.capture
    with (
        open_inputs(path, settings_of(options), warn, prompt) as inputs,
        contextlib.closing(Setup(options, inputs, path)) as setup,
    ):
        yield setup
    if inputs.pipeline and inputs.pipeline.nodes:
        for argument in inputs.knowledge.library.unused_pins(inputs.pipeline.nodes):
            warn(f"--dict {argument} was not used: the capture has no such node")


class Setup:
    def __init__(self, options: argparse.Namespace, inputs: Inputs, path: str = "-") -> None:
        self.inputs = inputs
        self._path = path
        self._given = vars(options)
        self._store: Store | None = None
        if None not in self._span and options.start > options.end:
            raise KlipsniffError("--start is later than --end")

    def close(self) -> None:
        if self._store:
            self._store.close()

    @property
    def _span(self) -> tuple[float | None, float | None]:
        return self._given.get("start"), self._given.get("end")

    @cached_property
    def filter(self) -> Filter:
        from klipsniff.store.filters.filter import Filter

        given = self._given
        nodes = [self.inputs.printer.selector(text) for text in given.get("node", [])]
        flags = given.get("direction"), given.get("kind", []), given.get("name", [])
        return Filter(nodes, *flags, *self._span, given.get("where", []), given.get("context", 0))

    @property
    def pipeline(self) -> Pipeline:
        """For what cannot be done without frames."""
        if not self.inputs.pipeline:
            raise KlipsniffError(
                f"{self.inputs.origin.name}: this holds no CAN frames, and that needs a capture's frames"
            )
        return self.inputs.pipeline

    def batches(self) -> Iterator[Batch]:
        """With a progress bar. There are none without a capture."""
        return batches(self.inputs.pipeline) if self.inputs.pipeline else iter(())

    def store(self, one_pass: bool = False, shows_progress: bool = True, keeps: bool = True) -> Store | None:
        """None without a capture."""
        return self.needed_store(one_pass, shows_progress, keeps) if self.inputs.pipeline else None

    def needed_store(self, one_pass: bool = False, shows_progress: bool = True, keeps: bool = True) -> Store:
        from klipsniff.store.store import Store

        shows_progress &= self.pipeline.source.again is not None
        self._store = self._store or Store(self.inputs, partial(batches, show=shows_progress), one_pass, keeps)
        return self._store

    def warn_of_input(self) -> None:
        origin = self.inputs.origin
        pipeline = self.inputs.pipeline
        for complaint in complaints(origin):
            warn(complaint)
        if pipeline and origin.start is None and self._span != (None, None):
            warn("the capture has no timestamps, so nothing falls between --start and --end")

    def guard(self, output: Path) -> Path:
        """Refuse to write over any input."""
        source = self.inputs.pipeline and self.inputs.pipeline.source
        capture = source.path if isinstance(source, FileSource) else None
        inputs = [self._path, capture, *self.inputs.files, *self.inputs.knowledge.dictionary_files]
        for path in filter(None, inputs):
            with contextlib.suppress(OSError):
                if os.path.samestat(os.fstat(0) if path == "-" else os.stat(path), output.stat()) and output.is_file():
                    raise KlipsniffError(f"{output}: this is one of the inputs; choose another name for the output")
        if output.is_dir() and output != STANDARD_OUTPUT:
            raise KlipsniffError(f"{output}: this is a folder; name a file")
        return output

    @contextlib.contextmanager
    def writing(self, path: Path) -> Iterator[IO[bytes]]:
        if path == STANDARD_OUTPUT:
            yield sys.stdout.buffer
            return
        with replacing(self.guard(path)) as temporary, temporary.open("wb") as file:
            yield file
