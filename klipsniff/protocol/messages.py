"""Decode the content of many blocks at once. A block is decoded whole, to its last byte, or not at all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array, Coded, Hex, Values, distinct_values, group_rows, python_values
from klipsniff.protocol.blocks import HEADER_BYTES, MAX_BLOCK, TRAILER_BYTES
from klipsniff.protocol.dictionary import CONVERSION, Dictionary, MessageFormat, Param, Type

Value = int | float | str

LONGEST_INTEGER = 5
_NO_RUN = -1
_LONG_ID = -2


@dataclass(eq=False)
class Messages:
    """The messages of a batch, in order. Each has its parameters side by side in `_values`."""

    formats: list[MessageFormat]
    packet: Array
    format: Array
    size: Array  # in bytes
    _first: Array
    _values: Array  # a buffer stands as the position of its length byte in the payload
    _payload: bytes

    def __len__(self) -> int:
        return len(self.packet)

    @cached_property
    def by_format(self) -> dict[int, Array]:
        return dict(group_rows(self.format))

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        names: dict[str, list[int]] = {}
        for format in self.by_format:
            names.setdefault(self.formats[format].name, []).append(format)
        return names

    def has(self, name: str) -> bool:
        return name in self._by_name

    def select(self, name: str, *params: str) -> tuple[Array, ...]:
        """The messages called `name` that have these integer parameters: their rows, then one array a parameter."""
        parts = []
        for format in self._by_name.get(name, ()):
            places = {param.name: at for at, param in enumerate(self.formats[format].params) if _is_integer(param)}
            if places.keys() >= set(params):
                rows = self.by_format[format]
                first = self._first.take(rows)
                parts.append([rows, *(self._integers(format, places[param], first) for param in params)])
        if not parts:
            return (self.packet[:0], *(self._values[:0],) * len(params))
        if len(parts) == 1:
            return tuple(parts[0])
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        return tuple(column[order] for column in columns)

    def each(self, name: str, *params: str) -> Iterator[tuple[int, ...]]:
        """`select`, row by row."""
        if not self.has(name):
            return iter(())
        return zip(*(column.tolist() for column in self.select(name, *params)), strict=True)

    def integers(self, format: int, place: int, rows: Array) -> Array:
        return self._integers(format, place, self._first.take(rows))

    def _integers(self, format: int, place: int, first: Array) -> Array:
        values: Array = self._values[place:].take(first)
        return values & 0xFFFFFFFF if self.formats[format].params[place].type is Type.UNSIGNED else values

    def buffers(self, place: int, rows: Array) -> list[bytes]:
        payload = self._payload
        return [payload[at + 1 : at + 1 + payload[at]] for at in self._values[self._first[rows] + place].tolist()]

    def params(self, row: int) -> dict[str, Value]:
        index = int(self.format[row])
        format = self.formats[index]
        rows = np.array([row], np.intp)
        values = [self.integers(index, place, rows) for place in range(len(format.params))]
        columns = shown_params(format, values, np.frombuffer(self._payload, np.uint8), 1)
        return {name: python_values(column)[0] for name, column in columns.items()}

    def name(self, row: int) -> str:
        return self.formats[int(self.format[row])].name


def shown_params(format: MessageFormat, values: list[Array], payload: Array, count: int) -> dict[str, Values]:
    """The parameters of `count` messages as users see them: numbers, labels and hex. A debug print has only `text`."""
    columns = {each.name: shown_param(each, own, payload) for each, own in zip(format.params, values, strict=True)}
    if format.kind != "output":
        return columns
    template = CONVERSION.sub(
        lambda match: "%" if match[0] == "%%" else "{}", format.text.replace("{", "{{").replace("}", "}}")
    )
    arguments = [
        [bytes.fromhex(each).decode(errors="backslashreplace") for each in column.tolist()]
        if isinstance(column, Hex)
        else column.tolist()
        for column in columns.values()
    ]
    return {"text": Coded.of([template.format(*(each[at] for each in arguments)) for at in range(count)])}


def shown_param(param: Param, values: Array, payload: Array) -> Values:
    if param.type is Type.BUFFER:
        places = values.astype(np.intp)
        return Hex.within(payload, places + 1, payload.take(places).astype(np.intp))
    if param.labels is None:
        return values
    numbers, codes = distinct_values(values)
    return Coded([param.labels.get(each, f"?{each}") for each in numbers.tolist()], codes)


def integers_at(data: Array, starts: Array, with_stops: bool = True) -> tuple[Array, Array]:
    """The values of the variable-length integers at these places, and where they end."""
    leads = data.take(starts)
    # Bits 6 and 5 of the first byte, both set, make it negative.
    values: Array = (((leads + np.uint8(0x20)) & 0x7F).view(np.int8) - np.int8(0x20)).astype(np.int64)
    stops = starts + 1 if with_stops else starts
    longer = np.flatnonzero(leads >= 0x80)
    places = starts.take(longer)
    sums = values.take(longer)
    for step in range(1, LONGEST_INTEGER):
        if not len(longer):
            break
        following = data[step:].take(places)
        values[longer] = sums = sums << 7 | following & 0x7F
        if with_stops:
            stops[longer] = places + (step + 1)
        more = np.flatnonzero(following >= 0x80)
        longer = longer.take(more)
        places = places.take(more)
        sums = sums.take(more)
    return values, stops


def encoded(value: int) -> bytes:
    """A 32-bit integer as a node writes it."""
    signed = (value + (1 << 31)) % (1 << 32) - (1 << 31)
    size = next((size for size in range(1, LONGEST_INTEGER) if -(1 << 7 * size - 2) <= signed < 3 << 7 * size - 2), 5)
    bits = signed if size < LONGEST_INTEGER else value & 0xFFFFFFFF
    return bytes(bits >> 7 * place & 0x7F | 0x80 * bool(place) for place in reversed(range(size)))


def _is_integer(param: Param) -> bool:
    return param.type is not Type.BUFFER


class _IntegerRuns(NamedTuple):
    """A run is the integers of a message up to and including a buffer's length byte, or up to its end."""

    keys: Array  # sorted: dictionary slot, direction and id
    first_run: Array  # by key
    by_byte: Array  # the same for ids of one byte, by slot, direction and that byte
    integers: Array  # by run, as are the rest
    buffer_follows: Array
    following: Array
    format: Array  # of a message's first run; else -1


class MessageDecoder:
    """Knows any number of dictionaries, each by a slot number."""

    def __init__(self) -> None:
        self.formats: list[MessageFormat] = []
        self._slots: dict[str, int] = {}
        self._first_runs: dict[int, int] = {}
        # Run 0 stands for an unknown id: it overshoots any block.
        self._runs: list[tuple[int, bool, int, int]] = [(MAX_BLOCK, False, _NO_RUN, -1)]
        self._tables: _IntegerRuns | None = None

    def slot(self, dictionary: Dictionary) -> int:
        if dictionary.digest not in self._slots:
            slot = self._slots[dictionary.digest] = len(self._slots)
            for (from_node, number), format in dictionary.formats.items():
                self._first_runs[(slot * 2 + from_node << 36) + number] = len(self._runs)
                self._add_runs(format)
            self._tables = None
        return self._slots[dictionary.digest]

    def _add_runs(self, format: MessageFormat) -> None:
        index = len(self.formats)
        count = 0
        self.formats.append(format)
        for place, param in enumerate(format.params, 1):
            count += 1
            if param.type is Type.BUFFER:
                self._runs.append((count, True, len(self._runs) + 1 if place < len(format.params) else _NO_RUN, index))
                index = -1
                count = 0
        if count or not format.params:
            self._runs.append((count, False, _NO_RUN, index))

    def _lookup(self) -> _IntegerRuns:
        if self._tables is None:
            keys = sorted(self._first_runs)
            first = [*(self._first_runs[key] for key in keys), 0]
            columns = map(np.array, zip(*self._runs, strict=True), (np.intp, bool, np.intp, np.intp))
            by_byte = [
                self._first_runs.get((table << 36) + (byte + 0x20) % 0x80 - 0x20, 0) if byte < 0x80 else _LONG_ID
                for table in range(2 * len(self._slots))
                for byte in range(256)
            ]
            indexes = (np.array(each, np.intp) for each in (first, by_byte))
            self._tables = _IntegerRuns(np.array([*keys, 1 << 62], np.int64), *indexes, *columns)
        return self._tables

    def decode(self, blocks: Sequence[bytes], slots: Array, from_node: Array) -> tuple[Messages, Array]:
        """The messages, whose `packet` is an index into `blocks`, and for each block whether it decoded."""
        runs = self._lookup()
        stream = _Integers(blocks)
        lengths = np.fromiter(map(len, blocks), np.intp, len(blocks))
        stops = np.cumsum(lengths, dtype=np.intp) - TRAILER_BYTES
        sound = np.zeros(len(blocks), bool)
        content = stops - lengths + TRAILER_BYTES + HEADER_BYTES
        start, block, run, token, end = self._walk(stream, content, stops, slots * 2 + from_node, sound)

        counts = runs.integers.take(run) * sound.take(block)
        first = np.cumsum(counts, dtype=np.intp) - counts
        tokens = np.repeat(token - first, counts) + np.arange(counts.sum(), dtype=np.intp)
        ends = stream.ends.take(tokens)
        starts = np.roll(ends, 1) + 1
        starts[first[counts > 0]] = start[counts > 0]  # a buffer before it may end in any byte
        values = stream.values(starts)
        if len(overlong := np.flatnonzero(ends - starts >= LONGEST_INTEGER)):
            sound[block[first.searchsorted(overlong, "right") - 1]] = False
        length_bytes = (first + counts - 1)[runs.buffer_follows[run] & (counts > 0)]
        sound[block[first.searchsorted(length_bytes[starts[length_bytes] != ends[length_bytes]], "right") - 1]] = False
        values[length_bytes] = ends[length_bytes]

        format = runs.format[run]
        size = _sizes(block, end, content, format >= 0)
        if not (kept := (format >= 0) & sound.take(block)).all():
            size = size[kept[format >= 0]]
            block = block[kept]
            format = format[kept]
            first = first[kept]
        return Messages(self.formats, block, format, size, first, values, stream.payload), sound

    def _walk(self, stream: "_Integers", position: Array, stop: Array, table: Array, sound: Array) -> list[Array]:
        """Step through all blocks together, one run at a time. Returns each run's start, block, kind, token and end.

        The arguments have an entry for each block: where its content starts and stops in `stream`, and which table of
        ids it uses. `sound` is set for those whose last message ends exactly at the stop. A token is the number of a
        variable-length integer in the stream. Blocks drop out as they end.
        """
        runs = self._lookup()
        block = np.flatnonzero(position < stop)
        position = position[block]
        stop = stop[block]
        table = table[block].astype(np.intp) << 8
        pending: Array | None = None
        found: list[tuple[Array, ...]] = [(block[:0],) * 5]
        while len(block):
            token = stream.token_at.take(position) + np.intp(1)
            run = runs.by_byte.take(table | stream.bytes.take(position))
            start = position + 1
            # One byte names most messages. A longer id is looked up by its value.
            if len(long := np.flatnonzero(run == _LONG_ID)):
                start[long] = stream.ends[token[long] - 1] + 1
                key = (table[long].astype(np.int64) << 28) + stream.values(position[long])
                at = runs.keys.searchsorted(key)
                run[long] = runs.first_run[at] * (
                    (runs.keys[at] == key) & (start[long] - position[long] <= LONGEST_INTEGER)
                )
            if pending is not None:  # a message goes on after its buffer, with no id
                resumed = pending != _NO_RUN
                run[resumed] = pending[resumed]
                start[resumed] = position[resumed]
                token -= resumed
            position = stream.ends.take(token + runs.integers.take(run) - 1) + 1
            pending = None
            more = False
            if (buffered := runs.buffer_follows.take(run)).any():
                position += stream.bytes[position - 1] * buffered  # the run ended with the buffer's length
                pending = runs.following[run]
                more = pending != _NO_RUN
            found.append((start, block, run, token, position))
            if not (going := position < stop).all():
                sound[block[(position == stop) & np.logical_not(more)]] = True
                going = np.flatnonzero(going)
                block, position, stop, table = (each.take(going) for each in (block, position, stop, table))
                pending = None if pending is None else pending[going]
        return _in_order_of_blocks(found, len(sound))


def _sizes(block: Array, end: Array, content: Array, opens_message: Array) -> Array:
    # The run before it may be of a block that did not decode, and may end anywhere.
    begin = np.where(np.diff(block, prepend=-1) != 0, content.take(block), np.roll(end, 1))
    if opens_message.all():
        return np.asarray(end - begin, np.intp)
    return np.add.reduceat(end - begin, opens_message.nonzero()[0]) if opens_message.any() else end[:0]


class _Integers:
    """Blocks laid end to end, with an index of the bytes that can end a variable-length integer."""

    def __init__(self, blocks: Sequence[bytes]) -> None:
        self.payload = b"".join(blocks) + bytes(2 * MAX_BLOCK)
        self.bytes = np.frombuffer(self.payload, np.uint8)
        is_end = self.bytes < 0x80
        self.ends = is_end.nonzero()[0]
        self.token_at = np.cumsum(is_end, dtype=np.int32) - is_end

    def values(self, starts: Array) -> Array:
        """Of the integers at these places."""
        return integers_at(self.bytes, starts, with_stops=False)[0]


def _in_order_of_blocks(rounds: list[tuple[Array, ...]], blocks: int) -> list[Array]:
    """Join the columns that `_walk` found in each round; the second holds the block. The first round is empty.

    A block has one run in each round until it ends. So a run's place is its block's first place plus its round, and
    nothing needs sorting.
    """
    columns = [np.concatenate(column) for column in zip(*rounds, strict=True)]
    counts = np.bincount(columns[1], minlength=blocks)
    first_places = np.cumsum(counts, dtype=np.intp) - counts
    round_of_run = np.repeat(np.arange(-1, len(rounds) - 1, dtype=np.intp), [len(each[1]) for each in rounds])
    order = np.empty(len(round_of_run), np.intp)
    order[first_places.take(columns[1]) + round_of_run] = np.arange(len(order), dtype=np.intp)
    return [column.take(order) for column in columns]
