"""The systemd unit that keeps `klipsniff service run` going."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

from klipsniff.errors import KlipsniffError, cause_of
from klipsniff.printer.host import machine, network, systemd
from klipsniff.printer.host.systemd import FLIGHT_RECORDER as UNIT

_SECONDS_TO_FAIL = 3.0
_TEMPLATE = """\
[Unit]
Description=klipsniff flight recorder
# A head start, to hear the boards connect. Klipper does not wait for it.
Before=klipper.service

[Service]
User={user}
ExecStart={command}
# It gives way to Klipper. CPUWeight would switch on a controller that overrides Klipper's own Nice.
Nice=19
CPUSchedulingPolicy=batch
IOSchedulingClass=idle
OOMScoreAdjust=1000
MemoryMax=400M
OOMPolicy=continue
# For the large receive buffer.
AmbientCapabilities=CAP_NET_ADMIN
# Lets a report that is being made finish.
KillMode=mixed
TimeoutStopSec=90
Restart=always
RestartSec=10

[Install]
WantedBy=multi-user.target
"""


def unit_path() -> Path:
    return machine.path(f"/etc/systemd/system/{UNIT}")


def unit_text(channel: str, flights: Path, config: Path | None, log: Path | None, notify: bool) -> str:
    words = [sys.executable, "-P", "-m", "klipsniff", "service", "run", channel]
    for flag, path in (("--flight-recorder", flights), ("--config", config), ("--klippy-log", log)):
        words += [flag, str(path.absolute())] if path else []
    if not notify:
        words.append("--no-notify")
    return _TEMPLATE.format(user=machine.user(), command=" ".join(map(_quoted, words)))


def _quoted(word: str) -> str:
    """By systemd's rules, under which % and $ are expanded even inside quotes."""
    if re.fullmatch(r"[\w./+-]+", word):
        return word
    escaped = word.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
    return '"' + escaped.replace("%", "%%").replace("$", "$$") + '"'


def install(text: str) -> None:
    as_root("tee", str(unit_path()), text=text)
    as_root("systemctl", "daemon-reload")
    as_root("systemctl", "enable", UNIT)
    as_root("systemctl", "restart", UNIT)


def remove() -> None:
    as_root("systemctl", "disable", "--now", UNIT)
    as_root("rm", str(unit_path()))
    as_root("systemctl", "daemon-reload")


def state_words(channel: str) -> str:
    """Just after a start. systemd calls it active at once, so it is given time to fail."""
    time.sleep(_SECONDS_TO_FAIL)
    state = systemd.unit(UNIT)
    if state and state.active != "active":
        why = systemd.last_complaint(UNIT) or "`sudo journalctl -u klipsniff` says why"
        raise KlipsniffError(f"the service is installed, but it has stopped: {why}")
    if not any(each.name == channel and each.up for each in network.can_interfaces() or ()):
        return f"the service has started. {channel} is not up, so it waits for that, and works from the log until then"
    return f"the service has started, and listens to {channel}"


def runs_from_this_environment() -> bool:
    return f"ExecStart={_quoted(sys.executable)} " in (machine.text_of(unit_path()) or "")


def has_systemd() -> bool:
    return machine.path("/run/systemd/system").is_dir()


def as_root(*command: str, text: str | None = None) -> None:
    command = command if os.geteuid() == 0 else ("sudo", *command)
    try:
        status = subprocess.run(command, input=text, stdout=subprocess.DEVNULL, encoding="utf-8").returncode
    except OSError as error:
        raise KlipsniffError(f"cannot run {command[0]} ({cause_of(error)})") from None
    if status:
        raise KlipsniffError(f"`{' '.join(command)}` failed with status {status}")
