"""The tables that come from the finished analysis: nodes, findings and timing."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from klipsniff.columns import Array, Coded, Maybe
from klipsniff.decoding.filter import Filter
from klipsniff.decoding.rows import Table
from klipsniff.diagnosis.node_record import NodeRecord
from klipsniff.diagnosis.summary import Record, Records, Summary
from klipsniff.errors import KlipsniffError
from klipsniff.measurements.series import Measure, Series
from klipsniff.output.tables.schemas import MAYBE_WHOLE, REAL, SCHEMAS, arranged, from_records
from klipsniff.printer.printer import Printer
from klipsniff.protocol.packets import NO_UUID, NodeKey, whole_bus
from klipsniff.vocabulary import DIRECTIONS

_MOST_INTERVALS = 1 << 16
_AS_THEY_ARE = (
    Measure.FRAMES,
    Measure.MESSAGES,
    Measure.RESENT_BLOCKS,
    Measure.DAMAGED_BLOCKS,
    Measure.ROUND_TRIP_MAX,
    Measure.LEAD_MIN,
    Measure.HOMING_MARGIN_MIN,
    Measure.GAP_MAX,
    Measure.CLOCK_OFFSET,
)


def timing_series(interval: float, start: float | None = None, end: float | None = None) -> Series:
    if not 0 < interval < math.inf:
        raise KlipsniffError(f"the interval must be above zero, not {interval}")
    return Series(interval, _MOST_INTERVALS, start, end)


def summary_tables(summary: Summary, series: Series, filter: Filter, printer: Printer) -> dict[str, Table]:
    records = summary.captured or summary.records
    nodes = {
        key: node
        for key, node in records.nodes.items()
        if filter.takes_node(printer, node.node, int(node.uuid, 16) if node.uuid else NO_UUID, node.name or "")
    }
    findings = [
        asdict(finding)
        | {"lines": " ".join(map(str, finding.lines)), "is_cause": bool(summary.verdict.cause) and not rank}
        for rank, (finding, group) in enumerate(zip(summary.findings, summary.groups, strict=True))
        if (group.key not in records.nodes or group.key in nodes)
        and any(filter.overlaps(*span) for span in group.spans)
    ]
    return {
        "nodes": from_records("nodes", [_flattened(node) for node in nodes.values()]),
        "findings": from_records("findings", findings),
        "timing": _timing(summary.captured, nodes, series, with_buses=not filter.nodes),
    }


def _flattened(node: NodeRecord) -> Record:
    record = asdict(node)
    return record | {f"{way}_{name}": value for way in DIRECTIONS for name, value in record[way].items()}


def _timing(captured: Records | None, nodes: dict[NodeKey, NodeRecord], series: Series, with_buses: bool) -> Table:
    parts: list[dict[str, Any]] = []
    all_nodes = captured.nodes if captured else {}
    for index, bus in enumerate(captured.buses if captured else ()):
        own = {key: node for key, node in all_nodes.items() if key.bus == index}
        capacity = series.interval * bus["bitrate"]
        bits = {key: series.get(key, Measure.BITS_TO_NODE) + series.get(key, Measure.BITS_FROM_NODE) for key in own}
        if with_buses:
            whole = whole_bus(index)
            load = sum(bits.values(), series.get(whole, Measure.BITS_OTHER)) / capacity
            peak = series.get(whole, Measure.PEAK_BIT_RATE) / bus["bitrate"]
            errors = series.get(whole, Measure.ERROR_FRAMES)
            parts.append({"bus": bus["bus"], "load": load, "load_peak": peak, "error_frames": errors})
        for key in sorted(own.keys() & nodes.keys()):
            trips = series.get(key, Measure.ROUND_TRIPS)
            mean = series.get(key, Measure.ROUND_TRIP_SUM) / np.where(trips, trips, np.nan)
            who = {"bus": bus["bus"], "node": key.node, "node_name": own[key].name}
            measured = {measure.column: series.get(key, measure) for measure in _AS_THEY_ARE}
            parts.append(who | measured | {"load": bits[key] / capacity, "round_trip_mean": mean})
    common: dict[str, Any] = {"time": series.edges()[:-1], "interval": series.interval}
    whose = np.tile(np.arange(len(parts), dtype=np.intp), series.bins)

    def numbers(name: str) -> Array:
        table = np.full((series.bins, len(parts)), np.nan, np.float64)
        for place, part in enumerate(parts):
            table[:, place] = (common | part).get(name, np.nan)
        return table.ravel().round(6)

    columns: Table = {name: Coded([part.get(name) for part in parts], whose) for name in ("bus", "node_name")}
    for name, dtype in SCHEMAS["timing"].items():
        if dtype in (REAL, MAYBE_WHOLE):
            values = numbers(name)
            columns[name] = values if dtype == REAL else Maybe(np.nan_to_num(values).astype(np.int64), np.isnan(values))
    return arranged("timing", columns)
