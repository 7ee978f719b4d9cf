"""Faults to inject into a bus, and short ways to ask for the verdict on them."""

from support import analyze
from wire import Firmware, Script, save

A = Firmware.lab("a")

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
