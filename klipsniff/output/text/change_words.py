"""A comparison and a trend, in words and tables."""

import math
from collections import defaultdict
from pathlib import PurePath

from klipsniff.diagnosis.words import bit_rate, duration, listed, plural, sentences
from klipsniff.output.document import Document, Grid, Heading, Paragraph
from klipsniff.output.safe import clipped
from klipsniff.output.text.summary_words import board_label, span
from klipsniff.output.text.traffic_words import percent
from klipsniff.traffic.comparison import (
    BETTER,
    CHANGED,
    PER_HOUR,
    SAME,
    UNKNOWN,
    WORSE,
    Change,
    Comparison,
    Side,
    Value,
)
from klipsniff.traffic.trend import BoardInPrint, Trend

_MOST_CHANGES = 40
_MOST_BOARDS = 6
_LONGEST_VALUE = 60
_MEASURES = {
    "invalid_bytes": "unreadable bytes",
    "node_errors": "CAN errors",
    "version": "firmware",
    "mcu": "chip",
    "bitrate": "bit rate",
    "klipper": "Klipper",
    "kernel": "Linux",
}
_CHANGES = {UNKNOWN: "no clear change", SAME: "the same"}
_BURSTS = "Errors that come close together count as one burst."


def link_label(link: Change | BoardInPrint) -> str:
    return board_label(link.node, link.name) or link.bus or ""


def _what(change: Change) -> str:
    measure = _MEASURES.get(change.measure, change.measure.replace("_", " "))
    if change.measure == "board":
        return link_label(change)
    return f"{link_label(change)}: {measure}" if link_label(change) else measure


def _rate(per_hour: float, bursts: int | None) -> str:
    if not bursts:
        return "none"
    return (
        f"{plural(bursts, 'burst')} ({per_hour:,.0f} an hour)"
        if per_hour >= 10
        else f"{plural(bursts, 'burst')} ({per_hour:.2g} an hour)"
    )


def _value(change: Change, value: Value, bursts: int | None) -> str:
    if value is None or isinstance(value, str):
        return clipped(" ".join((value or "-").split()), _LONGEST_VALUE)
    if change.unit == PER_HOUR:
        return _rate(value, bursts)
    return {"s": span, "share": percent, "count": "{:,}".format}.get(change.unit or "", bit_rate)(value)


def _values(change: Change) -> list[str]:
    return [_value(change, change.before, change.before_bursts), _value(change, change.after, change.after_bursts)]


def _side(side: Side) -> str:
    return f"{PurePath(side.name).name}, a {side.source} of {duration(side.seconds)} in use"


def comparison_document(comparison: Comparison) -> Document:
    changes = comparison.changes
    document: Document = [
        Paragraph(_conclusion(changes), "lead"),
        Paragraph(f"Before: {_side(comparison.before)}. After: {_side(comparison.after)}."),
    ]
    if measured := [each for each in changes if each.unit in (PER_HOUR, "s", "share")]:
        measured.sort(key=lambda each: (not (each.name or each.uuid), link_label(each)))
        rows = [[_what(each), *_values(each), _CHANGES.get(each.change, each.change)] for each in measured]
        document += [Heading("The links"), Grid(["", "before", "after", ""], rows), Paragraph(_BURSTS, "quiet")]
    messages: defaultdict[tuple[str, bool], list[str]] = defaultdict(list)
    rows = []
    for each in (each for each in changes if each.change == CHANGED and each not in measured):
        if each.measure == "message":
            messages[link_label(each), bool(each.after)].append(each.subject or "")
        else:
            rows.append([each.subject or "" if each.measure == "config" else _what(each), *_values(each)])
    if rows or messages:
        document.append(Heading("What else changed"))
    if rows:
        document.append(Grid(["", "before", "after"], rows[:_MOST_CHANGES]))
    if more := len(rows[_MOST_CHANGES:]):
        document.append(Paragraph(f"{more} more are in `klipsniff compare --json`.", "quiet"))
    for (board, is_new), names in messages.items():
        document.append(
            Paragraph(f"Messages of {board} that came only {'after' if is_new else 'before'}: {listed(names, 8)}.")
        )
    return document + [Paragraph(f"Note: {note}", "quiet") for note in comparison.notes]


def _conclusion(changes: list[Change]) -> str:
    words = [
        f"{direction.capitalize()}: {'; '.join(map(_of, found))}."
        for direction in (WORSE, BETTER)
        if (found := [each for each in changes if each.change == direction])
    ]
    rates = [each for each in changes if each.unit == PER_HOUR]
    undecided = [each for each in rates if each.change == UNKNOWN]
    if not rates:
        words.append("These two have no board in common that klipsniff can tell, so no errors were compared.")
    elif not any(each.before or each.after for each in rates):
        words.append("Neither shows an error.")
    elif not words:
        words.append("Chance could explain the difference in errors." if undecided else "The errors are the same.")
    if waits := [each for each in undecided if each.seconds_to_settle]:
        most = max(waits, key=lambda each: (each.before_bursts or 0) + (each.after_bursts or 0))
        minutes = math.ceil((most.seconds_to_settle or 0) / 60)
        length = plural(minutes, "minute") if minutes < 120 else plural(math.ceil(minutes / 60), "hour")
        words.append(f"A print of about {length} would settle the {_of(most)}.")
    elif undecided and not any(each.change in (BETTER, WORSE) for each in changes):
        words.append("The earlier recording is too short to settle it, however long the later one is.")
    return sentences(*words)


def _of(change: Change) -> str:
    board, _, measure = _what(change).rpartition(": ")
    return f"{measure} of {board}"


def trend_document(trend: Trend) -> Document:
    prints = trend.prints
    words = []
    for change in trend.changes:
        number = (change.print or 0) + 1
        when = f"on {change.date[:10]}, with print {number}" if change.date else f"with print {number}"
        before, after = _values(change)
        words.append(
            f"The link of {link_label(change)} got {change.change} {when}. Errors before: {before}; after: {after}."
        )
    if not words:
        has_errors = any(board.bursts for each in prints for board in each.boards)
        words.append(
            "No link shows a lasting change that chance could not explain."
            if has_errors
            else "None of these prints shows an error."
        )
    latest = {board.link: board for each in prints for board in each.boards}
    bursts = [{board.link: board for board in each.boards} for each in prints]
    shown = sorted(
        sorted(latest, key=lambda link: -sum(own[link].bursts for own in bursts if link in own))[:_MOST_BOARDS]
    )
    rows = [
        [
            str(number),
            (each.date or "")[:16].replace("T", " ") or PurePath(each.name).name,
            duration(each.seconds),
            *(f"{own[link].bursts:,}" if link in own else "-" for link in shown),
        ]
        for number, (each, own) in enumerate(zip(prints, bursts, strict=True), 1)
    ]
    rates = [sum(board.bursts_per_hour for board in each.boards) for each in prints]
    bars = [each / max(rates) for each in rates] if any(rates) else []
    return [
        *(Paragraph(each, "lead") for each in words),
        Heading("Bursts of errors in each print"),
        Grid(["print", "began", "length", *(link_label(latest[link]) for link in shown)], rows, bars),
        Paragraph(sentences(_BURSTS, "The bars show the bursts for each hour." if bars else ""), "quiet"),
        *(Paragraph(f"Note: {note}", "quiet") for note in trend.notes),
    ]
