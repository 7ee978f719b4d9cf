"""What Moonraker tells of its host. An answer of an odd shape counts as not seen."""

import re
from typing import Any, TypeVar

from klipsniff.printer.config import Config, interfaces_named
from klipsniff.printer.config_mistakes import mistakes_in
from klipsniff.printer.host.state import USB_KINDS, HostState, Interface, NetworkSetup, UsbDevice
from klipsniff.printer.options import INTERFACE_NAME
from klipsniff.remote.client import Endpoint, Moonraker

Value = TypeVar("Value")


def found_in(answer: Any, kind: type[Value], *keys: str) -> Value | None:
    for key in keys:
        answer = answer.get(key) if isinstance(answer, dict) else None
    return answer if isinstance(answer, kind) else None


def host_state(server: Moonraker, klippy_running: bool, config: Config | None, lacking: dict[str, str]) -> HostState:
    system = found_in(server.optional(Endpoint.SYSTEM), dict, "system_info")
    load = server.optional(Endpoint.LOAD)
    kernel = re.match(r"\d{1,3}\.\d{1,3}(?:\.\d{1,4})?", found_in(system, str, "distribution", "kernel_version") or "")
    free_kilobytes = found_in(load, int, "system_memory", "available")
    interfaces = _interfaces(found_in(system, dict, "canbus"))
    names = interfaces_named(config) if config else [each.name for each in interfaces or ()]
    return HostState(
        klippy_running=klippy_running,
        interfaces=interfaces,
        setups=dict.fromkeys(names, NetworkSetup()),
        kernel=kernel[0] if kernel else None,
        throttled=found_in(load, int, "throttled_state", "bits"),
        free_megabytes=None if free_kilobytes is None else free_kilobytes // 1024,
        lacking=lacking | dict.fromkeys(("bus", "state"), "Moonraker does not show it."),
        usb_devices=_usb_devices(found_in(server.optional(Endpoint.USB), list, "usb_devices")),
        config_mistakes=mistakes_in(config) if config else [],
    )


def _interfaces(listed: dict[str, Any] | None) -> list[Interface] | None:
    """Moonraker lists only those that are up."""
    if listed is None:
        return None
    interfaces = []
    for name, own in listed.items():
        driver = re.fullmatch(r"(?!unknown)\w{1,20}", found_in(own, str, "driver") or "", re.A)
        bitrate = max(found_in(own, int, "bitrate") or 0, 0) or None
        if re.fullmatch(INTERFACE_NAME, name):
            queue = found_in(own, int, "tx_queue_len")
            interfaces.append(Interface(name, True, queue, bitrate=bitrate, driver=driver[0] if driver else None))
    return interfaces


def _usb_devices(listed: list[Any] | None) -> list[UsbDevice] | None:
    if listed is None:
        return None
    ids = (f"{found_in(each, str, 'vendor_id')}:{found_in(each, str, 'product_id')}".lower() for each in listed)
    return [UsbDevice(each, port="") for each in ids if each in USB_KINDS]
