"""The running kernel: its version, its support for CAN, and its log."""

import re
from collections import Counter

from klipsniff.printer.host import machine
from klipsniff.printer.host.state import KernelLog, KernelModules

_LARGEST_MODULE_LIST = 16 << 20
_USB_ERROR = re.compile(
    r"(?:gs_usb|usb) (?P<port>\d[\d.-]*)(?::\S+)?(?: \w+)?: .*(?:failed to xmit URB|usb xmit fail|error -71|-EPROTO)"
)
_DISCONNECT = re.compile(r"usb (?P<port>\d[\d.-]*): USB disconnect")
_TIME = re.compile(r"\[ *(\d+\.\d+)\]|\[\w+ \w+ +(\d+) (\d\d):(\d\d):(\d\d)")  # the second is that of `dmesg -T`
_SECONDS_TO_LEAVE = 2.0


def _release() -> str:
    return machine.text_of(machine.path("/proc/sys/kernel/osrelease")) or ""


def version() -> str | None:
    """The numbers alone: the rest of a release can name whoever built it."""
    match = re.match(r"[\d.]*\d", _release())
    return match[0] if match else None


def modules() -> KernelModules:
    folder = machine.path("/lib/modules") / _release()
    lists = [machine.text_of(folder / name, _LARGEST_MODULE_LIST) for name in ("modules.dep", "modules.builtin")]

    def has(module: str, *traces: str) -> bool | None:
        """`traces`: what exists while it is loaded or built in."""
        if any(machine.path(trace).exists() for trace in traces) or any(
            f"/{module}.ko" in (each or "") for each in lists
        ):
            return True
        return None if None in lists else False

    return KernelModules(
        can=has("can-raw", "/sys/module/can_raw", "/proc/net/can"),
        gs_usb=has("gs_usb", "/sys/module/gs_usb", "/sys/bus/usb/drivers/gs_usb"),
        are_for_another_kernel=bool(_release() and not folder.exists() and machine.files(folder.parent, "*")),
    )


def log() -> KernelLog | None:
    text = machine.output_of("dmesg") or machine.output_of(
        "journalctl", "--dmesg", "--quiet", "--no-pager", "--output=short-monotonic"
    )
    return read_log(text) if text else None


def read_log(text: str) -> KernelLog:
    return KernelLog(
        under_voltages=len(re.findall(r"Under-?voltage detected", text, re.I)),
        memory_kills=text.count("Out of memory: Kill"),
        usb_resets=text.count("disabled by hub"),
        disconnects=dict(Counter(_DISCONNECT.findall(text))),
        usb_errors=_usb_errors(text),
    )


def _usb_errors(text: str) -> dict[str, int]:
    """By port. A device that resets or is unplugged fails its last transfers too, so those do not count."""
    errors: Counter[str] = Counter()
    next_disconnect: dict[str, float] = {}
    for line in reversed(text.splitlines()):
        seconds = _seconds(line)
        if disconnect := _DISCONNECT.search(line):
            next_disconnect[disconnect["port"]] = seconds
        elif error := _USB_ERROR.search(line):
            is_leaving = next_disconnect.get(error["port"], float("inf")) - seconds < _SECONDS_TO_LEAVE
            errors[error["port"]] += not is_leaving
    return dict(+errors)


def _seconds(line: str) -> float:
    if not (time := _TIME.match(line)):
        return 0.0
    return float(time[1] or ((int(time[2]) * 24 + int(time[3])) * 60 + int(time[4])) * 60 + int(time[5]))
