"""Samples of a sensor that did not reach the host, and whether the bus is fast enough for that sensor."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from klipsniff.decoding.payloads.base import SampleLoss
from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.capture.context import Context, Detector
from klipsniff.diagnosis.observe.observations import Observation, Watched
from klipsniff.diagnosis.words import plural, sentences
from klipsniff.measurements.bits import WIRE_BITS_PER_BYTE
from klipsniff.measurements.load import HIGH_LOAD
from klipsniff.measurements.meters import Measured
from klipsniff.protocol.packets import Kind, Moment, NodeKey

_TOO_MUCH, _FITS = 0.8, 0.6  # of the bus
_LINES_BEFORE = 200  # in which a hole in the capture may hold the missing messages
_BLOCK_BYTES = 60
_BLOCKS_QUEUED = 2  # a board has no room for more, and drops the next one whole


class _Room(NamedTuple):
    words: str = ""
    clues: tuple[Fact, ...] = ()


class _Noted(NamedTuple):
    loss: SampleLoss
    room: _Room
    seen: Observation


class Samples(Detector):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._latest: dict[tuple[NodeKey, str | None], _Noted] = {}  # by sensor

    def feed(self, measured: Measured) -> None:
        for row, detail in measured.batch.details:
            if isinstance(detail.news, SampleLoss):
                self._note(*measured.batch.place(row), detail.name, detail.news)

    def _note(self, key: NodeKey, moment: Moment, name: str | None, loss: SampleLoss) -> None:
        earlier = self._latest.get((key, name))
        if earlier and (earlier.loss.measurement != loss.measurement or earlier.loss.messages > loss.messages):
            earlier = None
        just_lost = loss.messages - (earlier.loss.messages if earlier else 0)
        room = self._room_on_the_bus(key, moment, loss, just_lost)
        room = earlier.room if earlier and earlier.room.clues else room
        lost = plural(loss.messages, "message") if loss.samples is None else plural(loss.samples, "sample")
        words = [f"{lost} did not arrive."] if loss.messages else []
        clues = room.clues
        if loss.overflows:
            words.append(f"The board read the sensor too late {plural(loss.overflows, 'time')}.")
            clues += (facts.SENSOR_OVERFLOW,) if not loss.messages else ()
        detail = sentences(*words, room.words)
        seen = Observation(facts.SAMPLES_LOST, self._who(key), moment, name or "", detail, also=clues)
        if earlier:
            seen = self._amend(old := earlier.seen, replace(seen, start=old.start, until=moment, rated=old.rated))
        elif loss.messages and self._context.holes[key.bus].touch_lines(moment.line - _LINES_BEFORE, moment.line):
            detail = f"The capture lacks {lost}. Klipper may have got them."
            seen = self._record(replace(seen, detail=detail, rated=Severity.INFO))
        else:
            self._record(seen)
        self._latest[key, name] = _Noted(loss, room, seen)

    def _room_on_the_bus(self, key: NodeKey, moment: Moment, loss: SampleLoss, just_lost: int) -> _Room:
        meters = self._context.meters
        bitrate = meters.load.bitrate(key.bus)
        if key in meters.adapters.bridges:
            words = "This board is the bridge, so its samples do not cross the CAN wires."
        elif bitrate.source == "default" or not loss.bytes_per_second or not loss.bytes_per_second > 0:
            return _Room()
        else:
            share = loss.bytes_per_second * WIRE_BITS_PER_BYTE / bitrate.bits_per_second
            words = f"This sensor needs about {share:.0%} of the CAN bus."
            if share >= _FITS:
                return _Room(words, (facts.SENSOR_TOO_FAST,) if share >= _TOO_MUCH else ())
            period = _BLOCK_BYTES / loss.bytes_per_second
            since = moment.time - (just_lost + _BLOCKS_QUEUED) * period
            load = self._highest_load(key.bus, since, moment.time, _BLOCKS_QUEUED * period) if just_lost else 0.0
            if not load < _FITS:
                is_damaged = (self._context.history.packets(key, since, moment.time).kind == Kind.INVALID).any()
                if is_damaged or not load >= HIGH_LOAD:
                    return _Room()
                words = f"Just then the CAN bus was {min(load, 1):.0%} busy, so the board could not send them."
                return _Room(words, (facts.NO_ROOM_FOR_SAMPLES,))
        self._context.ledger.watches.append(Watched(facts.SENSOR_TOO_FAST, key, words, moment.time, moment.time))
        return _Room("The bit rate is high enough for this sensor.")

    def _highest_load(self, bus: int, start: float, end: float, seconds: float) -> float:
        """In any `seconds` of this span. NaN without timestamps."""
        wire = self._context.history.wire(bus, start - seconds, end)
        if not len(wire):
            return math.nan
        times = np.maximum.accumulate(wire.time)
        totals = np.append(0, np.cumsum(wire.bits, dtype=np.int64))
        bits = (totals[1:] - totals[times.searchsorted(times - seconds, "right")]).max()
        return float(bits / seconds / self._context.meters.load.bitrate(bus).bits_per_second)
