"""The report: the page, with its data inside. app/embedded.js is its back end."""

import base64
import json
import math
import zlib
from typing import Any

import numpy as np

from klipsniff.columns import Array
from klipsniff.diagnosis.inputs import Inputs
from klipsniff.diagnosis.summary import Summary
from klipsniff.errors import KlipsniffError
from klipsniff.measurements.series import Series, even_edges
from klipsniff.output.panels.colours import COLOURS
from klipsniff.output.panels.marks import Span, span_of
from klipsniff.output.panels.model import Curve, Style
from klipsniff.protocol.packets import HORIZON_LINES
from klipsniff.sources.frames import Extent
from klipsniff.store.filters.filter import Filter
from klipsniff.store.names import UNITS
from klipsniff.store.packing import pack
from klipsniff.store.question import fixed_names
from klipsniff.store.rows import Rows
from klipsniff.store.series import Sampler, are_within, is_near
from klipsniff.store.store import Store
from klipsniff.traffic.results import TrafficReport
from klipsniff.traffic.survey import traffic_of
from klipsniff.web import focus, pieces, scene
from klipsniff.web.digests import step_for
from klipsniff.web.listings import Json, LineTimes, dumped_pages, log_pages, records
from klipsniff.web.page import page_html, story_html

MOST_BYTES = 5_000_000

# What a report holds at first. If that is too much, all are made smaller.
_FRAMES = 135_000
_LOG_LINES = 6000
_STATS_LINES = 3000
_COARSE_INTERVALS = 2000
_FINE_RATE_INTERVALS = 130_000
_SHUTDOWNS = 5


def html_report(inputs: Inputs, summary: Summary, store: Store | None, start: float | None, end: float | None) -> bytes:
    share = 1.0
    traffic = traffic_of(inputs, store, Filter(start=start, end=end))
    while (
        len(page := _Report(inputs, summary, traffic, store, (start, end), share).page()) >= MOST_BYTES and share > 1e-4
    ):
        share *= 0.8 * MOST_BYTES / len(page)
    return page


class _Report:
    def __init__(
        self,
        inputs: Inputs,
        summary: Summary,
        traffic: TrafficReport,
        store: Store | None,
        span: tuple[float | None, float | None],
        share: float,
    ) -> None:
        self._inputs = inputs
        self._summary = summary
        self._traffic = traffic
        self._store = store
        self._share = share
        self._limits: list[str] = []  # sentences on what it lacks
        self._incidents = focus.incidents(summary)
        self._axis = scene.axis_of(
            inputs, summary, 0.0, max((each.lines[1] for each in store.outlines), default=0) if store else 0
        )
        self._is_narrowed = span != (None, None)
        if self._is_narrowed:
            self._narrow(*span)
        self._whole: Span = self._axis["start"], self._axis["end"]

    def _narrow(self, start: float | None, end: float | None) -> None:
        axis = self._axis
        if axis["unit"] == "lines":
            raise KlipsniffError("the capture has no timestamps, so --start and --end do not apply")
        first, last = (
            max(axis["start"], -math.inf if start is None else start),
            min(axis["end"], math.inf if end is None else end),
        )
        if first >= last:
            raise KlipsniffError(
                f"nothing falls between --start and --end; the times run from 0 to {axis['end']:,.1f} s"
            )
        axis |= {"start": first, "end": last}
        self._limits.append(
            f"This page shows only the time from {first:g} s to {last:g} s. The verdict is about the whole time."
        )

    def page(self) -> bytes:
        inputs, summary = self._inputs, self._summary
        data = scene.scene_of(summary, self._axis) | pieces.tables()
        data["pieces"], held = self._pieces(self._store) if self._store else ([], [])
        data["log"] = self._log_lines()
        dumped = (
            dumped_pages(inputs.log, max(round(_SHUTDOWNS * self._share), 1)) if inputs.log and not self._store else []
        )
        data["dumped"] = [each for page in dumped for each in records(page.rows())]
        names = {name for each in self._store.outlines for name in each.new_names} if self._store else set()
        foreign = inputs.knowledge.foreign
        data |= {
            "lanes": self._lanes(held) if self._axis["unit"] == "seconds" else [],
            "held": held if self._store and not summary.is_of_log and self._is_partial else None,
            "names": sorted(names | fixed_names() | (foreign.signal_names() if foreign else set())),
            "units": UNITS,
            "colours": COLOURS,
            "isNarrowed": self._is_narrowed,
            "isThinned": inputs.origin.extent is Extent.THINNED,
            "hasCapture": bool(self._store),
            "lists": ["messages", *["frames"] * bool(self._store), *["log"] * bool(data["log"])],
        }
        story = story_html(summary, self._traffic, True, self._limits)
        return page_html(summary.capture["name"], summary.verdict.title, story, _packed(data)).encode(errors="replace")

    def _pieces(self, store: Store) -> tuple[list[Json], list[Span]]:
        """With the spans of the axis that they cover."""
        outlines = [each for each in store.outlines if each.frames]
        lines = [line for each in outlines for line in (each.lines[0] - 1, each.lines[1])]
        counts = [count for each in outlines for count in (each.first_frame, each.first_frame + each.frames)]

        def frames_between(first: float, last: float) -> float:
            return float(np.diff(np.interp((first - 1, last), lines, counts))[0])

        whole = (
            self._lines_in_span(store) if self._is_narrowed and not self._summary.is_of_log else (lines[0], lines[-1])
        )
        on_axis = {} if self._summary.is_of_log else self._incidents
        places = [(float(moment.line), reach) for each, reach in on_axis.items() for moment in (each.start, each.end)]
        spans = focus.surroundings(places, whole, frames_between, _FRAMES * self._share)
        firsts, lasts = np.array(spans, np.float64).T
        chunks = (each for each in store.chunks() if each.outline.frames + each.outline.rows)
        reach = firsts - HORIZON_LINES, lasts + HORIZON_LINES
        near = (
            each for each in chunks if ((reach[0] <= each.outline.lines[1]) & (reach[1] >= each.outline.lines[0])).any()
        )
        found = pieces.pieces_of([Rows(chunk, self._inputs.knowledge.foreign) for chunk in near], firsts, lasts)
        self._is_partial = spans != [whole]
        if self._is_partial:
            count = sum(int(np.count_nonzero(each["frames"]["number"] >= 0)) for each in found)
            where = "around its findings" if places else "from its start and its end"
            self._limits.append(
                f"This page holds only {count:,} of the capture's {counts[-1]:,} frames, {where}. "
                "The rest of the timeline is hatched, and there the lanes keep the extremes. "
                "For another time, add `--start` and `--end`, or use `klipsniff view`."
            )
        return found, self._on_axis(found, spans) if self._is_partial else [self._whole]

    def _lines_in_span(self, store: Store) -> Span:
        lines = [np.zeros(0, np.int64)]
        for chunk in (each for each in store.chunks() if is_near(each.outline, *self._whole)):
            own = chunk.frames.line[(chunk.frames.time >= self._whole[0]) & (chunk.frames.time <= self._whole[1])]
            lines += [own[:1], own[-1:]]
        found = np.concatenate(lines)
        return (float(found.min()), float(found.max())) if len(found) else (0.0, 0.0)

    def _on_axis(self, found: list[Json], spans: list[Span]) -> list[Span]:
        if self._axis["unit"] == "lines":
            return spans
        lines, times = (
            np.concatenate([each["frames"][name][each["frames"]["number"] >= 0] for each in found])
            for name in ("line", "time")
        )
        inside = (times[(lines >= first) & (lines <= last) & (times == times)] for first, last in spans)
        return [(float(own.min()), float(own.max())) for own in inside if len(own)]

    def _log_lines(self) -> list[Json]:
        """The log was read for sharing, so a line that klipsniff does not understand is empty, and is left out."""
        log, text = self._inputs.log, self._inputs.printer.log_text
        if not (log and text):
            return []
        pages = log_pages(text, LineTimes(log, scene.log_offsets(self._inputs, self._summary)))
        places = [
            (float(line), reach)
            for each, reach in self._incidents.items()
            if (line := getattr(each.start, "log_line", 0))
        ]
        inside = [each for each in pages if each.times[1] >= self._whole[0] and each.times[0] <= self._whole[1]]
        pages = (self._is_narrowed and inside) or pages
        whole = (pages[0].lines[0], pages[-1].lines[1]) if pages else (0, 0)
        spans = focus.surroundings(places, whole, lambda first, last: last - first, _LOG_LINES * self._share)
        firsts, lasts = np.array(spans, np.float64).T
        found = []
        for page in pages:
            if (wanted := are_within(page.lines[0] + np.arange(page.count, dtype=np.int64), firsts, lasts)).any():
                found += [
                    each | {"key": each["line"] - 1} for each in records(page.rows().take(wanted)) if each["text"]
                ]
        part = " It has only the lines around the findings." if spans != [whole] else ""
        self._limits.append(f"Of the log, this page leaves out each line that could be private.{part}")
        return found

    def _lanes(self, held: list[Span]) -> list[Json]:
        summary, store = self._summary, self._store
        captured = None
        if store and not summary.is_of_log:
            near = (Rows(each) for each in store.chunks() if is_near(each.outline, *self._whole))
            captured = Sampler(summary.bridges).fill(self._series(held), near)
        offsets = scene.log_offsets(self._inputs, summary)
        stats = np.sort(
            np.concatenate([np.zeros(0, np.float64), *(run.stats.time + offset for run, offset in offsets.items())])
        )
        places = [(span_of(each)[0], reach) for each, reach in self._incidents.items()]
        exact = focus.surroundings(
            places, self._whole, lambda *span: float(np.diff(stats.searchsorted(span))[0]), _STATS_LINES * self._share
        )
        lost_positions = store.outcome.lost_positions if store else {}
        lanes = scene.lanes_of(self._inputs, summary, captured, self._series(exact, has_rates=False), lost_positions)
        if exact != [self._whole]:
            self._limits.append("Away from the findings, the lanes of the log keep only the extremes.")
        return [
            heading
            | {"curves": [own | _points(curve) for own, curve in zip(heading["curves"], panel.curves, strict=True)]}
            for panel, group in lanes
            for heading in [scene.lane_heading(panel, group)]
        ]

    def _series(self, exact: list[Span], has_rates: bool = True) -> Series:
        """It keeps every value in these spans, and elsewhere the extremes of longer intervals."""
        start, end = self._whole
        coarse = step_for((end - start) / max(_COARSE_INTERVALS * min(1.0, 4 * self._share), 10))
        fine = step_for(sum(last - first for first, last in exact) / _FINE_RATE_INTERVALS / self._share)
        parts = [(start, end, coarse), *((first, last, fine) for first, last in exact if has_rates and fine < coarse)]
        edges = np.unique(
            np.concatenate([even_edges(math.floor(first / step) * step, last, step) for first, last, step in parts])
        )
        firsts, lasts = np.array(exact, np.float64).reshape(-1, 2).T

        def cells(times: Array) -> Array:
            return np.where(are_within(times, firsts, lasts), times, -1 - np.floor(times / coarse - start))

        return Series(edges, cells, 0.0 if exact == [self._whole] else coarse, has_neighbours=True)


def _points(curve: Curve) -> Json:
    times, values = curve.times.round(6), curve.values.round(6)
    if curve.style in (Style.AREA, Style.RATE):  # most intervals are empty, like those beside them
        changes = np.flatnonzero(np.diff(values, prepend=np.nan))
        times, values = np.append(times[changes], times[-1]), values[changes].round(4)
    return {"times": times, "values": values}


def _packed(data: Json) -> str:
    """A line of JSON and then the bytes of its arrays, deflated, in base 64. app/unpacking.js reads it."""
    arrays = bytearray()

    def stored(value: Any) -> Json:
        recipe, own = pack(value)
        place = {"offset": len(arrays), "size": len(own)}
        arrays.extend(own)
        return {"$array": recipe._asdict() | place}

    text = json.dumps(data, default=stored, separators=(",", ":"), allow_nan=False).encode()
    return base64.b64encode(zlib.compress(text + b"\n" + arrays, 1)).decode()
