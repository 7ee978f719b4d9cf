"""Dictionaries from whatever a user points at: a klipper.dict, its zlib form, an image, a capture or a folder."""

import json
import os
from pathlib import Path

from klipsniff.dictionaries.images import dictionaries_in_image, is_katapult
from klipsniff.dictionaries.matching import Affinity, Candidate
from klipsniff.dictionaries.survey import survey
from klipsniff.errors import MAX_DICTIONARY_BYTES, MAX_IMAGE_BYTES, KlipsniffError, Warn, cause_of
from klipsniff.protocol.dictionary import Dictionary, DictionaryError, LimitError
from klipsniff.protocol.packets import uuid_text
from klipsniff.sources.capture import FileSource
from klipsniff.sources.chunks import decompress, peek
from klipsniff.sources.frames import Origin

_MOST_FILES = 2000


def load(path: Path, warn: Warn) -> list[Candidate]:
    if not path.is_dir():
        return _load_file(path)
    found = []
    count = 0
    for folder, subfolders, names in os.walk(path):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        for file in (Path(folder, name) for name in sorted(names) if not name.startswith(".")):
            if (count := count + 1) > _MOST_FILES:
                raise KlipsniffError(f"{path}: holds more than {_MOST_FILES} files, which is the limit")
            try:
                found += _load_file(file) if file.is_file() else []
            except KlipsniffError as error:
                if file.suffix == ".dict":
                    warn(f"{error}; skipped")
    if not found:
        raise KlipsniffError(f"{path}: no file in this folder holds a dictionary")
    return found


def _load_file(path: Path) -> list[Candidate]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_IMAGE_BYTES + 1)
    except FileNotFoundError:
        raise KlipsniffError(f"{path}: no such file") from None
    except OSError as error:
        raise KlipsniffError(f"{path}: cannot read it ({cause_of(error)})") from None
    if not data:
        raise KlipsniffError(f"{path}: the file is empty")
    if unpacked := decompress(data, iter([data]), Origin(str(path))):
        data, _ = peek(unpacked, MAX_DICTIONARY_BYTES + 1)
    try:
        if data[:256].decode(json.detect_encoding(data), "ignore").lstrip()[:1] in ("{", "["):
            dictionaries = _as_json_or_image(data)
        else:
            dictionaries = dictionaries_in_image(data[:MAX_IMAGE_BYTES])
        if not dictionaries and data[:1] == b"\x78" and int.from_bytes(data[:2]) % 31 == 0:
            dictionaries = [Dictionary.unpack(data)]  # to say what is wrong with it
    except DictionaryError as error:
        raise DictionaryError(f"{path}: not a usable dictionary: {error}") from None
    try:
        return [Candidate(each, str(path), Affinity.GIVEN) for each in dictionaries] or _from_capture(path)
    except KlipsniffError:
        if not is_katapult(data):
            raise
        raise KlipsniffError(
            f"{path}: this is the Katapult bootloader, which has no dictionary; give Klipper's out/klipper.bin or .dict"
        ) from None


def _as_json_or_image(data: bytes) -> list[Dictionary]:
    try:
        return [Dictionary.parse(data)]
    except LimitError:
        raise
    except DictionaryError:
        if found := dictionaries_in_image(data):  # an image may happen to start with a brace
            return found
        raise


def _from_capture(path: Path) -> list[Candidate]:
    try:
        learned = survey(FileSource(path)).learned.values()
    except KlipsniffError:
        raise KlipsniffError(
            f"{path}: no dictionary in it; expected a klipper.dict, a firmware image or a capture of a connect"
        ) from None
    if not learned:
        raise KlipsniffError(f"{path}: this capture holds no complete connect, and so no dictionary")
    distinct = {(each.dictionary.digest, each.uuid): each for each in learned}.values()
    return [
        Candidate(
            each.dictionary,
            f"{path} (node {each.key.node}, {uuid_text(each.uuid) or 'no uuid'})",
            Affinity.GIVEN,
            each.uuid,
        )
        for each in distinct
    ]
