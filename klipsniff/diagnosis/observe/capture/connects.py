"""Who holds which id: a node that never answers to its own, has lost it by a reboot, or is robbed of it."""

from dataclasses import replace
from functools import partial

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.capture.context import Context
from klipsniff.diagnosis.observe.capture.presence_table import NodePresence
from klipsniff.diagnosis.observe.capture.silences import (
    QUIET_CONFIRM_SECONDS,
    QUIET_SECONDS,
    Silences,
)
from klipsniff.diagnosis.observe.observations import Ends, Observation, Watched
from klipsniff.diagnosis.words import NOBODY_ACKNOWLEDGED, at, uuid_list
from klipsniff.measurements.timeline import when
from klipsniff.printer.klippy import TRIES_TO_CONNECT_FOR
from klipsniff.protocol.admin import AdminMessage
from klipsniff.protocol.packets import (
    NO_UUID,
    Moment,
    NodeKey,
    uuid_text,
)

_MOST_UNASSIGNED = 64
_STARTING_SECONDS = 1.0  # a node that booted just before a connect says so then
_IDLE_SILENCE_LEADS = 2.5  # an idle node's silence is dated up to this long before whatever began it
_BOOT_BEFORE, _BOOT_AFTER = 0.1, 1.5  # around the last frame heard, a boot began the silence


class Connects:
    def __init__(self, context: Context, silences: Silences) -> None:
        self._context = context
        self._record = context.ledger.record
        self._amend = context.ledger.amend
        self._who = context.who
        self._presence = context.presence
        self._nodes = context.presence.nodes
        self._resets = context.presence.resets
        self._unassigned = context.presence.unassigned
        self._identities = context.meters.identities
        self._silences = silences

    def never_answered(self, key: NodeKey, node: NodePresence, since: Moment) -> None:
        if not node.absence:
            node.absence = self._record(self._absence(key, node, since))
            self._context.later(since, partial(self._review_absences, key.bus))

    def _absence(self, key: NodeKey, node: NodePresence, since: Moment) -> Observation:
        others = tuple(other for other in self._unassigned[key.bus] if other != node.uuid)
        application = self._presence.answers[key.bus].get(node.uuid)
        uuid = uuid_text(node.uuid)
        flashed = any(
            each.uuid == uuid and each.is_verified and each.end.line < since.line for each in self._context.flashes
        )
        called = f"Klipper called uuid {uuid}." if node.uuid != NO_UUID else ""
        absence = Observation(
            facts.NEVER_ANSWERED, self._who(key), since, "", called, later=TRIES_TO_CONNECT_FOR, ends=Ends.CONNECT
        )
        if self._unassigned[key.bus].get(node.uuid) == "Katapult":
            return replace(absence, detail=f"{called} It answers from its bootloader.", also=(facts.IN_BOOTLOADER,))
        if application not in (None, "Katapult"):
            self._context.ledger.watches.append(
                Watched(facts.WRONG_UUID, key, "That uuid answered a search for uuids.")
            )
        elif flashed:
            detail = f"{called} Its flash had worked, so its uuid and its wiring are right."
            return replace(absence, detail=detail, also=(facts.JUST_FLASHED,))
        elif others:
            detail = f"{called} Another board, uuid {uuid_list(others)}, answered a search and is not used."
            fix = (f"If uuid {uuid_list(others)} is the board you mean, put it in printer.cfg as canbus_uuid.",)
            return replace(absence, detail=detail, also=(facts.WRONG_UUID,), fix=fix, suspected=True)
        elif self._presence.no_acks[key.bus].touch_lines(since.line, self._context.timeline.now.line):
            self._context.ledger.watches.append(
                Watched(facts.WRONG_UUID, key, "A board acknowledges frames for any uuid.")
            )
            return replace(absence, detail=f"{called} {NOBODY_ACKNOWLEDGED}")
        return absence

    def _review_absences(self, bus: int) -> None:
        for key, node in self._nodes.items():
            if key.bus == bus and node.absence:
                node.absence = self._amend(node.absence, self._absence(key, node, node.absence.start))

    def admin(self, bus: int, message: AdminMessage, now: Moment) -> None:
        holders = [key for key, node in self._nodes.items() if key.bus == bus and self._uuid(key, node) == message.uuid]
        holders = holders if message.uuid != NO_UUID else []
        if message.name == "query_unassigned":
            self._presence.queries[bus].add(now)
        elif message.name == "request_bootloader":
            self._resets[bus].add(now)
            # A node whose uuid the capture does not show may be the one that is meant.
            unknown = [key for key, node in self._nodes.items() if key.bus == bus and node.uuid == NO_UUID]
            for key in holders or unknown:
                self._nodes[key].excused = now
                self._nodes[key].restarts += bool(holders)
        elif message.name == "need_nodeid":
            application = str(message.params.get("app", ""))
            if not holders and application != "Katapult" and message.uuid not in self._unassigned[bus]:
                self._suspect_reboot(bus, message.uuid, now)
            if len(self._unassigned[bus]) < _MOST_UNASSIGNED:
                self._unassigned[bus][message.uuid] = application
            if len(answers := self._presence.answers[bus]) < _MOST_UNASSIGNED or message.uuid in answers:
                answers[message.uuid] = application
            for key in holders:
                self._lost_id(
                    key, self._nodes[key], f"It answered a search for uuids {at(now)}, so it had lost its id."
                )
        elif message.name == "clear_bootloader_nodeids":
            for key, node in self._nodes.items():
                if key.bus == bus and node.in_bootloader:
                    node.excused = now
        elif message.node is not None:
            self._assign(NodeKey(bus, message.node), message, holders, now)
        self._review_absences(bus)

    def _suspect_reboot(self, bus: int, uuid: int, now: Moment) -> None:
        silent = [key for key, node in self._nodes.items() if key.bus == bus and node.is_silent]
        if len(silent) == 1 and self._uuid(silent[0], node := self._nodes[silent[0]]) == NO_UUID:
            detail = (
                f"A board with uuid {uuid_text(uuid)} answered a search {at(now)}. That is suspected to be this one."
            )
            self._lost_id(silent[0], node, detail, suspected=True)

    def _uuid(self, key: NodeKey, node: NodePresence) -> int:
        return self._identities.printer.uuid(key.node, node.uuid)

    def _assign(self, key: NodeKey, message: AdminMessage, holders: list[NodeKey], now: Moment) -> None:
        node = self._nodes[key]
        uuid = message.uuid
        if message.name == "have_nodeid":
            node.uuid = self._identities.uuids[key] = uuid
            return
        for other in holders:
            if other != key:
                self._nodes[other].excused = now  # it has moved to a new id
        if node.heard and now.time > node.heard.time + QUIET_SECONDS + QUIET_CONFIRM_SECONDS:
            self._silences.gone_quiet(key, node)
        if node.reset:
            self._resets[key.bus].add(node.reset)
            node.restarts += node.reset is node.may_be_reset
            node.excused = node.reset
        in_use = (
            node.heard and when(now) - when(node.heard) < QUIET_SECONDS and not node.reset and not node.in_bootloader
        )
        if in_use and node.uuid not in (NO_UUID, uuid):
            self.conflict(key, node, now, (node.uuid, uuid))
        elif in_use and node.uuid == NO_UUID:
            node.taken_over = now
        else:
            self._identities.uuids[key] = uuid
        if node.uuid != uuid:
            node.absence = None
        if node.uuid != uuid or not node.unheard_since(node.assigned):
            node.assigned = now
        node.uuid = uuid
        node.in_bootloader = message.name == "set_bootloader_nodeid"
        if self._unassigned[key.bus].get(uuid) != "Katapult" or node.in_bootloader:
            self._unassigned[key.bus].pop(uuid, None)

    def conflict(self, key: NodeKey, node: NodePresence, now: Moment, uuids: tuple[int, int] | None) -> None:
        detail = "The board stopped answering at once."
        if uuids:
            detail = f"The id went from uuid {uuid_text(uuids[0])} to uuid {uuid_text(uuids[1])}."
        who = self._who(key)
        self._record(
            Observation(facts.ID_REASSIGNED, who, now, "", detail, earlier=_IDLE_SILENCE_LEADS, ends=Ends.SESSION)
        )
        node.excused = now

    def told_to_reset(self, key: NodeKey, now: Moment) -> None:
        node = self._nodes[key]
        node.restarts += node.reset is None
        node.excused = now
        self._resets[key.bus].add(now)

    def starting(self, key: NodeKey, now: Moment) -> None:
        node = self._nodes[key]
        if not node.unheard_since(node.assigned) and not (
            node.connected and when(now) - when(node.connected) < _STARTING_SECONDS
        ):
            self._lost_id(key, node, f"It said {at(now)} that it was starting.")

    def _lost_id(self, key: NodeKey, node: NodePresence, detail: str, suspected: bool = False) -> None:
        if node.heard and self._silences.is_unexplained(key, node):
            severity = Severity.ERROR if node.was_in_use else Severity.INFO
            self._rebooted(key, node.heard, detail, severity, suspected)

    def booted(self, key: NodeKey, boot_time: float) -> None:
        """At a connect, the uptime shows whether the silence before it began with a boot."""
        node = self._nodes[key]
        silence = node.silence
        node.silence = None
        if (
            silence
            and -_BOOT_BEFORE < boot_time - silence.start.time < _BOOT_AFTER
            and not (
                node.excused
                and node.excused.line >= silence.start.line
                and node.excused.time < boot_time + _BOOT_BEFORE
            )
        ):
            self._rebooted(key, silence.start, "Its uptime at the next connect shows that.", Severity.ERROR)

    def _rebooted(self, key: NodeKey, heard: Moment, detail: str, severity: Severity, suspected: bool = False) -> None:
        reboot = Observation(facts.REBOOTED, self._who(key), heard, "", detail, suspected=suspected, ends=Ends.SESSION)
        self._record(replace(reboot, rated=severity))
        self._nodes[key].restarts += 1
        self._nodes[key].excused = Moment(heard.line + 1, heard.time)
