"""Commands that came late, and what the host and the link were doing just before."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from klipsniff.decoding.pipeline import Batch
from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.capture.context import Context, Detector
from klipsniff.diagnosis.observe.observations import Observation, Watched
from klipsniff.diagnosis.observe.stop_reasons import fact_of, seems_stopped
from klipsniff.diagnosis.words import command_words, duration, no_wait, plural
from klipsniff.measurements.history import Wire
from klipsniff.measurements.meters import Measured
from klipsniff.measurements.timeline import Spans
from klipsniff.printer.klippy import (
    CLOCK_DOUBT,
    FULL_LOAD,
    HAS_GIVEN_UP_AFTER,
    MISSED_HEARTBEAT,
    TELLING_PAUSE,
    USUAL_LEAD,
)
from klipsniff.protocol.blocks import HEADER_BYTES, TRAILER_BYTES
from klipsniff.protocol.packets import (
    RETRANSMIT,
    Kind,
    Moment,
    NodeKey,
    Packets,
    whole_bus,
)

# Times are in seconds.
_QUEUE_SECONDS = 0.02  # less than the 25 ms that klippy waits before a resend
_ONE_INCIDENT_SECONDS = 1.0
_AFTER_LATE_COMMANDS = 1.1  # a shutdown is judged once the late commands before it have been
_WHOLE_HEARTBEAT = 1.1  # a host that is running sends something in any span this long
_RECENT = 1.0  # the time before a pause, which shows what the printer was doing
_PRINTING_BLOCKS = 10  # in that time
_IDLE_BLOCKS = 2  # get_clock and get_canbus_status
_STARTUP_SECONDS = 20.0  # klippy loads its modules and pauses of itself
_IDLE_BLOCK_BYTES = 12  # a longer block holds more than a poll
_FLOOD_BLOCKS, _FLOOD_SECONDS, _IS_SHUTDOWN_BYTES = 6, 0.3, 4  # of `is_shutdown`, one for each command
_AT_ONCE = 0.05  # a node that gets a late command has reported its shutdown by then
_HARM_SECONDS = 0.5  # or by then, if the link is congested
_CLOCK_SETTLES = 3.0  # after the host's clock was set, lead times are off until new readings come
_SAME_STALL = 0.1  # each node shows the same stall, a little apart
_WHOLLY_QUIET = 0.9  # share of a pause with no frame at all
_WIRE_NODE_SPEAKS = 0.35  # a node with a heater reports its temperature every 0.3
_RESUMES_WITHIN = 8.0  # a host that is silent for longer has lost its nodes anyway
_SHORTEST_SPAN = 1e-3
_SHUTDOWN_REPORTED = 0.6  # from a late command until the node's report has got through
_ONE_RESEND = 0.01  # the blocks of one resend leave together
_MAY_BE_LATENESS = (facts.MISSED_TIMER, facts.TOO_MANY_STEPS, facts.BAD_COMMAND, facts.STOP_UNEXPLAINED)


@dataclass
class _Late:
    first: Moment
    name: str
    lead: float
    count: int = 1


@dataclass(frozen=True)
class _Pause:
    """The host sending nothing at all on a bus."""

    start: Moment
    seconds: float
    longest_hush: float  # in it, with no frame from anyone
    queued: bool  # the host was sending all along, and its frames waited for the bus
    wire_blocked: bool  # a bridge was heard in it, and none of the nodes on the wire that it serves

    @property
    def is_quiet(self) -> bool:
        """A frozen adapter looks the same."""
        return self.longest_hush > _WHOLLY_QUIET * self.seconds


class Lateness(Detector):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._late: dict[NodeKey, _Late] = {}
        self._last_block: dict[NodeKey, Moment] = {}
        self._stalls = Spans()

    def feed(self, measured: Measured) -> None:
        batch = measured.batch
        lead = measured.lead
        for stop in measured.stops:
            if stop.just_now and fact_of(stop.suspected or stop.reason) in _MAY_BE_LATENESS:
                self._context.later(stop.at, partial(self._judge_shutdown, stop.key, stop.at), _AFTER_LATE_COMMANDS)
        for row in np.flatnonzero(lead < CLOCK_DOUBT).tolist():
            key, now = batch.place(row)
            late = self._late.get(key)
            if late and abs(now.time - late.first.time) < _ONE_INCIDENT_SECONDS:
                late.count += bool(lead[row] < 0)
            else:
                late = self._late[key] = _Late(now, batch.messages.name(row), float(lead[row]))
                self._context.later(now, partial(self._judge_late, key, late), seconds=_ONE_INCIDENT_SECONDS)
        for (key, from_node), rows in batch.packets_by_stream.items():
            if not from_node:
                times = batch.packets.time[rows]
                last = self._last_block.get(key, Moment(0, math.nan))
                gaps = times - np.concatenate(([last.time], times[:-1]))
                for index in np.flatnonzero(gaps > TELLING_PAUSE).tolist():
                    self._after_gap(batch, key, batch.moment(rows[index - 1]) if index else last, rows[index])
                self._last_block[key] = batch.moment(rows[-1])

    def _after_gap(self, batch: Batch, key: NodeKey, start: Moment, row: int) -> None:
        if batch.packets.kind[row] != Kind.BLOCK or batch.packets.marks[row] & RETRANSMIT:
            return
        end = batch.moment(row)
        blind = bool(batch.undecoded[row])
        if blind and len(batch.packets.raw[row]) > _IDLE_BLOCK_BYTES:
            self._context.later(end, partial(self._judge_blindly, key, start, end), seconds=_ONE_INCIDENT_SECONDS)
        if end.time - start.time > MISSED_HEARTBEAT:
            self._context.later(end, partial(self._judge_pause, key, start, end, blind))

    def _judge_blindly(self, key: NodeKey, start: Moment, end: Moment) -> None:
        """A node that has shut down answers every command with the same short message, which needs no dictionary."""
        packets = self._context.history.packets(key, start.time - _RECENT, end.time + _FLOOD_SECONDS)
        said = packets.take(packets.from_node & (packets.kind == Kind.BLOCK))
        contents = [raw[HEADER_BYTES:-TRAILER_BYTES] for raw in said.raw]
        before = int(said.line.searchsorted(end.line))
        flooded = any(
            count >= _FLOOD_BLOCKS and len(content) <= _IS_SHUTDOWN_BYTES and content not in contents[:before]
            for content, count in Counter(contents[before:]).most_common(1)
        )
        known = self._context.silent_stops[key].touch_times(end.time, end.time + _FLOOD_SECONDS)
        pause = self._pause(key.bus, end.time - _AT_ONCE, end.time) if flooded or known else None
        if pause and pause.seconds > TELLING_PAUSE and self._look_at_link(key, pause.start.time, end, pause):
            self._stalled(key, pause, end, Severity.WARNING)
            if not known:
                self._record(seems_stopped(self._who(key), end))

    def _judge_late(self, key: NodeKey, late: _Late) -> None:
        context = self._context
        arrival = late.first.time
        harmed = context.missed_timers[key].touch_times(arrival, arrival + _HARM_SECONDS)
        if not harmed and (
            late.lead > -2 * CLOCK_DOUBT
            or context.meters.continuity.joins.touch_times(arrival - _CLOCK_SETTLES, arrival)
        ):
            return
        how = f"{duration(-late.lead)} too late" if late.lead < 0 else "with no time to spare"
        detail = f"It was {command_words(late.name)}."
        if late.count > 1:
            detail += f" {plural(late.count - 1, 'more command')} came late after it."
        observed = Observation(facts.LATE_COMMAND, self._who(key), late.first, how, detail)
        afterwards = context.history.packets(key, arrival + _AT_ONCE, arrival + _ONE_INCIDENT_SECONDS)
        if not harmed and afterwards.from_node.any():
            # A node cannot miss a timer and carry on, so the capture's clock must be off, not the command.
            detail = "But the board went on working, so the capture's timestamps may be wrong."
            self._record(replace(observed, detail=detail, rated=Severity.INFO))
            return
        severity = Severity.ERROR if harmed else Severity.WARNING
        self._record(replace(observed, rated=severity))
        since = max(arrival + late.lead - USUAL_LEAD, arrival - HAS_GIVEN_UP_AFTER)
        pause = self._pause(key.bus, since, arrival)
        if self._look_at_link(key, since, late.first, pause):
            self._stalled(key, pause, late.first, severity)

    def _judge_shutdown(self, key: NodeKey, shutdown: Moment) -> None:
        """Without lead times, as in a capture begun mid-print, the time before the shutdown still tells."""
        late = self._late.get(key)
        if math.isnan(shutdown.time) or (late and abs(shutdown.time - late.first.time) < _ONE_INCIDENT_SECONDS):
            return
        pause = self._pause(key.bus, shutdown.time - _AT_ONCE, shutdown.time)
        if not pause or pause.seconds <= TELLING_PAUSE:
            self._look_at_link(key, shutdown.time - _RECENT, shutdown, None)
        elif self._look_at_link(key, pause.start.time, shutdown, pause):
            before = self._context.history.packets(key, pause.start.time - _RECENT, pause.start.time)
            if np.count_nonzero(~before.from_node) > _IDLE_BLOCKS or pause.seconds > MISSED_HEARTBEAT:
                self._stalled(key, pause, shutdown, Severity.ERROR)

    def _judge_pause(self, key: NodeKey, start: Moment, end: Moment, blind: bool) -> None:
        context = self._context
        if context.connects[key].touch_lines(start.line, end.line) or context.holes[key.bus].touch_lines(
            start.line, end.line
        ):
            return
        pause = self._pause(key.bus, start.time, end.time)
        # A clock being set makes a gap in everyone's traffic; a stall makes one in the host's alone.
        if (
            pause
            and pause.seconds - pause.longest_hush > _WHOLE_HEARTBEAT
            and self._look_at_link(key, start.time, end, pause)
        ):
            before = context.history.packets(key, start.time - _RECENT, start.time)
            printing = np.count_nonzero(~before.from_node) >= _PRINTING_BLOCKS
            printing &= not context.connects[key].touch_times(start.time - _STARTUP_SECONDS, start.time)
            harmed = context.missed_timers[key].touch_times(start.time, end.time + _HARM_SECONDS)
            if_harmless = Severity.WARNING if printing and blind else Severity.INFO
            self._stalled(key, pause, end, Severity.ERROR if harmed else if_harmless)

    def _stalled(self, key: NodeKey, pause: _Pause | None, end: Moment, severity: Severity) -> None:
        start = pause.start if pause else end
        bus = self._who(whole_bus(key.bus))
        if self._stalls.touch_times(start.time - _SAME_STALL, end.time):
            return
        self._stalls.add(start, end)
        stall = Observation(facts.HOST_PAUSED, bus, start, until=end, rated=severity)
        if not pause:
            self._record(replace(stall, what=f"in sending to {self._who(key)}"))
        elif pause.is_quiet:
            self._record(replace(stall, fact=facts.ALL_QUIET, what=duration(pause.seconds)))
        else:
            stall = replace(stall, what=f"for {duration(pause.seconds)}", detail="The boards kept talking.")
            self._context.later(end, partial(self._check_resumed, key, self._record(stall)), _RESUMES_WITHIN)

    def _check_resumed(self, key: NodeKey, paused: Observation) -> None:
        context = self._context
        since = paused.start.time + _AT_ONCE
        until = context.connects[key].first_between(since, paused.end.time + _RESUMES_WITHIN) - _AT_ONCE
        watched = context.timeline.now.time > paused.end.time + _WHOLE_HEARTBEAT
        if watched and not context.history.wire(key.bus, max(since, paused.end.time - _RECENT), until).from_host():
            self._amend(paused, replace(paused, fact=facts.HOST_GONE))
        elif len(sent := context.history.wire(key.bus, since, until).from_host()) and sent.time[0] > paused.end.time:
            # A board stopped in the middle of it, and the pause went on.
            end = Moment(int(sent.line[0]), float(sent.time[0]))
            self._amend(paused, replace(paused, what=f"for {duration(end.time - paused.start.time)}", until=end))

    def _pause(self, bus: int, since: float, until: float) -> _Pause | None:
        """The host's longest pause that ends in this time, or lasts to its end."""
        crossed = self._context.history.wire(bus, since - HAS_GIVEN_UP_AFTER, until)
        host = crossed.from_host()
        ends = np.append(host.time[1:], until)[: len(host)]
        gaps = np.where(ends >= since, ends - host.time, 0)
        if not len(gaps) or gaps.max() < USUAL_LEAD:
            return None
        index = int(gaps.argmax())
        start = Moment(int(host.line[index]), float(host.time[index]))
        inside = np.append(crossed.time[(crossed.time >= start.time) & (crossed.time < ends[index])], ends[index])
        end = float(ends[index])
        longest_silence = float(np.diff(inside).max())
        return _Pause(
            start,
            float(gaps[index]),
            longest_silence,
            self._had_queued(bus, end),
            self._wire_blocked(crossed, start.time, end),
        )

    def _wire_blocked(self, crossed: Wire, start: float, end: float) -> bool:
        """An older bridge that cannot send stops taking the host's frames, but its own reports still come."""
        heard = crossed.from_nodes()
        by_bridge = np.isin(heard.stream >> 1, [key.number for key in self._context.meters.adapters.bridges])
        during = (heard.time > start + _AT_ONCE) & (heard.time < end)
        talkative = np.count_nonzero(~by_bridge & (heard.time <= start) & (heard.time > start - _RECENT)) > _IDLE_BLOCKS
        silent = end - start > _WIRE_NODE_SPEAKS + _AT_ONCE and not (during & ~by_bridge).any()
        return bool(talkative and silent and (during & by_bridge).any())

    def _had_queued(self, bus: int, resumed: float) -> bool:
        """A resend closer behind its original than klippy's time-out can only have waited in a queue with it."""
        for key in [key for key in self._last_block if key.bus == bus]:
            packets = self._context.history.packets(key, resumed, resumed + _QUEUE_SECONDS)
            resent = (packets.marks & RETRANSMIT) != 0
            if (
                set(packets.raw[resent]) & set(packets.raw[~resent])
                and not (packets.kind == Kind.NAK)[: resent.argmax()].any()
            ):
                return True
        return False

    def _look_at_link(self, key: NodeKey, since: float, until: Moment, pause: _Pause | None) -> bool:
        """Note whether commands had to wait in this time. Returns True if they did not."""
        context = self._context
        held = Observation(facts.LINK_HELD, self._who(key), until, earlier=until.time - since, later=_SHUTDOWN_REPORTED)
        if pause and pause.wire_blocked:
            detail = f"For {duration(pause.seconds)} the bridge was heard, but no board behind it. So USB was working."
            self._record(replace(held, detail=detail, also=(facts.WIRE_BLOCKED,)))
            return False
        if pause and pause.queued:
            self._record(replace(held, detail=f"Klipper was on time, but they waited up to {duration(pause.seconds)}."))
            return False
        packets = context.history.packets(key, since, until.time)
        span = max(until.time - since, _SHORTEST_SPAN)
        resends = _count_resends(packets, pause)
        acks = packets.take((packets.round_trip > 0) & (packets.time <= until.time))
        waited = _seconds_waited(acks, since)
        capacity = span * context.meters.load.bitrate(key.bus).bits_per_second
        load = float(context.history.wire(key.bus, since, until.time).bits.sum()) / capacity
        if resends or waited >= span / 2 or load >= FULL_LOAD:
            detail = f"Klipper waited {duration(waited)} for answers, and the CAN bus was {load:.0%} busy."
            if resends:
                detail = f"Klipper had to send messages again {plural(resends, 'time')}."
            # One resend is common on a sound bus.
            self._record(replace(held, detail=detail, suspected=resends < 2 and waited < span / 2 and load < FULL_LOAD))
            return False
        holes = context.holes[key.bus].touch_lines(int(packets.line.min(initial=until.line)), until.line)
        if since >= 0 and not holes and not (pause and pause.is_quiet) and (pause or len(acks)):
            watched = since, until.time + _SHUTDOWN_REPORTED
            context.ledger.watches.append(Watched(facts.LINK_HELD, key, no_wait(span), *watched))
            context.ledger.watches.append(
                Watched(
                    facts.BUS_FULL,
                    key,
                    f"It was only {max(load, 0.01):.0%} busy in the {duration(span)} before.",
                    *watched,
                )
            )
        return True


def _count_resends(packets: Packets, pause: _Pause | None) -> int:
    """Not those at the end of a pause: a host that wakes up may resend before it reads the acks that wait for it."""
    resent = packets.time[(packets.marks & RETRANSMIT) != 0]
    resent = resent[resent < (pause.start.time + pause.seconds if pause else math.inf)]
    return int(np.count_nonzero(np.diff(resent, prepend=-math.inf) > _ONE_RESEND))


def _seconds_waited(acks: Packets, since: float) -> float:
    """For how long some block was unacknowledged. Round trips overlap, so none counts from before the last ack."""
    sent = np.maximum(acks.time - acks.round_trip, np.concatenate(([since], acks.time[:-1]))[: len(acks)])
    return float(np.maximum(acks.time - sent, 0).sum())
