"""Write the frames of a capture, or of a cut, for other tools and other people.

Stored format 1 of a cut as a log is a recording, in which a thinned cut has THINNED_SUFFIX on its interfaces' names.
As ASC, it has the comment CUT_COMMENT and its extent under the header.
"""

import io
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING

import numpy as np

from klipsniff.errors import KlipsniffError
from klipsniff.output.interchange.candump import with_outages
from klipsniff.output.interchange.pcapng import write_pcapng
from klipsniff.protocol.error_frames import decode_error
from klipsniff.sources.asc import CUT_COMMENT
from klipsniff.sources.frames import ERROR, EXTENDED, FD, REMOTE, Extent, Frames, Origin
from klipsniff.store.cuts import Cut, Decoded
from klipsniff.store.filters.conditions import AllOf, Comparison, Condition
from klipsniff.store.filters.filter import Filter

if TYPE_CHECKING:
    import can


def extent_of(filter: Filter) -> Extent:
    if filter.takes_all:
        return Extent.WHOLE
    return Extent.SPAN if not filter.nodes and _is_a_span(filter.condition) else Extent.THINNED


def _is_a_span(condition: Condition) -> bool:
    if isinstance(condition, AllOf):
        return all(map(_is_a_span, condition.parts))
    return isinstance(condition, Comparison) and condition.name.text in ("time", "line") and condition.sign[0] in "<>"


def write_frames(file: IO[bytes], format: str, capture: Decoded, cut: Cut, extent: Extent) -> int:
    """Returns how many."""
    origin = capture.inputs.origin
    extent = max(extent, origin.extent, key=list(Extent).index)
    if format == "pcapng":
        return write_pcapng(file, capture, cut, extent)
    if format == "log":
        return _write_log(file, _frames(capture, cut), origin, extent)
    return _write_asc(file, _frames(capture, cut), origin, extent)


def _frames(capture: Decoded, cut: Cut) -> Iterator[Frames]:
    for chunk in capture.chunks():
        if cut.reaches(chunk) and (kept := cut.frames(chunk)).any():
            yield chunk.plain_frames.take(kept)


def _write_log(file: IO[bytes], batches: Iterator[Frames], origin: Origin, extent: Extent) -> int:
    count = dropped = 0
    is_thinned = extent is Extent.THINNED
    outages = [] if is_thinned else origin.outages
    for frames in batches:
        outages = [each for each in outages if count or extent is Extent.WHOLE or each.line > frames.line[0]]
        due = [each for each in outages if each.line <= frames.line[-1]]
        file.write(with_outages(frames, origin, due, dropped, is_thinned))
        outages = outages[len(due) :]
        dropped += int(frames.dropped.sum(dtype=np.int64))
        count += len(frames)
    file.write(with_outages(Frames.blank(), origin, outages if extent is Extent.WHOLE else []))
    return count


def _write_asc(file: IO[bytes], batches: Iterator[Frames], origin: Origin, extent: Extent) -> int:
    import can

    if origin.start is None:
        raise KlipsniffError(f"{origin.name}: it has no timestamps, which ASC needs; write a .log or a .pcapng")
    if origin.joins:  # ASC cannot step back in time, so nothing would show that the parts are no one dialogue
        extent = Extent.THINNED
    text = io.StringIO()
    writer = can.ASCWriter(text)
    text.write("" if extent is Extent.WHOLE else f"{CUT_COMMENT} {extent}\n")
    count = 0
    for frames in filter(None, map(_without_harmless_errors, batches)):
        times = origin.start + np.nan_to_num(frames.time)
        for message in _messages(frames, np.maximum(times, writer.started if count else times[0]).tolist()):
            writer.on_message_received(message)
        count += len(frames)
        file.write(text.getvalue().encode())
        text.seek(text.truncate(0))
    file.write(text.getvalue().encode() + b"End TriggerBlock\n")
    return count


def _without_harmless_errors(frames: Frames) -> Frames:
    """ASC keeps nothing of an error frame but its time, so one that tells of a recovery would read as a fault."""
    errors = np.flatnonzero(frames.flags & ERROR)
    pairs = zip(frames.can_id[errors].tolist(), frames.take(errors).payloads(), strict=True)
    harmless = errors[np.array([not decode_error(*each).is_news for each in pairs], bool)]
    return frames.take(np.delete(np.arange(len(frames), dtype=np.intp), harmless))


def _messages(frames: Frames, times: list[float]) -> Iterator["can.Message"]:
    import can

    columns = (each.tolist() for each in (frames.bus, frames.can_id, frames.flags, frames.length))
    for time, data, bus, can_id, flags, length in zip(times, frames.payloads(), *columns, strict=True):
        kinds = bool(flags & EXTENDED), bool(flags & REMOTE), bool(flags & ERROR)
        yield can.Message(time, can_id, *kinds, bus, length, data, is_fd=bool(flags & FD))
