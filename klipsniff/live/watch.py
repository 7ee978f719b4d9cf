"""The loop behind `live`: one batch at a time, through the recording, the analysis and the view."""

from __future__ import annotations

import contextlib
import importlib
import signal
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from klipsniff.errors import Warn
from klipsniff.sources.frames import Frames
from klipsniff.sources.live import BusSource, Pacer

if TYPE_CHECKING:
    from klipsniff.decoding.pipeline import Pipeline
    from klipsniff.diagnosis.reason.analyzer import Analyzer
    from klipsniff.live.flight_recorder import FlightRecorder
    from klipsniff.live.recording import Recording
    from klipsniff.live.views import View
    from klipsniff.measurements.meters import Measured


# A row is out within an interval and the patience. Each batch has a fixed cost, so the other views take fewer.
_ROW_INTERVAL = 0.14
_ROW_PATIENCE = 0.02
WATCHED_INTERVAL = 0.5
UNWATCHED_INTERVAL = 2.5


def pace(shows_rows: bool, is_unwatched: bool) -> tuple[float, float]:
    """The seconds between two batches, and those for which damage at the end of one may wait for the next."""
    if shows_rows:
        return _ROW_INTERVAL, _ROW_PATIENCE
    return UNWATCHED_INTERVAL if is_unwatched else WATCHED_INTERVAL, WATCHED_INTERVAL


def watch(
    pipeline: Pipeline, analyzer: Analyzer, view: View, recording: Recording | None, recorder: FlightRecorder | None
) -> None:
    for measured in measured_batches(pipeline, analyzer, recording):
        news = analyzer.ledger.take_news()
        if recorder:
            recorder.feed(measured.batch.frames, news)
        view(measured, news)


def measured_batches(pipeline: Pipeline, analyzer: Analyzer, recording: Recording | None = None) -> Iterator[Measured]:
    for frames in pipeline.source:
        if recording:
            recording.write(frames)
        yield analyzer.feed(pipeline.feed(frames))
    if recording:
        recording.write(Frames.blank(), ended=True)
    last = analyzer.feed(pipeline.feed(Frames.blank(), ended=True))
    analyzer.finish()
    yield last


def stop_on_signals(pacer: Pacer) -> None:
    def stop(number: int, _: object) -> None:
        pacer.stopped = True
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a second Ctrl-C does not wait

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)


@contextlib.contextmanager
def listening(
    interface: str | None,
    channel: str | None,
    bitrate: int | None,
    pacer: Pacer,
    patience: float,
    warn: Warn,
    wait: bool = False,
) -> Iterator[BusSource]:
    _import_python_can_lean()
    sys.setswitchinterval(0.0005)  # the reading thread must not wait 5 ms for its turn at every frame
    from klipsniff.sources.adapters import Address

    address = Address.resolve(interface, channel, bitrate)
    with contextlib.closing(BusSource(address, pacer, patience, warn, wait)) as source:
        if not source.trouble:
            warn(f"listening to {address.channel}")
        yield source


def _import_python_can_lean() -> None:
    """Where asammdf is installed, python-can loads it and pandas with it: 100 MB that a live bus has no use for."""
    if "can" not in sys.modules and "asammdf" not in sys.modules:
        sys.modules["asammdf"] = None  # type: ignore[assignment]
        importlib.import_module("can")
