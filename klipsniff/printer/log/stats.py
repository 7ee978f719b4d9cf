"""The `Stats` lines of a run, as columns."""

import math
from collections.abc import Sequence

import numpy as np

from klipsniff.columns import Array

HOST = ""
BUS_STATES = ("active", "warn", "passive", "off")
OF_AN_MCU = ("bytes_write", "bytes_read", "bytes_retransmit", "bytes_invalid", "send_seq", "srtt", "rto")
OF_A_NODE = ("rx_error", "tx_error", "tx_retries", "bus_state")
OF_THE_HOST = ("sysload", "cputime", "memavail", "buffer_time", "sd_pos")
TEMPERATURE = "temp"
TARGET = "target"
FIELDS = (*OF_AN_MCU, *OF_A_NODE, *OF_THE_HOST, TEMPERATURE, TARGET)  # that the diagnosis needs
_ALSO_OF_THE_HOST = ("gcodein", "print_time", "print_stall")

_NUMBERS = b"0123456789.-"
_WIDEST = 15
_MOST_COLUMNS = 1000
_TIME = HOST, "time"

Field = tuple[str, str]  # whose, and its name


class Stats:
    """A column for each field of each owner, with a row for each line."""

    def __init__(self) -> None:
        self._parts: list[tuple[Array, dict[Field, Array]]] = []
        self._columns: dict[Field, Array] = {}
        self.line: Array = np.zeros(0, np.int64)

    def __len__(self) -> int:
        return len(self.line)

    @property
    def time(self) -> Array:
        return self.get(*_TIME)

    @property
    def mcus(self) -> list[str]:
        return self.owners("bytes_write")

    @property
    def fields(self) -> list[Field]:
        return [field for field in self._columns if field != _TIME]

    def owners(self, field: str) -> list[str]:
        return [owner for owner, name in self._columns if name == field]

    def get(self, owner: str, name: str) -> Array:
        """NaN where a line lacks it."""
        column = self._columns.get((owner, name))
        return np.full(len(self), np.nan, np.float64) if column is None else column

    def rises(self, owner: str, name: str) -> Array:
        """By how much a counter is above the line before. What it stood at in the first line is not a rise."""
        rises: Array = np.fmax(np.diff(self.get(owner, name), prepend=np.nan), 0)
        return rises

    def last(self, owner: str, name: str, until: float = math.inf) -> float:
        values = self.get(owner, name)[self.time <= until]
        known = values[~np.isnan(values)]
        return float(known[-1]) if len(known) else math.nan

    def add(self, numbers: Sequence[int], lines: Sequence[bytes], every_field: bool) -> None:
        """Lines that differ only in their digits have their values in the same order, and are read together."""
        alike: dict[bytes, list[int]] = {}
        for index, line in enumerate(lines):
            alike.setdefault(line.translate(None, _NUMBERS), []).append(index)
        line_numbers = np.array(numbers, np.int64)
        for own in alike.values():
            self._parts.append((line_numbers[own], _columns([lines[at] for at in own], every_field)))

    def close(self) -> None:
        parts = self._parts
        self._parts = []
        if not parts:
            return
        self.line = np.sort(np.concatenate([lines for lines, _ in parts]))
        while parts:
            lines, columns = parts.pop(0)
            rows = self.line.searchsorted(lines)
            for field, values in columns.items():
                if field not in self._columns and len(self._columns) < _MOST_COLUMNS:
                    self._columns[field] = np.full(len(self), np.nan, values.dtype)
                if field in self._columns:
                    self._columns[field][rows] = values


def _columns(lines: list[bytes], every_field: bool) -> dict[Field, Array]:
    text = np.frombuffer(b" ".join([*lines, b" " * (_WIDEST + 2)]), np.uint8)
    starts = np.cumsum([0, *(len(line) + 1 for line in lines[:-1])], dtype=np.intp)
    signs = np.flatnonzero(text == ord("=")).reshape(len(lines), lines[0].count(b"="))
    wanted = {}
    columns = {_TIME: _numbers(text, starts + len("Stats "), ord(":"))}
    owner = HOST
    place = 0
    for word in lines[0].decode(errors="replace").split(" ")[2:]:
        name, sign, value = word.partition("=")
        if word.endswith(":"):
            owner = word[:-1]
        elif sign and name == "bus_state":
            state = BUS_STATES.index(value) if value in BUS_STATES else np.nan
            columns[owner.removeprefix("canstat_"), name] = np.full(len(lines), state, np.float64)
        elif sign and name in OF_A_NODE:
            wanted[owner.removeprefix("canstat_"), name] = place
        elif sign and (every_field or name in FIELDS):
            wanted[HOST if name in OF_THE_HOST or name in _ALSO_OF_THE_HOST else owner, name] = place
        place += word.count("=")
    values = _numbers(text, signs[:, list(wanted.values())].T.ravel() + 1, ord(" ")).reshape(len(wanted), len(lines))
    # The last value of a line that was cut short may have lost digits.
    whole = b" sysload=" in lines[0]
    for (field, at), column in zip(wanted.items(), values, strict=True):
        if whole or at < place - 1:
            columns[field] = column.astype(np.float64 if field[1] in FIELDS else np.float32)  # those are only drawn
    return columns


def _numbers(text: Array, starts: Array, end: int) -> Array:
    """The decimal numbers that run from `starts` to the byte `end`, digit by digit. NaN for anything else."""
    negative = text[starts] == ord("-")
    values = np.zeros(len(starts), np.float64)
    scale = np.ones(len(starts), np.float64)
    going = np.arange(len(starts), dtype=np.intp)
    fraction = np.zeros(len(starts), bool)
    places = starts + negative
    values[text[places] == end] = np.nan
    for _ in range(_WIDEST):
        letters = text[places]
        if not (more := letters != end).all():
            going = going[more]
            places = places[more]
            letters = letters[more]
            fraction = fraction[more]
        digits = letters - np.uint8(ord("0"))
        point = letters == ord(".")
        values[going] = np.where(point, values[going], values[going] * 10 + np.where(digits < 10, digits, np.nan))
        scale[going[fraction]] *= 10
        fraction = fraction | point
        places = places + 1
    values[going] = np.nan
    numbers: Array = np.where(negative, -values, values) / scale
    return numbers


def number(word: bytes | str) -> float:
    try:
        return value if abs(value := float(word)) < 1e20 else math.nan
    except ValueError:
        return math.nan
