"""What klipsniff's pcapng holds beside its frames, so that it decodes alike where the printer is unknown.

Stored format 2 of the annotated pcapng has blocks of the type `pcap.ENCLOSURE_BLOCK`. Each is a JSON object, packed
with zlib, and comes before the frames that it is about. It has one of these keys:

    format      with `extent`; `boards`, each with `node`, `uuid` and `name`; and `uses`, each with `bus`, `node`,
                `line` (from which it holds), `dictionary` (its number) and `inferred`
    dictionary  its number, with `content`: a klipper.dict
    rows        lists with an entry for each row: `place`, then any of ROW_NUMBERS, ROW_FLAGS, `object` and `detail`.
                Those two are numbers in the lists `objects` and `details`, which stand beside `rows`

A row's values are enclosed, and not worked out again, because most rest on the config or on traffic that was cut away.
"""

import json
import zlib
from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from klipsniff.columns import Array
from klipsniff.dictionaries.matching import DictionaryChoice
from klipsniff.errors import KlipsniffError, cause_of
from klipsniff.printer.printer import Printer
from klipsniff.protocol.dictionary import Dictionary
from klipsniff.sources.frames import Extent, Origin

FORMAT_VERSION = 2
ROW_NUMBERS = ("lead_time", "round_trip", "reply_time", "signal_value")
ROW_FLAGS = ("retransmit", "nak")

_MOST_BYTES = 16 << 20  # of one block, unpacked
_SOURCE = "the pcapng itself"

Json = dict[str, Any]


class EnclosedRows(NamedTuple):
    places: Array  # sorted
    columns: dict[str, Array]
    objects: list[list[str | None]]  # the text, the name and the unit of each
    details: list[tuple[str, Json | None, str | None]]  # the text, the fields and the name


def packed(document: Json) -> bytes:
    return zlib.compress(json.dumps(document, separators=(",", ":")).encode(), 1)


def row_places(first_lines: Array, first_bytes: Array, starts: Array) -> Array:
    """A number for each row that stays the same in any cut: where its block begins, and where it begins in that."""
    places: Array = first_lines.astype(np.int64) << 16 | first_bytes.astype(np.int64) << 8 | starts
    return places


class Enclosure:
    def __init__(self, origin: Origin, printer: Printer) -> None:
        self._origin = origin
        self._printer = printer
        self._uses: list[tuple[str, int, int, int, bool]] = []
        self._dictionaries: dict[int, Dictionary] = {}
        self.rows: deque[EnclosedRows] = deque(maxlen=10_000)

    def take(self, blocks: Iterable[bytes]) -> None:
        for block in blocks:
            try:
                self._read(json.loads(zlib.decompressobj().decompress(block, _MOST_BYTES)))
            except (
                zlib.error,
                ValueError,
                LookupError,
                TypeError,
                ArithmeticError,
                RecursionError,
                KlipsniffError,
            ) as error:
                if not any("enclosed" in each for each in self._origin.remarks):
                    self._origin.remarks.append(f"some of the names enclosed in it cannot be read ({cause_of(error)})")

    def choices(self, bus: int, node: int) -> list[tuple[int, DictionaryChoice]]:
        """Each with the line from which it holds."""
        return [
            (line, DictionaryChoice(self._dictionaries[number], _SOURCE, tied=not inferred, inferred=inferred))
            for name, own, line, number, inferred in self._uses
            if (name, own) == (self._origin.buses[bus], node) and number in self._dictionaries
        ]

    def _read(self, document: Json) -> None:
        if "format" in document:
            self._read_head(document)
        elif "dictionary" in document:
            self._dictionaries[int(document["dictionary"])] = Dictionary.parse(json.dumps(document["content"]).encode())
        elif "rows" in document:
            self.rows.append(_rows(document))

    def _read_head(self, document: Json) -> None:
        self._origin.extent = Extent(document["extent"])
        self._uses = [
            (str(each["bus"]), int(each["node"]), _line(each["line"]), int(each["dictionary"]), bool(each["inferred"]))
            for each in document["uses"]
        ]
        for board in document["boards"]:
            uuid = int(board["uuid"], 16) & (1 << 48) - 1
            self._printer.numbered.setdefault(int(board["node"]), uuid)
            if name := _text(board["name"]):
                self._printer.names.setdefault(uuid, name)


def _line(value: Any) -> int:
    return int(np.array(value, np.int64))


def _text(value: Any) -> str | None:
    return None if value is None else str(value).encode(errors="replace").decode()


def _rows(document: Json) -> EnclosedRows:
    lists = document["rows"]
    objects = [[_text(text), _text(name), _text(unit)] for text, name, unit in document["objects"]]
    details = [(_text(text) or "", fields and dict(fields), _text(name)) for text, fields, name in document["details"]]
    places = np.array(lists["place"], np.int64).reshape(-1)
    order = places.argsort()
    types = dict.fromkeys(ROW_NUMBERS, np.float64) | dict.fromkeys((*ROW_FLAGS, "object", "detail"), np.int32)
    columns: dict[str, Array] = {
        name: np.array(lists[name], types[name]).reshape(len(places))[order] for name in types if name in lists
    }
    for name, values in (("object", objects), ("detail", details)):
        if not ((columns[name] >= -1) & (columns[name] < len(values))).all():
            raise ValueError(f"a row's {name} is missing")
    return EnclosedRows(places[order], columns, objects, details)
