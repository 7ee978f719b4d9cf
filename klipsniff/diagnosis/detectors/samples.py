"""Samples of a sensor that did not reach the host, and whether the bus is fast enough for that sensor."""

from dataclasses import replace

from klipsniff.decoding.payloads.base import SampleLoss
from klipsniff.diagnosis import facts
from klipsniff.diagnosis.detectors.context import Context, Detector
from klipsniff.diagnosis.facts import Fact
from klipsniff.diagnosis.findings import Severity
from klipsniff.diagnosis.observations import Observation, Watched
from klipsniff.diagnosis.words import plural, sentences
from klipsniff.measurements.bits import WIRE_BITS_PER_BYTE
from klipsniff.measurements.meters import Measured
from klipsniff.protocol.packets import Moment, NodeKey

_TOO_MUCH, _FITS = 0.8, 0.6  # of the bus
_LINES_BEFORE = 200  # in which a hole in the capture may hold the missing messages


class Samples(Detector):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._latest: dict[tuple[NodeKey, str | None], tuple[SampleLoss, Observation]] = {}  # by sensor

    def feed(self, measured: Measured) -> None:
        for row, detail in measured.batch.details:
            if isinstance(detail.news, SampleLoss):
                self._note(*measured.batch.place(row), detail.name, detail.news)

    def _note(self, key: NodeKey, moment: Moment, name: str | None, loss: SampleLoss) -> None:
        clues, of_the_bus = self._room_on_the_bus(key, moment, loss)
        lost = plural(loss.messages, "message") if loss.samples is None else plural(loss.samples, "sample")
        words = [f"{lost} did not arrive."] if loss.messages else []
        if loss.overflows:
            words.append(f"The board read the sensor too late {plural(loss.overflows, 'time')}.")
            clues += (facts.SENSOR_OVERFLOW,) if not loss.messages else ()
        seen = Observation(
            facts.SAMPLES_LOST, self._who(key), moment, name or "", sentences(*words, of_the_bus), also=clues
        )
        earlier, old = self._latest.get((key, name), (None, None))
        if earlier and old and earlier.measurement == loss.measurement and earlier.messages <= loss.messages:
            self._latest[key, name] = (
                loss,
                self._amend(old, replace(seen, start=old.start, until=moment, rated=old.rated)),
            )
            return
        if loss.messages and self._context.holes[key.bus].touch_lines(moment.line - _LINES_BEFORE, moment.line):
            seen = replace(seen, detail=f"The capture lacks {lost}. Klipper may have got them.", rated=Severity.INFO)
        self._latest[key, name] = loss, self._record(seen)

    def _room_on_the_bus(self, key: NodeKey, moment: Moment, loss: SampleLoss) -> tuple[tuple[Fact, ...], str]:
        meters = self._context.meters
        bitrate = self._context.meters.load.bitrate(key.bus)
        if key in meters.adapters.bridges:
            words = "This board is the bridge, so its samples do not cross the CAN wires."
        elif bitrate.source == "default" or not loss.bytes_per_second or not loss.bytes_per_second > 0:
            return (), ""
        else:
            share = loss.bytes_per_second * WIRE_BITS_PER_BYTE / bitrate.bits_per_second
            words = f"This sensor needs about {share:.0%} of the CAN bus."
            if share >= _FITS:
                return (facts.SENSOR_TOO_FAST,) if share >= _TOO_MUCH else (), words
        self._context.ledger.watches.append(Watched(facts.SENSOR_TOO_FAST, key, words, moment.time, moment.time))
        return (), "The bit rate is high enough for this sensor."
