"""What the traffic before a shutdown suggests, where no dictionary has words for its reason."""

import itertools
from collections import defaultdict
from dataclasses import replace

import numpy as np

from klipsniff.measurements.history import History
from klipsniff.measurements.readings import AnalogReading, readings_before
from klipsniff.measurements.run_state import Stop
from klipsniff.printer.klippy import TELLING_PAUSE
from klipsniff.protocol.packets import RETRANSMIT, Kind
from klipsniff.protocol.shutdown_reasons import MISSED_TIMER_REASONS, ORDERED, OUT_OF_RANGE

USUAL_FULL_SCALE = 8 * 4095  # eight samples of twelve bits
_TOO_HOT, _TOO_COLD = 0.01, 0.993  # shares of it that no thermistor gives between -10 and 330 degrees
_REPORTS_OUT_OF_RANGE = 3  # a node shuts down at the fourth
_AT_THE_SAMPLING = 0.03  # seconds, as are the rest
_AT_ONCE = 0.1
_COMMANDS_SEARCHED = 300


def with_suspicion(stop: Stop, history: History) -> Stop:
    if not stop.reason.startswith("?") or not stop.just_now:
        return stop
    commands = [
        (batch.messages.name(row), batch.lead[row] < 0)
        for batch, row in itertools.islice(history.commands_before(stop.key, stop.at.line), _COMMANDS_SEARCHED)
        if batch.place(row)[1].time > stop.at.time - _AT_ONCE
    ]
    if _is_at_a_rail(stop, history):
        return replace(stop, suspected=OUT_OF_RANGE)
    if any(late for _, late in commands):
        return replace(stop, suspected=MISSED_TIMER_REASONS[0])
    if any(name == "emergency_stop" for name, _ in commands):
        return replace(stop, suspected=ORDERED)
    return replace(stop, suspected=MISSED_TIMER_REASONS[0]) if _ends_a_delay(stop, history) else stop


def _is_at_a_rail(stop: Stop, history: History) -> bool:
    by_oid: defaultdict[int, list[AnalogReading]] = defaultdict(list)
    for reading in readings_before(history, stop.key, stop.at):
        by_oid[reading.oid].append(reading)
    for own in (own[-_REPORTS_OUT_OF_RANGE:] for own in by_oid.values() if len(own) >= _REPORTS_OUT_OF_RANGE):
        due = 2 * own[-1].time - own[-2].time
        at_a_rail = all(not _TOO_HOT < each.total / USUAL_FULL_SCALE < _TOO_COLD for each in own)
        if at_a_rail and min(abs(stop.at.time - time) for time in (due, own[-1].time)) < _AT_THE_SAMPLING:
            return True
    return False


def _ends_a_delay(stop: Stop, history: History) -> bool:
    """Commands came in a rush just before it, after a pause of the host or after resends."""
    time = stop.at.time
    packets = history.packets(stop.key, time - _AT_ONCE, time + _AT_ONCE)
    sent = packets.take(~packets.from_node & (packets.kind == Kind.BLOCK))
    times = np.sort(history.wire(stop.key.bus, time - 10, time).from_host().time)
    paused = (np.diff(times) > TELLING_PAUSE) & (times[1:] > time - _AT_ONCE)
    return len(sent) > 2 and bool(paused.any() or ((sent.marks & RETRANSMIT != 0) & (sent.time < time)).any())
