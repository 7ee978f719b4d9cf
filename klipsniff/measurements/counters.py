"""klippy.log's bytes_invalid and bytes_retransmit, worked out from the capture.

klippy repairs nothing, and after damage it throws away more than it need. So its receiver is followed here on the
frames as they came, apart from the reassembly.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from klipsniff.columns import Array
from klipsniff.decoding.pipeline import Batch
from klipsniff.measurements.continuity import Continuity
from klipsniff.measurements.timeline import Timeline
from klipsniff.protocol.blocks import BROKEN, INCOMPLETE, MAX_IN_FLIGHT, MIN_BLOCK, SYNC, block_end, whole_blocks
from klipsniff.protocol.framer import stream_bytes
from klipsniff.protocol.packets import AFTER_SYNC, NO_NODE, RETRANSMIT, Kind, LinkEventKind, Moment, NodeKey
from klipsniff.sources.frames import Frames

_MOST_STALE_IN_A_ROW = 3  # more means that the capture has a hole, and klippy is ahead of it


@dataclass
class Count:
    since_connect: int = 0
    total: int = 0

    def add(self, amount: int, current: bool = True) -> None:
        self.total += amount
        self.since_connect += amount * current


class _Receiver:
    def __init__(self, connected: bool) -> None:
        self._rest = b""
        self._hunting = False
        self._seq: int | None = None
        self._stale = 0
        self._in_step = connected  # a capture may begin inside a block, which klippy saw whole

    def discards(self, data: bytes, checked: bytes, seqs: Array) -> list[tuple[int, int]]:
        """Where in `data` each discard ends, and its size.

        `checked` holds the blocks that the reassembly found, and `seqs` their numbers. If klippy got just those,
        in order, they need no second look.
        """
        held = len(self._rest)
        position = 0
        data = self._rest + data
        spans: list[tuple[int, int]] = []
        if self._seq is not None and len(seqs) and not self._hunting and data.startswith(checked):
            overtaken = np.diff(seqs, prepend=self._seq) & 15 > MAX_IN_FLIGHT
            if not overtaken.any():
                position = len(checked)
                self._seq = int(seqs[-1])
                self._stale = 0
        while len(data) - position >= MIN_BLOCK:
            if not self._hunting and (ends := whole_blocks(data, position, len(data))):
                position = self._take(data, position, ends, spans)
            elif (end := BROKEN if self._hunting else block_end(data, position)) == INCOMPLETE:
                break
            elif end == BROKEN:
                sync = data.find(SYNC, position)
                self._hunting = sync < 0
                end = len(data) if sync < 0 else sync + 1
                spans += [(position, end)] if self._in_step else []
                position = end
            else:
                position = end  # Katapult's
        self._rest = data[position:]
        return [(end - held, end - start) for start, end in spans]

    def _take(self, data: bytes, start: int, ends: list[int], spans: list[tuple[int, int]]) -> int:
        """Whole blocks, of which klippy drops any that a later one has overtaken: it acknowledges nothing sent."""
        seq = data[start + 1] if self._seq is None else self._seq
        stale = self._stale
        for end in ends:
            if (data[start + 1] - seq) & 15 > MAX_IN_FLIGHT and stale < _MOST_STALE_IN_A_ROW:
                stale += 1
                spans.append((start, end))
            else:
                seq = data[start + 1]
                stale = 0
            start = end
        self._seq = seq
        self._stale = stale
        self._in_step = True
        return start


@dataclass
class _Discards:
    """Discards with nothing whole between them, which one hole in the capture may explain together."""

    connect: int
    first_line: int
    last_line: int = 0
    end: int = 0  # in the bytes received
    size: int = 0


@dataclass
class NodeCounters:
    invalid: Count = field(default_factory=Count)
    retransmit: Count = field(default_factory=Count)
    connects: int = 0
    receiver: _Receiver = field(default_factory=lambda: _Receiver(connected=False))
    last_line: int = 0
    received: int = 0  # bytes
    run: _Discards | None = None
    just_assigned: bool = False

    def start_afresh(self, connects: bool) -> None:
        """At a connect, or at the assignment of its id before one."""
        if not (connects and self.just_assigned):
            self.receiver = _Receiver(connected=connects)
        self.just_assigned = not connects
        if connects:
            self.connects = self.connects + 1
            self.run = None
            self.invalid.since_connect = self.retransmit.since_connect = 0


class Counters:
    def __init__(self, timeline: Timeline, continuity: Continuity) -> None:
        self._timeline = timeline
        self._holes = continuity.holes
        self.nodes: defaultdict[NodeKey, NodeCounters] = defaultdict(NodeCounters)

    def feed(self, batch: Batch) -> None:
        # klippy listens from its set_nodeid on, and the node's answer can come before the echo of its first block.
        turns: defaultdict[NodeKey, list[tuple[int, bool]]] = defaultdict(list)  # line, and whether it is the connect
        for event in batch.events:
            if event.what is LinkEventKind.CONNECT:
                turns[event.key].append((event.start.line, True))
        for row in np.flatnonzero((batch.packets.kind == Kind.ADMIN) & ~batch.packets.from_node).tolist():
            if batch.packets.node[row] != NO_NODE:
                turns[batch.packets.key(row)].append((int(batch.packets.line[row]), False))
        none = np.zeros(0, np.intp)
        for key in {key for key, _ in batch.frames_by_stream} | batch.rows_by_node.keys() | turns.keys():
            node = self.nodes[key]
            heard = batch.frames_by_stream.get((key, True), none)
            sent = batch.packets_by_stream.get((key, False), none)
            resent = sent[(batch.packets.marks[sent] & RETRANSMIT) != 0]
            for line, connects in [*sorted(turns[key]), (None, False)]:
                frames = len(heard) if line is None else batch.frames.line[heard].searchsorted(line)
                blocks = len(resent) if line is None else batch.packets.line[resent].searchsorted(line)
                if frames:
                    self._receive(batch, key, batch.frames.take(heard[:frames]))
                if blocks:
                    node.retransmit.add(_resent_bytes(batch, resent[:blocks]))
                if line is not None:
                    heard = heard[frames:]
                    resent = resent[blocks:]
                    node.start_afresh(connects)

    def _receive(self, batch: Batch, key: NodeKey, frames: Frames) -> None:
        node = self.nodes[key]
        packets = batch.packets
        rows = batch.packets_by_stream.get((key, True), np.zeros(0, np.intp))
        last = packets.last_line[rows]
        rows = rows[(packets.kind[rows] <= Kind.NAK) & (last >= frames.line[0]) & (last <= frames.line[-1])]
        if discards := node.receiver.discards(
            stream_bytes(frames), b"".join(packets.raw[rows].tolist()), packets.seq[rows]
        ):
            ends = np.cumsum(frames.length, dtype=np.int64)
            lines = [node.last_line, *frames.line.tolist()]
            stops, sizes = (np.array(column, np.int64) for column in zip(*discards, strict=True))
            firsts, lasts = ends.searchsorted(stops - sizes), ends.searchsorted(stops)
            for first, last, (stop, size) in zip(firsts.tolist(), lasts.tolist(), discards, strict=True):
                end = Moment(lines[last + 1], float(frames.time[last]))
                run = node.run
                if not run or run.end != node.received + stop - size:
                    run = node.run = _Discards(node.connects, lines[first])
                    self._timeline.later(end, partial(self._count, key, run))
                run.last_line, run.end, run.size = end.line, node.received + stop, run.size + size
        node.last_line = int(frames.line[-1])
        node.received += int(frames.length.sum(dtype=np.int64))

    def _count(self, key: NodeKey, run: _Discards) -> None:
        node = self.nodes[key]
        node.run = None if node.run is run else node.run
        if not self._holes[key.bus].touch_lines(run.first_line, run.last_line):
            node.invalid.add(run.size, current=run.connect == node.connects)


def _resent_bytes(batch: Batch, rows: Array) -> int:
    syncs = np.count_nonzero(batch.packets.marks[rows] & AFTER_SYNC)
    return sum(map(len, batch.packets.raw[rows])) + int(syncs)
