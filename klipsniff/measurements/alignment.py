"""Find the runs of a klippy.log that a capture belongs to, and line the two clocks up.

Three things can tie them, best first. A clock reading that klippy dumped is, byte for byte, a block in the capture.
While printing, the blocks and bytes sent between two Stats lines differ every second. And absolute timestamps fall
inside a run, as long as the Stats there do not disagree. None of them needs a dictionary.
"""

import math
from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

from klipsniff.columns import Array, Columns
from klipsniff.decoding.pipeline import Batch
from klipsniff.printer.log.runs import KlippyLog, Run
from klipsniff.printer.log.stats import Stats
from klipsniff.protocol.blocks import HEADER_BYTES, TRAILER_BYTES
from klipsniff.protocol.messages import encoded
from klipsniff.protocol.packets import IN_ORDER, Kind, Moment, NodeKey
from klipsniff.sources.frames import Origin

_DUMPED_RUNS = 200  # the latest
_TELLING_BYTES = 4  # a smaller clock value comes up in every run
_KEPT_BLOCKS = 200_000  # for each node: its latest hours of printing
_BUSY_BYTES = 100  # in a second; idling is alike in every run
_BUSY_SECONDS = 3
_PROBES, _PROBE_BLOCKS = 8, 120  # places in the capture at which a Stats line is looked for; over a second's worth
_AROUND = 10  # Stats lines each side that are checked
_SLACK = 0.2  # seconds: Stats are dated to a tenth, and a block waits in queues
_MOST_CHECKED = 300
_AGREEING = 0.8
_REAL_DATES = 1e9
_SIGNPOST_LINES = 200


@dataclass(frozen=True)
class RunMatch:
    """A run of the log that the capture belongs to, and by what that was shown."""

    run: Run
    offset: float  # added to the log's times, it gives the capture's
    by: str
    nodes: dict[str, NodeKey]  # those that showed it


@dataclass(eq=False)
class _SentBlocks(Columns):
    time: Array
    length: Array
    seq: Array


class Alignment:
    def __init__(self, log: KlippyLog, origin: Origin) -> None:
        self._log = log
        self._origin = origin
        self._sent: defaultdict[NodeKey, deque[_SentBlocks]] = defaultdict(deque)
        self._kept: defaultdict[NodeKey, int] = defaultdict(int)
        self._signposts: list[Array] = []
        self._last_signpost = -_SIGNPOST_LINES
        self._readings: dict[bytes, tuple[Run, str, float]] = {}  # by sequence number and value
        self._seen: defaultdict[Run, list[tuple[str, NodeKey, float]]] = defaultdict(list)
        for run in [run for run in log.runs if run.dumps][-_DUMPED_RUNS:]:
            for dump in run.dumps:
                for block in dump.blocks():
                    clock = block.messages()[0].params.get("clock") if block.text.startswith("clock ") else None
                    if isinstance(clock, int) and len(value := encoded(clock)) >= _TELLING_BYTES:
                        self._readings[bytes([block.seq]) + value] = run, dump.mcu, block.time

    def feed(self, batch: Batch) -> None:
        packets = batch.packets
        frames = batch.frames
        if len(frames) and frames.line[-1] >= self._last_signpost + _SIGNPOST_LINES:
            self._signposts.append(np.stack((frames.time[::_SIGNPOST_LINES], frames.line[::_SIGNPOST_LINES])))
            self._last_signpost = int(frames.line[-1])
        for (key, from_node), rows in batch.packets_by_stream.items():
            rows = rows[(packets.kind[rows] == Kind.BLOCK) & (from_node | (packets.marks[rows] & IN_ORDER != 0))]
            raw = packets.raw[rows].tolist()
            if not from_node:
                self._keep(
                    key, _SentBlocks(packets.time[rows], np.fromiter(map(len, raw), np.uint8), packets.seq[rows])
                )
            for row, block in zip(rows.tolist(), raw, strict=True) if from_node and self._readings else ():
                if found := self._readings.get(bytes([block[1] & 15]) + block[HEADER_BYTES + 1 : -TRAILER_BYTES]):
                    self._seen[found[0]].append((found[1], key, float(packets.time[row]) - found[2]))

    def _keep(self, key: NodeKey, sent: _SentBlocks) -> None:
        parts = self._sent[key]
        parts.append(_SentBlocks.concat([parts.pop(), sent]) if parts and len(parts[-1]) < 1000 else sent)
        self._kept[key] += len(sent)
        while self._kept[key] - len(parts[0]) > _KEPT_BLOCKS:
            self._kept[key] -= len(parts.popleft())

    def moment(self, end: Moment, offset: float, logged: float) -> Moment:
        """About where one of the log's times falls in a capture that ends at `end`."""
        if (time := logged + offset) > end.time or not self._signposts:
            return Moment(end.line + 1, time)
        times, lines = np.concatenate([*self._signposts, np.array([[end.time], [end.line]], np.float64)], axis=1)
        if not (timed := ~np.isnan(times)).any():
            return Moment(end.line + 1, time)
        return Moment(int(np.interp(time, np.maximum.accumulate(times[timed]), lines[timed])), time)

    def ties(self) -> list[RunMatch]:
        sent = {key: _SentBlocks.concat(list(parts)) for key, parts in self._sent.items() if self._kept[key]}
        found = [
            self._by_clocks(run) or _by_counters(run, sent) or self._by_dates(index, sent)
            for index, run in enumerate(self._log.runs)
        ]
        ties = [tie for tie in found if tie]
        proved = [tie for tie in ties if tie.nodes]
        # Where the traffic shows that the host's date had been set since, that date ties nothing.
        dates_hold = all(abs(tie.offset - self._offset_by_date(tie.run)) < 1 for tie in proved)
        return ties if dates_hold else proved

    def _by_clocks(self, run: Run) -> RunMatch | None:
        offsets = np.array([offset for _, _, offset in self._seen.get(run, ())], np.float64)
        if len(offsets) < 2 or np.isnan(offsets).any() or np.sum(offsets > np.median(offsets) - _SLACK) < 2:
            return None
        nodes = {name: key for name, key, _ in self._seen[run]}
        return RunMatch(run, float(np.quantile(offsets, 0.75)), "the nodes' clocks", nodes)

    def _offset_by_date(self, run: Run) -> float:
        start = self._origin.start or 0
        return run.epoch - run.start - start if run.epoch and start > _REAL_DATES else math.nan

    def _by_dates(self, index: int, sent: dict[NodeKey, _SentBlocks]) -> RunMatch | None:
        run = self._log.runs[index]
        following = self._log.runs[index + 1 : index + 2]
        offset = self._offset_by_date(run)
        times = np.concatenate([np.zeros(0, np.float64), *(each.time for each in sent.values())]) - offset
        end = following[0].start + following[0].offset - run.offset if following else math.inf
        if not len(times) or not (times.max() > run.start and times.min() < end):
            return None
        # A reading that klippy dumped in this time would have been found.
        if any(own is run and times.min() + 1 < time < times.max() - 1 for own, _, time in self._readings.values()):
            return None if run not in self._seen else RunMatch(run, offset, "their dates", {})
        for mcu in run.on_can():
            for own in (each.time - offset for key, each in sent.items() if key.node == mcu.node):
                inside = (run.stats.time > own.min()) & (run.stats.time < own.max())
                counted = np.diff(run.stats.get(mcu.name, "send_seq")[inside]).sum()
                captured = np.diff(np.sort(own).searchsorted(run.stats.time[inside])).sum()
                if abs(counted - captured) > _PROBE_BLOCKS / 2 + counted / 10:
                    return None
        return RunMatch(run, offset, "their dates", {})


def _by_counters(run: Run, sent: dict[NodeKey, _SentBlocks]) -> RunMatch | None:
    for mcu in run.on_can():
        for key, own in sent.items():
            if mcu.node in (None, key.node) and (offset := _Counting(run.stats, mcu.name, own).offset()) is not None:
                return RunMatch(run, offset, "the byte counters", {mcu.name: key})
    return None


class _Counting:
    """A Stats line falls just before some block of the capture; `send_seq` says how many come until the next."""

    def __init__(self, stats: Stats, name: str, sent: _SentBlocks) -> None:
        known = ~np.isnan(stats.get(name, "send_seq") + stats.get(name, "bytes_write") + stats.time)
        self._times = stats.time[known]
        self._sent = sent
        self._seqs, self._bytes = (
            stats.get(name, each)[known].astype(np.int64) for each in ("send_seq", "bytes_write")
        )

    def offset(self) -> float | None:
        sizes = np.diff(self._bytes)
        blocks = np.diff(self._seqs)
        busy = np.flatnonzero((sizes > _BUSY_BYTES) & (blocks > 0))
        long = np.flatnonzero(self._sent.length > 30)
        if len(busy) < _BUSY_SECONDS or not len(long):
            return None
        self._total = total = np.concatenate(([0], np.cumsum(self._sent.length, dtype=np.int64)))
        by_seq = [busy[self._seqs[busy] & 15 == seq] for seq in range(16)]
        probes = long[np.linspace(0, len(long) - 1, _PROBES, dtype=np.intp)]
        places = np.unique((probes[:, None] + np.arange(_PROBE_BLOCKS, dtype=np.intp)).clip(0, len(self._sent) - 1))
        checked = 0
        for place in places.tolist():
            rows = by_seq[self._sent.seq[place]]
            # Two seconds in a row, which leaves few to check in full.
            for ahead in (1, 2):
                rows = rows[rows + ahead < len(self._seqs)]
                ends = (place + self._seqs[rows + ahead] - self._seqs[rows]).clip(0, len(self._sent)).astype(np.intp)
                rows = rows[total[ends] - total[place] == self._bytes[rows + ahead] - self._bytes[rows]]
            for row in rows.tolist()[: _MOST_CHECKED - checked]:
                checked += 1
                if (offset := self._check(row, place)) is not None:
                    return offset
        return None

    def _check(self, row: int, place: int) -> float | None:
        rows = np.arange(max(row - _AROUND, 0), min(row + _AROUND, len(self._seqs)), dtype=np.intp)
        places = place + self._seqs[rows] - self._seqs[row]
        inside = (places > 0) & (places < len(self._sent))
        rows = rows[inside]
        places = places[inside].astype(np.intp)
        agree = np.diff(self._total[places]) == np.diff(self._bytes[rows])
        if np.sum(agree & (np.diff(self._bytes[rows]) > _BUSY_BYTES)) < _BUSY_SECONDS or agree.mean() < _AGREEING:
            return None
        earliest = float(np.quantile(self._sent.time[places - 1] - self._times[rows], _AGREEING))
        latest = float(np.quantile(self._sent.time[places] - self._times[rows], 1 - _AGREEING))
        return (earliest + latest) / 2 if earliest < latest + _SLACK else None
