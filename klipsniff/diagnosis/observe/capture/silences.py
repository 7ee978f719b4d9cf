"""A node that falls silent or comes back, and an interface that goes away, unless a restart explains it."""

import math
from dataclasses import replace
from enum import Enum

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.capture.context import Context
from klipsniff.diagnosis.observe.capture.presence_table import IN_USE_SECONDS, NodePresence
from klipsniff.diagnosis.observe.observations import Ends, Observation, Watched
from klipsniff.diagnosis.words import at
from klipsniff.measurements.timeline import when
from klipsniff.printer.klippy import GIVES_UP_AFTER
from klipsniff.protocol.packets import (
    Moment,
    NodeKey,
    whole_bus,
)

QUIET_SECONDS = 5.3  # even an unused node sends `stats` every 5 s
QUIET_CONFIRM_SECONDS = 1.2  # a clock being set looks like silence, but only until the node's next reply
OTHERS_TALK_SECONDS = 1.5
_QUEUED_LINES = 150
UNACKNOWLEDGED_SECONDS = 0.1  # noise that spoils a few frames is over sooner
_RESTART_BEFORE, _RESTART_AFTER = 1.0, 2.5  # FIRMWARE_RESTART resets all boards this close to a node's last words
_LAST_HEARD_LEADS = 0.5  # a silence dates from the last frame heard, which is a little before whatever began it


class SignOfSilence(Enum):
    RESENDS = "Klipper kept sending to it."
    NO_ACK = "No device acknowledged the host's frames."
    NO_STATS = "It sent nothing for more than 5 s."
    NEVER_HEARD = "It may have stopped before the capture began."


class Silences:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._record = context.ledger.record
        self._amend = context.ledger.amend
        self._who = context.who
        self._presence = context.presence
        self._nodes = context.presence.nodes
        self._bridges = context.meters.adapters.bridges
        self.outages: dict[int, Observation] = {}  # by bus

    def not_acknowledged(self, bus: int, now: Moment, certain: bool) -> None:
        if certain:
            self._presence.no_acks[bus].add(now)
        # With another node there to acknowledge, this would say nothing about either.
        if len(on_wire := self._on_wire(bus)) == 1 and (node := on_wire[0]).was_in_use and not node.reset:
            node.unacknowledged = node.unacknowledged or now

    def _on_wire(self, bus: int) -> list[NodePresence]:
        nodes = self._presence.on(bus)
        return [node for key, node in nodes if node.heard and key not in self._bridges and not node.in_bootloader]

    def interface_down(self, bus: int, now: Moment) -> None:
        nodes = self._presence.on(bus)
        restarting = self._presence.was_reset(bus, when(now) - _RESTART_AFTER, when(now) + _RESTART_BEFORE)
        if not restarting and bus not in self.outages and not any(self._is_restarting(*each) for each in nodes):
            in_use = any(node.called and when(now) - when(node.called) < IN_USE_SECONDS for _, node in nodes)
            lost = Observation(facts.INTERFACE_GONE, self._who(whole_bus(bus)), now, rated=Severity.WARNING)
            if in_use:
                lost = replace(lost, detail="Klipper was using it.", rated=None, ends=Ends.SESSION)
            self.outages[bus] = self._record(lost)
        for _, node in nodes:
            node.excused = now
            node.unacknowledged = None

    def _is_restarting(self, key: NodeKey, node: NodePresence) -> bool:
        """A bridge leaves USB at its reset, so the capture may lack that command, and those after it."""
        if not node.heard:
            return False
        others = [other for _, other in self._presence.on(key.bus) if other is not node]
        failed = key in self._bridges and (node.stopped or any(other.is_silent or other.absence for other in others))
        last = when(node.heard)
        return bool(failed) or self._presence.was_reset(key.bus, last - _RESTART_BEFORE, last + _RESTART_AFTER)

    def gap_ends(self, key: NodeKey, now: Moment) -> None:
        node = self._nodes[key]
        if outage := self.outages.pop(key.bus, None):
            self._amend(outage, replace(outage, until=now))
        self.check_acknowledged(key, node, now.time)
        if node.silence and node.is_silent and node.silent_by_no_ack:
            self.came_back(node, now)

    def check_acknowledged(self, key: NodeKey, node: NodePresence, now: float) -> None:
        waited = node.unacknowledged and now > node.unacknowledged.time + UNACKNOWLEDGED_SECONDS
        if waited and node.heard and not node.is_silent and not node.is_excused:
            self.silent(key, node, node.heard, SignOfSilence.NO_ACK, 0.0)

    def came_back(self, node: NodePresence, now: Moment) -> None:
        silence = node.silence
        if silence and not any(each and each.line > silence.start.line for each in (node.connected, node.assigned)):
            # Without times, resends that had queued behind a stalled bus look like unanswered ones.
            brief = math.isnan(now.time) and now.line - silence.start.line < _QUEUED_LINES
            detail = f"It answered again {at(now)}, and had not restarted."
            returned = replace(silence, detail=detail, until=now, also=(facts.DROPPED_OUT,))
            if when(now) - when(silence.start) < GIVES_UP_AFTER:
                returned = replace(returned, fact=facts.DROPPED_OUT, also=(), ends=None)
            self._amend(silence, replace(returned, rated=Severity.INFO if brief else None))
            node.silence, node.returns = None, node.returns + (not brief)

    def is_unexplained(self, key: NodeKey, node: NodePresence) -> bool:
        if not node.reset and not node.is_silent and self._is_restarting(key, node):
            node.excused, node.restarts = node.heard, node.restarts + 1
        return not node.reset and not node.in_bootloader

    def gone_quiet(self, key: NodeKey, node: NodePresence) -> None:
        if node.heard and node.was_in_use and not node.is_silent and self.is_unexplained(key, node):
            self.silent(key, node, node.heard, SignOfSilence.NO_STATS, OTHERS_TALK_SECONDS)

    def silent(self, key: NodeKey, node: NodePresence, since: Moment, sign: SignOfSilence, margin: float) -> None:
        """Other nodes count as talking if they were heard more than `margin` seconds after `since`."""
        talking = {
            other
            for other, each in self._presence.on(key.bus)
            if other != key and each.heard and when(each.heard) > when(since) + margin
        }
        silence = Observation(
            facts.SILENT, self._who(key), since, "", sign.value, later=_LAST_HEARD_LEADS, ends=Ends.SESSION
        )
        if node.returns:
            detail = f"{sign.value} It had been off the CAN bus before, and had come back with no restart."
            silence = replace(silence, detail=detail, also=(facts.DROPPED_OUT_BEFORE,))
        if talking or node.unacknowledged:
            proof = "Other boards kept answering through it." if talking else "It kept sending reports to the host."
            self._context.ledger.watches.append(Watched(facts.ADAPTER_HUNG, key, proof, when(since), when(since)))
        node.silence = self._record(silence)
        node.silent_by_no_ack = sign is SignOfSilence.NO_ACK
