"""The traffic of a capture or a live bus, from its chunks, in flat memory."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from klipsniff.columns import Array, group_rows
from klipsniff.diagnosis.results.records import rounded
from klipsniff.diagnosis.words import too_busy
from klipsniff.errors import KlipsniffError
from klipsniff.measurements.bits import frame_bits
from klipsniff.measurements.load import IMPOSSIBLE_LOAD, WINDOW_SECONDS, Bitrate
from klipsniff.sources.frames import EXTENDED, Extent, Origin
from klipsniff.store.chunk import Chunk, Party
from klipsniff.store.filters.filter import Filter
from klipsniff.store.rows import Rows
from klipsniff.store.series import frames_of
from klipsniff.traffic.arbitration import HOST, Offered
from klipsniff.traffic.headroom import Addition, BusHeadroom, Twin, merged
from klipsniff.traffic.moments import starting_windows
from klipsniff.traffic.replies import ReplyTimes
from klipsniff.traffic.results import PARTS, BusUse, Headroom, TrafficReport, Use
from klipsniff.traffic.usage import BusUsage, Usage
from klipsniff.vocabulary import KINDS

_EXTRA_ID_BITS = 18  # of an extended id; its first 11 are held against a standard one
_USUAL_LEAD = 0.1  # klippy sends steps at least so early
_ALREADY_LATE = 0.005  # a lead time that the capture itself had lost says nothing of the bit rate
_UNDECODED = KINDS.index("undecoded")
_TWIN_IDS = 0x800  # a twin's lie so far behind those of its model


class Survey:
    def __init__(self, origin: Origin, filter: Filter, added: Sequence[Addition] = ()) -> None:
        """`filter` chooses the rows that it is given."""
        self._origin = origin
        self._filter = filter
        self._added = added
        self._twins = [each for each in added if isinstance(each, Twin)]
        self._copied: set[Twin] = set()
        self._usage = Usage()
        self._replies = ReplyTimes()
        self._headroom: defaultdict[int, BusHeadroom] = defaultdict(lambda: BusHeadroom(added))
        self._bitrates: list[Bitrate] = []
        self._first = self._last = math.nan

    def add(self, rows: Rows) -> None:
        """Give it each chunk in turn, with the rows that are wanted."""
        chunk = rows.chunk
        if not (chunk.outline.frames or chunk.outline.rows):
            return
        times = chunk.frames.time
        self._bitrates = chunk.bitrates
        self._first = float(np.fmin.reduce(times[:1], initial=self._first))
        self._last = float(np.fmax.reduce(times, initial=self._last))
        if not self._filter.overlaps(chunk.outline.times[0] - 1, chunk.outline.times[1] + 1):
            return
        starting = starting_windows(chunk)
        self._usage.add(rows, starting)
        self._replies.add(rows)
        if len(rows) and not np.isnan(times).any():
            self._replay(rows, starting)

    def _replay(self, rows: Rows, starting: Array) -> None:
        chunk = rows.chunk
        wanted = np.flatnonzero(chunk.frames.bits)
        if rows.chosen is not None:
            wanted = np.intersect1d(wanted, frames_of(chunk, np.unique(rows.packet)))
        for bus, own in group_rows(chunk.frames.bus[wanted]) if len(self._bitrates) > 1 else [(0, slice(None))]:
            bitrate = self._bitrates[bus].bits_per_second
            copies = [self._copy(twin, number, chunk, bus) for number, twin in enumerate(self._twins, 1)]
            frames = merged([_offered(chunk, wanted[own], bitrate), *copies])
            self._headroom[bus].bits += float(frames.bits.sum(dtype=np.int64))
            if len(starting):
                ends = frames.time + frames.bits / bitrate
                frames = frames.take(~np.isin((ends / WINDOW_SECONDS).astype(np.int64), starting))
            self._headroom[bus].add(frames, self._homing_margins(chunk, bus), bitrate)

    def _copy(self, twin: Twin, number: int, chunk: Chunk, bus: int) -> Offered:
        def is_model(party: Party) -> bool:
            return party.bus_index == bus and twin.node.matches(party.key.node, party.uuid, party.name or "")

        frames = np.flatnonzero(chunk.by_party(is_model, np.bool_)[chunk.frames.party] & (chunk.frame_streams >= 0))
        frames = frames[self._within_span(chunk.frames.time[frames])]
        if len(frames):
            self._copied.add(twin)
        copy = _offered(chunk, frames, self._bitrates[bus].bits_per_second)
        copy.bits = frame_bits(chunk.plain_frames.take(frames))  # a bridge's own take none, but its twin's would
        copy.id += number * _TWIN_IDS
        copy.sender = np.where(copy.sender == HOST, HOST, copy.id)
        return copy

    def _within_span(self, times: Array) -> Array:
        start, end = self._filter.span
        within: Array = (times >= start) & (times <= end)
        return within

    def _homing_margins(self, chunk: Chunk, bus: int) -> Array:
        """One that had run out in the capture itself says nothing of the bit rate."""
        points = chunk.homing_margins
        own = np.flatnonzero((points.channel >> 8 == bus) & (points.value > 0) & self._within_span(points.time))
        own = own[points.time[own].argsort(kind="stable")]
        return np.stack((points.time[own], points.value[own]))

    def report(self) -> TrafficReport:
        start, end = max(self._first, self._filter.span[0]), min(self._last, self._filter.span[1])
        if absent := [each for each in self._twins if each not in self._copied and end > start]:
            raise KlipsniffError(f"--add: cannot add {absent[0].words}, as that board has no traffic here")
        is_whole = self._origin.extent is not Extent.THINNED
        seconds = max(end - start, WINDOW_SECONDS) if end > start and is_whole else None
        buses: list[BusUse] = []
        usage: list[Use] = []
        for bus, own in sorted(self._usage.buses.items()):
            capacity = self._bitrates[bus].bits_per_second
            buses.append(_bus_use(self._origin.buses[bus], self._bitrates[bus], own, seconds))
            usage += _uses(own, seconds and seconds * capacity, WINDOW_SECONDS * capacity)
        headroom = [
            row
            for bus, own in sorted(self._headroom.items())
            for row in (own.rows(self._origin.buses[bus], self._bitrates[bus][0], seconds) if seconds else ())
        ]
        replies = self._replies.replies(self._last) if is_whole else []
        notes = list(self._notes(seconds, buses, usage, headroom))
        added = [each.words for each in self._added]
        return TrafficReport("capture", rounded(seconds), buses, usage, replies, headroom, added, notes)

    def _notes(
        self, seconds: float | None, buses: list[BusUse], usage: list[Use], headroom: list[Headroom]
    ) -> Iterator[str]:
        if self._origin.extent is Extent.THINNED:
            yield "This file holds only chosen messages, so it cannot show the load."
        elif not usage:
            yield "There is no traffic." if self._filter.takes_all else "No traffic passes the filters."
        elif not seconds:
            yield "The capture has no timestamps, so it cannot show the load. Capture with `candump -tz`."
        elif self._filter.thins:
            yield "All figures are for the traffic that passes the filters, as if there were no other."
        for bus in buses:
            if (bus.load_peak or 0) > IMPOSSIBLE_LOAD:
                yield too_busy(bus.bus or "", bus.bitrate)
        if any(each.kind == "undecoded" for each in usage):
            yield "Some messages have no name. To get the names, capture while Klipper starts, or give --dict."
        elif headroom and not self._filter.thins:
            lacks = {
                "no moves": not any(each.name == "queue_step" for each in usage),
                "no homing": all(each.homing_margin_min is None for each in headroom),
            }
            if lacking := [words for words, holds in lacks.items() if holds]:
                yield f"This time has {' and '.join(lacking)}, so the estimate says nothing about that."
        if any(not each.share and each.node is not None and each.kind != "admin" for each in usage):
            yield "The bridge's own messages go over USB, and take no room on the CAN wires."


def _offered(chunk: Chunk, frames: Array, bitrate: int) -> Offered:
    """A frame's time is that of its end, and it was ready at its start at the latest."""
    bits = chunk.frames.bits.take(frames)
    ids = chunk.frames.can_id.take(frames).astype(np.int64)
    if (is_extended := chunk.frames.flags.take(frames) & EXTENDED).any():
        ids = np.where(is_extended, ids >> _EXTRA_ID_BITS, ids)
    streams = chunk.frame_streams.take(frames)
    senders = np.where((streams & 1) == 0, HOST, ids)  # a frame in no stream has -1, which is odd
    times = np.maximum.accumulate(chunk.frames.time.take(frames) - bits / bitrate)
    return Offered(times, bits, ids, senders, _slack(chunk).take(frames))


def _slack(chunk: Chunk) -> Array:
    """For each frame, the least lead time of the commands that it completes."""
    rows = chunk.rows
    steps = [number for number, each in enumerate(chunk.formats) if each.name == "queue_step"]
    may_be_steps = (rows.format == (steps[0] if steps else -2)) | (rows.kind == _UNDECODED)
    leads = np.where(may_be_steps & np.isnan(rows.lead_time), _USUAL_LEAD, rows.lead_time)
    least = np.fmin.reduceat(leads, np.flatnonzero(np.diff(rows.packet, prepend=-1)))
    timed = np.flatnonzero((least > _ALREADY_LATE) & (chunk.packet_streams & 1 == 0))
    slack = np.full(chunk.outline.frames + 1, np.inf, np.float64)
    slack[chunk.frames.line.searchsorted(chunk.packets.line.take(timed))] = least.take(timed)
    return slack


def _bus_use(name: str, bitrate: Bitrate, usage: BusUsage, seconds: float | None) -> BusUse:
    bits, parts, busiest = usage.bits.total(), usage.parts(), usage.busiest
    has_peak = seconds and busiest.bits
    return BusUse(
        bus=name,
        bitrate=bitrate.bits_per_second,
        bitrate_source=bitrate.source,
        load_mean=rounded(seconds and bits / seconds / bitrate.bits_per_second, 4),
        load_peak=rounded(busiest.bits.total() / WINDOW_SECONDS / bitrate.bits_per_second, 4) if has_peak else None,
        peak_time=rounded(busiest.number * WINDOW_SECONDS) if has_peak else None,
        peak_seconds=WINDOW_SECONDS,
        parts={part: round(parts[part] / bits, 4) for part in PARTS} if bits else {},
    )


def _uses(usage: BusUsage, capacity: float | None, peak_capacity: float) -> Iterator[Use]:
    """The capacities are in bits."""
    total = usage.bits.total() or 1
    for user in sorted(usage.bits, key=lambda user: (-usage.bits[user], -usage.bytes[user])):
        party, bits = user.party, usage.bits[user]
        peak = usage.busiest.bits[user] / peak_capacity if capacity and usage.busiest.bits else None
        loads = (rounded(each, 8) for each in (bits / total, capacity and bits / capacity, peak))
        who = party.bus, party.node, party.name, party.direction
        yield Use(*who, *user[1:], usage.counts[user], usage.bytes[user], *loads)
