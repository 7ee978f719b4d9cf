"""The lists of the page: messages, frames and a log's lines, each in pages that a filter can be tried on."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Protocol, Self

import numpy as np

from klipsniff.columns import Array, Coded, Values, python_values
from klipsniff.printer.log.runs import KlippyLog, Run
from klipsniff.printer.log.text import LogText, Part
from klipsniff.protocol.packets import RECOVERED, RETRANSMIT
from klipsniff.protocol.spans import Field
from klipsniff.store.chunk import Outline
from klipsniff.store.contents import Column
from klipsniff.store.dump_rows import DumpRows, all_dumped
from klipsniff.store.filters.conditions import Askable
from klipsniff.store.frame_rows import FrameRows
from klipsniff.store.row import ROW_FIELDS
from klipsniff.store.rows import Rows
from klipsniff.vocabulary import KINDS

Json = dict[str, Any]

LOG_FIELDS = ("time", "line", "text")
_LONGEST_LINE = 2000


class Listed(Askable, Protocol):
    def take(self, rows: Array | slice) -> Self: ...


@dataclass(frozen=True)
class Page:
    """A row's key is its number in the whole list, which stays the same as a live bus goes on."""

    first_key: int
    count: int
    times: tuple[float, float]
    lines: tuple[int, int]
    rows: Callable[[], Listed]
    outline: Outline | None = None  # with it, a filter may pass the page over


@dataclass(frozen=True)
class Listing:
    fields: Collection[str]
    pages: Sequence[Page]
    names: Collection[str] = field(default_factory=set)  # that a filter may use beside the fields


def records(rows: Listed) -> list[Json]:
    """As the page shows them."""
    if isinstance(rows, DumpRows):
        return [{name: getattr(each.row, name) for name in ROW_FIELDS} | {"comment": each.comment} for each in rows.all]
    columns: Mapping[str, Column]
    if isinstance(rows, Rows):
        columns = rows.columns() | {
            "comment": Coded([each.comment if each else "" for each in rows.details.values], rows.details.codes)
        }
    elif isinstance(rows, FrameRows):
        columns = {**rows.columns(), **_completed(rows)}
    else:
        columns = {name: rows.column(name) for name in LOG_FIELDS}
    return [
        dict(zip(columns, values, strict=True)) for values in zip(*map(python_values, columns.values()), strict=True)
    ]


def _completed(frames: FrameRows) -> dict[str, Column]:
    """The names of the rows that each frame completes, and the marks of any of them."""
    rows, counts = frames.completed()
    names = [name or KINDS[kind] for name, kind in zip(rows.column("name").tolist(), rows.kind.tolist(), strict=True)]
    stops = np.cumsum(counts, dtype=np.intp).tolist()
    owners = np.repeat(np.arange(len(frames), dtype=np.intp), counts)
    marks = {"retransmit": rows.marked(RETRANSMIT), "recovered": rows.marked(RECOVERED)}
    completes = Coded.of([names[stop - count : stop] for stop, count in zip(stops, counts.tolist(), strict=True)])
    return {"completes": completes} | {
        name: np.bincount(owners[own], minlength=len(frames)) > 0 for name, own in marks.items()
    }


def dumped_pages(log: KlippyLog, most_shutdowns: int) -> list[Page]:
    pages: list[Page] = []
    for rows in all_dumped(replace(log, runs=[run for run in log.runs if run.dumps][-most_shutdowns:])):
        lines = [each.row.line for each in rows.all]
        times = rows.all[0].time, rows.all[-1].time
        pages.append(
            Page(
                sum(each.count for each in pages),
                len(rows),
                times,
                (min(lines), max(lines)),
                partial(rows.take, slice(None)),
            )
        )
    return pages


class LineTimes:
    """When each line of a log was written, as far as the last Stats line or event before it tells."""

    def __init__(self, log: KlippyLog, offsets: Mapping[Run, float]) -> None:
        """A run that has no offset is not on the page's axis."""
        parts = [np.array([[0], [math.nan]], np.float64)]
        for run in log.runs:
            known = [(run.line, run.start), *((event.line, event.time) for event in run.events)]
            own = np.concatenate((np.array(known, np.float64).T, [run.stats.line, run.stats.time]), axis=1)
            own[1] += offsets.get(run, math.nan)
            parts.append(own[:, own[0].argsort(kind="stable")])
        self._lines, self._times = np.concatenate(parts, axis=1)

    def of(self, lines: Array) -> Array:
        times: Array = self._times[self._lines.searchsorted(lines, "right") - 1].round(6)
        return times


@dataclass(eq=False)
class LogLines:
    texts: Callable[[], list[str]]  # of the whole page
    first_line: int
    chosen: Array
    times: LineTimes

    def __len__(self) -> int:
        return len(self.chosen)

    def take(self, rows: Array | slice) -> Self:
        return replace(self, chosen=self.chosen[rows])

    @cached_property
    def _texts(self) -> Coded:
        texts = self.texts()
        return Coded.of([texts[at][:_LONGEST_LINE] for at in self.chosen.tolist()])

    def column(self, name: str) -> Values:
        lines = self.first_line + self.chosen.astype(np.int64)
        return self._texts if name == "text" else lines if name == "line" else self.times.of(lines)

    def param(self, name: str) -> Iterator[tuple[Array, Values]]:
        return iter(())


def log_pages(text: LogText, times: LineTimes) -> list[Page]:
    def lines_of(part: Part) -> LogLines:
        return LogLines(partial(text.lines, part), part.first_line, np.arange(part.lines, dtype=np.intp), times)

    pages = []
    for part in text.parts:
        own = times.of(part.first_line + np.arange(part.lines, dtype=np.int64))
        span = float(np.fmin.reduce(own)), float(np.fmax.reduce(own))
        lines = part.first_line, part.first_line + part.lines - 1
        pages.append(Page(part.first_line - 1, part.lines, span, lines, partial(lines_of, part)))
    return pages


def field_record(field: Field) -> Json:
    record = field._asdict()
    record["filter"] = record.pop("filter_name")
    return record | {"children": list(map(field_record, field.children))}
