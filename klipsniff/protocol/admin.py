"""The admin messages, defined once for the decoder and the DBC file, and the map of node ids that they build."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from klipsniff.errors import MAX_BUSES
from klipsniff.protocol.packets import ADMIN_FROM_NODE, ADMIN_TO_NODES, NO_UUID, Kind, Packets
from klipsniff.protocol.spans import Field, with_the_rest

Params = dict[str, int | float | str]


@dataclass(frozen=True)
class AdminField:
    name: str
    offset: int
    size: int = 1
    optional: bool = False
    labels: tuple[tuple[int, str], ...] = ()


@dataclass(frozen=True)
class AdminFormat:
    can_id: int
    opcode: int
    name: str
    fields: tuple[AdminField, ...] = ()


_UUID = AdminField("uuid", 1, 6)
_NODEID = AdminField("nodeid", 7)
_APP = AdminField("app", 7, optional=True, labels=((0x01, "Klipper"), (0x07, "Kalico"), (0x11, "Katapult")))

ADMIN_FORMATS = (
    AdminFormat(ADMIN_TO_NODES, 0x00, "query_unassigned", (AdminField("extended", 1, optional=True),)),
    AdminFormat(ADMIN_TO_NODES, 0x01, "set_nodeid", (_UUID, _NODEID)),
    AdminFormat(ADMIN_TO_NODES, 0x02, "request_bootloader", (_UUID,)),
    AdminFormat(ADMIN_TO_NODES, 0x11, "set_bootloader_nodeid", (_UUID, _NODEID)),
    AdminFormat(ADMIN_TO_NODES, 0x12, "clear_bootloader_nodeids"),
    AdminFormat(ADMIN_FROM_NODE, 0x20, "need_nodeid", (_UUID, _APP)),
    AdminFormat(ADMIN_FROM_NODE, 0x21, "have_nodeid", (_UUID, _NODEID)),
)
_BY_OPCODE = {(format.can_id, bytes([format.opcode])): format for format in ADMIN_FORMATS}


class AdminMessage(NamedTuple):
    name: str
    params: Params

    @property
    def node(self) -> int | None:
        return int(self.params["nodeid"]) if "nodeid" in self.params else None

    @property
    def uuid(self) -> int:
        return int(str(self.params["uuid"]), 16) if "uuid" in self.params else NO_UUID


def decode_admin(can_id: int, data: bytes) -> AdminMessage:
    format = _BY_OPCODE.get((can_id, data[:1]))
    if format is None:
        return AdminMessage("unknown_admin" if data else "short_admin", {"data": data.hex()})
    params: Params = {}
    for field in format.fields:
        value = data[field.offset : field.offset + field.size]
        if len(value) < field.size:
            if field.optional:
                continue
            return AdminMessage("short_admin", {"data": data.hex()})
        if field.labels:
            params[field.name] = dict(field.labels).get(value[0], f"?{value[0]}")
        else:
            params[field.name] = value[0] if field.size == 1 else value.hex()
    return AdminMessage(format.name, params)


def admin_fields(can_id: int, data: bytes) -> list[Field]:
    name, params = decode_admin(can_id, data)
    fields = [Field("opcode", name, 0, 1, (), "name")] if data else []
    for field in () if "data" in params else _BY_OPCODE[can_id, data[:1]].fields:
        if field.name in params:
            fields.append(
                Field(field.name, params[field.name], field.offset, field.offset + field.size, (), field.name)
            )
    return with_the_rest(fields, len(data))


def admin_at(packets: Packets, row: int) -> AdminMessage:
    return decode_admin(int(packets.can_id[row]), packets.raw[row])


class Roster:
    """Which uuid holds which node id, as that changes."""

    def __init__(self) -> None:
        # By NodeKey.number; the last is for packets of no node.
        self._uuids = np.full(MAX_BUSES * 256 + 1, NO_UUID, np.int64)

    def stamp(self, packets: Packets) -> None:
        """Give each packet the uuid that its node had at the time."""
        numbers = packets.node_numbers()
        start = 0
        for row in [*np.flatnonzero(packets.kind == Kind.ADMIN).tolist(), len(packets)]:
            packets.uuid[start:row] = self._uuids.take(numbers[start:row])
            if row < len(packets):
                message = admin_at(packets, row)
                packets.uuid[row] = message.uuid
                if message.node is not None:
                    packets.node[row] = message.node
                    self._uuids[packets.key(row).number] = message.uuid
            start = row + 1
