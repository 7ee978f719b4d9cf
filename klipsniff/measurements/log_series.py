"""What the Stats lines of a klippy.log measure."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from klipsniff.columns import Array
from klipsniff.measurements.series import Measure, Sample
from klipsniff.printer.log.runs import Run
from klipsniff.printer.log.stats import HOST, Stats
from klipsniff.protocol.packets import NodeKey, whole_bus

THE_HOST = whole_bus(0)

_COUNTERS = {
    Measure.RESENT_BYTES: ("bytes_retransmit",),
    Measure.INVALID_BYTES: ("bytes_invalid",),
    Measure.NODE_ERRORS: ("rx_error", "tx_error"),
}
_LATE_STATS = 1.25  # seconds; they are due every second, and rounded to a tenth
_TOOLHEAD_ACTIVE = 55.0  # klippy goes on writing them for a minute after the last move
_BUFFER_SENT = 10.0  # in a shorter gap, the blocks may have been queued before it
_LONGEST_SECOND = 2.0  # a longer step between two lines is idling, and gives no rate


def pauses(stats: Stats) -> Array:
    """For each line, by how much it came late while the printer was moving; else 0."""
    gaps = np.diff(stats.time, prepend=np.nan)
    moving = np.roll(stats.get(HOST, "buffer_time"), 1) > 0
    # klippy asks each MCU for its clock every second. If it did so throughout, lines are only missing from the log.
    asked = np.min([stats.rises(name, "send_seq") for name in stats.mcus] or [gaps * 0], axis=0)
    moving &= (gaps < _BUFFER_SENT) | ~(asked >= gaps)
    late: Array = np.where(moving & (gaps > _LATE_STATS) & (gaps < _TOOLHEAD_ACTIVE), gaps - 1, 0).round(1)
    return late


def per_second(stats: Stats, owner: str, name: str) -> Array:
    gaps = np.diff(stats.time, prepend=np.nan)
    rates: Array = stats.rises(owner, name) / np.where((gaps > 0) & (gaps < _LONGEST_SECOND), gaps, np.nan)
    return rates


def log_samples(offsets: Mapping[Run, float], keys: dict[str, NodeKey]) -> Iterator[Sample]:
    """`offsets`: the runs, each with what puts its times on the axis. `keys`: by a board's name."""
    totals: defaultdict[tuple[str, Measure], float] = defaultdict(float)
    for run, offset in offsets.items():
        stats = run.stats
        times = (stats.time + offset).round(6)
        for name in (each for each in stats.mcus if each in keys):
            bytes_per_second = per_second(stats, name, "bytes_write") + per_second(stats, name, "bytes_read")
            yield keys[name], Measure.ROUND_TRIP_MAX, times, stats.get(name, "srtt")
            yield keys[name], Measure.BYTE_RATE_MAX, times, bytes_per_second
            for measure, counters in _COUNTERS.items():
                rises = np.sum([stats.rises(name, each) for each in counters], axis=0)
                total = totals[name, measure] + np.cumsum(rises, dtype=np.float64)
                totals[name, measure] = total[-1]
                if rises.any():
                    changes = np.union1d(np.flatnonzero(rises), [0])
                    yield keys[name], measure, times[changes], total[changes]
        yield THE_HOST, Measure.HOST_LOAD_MAX, times, stats.get(HOST, "sysload")
        yield THE_HOST, Measure.KLIPPY_CPU_MAX, times, per_second(stats, HOST, "cputime")
        yield THE_HOST, Measure.HOST_MEMORY_MIN, times, stats.get(HOST, "memavail") * 1024
        yield THE_HOST, Measure.HOST_PAUSE_MAX, times, pauses(stats)
