"""A close-up of an incident: one lane for each node and direction."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from klipsniff.columns import Array
from klipsniff.diagnosis.findings import FRAMES_DUPLICATED, FRAMES_REORDERED
from klipsniff.output.plots.excerpts import Excerpt
from klipsniff.output.plots.style import FAULT, GREY, INK, Lane, NoData, label, sheet, tint
from klipsniff.protocol.packets import FIRST_DATA_ID, RECOVERED, RETRANSMIT, Kind, Packets

_LANE_INCHES = 0.42
_MOST_NUMBERED = 70
# Name -> marker, colour and height in the lane.
_MARKERS = {
    "ack": (".", INK, 0.0),
    "nak": ("v", FAULT, 0.0),
    "resent": ("^", FAULT, 0.3),
    "recovered": ("*", FAULT, 0.27),
    "invalid bytes": ("X", FAULT, 0.0),
    "error frame": ("d", FAULT, 0.0),
    "admin": ("o", INK, 0.0),
    "other device": ("|", GREY, 0.0),
}


def _sorted_out(packets: Packets) -> dict[str, Array]:
    kind = packets.kind
    return {
        "ack": kind == Kind.ACK,
        "nak": kind == Kind.NAK,
        "resent": (packets.marks & RETRANSMIT) != 0,
        "recovered": (packets.marks & RECOVERED) != 0,
        "invalid bytes": kind == Kind.INVALID,
        "error frame": kind == Kind.ERROR,
        "admin": kind == Kind.ADMIN,
        "other device": kind == Kind.FOREIGN,
    }


def closeup(excerpt: Excerpt, lanes: list[Lane], titled: bool = True) -> Figure:
    packets = excerpt.packets
    if not len(packets):
        raise NoData("no frames fall in this time")
    numbers = packets.node_numbers()
    rows = [
        (
            f"{'from' if from_node else 'to'} {lane.label}",
            lane.colour,
            (numbers == lane.key.number) & (packets.from_node == from_node),
        )
        for lane in lanes
        for from_node in (False, True)
    ]
    rows += [("bus", GREY, numbers < 0)] if (numbers < 0).any() or not rows else []
    title = textwrap.wrap(label(excerpt.incident.text, 330), 125) if excerpt.incident and titled else []
    figure, (axes,) = sheet([max(_LANE_INCHES * len(rows), 1.5)], top=0.15 + 0.3 * titled + 0.17 * len(title), left=1.7)
    height = figure.get_figheight()
    if titled:
        heading = f"Close-up: {excerpt.incident.type.code}" if excerpt.incident else "Close-up"
        figure.text(0.01, 1 - 0.1 / height, heading, va="top", weight="bold", size=11)
        figure.text(0.01, 1 - 0.33 / height, "\n".join(title), va="top")
    ends, starts = (packets.time, packets.start_time) if excerpt.timed else (packets.last_line, packets.first_line)
    # Damage is drawn where its bytes were, not where it came to light.
    ends = np.where(packets.kind == Kind.INVALID, starts, ends)
    y = np.full(len(packets), np.nan, np.float64)
    is_block = (packets.kind == Kind.BLOCK) | (packets.kind == Kind.KATAPULT)
    least = (excerpt.high - excerpt.low) / 400
    for place, (_, colour, own) in enumerate(rows):
        y[own] = -place
        bars = zip(starts[own & is_block].tolist(), ends[own & is_block].tolist(), strict=True)
        spans = [(min(start, end - least), max(end - start, least)) for start, end in bars]
        axes.broken_barh(spans, (-place - 0.17, 0.34), facecolors=tint(colour), linewidth=0, zorder=2)
    handles = [
        Line2D([], [], color=tint(GREY), linewidth=7, label="block, with its sequence"),
        *_frames(axes, excerpt, lanes),
    ]
    for name, which in _sorted_out(packets).items():
        if which.any():
            marker, colour, lift = _MARKERS[name]
            size = 11 if marker in "|*" else 6
            handles += axes.plot(
                ends[which], y[which] + lift, marker, color=colour, markersize=size, label=name, zorder=3
            )
    if len(packets) <= _MOST_NUMBERED:
        _number(axes, excerpt, ends, y)
    if incident := excerpt.incident:
        first, last = sorted(map(excerpt.position, (incident.start, incident.end)))
        axes.axvspan(first - least, last + least, color=FAULT, alpha=0.13, linewidth=0, zorder=1)
        handles.append(Line2D([], [], color=FAULT, alpha=0.2, linewidth=7, label="the incident"))
    axes.set(
        xlim=(excerpt.low, excerpt.high), ylim=(0.4 - len(rows), 0.75), xlabel="time (s)" if excerpt.timed else "line"
    )
    axes.set_yticks(-np.arange(len(rows), dtype=np.intp), [name for name, _, _ in rows])
    axes.grid(axis="y")
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.005, 1), borderaxespad=0, labelspacing=0.35)
    return figure


def _frames(axes: Axes, excerpt: Excerpt, lanes: list[Lane]) -> list[Line2D]:
    """Each frame as a stroke. Those that changed places are numbered in the order in which they arrived."""
    frames, incident = excerpt.frames, excerpt.incident
    x = frames.time if excerpt.timed else frames.line
    handles = [Line2D([], [], color=GREY, marker="|", markeredgewidth=1.8, markersize=9, linewidth=0, label="frame")]
    for index, lane in enumerate(lanes):
        for from_node in (0, 1):
            own = (frames.bus == lane.key.bus) & (frames.can_id == FIRST_DATA_ID + 2 * lane.key.node + from_node)
            y = -2 * index - from_node
            axes.vlines(x[own], y - 0.17, y + 0.17, color=lane.colour, linewidth=1.8, zorder=2.5)
            if incident and incident.type in (FRAMES_REORDERED, FRAMES_DUPLICATED) and incident.key == lane.key:
                ends = (incident.start.line, incident.end.line)
                if np.isin(ends, frames.line[own]).all():
                    moved = x[own & (frames.line >= ends[0]) & (frames.line <= ends[1])]
                    for word, place in zip(("1st", "2nd", "3rd", "4th"), moved.tolist(), strict=False):
                        axes.text(place, y + 0.42, word, size=8, weight="bold", ha="center", va="bottom", color=FAULT)
                    handles.append(Line2D([], [], linewidth=0, label="1st, 2nd: order of arrival"))
    return handles


def _number(axes: Axes, excerpt: Excerpt, x: Array, y: Array) -> None:
    room = (excerpt.high - excerpt.low) / 45
    last: dict[float, float] = {}
    for place, height, seq in zip(x.tolist(), y.tolist(), excerpt.packets.seq.tolist(), strict=True):
        if (
            seq >= 0
            and height == height
            and excerpt.low < place < excerpt.high
            and place - last.get(height, -np.inf) > room
        ):
            last[height] = place
            axes.text(place, height - 0.22, str(seq), size=6.5, ha="center", va="top", color=INK)
