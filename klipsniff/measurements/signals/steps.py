"""Follow the messages that move the steppers and home them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from klipsniff.columns import Array, group_rows
from klipsniff.decoding.objects import Object
from klipsniff.decoding.pipeline import Batch
from klipsniff.measurements.clock import ClockMap
from klipsniff.measurements.signals.motion import Motion
from klipsniff.measurements.signals.stepper import Stepper
from klipsniff.printer.parts import Role
from klipsniff.protocol.packets import NodeKey

_LATE = -0.002  # a step that comes later than this is not taken

_Event = tuple[int, Callable[[], None]]  # by the message before which it takes effect


@dataclass
class _HomingMove:
    trsync: int
    reason: int
    rest_ticks: int
    hit: bool = False


def only(taken: Array, selected: tuple[Array, ...]) -> list[Array]:
    """The columns of `Messages.select`, for the messages that their node took."""
    return [column[taken[selected[0]]] for column in selected]


class Steps:
    def __init__(self, motion: Motion) -> None:
        self._motion = motion
        self._homings: dict[Object, _HomingMove] = {}  # by endstop

    def feed(self, batch: Batch, taken: Array, tables: dict[NodeKey, ClockMap]) -> None:
        """Gives each `queue_step` the position at its end, as its signal. `taken`: by its node."""
        self._batch = batch
        self._tables = tables
        self._times = batch.packets.time[batch.messages.packet]
        rows, *steps = only(taken, batch.messages.select("queue_step", "interval", "count", "add"))
        turns, directions = only(taken, batch.messages.select("set_next_step_dir", "dir"))
        start = 0
        for stop, act in [*sorted(self._events(taken), key=lambda event: event[0]), (len(taken), lambda: None)]:
            own, turned = (slice(*each.searchsorted([start, stop])) for each in (rows, turns))
            if own.start < own.stop or turned.start < turned.stop:
                self._move(rows[own], [each[own] for each in steps], turns[turned], directions[turned])
            act()
            start = stop

    def _stepper(self, row: int) -> Stepper | None:
        made = self._batch.object_map.objects[self._batch.objects[row]]
        if not made or made.kind != "stepper" or not made.name or made.parts[0].role is not Role.STEP:
            return None
        steppers = self._motion.steppers
        if made.name not in steppers or steppers[made.name].object is not made:
            self._motion.lose(made.name, float(self._times[row]))
            earlier = steppers.get(made.name)
            steppers[made.name] = Stepper(made)
            steppers[made.name].runs = earlier.runs if earlier else steppers[made.name].runs
        return steppers[made.name]

    def _move(self, rows: Array, steps: list[Array], turns: Array, directions: Array) -> None:
        batch = self._batch
        moving = dict(group_rows(batch.objects[rows]))
        turning = dict(group_rows(batch.objects[turns]))
        for index in moving.keys() | turning.keys():
            own = moving.get(index, rows[:0])
            turned = turning.get(index, rows[:0])
            if not (stepper := self._stepper(int(rows[own[0]] if len(own) else turns[turned[0]]))):
                continue
            levels = np.append(stepper.direction, directions[turned] != 0)
            stepper.direction = float(levels[-1])
            if len(own):
                at = rows[own]
                (interval, count, add) = (each[own] for each in steps)
                tick = 1 / (batch.dictionary(int(at[0])).number("CLOCK_FREQ") or math.nan)
                first = np.where(batch.lead[at] > _LATE, self._times[at] + batch.lead[at], np.nan)
                way = levels[turns[turned].searchsorted(at)]
                ends, travel = stepper.move(first, interval * tick, count, add * tick, way)
                if not self._motion.may_be_levelled(stepper.part.name):
                    batch.signal[at] = self._motion.position(stepper.part.name, ends, travel)

    def _events(self, taken: Array) -> Iterator[_Event]:
        batch = self._batch
        messages = self._batch.messages
        packets = self._batch.packets
        stepping = [made.key.number for made in batch.object_map.objects if made and made.kind == "stepper"]
        unseen = batch.after_unseen_commands()
        for packet in unseen[np.isin(packets.node_numbers()[unseen], stepping)].tolist():
            time = float(packets.time[packet])
            yield int(messages.packet.searchsorted(packet)), partial(self._lose, packets.key(packet), time)
        breaks = [
            row for name in ("shutdown", "is_shutdown", "starting") for row in messages.select(name)[0][:50].tolist()
        ]
        for row in breaks + [row for row, offset in messages.each("identify", "offset") if not offset]:
            yield row, partial(self._lose, batch.place(row)[0], float(self._times[row]))
        yield from self._motors_off()
        for row, position in messages.each("stepper_position", "pos"):
            yield row, partial(self._reported, row, position)
        yield from ((row, partial(self._arm, row)) for (row,) in messages.each("stepper_stop_on_trigger") if taken[row])
        for row, samples, trsync, reason, rest in messages.each(
            "endstop_home", "sample_count", "trsync_oid", "trigger_reason", "rest_ticks"
        ):
            if samples and taken[row] and (endstop := batch.object_map.objects[batch.objects[row]]):
                yield row, partial(self._homings.__setitem__, endstop, _HomingMove(trsync, reason, rest))
        rows, oids, armed, reasons = messages.select("trsync_state", "oid", "can_trigger", "trigger_reason")
        for row, oid, reason in zip(*(each[armed == 0].tolist() for each in (rows, oids, reasons)), strict=True):
            yield row, partial(self._triggered, batch.place(row)[0], oid, reason)
        for row, clock in messages.each("endstop_state", "next_clock"):
            yield row, partial(self._homed, row, clock)

    def _motors_off(self) -> Iterator[_Event]:
        """A motor that is off can be turned by hand. The outputs have their signals by now."""
        batch = self._batch
        for row in np.flatnonzero(batch.signal == 0).tolist():
            made = batch.object_map.objects[batch.objects[row]]
            time = self._times[row] + np.nan_to_num(batch.lead[row])
            for part in made.parts if made else ():
                if part.role is Role.ENABLE:
                    yield row, partial(self._motion.lose, part.name, float(time))

    def _lose(self, key: NodeKey, time: float) -> None:
        for name, stepper in self._motion.steppers.items():
            if stepper.object.key == key and not math.isnan(time) and not math.isnan(stepper.steps):
                stepper.stop_homing(time, math.nan)
                self._motion.lose(name, time)
            if stepper.object.key == key:
                stepper.direction = math.nan

    def _arm(self, row: int) -> None:
        if stepper := self._stepper(row):
            stepper.homing = True

    def _reported(self, row: int, position: int) -> None:
        if (stepper := self._stepper(row)) and not math.isnan(time := float(self._times[row])):
            stepper.stop_homing(time, position)

    def _triggered(self, key: NodeKey, trsync: int, reason: int) -> None:
        for endstop, homing in self._homings.items():
            homing.hit |= (endstop.key, homing.trsync, homing.reason) == (key, trsync, reason)

    def _homed(self, row: int, clock: int) -> None:
        endstop = self._batch.object_map.objects[self._batch.objects[row]]
        homing = self._homings.pop(endstop, None) if endstop else None
        rails = [part for part in endstop.parts if part.role is Role.ENDSTOP] if endstop else []
        if endstop and homing and homing.hit:
            rows = np.full(1, row, np.intp)
            now = float(self._times[row])
            lead = self._tables[endstop.key].lead(
                rows, self._times[rows], np.full(1, clock - homing.rest_ticks, np.int64)
            )
            for rail in rails:
                # A pin that several rails share does not show which of them it stopped.
                if len(rails) > 1:
                    self._motion.lose(rail.name, now)
                else:
                    self._motion.homed(rail, endstop.key, now + float(lead[0]), now)
