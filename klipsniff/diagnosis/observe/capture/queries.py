"""Queries for uuids that find nothing, or less than before."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.observe.capture.context import Context, Detector
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.words import NOBODY_ACKNOWLEDGED, uuid_list
from klipsniff.measurements.meters import Measured
from klipsniff.measurements.timeline import when
from klipsniff.protocol.admin import AdminMessage, admin_at
from klipsniff.protocol.packets import NO_UUID, Kind, Moment, uuid_text, whole_bus

_REPLY_SECONDS = 2.0  # as long as the tools listen
_STATS_BEFORE, _STATS_AFTER = 4.0, 5.3  # a node that has an id sends `stats` every 5 s
_BOOT_SECONDS = 1.0  # a node that was told to restart may not be up before this
_MOST_UUIDS = 256


@dataclass
class _Query:
    at: Moment
    expected: list[int]  # uuids known to have no id
    replies: set[int] = field(default_factory=set)


class Queries(Detector):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._latest: dict[int, _Query] = {}
        self._without_id: defaultdict[int, dict[int, None]] = defaultdict(dict)  # by bus; an ordered set
        self._in_bootloader: defaultdict[int, set[int]] = defaultdict(set)  # those given an id there

    def feed(self, measured: Measured) -> None:
        batch = measured.batch
        for row in np.flatnonzero(batch.packets.kind == Kind.ADMIN).tolist():
            self._admin(int(batch.packets.bus[row]), admin_at(batch.packets, row), batch.moment(row))

    def _admin(self, bus: int, message: AdminMessage, now: Moment) -> None:
        without_id = self._without_id[bus]
        latest = self._latest.get(bus)
        if message.name == "query_unassigned":
            query = self._latest[bus] = _Query(now, list(without_id))
            if latest and not latest.replies and when(now) - when(latest.at) < _REPLY_SECONDS:
                query.replies = latest.replies  # the replies may answer either
            self._context.later(now, partial(self._assess, bus, query), _STATS_AFTER)
        elif message.name in ("need_nodeid", "have_nodeid") and len(without_id) < _MOST_UUIDS:
            if message.name == "need_nodeid":
                without_id[message.uuid] = None
            if latest:
                latest.replies.add(message.uuid)
        elif message.name == "set_bootloader_nodeid" and len(without_id) < _MOST_UUIDS:
            without_id[message.uuid] = None  # again, once its flash is over
            self._in_bootloader[bus].add(message.uuid)
        elif message.uuid != NO_UUID:
            without_id.pop(message.uuid, None)
            self._in_bootloader[bus].discard(message.uuid)

    def _assess(self, bus: int, query: _Query) -> None:
        context = self._context
        who = self._who(whole_bus(bus))
        now = query.at
        if context.holes[bus].touch_lines(now.line, now.line + len(query.expected) + 1):
            return
        missing = [uuid for uuid in query.expected if uuid not in query.replies]
        done = [each for each in context.flashes if each.is_verified and when(each.end) < when(now) - _BOOT_SECONDS]
        flashed = tuple(uuid for uuid in missing if uuid_text(uuid) in {each.uuid for each in done})
        fallen = tuple(uuid for uuid in missing if uuid not in self._in_bootloader[bus])
        no_ack = context.presence.no_acks[bus].touch_times(when(now), when(now) + _REPLY_SECONDS)
        if flashed:
            what = f"uuid {uuid_list(flashed)}"
            detail = "Its flash had worked, so its uuid and its wiring are right."
            self._record(Observation(facts.QUERY_LOST_BOARDS, who, now, what, detail, also=(facts.JUST_FLASHED,)))
        elif fallen and not no_ack:
            what = f"uuid {uuid_list(fallen)}"
            detail = "An earlier search had found it."
            self._record(Observation(facts.QUERY_LOST_BOARDS, who, now, what, detail, later=_REPLY_SECONDS))
        elif not query.replies and not no_ack and self._ids_in_use(bus, now):
            self._record(Observation(facts.QUERY_ALL_IN_USE, who, now, "", "The boards already have their ids."))
        elif not query.replies:
            detail = NOBODY_ACKNOWLEDGED if no_ack else ""
            self._record(Observation(facts.QUERY_EMPTY, who, now, "", detail, later=_REPLY_SECONDS))

    def _ids_in_use(self, bus: int, now: Moment) -> bool:
        if math.isnan(now.time):
            return any(node.heard for _, node in self._context.presence.on(bus))
        crossed = self._context.history.wire(bus, now.time - _STATS_BEFORE, now.time + _STATS_AFTER)
        return bool(len(crossed.from_nodes()))
