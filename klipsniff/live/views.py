"""What `live` shows while it runs."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from klipsniff.decoding.pipeline import Pipeline
from klipsniff.diagnosis.knowledge.findings import OF_DICTIONARIES
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.reason.analyzer import Analyzer
from klipsniff.errors import Warn
from klipsniff.measurements.meters import Measured
from klipsniff.output.safe import wants_colour
from klipsniff.output.text.row_printer import RowPrinter
from klipsniff.sources.capture import FrameSource
from klipsniff.sources.live import BusSource
from klipsniff.store.chunker import Chunker
from klipsniff.store.notices import DictionaryNotices
from klipsniff.store.question import Question

if TYPE_CHECKING:
    from klipsniff.decoding.foreign import ForeignDecoder

_REDRAW_SECONDS = 0.9
_FRAMES_BEFORE_DOUBT = 3000  # two connects take fewer

View = Callable[[Measured, list[Observation]], None]


def row_view(chunker: Chunker, printer: RowPrinter, question: Question | None, warn: Warn) -> View:
    """A name in the filter may be in a dictionary that is yet to come, so a doubt about it only gets a warning."""
    has_warned = False

    def view(measured: Measured, news: list[Observation]) -> None:
        nonlocal has_warned
        chunk = chunker.chunk_of(measured)
        for notice in chunk.outline.notices:
            warn(notice)
        if question and not has_warned:
            question.learn(chunk.outline)
            if chunk.outline.frames + chunk.outline.first_frame > _FRAMES_BEFORE_DOUBT or measured.batch.ended:
                if mistake := question.mistake():
                    warn(f"so far, {getattr(mistake, 'reason', mistake)}")
                has_warned = True
        printer.feed(chunk)
        _tell(news, warn)

    return view


def quiet_view(warn: Warn) -> View:
    notices = DictionaryNotices()

    def view(measured: Measured, news: list[Observation]) -> None:
        for notice in notices.feed(measured.batch):
            warn(notice)
        _tell(news, warn)

    return view


def _tell(news: list[Observation], warn: Warn) -> None:
    for incident in news:
        if incident.type.code not in OF_DICTIONARIES:
            warn(f"{incident.severity}: {incident.type.code}: {incident.text}")


@contextlib.contextmanager
def dashboard_view(analyzer: Analyzer, pipeline: Pipeline, foreign: "ForeignDecoder | None") -> Iterator[View]:
    from rich.console import Console
    from rich.live import Live

    from klipsniff.live.dashboard import Dashboard
    from klipsniff.live.keys import reading_keys
    from klipsniff.live.latest_rows import LatestRows
    from klipsniff.live.screen import Screen

    console = Console(
        color_system="standard" if wants_colour(sys.stdout) else None, force_terminal=True, highlight=False
    )
    dashboard = Dashboard(analyzer, console)
    rows = LatestRows(Chunker(pipeline, None, analyzer), foreign)
    drawn = 0.0
    with Live(console=console, auto_refresh=False, transient=True, redirect_stderr=sys.stderr.isatty()) as live:
        screen = Screen(live, rows)

        def view(measured: Measured, news: list[Observation]) -> None:
            nonlocal drawn
            rows.add(measured)
            if news or time.monotonic() - drawn > _REDRAW_SECONDS:
                screen.show(dashboard.overview(_status(pipeline.source)))
                drawn = time.monotonic()

        with reading_keys(screen.press):
            yield view


def _status(source: FrameSource) -> str:
    if not isinstance(source, BusSource):
        return "replay"
    return f"the interface {source.trouble}" if source.trouble else ""
