"""Share the bits on the wire out among the rows, and add them up by node, object and message."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array, Coded, distinct_values, group_rows
from klipsniff.protocol.blocks import HEADER_BYTES, TRAILER_BYTES
from klipsniff.protocol.packets import RETRANSMIT, Kind
from klipsniff.store.chunk import Chunk, Party
from klipsniff.store.rows import Rows
from klipsniff.traffic.moments import window_sums, windows_of
from klipsniff.traffic.results import RESEND
from klipsniff.vocabulary import KINDS

_ENVELOPE_BYTES = HEADER_BYTES + TRAILER_BYTES
_WITH_PAYLOAD = ("command", "response", "output", "undecoded")


class User(NamedTuple):
    party: Party
    object: str | None
    object_name: str | None
    kind: str
    name: str


@dataclass
class Window:
    number: int = -1
    bits: Counter[User] = field(default_factory=Counter)


@dataclass
class BusUsage:
    counts: Counter[User] = field(default_factory=Counter)
    bytes: Counter[User] = field(default_factory=Counter)
    bits: Counter[User] = field(default_factory=Counter)
    busiest: Window = field(default_factory=Window)
    latest: Window = field(default_factory=Window)  # it may go on in the next chunk

    def add_window(self, window: Window) -> None:
        if window.number == self.latest.number:
            window.bits.update(self.latest.bits)
        self.latest = window
        self.busiest = max(self.busiest, window, key=lambda each: each.bits.total())

    def parts(self) -> Counter[str]:
        """In bits."""
        parts: Counter[str] = Counter()
        for user, bits in self.bits.items():
            if user.kind in _WITH_PAYLOAD:
                envelopes = _ENVELOPE_BYTES * self.counts[user] if user.kind == "undecoded" else 0
                payload = min(8 * (self.bytes[user] - envelopes), bits)  # a bridge's own bytes take no bits
                parts.update(payload=payload, framing=bits - payload)
            else:
                parts[{"ack": "acks", "nak": "acks", RESEND: "resends"}.get(user.kind, "other")] += bits
        return parts


class Usage:
    def __init__(self) -> None:
        self.buses: defaultdict[int, BusUsage] = defaultdict(BusUsage)
        self._unspent: defaultdict[int, float] = defaultdict(float)  # by stream: bits of a block that is not whole yet

    def add(self, rows: Rows, starting: Array) -> None:
        """Give it each chunk in turn, with the rows that are wanted. No window in `starting` is the busiest."""
        chunk = rows.chunk
        sizes = Rows(chunk).sizes()
        packet = chunk.rows.packet
        bits_per_byte = self._packet_bits(chunk) / np.maximum(np.bincount(packet, sizes), 1)
        # A frame with no data has bits all the same.
        bits = rows.own(np.maximum(sizes, 1) * bits_per_byte.take(packet))
        if not len(rows):
            return
        users, which = _users(rows)
        sums = (np.bincount(which, weights).tolist() for weights in (None, rows.own(sizes), bits))
        for user, count, size, own_bits in zip(users, *sums, strict=True):
            usage = self.buses[user.party.bus_index]
            usage.counts[user] += count
            usage.bytes[user] += round(size)
            usage.bits[user] += own_bits
        if not np.isnan(times := rows.array("time")).any():
            buses = np.array([user.party.bus_index for user in users], np.uint8)
            for bus, own in group_rows(buses.take(which)) if buses.any() else [(0, slice(None))]:
                _add_windows(self.buses[bus], windows_of(times[own]), starting, Coded(users, which[own]), bits[own])

    def _packet_bits(self, chunk: Chunk) -> Array:
        """A frame that holds the end of one block and the start of the next is shared by its bytes."""
        frames, packets = chunk.frames, chunk.packets
        bits = np.zeros(len(packets.line), np.float64)
        singles = np.flatnonzero(packets.kind > Kind.INVALID)
        bits[singles] = frames.bits.take(frames.line.searchsorted(packets.line[singles]), mode="clip")
        blocks = dict(group_rows(chunk.packet_streams))
        for stream, own in group_rows(chunk.frame_streams):
            if stream < 0:
                continue
            places = np.append(0, np.cumsum(frames.length.take(own), dtype=np.int64))
            spent = np.append(0, np.cumsum(frames.bits.take(own), dtype=np.int64)) + self._unspent[stream]
            self._unspent[stream] = float(spent[-1])
            if (whole := blocks.get(stream)) is not None:
                ends = np.interp(_block_ends(chunk, whole, frames.line.take(own), places), places, spent)
                bits[whole] = np.diff(ends, prepend=0)
                self._unspent[stream] -= float(ends[-1])
        return bits


def _block_ends(chunk: Chunk, blocks: Array, lines: Array, places: Array) -> Array:
    """Counted in bytes of their stream, whose frames have these lines and begin at these places."""
    packets = chunk.packets
    first_lines = packets.line.take(blocks) - packets.first_back.take(blocks)
    ends = places.take(lines.searchsorted(first_lines)) + packets.first_byte.take(blocks) + packets.size.take(blocks)
    begun_earlier = np.flatnonzero(first_lines < lines[0])
    last_lines = packets.line[blocks[begun_earlier]] - packets.last_back[blocks[begun_earlier]]
    ends[begun_earlier] = places.take(lines.searchsorted(last_lines, "right"))
    rising: Array = np.maximum.accumulate(ends)
    return rising


def _users(rows: Rows) -> tuple[list[User], Array]:
    """The distinct ones, and which of them each row has."""
    chunk = rows.chunk
    # Drivers that share a pin share an object, and only the payload tells them apart.
    drivers = list(dict.fromkeys([None, *(each.name for each in chunk.details if each)]))
    driver = np.array([drivers.index(each and each.name) for each in chunk.details], np.int32).take(rows.details.codes)
    message = np.where(rows.format >= 0, rows.format + len(KINDS), rows.kind)
    digits = rows.party, rows.objects.codes, driver, message, rows.marked(RETRANSMIT)
    bases = len(chunk.parties), len(chunk.objects), len(drivers), len(KINDS) + len(chunk.formats), 2
    numbers = np.zeros(len(rows), np.int64)
    for digit, base in zip(digits, bases, strict=True):
        numbers *= base
        numbers += digit
    numbers, which = distinct_values(numbers)
    messages = [(kind, kind) for kind in KINDS] + [(each.kind, each.name) for each in chunk.formats]
    users = []
    for party, made, exact, what, is_resent in zip(*np.unravel_index(numbers, bases), strict=True):
        text, object_name, _ = chunk.objects[made] or (None, None, None)
        kind, name = messages[what]
        whose = chunk.parties[party]._replace(uuid=0)
        users.append(User(whose, text, drivers[exact] or object_name, RESEND if is_resent else kind, name))
    return users, which


def _add_windows(usage: BusUsage, windows: Array, starting: Array, users: Coded, bits: Array) -> None:
    """Only the busiest can be the bus's busiest; or the first or the last, with their part in another chunk."""
    starts, sums = window_sums(windows, bits)
    sums[np.isin(windows[starts], starting)] = 0
    stops = np.append(starts[1:], len(windows))
    for each in sorted({0, int(sums.argmax()), len(starts) - 1}):
        if sums[each]:
            own = slice(starts[each], stops[each])
            window = Window(int(windows[own.start]))
            for user, own_bits in zip(users.values, np.bincount(users.codes[own], bits[own]).tolist(), strict=False):
                window.bits[user] += own_bits
            usage.add_window(window)
