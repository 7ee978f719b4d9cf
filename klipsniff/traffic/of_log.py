"""What the Stats lines of a klippy.log tell of the traffic: bytes a second, for each board and direction."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array
from klipsniff.diagnosis.results.records import Record, rounded
from klipsniff.errors import KlipsniffError
from klipsniff.measurements.bits import WIRE_BITS_PER_BYTE
from klipsniff.measurements.load import HIGH_LOAD
from klipsniff.measurements.log_series import per_second
from klipsniff.printer.log.runs import KlippyLog, Mcu
from klipsniff.printer.printer import NodeSelector
from klipsniff.protocol.packets import NO_NODE, NO_UUID
from klipsniff.store.filters.filter import Filter
from klipsniff.traffic.headroom import USUAL_BITRATES, Addition, Sensor, Twin
from klipsniff.traffic.results import RESEND, BusUse, Headroom, TrafficReport, Use

_COUNTERS = {
    "bytes_write": ("to_node", None),
    "bytes_read": ("from_node", None),
    "bytes_retransmit": ("to_node", RESEND),
}
_NOTE = (
    "A log counts only each board's bytes, once a second. It cannot show messages, replies, other devices or short "
    "bursts. For those, take a capture."
)


class _Flow(NamedTuple):
    mcu: Mcu
    counter: str
    rates: Array  # bytes, for each second in use

    @property
    def bits(self) -> Array:
        """On the CAN wires."""
        return self.rates * WIRE_BITS_PER_BYTE * (not self.mcu.is_bridge)


def log_traffic(log: KlippyLog, buses: list[Record], filter: Filter, added: Sequence[Addition]) -> TrafficReport:
    """`buses`: as the summary of the log has them."""
    if filter.looks_at_content:
        return no_traffic("A log's Stats lines have no messages, so --where, --name and --kind need a capture.")
    times, all_flows = _flows(log, filter)
    if not len(times):
        within = "" if (filter.start, filter.end) == (None, None) else " between --start and --end"
        return no_traffic(f"The log has no Stats lines{within}. Klipper writes them while the printer moves or heats.")
    for twin in (each for each in added if isinstance(each, Twin)):
        if not any(_is(twin.node, each.mcu) for each in all_flows):
            raise KlipsniffError(f"--add: cannot add {twin.words}, as that board has no traffic here")
    flows = [
        each
        for each in all_flows
        if filter.direction in (None, _COUNTERS[each.counter][0])
        and (not filter.nodes or any(_is(node, each.mcu) for node in filter.nodes))
    ]
    uses: list[BusUse] = []
    usage: list[Use] = []
    headroom: list[Headroom] = []
    for bus in buses:
        if not (own := [each for each in flows if each.mcu.interface == bus["bus"]]):
            continue
        bits = np.sum([each.bits for each in own], axis=0)
        rate, peak = bus["bitrate"], int(bits.argmax())
        loads = round(float(bits.mean()) / rate, 4), round(float(bits[peak]) / rate, 4)
        uses.append(BusUse(bus["bus"], rate, bus["bitrate_source"], *loads, rounded(float(times[peak]), 1), 1.0, {}))
        usage += [_use(each, each.bits.mean() / (bits.mean() or 1), each.bits / rate, peak) for each in own]
        headroom += _headroom(bus, bits + _added_bits(added, all_flows, bus["bus"]))
    usage.sort(key=lambda each: -(each.load or 0))
    usage += [_use(each) for each in flows if not each.mcu.interface]
    notes = [_NOTE] if uses else ["No board of this log is on a CAN bus." if not filter.thins else _NOTE]
    return TrafficReport("log", len(times), uses, usage, [], headroom, [each.words for each in added], notes)


def no_traffic(why: str) -> TrafficReport:
    return TrafficReport("log", None, [], [], [], [], [], [why])


def _is(selector: NodeSelector, mcu: Mcu) -> bool:
    return selector.matches(NO_NODE if mcu.node is None else mcu.node, mcu.uuid or NO_UUID, mcu.name)


def _flows(log: KlippyLog, filter: Filter) -> tuple[Array, list[_Flow]]:
    """With the time at which each second begins."""
    times = [np.zeros(0, np.float64)]
    parts: defaultdict[tuple[str, str | None, str], list[tuple[int, Array]]] = defaultdict(list)
    mcus = {}
    for run in log.runs:
        stats = run.stats
        ends = stats.time + run.offset
        is_known = np.any([~np.isnan(per_second(stats, name, "bytes_read")) for name in stats.mcus], axis=0)
        start, end = filter.span
        rows = np.flatnonzero(is_known & (ends >= start) & (ends <= end))
        for mcu in map(run.mcu, stats.mcus if len(rows) else ()):
            mcus[mcu.name, mcu.interface] = mcu
            for counter in _COUNTERS:
                rates = np.nan_to_num(per_second(stats, mcu.name, counter)[rows])
                parts[mcu.name, mcu.interface, counter].append((sum(map(len, times)), rates))
        times += [ends[rows] - 1] if len(rows) else []
    flows = []
    for (name, interface, counter), own in parts.items():
        flow = _Flow(mcus[name, interface], counter, np.zeros(sum(map(len, times)), np.float64))
        for first, rates in own:
            flow.rates[first : first + len(rates)] = rates
        flows += [flow] if flow.rates.any() else []
    return np.concatenate(times), flows


def _use(flow: _Flow, share: float | None = None, loads: Array | None = None, peak: int = 0) -> Use:
    direction, kind = _COUNTERS[flow.counter]
    figures = (None,) * 3 if loads is None else (share, loads.mean(), loads[peak])
    who = flow.mcu.interface, flow.mcu.node, flow.mcu.name, direction
    size = round(float(flow.rates.sum()))
    return Use(*who, None, None, kind, None, None, size, *(each and round(float(each), 8) for each in figures))


def _added_bits(added: Sequence[Addition], flows: list[_Flow], bus: str) -> Array | float:
    bits: Array | float = sum(each.bits_per_second for each in added if isinstance(each, Sensor))
    for twin in (each for each in added if isinstance(each, Twin)):
        copied = (each for each in flows if _is(twin.node, each.mcu) and each.mcu.interface in (bus, None))
        bits = bits + sum(each.rates for each in copied) * WIRE_BITS_PER_BYTE
    return bits


def _headroom(bus: Record, bits: Array) -> Iterator[Headroom]:
    """A log can show that the traffic does not fit, but never that it does."""
    for bitrate in sorted({*USUAL_BITRATES, bus["bitrate"]}):
        mean, peak = float(bits.mean()) / bitrate, float(bits.max()) / bitrate
        limit = "load" if peak >= HIGH_LOAD else None
        yield Headroom(bus["bus"], bitrate, round(mean, 4), round(peak, 4), None, None, False if limit else None, limit)
