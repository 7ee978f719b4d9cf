"""The prints in some klippy.logs."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.runs import KlippyLog, Run
from klipsniff.printer.log.stats import HOST
from klipsniff.traffic.recordings import Stretch

_LONGEST_BREAK = 300.0  # seconds, in a print that another program feeds
_SHORTEST_FED = 20  # seconds; less is a homing or a test
_ROLLOVER = 10.0  # seconds between the last Stats line of one file and the first of the next


class Print(NamedTuple):
    log: KlippyLog  # in which it begins
    stretches: list[Stretch]


def in_use(log: KlippyLog) -> list[Stretch]:
    return [Stretch(run, np.arange(len(run.stats), dtype=np.intp)) for run in log.runs if run.stats.mcus]


def prints_in(logs: Iterable[KlippyLog]) -> list[Print]:
    """klippy starts a new file at midnight, also during a print. A log with no print counts as one."""
    prints: list[Print] = []
    for log in logs:
        found = [Print(log, [each]) for run in log.runs for each in _prints_of(run)]
        if found and prints and _goes_on(prints[-1].stretches[-1], found[0].stretches[0]):
            prints[-1].stretches.extend(found.pop(0).stretches)
        elif not found and (stretches := in_use(log)):
            found = [Print(log, stretches)]
        prints += found
    return prints


def _prints_of(run: Run) -> Iterator[Stretch]:
    stats = run.stats
    positions = stats.get(HOST, "sd_pos")
    if len(rows := np.flatnonzero(~np.isnan(positions))):
        starts = [each.line for each in run.all(LineKind.PRINT_STARTED) if each.text == "0"]
        is_new = (np.diff(positions[rows]) < 0) | (np.diff(np.searchsorted(starts, stats.line[rows])) > 0)
        shortest = 2
    else:
        rows = np.flatnonzero(stats.get(HOST, "buffer_time") > 0)
        is_new = np.diff(stats.time[rows]) > _LONGEST_BREAK
        shortest = _SHORTEST_FED
    for first, stop in itertools.pairwise([0, *(np.flatnonzero(is_new) + 1).tolist(), len(rows)]):
        if stop - first >= shortest and stats.mcus:
            yield Stretch(run, rows[first:stop])


def _goes_on(earlier: Stretch, later: Stretch) -> bool:
    gap = later.run.stats.time[later.rows[0]] - earlier.run.stats.time[earlier.rows[-1]]
    return later.run.epoch is None and bool(0 < gap < _ROLLOVER)
