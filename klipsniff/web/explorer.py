"""The server's answers: the state, rows, the detail of one, and series. app/embedded.js does so in a report."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import PurePath
from typing import IO, TYPE_CHECKING, TypeVar

import numpy as np

from klipsniff.columns import group_rows, python_values
from klipsniff.diagnosis.summary import Summary
from klipsniff.errors import KlipsniffError
from klipsniff.measurements.series import Measure, Sample
from klipsniff.output.interchange.cuts import extent_of, write_frames
from klipsniff.output.panels.field import field_panel, owner_label
from klipsniff.output.panels.model import Panel
from klipsniff.output.tables import lines
from klipsniff.printer.log.runs import Run
from klipsniff.sources.frames import Extent, id_text
from klipsniff.store.chunk import Chunk
from klipsniff.store.cuts import Cut, Decoded
from klipsniff.store.dissection import dissections
from klipsniff.store.field_values import Owner, field_values
from klipsniff.store.filters.conditions import Name
from klipsniff.store.filters.filter import Filter, unknown_name
from klipsniff.store.frame_rows import FRAME_FIELDS, FrameRows
from klipsniff.store.names import offered
from klipsniff.store.question import fixed_names
from klipsniff.store.row import ROW_FIELDS
from klipsniff.store.rows import Rows
from klipsniff.web import scene
from klipsniff.web.digests import Digests, series_for
from klipsniff.web.feeds import Feed
from klipsniff.web.listings import (
    LOG_FIELDS,
    Json,
    LineTimes,
    Listed,
    Listing,
    Page,
    dumped_pages,
    field_record,
    log_pages,
)
from klipsniff.web.matches import Matches
from klipsniff.web.page import story_html

if TYPE_CHECKING:
    from klipsniff.decoding.foreign import ForeignDecoder

Kept = TypeVar("Kept")

_MOST_FILTERS = 6
_MOST_SHUTDOWNS = 50
_PAGES_FOR_NAMES = 12
_OVERVIEW_PIXELS = 300


class Explorer:
    """A method that may take long is a generator, which yields None between its steps and then its answer."""

    def __init__(self, feed: Feed) -> None:
        self.feed = feed
        self._inputs = feed.inputs
        self._matches: OrderedDict[object, Matches] = OrderedDict()
        self._field_digests: OrderedDict[object, Digests] = OrderedDict()
        self._scene: Json = {}
        self._scene_is_of: tuple[Summary | None, bool] = None, False
        self._tied: tuple[dict[Run, float] | None, list[Page]] = None, []

    def state(self) -> Json:
        feed = self.feed
        feed.asked()
        progress, summary, chunks = feed.progress, feed.summary, feed.chunks()
        state = {
            "name": PurePath(self._inputs.origin.name).name,
            "progress": progress,
            "isLive": feed.is_live,
            "trouble": feed.trouble,
            "edition": feed.edition,
            "frames": chunks[-1].outline.first_frame + chunks[-1].outline.frames if chunks else 0,
            "saves": ["csv", "pcapng", "log"],
        }
        if summary and (self._scene_is_of[0] is not summary or self._scene_is_of[1] != (progress is None)):
            self._scene = self._scene_of(summary, chunks, progress is None)
            self._scene_is_of = summary, progress is None
        return state | self._scene

    def _scene_of(self, summary: Summary, chunks: list[Chunk], is_whole: bool) -> Json:
        feed = self.feed
        start = chunks[0].outline.times[0] if chunks and chunks[0].outline.first_frame else 0.0
        axis = scene.axis_of(
            self._inputs, summary, np.nan_to_num(start), max((each.outline.lines[1] for each in chunks), default=0)
        )
        if feed.is_live and axis["unit"] == "lines" and not chunks:
            axis["unit"] = "seconds"
        lanes = (
            self._lanes(summary, axis["start"], axis["end"], _OVERVIEW_PIXELS, None)
            if axis["unit"] == "seconds"
            else []
        )
        has_verdict = is_whole or feed.is_live or feed.is_kept
        return scene.scene_of(summary, axis) | {
            "lanes": [scene.lane_heading(*each) for each in lanes],
            "lists": [
                "messages",
                *["frames"] * bool(self._inputs.pipeline),
                *["log"] * bool(self._inputs.printer.log_text),
            ],
            "hasCapture": bool(self._inputs.pipeline),
            "title": summary.verdict.title if has_verdict else "",
            "story": story_html(summary, feed.traffic, False, self._limits(), feed.is_live and not is_whole)
            if has_verdict
            else "",
            "held": None,
        }

    def _limits(self) -> list[str]:
        log, text = self._inputs.log, self._inputs.printer.log_text
        limits = ["The disk is full, so only the start of the log is listed."] if text and not text.is_whole else []
        if log and not self._inputs.pipeline and sum(bool(run.dumps) for run in log.runs) > _MOST_SHUTDOWNS:
            limits.append(f"Only the messages of the last {_MOST_SHUTDOWNS} shutdowns are listed.")
        return limits

    # Lists

    def listing(self, name: str) -> Listing:
        if name == "log" and self._inputs.printer.log_text:
            return Listing(LOG_FIELDS, self._log_pages())
        if name == "messages" and not self._inputs.pipeline:
            return self._dumped
        foreign = self._inputs.knowledge.foreign
        chunks = self.feed.chunks()
        if name == "messages":
            pages = [
                Page(own.first_row, own.rows, own.ranges["time"], own.lines, partial(_rows, chunk, foreign), own)
                for chunk in chunks
                for own in [chunk.outline]
            ]
            return Listing(
                ROW_FIELDS, pages, self.feed.names | fixed_names() | (foreign.signal_names() if foreign else set())
            )
        if name == "frames":
            pages = [
                Page(own.first_frame, own.frames, own.times, own.lines, partial(_frames, chunk, foreign))
                for chunk in chunks
                for own in [chunk.outline]
            ]
            return Listing(FRAME_FIELDS, pages)
        raise KlipsniffError("there is no such list")

    @cached_property
    def _dumped(self) -> Listing:
        pages = dumped_pages(self._inputs.log, _MOST_SHUTDOWNS) if self._inputs.log else []
        names = {each.name.removeprefix("params.") for each in offered((page.rows() for page in pages), ["params"])}
        return Listing(ROW_FIELDS, pages, names | fixed_names())

    def _log_pages(self) -> list[Page]:
        """Their times are known only once the capture has been tied to the log."""
        assert self._inputs.log and self._inputs.printer.log_text
        offsets = scene.log_offsets(self._inputs, self.feed.summary) if self.feed.summary else {}
        if self._tied[0] != offsets:
            self._tied = offsets, log_pages(self._inputs.printer.log_text, LineTimes(self._inputs.log, offsets))
        return self._tied[1]

    def matches(self, name: str, text: str) -> Iterator[Matches | None]:
        key = name, text, self.feed.edition, name == "log" and self.feed.progress is None
        matches = _recent(self._matches, key, partial(Matches, text))
        yield from matches.update(self.listing(name))
        yield matches

    def names(self, name: str) -> list[Json]:
        """From the pages that bring new messages, and the last."""
        listing = self.listing(name)
        seen: set[object] = set()
        chosen = []
        for page in (each for each in listing.pages if each.count):
            own = page.outline.values.get("name", page.outline.values["kind"]) if page.outline else {None}
            if not seen.issuperset(own) or not page.outline:
                chosen.append(page)
                seen.update(own)
        chosen = [*chosen[: _PAGES_FOR_NAMES if name == "messages" else 1], *listing.pages[-2:]]
        found = offered((page.rows() for page in chosen), listing.fields)
        return scene.name_records(found)

    def detail(self, key: int) -> Json:
        """Of a message's block. A log has no bytes."""
        pages = (each for each in self.listing("messages").pages if 0 <= key - each.first_key < each.count)
        if not (page := next(pages, None)) or not isinstance(rows := page.rows(), Rows):
            return {}
        (block,) = dissections(rows.take(slice(key - page.first_key, key - page.first_key + 1)))
        frames = block.frames()
        columns = frames.line.tolist(), python_values(frames.time), frames.id_words().tolist(), frames.payloads()
        return {
            "places": block.places,
            "frames": [
                {"line": line, "time": time, "id": id_text(word), "data": data.hex()}
                for line, time, word, data in zip(*columns, strict=True)
            ],
            "fields": list(map(field_record, block.fields)),
            "own": block.row_fields[0].start,
            "hidden": [],
        }

    # Lanes

    def _lanes(
        self, summary: Summary, start: float, end: float, width: int, titles: list[str] | None
    ) -> list[tuple[Panel, str]]:
        feed = self.feed
        has_capture = self._inputs.pipeline and not summary.is_of_log
        captured = feed.digests.fill(series_for(start, end, width), feed.chunks()) if has_capture else None
        return scene.lanes_of(
            self._inputs, summary, captured, series_for(start, end, width), feed.lost_positions, titles
        )

    def series(self, titles: list[str], start: float, end: float, width: int) -> dict[str, list[Json]]:
        """The curves of each of these lanes that has any."""
        lanes = self._lanes(self.feed.summary, start, end, width, titles) if self.feed.summary else []
        return {panel.title: _curves(panel) for panel, _ in lanes if panel.title in titles}

    def field_series(self, name: str, text: str, start: float, end: float, width: int) -> Iterator[Json | None]:
        listing = self.listing("messages")
        filter = Filter(where=[text] if text.strip() else [])
        if mistake := filter.mistake(ROW_FIELDS, listing.names):
            raise mistake
        if words := unknown_name(Name(name), ROW_FIELDS, listing.names):
            raise KlipsniffError(words)
        series = series_for(start, end, width)
        if self._inputs.pipeline:
            of_chunk = partial(_chunk_samples, name, filter, self._inputs.knowledge.foreign)
            digests = _recent(self._field_digests, (name, text, self.feed.edition), partial(Digests, of_chunk))
            chunks = self.feed.chunks()
            yield from digests.digest(map(_fresh, chunks))
            digests.fill(series, chunks)
            owners = digests.keys()
        else:
            for sample in (each for page in listing.pages for each in _field_samples(name, filter, page.rows())):
                series.add(*sample)
            owners = series.keys(Measure.VALUE_MIN)
        panel = field_panel(name, sorted((each for each in owners if isinstance(each, Owner)), key=owner_label), series)
        yield {"unit": panel.unit, "curves": _curves(panel)}

    # Saving

    def save(self, file: IO[bytes], format: str, name: str, matches: Matches, span: tuple[float, float] | None) -> None:
        """Those rows that pass, and that lie in the span. A cut takes the blocks of the rows, or of the frames."""
        listing = self.listing(name)
        key = "line" if self._scene.get("axis", {}).get("unit") == "lines" else "time"

        def wanted(page: Page) -> Listed:
            rows = page.rows().take(matches.numbers(page) if page.count else slice(0))
            if not (span and len(rows)):
                return rows
            places = np.array(python_values(rows.column(key)), np.float64)
            return rows.take((places >= span[0]) & (places <= span[1]))

        if format == "csv":
            file.write(lines.header(list(listing.fields), "csv"))
            for rows in filter(len, map(wanted, listing.pages)):
                file.writelines(lines.lines({field: rows.column(field) for field in listing.fields}, "csv"))
            return
        if not (self._inputs.pipeline and self.feed.summary) or name == "log":
            raise KlipsniffError("a cut needs frames")
        chunks = [page.rows().chunk for page in listing.pages]  # type: ignore[attr-defined]
        cut = Cut(_rows_of(each) for each in map(wanted, listing.pages))
        extent = extent_of(matches.filter) if matches.filter.where else Extent.SPAN
        write_frames(file, format, Decoded(self._inputs, self.feed.summary, lambda: map(_fresh, chunks)), cut, extent)


def _recent(kept: OrderedDict[object, Kept], key: object, make: Callable[[], Kept]) -> Kept:
    value = kept[key] = kept.pop(key, None) or make()
    while len(kept) > _MOST_FILTERS:
        kept.popitem(last=False)
    return value


def _fresh(chunk: Chunk) -> Chunk:
    """A chunk holds on to each column that it has read, so one that is kept must not be read itself."""
    return Chunk(chunk.outline, chunk.section)


def _rows(chunk: Chunk, foreign: "ForeignDecoder | None") -> Rows:
    return Rows(_fresh(chunk), foreign)


def _frames(chunk: Chunk, foreign: "ForeignDecoder | None") -> FrameRows:
    return FrameRows(_rows(chunk, foreign))


def _rows_of(listed: Listed) -> Rows:
    """For frames, the rows of the packets that have bytes in them."""
    if isinstance(listed, Rows):
        return listed
    assert isinstance(listed, FrameRows)
    chunk = listed.chunk
    first, last = chunk.packet_lines
    is_touched = np.zeros(len(first), bool)
    for stream, own in group_rows(chunk.packet_streams):
        lines = chunk.frames.line[listed.numbers[chunk.frame_streams[listed.numbers] == stream]]
        is_touched[own] = lines.searchsorted(first[own]) < lines.searchsorted(last[own], "right")
    return listed.rows.take(is_touched[listed.rows.packet])


def _chunk_samples(name: str, filter: Filter, foreign: "ForeignDecoder | None", chunk: Chunk) -> Iterator[Sample]:
    if filter.may_pass(chunk.outline):
        yield from _field_samples(name, filter, _rows(chunk, foreign))


def _field_samples(name: str, filter: Filter, rows: Listed) -> Iterator[Sample]:
    for owner, times, values in field_values(rows.take(filter.passes(rows, None)) if filter.where else rows, name):
        yield from ((owner, measure, times, values) for measure in (Measure.VALUE_MIN, Measure.VALUE_MAX))


def _curves(panel: Panel) -> list[Json]:
    return [
        {
            "label": each.label,
            "colour": each.colour,
            "style": each.style,
            "times": each.times.round(6).tolist(),
            "values": python_values(each.values.round(6)),
        }
        for each in panel.curves
    ]
