"""What every command does with its options: set up the pipeline, show progress, and guard its input."""

import argparse
import contextlib
import os
import stat
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from klipsniff.analysis.pipeline import Batch, Pipeline
from klipsniff.cli.options import warn
from klipsniff.dictionaries.library import Library
from klipsniff.errors import KlipsniffError
from klipsniff.output.rows import Filter, RowMaker
from klipsniff.sources.capture import Source, complaints, open_source
from klipsniff.sources.printer import Printer

_SECONDS_BEFORE_PROGRESS = 0.5


class Setup:
    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        self.printer = Printer.read(options.klippy_log, options.config, warn)
        self.library = Library(options.dict, self.printer, not options.no_cache, warn)
        given = vars(options)
        self.filter = Filter(
            [self.printer.selector(text) for text in given.get("node", [])],
            given.get("direction"),
            given.get("kind", []),
            given.get("name", []),
            given.get("start"),
            given.get("end"),
        )
        if self.filter.start is not None and self.filter.end is not None and self.filter.start > self.filter.end:
            raise KlipsniffError("--start is later than --end")
        self.foreign = None
        if options.dbc:
            from klipsniff.output.foreign import ForeignDecoder

            self.foreign = ForeignDecoder(options.dbc)

    def pipeline(self, source: Source) -> Pipeline:
        return Pipeline(source, self.library, self.printer)

    @contextlib.contextmanager
    def open(self, prompt: bool = False) -> Iterator[Pipeline]:
        with open_source(self._options.capture, prompt=prompt) as source:
            yield self.pipeline(source)

    def row_maker(self, pipeline: Pipeline) -> RowMaker:
        return RowMaker(pipeline, self.filter, self.foreign)

    def guard(self, output: Path) -> Path:
        """Refuse to write over any input."""
        options = self._options
        inputs = [
            vars(options).get("capture"),
            vars(options).get("replay"),
            options.klippy_log,
            options.config,
            *options.dbc,
        ]
        inputs += [path for text in options.dict for path in (text, text.partition("=")[2])]
        for path in filter(None, inputs):
            with contextlib.suppress(OSError):
                if os.path.samestat(os.fstat(0) if path == "-" else os.stat(path), output.stat()) and output.is_file():
                    raise KlipsniffError(f"{output}: this is one of the inputs; choose another name for the output")
        if output.is_dir():
            raise KlipsniffError(f"{output}: this is a folder; name a file")
        return output


def make_parent(path: Path) -> None:
    if not path.parent.is_dir():
        path.parent.mkdir(parents=True)


def batches(pipeline: Pipeline, what: str = "Reading", show: bool = True) -> Iterator[Batch]:
    """The pipeline's batches, with a progress bar on a terminal once it takes a while."""
    began, batches = time.monotonic(), iter(pipeline)
    for batch in batches:
        yield batch
        if show and sys.stderr.isatty() and time.monotonic() - began > _SECONDS_BEFORE_PROGRESS:
            break
    else:
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task = progress.add_task(what, total=1)
        for batch in batches:
            progress.update(task, completed=pipeline.source.fraction_read or 0)
            yield batch


def warn_of_input(pipeline: Pipeline, filter: Filter | None = None) -> None:
    for complaint in complaints(pipeline.origin):
        warn(complaint)
    if filter and (filter.start, filter.end) != (None, None) and pipeline.origin.start is None:
        warn("the capture has no timestamps, so nothing falls between --start and --end")


def output_is_file(stream: TextIO) -> bool:
    """A progress bar would get in the way of rows that go to the terminal, or to a pager on it."""
    return stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
