"""Measure a stretch of a link in which nothing happens but new blocks and their acks, all at once.

This only spares `Link` the stepping. It judges nothing: it stops before any packet that could raise a question.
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


def measure_steady(
    packets: Packets, rows: Array, window: Window, empties: Empties, contact: Contact
) -> tuple[int, list[int]]:
    """Take in the longest calm start of `rows`. Returns its length, and the numbers of its last recovered blocks."""
    acked = window.acked
    waiting = [window[number] for number in range(window.acked, window.sent)]
    from_node = packets.from_node[rows]
    seq = packets.seq[rows].astype(np.int64)
    times = packets.time[rows]
    host = np.flatnonzero(~from_node)
    node = np.flatnonzero(from_node)
    raw = packets.raw[rows[host]].tolist()
    sizes = np.fromiter(map(len, raw), np.int64, len(raw))
    # From here on, blocks count from `acked`.
    sent_lines = np.concatenate(([block.line for block in waiting], packets.line[rows[host]], [0])).astype(np.int64)
    sent_times = np.concatenate(([block.time for block in waiting], times[host], [np.nan]))
    before = np.array([window.bytes_acked, *(block.bytes_through for block in waiting)], np.int64)
    bytes_below = np.concatenate((before, before[-1] + np.cumsum(sizes, dtype=np.int64)))
    advance = np.zeros(len(rows), np.int64)
    advance[node] = np.diff(seq[node], prepend=acked) & 15
    taken = np.cumsum(advance, dtype=np.int64)
    sent = len(waiting) + np.cumsum(~from_node, dtype=np.int64)

    newest = np.clip(taken - 1, 0, len(sent_times) - 1)
    waited = times - sent_times[newest]
    empty = np.flatnonzero(packets.kind[rows] == Kind.ACK)
    question = (taken > sent) | (sent - taken > MAX_IN_FLIGHT) | (advance > 1)
    question |= (advance > 0) & (waited > MUST_RESEND_SECONDS)
    question[host] |= (seq[host] - acked - sent[host] + 1) & 15 != 0
    question[empty] |= np.diff(taken[empty], prepend=empties.last_number - acked) == 0
    for index in np.flatnonzero(sizes == _FIRST_IDENTIFY_BYTES).tolist():
        question[host[index]] |= is_first_identify(raw[index])
    count = int(question.argmax()) if question.any() else len(rows)

    host, node, empty = (each[: each.searchsorted(count)] for each in (host, node, empty))
    packets.marks[rows[host]] |= IN_ORDER
    packets.in_flight[rows[host]] = bytes_below[sent[host]] - bytes_below[taken[host]]
    timed = node[(advance[node] > 0) & (waited[node] >= 0)]
    packets.round_trip[rows[timed]] = waited[timed]
    packets.answers[rows[timed]] = sent_lines[newest[timed]]

    last_sent = sent[host[-16:]] - 1
    for at in last_sent.tolist():
        block = Sent(raw[at - len(waiting)], int(sent_lines[at]), float(sent_times[at]), int(bytes_below[at + 1]))
        window.add(acked + at, block)
        window.in_order = window.sent
        contact.called = block.at
    for number, time in zip((acked + taken[empty[-16:]]).tolist(), times[empty[-16:]].tolist(), strict=True):
        empties.add_ack(number, time)
    for last in node[-1:]:
        window.acked = acked + int(taken[last])
        window.bytes_acked = int(bytes_below[taken[last]])
        contact.heard = Moment(int(packets.line[rows[last]]), float(times[last]))
    return count, (acked + last_sent)[packets.marks[rows[host[-16:]]] & RECOVERED != 0].tolist()
