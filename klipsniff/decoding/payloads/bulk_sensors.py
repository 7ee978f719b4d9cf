"""Streams of samples: whose they are, when each was taken, and which are missing.

Samples carry no time. Messages are numbered from each start of a measurement, and about ten times a second a status
says how many samples had been taken at a reading of the board's clock. A sample's time follows from the last status.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from klipsniff.clock_wrap import CLOCK_WRAP
from klipsniff.columns import Array
from klipsniff.decoding.payloads.base import Board, Detail, Message, PayloadDecoder, SampleBlock, SampleLoss
from klipsniff.decoding.payloads.bulk_chips import CHIPS, LDC1612, SensorChip
from klipsniff.printer.parts import Part, number_in
from klipsniff.protocol.spans import Field

_STARTS = {f"query_{chip.name}": chip for chip in CHIPS}
_POLLS = {name: chip for chip in CHIPS for name in (f"query_{chip.name}_status", f"query_status_{chip.name}")}
_SEQUENCE_WRAP = 1 << 16
_LONGEST_PAUSE = 2.0  # seconds; after a longer one, a new measurement may have begun unseen
_CLOCK_DRIFT = 1.0002
_SECONDS_FOR_A_RATE = 0.5
_RATE_TOLERANCE = 0.2
_LDC1612_DIVIDERS = 0x14  # a register; Klipper's versions differ in what they put there
_MESSAGE_OVERHEAD = 9  # bytes


@dataclass
class _Stream:
    """One measurement."""

    number: int
    chip: SensorChip | None
    part: Part | None
    rate: float
    next_sequence: int | None  # counted on past the wrap; None until a stream that was joined late shows it
    heard: float = math.nan
    convert: Callable[[bytes], Mapping[str, Array]] | None = None
    lost_messages: int = 0
    overflows: int = 0
    overflow_counter: int | None = None
    # The first and the last status: a time, and the samples taken by then.
    first_status: tuple[float, int] | None = None
    status: tuple[float, int] | None = None
    status_clock: int = 0
    last_sample_time: float = -math.inf


class _SampleLayout(NamedTuple):
    sample_bytes: int
    convert: Callable[[bytes], Mapping[str, Array]] | None

    def fields(self, param: str, buffer: bytes) -> list[Field]:
        values = {name: own.tolist() for name, own in self.convert(buffer).items()} if self.convert else {}
        fields = []
        for number, start in enumerate(range(0, len(buffer), self.sample_bytes)):
            words = " ".join(f"{name.removeprefix('acceleration_')}={own[number]:.0f}" for name, own in values.items())
            words = "not valid" if "nan" in words else words and f"{words} {'Hz' if 'frequency' in values else 'mm/s²'}"
            fields.append(Field(f"sample {number + 1}", None, start, start + self.sample_bytes, remark=words))
        return fields


class BulkSensors(PayloadDecoder):
    # Before Klipper v0.13 the ADXL345 had messages of its own.
    MESSAGES = (
        *("sensor_bulk_data", "sensor_bulk_status", "adxl345_data", "adxl345_status", "i2c_write", "i2c_transfer"),
        *_STARTS,
        *_POLLS,
    )
    DETAIL = ("sensor", "chip", "samples")

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self._streams: dict[int, _Stream] = {}  # by oid
        self._chips: dict[int, SensorChip] = {}  # likewise
        self._dividers: dict[str | None, int] = {}  # by the sensor's name, where its bus has one
        self._numbers = itertools.count()

    def commands_missed(self) -> None:
        for stream in self._streams.values():
            stream.next_sequence = stream.status = stream.first_status = None

    def read(self, message: Message) -> Detail | None:
        match message.name, message.params:
            case "sensor_bulk_data" | "adxl345_data", {"oid": int(oid), "sequence": int(sequence), "data": bytes(data)}:
                return self._data(self._stream(message, oid), message.time, sequence, data)
            case "sensor_bulk_status" | "adxl345_status", {"oid": int(oid), "next_sequence": int(sequence)}:
                return self._status(self._stream(message, oid), message, sequence)
            case "i2c_write" | "i2c_transfer", {"data": bytes(data)} | {"write": bytes(data)}:
                if len(data) == 3 and data[0] == _LDC1612_DIVIDERS:
                    self._dividers[message.object.name if message.object else None] = data[1] >> 4
            case name, {"oid": int(oid)} if name in _POLLS and oid not in self._chips:
                self._chips[oid] = _POLLS[name]
                self._streams.pop(oid, None)
            case name, {"oid": int(oid), "rest_ticks": int(rest_ticks)} if name in _STARTS and rest_ticks:
                self._chips[oid] = _STARTS[name]
                self._streams[oid] = self._new_stream(message, oid, next_sequence=0)
        return None

    def _stream(self, message: Message, oid: int) -> _Stream:
        stream = self._streams.get(oid)
        if not stream or abs(message.time - stream.heard) > _LONGEST_PAUSE:
            stream = self._streams[oid] = self._new_stream(message, oid, next_sequence=None)
        stream.heard = message.time
        return stream

    def _new_stream(self, message: Message, oid: int, next_sequence: int | None) -> _Stream:
        made = message.object
        chip = self._chips.get(oid) or next((each for each in CHIPS if made and made.kind.startswith(each.name)), None)
        parts = made.parts if made else self._board.parts.of_board(self._board.name)
        if chip and not made:
            # The commands of the LIS2DW serve the LIS3DH too.
            parts = [part for part in parts if part.kind in (chip.section_kind, chip.name.replace("2dw", "3dh"))]
        part = parts[0] if len({each.name for each in parts}) == 1 and (chip or made) else None
        if chip and (
            (part and part.kind != chip.section_kind) or (made and made.settings.get("lis_chip_type") == "LIS3DH")
        ):
            chip = None
        rate = number_in(part.section if part else {}, "rate", chip.rate) if chip else math.nan
        stream = _Stream(next(self._numbers), chip, part, rate if rate >= 1 else math.nan, next_sequence)
        if chip and part and rate >= 1:
            divider = self._dividers.get(made.name if made else None, 0)
            if divider or chip is not LDC1612:
                stream.convert = partial(chip.convert, part.section, divider)
        return stream

    def _status(self, stream: _Stream, message: Message, sequence: int) -> Detail | None:
        numbers = {name: value for name, value in message.params.items() if isinstance(value, int)}
        before = stream.lost_messages, stream.overflows
        sent = _advance(stream, sequence)
        counter = numbers.get("possible_overflows", numbers.get("limit_count", 0))
        if stream.overflow_counter is not None and counter > stream.overflow_counter:
            stream.overflows += counter - stream.overflow_counter
        stream.overflow_counter = counter
        if stream.chip and "clock" in numbers:
            waiting = numbers.get("buffered", 0) // stream.chip.sample_bytes + (numbers.get("fifo", 0) & 0x7F)
            self._note_status(stream, message.time, numbers["clock"], sent * stream.chip.samples_in_a_message + waiting)
        if before == (stream.lost_messages, stream.overflows):
            return None
        text = f"so far {stream.lost_messages} messages lost, {stream.overflows} overflows"
        return Detail(text, name=_name(stream), news=_loss(stream))

    def _note_status(self, stream: _Stream, arrival: float, clock: int, samples: int) -> None:
        time = arrival
        if stream.status and self._board.clock_frequency:
            # A status may have waited behind samples. The board's clock says how soon it can have been made.
            since = (clock - stream.status_clock) % CLOCK_WRAP / self._board.clock_frequency
            time = min(arrival, stream.status[0] + since * _CLOCK_DRIFT)
        stream.status = (time, samples)
        stream.status_clock = clock
        if samples and not stream.first_status:
            stream.first_status = stream.status

    def _data(self, stream: _Stream, time: float, sequence: int, data: bytes) -> Detail:
        lost_before = stream.lost_messages
        chip = stream.chip
        name = _name(stream)
        is_new = (
            stream.next_sequence is None or (sequence - stream.next_sequence) % _SEQUENCE_WRAP < _SEQUENCE_WRAP // 2
        )
        place = _advance(stream, sequence)
        stream.next_sequence = place + is_new
        loss = _loss(stream) if stream.lost_messages > lost_before else None
        after = f", after {stream.lost_messages - lost_before} lost messages" if loss else ""
        if not chip:
            note = f"The sensor {name or 'on this board'} is of no kind that klipsniff knows, so it keeps its bytes."
            return Detail(f"bytes of an unknown sensor{after}", name=name, news=loss, note=note)
        count, spare = divmod(len(data), chip.sample_bytes)
        if spare or not 0 < count <= chip.samples_in_a_message:
            return Detail(f"damaged samples{after}", name=name, news=loss)
        fields = {"sensor": name, "chip": chip.name, "samples": count}
        layout = _SampleLayout(chip.sample_bytes, stream.convert)
        detail = Detail(f"{count} samples{after}", fields, name, news=loss, layout=layout)
        if not stream.convert:
            return detail._replace(note=f"The samples of {name} need its config and the start of their measurement.")
        if not is_new:
            return detail
        first_time, step = _times(stream, time, place * chip.samples_in_a_message, count)
        return detail._replace(samples=SampleBlock(stream.convert, data, count, first_time, step))


def _name(stream: _Stream) -> str | None:
    return stream.part.name if stream.part else stream.chip and stream.chip.name


def _advance(stream: _Stream, sequence: int) -> int:
    """Go on to this message, and count those that were skipped. Returns its number, counted on past the wrap."""
    if stream.next_sequence is None:
        stream.next_sequence = sequence
    skipped = (sequence - stream.next_sequence) % _SEQUENCE_WRAP
    if sequence == 0 and skipped > _SEQUENCE_WRAP // 64:  # a start of a sensor whose commands are not known
        stream.next_sequence = 0
        stream.status = None
        stream.first_status = None
    elif skipped < _SEQUENCE_WRAP // 2:
        stream.lost_messages += skipped
        stream.next_sequence += skipped
    return stream.next_sequence


def _loss(stream: _Stream) -> SampleLoss:
    if not (chip := stream.chip):
        return SampleLoss(stream.number, stream.lost_messages, None, stream.overflows, None)
    each = chip.samples_in_a_message
    flow = stream.rate / each * (each * chip.sample_bytes + _MESSAGE_OVERHEAD)
    return SampleLoss(stream.number, stream.lost_messages, stream.lost_messages * each, stream.overflows, flow)


def _times(stream: _Stream, arrival: float, first_sample: int, count: int) -> tuple[float, float]:
    """The time of a message's first sample, and the step to the next."""
    period = 1 / stream.rate
    end = arrival
    if stream.status:
        time, taken = stream.status
        first_time, first_taken = stream.first_status or stream.status
        # A chip's own clock is a few percent off.
        if time - first_time > _SECONDS_FOR_A_RATE and taken > first_taken:
            measured = (time - first_time) / (taken - first_taken)
            period = measured if abs(measured / period - 1) < _RATE_TOLERANCE else period
        if taken:
            end = min(arrival, time + (first_sample + count - taken) * period)
    # A new status moves the estimate a little. Samples still come one after the other.
    start = max(end - (count - 1) * period, stream.last_sample_time + period / 2)
    step = max((end - start) / (count - 1), period / 2) if count > 1 else period
    stream.last_sample_time = start + (count - 1) * step
    return start, step
