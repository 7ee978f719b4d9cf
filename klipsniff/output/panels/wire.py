"""The close-up: frames, blocks, acks and resends, with a track for each node and direction."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array, Columns
from klipsniff.output.panels.colours import FAULT, GREY, INK, DrawnNode
from klipsniff.protocol.packets import RECOVERED, RETRANSMIT, Kind
from klipsniff.sources.frames import Frames
from klipsniff.store.rows import Rows
from klipsniff.store.series import frames_of


class WireTrack(NamedTuple):
    label: str
    colour: str


class Symbol(NamedTuple):
    name: str
    shape: str  # as matplotlib names its markers
    colour: str
    lift: float  # above the middle of its track, which is 1 high


BLOCK = Symbol("block, with its sequence", "", GREY, 0.0)
FRAME = Symbol("frame", "", GREY, 0.0)
_OF_A_KIND = {
    Kind.BLOCK: BLOCK,
    Kind.KATAPULT: BLOCK,
    Kind.ACK: Symbol("ack", ".", INK, 0.0),
    Kind.NAK: Symbol("nak", "v", FAULT, 0.0),
    Kind.INVALID: Symbol("invalid bytes", "X", FAULT, 0.0),
    Kind.ERROR: Symbol("error frame", "d", FAULT, 0.0),
    Kind.ADMIN: Symbol("admin", "o", INK, 0.0),
    Kind.FOREIGN: Symbol("other device", "|", GREY, 0.0),
}
_OF_A_MARK = {RETRANSMIT: Symbol("resent", "^", FAULT, 0.3), RECOVERED: Symbol("recovered", "*", FAULT, 0.27)}
SYMBOLS = tuple(dict.fromkeys((BLOCK, FRAME, *_OF_A_KIND.values(), *_OF_A_MARK.values())))
NO_SEQ = -1


@dataclass(eq=False)
class WireItems(Columns):
    """Their places are seconds, or lines in a capture with no timestamps."""

    start: Array
    end: Array
    line: Array
    track: Array
    symbol: Array  # index into SYMBOLS
    seq: Array

    @classmethod
    def none(cls) -> "WireItems":
        places = np.zeros(0, np.float64)
        numbers = np.zeros(0, np.int64)
        return cls(places, places, numbers, numbers, numbers, numbers)


def tracks_of(nodes: list[DrawnNode]) -> list[WireTrack]:
    """The last is for all that belongs to none of these nodes."""
    own = [WireTrack(f"{way} {node.label}", node.colour) for node in nodes for way in ("to", "from")]
    return [*own, WireTrack("bus", GREY)]


def wire_items(rows: Rows, nodes: list[DrawnNode], timed: bool) -> WireItems:
    """Of the packets that hold these rows."""
    chunk = rows.chunk
    frames = chunk.plain_frames
    packets = chunk.packets
    starts, ends = packets.line - packets.first_back, packets.line - packets.last_back
    if timed:
        known = Frames.concat([chunk.earlier.take(chunk.earlier.line.argsort()), frames])
        starts, ends = np.append(known.time, np.nan)[known.line.searchsorted(starts)], packets.time
    # Damage is drawn where its bytes were, not where it came to light.
    ends = np.where(packets.kind == Kind.INVALID, starts, ends)
    symbols = np.array([SYMBOLS.index(_OF_A_KIND[kind]) for kind in sorted(_OF_A_KIND)], np.int64)[packets.kind]
    tracks = _tracks(chunk.packet_streams, nodes)
    places = starts.astype(np.float64), ends.astype(np.float64)
    of_packets = WireItems(*places, packets.line, tracks, symbols, packets.seq.astype(np.int64))
    wanted = np.unique(rows.packet)
    parts = [of_packets := of_packets.take(wanted)]
    for mark, symbol in _OF_A_MARK.items():
        parts.append(marked := of_packets.take(packets.marks[wanted] & mark != 0))
        marked.symbol[:] = SYMBOLS.index(symbol)
        marked.seq[:] = NO_SEQ
    data = np.arange(len(frames), dtype=np.intp) if rows.chosen is None else frames_of(chunk, wanted)
    data = data[chunk.frame_streams[data] >= 0]
    where = (frames.time if timed else frames.line)[data].astype(np.float64)
    constant = (np.full(len(data), each, np.int64) for each in (SYMBOLS.index(FRAME), NO_SEQ))
    parts.append(WireItems(where, where, frames.line[data], _tracks(chunk.frame_streams[data], nodes), *constant))
    return WireItems.concat(parts)


def _tracks(streams: Array, nodes: list[DrawnNode]) -> Array:
    """`streams` are numbered as by `stream_numbers`."""
    tracks = np.full(len(streams), 2 * len(nodes), np.int64)
    for place, node in enumerate(nodes):
        own = streams >> 1 == node.key.number
        tracks[own] = 2 * place + (streams[own] & 1)
    return tracks
