"""What brings a CAN interface up at boot: ifupdown (interfaces(5)) or systemd-networkd (systemd.network(5))."""

import re
from fnmatch import fnmatchcase
from pathlib import PurePosixPath

from klipsniff.printer.host import machine, systemd
from klipsniff.printer.host.state import NetworkSetup, SetupFault

INTERFACES = "/etc/network/interfaces"

_FILES = ("network/interfaces", "network/interfaces.d/*", "systemd/network/*", "udev/rules.d/*.rules")
_QUEUE = re.compile(r"^[^#\n]*(?:txqueuelen|tx_queue_len|TransmitQueueLength)", re.M)
_NAMES = re.compile(r'^\s*(?:Original)?Name\s*=(.*)|KERNEL\s*==\s*"(.*?)"', re.M)


def setup_of(name: str) -> NetworkSetup:
    texts = {
        f"/{file.relative_to(machine.ROOT).as_posix()}": machine.text_of(file) or ""
        for pattern in _FILES
        for file in machine.files(machine.path("/etc"), pattern)
    }
    ifupdown = [file for file, text in texts.items() if re.search(rf"^\s*iface\s+{re.escape(name)}\s", text, re.M)]
    matching = [file for file, text in texts.items() if _is_about(text, name)]
    networkd = [file for file in matching if file.endswith(".network")]
    queue_file = next((file for file in ifupdown + matching if _QUEUE.search(texts[file])), None)
    fault = _ifupdown_fault(name, ifupdown[0], texts) if ifupdown else None
    if ifupdown and not (networkd and fault):
        return NetworkSetup("ifupdown", ifupdown[0], queue_file, fault)
    if networkd:
        return NetworkSetup("networkd", networkd[0], queue_file, _networkd_fault(name, texts[networkd[0]]))
    return NetworkSetup(queue_file=queue_file)


def _is_about(text: str, name: str) -> bool:
    """Of a file of systemd or udev."""
    globs = [glob for pair in _NAMES.findall(text) for glob in re.split(r"[\s|]", "".join(pair))]
    return any(fnmatchcase(name, glob) for glob in globs) or bool(re.search(r"^\s*Type\s*=\s*can\b", text, re.M))


def _ifupdown_fault(name: str, file: str, texts: dict[str, str]) -> SetupFault | None:
    if not any(machine.path(f"{folder}/ifup").exists() for folder in ("/sbin", "/usr/sbin")):
        return SetupFault.NO_IFUPDOWN
    if file != INTERFACES and not _is_sourced(file, texts.get(INTERFACES, "")):
        return SetupFault.NOT_SOURCED
    started = rf"^\s*(?:auto|allow-hotplug|allow-auto)\b.*\s{re.escape(name)}(?!\S)"
    return None if any(re.search(started, text, re.M) for text in texts.values()) else SetupFault.NOT_STARTED


def _is_sourced(file: str, interfaces: str) -> bool:
    for keyword, argument in re.findall(r"^\s*(source(?:-directory)?)\s+(\S+)", interfaces, re.M):
        pattern = PurePosixPath(INTERFACES).parent / argument
        if keyword == "source" and fnmatchcase(file, str(pattern)):
            return True
        # This one takes only names without a dot.
        if keyword != "source" and re.fullmatch(rf"{re.escape(str(pattern))}/[\w-]+", file):
            return True
    return False


def _networkd_fault(name: str, text: str) -> SetupFault | None:
    unit = systemd.unit(systemd.NETWORKD)
    if unit and unit.load == "masked":
        return SetupFault.NETWORKD_MASKED
    if unit and unit.active != "active":
        return SetupFault.NETWORKD_STOPPED
    if re.search(r"^\s*RestartSec\s*=", text, re.M):
        return SetupFault.ASKS_FOR_RESTARTS
    index = machine.text_of(machine.path(f"/sys/class/net/{name}/ifindex"))
    if "ADMIN_STATE=failed" in (machine.text_of(machine.path(f"/run/systemd/netif/links/{index}")) or ""):
        return SetupFault.NETWORKD_FAILED
    return None if unit else SetupFault.NETWORKD_UNKNOWN
