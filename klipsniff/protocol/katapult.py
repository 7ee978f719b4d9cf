"""The commands and replies of the Katapult bootloader."""

import struct
from typing import NamedTuple

from klipsniff.protocol.admin import Params
from klipsniff.protocol.spans import Field, with_the_rest

_COMMANDS = {
    0x11: "connect",
    0x12: "send_block",
    0x13: "eof",
    0x14: "request_block",
    0x15: "complete",
    0x16: "get_canbus_id",
}
_REFUSALS = {0xF1: "nack", 0xF2: "error", 0xF3: "busy"}
_ACK = 0xA0
# In bytes. The others have no fixed size.
_SIZES = {"command": 4, "address": 4, "protocol": 4, "start_address": 4, "block_size": 4, "page_count": 4, "uuid": 6}
KATAPULT_PARAMS = (*_SIZES, "mcu", "software", "code", "data")


class KatapultMessage(NamedTuple):
    name: str
    params: Params


def decode_katapult(block: bytes) -> KatapultMessage:
    code = block[2]
    payload = block[4:-4]
    try:
        if code in _REFUSALS:
            return KatapultMessage(_REFUSALS[code], _rest(payload))
        if code == _ACK:
            command = _COMMANDS[_word(payload)]
            return KatapultMessage("ack", {"command": command} | _reply(command, payload[4:]))
        name = _COMMANDS[code]
        return KatapultMessage(name, _addressed(payload) if name.endswith("_block") else _rest(payload))
    except (KeyError, struct.error):
        return KatapultMessage("unknown", {"code": code, "data": payload.hex()})


def katapult_fields(block: bytes, params: Params) -> list[Field]:
    end = len(block) - 4
    payload: list[Field] = []
    for name, value in params.items():
        start = payload[-1].stop if payload else 4
        stop = start + _SIZES[name] if name in _SIZES else end
        if name == "mcu" and "software" in params:
            stop = end - len(block[start:end].partition(b"\0")[2].lstrip(b"\0"))
        if name != "code":
            payload.append(Field(name, value, start, stop, (), name))
    return [
        Field("header", None, 0, 2),
        Field("code", decode_katapult(block).name, 2, 3, (), "name"),
        Field("words", block[3], 3, 4),
        *with_the_rest(payload, end, 4),
        Field("CRC", f"0x{block[end + 1]:02x}{block[end]:02x}", end, end + 2, remark="correct"),
        Field("trailer", None, end + 2, end + 4),
    ]


def _word(payload: bytes) -> int:
    return int(struct.unpack_from("<I", payload)[0])


def _rest(payload: bytes) -> Params:
    return {"data": payload.hex()} if payload else {}


def _addressed(payload: bytes) -> Params:
    return {"address": _word(payload)} | _rest(payload[4:])


def _reply(command: str, payload: bytes) -> Params:
    if command == "connect":
        patch, minor, major, start, size = struct.unpack_from("<BBBxII", payload)
        mcu, _, software = payload[12:].decode(errors="replace").partition("\0")
        params: Params = {
            "protocol": f"{major}.{minor}.{patch}",
            "start_address": start,
            "block_size": size,
            "mcu": mcu,
        }
        return params | ({"software": software.strip("\0")} if software.strip("\0") else {})
    if command == "eof":
        return {"page_count": _word(payload)}
    if command == "get_canbus_id" and len(payload) >= 6:
        return {"uuid": payload[:6].hex()}
    return _addressed(payload) if command.endswith("_block") else _rest(payload)
