"""Lead time: how long before it was due each scheduled command arrived."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from klipsniff.clock_wrap import CLOCK_WRAP
from klipsniff.columns import Array, group_rows
from klipsniff.decoding.pipeline import Batch
from klipsniff.measurements.clock import ClockMap
from klipsniff.protocol.packets import IN_ORDER, NodeKey

# Command -> the parameter that holds its time. trsync_set_timeout is a deadline, and has the homing margin instead.
_SCHEDULED = {
    **dict.fromkeys(("queue_digital_out", "queue_pwm_out", "schedule_digital_out", "schedule_pwm_out"), "clock"),
    **dict.fromkeys(("query_analog_in", "query_thermocouple", "query_counter", "query_spi_angle"), "clock"),
    **dict.fromkeys(("endstop_home", "buttons_query", "trigger_analog_home"), "clock"),
    "trsync_start": "report_clock",
}
_CANCELLING = ("sample_count", "rest_ticks", "report_ticks")  # at zero
_ALL = -1
_LOW_BITS = CLOCK_WRAP - 1


@dataclass
class NodeSchedule:
    step_clocks: dict[int, int] = field(default_factory=dict)  # by oid, where known
    homing: dict[int, int] = field(default_factory=dict)  # stepper oid -> the trsync that stops it
    least_lead: float | None = None
    steps_timed: bool = False


class Schedule:
    def __init__(self) -> None:
        self.nodes: defaultdict[NodeKey, NodeSchedule] = defaultdict(NodeSchedule)

    def feed(self, batch: Batch, tables: dict[NodeKey, ClockMap], running: Array) -> Array:
        """The lead time of each message, or NaN. `running` is False for those sent to a node that has shut down."""
        messages = batch.messages
        packets = batch.packets
        due = np.full(len(messages), -1, np.int64)
        owners = batch.owners
        counts = ((packets.marks & IN_ORDER) != 0)[messages.packet] & running
        for format, rows in messages.by_format.items():
            name = messages.formats[format].name
            if name in _SCHEDULED:
                rows, clocks = messages.select(name, _SCHEDULED[name])
                due[rows] = np.where(clocks == 0, -1, clocks)
                for param in _CANCELLING:
                    rows, values = messages.select(name, param)
                    due[rows[values == 0]] = -1
        self._steps(batch, owners, counts, due)

        lead = np.full(len(messages), np.nan, np.float64)
        scheduled = np.flatnonzero((due >= 0) & counts)
        for number, own in group_rows(owners[scheduled]):
            key = NodeKey.of(number)
            rows = scheduled[own]
            times = packets.time[messages.packet[rows]]
            lead[rows] = leads = tables[key].lead(rows, times, due[rows])
            if not np.isnan(leads).all():
                node = self.nodes[key]
                least = float(np.fmin.reduce(leads))
                node.least_lead = least if node.least_lead is None else min(node.least_lead, least)
        return lead

    def _steps(self, batch: Batch, owners: Array, counts: Array, due: Array) -> None:
        rows, oids, interval, count, add = batch.messages.select("queue_step", "oid", "interval", "count", "add")
        if not (taken := counts[rows]).all():
            rows, oids, interval, count, add = (column[taken] for column in (rows, oids, interval, count, add))
        advance = (interval * count + add * (count * (count - 1) >> 1)) & _LOW_BITS
        changes = self._clock_changes(batch, owners, counts)
        steppers = dict(group_rows(owners[rows].astype(np.int32) << 8 | (oids & 0xFF).astype(np.int32)))
        named = {number << 8 | oid for number, own in changes.items() for _, oid, _ in own if oid != _ALL}
        known = {
            key.number << 8 | oid
            for key, node in self.nodes.items()
            if key.number in changes
            for oid in node.step_clocks
        }
        for stepper in steppers.keys() | named | known:
            node = self.nodes[NodeKey.of(stepper >> 8)]
            oid = stepper & 0xFF
            steps = steppers.get(stepper, rows[:0])
            clock = node.step_clocks.pop(oid, None)
            start = 0
            own_rows = rows[steps]
            own_changes = [(row, new) for row, which, new in changes.get(stepper >> 8, ()) if which in (oid, _ALL)]
            for row, new_clock in [*own_changes, (len(due), None)]:
                stop = int(own_rows.searchsorted(row))
                if clock is not None and stop > start:
                    run = steps[start:stop]
                    ends = clock + np.cumsum(advance[run], dtype=np.int64)
                    due[own_rows[start:stop]] = (ends - advance[run] + interval[run]) & _LOW_BITS
                    clock = int(ends[-1]) & _LOW_BITS
                    node.steps_timed = True
                start = stop
                clock = new_clock if row < len(due) else clock
            if clock is not None:
                node.step_clocks[oid] = clock

    def _clock_changes(
        self, batch: Batch, owners: Array, counts: Array
    ) -> dict[int, list[tuple[int, int, int | None]]]:
        """By node: the message from which an oid's step clock has a new value, or is not known."""
        messages = batch.messages
        packets = batch.packets
        changes: defaultdict[int, list[tuple[int, int, int | None]]] = defaultdict(list)
        unseen = batch.after_unseen_commands()
        if len(unseen):
            numbers = packets.node_numbers()[unseen].tolist()
            firsts = messages.packet.searchsorted(unseen).tolist()
            for number, first in set(zip(numbers, firsts, strict=True)):
                changes[number].append((first, _ALL, None))
        for row, offset in messages.each("identify", "offset"):
            if offset == 0:
                changes[int(owners[row])].append((row, _ALL, None))
        settings = [(row, oid, 0) for row, oid in messages.each("config_stepper", "oid")]
        for row, oid, clock in [*settings, *messages.each("reset_step_clock", "oid", "clock")]:
            if counts[row]:
                changes[int(owners[row])].append((row, oid & 0xFF, clock))
        # From an endstop's trigger until its next reset_step_clock, a stepper throws its steps away.
        links = [(*each, True) for each in messages.each("stepper_stop_on_trigger", "oid", "trsync_oid")]
        rows, oids, can_trigger = messages.select("trsync_state", "oid", "can_trigger")
        triggers = [
            (row, 0, oid, False) for row, oid in zip(*(c[can_trigger == 0].tolist() for c in (rows, oids)), strict=True)
        ]
        for row, oid, trsync, is_link in sorted([*links, *triggers]):
            homing = self.nodes[NodeKey.of(int(owners[row]))].homing
            if is_link:
                homing[oid & 0xFF] = trsync
            for stepper in [] if is_link else [stepper for stepper, own in homing.items() if own == trsync]:
                changes[int(owners[row])].append((row, stepper, None))
                del homing[stepper]
        return {number: sorted(own, key=lambda change: change[:2]) for number, own in changes.items()}
