"""Counters that rise in the Stats lines, and what klippy says of the wire."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from klipsniff.columns import Array
from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.board_errors import STATE_WORDS, counted_errors, severity_of_errors
from klipsniff.diagnosis.observe.log.context import LOST, RunContext
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.diagnosis.words import duration, plural
from klipsniff.printer.klippy import HAS_GIVEN_UP_AFTER
from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.runs import Mcu
from klipsniff.printer.log.stats import HOST

_MANY_RESENDS, _LARGE_SHARE = 20, 0.02  # a busy but sound host resends about half a percent of its bytes
_HEAVY_STREAM = 10_000  # bytes a second, as from an accelerometer; a node that is so busy can damage an ack itself
_ONE_BURST_SECONDS = 5.0
_POLL_LAG = 2.0  # a node's counters reach Stats up to two polls late
_STILL_AT_WORK = 3.0  # a fault that a counter shows may well go on for this long after its last rise
_QUEUE_FULL = ("(105)", "(11)")


def rising_counters(context: RunContext) -> Iterator[Observation]:
    for mcu in context.run.mcus.values():
        yield from _invalid_bytes(context, mcu)
        if mcu.interface:
            yield from _resends(context, mcu)
            yield from _node_errors(context, mcu)
    yield from _wire_events(context)


def _invalid_bytes(context: RunContext, mcu: Mcu) -> Iterator[Observation]:
    stats = context.run.stats
    rises = stats.rises(mcu.name, "bytes_invalid") * context.running
    if not len(rows := np.flatnonzero(rises)):
        return
    # Klipper's manual minds a counter that keeps rising, and not one that rises once.
    seconds = np.fmax(stats.rises(HOST, "time")[rows], 1)  # an idle printer writes no Stats
    calm = np.count_nonzero(stats.rises(mcu.name, "bytes_read")[rows] / seconds < _HEAVY_STREAM)
    calm += context.unreadable_runs[mcu.name] > 1
    severity = Severity.WARNING if calm > 1 or len(rows) > _MANY_RESENDS else Severity.INFO
    rise = _rise(context, facts.SERIAL_DAMAGE if mcu.off_bus else facts.INVALID_BYTES, mcu, "bytes_invalid", rows)
    rise = replace(rise, what=plural(int(rises.sum()), "unreadable byte"), rated=severity)
    yield rise if mcu.off_bus else replace(rise, also=(facts.LOSS_CONFIRMED,), suspected=True)


def _rise(context: RunContext, fact: Fact, mcu: Mcu, counter: str, rows: Array) -> Observation:
    start, end = context.at_stats(rows[0]), context.at_stats(rows[-1])
    detail = f"Its {counter} shows that."
    if len(rows) > 1:
        detail = f"That is the sum of {len(rows):,} rises of its {counter}, from there to line {end.log_line}."
    return Observation(fact, context.who(mcu.name), start, "", detail, until=end, earlier=1.0, later=_STILL_AT_WORK)


def _resends(context: RunContext, mcu: Mcu) -> Iterator[Observation]:
    rises, written = (
        context.run.stats.rises(mcu.name, name) * context.running for name in ("bytes_retransmit", "bytes_write")
    )
    if len(rows := np.flatnonzero(rises)):
        many = len(rows) >= _MANY_RESENDS and rises.sum() > _LARGE_SHARE * written.sum()
        rise = _rise(context, facts.MANY_RESENDS if many else facts.FEW_RESENDS, mcu, "bytes_retransmit", rows)
        yield replace(rise, what=plural(int(rises.sum()), "byte"))


def _node_errors(context: RunContext, mcu: Mcu) -> Iterator[Observation]:
    stats = context.run.stats
    stop = context.stop
    counted = context.running | (stats.time <= (stop.time + _POLL_LAG if stop and LOST not in stop.text else -math.inf))
    received, sent = (stats.rises(mcu.name, name) * counted for name in ("rx_error", "tx_error"))
    rows = np.flatnonzero(received + sent)
    states = np.nan_to_num(stats.get(mcu.name, "bus_state"))
    if not len(rows):
        return
    alone = mcu.is_bridge and bool(context.run.config.sections) and context.run.on_can(mcu.interface) == [mcu]
    for burst in np.split(rows, np.flatnonzero(np.diff(stats.time[rows]) > _ONE_BURST_SECONDS) + 1):
        state = STATE_WORDS.get(int(states[burst].max()))
        start, end = context.at_stats(burst[0]), context.at_stats(burst[-1])
        counts = int(received[burst].sum()), int(sent[burst].sum())
        errors = counted_errors(context.who(mcu.name), start, *counts, state, mcu.constants.get("MCU"))
        if len(burst) > 1:
            errors = replace(errors, detail=f"{errors.detail} That took {duration(end.time - start.time + 1)}.")
        severity = severity_of_errors(int(received.sum() + sent.sum()), state, alone)
        yield replace(errors, until=end, earlier=_POLL_LAG, later=_POLL_LAG, rated=severity)


def _wire_events(context: RunContext) -> Iterator[Observation]:
    """Those that come with the loss of a node are only its signs."""
    run = context.run
    stop = context.stop
    last_line = min((each.line for each in run.all(LineKind.STOP, LineKind.RESTART)), default=math.inf)
    until = stop.time - HAS_GIVEN_UP_AFTER if stop and LOST in stop.text else math.inf
    timed = [each for each in run.events if each.line < last_line and each.time < until]
    # While klippy connects, a full queue only says that nobody answers yet.
    connected = max(
        [0, *(each.line for each in run.all(LineKind.LOADED, LineKind.NO_ANSWER, LineKind.NO_PORT, LineKind.GAVE_UP))]
    )
    timed = [each for each in timed if each.line > connected and not run.first(LineKind.GAVE_UP)]
    if stop and LOST in stop.text:  # while idle, a line carries the time of the last Stats, however old
        timed = [each for each in timed if (run.stats.line[context.running] > each.line).any()]
    if full := [each for each in timed if each.kind is LineKind.CAN_ERROR and is_queue_full(each.text)]:
        start, end = (context.at(each.line, each.time) for each in (full[0], full[-1]))
        count = len(full) if len(full) < len(run.all(LineKind.CAN_ERROR)) else run.counts[LineKind.CAN_ERROR]
        detail = f'Linux said "{full[0].text.partition(")")[2]}" {plural(count, "time")}.'
        overflow = Observation(facts.QUEUE_FULL, context.host, start, "", detail, until=end, later=_STILL_AT_WORK)
        # A queue that is too short overflows while the boards go on answering. A dead bus fills any queue.
        answering = any(context.rise(name, "bytes_read", full[0].time, math.inf) for name in run.stats.mcus)
        if answering or stop:
            yield replace(overflow, rated=Severity.WARNING)
        else:
            yield replace(overflow, fact=facts.CANNOT_SEND, ends=Ends.SESSION, error=full[0].text)
    for each in timed:
        if each.kind is LineKind.DISCARDING:
            detail = "It is the bridge. No device acknowledged its frames."
            start = context.at(each.line, each.time)
            yield Observation(facts.NOT_RECEIVED, context.who(each.mcu), start, "", detail, later=_STILL_AT_WORK)


def is_queue_full(text: str) -> bool:
    return "can write" in text and any(code in text for code in _QUEUE_FULL)
