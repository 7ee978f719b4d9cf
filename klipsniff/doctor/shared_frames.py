"""A capture and its dictionaries, without a display's text and the name of the host that built the firmware.

That name is in a dictionary's version, and so also in the frames of any connect. Such blocks are written anew, to the
same lengths and with their CRCs mended, so that nothing else about the capture changes.
"""

import zlib
from collections import defaultdict

import numpy as np

from klipsniff.decoding.pipeline import Batch, Pipeline
from klipsniff.output.interchange.candump import with_outages
from klipsniff.printer.redaction.payloads import is_for_a_display
from klipsniff.printer.redaction.words import without_build_host
from klipsniff.protocol.blocks import TRAILER_BYTES, with_trailer
from klipsniff.protocol.dictionary import Dictionary, Type
from klipsniff.protocol.packets import FIRST_DATA_ID, NodeKey
from klipsniff.sources.frames import CLASSIC_BYTES, Frames
from klipsniff.stored import flight_folder as flight


def shareable(pipeline: Pipeline) -> dict[str, bytes]:
    """By the names that they have in a flight-recorder folder."""
    parts = []
    pieces: defaultdict[NodeKey, dict[bytes, tuple[int, int]]] = defaultdict(dict)
    blanked: defaultdict[NodeKey, dict[bytes, bytes]] = defaultdict(dict)
    for batch in pipeline:
        parts.append(batch.frames)
        _find_pieces(batch, pieces)
        _blank_displays(batch, blanked)
    frames = Frames.concat(parts)
    files = {}
    frames.data = frames.data.copy()
    for key, choice in pipeline.resolver.choices.items():
        if choice.dictionary.json:
            files[flight.node_file(key.node, flight.DICTIONARY)] = _cleaned(choice.dictionary)
    for key, own in pieces.items():
        text = files.get(flight.node_file(key.node, flight.DICTIONARY), b"")
        # A connect that was cut short gave no dictionary, and what it did give is blanked.
        if not text or text != pipeline.resolver.choices[key].dictionary.json:
            _rewrite(frames, key, True, _with_pieces_of(zlib.compress(text, 9) if text else b"", own))
    for key, blocks in blanked.items():
        _rewrite(frames, key, False, blocks)
    return files | {flight.CAPTURE: with_outages(frames, pipeline.origin, pipeline.origin.outages)}


def _cleaned(dictionary: Dictionary) -> bytes:
    return without_build_host(dictionary.json.decode("latin-1")).encode("latin-1")


def _find_pieces(batch: Batch, pieces: defaultdict[NodeKey, dict[bytes, tuple[int, int]]]) -> None:
    """Each block that holds a piece of a dictionary, with the piece's offset and size."""
    for row, offset in batch.messages.each("identify_response", "offset"):
        size = len(str(batch.messages.params(row)["data"])) // 2
        pieces[batch.place(row)[0]][batch.packets.raw[batch.messages.packet[row]]] = offset, size


def _with_pieces_of(packed: bytes, pieces: dict[bytes, tuple[int, int]]) -> dict[bytes, bytes]:
    return {
        block: with_trailer(block[: -TRAILER_BYTES - size] + packed[offset : offset + size].ljust(size, b"\0"))
        for block, (offset, size) in pieces.items()
    }


def _blank_displays(batch: Batch, blanked: defaultdict[NodeKey, dict[bytes, bytes]]) -> None:
    messages = batch.messages
    for format, rows in messages.by_format.items():
        name = messages.formats[format].name
        params = messages.formats[format].params
        for place in (place for place, param in enumerate(params) if param.type is Type.BUFFER):
            for row, data in zip(rows.tolist(), messages.buffers(place, rows), strict=True):
                if is_for_a_display(name, len(data)):
                    own = blanked[batch.place(row)[0]]
                    block = batch.packets.raw[messages.packet[row]]
                    content = own.get(block, block)[:-TRAILER_BYTES]
                    size = bytes([len(data)])
                    own[block] = with_trailer(content.replace(size + data, size + bytes(len(data))))


def _rewrite(frames: Frames, key: NodeKey, from_node: bool, blocks: dict[bytes, bytes]) -> None:
    """Put each block's new bytes in place of its old ones, wherever the frames divide it."""
    own = (frames.can_id == FIRST_DATA_ID + 2 * key.node + from_node) & (frames.bus == key.bus) & (frames.flags == 0)
    places = np.arange(frames.data.shape[1], dtype=np.intp)
    used = own[:, None] & (places < np.minimum(frames.length, CLASSIC_BYTES)[:, None])
    stream = frames.data[used].tobytes()
    for old, new in blocks.items():
        stream = stream.replace(old, new)
    frames.data[used] = np.frombuffer(stream, np.uint8)
