"""Whether faults that repeat keep to one place on the bed, or to a heater's switching.

Each test asks how likely it is that so many of the faults fall inside a region, given the share of the time that is
spent there. That share is taken near each fault as well as over the whole capture, and the larger counts, so a bad
minute is not mistaken for a bad place. Faults in one visit to a region count once.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array
from klipsniff.diagnosis.knowledge import findings
from klipsniff.diagnosis.observe.ledger import Ledger
from klipsniff.diagnosis.results.verdicts import Pattern
from klipsniff.measurements.signals.track import ToolheadTrack

_OF_THE_WIRING = (
    findings.NODE_SILENT,
    findings.NODE_REBOOTED,
    findings.BUS_ERRORS,
    findings.NODE_FRAMES_LOST,
    findings.NODE_MISSED_FRAMES,
)

_MOST_CHANCE = 0.001  # over all the regions that are tried
_FEWEST = 4
_MOST_FAULTS = 200
_MOST_CENTRES = 20
_ONE_FAULT = 1.0  # seconds within which incidents are signs of the same fault
_NEARBY_SECONDS = 30.0
_RADII = (10.0, 30.0)  # mm
_AT_A_SWITCH = 0.35  # an outage is dated from the node's last report, and those come every 0.3 s
_TICK = 0.02
_MOST_TICKS = 200_000


class _Fit(NamedTuple):
    faults: int
    of: int
    share: float  # of the time


def fault_times(ledger: Ledger) -> Array:
    """When each outage or burst of errors began."""
    spans = sorted(span for group in ledger.groups() if group.type in _OF_THE_WIRING for span in group.spans)
    starts, ends = np.array(spans, np.float64).reshape(-1, 2).T
    apart: Array = starts[starts > np.maximum.accumulate(np.append(-np.inf, ends))[:-1] + _ONE_FAULT]
    return apart


def patterns(ledger: Ledger, track: ToolheadTrack, duration: float) -> list[Pattern]:
    times = fault_times(ledger)[-_MOST_FAULTS:]
    if len(times) < _FEWEST or not duration > 0:
        return []
    found = (_at_a_place(times, track), _at_a_switch(times, track, duration))
    return [each for each in (min(own, key=lambda each: each.chance, default=None) for own in found) if each]


def _fit(times: Array, visits: Array, exposures: list[tuple[Array, Array]]) -> _Fit | None:
    """`visits`: in which visit each fault came, or 0. `exposures`: even moments, and which of them lie inside."""
    inside = len(set(visits.tolist()) - {0})
    count = inside + int((visits == 0).sum())
    if inside < _FEWEST or inside < count / 2:
        return None
    share = max(_share(times, *each) for each in exposures if len(each[0]))
    return _Fit(inside, count, share)


def _share(times: Array, moments: Array, inside: Array) -> float:
    totals = np.append(0, np.cumsum(inside, dtype=np.int64))
    low, high = (moments.searchsorted(times + side * _NEARBY_SECONDS) for side in (-1, 1))
    return max(float(inside.mean()), float(np.mean((totals[high] - totals[low]) / np.maximum(high - low, 1))))


def _at_least(hits: int, trials: int, share: float) -> float:
    return sum(math.comb(trials, n) * share**n * (1 - share) ** (trials - n) for n in range(hits, trials + 1))


def _at_a_place(times: Array, track: ToolheadTrack) -> Iterator[Pattern]:
    samples = track.samples()
    at = track.nearest(samples, times)
    times = times[at >= 0]
    at = at[at >= 0]
    (moments, *place) = samples
    moving = np.diff(samples[1:], prepend=np.nan).any(axis=0)
    regions = [
        (centre, axes, radius) for centre in at[-_MOST_CENTRES:] for axes in ("xy", "x", "y") for radius in _RADII
    ]
    for centre, axes, radius in regions if len(at) >= _FEWEST else ():
        used = {axis: each for axis, each in zip("xy", place, strict=True) if axis in axes}
        inside = np.sum([(each - each[centre]) ** 2 for each in used.values()], axis=0) <= radius**2
        visits = np.cumsum(np.diff(inside, prepend=False) & inside, dtype=np.int64)[at] * inside[at]
        if not (fit := _fit(times, visits, [(moments, inside), (moments[moving], inside[moving])])):
            continue
        # The fault that the region was drawn around is inside it whatever the truth.
        if (chance := len(regions) * _at_least(fit.faults - 1, fit.of - 1, fit.share)) < _MOST_CHANCE:
            middle = {axis: round(float(each[centre]), 1) for axis, each in used.items()}
            where = " ".join(f"{axis.upper()}{value:.0f}" for axis, value in middle.items())
            summary = (
                f"{fit.faults} of {fit.of} faults came with the toolhead within {radius:.0f} mm of {where}. "
                f"It was there only {fit.share:.0%} of the time. The cable may be broken where it bends."
            )
            advice = f"Move the toolhead to {where}. Bend its cable and touch its plugs while `klipsniff live` runs."
            yield Pattern(
                "place", fit.faults, fit.of, chance, summary, advice, None, middle.get("x"), middle.get("y"), radius
            )


def _at_a_switch(times: Array, track: ToolheadTrack, duration: float) -> Iterator[Pattern]:
    moments = np.linspace(0, duration, min(int(duration / _TICK) + 2, _MOST_TICKS), dtype=np.float64)
    for heater, own in track.switches.items():
        switches = np.array(own, np.float64)
        fit = _fit(times, _switch_near(switches, times), [(moments, _switch_near(switches, moments) > 0)])
        if fit and (chance := len(track.switches) * _at_least(fit.faults, fit.of, fit.share)) < _MOST_CHANCE:
            summary = (
                f"{fit.faults} of {fit.of} faults came within {_AT_A_SWITCH} s of {heater} switching. That is only "
                f"{fit.share:.0%} of the time. That heater may disturb the power or the CAN bus."
            )
            advice = f"Check the power supply and its wires while {heater} heats."
            yield Pattern("heater", fit.faults, fit.of, chance, summary, advice, heater)


def _switch_near(switches: Array, times: Array) -> Array:
    """Its number from 1, or 0."""
    after = switches.searchsorted(times - _AT_A_SWITCH)
    return np.where(np.append(switches, np.inf)[after] <= times + _AT_A_SWITCH, after + 1, 0)
