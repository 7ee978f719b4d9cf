"""The plot of a close-up."""

import textwrap
from collections.abc import Iterable

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from klipsniff.diagnosis.knowledge.findings import FRAMES_DUPLICATED, FRAMES_REORDERED
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.summary import Summary
from klipsniff.output.panels.colours import FAULT, GREY, INK, DrawnNode, nodes_to_draw, tint
from klipsniff.output.panels.marks import Span, closeup_of, marks_of, span_of
from klipsniff.output.panels.model import NoData
from klipsniff.output.panels.wire import BLOCK, FRAME, NO_SEQ, SYMBOLS, WireItems, WireTrack, tracks_of, wire_items
from klipsniff.output.plots.style import label, sheet
from klipsniff.protocol.packets import HORIZON_LINES
from klipsniff.store.chunk import Chunk
from klipsniff.store.question import Question
from klipsniff.store.rows import Rows

_TRACK_INCHES = 0.42
_HALF_BAR = 0.17  # of a track
_MOST_ITEMS = 12_000
_MOST_NUMBERED = 70


def closeup(summary: Summary, chunks: Iterable[Chunk], question: Question, window: Span | None) -> Figure:
    """Of this window, or else of the first finding."""
    incident = None
    timed = bool(window) or summary.capture["duration"] is not None
    if not window:
        if not (marks := marks_of(summary)):
            raise NoData("nothing was found; the command's --start and --end give a close-up of any moment")
        incident = marks[0].incident
        window = closeup_of(incident)
    nodes = nodes_to_draw(summary)
    extents = ((each, each.outline.times if timed else each.outline.lines) for each in chunks)
    reach = 1 if timed else HORIZON_LINES  # a block that begins in the window may end so much later
    near = (each for each, (first, last) in extents if last >= window[0] and first <= window[1] + reach)
    items = _items_in(window, question.by_chunk(near), nodes, timed)
    tracks = tracks_of(nodes)
    if not len(items):
        raise NoData("no frames fall in this time")
    if not (items.track == len(tracks) - 1).any():
        tracks.pop()
    figure, axes = _titled_sheet(incident, len(tracks))
    handles = _draw_items(axes, items, tracks, window)
    if incident:
        handles += _draw_incident(axes, items, incident, window)
    axes.set(xlim=window, ylim=(0.4 - len(tracks), 0.75), xlabel="time (s)" if timed else "line")
    axes.set_yticks(-np.arange(len(tracks), dtype=np.intp), [label(track.label) for track in tracks])
    axes.grid(axis="y")
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.005, 1), borderaxespad=0, labelspacing=0.35)
    return figure


def _items_in(window: Span, wanted: Iterable[Rows], nodes: list[DrawnNode], timed: bool) -> WireItems:
    found = WireItems.none()
    for rows in wanted:
        items = wire_items(rows, nodes, timed)
        found = WireItems.concat([found, items.take((items.end >= window[0]) & (items.start <= window[1]))])
        if len(found) > _MOST_ITEMS:
            break
    return found.take(found.end.argsort(kind="stable")[:_MOST_ITEMS])


def _titled_sheet(incident: Observation | None, tracks: int) -> tuple[Figure, Axes]:
    lines = textwrap.wrap(label(incident.text, 330), 125) if incident else []
    figure, (axes,) = sheet([max(_TRACK_INCHES * tracks, 1.5)], top=0.45 + 0.17 * len(lines), left=1.7)
    inch = 1 / figure.get_figheight()
    heading = f"Close-up: {incident.type.code}" if incident else "Close-up"
    figure.text(0.01, 1 - 0.1 * inch, heading, va="top", weight="bold", size=11)
    figure.text(0.01, 1 - 0.33 * inch, "\n".join(lines), va="top")
    return figure, axes


def _least_width(window: Span) -> float:
    return (window[1] - window[0]) / 400


def _draw_items(axes: Axes, items: WireItems, tracks: list[WireTrack], window: Span) -> list[Artist]:
    """Returns the entries of the legend."""
    for place, track in enumerate(tracks):
        own = items.take(items.track == place)
        blocks, frames = (own.take(own.symbol == SYMBOLS.index(each)) for each in (BLOCK, FRAME))
        widths = np.maximum(blocks.end - blocks.start, _least_width(window))
        bars = list(zip((blocks.end - widths).tolist(), widths.tolist(), strict=True))
        axes.broken_barh(bars, (-place - _HALF_BAR, 2 * _HALF_BAR), color=tint(track.colour), linewidth=0, zorder=2)
        axes.vlines(frames.end, -place - _HALF_BAR, -place + _HALF_BAR, color=track.colour, linewidth=1.8, zorder=2.5)
        if np.count_nonzero(items.seq != NO_SEQ) <= _MOST_NUMBERED:
            _write_sequences(axes, own.take(own.seq != NO_SEQ), place, window)
    handles: list[Artist] = [
        Line2D([], [], color=tint(GREY), linewidth=7, label=BLOCK.name),
        Line2D([], [], color=GREY, marker="|", markeredgewidth=1.8, markersize=9, linewidth=0, label=FRAME.name),
    ]
    for number, (name, shape, colour, lift) in enumerate(SYMBOLS):
        if shape and len(own := items.take(items.symbol == number)):
            size = 11 if shape in "|*" else 6
            handles += axes.plot(own.end, lift - own.track, shape, color=colour, markersize=size, label=name, zorder=3)
    return handles


def _write_sequences(axes: Axes, items: WireItems, place: int, window: Span) -> None:
    room = (window[1] - window[0]) / 45
    last = -np.inf
    for end, seq in zip(items.end.tolist(), items.seq.tolist(), strict=True):
        if window[0] < end < window[1] and end - last > room:
            last = end
            axes.text(end, -place - 0.22, str(seq), size=6.5, ha="center", va="top", color=INK)


def _draw_incident(axes: Axes, items: WireItems, incident: Observation, window: Span) -> list[Artist]:
    """Frames that changed places are numbered in the order in which they arrived."""
    first, last = span_of(incident)
    axes.axvspan(first - _least_width(window), last + _least_width(window), color=FAULT, alpha=0.13, linewidth=0)
    handles: list[Artist] = [Line2D([], [], color=FAULT, alpha=0.2, linewidth=7, label="the incident")]
    frames = items.take(items.symbol == SYMBOLS.index(FRAME))
    frames = frames.take(frames.line.argsort())
    moved = frames.take((frames.line >= incident.start.line) & (frames.line <= incident.end.line))
    if incident.type in (FRAMES_REORDERED, FRAMES_DUPLICATED) and len(moved):
        track = int(moved.track[0])
        for word, place in zip(("1st", "2nd", "3rd", "4th"), moved.end[moved.track == track].tolist(), strict=False):
            axes.text(place, 0.42 - track, word, size=8, weight="bold", ha="center", va="bottom", color=FAULT)
        handles.append(Line2D([], [], linewidth=0, label="1st, 2nd: order of arrival"))
    return handles
