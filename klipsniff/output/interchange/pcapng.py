"""pcapng in which each frame's comment holds what klipsniff made of it, for a Wireshark with no plug-in."""

import struct
from collections import defaultdict
from typing import IO

import numpy as np

from klipsniff import __version__
from klipsniff.columns import Array, Coded
from klipsniff.decoding.enclosure import Json, packed
from klipsniff.diagnosis.knowledge.facts import Source
from klipsniff.diagnosis.summary import Summary
from klipsniff.errors import MAX_PACKET_BYTES
from klipsniff.output import cells
from klipsniff.output.interchange.enclosures import head_documents, row_documents
from klipsniff.output.safe import printable
from klipsniff.output.text.frame_lines import Completions
from klipsniff.output.text.summary_words import party_words
from klipsniff.sources import pcap
from klipsniff.sources.frames import CLASSIC_BYTES, FD, FD_BYTES, REMOTE, Extent, Frames, Origin
from klipsniff.sources.link_layers import FD_FRAME_FLAG, FRAME_HEAD, LINK_SOCKETCAN
from klipsniff.store.cuts import Cut, Decoded
from klipsniff.store.frame_rows import FrameRows
from klipsniff.store.rows import Rows

_LONGEST_COMMENT = 8000
_BLOCK_HEAD, _OPTION_HEAD, _COUNT_OPTION = 28, 4, 12  # bytes
_NEWLINE = ord("\n")
_PART = ["part of a block", ""]


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)


def _option(code: int, value: bytes) -> bytes:
    return struct.pack("<HH", code, len(value)) + _padded(value)


def _text_option(code: int, text: str) -> bytes:
    return _option(code, printable(text)[:_LONGEST_COMMENT].encode())


def _block(kind: int, body: bytes, options: bytes) -> bytes:
    size = struct.pack("<I", 16 + len(body) + len(options))
    return b"".join((struct.pack("<I", kind), size, body, options, bytes(4), size))


def _enclosure(document: Json) -> bytes:
    """Nothing, in the rare case that it is too large for a block."""
    body = _padded(packed(document))
    size = struct.pack("<I", 12 + len(body))
    return (
        b"".join((struct.pack("<I", pcap.ENCLOSURE_BLOCK), size, body, size))
        if len(body) < MAX_PACKET_BYTES - 12
        else b""
    )


def write_pcapng(file: IO[bytes], capture: Decoded, cut: Cut, extent: Extent) -> int:
    """Returns the number of frames."""
    writer = _Writer(file, capture.summary, capture.inputs.origin, extent)
    file.writelines(map(_enclosure, head_documents(capture, cut, extent)))
    count = 0
    for chunk in filter(cut.reaches, capture.chunks()):
        rows = Rows(chunk, capture.inputs.knowledge.foreign)
        rows = rows.take(cut.packets(chunk)[rows.packet])
        file.writelines(map(_enclosure, row_documents(rows, extent)))
        writer.write(frames := FrameRows(rows).take(cut.frames(chunk)))
        count += len(frames)
    return count


class _Writer:
    def __init__(self, file: IO[bytes], summary: Summary, origin: Origin, extent: Extent) -> None:
        self._file = file
        self._origin = origin
        self._findings: defaultdict[int, list[str]] = defaultdict(list)
        for group in summary.groups:
            for incident in group.observations if group.axis is Source.CAPTURE else ():
                self._findings[incident.start.line].append(
                    f"FINDING {incident.type.code} ({incident.severity}): {incident.text}"
                )
        self._lines_with_findings = np.array(list(self._findings), np.int64)
        about = "" if extent is Extent.WHOLE else "This is a cut. The verdict on the whole capture: "
        options = _option(pcap.OPTION_APPLICATION, pcap.APPLICATION + f" {__version__}".encode())
        options += _text_option(pcap.OPTION_COMMENT, f"{about}{summary.verdict.summary} {summary.verdict.advice}")
        options += _option(pcap.OPTION_COMMENT, pcap.THINNED) if extent is Extent.THINNED else b""
        options += _option(pcap.OPTION_COMMENT, pcap.UNTIMED) if origin.start is None else b""
        file.write(_block(pcap.SECTION_BLOCK, struct.pack("<IHHq", pcap.BYTE_ORDER_MAGIC, 1, 0, -1), options))
        for bus in origin.buses:
            file.write(
                _block(
                    pcap.INTERFACE_BLOCK,
                    struct.pack("<HHI", LINK_SOCKETCAN, 0, 0),
                    _text_option(pcap.OPTION_NAME, bus),
                )
            )

    def write(self, kept: FrameRows) -> None:
        parties = kept.chunk.parties
        whose = ["" if party.node is None else f"{printable(party_words(party))}: " for party in parties]
        for each in Completions.of(kept):
            frames = kept.chunk.plain_frames.take(each.frames.numbers)
            before = [
                cells.labels(Coded(whose, each.frames.party)),
                cells.labels(Coded(_PART, np.minimum(each.counts, 1))),
            ]
            comments = np.frombuffer(each.text(before, ["\n"]), np.uint8)
            self._file.write(self._packet_blocks(frames, self._with_findings(comments, frames.line)).data)

    def _with_findings(self, comments: Array, lines: Array) -> Array:
        """`comments`: a line of text for each frame."""
        ends = np.flatnonzero(comments == _NEWLINE)
        found = np.flatnonzero(np.isin(lines, self._lines_with_findings))
        if not len(found) and np.diff(ends, prepend=-1).max() <= _LONGEST_COMMENT:
            return comments
        texts = comments.tobytes().split(b"\n")[:-1]
        for row in found.tolist():
            texts[row] += printable(" | ".join(["", *self._findings[int(lines[row])]])).encode()
        clipped = (
            each if len(each) <= _LONGEST_COMMENT else each[:_LONGEST_COMMENT].decode(errors="ignore").encode()
            for each in texts
        )
        return np.frombuffer(b"\n".join(clipped) + b"\n", np.uint8)

    def _packet_blocks(self, frames: Frames, comments: Array) -> Array:
        """Each is a head, the frame, its comment, its line, the count of frames dropped if any were, and its size."""
        lengths = np.diff(np.flatnonzero(comments == _NEWLINE), prepend=-1) - 1
        fd = (frames.flags & FD) != 0
        dropped = frames.dropped > 0
        wire = FRAME_HEAD + np.where(fd, FD_BYTES, CLASSIC_BYTES)
        text_at = _BLOCK_HEAD + wire + _OPTION_HEAD
        options_at = text_at + (lengths + 3 & ~3)
        sizes = options_at + _COUNT_OPTION * (1 + dropped) + 8
        starts = np.cumsum(sizes, dtype=np.intp) - sizes
        blocks = np.zeros(int(starts[-1] + sizes[-1]), np.uint8)
        # Each comment's newline lands on the byte after it, which is then cleared or written over.
        runs = np.stack((text_at, lengths + 1, sizes - text_at - lengths - 1), axis=1).ravel()
        blocks[np.tile(np.array([False, True, False], bool), len(frames)).repeat(runs)] = comments
        blocks[starts + text_at + lengths] = 0
        ticks = self._origin.microseconds(frames) * ~np.isnan(frames.time)
        head = pcap.PACKET_BLOCK, sizes, frames.bus, ticks >> 32, ticks, wire, wire
        _put_words(blocks, starts, *head, frames.id_words().byteswap(), frames.length | fd * (FD_FRAME_FLAG << 8))
        for width in {CLASSIC_BYTES, frames.data.shape[1]}:
            own = np.flatnonzero((fd == (width == FD_BYTES)) | (width == CLASSIC_BYTES))
            data = frames.data[own, :width] * ((frames.flags[own, None] & REMOTE) == 0)
            cells.put(blocks, starts[own] + _BLOCK_HEAD + FRAME_HEAD, data.view(f"V{width}").ravel())
        _put_words(blocks, starts + text_at - _OPTION_HEAD, pcap.OPTION_COMMENT | lengths << 16)
        _put_words(blocks, starts + options_at, pcap.OPTION_PACKET_ID | 8 << 16, frames.line, frames.line >> 32)
        _put_words(
            blocks,
            (starts + options_at + _COUNT_OPTION)[dropped],
            pcap.OPTION_DROPCOUNT | 8 << 16,
            frames.dropped[dropped],
        )
        _put_words(blocks, starts + sizes - 4, sizes)
        return blocks


def _put_words(blocks: Array, starts: Array, *words: Array | int) -> None:
    table = np.empty((len(starts), len(words)), "<u4")
    for place, word in enumerate(words):
        table[:, place] = word
    cells.put(blocks, starts, table.view(f"V{4 * len(words)}").ravel())
