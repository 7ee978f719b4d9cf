"""What was measured in a klippy.log. It has the shape of a capture's records, with null for what a log cannot show."""

import math
from collections.abc import Sequence

import numpy as np

from klipsniff.columns import Array
from klipsniff.diagnosis.observe.log.context import Boards
from klipsniff.diagnosis.results.records import LOG_FORMAT, DirectionRecord, NodeRecord, Record, Records, rounded
from klipsniff.measurements.bits import DEFAULT_BITRATE, WIRE_BITS_PER_BYTE
from klipsniff.measurements.log_series import pauses, per_second
from klipsniff.printer.log.runs import KlippyLog, Mcu, Run
from klipsniff.printer.log.stats import BUS_STATES, HOST
from klipsniff.protocol.packets import NodeKey, uuid_text


def log_records(log: KlippyLog, boards: Boards, bitrate: int | None) -> Records:
    seen: dict[NodeKey, list[tuple[Run, Mcu]]] = {}
    linked = {mcu.name for run in log.runs for mcu in run.mcus.values() if mcu.link}
    for run in log.runs:
        for mcu in run.mcus.values():
            # A section that lacks both `serial:` and `canbus_uuid` for one start is no second board.
            if mcu.link or len(run.stats) or mcu.name not in linked:
                seen.setdefault(boards.mcu(mcu).key, []).append((run, mcu))
    last = log.runs[-1]
    capture = {
        "name": log.origin.name,
        "format": LOG_FORMAT,
        "frames": 0,
        "duration": rounded(last.end + last.offset, 1),
        "skipped_lines": 0,
    }
    nodes = {key: _node(own) for key, own in seen.items()}
    return Records(capture, nodes, [bus_record(log, name, bitrate) for name in boards.buses])


def _joined(parts: Sequence[Array]) -> Array:
    values = np.concatenate([np.zeros(0, np.float64), *parts])
    known: Array = values[~np.isnan(values)]
    return known


def _largest(parts: Sequence[Array], digits: int = 6) -> float | None:
    return rounded(float(values.max()), digits) if len(values := _joined(parts)) else None


def log_record(log: KlippyLog, runs: Sequence[Run]) -> Record:
    dates = [date for run in runs for date in (run.date, run.date_at(run.end)) if date]
    memory = _joined([run.stats.get(HOST, "memavail") for run in runs])
    return {
        "name": log.origin.name,
        "runs": sum(run.times for run in runs),
        "first_date": dates[0].isoformat(timespec="seconds") if dates else None,
        "last_date": dates[-1].isoformat(timespec="seconds") if dates else None,
        "version": next((run.software.version for run in reversed(runs) if run.software.version), None),
        "kernel": next((run.software.kernel for run in reversed(runs) if run.software.kernel), None),
        "host_load_max": _largest([run.stats.get(HOST, "sysload") for run in runs]),
        "host_memory_min": int(memory.min()) * 1024 if len(memory) else None,
        "host_pause_max": _largest([pauses(run.stats) for run in runs]),
        "ties": [],
    }


def _final(run: Run, name: str, counter: str) -> int | None:
    dump = run.dump(name)
    value = np.fmax(run.stats.last(name, counter), dump.counters.get(counter, math.nan) if dump else math.nan)
    return None if math.isnan(value) else int(value)


def _node(seen: list[tuple[Run, Mcu]]) -> NodeRecord:
    """`seen`: each run that has this MCU, with what it says of it."""
    mcu = seen[-1][1]
    loaded = next((each for _, each in reversed(seen) if each.version), mcu)
    runs = [run for run, _ in seen]
    invalid = _finals(runs, mcu.name, "bytes_invalid")
    resent = _finals(runs, mcu.name, "bytes_retransmit")
    trips = _joined([run.stats.get(mcu.name, "srtt") for run in runs])
    return NodeRecord(
        bus=mcu.interface,
        node=mcu.node,
        name=mcu.name,
        uuid=None if mcu.uuid is None else uuid_text(mcu.uuid),
        version=loaded.version,
        mcu=loaded.constants.get("MCU"),
        clock_freq=loaded.number("CLOCK_FREQ"),
        bridge=loaded.is_bridge,
        link=mcu.link,
        connects=sum(bool(each.version) for _, each in seen),
        bytes_invalid=invalid[-1] if invalid else None,
        bytes_invalid_total=sum(invalid) if invalid else None,
        bytes_retransmit=resent[-1] if resent else None,
        bytes_retransmit_total=sum(resent) if resent else None,
        round_trip_median=_quantile(trips, 0.5),
        round_trip_p99=_quantile(trips, 0.99),
        round_trip_max=_quantile(trips, 1.0),
        canbus_status=next(filter(None, (_status(run, mcu.name) for run in reversed(runs))), None),
        to_node=DirectionRecord(
            bytes=sum(_finals(runs, mcu.name, "bytes_write")), blocks=sum(_finals(runs, mcu.name, "send_seq"))
        ),
        from_node=DirectionRecord(bytes=sum(_finals(runs, mcu.name, "bytes_read"))),
    )


def _finals(runs: list[Run], name: str, counter: str) -> list[int]:
    """Where a counter stood at the end of each run that has it."""
    counts = (_final(run, name, counter) for run in runs)
    return [count for count in counts if count is not None]


def _status(run: Run, name: str) -> Record | None:
    if math.isnan(state := run.stats.last(name, "bus_state")):
        return None
    counters = {counter: _final(run, name, counter) for counter in ("rx_error", "tx_error", "tx_retries")}
    return counters | {"canbus_bus_state": BUS_STATES[int(state)]}


def bus_record(log: KlippyLog, name: str, bitrate: int | None) -> Record:
    mcus = [mcu for run in reversed(log.runs) for mcu in run.on_can(name)]
    stated = next((mcu.bitrate for mcu in mcus if mcu.bitrate), None)
    rate = bitrate or stated or DEFAULT_BITRATE
    source = "dictionary" if stated else "default"
    loads = []
    for run in log.runs:
        counters = ("bytes_write", "bytes_read", "bytes_retransmit")
        rates = [
            per_second(run.stats, mcu.name, each) for mcu in run.on_can(name) if not mcu.is_bridge for each in counters
        ]
        loads += [np.minimum(np.sum(rates, axis=0) * WIRE_BITS_PER_BYTE / rate, 1)] if rates else []
    load = _joined(loads)
    return {
        "bus": name,
        "adapter": "bridge" if any(mcu.is_bridge for mcu in mcus) else None,
        "frames": 0,
        "bitrate": rate,
        "bitrate_source": "option" if bitrate else source,
        "load_mean": rounded(float(load.mean()), 4) if len(load) else None,
        "load_peak": _largest(loads, 4),
        "error_frames": 0,
        "foreign_frames": 0,
        "foreign_ids": {},
    }


def _quantile(values: Array, share: float) -> float | None:
    """NumPy's own loads numpy.ma, which takes as long as the analysis of a small log."""
    if not len(values):
        return None
    return rounded(float(np.interp(share, np.linspace(0, 1, len(values), dtype=np.float64), np.sort(values))))
