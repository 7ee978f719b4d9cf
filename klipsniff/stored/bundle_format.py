"""The file that `doctor -o` saves, and how it is read.

Stored format 1 is a zip. `doctor.json` has `format`, `host` (the fields of HostState), `order_in_doubt` (of the
config's sections) and `checks` (for people; they are worked out anew on reading). Where there were any, it also holds
`capture.log` in candump's log format, `node-N.dict`, and the used parts of `klippy.log` and `printer.cfg`.
Format 2 has more fields in `host`. Where one is missing, it counts as not seen.
"""

import dataclasses
import enum
import json
import re
import types
import typing
from pathlib import Path
from typing import Any

from klipsniff.errors import KlipsniffError, cause_of
from klipsniff.printer.host.state import HostState
from klipsniff.sources.archives import open_zip
from klipsniff.stored import flight_folder as flight

FORMAT_VERSION = 2
INDEX = "doctor.json"

_UNPACKED = re.compile(rf"{flight.CAPTURE}|{flight.CONFIG}|{flight.LOG}|node-\d{{1,3}}\.dict")
_LARGEST_MEMBER = 1 << 30
_LARGEST_INDEX = 1 << 20


def is_bundle(path: Path) -> bool:
    try:
        with open_zip(path, str(path)) as archive:
            return INDEX in archive.namelist()
    except (OSError, KlipsniffError):
        return False


def unpack(path: Path, name: str, folder: Path) -> tuple[HostState, bool]:
    """The files go into `folder`, as in a flight. Returns the host, and whether the config's order is in doubt."""
    with open_zip(path, name) as archive:
        for member in archive.infolist():
            limit = _LARGEST_INDEX if member.filename == INDEX else _LARGEST_MEMBER
            if member.file_size > limit:
                raise KlipsniffError(f"{name}: it is damaged, for its {member.filename} is over {limit >> 20:,} MB")
        with archive.open(INDEX) as file:
            found = _read_index(file.read(_LARGEST_INDEX), name)
        archive.extractall(folder, [each for each in archive.namelist() if _UNPACKED.fullmatch(each)])
        return found


def _read_index(text: bytes, name: str) -> tuple[HostState, bool]:
    try:
        index = json.loads(text)
        if index["format"] > FORMAT_VERSION:
            raise KlipsniffError(f"{name}: a later klipsniff saved this (format {index['format']}); upgrade")
        return _restored(HostState, index["host"]), bool(index.get("order_in_doubt"))
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise KlipsniffError(f"{name}: this file of `doctor` is damaged ({cause_of(error)})") from None


def _restored(kind: Any, value: Any) -> Any:
    """A value of JSON as the type that a field declares."""
    base = typing.get_origin(kind) or kind
    arguments = typing.get_args(kind)
    if base is types.UnionType:
        return None if value is None else _restored(arguments[0], value)
    if issubclass(base, enum.Enum):
        return base(value)
    stored: Any = int | float if base is float else base  # the type that JSON gives it
    if dataclasses.is_dataclass(base):
        stored = dict
    if not isinstance(value, stored):
        raise TypeError(f"{value!r:.40} is no {base.__name__}")
    if dataclasses.is_dataclass(base):
        return kind(
            **{name: _restored(own, value[name]) for name, own in kind.__annotations__.items() if name in value}
        )
    if base is dict:
        return {key: _restored(arguments[1], each) for key, each in value.items()}
    return [_restored(arguments[0], each) for each in value] if base is list else value
