"""Measure the batches of a capture, and run every detector over them."""

from collections.abc import Iterable, Iterator

from klipsniff.decoding.pipeline import Batch
from klipsniff.diagnosis.observe.capture.bus_errors import BusErrors
from klipsniff.diagnosis.observe.capture.context import Context, Detector
from klipsniff.diagnosis.observe.capture.drivers import Drivers
from klipsniff.diagnosis.observe.capture.flashes import Flashes
from klipsniff.diagnosis.observe.capture.homing import HomingDeadlines
from klipsniff.diagnosis.observe.capture.lateness import Lateness
from klipsniff.diagnosis.observe.capture.link_faults import LinkFaults
from klipsniff.diagnosis.observe.capture.naming import Naming
from klipsniff.diagnosis.observe.capture.node_errors import NodeErrors
from klipsniff.diagnosis.observe.capture.overload import Overload
from klipsniff.diagnosis.observe.capture.presence import Presence
from klipsniff.diagnosis.observe.capture.queries import Queries
from klipsniff.diagnosis.observe.capture.samples import Samples
from klipsniff.diagnosis.observe.capture.shutdowns import Shutdowns
from klipsniff.diagnosis.observe.ledger import Ledger
from klipsniff.diagnosis.reason.situation_recorder import SituationRecorder
from klipsniff.measurements.meters import Measured, Meters
from klipsniff.printer.printer import Printer
from klipsniff.sources.frames import Extent, Origin

DETECTORS: list[type[Detector]] = [
    Naming,
    Overload,
    LinkFaults,
    Presence,
    Queries,
    BusErrors,
    NodeErrors,
    Flashes,
    Shutdowns,
    Lateness,
    HomingDeadlines,
    Drivers,
    Samples,
]


class Analyzer:
    """Feed it each batch, then call `finish`. What was observed is then in its `ledger`."""

    def __init__(self, origin: Origin, printer: Printer, bitrate: int | None = None) -> None:
        self.meters = Meters(origin, printer, bitrate)
        self.ledger = Ledger()
        self.context = Context(self.meters, self.ledger)
        self.situation_recorder = SituationRecorder(self.meters, self.ledger)
        self._detectors = [detector(self.context) for detector in DETECTORS]

    def watch(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Analyse the batches as they pass on to another consumer."""
        for batch in batches:
            self.feed(batch)
            yield batch
        self.finish()

    def feed(self, batch: Batch) -> Measured:
        measured = self.meters.feed(batch)
        if self.meters.origin.extent is Extent.THINNED:  # what was cut away would look like a fault
            self._detectors = [each for each in self._detectors if isinstance(each, Naming)]
        for detector in self._detectors:
            detector.feed(measured)
        self._settle()
        return measured

    def finish(self) -> None:
        self.meters.timeline.ended = True
        for detector in self._detectors:
            detector.finish()
        self._settle()

    def _settle(self) -> None:
        self.meters.timeline.settle()
        self.situation_recorder.feed()
