"""Count and time each node's traffic, and read its own reports."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from klipsniff.columns import Array
from klipsniff.decoding.payloads.board_load import STATS_SECONDS
from klipsniff.decoding.pipeline import Batch
from klipsniff.measurements.series import Histogram
from klipsniff.protocol.messages import Value
from klipsniff.protocol.packets import RETRANSMIT, Kind, NodeKey


@dataclass
class Flow:
    """One direction of one node."""

    frames: int = 0
    bytes: int = 0
    blocks: int = 0
    messages: Counter[str] = field(default_factory=Counter)
    message_bytes: Counter[str] = field(default_factory=Counter)
    longest_silence: float | None = None
    last_time: float = math.nan


@dataclass
class NodeTraffic:
    to_node: Flow = field(default_factory=Flow)
    from_node: Flow = field(default_factory=Flow)
    round_trips: Histogram = field(default_factory=Histogram)
    naks: int = 0
    resent_blocks: int = 0
    undecoded_blocks: int = 0
    most_in_flight: int = 0
    canbus_status: dict[str, Value] | None = None
    busiest: float | None = None  # the largest share of its time that it reported being awake

    def flow(self, from_node: bool) -> Flow:
        return self.from_node if from_node else self.to_node


class Traffic:
    def __init__(self) -> None:
        self.nodes: defaultdict[NodeKey, NodeTraffic] = defaultdict(NodeTraffic)

    def feed(self, batch: Batch) -> None:
        for (key, from_node), rows in batch.frames_by_stream.items():
            self._frames(key, from_node, batch.frames.time[rows], batch.frames.length[rows])
        for (key, from_node), rows in batch.packets_by_stream.items():
            self._packets(batch, key, from_node, rows)
        self._messages(batch)

    def _frames(self, key: NodeKey, from_node: bool, times: Array, lengths: Array) -> None:
        flow = self.nodes[key].flow(from_node)
        flow.frames += len(times)
        flow.bytes += int(lengths.sum(dtype=np.int64))
        gaps = times - np.concatenate(([flow.last_time], times[:-1]))
        flow.last_time = float(times[-1])
        if (longest := float(np.fmax.reduce(gaps))) >= (flow.longest_silence or 0):
            flow.longest_silence = longest

    def _packets(self, batch: Batch, key: NodeKey, from_node: bool, rows: Array) -> None:
        node = self.nodes[key]
        packets = batch.packets
        kinds = packets.kind[rows]
        node.flow(from_node).blocks += int(np.count_nonzero(kinds != Kind.INVALID))
        node.undecoded_blocks += int(np.count_nonzero(batch.undecoded[rows]))
        if from_node:
            node.naks += int(np.count_nonzero(kinds == Kind.NAK))
            trips = packets.round_trip[rows]
            node.round_trips.add(trips[~np.isnan(trips)])
        else:
            node.resent_blocks += int(np.count_nonzero(packets.marks[rows] & RETRANSMIT))
            node.most_in_flight = max(node.most_in_flight, int(packets.in_flight[rows].max()))

    def _messages(self, batch: Batch) -> None:
        messages = batch.messages
        owners = batch.owners
        for key in batch.rows_by_node:
            own = np.flatnonzero(owners == key.number)
            formats = messages.format[own]
            counts = np.bincount(formats)
            sizes = np.bincount(formats, messages.size[own])
            for index in np.flatnonzero(counts).tolist():
                format = messages.formats[index]
                flow = self.nodes[key].flow(format.kind != "command")
                flow.messages[format.name] += int(counts[index])
                flow.message_bytes[format.name] += int(sizes[index])
        reports = messages.select("canbus_status")[0]
        for number, row in dict(zip(owners[reports].tolist(), reports.tolist(), strict=True)).items():
            self.nodes[NodeKey.of(number)].canbus_status = messages.params(row)
        for row, awake_ticks in messages.each("stats", "sum"):
            if frequency := batch.dictionary(row).number("CLOCK_FREQ"):
                node = self.nodes[NodeKey.of(int(owners[row]))]
                node.busiest = max(node.busiest or 0, awake_ticks / frequency / STATS_SECONDS)
