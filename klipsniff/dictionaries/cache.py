"""Remembered dictionaries.

Stored format 1: one plain klipper.dict for each, named `UUID-DIGEST.dict`, with `unknown` where no uuid was seen.
There is no index, so there is nothing that two processes could leave inconsistent.
Lists of objects lie beside them.
"""

import contextlib
import re
from pathlib import Path

from klipsniff.dictionaries.matching import Affinity, Candidate
from klipsniff.dictionaries.object_lists import ObjectList, dumped, load_objects
from klipsniff.errors import MAX_DICTIONARY_BYTES, KlipsniffError, Warn, cause_of
from klipsniff.files import cache_home, replacing
from klipsniff.protocol.dictionary import Dictionary, DictionaryError
from klipsniff.protocol.packets import NO_UUID, uuid_text

_NAME = re.compile(r"(?:([0-9a-f]{12})|unknown)-[0-9a-f]+\.dict")


def file_name(dictionary: Dictionary, uuid: int) -> str:
    return f"{uuid_text(uuid) or 'unknown'}-{dictionary.digest}.dict"


def uuid_in_name(name: str) -> int:
    match = _NAME.fullmatch(name)
    return int(match[1], 16) if match and match[1] else NO_UUID


def cache_folder() -> Path:
    return cache_home() / "dictionaries"


class Cache:
    def __init__(self, warn: Warn, writable: bool = True) -> None:
        self.folder = cache_folder()
        self._warn = warn
        self._writable = writable
        self.written: set[Path] = set()
        self.objects_given: dict[int, ObjectList] = {}  # by CRC: the first answer

    def files(self) -> list[Path]:
        try:
            return sorted(path for path in self.folder.iterdir() if _NAME.fullmatch(path.name))
        except FileNotFoundError:
            return []
        except OSError as error:
            self._warn(f"cannot read the dictionary cache {self.folder} ({cause_of(error)})")
            return []

    def candidates(self) -> list[Candidate]:
        found = []
        for path in self.files():
            try:
                with path.open("rb") as file:
                    dictionary = Dictionary.parse(file.read(MAX_DICTIONARY_BYTES + 1))
                found.append(Candidate(dictionary, str(path), Affinity.NOTHING, uuid_in_name(path.name)))
            except (OSError, DictionaryError) as error:
                self._warn(f"ignoring the damaged cache file {path}: {cause_of(error)}")
        return found

    def remember(self, dictionary: Dictionary, uuid: int) -> None:
        self._write(self.folder / file_name(dictionary, uuid), dictionary.json)

    def remember_objects(self, commands: ObjectList, uuid: int, crc: int) -> None:
        self._write(self.folder / f"{uuid_text(uuid) or 'unknown'}-{crc:08x}.objects", dumped(commands))

    def object_files(self, crc: int | None = None) -> list[Path]:
        return sorted(self.folder.glob(f"*-{'*' if crc is None else f'{crc:08x}'}.objects"))

    def objects(self, crc: int) -> ObjectList:
        """The CRC is of the commands themselves, so any node's will do."""
        found: ObjectList = []
        try:
            found = next(map(load_objects, self.object_files(crc)), [])
        except (KlipsniffError, OSError) as error:
            self._warn(f"ignoring a damaged cache file: {error}")
        self.objects_given.setdefault(crc, found)
        return found

    def _write(self, path: Path, content: bytes) -> None:
        if not self._writable:
            return
        self.written.add(path)
        with contextlib.suppress(OSError):
            if path.read_bytes() == content:
                return
        try:
            with replacing(path) as temporary:
                temporary.write_bytes(content)
        except OSError as error:
            self._writable = False
            self.written.discard(path)
            self._warn(f"cannot remember dictionaries in {self.folder} ({cause_of(error)})")
