"""klippy's pauses, and a log that breaks off."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from klipsniff.clock_wrap import nearest_way_round
from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import LITTLE_MEMORY
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.log.context import RunContext
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.diagnosis.words import duration, sentences
from klipsniff.measurements.log_series import pauses
from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.stats import HOST

_HIGH_LOAD = 3.0  # for a four-core Pi
_STATS_INTERVAL = 1.0
_DRIFT_TICKS = 1_000_000
_BETWEEN_RESETS = 60.0  # seconds, at most
_TELLING_SECONDS, _BUSY = 1.5, 0.9  # in less time, the work of printing would look the same


def host_pauses(context: RunContext) -> Iterator[Observation]:
    stats = context.run.stats
    lengths = pauses(stats)
    if context.stop:
        lengths = lengths * (stats.time - lengths - _STATS_INTERVAL <= context.stop.time)
    for row in np.flatnonzero(lengths).tolist():
        pause = paused(context, int(stats.line[row]), float(stats.time[row]), float(lengths[row]))
        yield replace(pause, what=f"for at least {duration(lengths[row])}", rated=Severity.INFO)
    yield from _missed_wraps(context)
    # A RESTART keeps the process, and somebody asked for it.
    if context.after and context.after.software is not context.run.software and context.run.ends_mid_print:
        rebooted = context.after.start < context.run.end
        detail = "The next lines are from after a restart of the host." if rebooted else "Klipper then started again."
        yield Observation(facts.LOG_BREAKS_OFF, context.host, context.at_stats(-1), "", detail, ends=Ends.SESSION)


def _missed_wraps(context: RunContext) -> Iterator[Observation]:
    """An idle printer writes no Stats. But if klippy sleeps while a board's clock wraps, it loses those 32 bits."""
    # Once a board is lost, its clock wraps unseen with no pause.
    resets = context.while_running(context.run.all(LineKind.CLOCK_RESET), LineKind.DISCONNECTED)
    first = next((each for each in resets if each.text and _is_whole_wraps(int(each.text))), None)
    if not first:
        return
    # Its estimate then takes minutes to recover, and is reset again and again.
    last = first
    for reset in resets:
        if last.time < reset.time < last.time + _BETWEEN_RESETS:
            last = reset
    detail = "After that, Klipper had a wrong time for its boards."
    start = context.at(first.line, first.time)
    pause = Observation(facts.HOST_PAUSED, context.host, start, "for a long time", detail, rated=Severity.INFO)
    yield replace(pause, until=context.at(last.line, last.time), suspected=True)


def _is_whole_wraps(ticks_off: int) -> bool:
    """Whether a board's clock was behind klippy's estimate by just one or more wraps."""
    return ticks_off < -_DRIFT_TICKS and abs(nearest_way_round(ticks_off)) < _DRIFT_TICKS


def paused(context: RunContext, line: int, end: float, seconds: float) -> Observation:
    load = context.run.stats.last(HOST, "sysload", end + 1)
    free = context.run.stats.last(HOST, "memavail", end + 1) / 1024
    details = []
    if load > _HIGH_LOAD:
        details.append(f"The host's load was high, at {load:.1f}.")
    if free < LITTLE_MEMORY:
        details.append(f"Only {free:.0f} MB of memory were free.")
    start = context.at(line, end - seconds)
    what = f"for {duration(seconds)}"
    pause = Observation(facts.HOST_PAUSED, context.host, start, what, " ".join(details), until=context.at(line, end))
    return with_cpu_use(context, pause, end - seconds - _STATS_INTERVAL, end + _STATS_INTERVAL, seconds)


def with_cpu_use(context: RunContext, pause: Observation, since: float, until: float, seconds: float) -> Observation:
    """If klippy itself computed through the pause, no other program is to blame."""
    stats = context.run.stats
    used = stats.rises(HOST, "cputime")[(stats.time > since) & (stats.time <= until)].sum()
    if seconds < _TELLING_SECONDS or used < _BUSY * seconds:
        return pause
    detail = sentences(pause.detail, "Klipper itself used a whole processor core in that time.")
    fix = ("Find the macro, the plug-in or the shell command that ran at that moment. Try without it.",)
    return replace(pause, detail=detail, also=(facts.KLIPPER_BUSY,), fix=fix)
