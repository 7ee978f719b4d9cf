"""The commands and replies of the Katapult bootloader."""

import struct
from typing import NamedTuple

from klipsniff.protocol.admin import Params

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
