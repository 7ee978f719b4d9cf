"""Read a whole capture ahead of decoding it: the dictionaries in it, and a sample of each session that has none."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array, group_rows
from klipsniff.dictionaries.inference.dumped import Dumped
from klipsniff.dictionaries.inference.inferrer import Inferrer
from klipsniff.dictionaries.matching import BlockSample
from klipsniff.protocol.dictionary import Dictionary
from klipsniff.protocol.identify import Sessions
from klipsniff.protocol.packets import Kind, NodeKey, Packets
from klipsniff.protocol.reassembly import Reassembler
from klipsniff.sources.capture import FrameSource
from klipsniff.sources.frames import Frames

FIRST_SESSION = 0  # stands for the line at which the session that a capture begins in was opened
MOST_SAMPLED = 48  # sessions. A later one that has no dictionary is read as a live bus is, with no look ahead


class Learned(NamedTuple):
    dictionary: Dictionary
    key: NodeKey
    uuid: int
    line: int


@dataclass
class Survey:
    learned: dict[tuple[NodeKey, int], Learned] = field(default_factory=dict)  # by node and the session's line
    samples: dict[tuple[NodeKey, int], BlockSample] = field(default_factory=dict)
    inferrers: dict[tuple[NodeKey, int], Inferrer] | None = None  # None: none was asked for
    assignments: set[tuple[int, int]] = field(default_factory=set)  # of a node id to a uuid

    def wants_a_sample_of(self, session: tuple[NodeKey, int]) -> bool:
        return session not in self.learned and (session in self.samples or len(self.samples) < MOST_SAMPLED)


def blocks_by_node(packets: Packets) -> Iterator[tuple[NodeKey, Array]]:
    for number, rows in group_rows(np.where(packets.kind == Kind.BLOCK, packets.node_numbers(), np.int16(-1))):
        if number >= 0:
            yield NodeKey.of(number), rows


def survey(source: FrameSource, dumped: Dumped | None = None) -> Survey:
    """With `dumped`, it also infers what it can of each session that has no dictionary."""
    inferrers: dict[tuple[NodeKey, int], Inferrer] = {}
    result = Survey(inferrers=inferrers if dumped else None)
    sessions: dict[NodeKey, Sessions] = {}
    current: dict[NodeKey, int] = {}
    for packets in _packets(source):
        given = (packets.kind == Kind.ADMIN) & (packets.node >= 0)
        result.assignments.update(zip(packets.node[given].tolist(), packets.uuid[given].tolist(), strict=True))
        for key, rows in blocks_by_node(packets):
            for stretch in sessions.setdefault(key, Sessions()).split(packets, rows):
                current[key] = stretch.opens or current.get(key, FIRST_SESSION)
                session = key, current[key]
                if stretch.learned:
                    last = stretch.rows[-1]
                    result.learned[session] = Learned(
                        stretch.learned, key, int(packets.uuid[last]), int(packets.line[last])
                    )
                    result.samples.pop(session, None)
                    inferrers.pop(session, None)
                elif len(stretch.other) and result.wants_a_sample_of(session):
                    result.samples.setdefault(session, BlockSample()).add(packets, stretch.other)
                    if dumped:
                        inferrers.setdefault(session, Inferrer(dumped)).feed(packets, stretch.other)
    return result


def _packets(source: FrameSource) -> Iterator[Packets]:
    reassembler = Reassembler()
    for frames in source:
        yield reassembler.feed(frames).packets
    yield reassembler.feed(Frames.blank(), ended=True).packets
