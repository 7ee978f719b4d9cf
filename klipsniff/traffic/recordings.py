"""What `compare` knows of one recording: for each board and bus, when it had errors, and how much it was used."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from klipsniff.columns import Array
from klipsniff.diagnosis.inputs import Inputs
from klipsniff.diagnosis.knowledge import findings
from klipsniff.diagnosis.knowledge.facts import Source
from klipsniff.diagnosis.results.records import Records
from klipsniff.diagnosis.summary import Summary
from klipsniff.errors import KlipsniffError
from klipsniff.measurements.bits import DEFAULT_BITRATE, WIRE_BITS_PER_BYTE
from klipsniff.measurements.load import WINDOW_SECONDS
from klipsniff.measurements.log_series import per_second
from klipsniff.measurements.series import Binned, Measure, even_cells
from klipsniff.printer.config import Config
from klipsniff.printer.log.runs import Run
from klipsniff.printer.log.stats import OF_A_NODE
from klipsniff.protocol.packets import NodeKey, uuid_text, whole_bus
from klipsniff.sources.frames import Extent
from klipsniff.store.rows import Rows
from klipsniff.store.series import Sampler
from klipsniff.store.store import Store
from klipsniff.traffic.chance import Count, count_bursts
from klipsniff.traffic.moments import is_of_a_start, starting_windows

RESENDS, INVALID, NODE_ERRORS, ERROR_FRAMES = "resends", "invalid_bytes", "node_errors", "error_frames"
ROUND_TRIP, LEAD_TIME, LOAD = "round_trip", "lead_time", "load"
# Seconds. klippy counts once a second, and repeats one resend for as long; an error frame has a time of its own.
RESOLUTIONS = {RESENDS: 1.0, INVALID: 1.0, NODE_ERRORS: 1.0, ERROR_FRAMES: 0.0002}

_ERROR_FRAME_CELL = 0.01
_COUNTERS = {RESENDS: ("bytes_retransmit",), INVALID: ("bytes_invalid",), NODE_ERRORS: OF_A_NODE[:2]}
_OF_INVALID_BYTES = (findings.NODE_FRAMES_LOST, findings.FRAMES_REORDERED, findings.FRAMES_DUPLICATED)
_BITS = (Measure.BITS_TO_NODE, Measure.BITS_FROM_NODE, Measure.BITS_OTHER)
_EACH_SECOND = (*_BITS, Measure.RESENT_BLOCKS, Measure.ROUND_TRIP_SUM, Measure.ROUND_TRIPS, Measure.LEAD_MIN)


@dataclass(eq=False)
class Link:
    """A board's connection; or with `is_bus`, a whole bus. A measure that the recording cannot show is absent."""

    bus: str | None
    node: int | None = None
    name: str | None = None
    uuid: str | None = None
    is_bus: bool = False
    seconds: float = 0.0  # in use
    megabytes: float = 0.0
    errors: dict[str, Array] = field(default_factory=dict)  # their times, rising
    levels: dict[str, Array] = field(default_factory=dict)  # a value for each second that has one
    facts: dict[str, str | int | None] = field(default_factory=dict)
    messages: dict[str, int] | None = None
    formats: dict[str, str] = field(default_factory=dict)  # of those

    def level(self, measure: str) -> Array:
        return self.levels.get(measure, np.zeros(0, np.float64))

    def count(self, measures: Sequence[str], lengths: Sequence[float]) -> Count:
        """`lengths`: of the recordings that are held against each other."""
        times = np.sort(np.concatenate([np.zeros(0, np.float64), *(self.errors.get(each, ()) for each in measures)]))
        bursts = count_bursts(times, max(RESOLUTIONS[each] for each in measures), min(lengths), max(lengths))
        return Count(bursts, self.seconds, self.megabytes)


@dataclass(eq=False)
class Recording:
    name: str
    source: str  # capture or log
    seconds: float
    links: list[Link]
    config: Config
    software: dict[str, str | None]
    date: datetime | None = None
    line: int | None = None  # at which it begins in a log


class Stretch(NamedTuple):
    """Some Stats lines of one run."""

    run: Run
    rows: Array


def of_log(name: str, stretches: Sequence[Stretch], bitrate: int | None) -> Recording:
    """Each Stats line is a second of use. A board's version and the config are those of the last stretch."""
    links: dict[str, Link] = {}
    buses: dict[str, Link] = {}
    for run, rows in stretches:
        loads: defaultdict[str, list[Array]] = defaultdict(list)
        for mcu in (run.mcu(each) for each in run.stats.mcus):
            link = links.setdefault(mcu.name, Link(None, name=mcu.name))
            link.bus, link.node, link.uuid = mcu.interface, mcu.node, (mcu.uuid and uuid_text(mcu.uuid)) or None
            link.facts |= {"version": mcu.version, "mcu": mcu.constants.get("MCU")} if mcu.version else {}
            _add_lines(link, run, mcu.name, rows)
            if mcu.interface:
                bus = buses.setdefault(mcu.interface, Link(mcu.interface, is_bus=True))
                bus.facts |= {"bitrate": mcu.bitrate} if mcu.bitrate else {}
                counters = () if mcu.is_bridge else ("bytes_write", "bytes_read", "bytes_retransmit")
                loads[mcu.interface] += [per_second(run.stats, mcu.name, each)[rows] for each in counters]
        for interface, rates in loads.items():
            rate = bitrate or int(buses[interface].facts.get("bitrate") or DEFAULT_BITRATE)
            _extend(buses[interface].levels, LOAD, np.atleast_1d(np.sum(rates, axis=0)) * WIRE_BITS_PER_BYTE / rate)
    (first, first_rows), last = stretches[0], stretches[-1].run
    software = {"klipper": last.software.version, "kernel": last.software.kernel}
    used = [*(each for each in links.values() if each.seconds), *buses.values()]
    seconds = sum(len(each.rows) for each in stretches)
    begin = first.date_at(float(first.stats.time[first_rows[0]])), int(first.stats.line[first_rows[0]])
    return Recording(name, "log", seconds, used, last.config, software, *begin)


def _add_lines(link: Link, run: Run, name: str, rows: Array) -> None:
    stats = run.stats
    rows = rows[~np.isnan(stats.get(name, "bytes_read")[rows])]
    for measure, counters in _COUNTERS.items():
        if not np.isnan(stats.get(name, counters[0])[rows]).all():
            has_risen = np.any([stats.rises(name, each)[rows] for each in counters], axis=0)
            _extend(link.errors, measure, link.seconds + np.flatnonzero(has_risen))
    _extend(link.levels, ROUND_TRIP, stats.get(name, "srtt")[rows])
    link.seconds += len(rows)
    link.megabytes += sum(float(stats.rises(name, each)[rows].sum()) for each in ("bytes_write", "bytes_read")) / 1e6


def _extend(columns: dict[str, Array], name: str, values: Array) -> None:
    columns[name] = np.append(columns.get(name, np.zeros(0, np.float64)), values[~np.isnan(values)])


def of_capture(inputs: Inputs, store: Store) -> Recording:
    readings = _Readings(store.outcome.summary)
    captured, name = readings.records, inputs.origin.name
    if inputs.origin.extent is Extent.THINNED:
        raise KlipsniffError(f"{name}: this file holds only chosen messages, so it cannot be compared")
    if not (seconds := captured.capture["duration"]):
        raise KlipsniffError(f"{name}: it has no timestamps, so it gives no rates. Capture with `candump -tz`")
    for chunk in store.chunks():
        readings.add(Rows(chunk))
    links = [*readings.boards(seconds), *readings.buses(seconds)]
    run = inputs.log.runs[-1] if inputs.log else None
    software = {"klipper": run.software.version, "kernel": run.software.kernel} if run else {}
    start = inputs.origin.start or 0
    date = datetime.fromtimestamp(start) if 1e9 < start < 1e10 else None
    return Recording(name, "capture", seconds, links, inputs.printer.config, software, date)


class _Readings:
    def __init__(self, summary: Summary) -> None:
        assert summary.captured
        self.records: Records = summary.captured
        self._summary = summary
        self._sampler = Sampler(summary.bridges)
        self._binned: dict[tuple[Any, Measure], Binned] = {}
        self._formats: defaultdict[NodeKey, dict[str, str]] = defaultdict(dict)
        self._counters: defaultdict[NodeKey, list[tuple[float, int]]] = defaultdict(list)

    def add(self, rows: Rows) -> None:
        chunk = rows.chunk
        starting = starting_windows(chunk)
        for key, measure, times, values in self._sampler.samples(rows, with_signals=False):
            if measure is Measure.RESENT_BLOCKS:  # one at each connect is normal
                times = times[~np.isin((times / WINDOW_SECONDS).astype(np.int64), starting)]
            if measure in _EACH_SECOND or measure is Measure.ERROR_FRAMES:
                cells = even_cells(1.0 if measure in _EACH_SECOND else _ERROR_FRAME_CELL)
                self._binned.setdefault((key, measure), Binned(measure.fold, 0, np.inf, cells)).add(times, values)
        named = rows.take((rows.format >= 0) & ~rows.array("inferred"))
        for pair in np.unique(named.party.astype(np.int64) << 16 | named.format).tolist():
            format = chunk.formats[pair & 0xFFFF]
            self._formats[chunk.parties[pair >> 16].key][format.name] = format.text
        totals: Counter[int] = Counter()
        for counter in _COUNTERS[NODE_ERRORS]:
            for own, counts in named.param(counter):
                totals.update(dict(zip(own.tolist(), counts.tolist(), strict=True)))
        times = named.array("time")
        for row, total in sorted(totals.items()):
            self._counters[chunk.parties[named.party[row]].key].append((times[row], total))

    def _points(self, key: NodeKey, measure: Measure) -> Array:
        binned = self._binned.get((key, measure))
        return binned.points() if binned else np.zeros((2, 0), np.float64)

    def boards(self, seconds: float) -> Iterator[Link]:
        for key, node in self.records.nodes.items():
            # A board that fell silent was not in use, and had no chance to make errors.
            if not (heard := len(self._points(key, Measure.BITS_FROM_NODE)[0])):
                continue
            megabytes = (node.to_node.bytes + node.from_node.bytes) / 1e6
            link = Link(node.bus, node.node, node.name, node.uuid, False, min(heard, seconds), megabytes)
            link.errors = {INVALID: self._invalid(key)}
            if node.to_node.frames:
                link.errors[RESENDS] = self._points(key, Measure.RESENT_BLOCKS)[0]
            if len(reports := np.array(self._counters[key], np.float64)) > 1:
                link.errors[NODE_ERRORS] = reports[1:, 0][np.diff(reports[:, 1]) > 0]
            trips = self._points(key, Measure.ROUND_TRIP_SUM)[1] / self._points(key, Measure.ROUND_TRIPS)[1]
            link.levels = {ROUND_TRIP: trips, LEAD_TIME: self._points(key, Measure.LEAD_MIN)[1]}
            link.facts = {"version": node.version, "mcu": node.mcu}
            link.formats = self._formats[key]
            if link.formats and not node.undecoded_blocks:
                counts = node.to_node.messages | node.from_node.messages
                link.messages = {name: count for name, count in counts.items() if not is_of_a_start(name)}
            yield link

    def _invalid(self, key: NodeKey) -> Array:
        """The diagnosis tells them from frames that only the capture lacks."""
        spans = [
            span
            for group in self._summary.groups
            if group.key == key and group.type in _OF_INVALID_BYTES and group.severity and group.axis is Source.CAPTURE
            for span in group.spans
        ]
        seconds = [np.arange(first, last + 1e-6, dtype=np.float64) for first, last in spans]
        return np.sort(np.concatenate([np.zeros(0, np.float64), *seconds]))

    def buses(self, seconds: float) -> Iterator[Link]:
        for index, bus in enumerate(self.records.buses):
            own = [(key, measure) for key, measure in self._binned if measure in _BITS and key.bus == index]
            times, bits = np.concatenate([np.zeros((2, 0), np.float64), *(self._points(*each) for each in own)], axis=1)
            loads = np.bincount(np.unique(np.floor(times), return_inverse=True)[1], bits) / bus["bitrate"]
            link = Link(bus["bus"], is_bus=True, seconds=seconds, megabytes=bits.sum() / WIRE_BITS_PER_BYTE / 1e6)
            link.errors = {ERROR_FRAMES: self._points(whole_bus(index), Measure.ERROR_FRAMES)[0]}
            link.levels = {LOAD: loads}
            link.facts = {"bitrate": bus["bitrate"]} if bus["bitrate_source"] != "default" else {}
            yield link
