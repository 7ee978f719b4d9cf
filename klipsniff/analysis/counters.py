"""klippy.log's bytes_invalid and bytes_retransmit, worked out from the capture.

klippy repairs nothing, and after damage it throws away more than it need. So its receiver is followed here on the
frames as they came, apart from the reassembly.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from klipsniff.analysis.context import Context
from klipsniff.analysis.pipeline import Batch
from klipsniff.columns import Array
from klipsniff.protocol.blocks import INCOMPLETE, KATAPULT_START, MIN_BLOCK, SYNC, block_end
from klipsniff.protocol.framer import stream_bytes
from klipsniff.protocol.link import MAX_IN_FLIGHT
from klipsniff.protocol.packets import AFTER_SYNC, RETRANSMIT, Happening, Moment, NodeKey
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

    def discards(self, data: bytes) -> list[tuple[int, int]]:
        """Where in `data` each discard ends, and its size."""
        found, held, position = [], len(self._rest), 0
        data, seq = self._rest + data, self._seq
        while len(data) - position >= MIN_BLOCK:
            end = -1 if self._hunting else block_end(data, position)
            if end == INCOMPLETE:
                break
            if end < 0:
                sync = data.find(SYNC, position)
                self._hunting, end = sync < 0, len(data) if sync < 0 else sync + 1
                if self._in_step or seq is not None:
                    found.append((end - held, end - position))
            elif data[position] != KATAPULT_START[0]:
                # A block that acknowledges what was never sent: one that a later block has overtaken.
                if (
                    seq is not None
                    and (data[position + 1] - seq) & 15 > MAX_IN_FLIGHT
                    and self._stale < _MOST_STALE_IN_A_ROW
                ):
                    self._stale += 1
                    found.append((end - held, end - position))
                else:
                    seq, self._stale = data[position + 1], 0
            position = end
        self._rest, self._seq = data[position:], seq
        return found


@dataclass
class NodeCounters:
    invalid: Count = field(default_factory=Count)
    retransmit: Count = field(default_factory=Count)
    connects: int = 0
    receiver: _Receiver = field(default_factory=lambda: _Receiver(connected=False))
    last_line: int = 0


class Counters:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.nodes: defaultdict[NodeKey, NodeCounters] = defaultdict(NodeCounters)

    def feed(self, batch: Batch) -> None:
        connects: defaultdict[NodeKey, list[int]] = defaultdict(list)
        for event in batch.events:
            if event.what is Happening.CONNECT:
                connects[event.key].append(event.start.line)
        none = np.zeros(0, np.intp)
        for key in {key for key, _ in batch.frames_by_stream} | batch.rows_by_node.keys():
            node = self.nodes[key]
            heard, sent = batch.frames_by_stream.get((key, True), none), batch.packets_by_stream.get((key, False), none)
            resent = sent[(batch.packets.marks[sent] & RETRANSMIT) != 0]
            for line in [*connects[key], None]:
                frames = len(heard) if line is None else batch.frames.line[heard].searchsorted(line)
                blocks = len(resent) if line is None else batch.packets.line[resent].searchsorted(line)
                if frames:
                    self._receive(key, node, batch.frames.take(heard[:frames]))
                if blocks:
                    node.retransmit.add(_resent_bytes(batch, resent[:blocks]))
                if line is not None:
                    heard, resent = heard[frames:], resent[blocks:]
                    node.connects += 1
                    node.invalid.since_connect = node.retransmit.since_connect = 0
                    node.receiver = _Receiver(connected=True)

    def _receive(self, key: NodeKey, node: NodeCounters, frames: Frames) -> None:
        if discards := node.receiver.discards(stream_bytes(frames)):
            ends, lines = np.cumsum(frames.length, dtype=np.int64), [node.last_line, *frames.line.tolist()]
            stops, sizes = (np.array(column) for column in zip(*discards, strict=True))
            firsts, lasts = ends.searchsorted(stops - sizes), ends.searchsorted(stops)
            for first, last, size in zip(firsts.tolist(), lasts.tolist(), sizes.tolist(), strict=True):
                end = Moment(lines[last + 1], float(frames.time[last]))
                self._context.later(end, partial(self._count, key, node.connects, lines[first], end.line, size))
        node.last_line = int(frames.line[-1])

    def _count(self, key: NodeKey, connect: int, first_line: int, last_line: int, size: int) -> None:
        if not self._context.holes[key.bus].touch_lines(first_line, last_line):
            self.nodes[key].invalid.add(size, current=connect == self.nodes[key].connects)


def _resent_bytes(batch: Batch, rows: Array) -> int:
    syncs = np.count_nonzero(batch.packets.marks[rows] & AFTER_SYNC)
    return sum(map(len, batch.packets.raw[rows])) + int(syncs)
