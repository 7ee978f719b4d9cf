"""The flight recorder as a systemd service."""

import os
import re
import subprocess
import sys
from pathlib import Path

from klipsniff.errors import KlipsniffError, cause_of
from klipsniff.printer.host import machine
from klipsniff.printer.host.systemd import FLIGHT_RECORDER as UNIT

_TEMPLATE = """\
[Unit]
Description=klipsniff flight recorder

[Service]
User={user}
ExecStart={command}
Nice=19
CPUSchedulingPolicy=batch
IOSchedulingClass=idle
# For the large receive buffer.
AmbientCapabilities=CAP_NET_ADMIN
# Lets a report that is being made finish.
KillMode=mixed
# Until the interface is up.
Restart=always
RestartSec=10

[Install]
WantedBy=multi-user.target
"""


def unit_path() -> Path:
    return machine.path(f"/etc/systemd/system/{UNIT}")


def unit_text(channel: str, flights: Path, config: Path | None, log: Path | None) -> str:
    words = [sys.executable, "-P", "-m", "klipsniff", "live", channel, "--quiet"]
    for flag, path in (("--flight-recorder", flights), ("--config", config), ("--klippy-log", log)):
        words += [flag, str(path.absolute())] if path else []
    return _TEMPLATE.format(user=machine.user(), command=" ".join(map(_quoted, words)))


def _quoted(word: str) -> str:
    """By systemd's rules, under which % and $ are expanded even inside quotes."""
    if re.fullmatch(r"[\w./+-]+", word):
        return word
    escaped = word.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
    return '"' + escaped.replace("%", "%%").replace("$", "$$") + '"'


def install(text: str) -> None:
    _as_root("tee", str(unit_path()), text=text)
    _as_root("systemctl", "daemon-reload")
    _as_root("systemctl", "enable", UNIT)
    _as_root("systemctl", "restart", UNIT)


def remove() -> None:
    _as_root("systemctl", "disable", "--now", UNIT)
    _as_root("rm", str(unit_path()))
    _as_root("systemctl", "daemon-reload")


def has_systemd() -> bool:
    return machine.path("/run/systemd/system").is_dir()


def _as_root(*command: str, text: str | None = None) -> None:
    command = command if os.geteuid() == 0 else ("sudo", *command)
    try:
        status = subprocess.run(command, input=text, stdout=subprocess.DEVNULL, encoding="utf-8").returncode
    except OSError as error:
        raise KlipsniffError(f"cannot run {command[0]} ({cause_of(error)})") from None
    if status:
        raise KlipsniffError(f"`{' '.join(command)}` failed with status {status}")
