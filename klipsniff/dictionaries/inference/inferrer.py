"""Follow one session of one node: learn names where blocks stay unread, and take back any that a block disproves."""

import json
from collections import Counter
from dataclasses import replace

import numpy as np

from klipsniff.columns import Array
from klipsniff.dictionaries.inference import shapes
from klipsniff.dictionaries.inference.dumped import Dumped
from klipsniff.dictionaries.inference.rules import RULES, ticks_a_second
from klipsniff.dictionaries.inference.window import Id, Names, ParsedBlock, RecentTraffic, fits, integers_of
from klipsniff.protocol.blocks import MAX_IN_FLIGHT
from klipsniff.protocol.dictionary import IDENTIFY_ONLY, Dictionary
from klipsniff.protocol.messages import MessageDecoder
from klipsniff.protocol.packets import Packets

_BEFORE, _AFTER = 1200, 1800  # blocks around an unread one: ten seconds of homing, or a minute of printing
_KEPT_UNREAD = 4000
_WALKED_AT_ONCE = 400
_TRIES_AT_ONCE = 3
_PATIENCE = 0.5  # seconds of traffic from one try to the next
_FOLLOWS = 3.0  # the evidence for a message may come this long after it
_MOST_APPEARANCES = 256  # appearances of an id, after which more are unlikely to name it
_ROUND_HERTZ = 500_000
_ROUND_DOUBT = 0.003


class Inferrer:
    def __init__(self, dumped: Dumped) -> None:
        self._dumped = dumped
        self._known = Names()
        self._decoder = MessageDecoder()
        self._recent: list[ParsedBlock] = []
        self._unread: list[ParsedBlock] = []  # to check names against that are learned later
        self._met: Counter[Id] = Counter()
        self._tried: Counter[Id] = Counter()  # at which count
        self._last_try = self._try_until = -np.inf
        self.dictionary = IDENTIFY_ONLY

    def feed(self, packets: Packets, rows: Array) -> None:
        times = packets.time[rows]
        if not len(rows) or np.isnan(times).any():
            return
        columns = packets.raw[rows].tolist(), packets.from_node[rows], times
        read = self._check(*columns[:2])
        blocks = _Blocks(self._recent, *columns)
        for _ in range(_TRIES_AT_ONCE):
            if (row := self._worth_a_try(blocks, np.flatnonzero(~read))) is None:
                break
            if self._learn(blocks.around(row)):
                read = self._check(*columns[:2])
        unread = np.flatnonzero(~read)[: max(_KEPT_UNREAD - len(self._unread), 0)]
        self._unread += map(blocks.__getitem__, unread.tolist())
        self._recent = blocks.around(len(rows), before=_BEFORE + _AFTER)

    def _worth_a_try(self, blocks: "_Blocks", unread: Array) -> int | None:
        """The row of an id that is new, or has been met twice as often as at its last try."""
        spread = unread[np.linspace(0, len(unread) - 1, min(len(unread), _WALKED_AT_ONCE), dtype=np.intp)]
        rows: dict[Id, int] = {}
        for row in sorted({*spread.tolist(), *blocks.firsts(unread)}):
            if id := self._stuck_at(blocks[row]):
                self._met[id] += (id, row) not in blocks.counted
                blocks.counted.add((id, row))
                rows.setdefault(id, row)
        now = blocks[len(blocks) - 1].time
        due = [id for id in rows if 2 * self._tried[id] <= self._met[id] and self._tried[id] < _MOST_APPEARANCES]
        if due:
            self._try_until = now + _FOLLOWS
        if not blocks.tried and 0 <= now - self._last_try < _PATIENCE:
            return None
        row = min(rows[id] for id in due) if due else None
        if row is None and not blocks.tried and self._last_try < self._try_until:
            row = 0
        if row is not None:
            self._last_try = now
            blocks.tried = True
            self._tried |= {id: self._met[id] for id in due if rows[id] < row + _AFTER // 2}
        return row

    def _stuck_at(self, block: ParsedBlock) -> Id | None:
        """The unknown id at which it can be read no further. A known one that does not fit is disproved."""
        integers = integers_of(block.raw)
        place = 0
        while place < len(integers):
            if not (shape := self._known.shapes.get(id := (block.from_node, integers[place]))):
                return id
            if not fits(shape, block, integers, place):
                self._disprove(id)
                return None
            place = len(integers) if block.from_node else place + 1 + len(shape.params)
        return None

    def _learn(self, blocks: list[ParsedBlock]) -> bool:
        known = self._known
        before = (dict(self._known.shapes), len(self._known.reasons))
        window = RecentTraffic(_without_resends(blocks), known)
        count = -1
        self._dumped.name_in(window)
        while count < (count := len(known.shapes)):
            for shape, rule in RULES.items():
                self._note_frequency(window)
                passing = [
                    number for number, occurrences in window.candidates(shape) if rule(window, number, occurrences)
                ]
                if len(passing) == 1:
                    window.name(passing[0], shape)
        if before == (known.shapes, len(known.reasons)):
            return False
        self._publish()
        self._unread = [block for block in self._unread if self._stuck_at(block)]
        return True

    def _note_frequency(self, window: RecentTraffic) -> None:
        if not self._known.frequency and (rate := ticks_a_second(window.occurrences(shapes.CLOCK))):
            likely = [*self._dumped.frequencies, round(rate / _ROUND_HERTZ) * _ROUND_HERTZ]
            self._known.frequency = next((each for each in likely if abs(each / rate - 1) < _ROUND_DOUBT), round(rate))

    def _check(self, raw: list[bytes], from_node: Array) -> Array:
        """Returns which blocks can be read."""
        slots = np.full(len(raw), self._decoder.slot(self.dictionary), np.intp)
        messages, read = self._decoder.decode(raw, slots, from_node)
        several = from_node & (np.bincount(messages.packet, minlength=len(raw)) > 1)
        for id, shape in list(self._known.shapes.items()):
            rows, *values = messages.select(shape.name, *shape.integers)
            if len(rows) and not (np.all(shape.holds(*values)) and self._is_one_kind(shape, values)):
                self._disprove(id)
        return read & ~several

    def _is_one_kind(self, shape: shapes.Shape, values: list[Array]) -> bool:
        """An oid stands for one object, so no other kind of message may use it."""
        oids = np.unique(values[0]).tolist() if shape.owner else []
        owners = self._known.owners
        return all(oid < 256 and owners.setdefault(oid, shape.owner or "") == shape.owner for oid in oids)

    def _disprove(self, id: Id) -> None:
        self._known.disproved.add(id)
        del self._known.shapes[id]
        self._publish()

    def _publish(self) -> None:
        known = self._known
        document = {
            "commands": {shape.text: number for (from_node, number), shape in known.shapes.items() if not from_node},
            "responses": {shape.text: number for (from_node, number), shape in known.shapes.items() if from_node},
            "enumerations": {"static_string_id": {text: number for number, text in known.reasons.items()}}
            if known.reasons
            else {},
            "config": {"CLOCK_FREQ": known.frequency} if known.frequency else {},
        }
        # Without its JSON, it cannot be cached, extracted or saved as if it were a real one.
        self.dictionary = (
            replace(Dictionary.parse(json.dumps(document).encode()), json=b"") if known.shapes else IDENTIFY_ONLY
        )


class _Blocks:
    """A batch's blocks, behind the recent ones. Only those that are looked at become objects."""

    def __init__(self, recent: list[ParsedBlock], raw: list[bytes], from_node: Array, times: Array) -> None:
        self._recent = recent
        self._raw = raw
        self._from_node = from_node
        self._times = times
        self.counted: set[tuple[Id, int]] = set()
        self.tried = False

    def __len__(self) -> int:
        return len(self._raw)

    def __getitem__(self, row: int) -> ParsedBlock:
        return ParsedBlock(self._raw[row], bool(self._from_node[row]), float(self._times[row]))

    def firsts(self, rows: Array) -> list[int]:
        """Of these, the first of each direction, opening byte and length."""
        looks = {
            (bool(self._from_node[row]), self._raw[row][2], len(self._raw[row])): row for row in rows[::-1].tolist()
        }
        return list(looks.values())

    def around(self, row: int, before: int = _BEFORE) -> list[ParsedBlock]:
        own = slice(max(row - before, 0), row + _AFTER)
        blocks = map(ParsedBlock, self._raw[own], self._from_node[own].tolist(), self._times[own].tolist())
        return [*(self._recent[row - before :] if row < before else ()), *blocks]


def _without_resends(blocks: list[ParsedBlock]) -> list[ParsedBlock]:
    kept: list[ParsedBlock] = []
    sent: list[bytes] = []
    for block in blocks:
        # The window is shorter than the 16 sequence numbers, so a block that is in it twice was sent again.
        if block.from_node or block.raw not in sent[-MAX_IN_FLIGHT:]:
            kept.append(block)
            if not block.from_node:
                sent.append(block.raw)
    return kept
