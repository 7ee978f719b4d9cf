"""The state of systemd's units. Any user may ask for it."""

import os

from klipsniff.printer.host import machine
from klipsniff.printer.host.state import Unit

FLIGHT_RECORDER = "klipsniff.service"
NETWORKD = "systemd-networkd.service"


def unit(name: str) -> Unit | None:
    """None where systemd does not answer."""
    if os.path.realpath(machine.path(f"/etc/systemd/system/{name}")) == os.devnull:
        return Unit(load="masked", active="inactive")
    text = machine.output_of("systemctl", "show", name, "--property=LoadState,ActiveState,SubState,NRestarts") or ""
    found = dict(line.partition("=")[::2] for line in text.splitlines())
    if "ActiveState" not in found:
        return None
    restarts = found.get("NRestarts", "")
    return Unit(
        load=found.get("LoadState", ""),
        active=found["ActiveState"],
        sub_state=found.get("SubState", ""),
        restarts=int(restarts) if restarts.isdecimal() else 0,
    )


def last_complaint(name: str) -> str | None:
    """Of klipsniff's own unit, where this user may read the journal."""
    text = machine.output_of("journalctl", "--unit", name, "--lines=30", "--output=cat", "--quiet", "--no-pager") or ""
    own = [line for line in text.splitlines() if line.startswith("klipsniff: ") or "Failed " in line or "Error" in line]
    reasons = [line for line in own if "Failed with result" not in line]
    return reasons[-1].removeprefix("klipsniff: ") if reasons else None
