"""What `live` shows while it runs."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from klipsniff.decoding.pipeline import Batch
from klipsniff.diagnosis.analyzer import Analyzer
from klipsniff.diagnosis.findings import OF_DICTIONARIES
from klipsniff.diagnosis.observations import Observation
from klipsniff.errors import Warn
from klipsniff.output.safe import wants_colour
from klipsniff.output.text.row_printer import DictionaryNotices, RowPrinter
from klipsniff.sources.capture import FrameSource
from klipsniff.sources.live import BusSource

_REDRAW_SECONDS = 0.9

View = Callable[[Batch, list[Observation]], None]


def line_view(printer: RowPrinter | DictionaryNotices, warn: Warn) -> View:
    def view(batch: Batch, news: list[Observation]) -> None:
        printer.feed(batch)
        for incident in news:
            if incident.type.code not in OF_DICTIONARIES:
                warn(f"{incident.severity}: {incident.type.code}: {incident.text}")

    return view


@contextlib.contextmanager
def dashboard_view(analyzer: Analyzer, source: FrameSource) -> Iterator[View]:
    from rich.console import Console
    from rich.live import Live

    from klipsniff.live.dashboard import Dashboard

    console = Console(
        color_system="standard" if wants_colour(sys.stdout) else None, force_terminal=True, highlight=False
    )
    dashboard = Dashboard(analyzer, console)
    drawn = 0.0
    with Live(console=console, auto_refresh=False, transient=True, redirect_stderr=sys.stderr.isatty()) as live:

        def view(batch: Batch, news: list[Observation]) -> None:
            nonlocal drawn
            if news or time.monotonic() - drawn > _REDRAW_SECONDS:
                live.update(dashboard.render(_status(source)), refresh=True)
                drawn = time.monotonic()

        yield view


def _status(source: FrameSource) -> str:
    if not isinstance(source, BusSource):
        return "replay"
    return f"the interface {source.trouble}" if source.trouble else ""
