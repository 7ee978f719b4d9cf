"""What changed between two recordings. The field names are a promise to users' scripts."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from klipsniff.printer.config import Config
from klipsniff.traffic import chance
from klipsniff.traffic.chance import Count
from klipsniff.traffic.recordings import ERROR_FRAMES, LEAD_TIME, LOAD, RESOLUTIONS, ROUND_TRIP, Link, Recording

BETTER, WORSE, SAME, UNKNOWN, CHANGED = "better", "worse", "same", "unknown", "changed"
PER_HOUR = "bursts/h"

# By measure: its unit, the least step that matters, and what a rise is.
_LEVELS = {ROUND_TRIP: ("s", 0.001, WORSE), LEAD_TIME: ("s", 0.02, BETTER), LOAD: ("share", 0.01, CHANGED)}
_PRESENT = "present"
_LOG_ROUNDING = 0.001  # of srtt

Value = float | str | None


@dataclass(frozen=True)
class Change:
    bus: str | None
    node: int | None
    name: str | None
    uuid: str | None
    measure: str
    before: Value
    after: Value
    change: str
    unit: str | None = None
    subject: str | None = None  # which message, or which option of the config
    before_bursts: int | None = None
    after_bursts: int | None = None
    before_per_megabyte: float | None = None
    after_per_megabyte: float | None = None
    chance: float | None = None
    seconds_to_settle: float | None = None
    # In a trend, these are of the first print after the change.
    print: int | None = None  # its place in `prints`
    date: str | None = None


@dataclass(frozen=True)
class Side:
    name: str
    source: str
    seconds: float
    date: str | None


@dataclass(frozen=True)
class Comparison:
    before: Side
    after: Side
    changes: list[Change]
    notes: list[str]


def side_of(recording: Recording) -> Side:
    date = recording.date.isoformat(timespec="seconds") if recording.date else None
    return Side(recording.name, recording.source, recording.seconds, date)


def matched(before: Sequence[Link], after: Sequence[Link]) -> dict[Link, Link]:
    """From each later link to the earlier one. A node id is never used: it follows from the order of the config."""
    pairs: dict[Link, Link] = {}
    is_one_bus = all(sum(each.is_bus for each in side) == 1 for side in (before, after))
    identities: list[Callable[[Link], object]] = [
        lambda link: link.uuid,
        lambda link: link.name,
        lambda link: link.is_bus and (is_one_bus or link.bus),
    ]
    for identity in identities:
        left = {identity(each): each for each in before if identity(each) and each not in pairs.values()}
        pairs |= {each: left.pop(identity(each)) for each in after if each not in pairs and identity(each) in left}
    return {each: pairs[each] for each in after if each in pairs}


def change_of(link: Link | None, measure: str, before: Value, after: Value, change: str) -> Change:
    who = (link.bus, link.node, link.name, link.uuid) if link else (None,) * 4
    return Change(*who, measure, before, after, change)


def rate_change(link: Link, measure: str, before: Count, after: Count, change: str) -> Change:
    per_megabyte = [round(each.bursts / each.megabytes, 3) if each.megabytes else None for each in (before, after)]
    return replace(
        change_of(link, measure, round(before.per_hour, 3), round(after.per_hour, 3), change),
        unit=PER_HOUR,
        before_bursts=before.bursts,
        after_bursts=after.bursts,
        before_per_megabyte=per_megabyte[0],
        after_per_megabyte=per_megabyte[1],
        chance=float(f"{chance.chance_of(before, after):.3g}"),
    )


def compare(before: Recording, after: Recording) -> Comparison:
    pairs = matched(before.links, after.links)
    changes = list(_rates(pairs))
    for later, earlier in pairs.items():
        changes += _levels(earlier, later, {before.source, after.source})
        changes += _facts(later, earlier.facts | {"uuid": earlier.uuid}, later.facts | {"uuid": later.uuid})
        changes += _messages(earlier, later)
    lone_before = [each for each in before.links if each not in pairs.values() and not each.is_bus]
    lone_after = [each for each in after.links if each not in pairs and not each.is_bus]
    changes += [
        change_of(each, "board", each.uuid or _PRESENT, None, CHANGED) for each in lone_before if each.uuid or each.name
    ]
    changes += [
        change_of(each, "board", None, each.uuid or _PRESENT, CHANGED) for each in lone_after if each.uuid or each.name
    ]
    changes += [*_facts(None, before.software, after.software), *_options(before.config, after.config)]
    notes = []
    if any(not (each.uuid or each.name) for each in (*lone_before, *lone_after)):
        notes.append("Some boards have no uuid and no name here, so they were not compared. Give --config.")
    if before.source != after.source:
        notes.append("A log and a capture measure round trips and load in different ways, so those were not compared.")
    if any(each.measure == ERROR_FRAMES and each.change in (BETTER, WORSE) for each in changes):
        notes.append("Many adapters report no error frames. Both captures must be taken alike, with one adapter.")
    return Comparison(side_of(before), side_of(after), changes, notes)


def _rates(pairs: dict[Link, Link]) -> Iterator[Change]:
    tests = {
        (later, measure): (_count(earlier, measure, later.seconds), _count(later, measure, earlier.seconds))
        for later, earlier in pairs.items()
        for measure in RESOLUTIONS
        if measure in earlier.errors and measure in later.errors
    }
    threshold = chance.threshold_for(list(tests.values()))
    for (link, measure), (before, after) in tests.items():
        if chance.chance_of(before, after) < threshold:
            yield rate_change(link, measure, before, after, WORSE if after.per_hour > before.per_hour else BETTER)
        elif before.per_hour == after.per_hour:
            yield rate_change(link, measure, before, after, SAME)
        else:
            seconds = chance.seconds_to_settle(partial(_count, pairs[link], measure), after, threshold)
            yield replace(rate_change(link, measure, before, after, UNKNOWN), seconds_to_settle=seconds)


def _count(link: Link, measure: str, other_seconds: float) -> Count:
    return link.count([measure], (link.seconds, other_seconds))


def _levels(earlier: Link, later: Link, sources: set[str]) -> Iterator[Change]:
    for measure, (unit, least_step, rise) in _LEVELS.items():
        before, after = earlier.level(measure), later.level(measure)
        if len(sources) > 1 or not (len(before) and len(after)):
            continue
        values = round(chance.median(before), 6), round(chance.median(after), 6)
        least_step += _LOG_ROUNDING / 2 if measure == ROUND_TRIP and "log" in sources else 0
        change = SAME if values[0] == values[1] else UNKNOWN
        if chance.levels_differ(before, after, least_step):
            change = rise if values[1] > values[0] else {WORSE: BETTER, BETTER: WORSE}.get(rise, rise)
        yield replace(change_of(later, measure, *values, change), unit=unit)


def _facts(link: Link | None, before: Mapping[str, Value], after: Mapping[str, Value]) -> Iterator[Change]:
    for name, value in after.items():
        if value and (old := before.get(name)) and old != value:
            yield change_of(link, name, old, value, CHANGED)


def _messages(earlier: Link, later: Link) -> Iterator[Change]:
    for name in sorted(earlier.formats.keys() & later.formats.keys()):
        if earlier.formats[name] != later.formats[name]:
            yield replace(change_of(later, "format", earlier.formats[name], later.formats[name], CHANGED), subject=name)
    if earlier.messages is not None and later.messages is not None:
        for name in sorted(earlier.messages.keys() ^ later.messages.keys()):
            counts = earlier.messages.get(name, 0), later.messages.get(name, 0)
            yield replace(change_of(later, "message", *counts, CHANGED), unit="count", subject=name)


def _options(before: Config, after: Config) -> Iterator[Change]:
    for name in {**before.sections, **after.sections} if before.sections and after.sections else ():
        old, new = before.sections.get(name), after.sections.get(name)
        if old is None or new is None:
            change = change_of(
                None, "config", None if old is None else _PRESENT, None if new is None else _PRESENT, CHANGED
            )
            yield replace(change, subject=f"[{name}]")
            continue
        for option in (each for each in {**old, **new} if old.get(each) != new.get(each)):
            change = change_of(None, "config", old.get(option), new.get(option), CHANGED)
            yield replace(change, subject=f"[{name}] {option}")
