"""Sort frames by id, reassemble every stream, and give the packets back in capture order."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from klipsniff.columns import Array, group_rows, objects
from klipsniff.protocol.admin import Roster, decode_admin
from klipsniff.protocol.foreign_ids import ForeignIdFilter
from klipsniff.protocol.framer import Framer, Progress
from klipsniff.protocol.packets import (
    ADMIN_FROM_NODE,
    ADMIN_TO_NODES,
    FIRST_DATA_ID,
    LAST_DATA_ID,
    Kind,
    LinkEvent,
    Moment,
    NodeKey,
    Packets,
)
from klipsniff.sources.frames import ERROR, Frames


class FrameRole:
    """What a frame is, by its id."""

    DATA = 0
    ADMIN = Kind.ADMIN
    ERROR = Kind.ERROR
    FOREIGN = Kind.FOREIGN


@dataclass(eq=False)
class Reassembled:
    """A run of frames, and all that was completed by them."""

    frames: Frames
    roles: Array
    packets: Packets
    events: list[LinkEvent]

    @cached_property
    def stream_numbers(self) -> Array:
        return stream_numbers(self.frames.bus, self.frames.can_id, self.roles)


def stream_numbers(buses: Array, can_ids: Array, roles: Array) -> Array:
    """For each data frame, twice its NodeKey.number, plus 1 if the node sent it; -1 for the rest."""
    numbers = buses.astype(np.int16) << 9 | (can_ids - FIRST_DATA_ID).astype(np.int16)
    return np.where(roles == FrameRole.DATA, numbers, np.int16(-1))


def _roles(frames: Frames) -> Array:
    plain = frames.flags == 0
    ids = frames.can_id
    roles = np.full(len(frames), FrameRole.FOREIGN, np.uint8)
    roles[plain & (ids >= FIRST_DATA_ID) & (ids <= LAST_DATA_ID)] = FrameRole.DATA
    roles[plain & ((ids == ADMIN_TO_NODES) | (ids == ADMIN_FROM_NODE))] = FrameRole.ADMIN
    roles[frames.flags == ERROR] = FrameRole.ERROR
    return roles


class Reassembler:
    """Frames are held back only from the point where a stream is in doubt."""

    def __init__(self) -> None:
        self._id_filters: dict[int, ForeignIdFilter] = {}
        self._framers: dict[int, Framer] = {}
        self._in_doubt: dict[int, int] = {}  # stream -> the line it waits from
        self._assigned: dict[NodeKey, int] = {}
        self._roster = Roster()
        self._held = Reassembled(Frames.blank(), np.zeros(0, np.uint8), Packets.none(), [])
        self._first_line = 0
        self._now = Moment(0, math.nan)

    def feed(self, frames: Frames, overdue_line: int = 0, ended: bool = False, is_thinned: bool = False) -> Reassembled:
        if len(frames):
            self._first_line = self._first_line or int(frames.line[0])
            self._now = Moment(int(frames.line[-1]), float(frames.time[-1]))
        progress = Progress(self._first_line, self._now, overdue_line, ended, not is_thinned)
        roles = _roles(frames)
        self._note_assignments(frames.take(roles == FrameRole.ADMIN))
        arrivals = dict(group_rows(stream_numbers(frames.bus, frames.can_id, roles)))
        arrivals.pop(-1, None)
        held = self._held
        held.frames, held.roles = Frames.concat([held.frames, frames]), np.concatenate((held.roles, roles))
        parts = [held.packets]
        for stream in sorted({*arrivals, *self._in_doubt, *(self._framers if ended else ())}):
            own = frames.take(arrivals[stream]) if stream in arrivals else None
            if packets := self._feed_stream(stream, own, progress):
                parts.append(packets)
        held.packets = Packets.concat(parts)
        return self._release(min(self._in_doubt.values(), default=self._now.line + 1))

    def _note_assignments(self, admin: Frames) -> None:
        for row, data in enumerate(admin.payloads()):
            node = decode_admin(int(admin.can_id[row]), data).node
            if node is not None:
                self._assigned.setdefault(NodeKey(int(admin.bus[row]), node), int(admin.line[row]))

    def _feed_stream(self, stream: int, frames: Frames | None, progress: Progress) -> Packets | None:
        key = NodeKey.of(stream >> 1)
        if stream not in self._id_filters:
            self._id_filters[stream] = ForeignIdFilter()
            self._framers[stream] = Framer(key, bool(stream & 1))
        id_filter = self._id_filters[stream]
        framer = self._framers[stream]
        foreign, own = id_filter.sort(frames, self._assigned.get(key), progress)
        if foreign:
            self._held.roles[self._held.frames.line.searchsorted(foreign.line)] = FrameRole.FOREIGN
        packets = framer.feed(own or None, progress, self._held.events)
        if waiting := id_filter.waiting_line or framer.waiting_line:
            self._in_doubt[stream] = waiting
        else:
            self._in_doubt.pop(stream, None)
        return packets

    def _release(self, before_line: int) -> Reassembled:
        held = self._held
        count = int(held.frames.line.searchsorted(before_line))
        frames = held.frames.take(slice(count))
        roles = held.roles[:count]
        packets = held.packets
        if (single := roles != FrameRole.DATA).any():
            packets = Packets.concat([_single_frame_packets(frames.take(single), roles[single]), packets])
        packets = packets.take(np.argsort(packets.line, kind="stable"))
        done = int(packets.line.searchsorted(before_line))
        events = sorted(held.events, key=lambda event: event.end.line)
        self._held = Reassembled(
            held.frames.take(slice(count, None)),
            held.roles[count:],
            packets.take(slice(done, None)),
            [event for event in events if event.end.line >= before_line],
        )
        packets = packets.take(slice(done))
        self._roster.stamp(packets)
        return Reassembled(frames, roles, packets, [event for event in events if event.end.line < before_line])


def _single_frame_packets(frames: Frames, roles: Array) -> Packets:
    return Packets.of(
        frames.line,
        frames.time,
        objects(frames.payloads()),
        bus=frames.bus,
        can_id=frames.can_id,
        frame_flags=frames.flags,
        from_node=(roles == FrameRole.ADMIN) & (frames.can_id == ADMIN_FROM_NODE),
        kind=roles,
    )
