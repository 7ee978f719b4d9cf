"""The folder in which stores are kept for the next question, and its limits."""

import contextlib
import os
import shutil
import tempfile
import time
from pathlib import Path
from typing import IO, NamedTuple

from klipsniff.files import cache_home

MOST_BYTES = 2 * 10**9
SHARE_OF_FREE_SPACE = 0.1

_SUFFIX = ".store"
_UNFINISHED = ".part"
_ABANDONED_SECONDS = 3600  # in case another process now has the number of the one that wrote it


class Kept(NamedTuple):
    path: Path
    size: int
    used: float  # when

    @property
    def capture(self) -> str:
        """The name of the file that it was made from."""
        return self.path.name.rsplit(".", 2)[0]

    @property
    def is_finished(self) -> bool:
        return self.path.suffix == _SUFFIX


def folder() -> Path:
    return cache_home() / "stores"


def path_for(capture: Path, key: str) -> Path:
    return folder() / f"{os.fsencode(capture.name)[:100].decode(errors='ignore')}.{key}{_SUFFIX}"


def kept() -> list[Kept]:
    """The least recently used first."""
    found = []
    with contextlib.suppress(OSError):
        for path in folder().iterdir():
            with contextlib.suppress(OSError):
                if path.suffix in (_SUFFIX, _UNFINISHED):
                    found.append(Kept(path, (status := path.stat()).st_size, status.st_mtime))
    return sorted(found, key=lambda each: each.used)


def limit(stores: list[Kept]) -> int:
    """The space that the stores themselves take counts as free."""
    existing = next(each for each in (folder(), *folder().parents) if each.exists())
    free = shutil.disk_usage(existing).free + sum(each.size for each in stores)
    return min(MOST_BYTES, int(free * SHARE_OF_FREE_SPACE / (1 + SHARE_OF_FREE_SPACE)))


def make_room(own: Path, size: int) -> bool:
    """For the file `own` to grow to this size. False if it cannot be done."""
    stores = kept()
    room = limit(stores) - size
    others = [each for each in stores if each.path != own]
    room -= sum(each.size for each in others if not (each.is_finished or _is_abandoned(each)))
    if room < 0:
        return False
    for each in reversed(others):
        room -= each.size * each.is_finished
        if room < 0 if each.is_finished else _is_abandoned(each):
            remove(each.path)
    return True


def _is_abandoned(part: Kept) -> bool:
    if time.time() - part.used > _ABANDONED_SECONDS:
        return True
    try:
        if os.name == "posix":
            os.kill(int(part.path.name.rsplit(".", 2)[1].partition("-")[0]), 0)
    except PermissionError:
        return False
    except (OSError, ValueError, IndexError, OverflowError):
        return True
    return False


def remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def begin(final: Path) -> tuple[IO[bytes], Path]:
    """A file that `os.replace` can make the store once it is whole."""
    folder().mkdir(mode=0o700, parents=True, exist_ok=True)
    handle, name = tempfile.mkstemp(_UNFINISHED, f"{final.name.rsplit('.', 2)[0]}.{os.getpid()}-", folder())
    return os.fdopen(handle, "w+b"), Path(name)


def open_own(path: Path) -> IO[bytes] | None:
    """Only a file that nobody else can have written."""
    try:
        file = path.open("rb")
    except OSError:
        return None
    status = os.fstat(file.fileno())
    if os.name == "posix" and (status.st_uid != os.geteuid() or status.st_mode & 0o022):
        file.close()
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return file
