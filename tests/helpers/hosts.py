"""A printer's host in a folder: its files, and stand-ins for the commands that `doctor` runs."""

import json
from pathlib import Path

from support import CAPTURES, text_of

LOG = text_of(CAPTURES / "host-stalled.klippy.log.gz")
SOUND_LOG = LOG[: LOG.rindex("\nStats", 0, LOG.index("Transition to")) + 1]
CONFIG = LOG[LOG.index("[mcu]") : LOG.index("=======================")]


def put(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def install_printer(home, name="printer_data", config=CONFIG, log=SOUND_LOG):
    put(home / name / "logs" / "klippy.log", log)
    return put(home / name / "config" / "printer.cfg", config)


class Host:
    """A sound Raspberry Pi with a USB adapter, until it is told otherwise."""

    def __init__(self, root, home):
        self.root, self.home = Path(root), home
        self.link()
        self.file("proc/sys/kernel/osrelease", "6.12.47+rpt-rpi-v8")
        self.file("proc/meminfo", "MemAvailable:     716800 kB")
        self.command("vcgencmd", "throttled=0x0")
        self.command("dmesg", "[ 9.1] usb 1-1.2: USB disconnect, device number 4")
        self.command("journalctl", "")
        self.unit("not-found", "inactive")
        self.file("sbin/ifup", "")
        self.file("etc/network/interfaces", "source /etc/network/interfaces.d/*")
        usb = self.file("sys/devices/usb1/1-1.3/idVendor", "1d50").parent
        self.file("sys/devices/usb1/1-1.3/product", "candleLight USB to CAN adapter")
        (usb / "1-1.3:1.0").mkdir()
        (usb / "1-1.3:1.0" / "driver").symlink_to("../../gs_usb")
        (self.file("sys/class/net/can0/type", "280").parent / "device").symlink_to(usb / "1-1.3:1.0")

    def file(self, name, text):
        return put(self.root / name, text)

    def command(self, name, output, status=0):
        answer, calls = self.file(f"answers/{name}", output), self.root / "calls"
        self.file(f"bin/{name}", f'#!/bin/sh\necho {name} "$@" >>{calls}\ncat {answer}\nexit {status}\n').chmod(0o755)

    def unit(self, load, active, sub_state="", restarts=0):
        """What `systemctl show` says of any unit."""
        self.command("systemctl", f"LoadState={load}\nActiveState={active}\nSubState={sub_state}\nNRestarts={restarts}")

    def usb(self, id, port="1-1.4", driver=None):
        folder = self.file(f"sys/bus/usb/devices/{port}/idVendor", id[:4]).parent
        self.file(f"sys/bus/usb/devices/{port}/idProduct", id[5:])
        (folder / f"{port}:1.0").mkdir()
        if driver:
            (folder / f"{port}:1.0" / "driver").symlink_to(f"../../{driver}")

    def modules(self, *names):
        self.file("lib/modules/6.12.47+rpt-rpi-v8/modules.builtin", "kernel/fs/ext4/ext4.ko")
        self.file("lib/modules/6.12.47+rpt-rpi-v8/modules.dep", "".join(f"kernel/{name}.ko.xz:\n" for name in names))

    def adapter(self, name, device, driver="gs_usb", manufacturer=None):
        """`device` is its folder under sys/devices."""
        folder = self.root / "sys/devices" / device
        if manufacturer:
            put(folder / "idVendor", "1d50")
            put(folder / "manufacturer", manufacturer)
            folder /= f"{folder.name}:1.0"
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "driver").symlink_to(f"../../{driver}")
        link = self.file(f"sys/class/net/{name}/type", "280").parent / "device"
        link.unlink(missing_ok=True)
        link.symlink_to(folder)

    def link(self, name="can0", up=True, queue=128, bitrate=1_000_000, state="ERROR-ACTIVE", others=(), **counts):
        data = {"state": state, "bittiming": {"bitrate": bitrate}, "ctrlmode": counts.pop("ctrlmode", [])}
        link = {"flags": ["UP"] * up, "txqlen": queue, "link_type": "can", "stats64": {"rx": counts}}
        link["linkinfo"] = {"info_kind": "can", "info_data": data, "info_xstats": counts}
        self.command("ip", json.dumps([link | {"ifname": each} for each in (name, *others) if each]))
