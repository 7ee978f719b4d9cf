"""Errors on the wire, as the nodes count them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from klipsniff.diagnosis.observe.board_errors import STATE_WORDS, counted_errors, severity_of_errors
from klipsniff.diagnosis.observe.capture.context import Context, Detector
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.measurements.meters import Measured
from klipsniff.measurements.timeline import when
from klipsniff.protocol.packets import Moment, NodeKey

_POLLED_WITHIN_SECONDS = 2.0  # klippy asks a node for its counters once a second


class _Poll(NamedTuple):
    at: Moment
    rx_errors: int
    tx_errors: int
    state: int


@dataclass
class _Node:
    last: _Poll
    risen: int = 0
    burst: Observation | None = None  # a run of polls at which its counters rose
    since: Moment | None = None  # the poll before that run
    received: int = 0  # errors in that run
    sent: int = 0
    state: str | None = None  # that it fell into


class NodeErrors(Detector):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._nodes: dict[NodeKey, _Node] = {}

    def feed(self, measured: Measured) -> None:
        batch = measured.batch
        rows, *columns = batch.messages.select("canbus_status", "rx_error", "tx_error", "canbus_bus_state")
        for (key, now), *counters in zip(batch.places(rows), *(column.tolist() for column in columns), strict=True):
            poll = _Poll(now, *counters)
            node = self._nodes.setdefault(key, _Node(poll._replace(state=0)))
            before = node.last
            node.last = poll
            if poll[1:] != before[1:]:
                self._context.later(now, partial(self._assess, key, node, before, poll), seconds=0)

    def _assess(self, key: NodeKey, node: _Node, before: _Poll, poll: _Poll) -> None:
        received = max(poll.rx_errors - before.rx_errors, 0)
        sent = max(poll.tx_errors - before.tx_errors, 0)
        state = STATE_WORDS.get(poll.state) if poll.state != before.state else None
        presence = self._context.presence
        window = (when(poll.at) - _POLLED_WITHIN_SECONDS, when(poll.at))
        expected = presence.was_reset(key.bus, *window) or presence.queries[key.bus].touch_times(*window)
        # What a node counted before this connect is from a time of which nothing is known.
        earlier = self._context.connects[key].touch_lines(before.at.line, poll.at.line)
        if not (received or sent or state) or ((expected or earlier) and state != "bus-off"):
            return
        old = node.burst if node.burst and node.burst.end == before.at else None
        if not old or not node.since:
            node.since = before.at
            node.received = 0
            node.sent = 0
            node.state = None
        node.risen += received + sent
        node.received += received
        node.sent += sent
        node.state = state or node.state
        meters = self._context.meters
        start = old.start if old else poll.at
        choice = meters.choices.get(key)
        chip = choice.dictionary.mcu if choice else None
        alone = key in meters.adapters.bridges and [other for other, _ in presence.on(key.bus)] == [key]
        new = replace(
            counted_errors(self._who(key), start, node.received, node.sent, node.state, chip),
            until=poll.at,
            earlier=when(start) - when(node.since),
            rated=severity_of_errors(node.risen, node.state, alone),
        )
        node.burst = self._amend(old, new) if old else self._record(new)
