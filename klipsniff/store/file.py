"""The store's file: sections end to end, then an index of them. It is disposable, and no stored format.

Every section has a CRC, so damage shows when it is read. Sections that are no columns are pickled; cache.py therefore
opens only files that the user owns.
"""

import io
import pickle
import struct
import threading
import zlib
from collections.abc import Mapping
from typing import IO, Any, NamedTuple

import numpy as np

from klipsniff.store.packing import Recipe, pack, unpack

MOST_BYTES_A_FRAME = 62  # with the index and the summary, 64

_FOOTER = struct.Struct("<QII")  # of the index: its offset, size and CRC


class Damaged(Exception):
    pass


class Place(NamedTuple):
    offset: int
    size: int
    crc: int
    recipe: Recipe | None = None  # None: it is pickled
    is_deflated: bool = False


Places = dict[str, Place]


class StoreFile:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._lock = threading.Lock()  # one thread may read while another adds chunks
        self.size = 0

    def write(self, sections: Mapping[str, Any], frames: int) -> Places:
        """zlib takes as long as all the decoding, so it is used only where the bytes would be too many."""
        parts = {
            name: pack(value) if isinstance(value, np.ndarray) else (None, pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
            for name, value in sections.items()
        }
        excess = sum(len(data) for _, data in parts.values()) - frames * MOST_BYTES_A_FRAME
        places = {}
        for name, (recipe, data) in sorted(parts.items(), key=lambda item: -len(item[1][1])):
            stored = zlib.compress(data, 1) if excess > 0 and len(data) > 1000 else data
            excess -= len(data) - len(stored)
            places[name] = Place(self.size, len(stored), zlib.crc32(stored), recipe, stored is not data)
            self._append(stored)
        return places

    def _append(self, data: bytes) -> None:
        with self._lock:
            self._file.seek(self.size)
            self._file.write(data)
            self._file.flush()
            self.size += len(data)

    def write_index(self, index: object) -> None:
        data = zlib.compress(pickle.dumps(index, pickle.HIGHEST_PROTOCOL), 1)
        self._append(data + _FOOTER.pack(self.size, len(data), zlib.crc32(data)))

    def read(self, place: Place) -> Any:
        try:
            with self._lock:
                self._file.seek(place.offset)
                data = self._file.read(place.size)
        except (OSError, ValueError, OverflowError, MemoryError) as error:
            raise Damaged from error
        if len(data) != place.size or zlib.crc32(data) != place.crc:
            raise Damaged
        data = zlib.decompress(data) if place.is_deflated else data
        return unpack(place.recipe, data) if place.recipe else pickle.loads(data)

    def read_index(self) -> Any:
        try:
            end = self._file.seek(-_FOOTER.size, io.SEEK_END)
            offset, size, crc = _FOOTER.unpack(self._file.read())
        except (OSError, struct.error) as error:
            raise Damaged from error
        if not size or offset + size != end:
            raise Damaged
        return self.read(Place(offset, size, crc, is_deflated=True))
