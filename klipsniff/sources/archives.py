"""Open a zip, and say plainly what is wrong with one that cannot be read."""

import contextlib
import errno
import io
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from klipsniff.errors import KlipsniffError, cause_of
from klipsniff.sources.chunks import Chunks, salvage
from klipsniff.sources.frames import Origin


@contextlib.contextmanager
def open_zip(path: Path, name: str) -> Iterator[zipfile.ZipFile]:
    """`name` is the file's, as the user knows it."""
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, OSError) as error:
        # An offset that points before the file's start gives EINVAL. Any other such error is the disk's.
        if isinstance(error, OSError) and error.errno not in (errno.EINVAL, None):
            raise
        is_sound = "encrypted" in str(error) or "compression method" in str(error)
        what = "cannot open the zip" if is_sound else "cannot open the zip, because it is damaged"
        raise KlipsniffError(f"{name}: {what} ({cause_of(error)})") from None


def files_in(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX/" not in name]


def member_chunks(archive: zipfile.ZipFile, name: str, origin: Origin) -> Chunks:
    """As much of it as can be unpacked."""
    with archive.open(name) as member:
        assert isinstance(member, io.BufferedIOBase)
        yield from salvage(member, origin)
