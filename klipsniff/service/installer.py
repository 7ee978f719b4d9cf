"""What install.sh does once klipsniff's environment exists, and how it is undone.

Each change to one of the owner's files is text added at its end. The environment keeps a list of these, so that exactly
that text can be taken out again.
"""

import json
import os
import re
import shutil
import sys
from pathlib import Path

from klipsniff.errors import Warn
from klipsniff.files import replacing
from klipsniff.printer.host import machine
from klipsniff.service.unit import as_root

_NAME = "klipsniff"  # of the command, the service and the section; Moonraker wants the last two to agree
_SECTION = re.compile(rf"^\[update_manager (?:client )?{_NAME}\]", re.M)
_REMOTE_ORIGIN = re.compile(r"(?:https?://|ssh://|git@)[\w./:@~+-]+")


def _own_command() -> Path:
    return Path(sys.prefix, "bin", _NAME)


def _link_places() -> tuple[Path, Path]:
    return machine.home() / ".local" / "bin" / _NAME, machine.path(f"/usr/local/bin/{_NAME}")


def _is_our_link(path: Path) -> bool:
    return path.is_symlink() and path.readlink() == _own_command()


def put_on_path(warn: Warn) -> None:
    own, shared = _link_places()
    link = own if str(own.parent) in os.environ.get("PATH", "").split(os.pathsep) else shared
    other = shutil.which(_NAME) or (os.path.lexists(link) and str(link))
    if other and os.path.realpath(other) != os.path.realpath(_own_command()):
        warn(f"{other} is another install, and stays as it is. This one is {_own_command()}")
    elif not other and link is own:
        own.parent.mkdir(parents=True, exist_ok=True)
        own.symlink_to(_own_command())
    elif not other:
        as_root("ln", "-s", str(_own_command()), str(shared))


def take_off_path() -> None:
    own, shared = _link_places()
    if _is_our_link(own):
        own.unlink()
    if _is_our_link(shared):
        as_root("rm", str(shared))


def update_section(clone: Path, with_service: bool) -> str | None:
    """None if the clone came from no server that Moonraker could ask."""
    origin = (machine.output_of("git", "-C", str(clone), "remote", "get-url", "origin") or "").strip()
    branch = (machine.output_of("git", "-C", str(clone), "branch", "--show-current") or "").strip()
    if not _REMOTE_ORIGIN.fullmatch(origin) or not branch:
        return None
    options = {
        "type": "git_repo",
        "path": clone,
        "origin": re.sub(r"(?<=://)[^/]*:[^/]*@", "", origin),  # a password stays out of a file that gets posted
        "primary_branch": branch,
        "virtualenv": sys.prefix,
        "requirements": "requirements.txt",
        **({"managed_services": _NAME} if with_service else {"is_system_service": False}),
    }
    return "\n".join([f"[update_manager {_NAME}]", *(f"{name}: {value}" for name, value in options.items()), ""])


def has_update_section(moonraker_conf: Path) -> bool:
    return bool(_SECTION.search(moonraker_conf.read_text(errors="replace")))


def add_update_section(moonraker_conf: Path, section: str) -> None:
    _append(moonraker_conf, f"\n{section}")
    # Moonraker restarts only the services that this file lists. It writes the file itself where there is none.
    allowed = moonraker_conf.parent.parent / "moonraker.asvc"
    if "managed_services" in section and allowed.is_file() and _NAME.encode() not in allowed.read_bytes().split():
        _append(allowed, f"\n{_NAME}")


def undo_additions(warn: Warn) -> None:
    for name, text in reversed(_additions()):
        path = Path(name)
        if not path.is_file():
            continue
        before, found, after = path.read_bytes().rpartition(text.encode())
        if found:
            if _SECTION.search(text):  # options that the owner has added to it must not fall to the section before
                own, bracket, others = after.partition(b"\n[")
                if not after.startswith(b"["):
                    after = re.sub(rb"(?m)^[ \t]*[^#;\s].*\n?", b"", own) + bracket + others
            # What the owner has added since must not join the line before.
            joint = b"\n" if after and not (before.endswith(b"\n") or after.startswith(b"\n")) else b""
            with replacing(path) as temporary:
                temporary.write_bytes(before + joint + after)
        elif _NAME.encode() in after:
            warn(f"{path}: the lines about klipsniff were changed, so they stay; take them out yourself")
    _list_of_additions().unlink(missing_ok=True)


def _list_of_additions() -> Path:
    return Path(sys.prefix, "klipsniff-additions.json")


def _additions() -> list[tuple[str, str]]:
    return json.loads(_list_of_additions().read_text()) if _list_of_additions().exists() else []


def _append(path: Path, text: str) -> None:
    _list_of_additions().write_text(json.dumps([*_additions(), (str(path.absolute()), text)]))
    with path.open("ab") as file:
        file.write(text.encode())
