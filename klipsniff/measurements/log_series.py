"""What the Stats lines of a klippy.log measure."""

import numpy as np

from klipsniff.columns import Array
from klipsniff.measurements.series import Measure, Series
from klipsniff.printer.log.runs import Run
from klipsniff.printer.log.stats import HOST, Stats
from klipsniff.protocol.packets import NodeKey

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


def note_run(series: Series, run: Run, offset: float, keys: dict[str, NodeKey], host: NodeKey) -> None:
    stats = run.stats
    times = run.stats.time + offset
    for name in set(stats.mcus) & keys.keys():
        for measure, values in {
            Measure.RESENT_BYTES: stats.rises(name, "bytes_retransmit"),
            Measure.INVALID_BYTES: stats.rises(name, "bytes_invalid"),
            Measure.NODE_ERRORS: stats.rises(name, "rx_error") + stats.rises(name, "tx_error"),
            Measure.ROUND_TRIP_MAX: stats.get(name, "srtt"),
            Measure.BYTE_RATE_MAX: per_second(stats, name, "bytes_write") + per_second(stats, name, "bytes_read"),
        }.items():
            series.add(keys[name], measure, times, values)
    for measure, values in {
        Measure.HOST_LOAD_MAX: stats.get(HOST, "sysload"),
        Measure.KLIPPY_CPU_MAX: per_second(stats, HOST, "cputime"),
        Measure.HOST_MEMORY_MIN: stats.get(HOST, "memavail") * 1024,
        Measure.HOST_PAUSE_MAX: pauses(stats),
    }.items():
        series.add(host, measure, times, values)
    series.add(host, Measure.HOST_PAUSE_MAX, np.array([run.end + offset], np.float64), 0.0)
