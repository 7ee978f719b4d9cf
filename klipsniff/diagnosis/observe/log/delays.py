"""What the host and the links were doing in the seconds before a stop."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.observe.log.context import Observed, RunContext
from klipsniff.diagnosis.observe.log.host_pauses import paused
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.words import bit_rate, command_words, duration, no_wait, plural
from klipsniff.measurements.bits import DEFAULT_BITRATE, WIRE_BITS_PER_BYTE
from klipsniff.measurements.log_series import pauses, per_second
from klipsniff.printer.klippy import CLOCK_DOUBT, FULL_LOAD, MISSED_HEARTBEAT, TELLING_PAUSE, USUAL_LEAD
from klipsniff.printer.log.dumps import Dump, DumpedBlock
from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.runs import Event, Mcu

# Times are in seconds.
_BEFORE = 3.0  # klippy keeps two seconds of commands ahead at most, and Stats come once a second
_ONE_RESEND = 200  # bytes: a full window. A host that wakes up may resend it before it reads the acks
_BACKED_OFF = 0.1  # the time-out doubles from 25 ms at each resend in a row
_BUSY_BLOCKS = 8  # in the second before a pause
_AT_ONCE = 0.25  # from a late command to the report of the shutdown
_CLOCK_SETTLES = 5.0
_FLOWING = 0.15
_BACKLOG_BYTES = 500
_RUSH = 0.25  # the time over which the load before a shutdown is taken
_QUEUEING_ROUND_TRIP = 0.008
_BUSY, _CALM = 0.5, 0.3  # as the mean of a second, which hides the peaks


class _Command(NamedTuple):
    name: str
    sent: float
    lead: float


def time_of_stop(context: RunContext, stop: Event, mcu: str) -> float:
    """When the MCU reported it."""
    dump = context.run.dump(mcu)
    blocks = dump.blocks() if dump else []
    return next((each.time for each in blocks if each.from_mcu and "shutdown " in each.text), stop.time)


def fatal_command(context: RunContext, stop: Event, mcu: str, stopped: float) -> str:
    """Whether it left the host late, or left in time and was held up."""
    if not (dump := context.run.dump(mcu)) or _clock_was_reset(context, stopped):
        return ""
    commands = list(_timed_commands(dump, _sent(dump, stopped), stopped))
    if late := [each for each in commands if each.lead < -CLOCK_DOUBT]:
        return f"Klipper sent {command_words(late[0].name)} {duration(-late[0].lead)} too late."
    held = _was_held_up(context, context.run.mcu(mcu), stop.time)
    if held and (overdue := [each for each in commands if _is_overdue(each, dump.blocks(), stopped)]):
        return f"Klipper sent {command_words(overdue[0].name)} {duration(overdue[0].lead)} early, but it was held up."
    return ""


def _clock_was_reset(context: RunContext, stopped: float) -> bool:
    """klippy's estimate of the clock is then too poor to say when a command was due."""
    return any(abs(each.time - stopped) < _CLOCK_SETTLES for each in context.run.all(LineKind.CLOCK_RESET))


def host_on_time(context: RunContext, stop: Event, mcu: str, stopped: float) -> Observed:
    """A command left late, though blocks kept flowing from before it was due, and every Stats line was on time."""
    dump = context.run.dump(mcu)
    stats = context.run.stats
    if not dump or _clock_was_reset(context, stopped):
        return
    sent = _sent(dump, stopped)
    late = [each for each in _timed_commands(dump, sent, stopped) if each.lead < -CLOCK_DOUBT]
    since = late[0].sent + late[0].lead - USUAL_LEAD if late else math.inf
    # Steps wait in a queue of their own, which a paused klippy would go on sending from.
    times = [each.time for each in sent if each.time > since - _FLOWING and "queue_step" not in each.text]
    if not times or times[0] > since or np.diff([*times, stopped]).max() > _FLOWING:
        return
    if not pauses(stats)[np.abs(stats.time - stop.time) < _BEFORE].any():
        yield context.watched(facts.HOST_PAUSED, None, "Klipper kept sending without a pause just before.", stopped)


def pause_before(context: RunContext, stop: Event, mcu: str, stopped: float) -> Observation | None:
    """A gap in the blocks sent. Resends leave gaps too, since klippy lists only what was acknowledged."""
    dump = context.run.dump(mcu)
    if not dump or _was_held_up(context, context.run.mcu(mcu), stop.time):
        return None
    sent = _sent(dump, stopped)
    for before, after in reversed(list(itertools.pairwise(sent))):
        if after.time < stopped - _AT_ONCE:
            break
        busy = sum(before.time - 1 < each.time <= before.time for each in sent) >= _BUSY_BLOCKS
        if (gap := after.time - before.time) > (TELLING_PAUSE if busy else MISSED_HEARTBEAT):
            return paused(context, after.line, after.time, gap)
    return None


def links_before(context: RunContext, stop: Event, stopped: float, after_pause: bool) -> Observed:
    run = context.run
    start = context.at(stop.line, stopped)
    for mcu in run.mcus.values():
        if _was_held_up(context, mcu, stop.time):
            resent = plural(round(_resent(context, mcu, stop.time)), "byte")
            fact = facts.SERIAL_HELD if mcu.off_bus else facts.LINK_HELD
            detail = "" if mcu.off_bus else f"{resent} had to be sent again within {_BEFORE:.0f} s."
            yield Observation(fact, context.who(mcu.name), start, resent, detail, earlier=_BEFORE)
        elif mcu.off_bus and _was_clean(context, mcu, stop.time, after_pause):
            yield context.watched(facts.SERIAL_HELD, mcu.name, no_wait(_BEFORE), stopped)
    yield context.watched(facts.HOST_GONE, None, "Klipper wrote the stop into its log.", stopped)
    nodes = [mcu for mcu in run.mcus.values() if not mcu.off_bus]
    if nodes and all(_was_clean(context, node, stop.time, after_pause) for node in nodes):
        yield context.watched(facts.LINK_HELD, None, no_wait(_BEFORE), stopped)
    for interface in dict.fromkeys(mcu.interface for mcu in run.on_can()):
        yield from _load_before(context, stop, interface, stopped)


def _sent(dump: Dump, stopped: float) -> list[DumpedBlock]:
    return [each for each in dump.blocks() if not each.from_mcu and each.time <= stopped]


def _is_overdue(command: _Command, blocks: list[DumpedBlock], stopped: float) -> bool:
    """It fell due while nothing was heard from the node."""
    due = command.sent + command.lead
    heard = any(each.from_mcu and command.sent < each.time < due for each in blocks)
    return command.lead > CLOCK_DOUBT and due < stopped and not heard


def _timed_commands(dump: Dump, sent: list[DumpedBlock], stopped: float) -> Iterator[_Command]:
    steps = dump.step_clocks()
    for block in (each for each in sent if each.time > stopped - _BEFORE and (steps or " clock=" in each.text)):
        for name, params in block.messages():
            clock = params.get("clock") if name.startswith(("queue_", "schedule_")) else None
            if name == "queue_step":
                clock = steps.get((params.get("interval"), params.get("count"), params.get("add")))  # type: ignore[arg-type]
            if isinstance(clock, int) and clock and abs(lead := dump.lead(block.time, clock)) < _BEFORE:
                yield _Command(name, block.time, lead)


def _resent(context: RunContext, mcu: Mcu, until: float) -> float:
    return context.rise(mcu.name, "bytes_retransmit", until - _BEFORE, until)


def _was_held_up(context: RunContext, mcu: Mcu, until: float) -> bool:
    stats = context.run.stats
    dump = context.run.dump(mcu.name)
    timeouts = stats.get(mcu.name, "rto")[(stats.time > until - _BEFORE) & (stats.time <= until)].tolist()
    backed_off = any(each >= _BACKED_OFF for each in [*timeouts, dump.counters.get("rto", 0) if dump else 0])
    return (resent := _resent(context, mcu, until)) > 2 * _ONE_RESEND or (backed_off and resent > 0)


def _was_clean(context: RunContext, mcu: Mcu, until: float, after_pause: bool) -> bool:
    stats = context.run.stats
    dump = context.run.dump(mcu.name)
    recent = until - stats.last("", "time", until - _BEFORE / 2) < _BEFORE
    if not dump or math.isnan(stats.last(mcu.name, "rto")) or _was_held_up(context, mcu, until):
        return False
    if after_pause:
        return True  # a host that wakes up has a backlog, and may resend before it reads the acks
    return bool(
        recent
        and not _resent(context, mcu, until)
        and dump.counters.get("srtt", math.inf) < _QUEUEING_ROUND_TRIP
        and dump.counters.get("ready_bytes", math.inf) < _BACKLOG_BYTES
    )


def _load_before(context: RunContext, stop: Event, interface: str | None, stopped: float) -> Observed:
    """The log shows only klippy's own traffic. Another device's would show in the round trips."""
    run = context.run
    stats = context.run.stats
    nodes = [each for each in run.on_can(interface) if not each.is_bridge]
    rate = next((each.bitrate for each in nodes if each.bitrate), None)
    bytes_to_load = WIRE_BITS_PER_BYTE / (rate or DEFAULT_BITRATE)
    dumps = list(filter(None, (run.dump(each.name) for each in nodes)))
    backlog = round(sum(dump.counters.get("ready_bytes", 0) for dump in dumps))
    full = Observation(facts.BUS_FULL, context.boards.bus(interface), context.at(stop.line, stopped), earlier=_BEFORE)
    if backlog >= _BACKLOG_BYTES:
        size = sum(block.length for dump in dumps for block in dump.blocks() if stopped - _RUSH < block.time <= stopped)
        if (load := size / _RUSH * bytes_to_load) > FULL_LOAD:
            detail = f"{plural(backlog, 'byte')} were still waiting to be sent."
            yield replace(full, what=f"about {min(load, 1):.0%}", detail=detail, also=(facts.LINK_HELD,))
            return
    last = (stats.time > stop.time - _BEFORE) & (stats.time <= stop.time)
    if not rate or not last.any():
        return
    rates = [per_second(stats, each.name, name)[last] for each in nodes for name in ("bytes_write", "bytes_read")]
    load = float(np.sum(rates, axis=0).mean()) * bytes_to_load
    round_trip = float(np.max([stats.get(each.name, "srtt")[last] for each in nodes]))
    if load > _BUSY and round_trip >= _QUEUEING_ROUND_TRIP:
        detail = f"Its bit rate is {bit_rate(rate)}. Answers took {duration(round_trip)}, so messages had to wait."
        yield replace(full, what=f"about {min(load, 1):.0%}", detail=detail, suspected=True)
    elif (
        load < _CALM
        and round_trip < _QUEUEING_ROUND_TRIP
        and backlog < _BACKLOG_BYTES
        and len(run.on_can()) == len(run.on_can(interface))
    ):
        yield context.watched(
            facts.BUS_FULL, None, f"It was about {load:.0%} busy in the {duration(_BEFORE)} before.", stopped
        )
