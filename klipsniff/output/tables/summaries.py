"""The tables that come from the finished analysis: nodes, findings and timing."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from klipsniff.columns import Array, Coded, Maybe
from klipsniff.diagnosis.results.records import NodeRecord, Record
from klipsniff.diagnosis.summary import Summary
from klipsniff.errors import KlipsniffError
from klipsniff.measurements.series import Measure, Series, even_edges
from klipsniff.output.tables.schemas import MAYBE_WHOLE, REAL, SCHEMAS, arranged, from_records
from klipsniff.protocol.packets import NO_UUID, NodeKey, whole_bus
from klipsniff.store.chunk import Party
from klipsniff.store.contents import Table
from klipsniff.store.filters.filter import Filter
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


def check_interval(interval: float) -> None:
    if not 0 < interval < math.inf:
        raise KlipsniffError(f"the interval must be above zero, not {interval}")


def timing_edges(summary: Summary, filter: Filter, interval: float) -> tuple[Array, float]:
    """With the interval, which doubles until there are few enough."""
    duration = summary.captured.capture["duration"] if summary.captured else None
    start = max(filter.start or 0.0, 0.0)
    end = min(-math.inf if duration is None else duration, math.inf if filter.end is None else filter.end)
    if end < start:
        return np.zeros(1, np.float64), interval
    while (end - start) / interval >= _MOST_INTERVALS:
        interval *= 2
    edges = even_edges(start, end, interval)
    return edges[:-1] if start < edges[-2] == filter.end else edges, interval


def _nodes(summary: Summary, filter: Filter) -> dict[NodeKey, NodeRecord]:
    return {
        key: node
        for key, node in (summary.captured or summary.records).nodes.items()
        if filter.takes_party(
            Party(node.bus, node.node, node.name, None, int(node.uuid, 16) if node.uuid else NO_UUID, key.bus)
        )
    }


def nodes_table(summary: Summary, filter: Filter) -> Table:
    return from_records("nodes", [_flattened(node) for node in _nodes(summary, filter).values()])


def findings_table(summary: Summary, filter: Filter) -> Table:
    others = (summary.captured or summary.records).nodes.keys() - _nodes(summary, filter).keys()
    findings = [
        asdict(finding)
        | {"lines": " ".join(map(str, finding.lines)), "is_cause": bool(summary.verdict.cause) and not rank}
        for rank, (finding, group) in enumerate(zip(summary.findings, summary.groups, strict=True))
        if group.key not in others and any(filter.overlaps(*span) for span in group.spans)
    ]
    return from_records("findings", findings)


def _flattened(node: NodeRecord) -> Record:
    record = asdict(node)
    return record | {f"{way}_{name}": value for way in DIRECTIONS for name, value in record[way].items()}


def timing_table(summary: Summary, filter: Filter, series: Series, interval: float) -> Table:
    captured = summary.captured
    nodes = _nodes(summary, filter)
    parts: list[dict[str, Any]] = []
    all_nodes = captured.nodes if captured else {}
    for index, bus in enumerate(captured.buses if captured else ()):
        own = {key: node for key, node in all_nodes.items() if key.bus == index}
        capacity = interval * bus["bitrate"]
        bits = {key: series.get(key, Measure.BITS_TO_NODE) + series.get(key, Measure.BITS_FROM_NODE) for key in own}
        if not filter.nodes:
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
    common: dict[str, Any] = {"time": series.edges[:-1], "interval": interval}
    whose = np.tile(np.arange(len(parts), dtype=np.intp), series.bins)

    def numbers(name: str) -> Array:
        table = np.full((series.bins, len(parts)), np.nan, np.float64)
        for place, part in enumerate(parts):
            table[:, place] = (common | part).get(name, np.nan)
        # A mean often ends in just half a microsecond, and the last bits of its sum differ between processors.
        return table.ravel().round(10).round(6)

    columns: Table = {name: Coded([part.get(name) for part in parts], whose) for name in ("bus", "node_name")}
    for name, dtype in SCHEMAS["timing"].items():
        if dtype in (REAL, MAYBE_WHOLE):
            values = numbers(name)
            columns[name] = values if dtype == REAL else Maybe(np.nan_to_num(values).astype(np.int64), np.isnan(values))
    return arranged("timing", columns)
