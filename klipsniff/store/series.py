"""What the chunks of a capture measure over time. Tables, plots and pages all take it from here."""

import math
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from klipsniff.columns import Array, group_rows
from klipsniff.measurements.load import WINDOW_SECONDS
from klipsniff.measurements.series import Measure, Sample, Series
from klipsniff.protocol.blocks import Damage
from klipsniff.protocol.packets import RECOVERED, RETRANSMIT, Kind, NodeKey, whole_bus
from klipsniff.protocol.reassembly import FrameRole
from klipsniff.store.chunk import Chunk, Outline
from klipsniff.store.filters.filter import Filter
from klipsniff.store.rows import Rows
from klipsniff.store.signal_rows import SignalRows

Samples = Iterator[Sample]

_MARGIN_SECONDS = 2.0  # a signal's line runs on to values that lie so far outside


def is_near(outline: Outline, start: float, end: float) -> bool:
    """Whether a chunk can add anything to a series of this span."""
    return outline.times[1] >= start - _MARGIN_SECONDS and outline.times[0] <= end + _MARGIN_SECONDS


class Sampler:
    """Give it chunks in their order. A signal's key is its SignalChannel, and every other measure has a NodeKey."""

    def __init__(self, bridges: Collection[NodeKey], filter: Filter | None = None) -> None:
        """`filter` chose the rows. Its span plays no part."""
        self._bridges = bridges
        self._filter = filter.at_any_time() if filter and filter.thins else None
        self._windows: dict[int, tuple[float, float]] = {}  # by bus: the last window so far, and its bits

    def fill(self, series: Series, wanted: Iterable[Rows], with_signals: bool = True) -> Series:
        for rows in wanted:
            for sample in self.samples(rows, with_signals):
                series.add(*sample)
        return series

    def samples(self, rows: Rows, with_signals: bool = True) -> Samples:
        chunk = rows.chunk
        packets = np.unique(rows.packet) if self._filter else np.arange(len(chunk.packets.line), dtype=np.intp)
        frames = frames_of(chunk, packets) if self._filter else np.arange(chunk.outline.frames, dtype=np.intp)
        yield from self._of_frames(chunk, frames)
        yield from _of_packets(chunk, packets)
        yield from _of_rows(rows)
        yield from self._of_points(chunk, packets)
        if with_signals:
            yield from self._of_signals(chunk)

    def _of_frames(self, chunk: Chunk, frames: Array) -> Samples:
        times = chunk.frames.time[frames]
        bits = chunk.frames.bits[frames]
        for stream, own in group_rows(chunk.frame_streams[frames]):
            if stream < 0:
                continue
            key = NodeKey.of(stream >> 1)
            if key in self._bridges:  # its frames never reach the wire
                bits[own] = 0
            yield key, Measure.BITS_FROM_NODE if stream & 1 else Measure.BITS_TO_NODE, times[own], bits[own]
            yield key, Measure.FRAMES, times[own], 1.0
            if stream & 1:
                yield key, Measure.GAP_MAX, times[own], _gaps(chunk, stream, frames[own])
                yield key, Measure.LAST_HEARD, times[own], 0.0
        roles = chunk.frames.role[frames]
        for bus, own in group_rows(chunk.frames.bus[frames]):
            others = own[roles[own] != FrameRole.DATA]
            yield whole_bus(bus), Measure.BITS_OTHER, times[others], bits[others]
            yield whole_bus(bus), Measure.ERROR_FRAMES, times[own[roles[own] == FrameRole.ERROR]], 1.0
            yield whole_bus(bus), Measure.PEAK_BIT_RATE, *self._window_rates(bus, times[own], bits[own])

    def _window_rates(self, bus: int, times: Array, bits: Array) -> tuple[Array, Array]:
        """A window that two chunks share is given twice, and the second time with all its bits."""
        last, last_bits = self._windows.get(bus, (math.nan, 0.0))
        windows = np.fmax.accumulate(np.append(last, np.floor(times / WINDOW_SECONDS)))
        starts = np.flatnonzero(np.append(True, windows[1:] != windows[:-1]))
        sums = np.add.reduceat(np.append(last_bits, bits), starts)
        self._windows[bus] = windows[-1], sums[-1]
        return (windows[starts] + 0.5) * WINDOW_SECONDS, sums / WINDOW_SECONDS

    def _of_points(self, chunk: Chunk, packets: Array) -> Samples:
        """These stand at the times of the messages that gave them; a clock's at that of its reply."""
        for measure, points in (
            (Measure.HOMING_MARGIN_MIN, chunk.homing_margins),
            (Measure.CLOCK_OFFSET, chunk.clock_offsets),
        ):
            for number, own in group_rows(points.channel):
                if self._filter:
                    of_node = packets[chunk.packet_streams[packets] >> 1 == number]
                    own = own[np.isin(points.time[own], chunk.packets.time[of_node])]
                yield NodeKey.of(number), measure, points.time[own], points.value[own]

    def _of_signals(self, chunk: Chunk) -> Samples:
        for number, point in () if self._filter else chunk.signals_before.items():
            yield chunk.channels[number], Measure.VALUE, np.array(point[:1], np.float64), point[1]
        signals = SignalRows.passing(chunk, self._filter or Filter())
        times, values = signals.time, signals.value
        for number, own in group_rows(signals.channel):
            own_points = times[own], values[own]
            for measure in (Measure.VALUE, Measure.VALUE_MIN, Measure.VALUE_MAX):
                yield chunk.channels[number], measure, *own_points


def frames_of(chunk: Chunk, packets: Array) -> Array:
    """The frames of this chunk that hold bytes of these packets."""
    lines = chunk.frames.line
    first, last = chunk.packet_lines
    singles = packets[chunk.packet_streams[packets] < 0]
    found = [lines.searchsorted(last[singles])]
    for stream, own in chunk.packets_by_stream(packets):
        frames = np.flatnonzero(chunk.frame_streams == stream)
        found.append(frames[are_within(lines[frames], first[own], last[own])])
    return np.sort(np.concatenate(found))


def are_within(lines: Array, firsts: Array, lasts: Array) -> Array:
    """For each line, whether it lies in one of these spans."""
    within: Array = np.sort(firsts).searchsorted(lines, "right") > np.sort(lasts).searchsorted(lines)
    return within


def _gaps(chunk: Chunk, stream: int, frames: Array) -> Array:
    """Before each of these frames, since the last of its stream."""
    own = np.flatnonzero(chunk.frame_streams == stream)
    before = chunk.earlier.time[chunk.earlier_streams == stream][-1:]
    gaps = np.diff(chunk.frames.time[own], prepend=before if len(before) else np.nan)
    return gaps if len(own) == len(frames) else gaps[own.searchsorted(frames)]


def _of_packets(chunk: Chunk, wanted: Array) -> Samples:
    packets = chunk.packets
    for stream, own in chunk.packets_by_stream(wanted):
        key = NodeKey.of(stream >> 1)
        times = packets.time[own]
        marks = packets.marks[own]
        is_broken = (packets.kind[own] == Kind.INVALID) & (packets.damage[own] <= Damage.DUPLICATE)
        yield key, Measure.DAMAGED_BLOCKS, times[is_broken | (marks & RECOVERED != 0)], 1.0
        if stream & 1:
            timed = own[~np.isnan(packets.round_trip[own])]
            yield key, Measure.ROUND_TRIP_MAX, packets.time[timed], packets.round_trip[timed]
            yield key, Measure.ROUND_TRIP_SUM, packets.time[timed], packets.round_trip[timed]
            yield key, Measure.ROUND_TRIPS, packets.time[timed], 1.0
        else:
            yield key, Measure.RESENT_BLOCKS, times[marks & RETRANSMIT != 0], 1.0


def _of_rows(rows: Rows) -> Samples:
    """A block's messages share its time, so each block gives one sample."""
    messages = rows.take(rows.format >= 0)
    if not len(messages):
        return
    starts = np.flatnonzero(np.diff(messages.packet, prepend=-1))
    packets = messages.packet[starts]
    times = rows.chunk.packets.time[packets]
    counts = np.diff(starts, append=len(messages))
    leads = np.fmin.reduceat(messages.array("lead_time"), starts)
    for number, own in group_rows(rows.chunk.packet_streams[packets] >> 1):
        yield NodeKey.of(number), Measure.MESSAGES, times[own], counts[own]
        yield NodeKey.of(number), Measure.LEAD_MIN, times[own], leads[own]
