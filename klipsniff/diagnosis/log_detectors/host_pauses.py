"""klippy's pauses, and a log that breaks off."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from klipsniff.diagnosis import facts
from klipsniff.diagnosis.findings import Severity
from klipsniff.diagnosis.log_detectors.context import RunContext
from klipsniff.diagnosis.observations import Observation
from klipsniff.diagnosis.words import duration
from klipsniff.measurements.log_series import pauses
from klipsniff.printer.host.state import LITTLE_MEMORY
from klipsniff.printer.log.stats import HOST

_HIGH_LOAD = 3.0  # for a four-core Pi
_STATS_INTERVAL = 1.0


def host_pauses(context: RunContext) -> Iterator[Observation]:
    stats = context.run.stats
    lengths = pauses(stats)
    if context.stop:
        lengths = lengths * (stats.time - lengths - _STATS_INTERVAL <= context.stop.time)
    for row in np.flatnonzero(lengths).tolist():
        pause = paused(context, int(stats.line[row]), float(stats.time[row]), float(lengths[row]))
        yield replace(pause, what=f"for at least {duration(lengths[row])}", rated=Severity.INFO)
    if context.after and context.run.ends_mid_print:
        yield Observation(facts.LOG_BREAKS_OFF, context.host, context.at_stats(-1))


def paused(context: RunContext, line: int, end: float, seconds: float) -> Observation:
    load = context.run.stats.last(HOST, "sysload", end + 1)
    free = context.run.stats.last(HOST, "memavail", end + 1) / 1024
    details = []
    if load > _HIGH_LOAD:
        details.append(f"The host's load was high, at {load:.1f}.")
    if free < LITTLE_MEMORY:
        details.append(f"Only {free:.0f} MB of memory were free.")
    start, what = context.at(line, end - seconds), f"for {duration(seconds)}"
    return Observation(facts.HOST_PAUSED, context.host, start, what, " ".join(details), until=context.at(line, end))
