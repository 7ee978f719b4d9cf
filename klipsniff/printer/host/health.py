"""The host's power and memory, and the firmware last built on it."""

import re
from pathlib import Path

from klipsniff.printer.host import machine


def throttled() -> int | None:
    text = machine.text_of(machine.path("/sys/devices/platform/soc/soc:firmware/get_throttled"))
    match = re.fullmatch(
        r"(?:throttled=0x)?([0-9a-f]+)\s*", text or machine.output_of("vcgencmd", "get_throttled") or ""
    )
    return int(match[1], 16) if match else None


def free_megabytes() -> int | None:
    match = re.search(r"MemAvailable:\s*(\d+)", machine.text_of(machine.path("/proc/meminfo")) or "")
    return int(match[1]) // 1024 if match else None


def builds(klipper: Path) -> dict[str, int]:
    home = machine.home()
    found = {}
    for name, folder in (("Klipper", klipper), ("Katapult", home / "CanBoot"), ("Katapult", home / "katapult")):
        text = machine.text_of(folder / ".config") or ""
        # Every build has a rate in its settings, whether or not it uses CAN.
        for_can = re.search(r"^CONFIG_(?:CANSERIAL|USBCANBUS)=y", text, re.M)
        if for_can and (rate := re.search(r"^CONFIG_CANBUS_FREQUENCY=(\d{1,9})", text, re.M)):
            found[name] = int(rate[1])
    return found
