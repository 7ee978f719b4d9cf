"""Learn a node's dictionary from the identify exchange at the start of a connect."""

from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array
from klipsniff.errors import MAX_DICTIONARY_BYTES
from klipsniff.protocol.blocks import HEADER_BYTES
from klipsniff.protocol.dictionary import IDENTIFY_ONLY, Dictionary, DictionaryError
from klipsniff.protocol.messages import MessageDecoder
from klipsniff.protocol.packets import Packets

_PIECE_BYTES = 40


class Stretch(NamedTuple):
    """Some of a node's blocks, all from one session. A reflash is always followed by a new session."""

    rows: Array
    other: Array  # those of them that are no part of an identify exchange
    opens: int | None  # the line at which a new session starts with them
    same_firmware: bool  # as in the last exchange, going by the first piece
    learned: Dictionary | None  # completed by the last of them


class Sessions:
    """Splits one node's blocks where an identify exchange starts, and where it completes."""

    def __init__(self) -> None:
        self._pieces: dict[int, bytes] = {}
        self._packed = b""
        self._dictionary: Dictionary | None = None

    def split(self, packets: Packets, rows: Array) -> Iterator[Stretch]:
        raw = packets.raw[rows].tolist()
        from_node = packets.from_node[rows]
        # The two fixed ids: 1 towards the node and 0 from it.
        is_identify = np.fromiter(map(itemgetter(HEADER_BYTES), raw), np.uint8, len(raw)) == ~from_node
        start = 0
        opens = None
        same = True

        def stretch(stop: int, learned: Dictionary | None = None) -> Stretch:
            own = rows[start:stop]
            return Stretch(own, own[~is_identify[start:stop]], opens, same, learned)

        for at, offset, data in _identify_messages(raw, from_node, np.flatnonzero(is_identify)):
            if offset == 0:
                yield stretch(at)
                start = at
                opens = int(packets.line[rows[at]])
                same = data is None or (bool(data) and self._packed.startswith(data))
            if data is not None and (learned := self._add(offset, data)):
                yield stretch(at + 1, learned)
                start = at + 1
                opens = None
        yield stretch(len(rows))

    def _add(self, offset: int, data: bytes) -> Dictionary | None:
        if offset == 0:
            self._pieces = {}
        if data and len(self._pieces) < MAX_DICTIONARY_BYTES // _PIECE_BYTES:
            self._pieces[offset] = data
        if len(data) >= _PIECE_BYTES:
            return None
        packed = bytearray()
        while piece := self._pieces.get(len(packed)):
            packed += piece
        if not packed or len(packed) != offset + len(data):
            return None
        if packed != self._packed:
            try:
                self._dictionary = Dictionary.unpack(bytes(packed))
                self._packed = bytes(packed)
            except DictionaryError:
                return None
        self._pieces = {}
        return self._dictionary


def _identify_messages(raw: list[bytes], from_node: Array, where: Array) -> list[tuple[int, int, bytes | None]]:
    """The index and offset of each request and response among the blocks at `where`, and a response's data."""
    if not len(where):
        return []
    decoder = MessageDecoder()
    slots = np.full(len(where), decoder.slot(IDENTIFY_ONLY), np.intp)
    messages, _ = decoder.decode([raw[at] for at in where.tolist()], slots, from_node[where])
    found: list[tuple[int, int, bytes | None]] = [
        (int(where[messages.packet[row]]), offset, None) for row, offset in messages.each("identify", "offset")
    ]
    rows, offsets = messages.select("identify_response", "offset")
    found += zip(where[messages.packet[rows]].tolist(), offsets.tolist(), messages.buffers(1, rows), strict=True)
    return sorted(found, key=itemgetter(0))
