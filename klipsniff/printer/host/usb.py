"""The devices on USB that matter to a Klipper printer, from sysfs. No serial number is read."""

import os
from pathlib import Path

from klipsniff.printer.host import machine
from klipsniff.printer.host.state import USB_KINDS, UsbDevice


def usb_devices() -> list[UsbDevice] | None:
    """None if this system does not list them."""
    folders = machine.files(machine.path("/sys/bus/usb/devices"), "*")
    ids = {
        folder: ":".join(machine.text_of(folder / name) or "" for name in ("idVendor", "idProduct"))
        for folder in folders
    }
    if not any(len(each) > 1 for each in ids.values()):
        return None
    return [UsbDevice(own, folder.name, _driver(folder)) for folder, own in ids.items() if own in USB_KINDS]


def is_behind_a_hub(device: Path) -> bool:
    """A hub that can be unplugged. A Raspberry Pi has one on its board, and sysfs calls that one fixed or unknown."""
    hub = device.parent
    if "." not in device.name:
        return False
    return "." in hub.name or machine.text_of(hub / "removable") == "removable"


def _driver(device: Path) -> str | None:
    """A driver binds to one of the device's interfaces, whose folders are named like 1-1.3:1.0."""
    links = (interface / "driver" for interface in machine.files(device, f"{device.name}:*"))
    return next((Path(os.readlink(link)).name for link in links if os.path.islink(link)), None)
