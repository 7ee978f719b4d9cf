"""Whether chance can explain a difference. docs/traffic.md has the method."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array

MOST_CHANCE = 0.05  # that any measure of two equal links is called different
STRETCHES = 8

_LONGEST_BURST = 120.0
_LEAST_RATIO = 1.5
_LONGEST_TRIAL = 1000 * 3600.0


class Count(NamedTuple):
    """Bursts, and the use in which they came."""

    bursts: int
    seconds: float
    megabytes: float

    @property
    def per_hour(self) -> float:
        return 3600 * self.bursts / self.seconds

    @classmethod
    def total(cls, counts: Sequence["Count"]) -> "Count":
        return cls(*map(sum, zip(*counts, strict=True)))


def count_bursts(times: Array, resolution: float, shorter: float, longer: float) -> int:
    """Of errors at these rising times, for a test between recordings of these lengths."""
    if not len(times):
        return 0
    # A long recording can show long bursts, so this grows with its root, as in the method of batch means.
    quiet = math.sqrt(shorter * resolution) / 2
    starts = np.flatnonzero(np.diff(times, prepend=-np.inf) > max(quiet, 1.5 * resolution))
    lengths = times[np.append(starts[1:], len(times)) - 1] - times[starts]
    # Errors that go on and on are no single event.
    return len(starts) + int((lengths // min(max(longer / 10, 2 * resolution), _LONGEST_BURST)).sum())


def _at_most(hits: int, trials: int, share: float) -> float:
    whole = math.lgamma(trials + 1)
    logs = (
        whole
        - math.lgamma(n + 1)
        - math.lgamma(trials - n + 1)
        + n * math.log(share)
        + (trials - n) * math.log1p(-share)
        for n in range(hits + 1)
    )
    return sum(map(math.exp, logs))


def chance_of(before: Count, after: Count) -> float:
    """That equal links differ so much, either way. Errors may follow time or traffic, so both must show it."""
    total = before.bursts + after.bursts
    uses = [(before.seconds, after.seconds), (before.megabytes, after.megabytes)]
    shares = [first / (first + second) for first, second in uses if first > 0 < second]
    # Each is the chance of so few on one side. Summing on the side with fewer bursts keeps it short.
    if before.bursts <= after.bursts:
        few_before = [_at_most(before.bursts, total, share) for share in shares]
        few_after = [1 - _at_most(before.bursts - 1, total, share) for share in shares]
    else:
        few_after = [_at_most(after.bursts, total, 1 - share) for share in shares]
        few_before = [1 - _at_most(after.bursts - 1, total, 1 - share) for share in shares]
    return min(2 * max(few_before, default=1), 2 * max(few_after, default=1), 1)


def threshold_for(pairs: Sequence[tuple[Count, Count]]) -> float:
    """MOST_CHANCE is shared among the tests, less those with too few bursts ever to pass (Tarone's correction)."""
    least = []
    for before, after in pairs:
        total = before.bursts + after.bursts
        extremes = ((total, 0), (0, total))
        least.append(min(chance_of(before._replace(bursts=a), after._replace(bursts=b)) for a, b in extremes))
    tests = next(n for n in range(1, len(least) + 2) if sum(each < MOST_CHANCE / n for each in least) <= n)
    return MOST_CHANCE / tests


def seconds_to_settle(before: Callable[[float], Count], after: Count, threshold: float) -> float | None:
    """How long the later recording must be, if its rate stays as it is. None if no length would do.

    `before` counts the earlier one's bursts, for a later one of some length.
    """
    seconds = after.seconds
    while (seconds := seconds * 1.2) < _LONGEST_TRIAL:
        times = seconds / after.seconds
        longer = Count(round(after.bursts * times), seconds, after.megabytes * times)
        if chance_of(before(seconds), longer) < threshold:
            return round(seconds)
    return None


def median(values: Array) -> float:
    return float(np.sort(values)[len(values) // 2])


def levels_differ(before: Array, after: Array, least_step: float) -> bool:
    """Whether every stretch of one recording lies well above every stretch of the other. There is a value a second."""
    if min(len(before), len(after)) < 2 * STRETCHES:
        return False
    low, high = sorted((before, after), key=median)
    lows, highs = (list(map(median, np.array_split(each, STRETCHES))) for each in (low, high))
    return max(lows) < min(highs) and median(high) >= max(_LEAST_RATIO * median(low), median(low) + least_step)
