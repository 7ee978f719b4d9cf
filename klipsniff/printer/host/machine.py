"""This machine's files and commands. What cannot be had is None."""

import os
import shutil
import subprocess
from pathlib import Path

ROOT = Path("/")

_COMMAND_SECONDS = 5
_LARGEST_FILE = 1 << 20


def path(name: str) -> Path:
    return ROOT / name.lstrip("/")


def text_of(file: Path, most_bytes: int = _LARGEST_FILE) -> str | None:
    try:
        with file.open("rb") as opened:
            return opened.read(most_bytes).decode(errors="replace").strip()
    except OSError:
        return None


def files(folder: Path, pattern: str) -> list[Path]:
    try:
        return sorted(folder.glob(pattern))
    except OSError:
        return []


def output_of(name: str, *arguments: str) -> str | None:
    # An ordinary user's PATH lacks sbin, where some systems keep `ip`.
    if not (program := shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")):
        return None
    try:
        done = subprocess.run(
            [program, *arguments], stdin=subprocess.DEVNULL, capture_output=True, timeout=_COMMAND_SECONDS, check=True
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return done.stdout.decode(errors="replace")


def user() -> str:
    """Whoever asked, even through sudo."""
    names = (os.environ.get(name) for name in ("SUDO_USER", "USER", "LOGNAME", "USERNAME"))
    return next(filter(None, names), None) or (output_of("id", "-un") or "").strip()


def home() -> Path:
    return Path(os.path.expanduser(f"~{os.environ.get('SUDO_USER', '')}"))


def shown(file: Path) -> str:
    return f"~/{file.relative_to(home())}" if file.is_relative_to(home()) else str(file)
