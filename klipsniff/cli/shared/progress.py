"""The progress bar."""

from __future__ import annotations

import os
import stat
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from klipsniff.decoding.pipeline import Batch, Pipeline


_SECONDS_BEFORE_PROGRESS = 0.5


def batches(pipeline: Pipeline, show: bool = True) -> Iterator[Batch]:
    """The pipeline's batches, with a progress bar on a terminal once it takes a while."""
    began = time.monotonic()
    batches = iter(pipeline)
    for batch in batches:
        yield batch
        if show and sys.stderr.isatty() and time.monotonic() - began > _SECONDS_BEFORE_PROGRESS:
            break
    else:
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task = progress.add_task("Reading", total=1)
        for batch in batches:
            progress.update(task, completed=pipeline.source.fraction_read or 0)
            yield batch


def output_is_file(stream: TextIO) -> bool:
    """A progress bar would get in the way of rows that go to the terminal, or to a pager on it."""
    return stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
