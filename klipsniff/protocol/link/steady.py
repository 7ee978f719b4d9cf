"""Measure a stretch of a link in which nothing happens but new blocks and their acks, all at once.

This only spares `Link` the stepping. It judges nothing: it stops before any packet that could raise a question.
Where `Link` keeps counters and adds to them packet by packet, this takes their running sums. Short batches are always
stepped through, so the test that any cut into batches gives the same rows holds the two ways against each other.
"""

import numpy as np

from klipsniff.columns import Array
from klipsniff.protocol.blocks import MAX_IN_FLIGHT
from klipsniff.protocol.link.contact import Contact
from klipsniff.protocol.link.window import Empties, Sent, Window
from klipsniff.protocol.packets import AFTER_SYNC, IN_ORDER, RECOVERED, Kind, Moment, Packets

SHORTEST_STRETCH = 64  # below this, stepping is faster
MUST_RESEND_SECONDS = 0.2  # a host that has no ack after this long has sent the block again

_FIRST_IDENTIFY_BYTES = 8
_REMEMBERED = 16  # blocks and acks; a sequence number cannot point further back


def is_first_identify(raw: bytes) -> bool:
    return len(raw) == _FIRST_IDENTIFY_BYTES and raw[2:4] == b"\x01\x00"


def steady_stretches(packets: Packets, rows: Array) -> list[tuple[int, int]]:
    """Long runs of `rows` with no damage and no resend."""
    if len(rows) < 2 * SHORTEST_STRETCH:
        return []
    unusual = packets.marks[rows] & AFTER_SYNC != 0
    bounds = np.concatenate(([-1], np.flatnonzero(unusual | (packets.kind[rows] > Kind.ACK)), [len(rows)]))
    long = np.flatnonzero(np.diff(bounds) > 2 * SHORTEST_STRETCH)
    return list(zip((bounds[long] + 1).tolist(), bounds[long + 1].tolist(), strict=True))


class _Stretch:
    """Some packets of one node, and the counts that `Link` would reach by stepping through them.

    Host blocks are numbered from 0, the first that was unacknowledged before the stretch.
    """

    def __init__(self, packets: Packets, rows: Array, window: Window) -> None:
        self.first_number = window.acked  # of block 0, as the window counts
        waiting = [window[number] for number in range(window.acked, window.sent)]
        self.waiting = len(waiting)
        from_node = packets.from_node[rows]

        # By packet. `host`, `node` and `acks` are indexes of packets.
        self.seq = packets.seq[rows].astype(np.int64)
        self.times = packets.time[rows]
        self.host = np.flatnonzero(~from_node)
        self.node = np.flatnonzero(from_node)
        self.acks = np.flatnonzero(packets.kind[rows] == Kind.ACK)
        self.advance = np.zeros(len(rows), np.int64)  # how many blocks it acknowledges; a sequence has four bits
        self.advance[self.node] = np.diff(self.seq[self.node], prepend=window.acked) & 15
        self.taken = np.cumsum(self.advance, dtype=np.int64)  # how many are acknowledged after it
        self.sent = len(waiting) + np.cumsum(~from_node, dtype=np.int64)  # and how many were sent

        # By host block, with one spare entry at the end for an ack of a block that was not seen.
        self.raw = packets.raw[rows[self.host]].tolist()  # of the new ones only
        self.sizes = np.fromiter(map(len, self.raw), np.int64, len(self.raw))
        lines = [block.line for block in waiting], packets.line[rows[self.host]], [0]
        self.sent_lines = np.concatenate(lines).astype(np.int64)
        self.sent_times = np.concatenate(([block.time for block in waiting], self.times[self.host], [np.nan]))
        before = np.array([window.bytes_acked, *(block.bytes_through for block in waiting)], np.int64)
        self.bytes_below = np.concatenate((before, before[-1] + np.cumsum(self.sizes, dtype=np.int64)))

        # By packet again: the newest acknowledged block, and the time since that was sent.
        self.newest = np.clip(self.taken - 1, 0, len(self.sent_times) - 1)
        self.waited = self.times - self.sent_times[self.newest]

    def calm_length(self, empties: Empties) -> int:
        """How many packets come before the first that `Link` must look at."""
        host = self.host
        unusual = self.taken > self.sent  # an ack for a block that the capture lacks
        unusual |= self.sent - self.taken > MAX_IN_FLIGHT
        unusual |= self.advance > 1  # an ack is missing
        unusual |= (self.advance > 0) & (self.waited > MUST_RESEND_SECONDS)
        unusual[host] |= (self.seq[host] - self.first_number - self.sent[host] + 1) & 15 != 0  # not the next block
        unusual[self.acks] |= (
            np.diff(self.taken[self.acks], prepend=empties.last_number - self.first_number) == 0
        )  # nak
        for index in np.flatnonzero(self.sizes == _FIRST_IDENTIFY_BYTES).tolist():
            unusual[host[index]] |= is_first_identify(self.raw[index])  # a new connect
        return int(unusual.argmax()) if unusual.any() else len(unusual)

    def cut_to(self, length: int) -> None:
        self.host, self.node, self.acks = (
            each[: each.searchsorted(length)] for each in (self.host, self.node, self.acks)
        )


def measure_steady(
    packets: Packets, rows: Array, window: Window, empties: Empties, contact: Contact
) -> tuple[int, list[int]]:
    """Take in the longest calm start of `rows`. Returns its length, and the numbers of its last recovered blocks."""
    stretch = _Stretch(packets, rows, window)
    length = stretch.calm_length(empties)
    stretch.cut_to(length)
    _mark(packets, rows, stretch)
    _leave_state(packets, rows, stretch, window, empties, contact)
    last = stretch.host[-_REMEMBERED:]
    numbers = stretch.first_number + stretch.sent[last] - 1
    return length, numbers[packets.marks[rows[last]] & RECOVERED != 0].tolist()


def _mark(packets: Packets, rows: Array, stretch: _Stretch) -> None:
    host = stretch.host
    packets.marks[rows[host]] |= IN_ORDER
    packets.in_flight[rows[host]] = stretch.bytes_below[stretch.sent[host]] - stretch.bytes_below[stretch.taken[host]]
    timed = stretch.node[(stretch.advance[stretch.node] > 0) & (stretch.waited[stretch.node] >= 0)]
    packets.round_trip[rows[timed]] = stretch.waited[timed]
    packets.answers[rows[timed]] = stretch.sent_lines[stretch.newest[timed]]


def _leave_state(
    packets: Packets, rows: Array, stretch: _Stretch, window: Window, empties: Empties, contact: Contact
) -> None:
    """As stepping would have left it."""
    first = stretch.first_number
    for at in (stretch.sent[stretch.host[-_REMEMBERED:]] - 1).tolist():
        line, time = int(stretch.sent_lines[at]), float(stretch.sent_times[at])
        block = Sent(stretch.raw[at - stretch.waiting], line, time, int(stretch.bytes_below[at + 1]))
        window.add(first + at, block)
        window.in_order = window.sent
        contact.called = block.at
    acks = stretch.acks[-_REMEMBERED:]
    for number, time in zip((first + stretch.taken[acks]).tolist(), stretch.times[acks].tolist(), strict=True):
        empties.add_ack(number, time)
    for last in stretch.node[-1:]:
        window.acked = first + int(stretch.taken[last])
        window.bytes_acked = int(stretch.bytes_below[stretch.taken[last]])
        contact.heard = Moment(int(packets.line[rows[last]]), float(stretch.times[last]))
