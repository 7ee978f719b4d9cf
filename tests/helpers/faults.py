"""Faults to inject into a bus, and short ways to ask for the verdict on them."""

from simulation import NO_ACK
from support import analyze
from wire import Firmware, Script, katapult, save

A = Firmware.lab("a")

UUID = bytes.fromhex("0102030405aa")
STUFF_ERROR = bytes.fromhex("0000040a00000000")


def diagnose(tmp_path, frames, *options):
    return analyze(save(tmp_path / "capture", frames), "--no-cache", *options)


def cause(result):
    return result["verdict"]["cause"], result["verdict"]["node"]


def merged(*parts):
    return sorted((frame for part in parts for frame in part), key=lambda frame: frame.time)


LINK_FAULTS = {
    "drop": "host_frames_dropped",
    "cut": "host_frames_dropped",
    "miss": "node_missed_frames",
    "lose": "node_frames_lost",
    "swap": "frames_reordered",
    "double": "frames_duplicated",
}


def running(seconds=3, script=None):
    script = script or Script().connect(A)
    for _ in range(seconds):
        script.exchange(A.message("get_clock"), A.message("clock", int(script.time * A.frequency))).wait(0.98)
    return script


def query(script, *replies):
    script.raw(0x3F0, b"\0")
    for uuid, application in replies:
        script.raw(0x3F1, b"\x20" + uuid + bytes([application]))
    return script.wait(5)


def refused(script):
    for _ in range(16):
        script.raw(*NO_ACK)
    return script


def flash(*steps, before=()):
    """Each step is a command, its payload, and the reply: bytes for an ack's, a refusal's code, or None."""
    script = query(Script(129), *before) if before else Script(129)
    script.raw(0x3F0, b"\x11" + UUID + b"\x81")
    for command, payload, reply in steps:
        script.send(katapult(command, payload))
        if reply is not None:
            script.answer(
                katapult(reply) if isinstance(reply, int) else katapult(0xA0, bytes([command, 0, 0, 0]) + reply)
            )
        script.wait(0.01 if reply else 2.5)
    return script.wait(3)


ADDRESS = (0x08002000).to_bytes(4, "little")
CONNECT = 0x11, b"", b"\0\1\1\0" + ADDRESS + (64).to_bytes(4, "little") + b"stm32g0b1xx\0"
WRITE, EOF, COMPLETE = (0x12, ADDRESS + bytes(64), ADDRESS), (0x13, b"", b"\1\0\0\0"), (0x15, b"", b"")
READ, UNHEARD = (0x14, ADDRESS, ADDRESS + bytes(64)), [(0x11, b"", None)] * 5
