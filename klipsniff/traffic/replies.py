"""How long each kind of query waited for its reply, and how many got none."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from klipsniff.diagnosis.results.records import rounded
from klipsniff.measurements.series import Histogram
from klipsniff.protocol.packets import IN_ORDER
from klipsniff.store.chunk import Party
from klipsniff.store.replies import QUERIES, RESPONSES
from klipsniff.store.rows import Rows
from klipsniff.traffic.results import Reply

_STILL_DUE = 0.5  # seconds; the reply to a query so near the end may have come after the capture
_MOST_OPEN = 10_000


class _Asked(NamedTuple):
    party: Party
    name: str
    time: float
    is_wanted: bool


@dataclass
class _Tally:
    response: str = ""
    count: int = 0
    unanswered: int = 0
    seconds: Histogram = field(default_factory=Histogram)


class ReplyTimes:
    """A pair counts if the query or its reply is wanted."""

    def __init__(self) -> None:
        self._open: dict[tuple[int, str], list[_Asked]] = {}  # by line and response, the oldest first
        self._tallies: defaultdict[tuple[Party, str], _Tally] = defaultdict(_Tally)

    def add(self, wanted: Rows) -> None:
        """Give it each chunk in turn."""
        chunk = wanted.chunk
        is_part = [each.name in QUERIES or each.name in RESPONSES for each in chunk.formats]
        rows = Rows(chunk).take(np.flatnonzero(np.array([*is_part, False], bool).take(chunk.rows.format)))
        is_wanted = np.ones(len(rows), bool) if wanted.chosen is None else np.isin(rows.numbers, wanted.chosen)
        numbers = (rows.array(name) for name in ("line", "time", "reply_time"))
        columns = rows.format, rows.party, is_wanted, rows.marked(IN_ORDER), rows.own(chunk.rows.query_back), *numbers
        parties = [each._replace(uuid=0, direction=None) for each in chunk.parties]
        waits: defaultdict[tuple[Party, str], list[float]] = defaultdict(list)
        for format, party, passes, is_taken, back, line, time, wait in zip(*(c.tolist() for c in columns), strict=True):
            name = chunk.formats[format].name
            if name in QUERIES and back:
                self._tallies[parties[party], name].count += passes
            elif name in QUERIES and is_taken:
                self._open.setdefault((line, QUERIES[name][0]), []).append(_Asked(parties[party], name, time, passes))
            elif back and (asked := self._answer((line - back, RESPONSES[name]))) and (passes or asked.is_wanted):
                waits[asked.party, asked.name].append(wait)
                self._tallies[asked.party, asked.name].response = name
        for key, own in waits.items():
            seconds = np.array(own, np.float64)
            self._tallies[key].count += len(own)
            self._tallies[key].seconds.add(seconds[~np.isnan(seconds)])
        for given_up in list(self._open)[:-_MOST_OPEN]:
            for asked in self._open.pop(given_up):
                if asked.is_wanted:
                    self._tallies[asked.party, asked.name].unanswered += 1

    def _answer(self, key: tuple[int, str]) -> _Asked | None:
        if not (waiting := self._open.get(key)):
            return None
        if len(waiting) == 1:
            del self._open[key]
        return waiting.pop(0)

    def replies(self, end: float) -> list[Reply]:
        """`end`: of the whole capture."""
        unanswered = defaultdict(int, {key: tally.unanswered for key, tally in self._tallies.items()})
        for asked in (each for own in self._open.values() for each in own):
            if asked.is_wanted and not asked.time > end - _STILL_DUE:
                unanswered[asked.party, asked.name] += 1
        replies = []
        for party, query in sorted(unanswered, key=lambda key: (key[0].key, key[1])):
            tally = self._tallies.get((party, query)) or _Tally()
            seconds = tally.seconds
            times = seconds.quantile(0.5), seconds.quantile(0.99), seconds.maximum if seconds.total else None
            who = party.bus, party.node, party.name
            # klippy repeats it until the sequence numbers agree, so a sound board leaves some unanswered.
            counts = tally.count, 0 if query == "identify" and tally.count else unanswered[party, query]
            replies.append(Reply(*who, query, tally.response or QUERIES[query][0], *counts, *map(rounded, times)))
        return replies
