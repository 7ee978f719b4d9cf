"""Many prints in a row, and where a board's link changed. The field names are a promise to users' scripts."""

import itertools
import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace

from klipsniff.diagnosis.results.records import rounded
from klipsniff.traffic import chance
from klipsniff.traffic.chance import Count
from klipsniff.traffic.comparison import BETTER, WORSE, Change, Side, matched, rate_change, side_of
from klipsniff.traffic.recordings import RESOLUTIONS, ROUND_TRIP, Link, Recording


@dataclass(frozen=True)
class BoardInPrint:
    """Or a whole bus, for its error frames."""

    link: int  # the same in every print
    bus: str | None
    node: int | None
    name: str | None
    uuid: str | None
    bursts: int  # of any error
    bursts_per_hour: float
    megabytes: float
    round_trip: float | None


@dataclass(frozen=True)
class PrintRow(Side):
    line: int | None
    boards: list[BoardInPrint]


@dataclass(frozen=True)
class Trend:
    prints: list[PrintRow]
    changes: list[Change]
    notes: list[str]


def trend_of(recordings: Sequence[Recording]) -> Trend:
    notes = []
    if all(each.date for each in recordings):
        recordings = sorted(recordings, key=lambda each: each.date or 0)
    else:
        notes.append("Not all of these have a date, so they stand in the order in which they were given.")
    lengths = [statistics.median(each.seconds for each in recordings), max(each.seconds for each in recordings)]
    prints = [PrintRow(**asdict(side_of(each)), line=each.line, boards=[]) for each in recordings]
    histories = _histories(recordings)
    counts = [[link.count(list(RESOLUTIONS), lengths) for link in each.values()] for each in histories]
    troubled = sum(any(each.bursts for each in own) for own in counts)
    changes = []
    for number, (history, own) in enumerate(zip(histories, counts, strict=True)):
        for (place, link), count in zip(history.items(), own, strict=True):
            trips = link.level(ROUND_TRIP)
            figures = (
                round(count.per_hour, 3),
                round(count.megabytes, 6),
                rounded(chance.median(trips)) if len(trips) else None,
            )
            prints[place].boards.append(
                BoardInPrint(number, link.bus, link.node, link.name, link.uuid, count.bursts, *figures)
            )
        places = list(history)
        splits = _lasting_splits(own, chance.MOST_CHANCE / max(troubled, 1))
        for first, split, stop in zip([0, *splits], splits, [*splits[1:], len(own)], strict=False):
            before, after = Count.total(own[first:split]), Count.total(own[split:stop])
            direction = WORSE if after.per_hour > before.per_hour else BETTER
            change = rate_change(history[places[-1]], "errors", before, after, direction)
            changes.append(replace(change, date=prints[places[split]].date, print=places[split]))
    return Trend(prints, sorted(changes, key=lambda each: each.print or 0), notes)


def _histories(recordings: Sequence[Recording]) -> list[dict[int, Link]]:
    """For each board, its link in each recording that has it."""
    by_latest: dict[Link, dict[int, Link]] = {}
    for place, recording in enumerate(recordings):
        links = [each for each in recording.links if each.errors and (each.is_bus or each.uuid or each.name)]
        pairs = matched(list(by_latest), links)
        later = {earlier: link for link, earlier in pairs.items()}
        by_latest = {later.get(link, link): history for link, history in by_latest.items()}
        for link in links:
            by_latest.setdefault(link, {})[place] = link
    return list(by_latest.values())


def _lasting_splits(counts: Sequence[Count], most_chance: float) -> list[int]:
    """Only those between two runs of prints that differ from each other."""
    bounds = [0, *sorted(_splits(counts, 0, len(counts), most_chance)), len(counts)]
    place = 1
    while place < len(bounds) - 1:
        first, split, stop = bounds[place - 1 : place + 2]
        if _differ(counts[first:split], counts[split:stop], most_chance):
            place += 1
        else:
            del bounds[place]
            place = 1
    return bounds[1:-1]


def _splits(counts: Sequence[Count], first: int, stop: int, most_chance: float) -> Iterator[int]:
    """Where the rate changes. It finds the run of prints that is most unlike the rest, and then looks in each part."""
    own = counts[first:stop]
    bursts, seconds = ([0, *itertools.accumulate(each[place] for each in own)] for place in (0, 1))

    def likelihood(span: tuple[int, int]) -> float:
        inside = bursts[span[1]] - bursts[span[0]], seconds[span[1]] - seconds[span[0]]
        parts = inside, (bursts[-1] - inside[0], seconds[-1] - inside[1])
        return sum(count * math.log(count / time) for count, time in parts if count)

    spans = list(itertools.combinations(range(1, len(own) + 1), 2))
    if not spans:
        return
    start, end = max(spans, key=likelihood)
    if _differ(own[start:end], [*own[:start], *own[end:]], most_chance / len(spans)):
        bounds = sorted({first, first + start, first + end, stop})
        yield from bounds[1:-1]
        for part in itertools.pairwise(bounds):
            yield from _splits(counts, *part, most_chance)


def _differ(one: Sequence[Count], other: Sequence[Count], threshold: float) -> bool:
    """One bad print is no change of the link, so the worse side must do without its worst."""
    better, worse = sorted((one, other), key=lambda side: Count.total(side).per_hour)
    if not (rest := sorted(worse, key=lambda each: each.bursts)[:-1]):
        return False
    low, high = Count.total(better), Count.total(rest)
    return high.per_hour > low.per_hour and chance.chance_of(low, high) < threshold
