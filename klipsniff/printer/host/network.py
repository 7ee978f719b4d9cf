"""The CAN interfaces, as `ip` and sysfs show them."""

import json
import os
from pathlib import Path
from typing import Any

from klipsniff.printer.host import machine
from klipsniff.printer.host.state import Interface
from klipsniff.printer.host.usb import is_behind_a_hub

_ARPHRD_CAN = "280"
_IFF_UP = 1


def can_interfaces() -> list[Interface] | None:
    try:
        links = json.loads(machine.output_of("ip", "-json", "-details", "-statistics", "link", "show") or "")
    except ValueError:
        return _from_sysfs()
    return [_interface(link) for link in links if link.get("link_type") == "can"]


def _from_sysfs() -> list[Interface] | None:
    """BusyBox's `ip` writes no JSON. This lacks the bit rate and the state."""
    if not (folders := machine.files(machine.path("/sys/class/net"), "*")):
        return None
    return [
        _interface(
            {
                "ifname": folder.name,
                "flags": ["UP"] * (int(machine.text_of(folder / "flags") or "0", 16) & _IFF_UP),
                "txqlen": int(machine.text_of(folder / "tx_queue_len") or "0"),
            }
        )
        for folder in folders
        if machine.text_of(folder / "type") == _ARPHRD_CAN
    ]


def _interface(link: dict[str, Any]) -> Interface:
    info = link.get("linkinfo", {})
    stats = link.get("stats64", {})
    data = info.get("info_data", {})
    device = machine.path(f"/sys/class/net/{link['ifname']}/device")
    usb = Path(os.path.realpath(device)).parent
    is_usb = os.path.isfile(usb / "idVendor")
    product = " ".join(filter(None, (machine.text_of(usb / name) for name in ("manufacturer", "product"))))
    driver = Path(os.path.realpath(device / "driver")).name if os.path.islink(device / "driver") else None
    return Interface(
        name=link["ifname"],
        up="UP" in link.get("flags", ()),
        queue=link.get("txqlen", 0),
        state=data.get("state"),
        bitrate=data.get("bittiming", {}).get("bitrate") or None,
        error_counter=max(data.get("berr_counter", {}).values(), default=None),
        times_bus_off=info.get("info_xstats", {}).get("bus_off", 0),
        errors=sum(stats.get(way, {}).get("errors", 0) for way in ("rx", "tx")),
        driver=driver or info.get("info_kind"),
        product=product if is_usb and product else None,
        usb_port=usb.name if is_usb else None,
        behind_a_hub=is_usb and is_behind_a_hub(usb),
        listen_only="LISTEN-ONLY" in data.get("ctrlmode", ()),
        times_passive=info.get("info_xstats", {}).get("error_passive", 0),
        overruns=stats.get("rx", {}).get("over_errors", 0),
    )
