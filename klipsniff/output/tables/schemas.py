"""The columns of every table, and their types. They are a promise to users' scripts."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from klipsniff.columns import Coded
from klipsniff.store.contents import Column, Table
from klipsniff.store.row import Row
from klipsniff.traffic.results import Headroom, Reply, Use

TEXT = "string"
WHOLE = "int64"
MAYBE_WHOLE = "Int64"
REAL = "float64"
FLAG = "bool"
MAYBE_FLAG = "boolean"

Schema = dict[str, str]


def _all(dtype: str, names: str) -> Schema:
    return dict.fromkeys(names.split(), dtype)


_PLACE = {"time": REAL, "line": WHOLE, "bus": TEXT}
_WHO = {"node": MAYBE_WHOLE, "node_name": TEXT, "direction": TEXT}

_DTYPES: dict[object, str] = {
    int: WHOLE,
    int | None: MAYBE_WHOLE,
    float: REAL,
    float | None: REAL,
    bool: FLAG,
    bool | None: MAYBE_FLAG,
}


def _of_fields(record: type) -> Schema:
    return {each.name: _DTYPES.get(each.type, TEXT) for each in fields(record)}


_ROW_TYPES = _of_fields(Row)
# The columns of `messages` that do not stand in a row's order. Its other fields follow.
_FIRST = (*_PLACE, *_WHO, "kind", "seq", "name", "params", "retransmit", "recovered", "object", "lead_time", "block")

SCHEMAS: dict[str, Schema] = {
    "frames": {
        **_PLACE,
        "id": TEXT,
        **_all(FLAG, "extended remote fd"),
        "length": WHOLE,
        **_all(TEXT, "data class"),
        **_WHO,
        **_all(MAYBE_WHOLE, "block last_block"),
    },
    "blocks": {
        "block": WHOLE,
        **_PLACE,
        "first_line": WHOLE,
        **_WHO,
        "seq": MAYBE_WHOLE,
        **_all(TEXT, "status reason"),
        **_all(FLAG, "retransmit recovered"),
        **_all(WHOLE, "length messages"),
        "round_trip": REAL,
        "in_flight": MAYBE_WHOLE,
        "data": TEXT,
    },
    "messages": {name: _ROW_TYPES[name] for name in dict.fromkeys([*_FIRST, *_ROW_TYPES])},
    "admin": {**_PLACE, **_WHO, **_all(TEXT, "name uuid app data")},
    "nodes": {
        "bus": TEXT,
        "node": WHOLE,
        **_all(TEXT, "name uuid version mcu"),
        "clock_freq": MAYBE_WHOLE,
        "dictionary": TEXT,
        "bridge": FLAG,
        **_all(WHOLE, "bytes_invalid bytes_retransmit bytes_invalid_total bytes_retransmit_total connects restarts"),
        **_all(WHOLE, "naks resent_blocks undecoded_blocks bytes_in_flight_max"),
        **_all(REAL, "round_trip_median round_trip_p99 round_trip_max lead_time_min homing_margin_min"),
        **_all(REAL, "clock_measured_freq clock_drift_ppm awake_max"),
        **_all(WHOLE, "clock_wraps clock_resets"),
        **_all(WHOLE, "to_node_frames to_node_bytes to_node_blocks from_node_frames from_node_bytes from_node_blocks"),
        **_all(REAL, "to_node_longest_silence from_node_longest_silence"),
    },
    "findings": {
        **_all(TEXT, "code severity bus"),
        "node": MAYBE_WHOLE,
        "name": TEXT,
        "time": REAL,
        "count": WHOLE,
        "is_cause": FLAG,
        **_all(TEXT, "caused_by lines title summary advice"),
    },
    "traffic": {"bus": TEXT, **_WHO, **_all(TEXT, "kind name"), **_all(WHOLE, "count bytes")},
    "signals": {
        "time": REAL,
        "bus": TEXT,
        "node": MAYBE_WHOLE,
        **_all(TEXT, "node_name object quantity"),
        "value": REAL,
        "unit": TEXT,
    },
    "timing": {
        **_all(REAL, "time interval"),
        "bus": TEXT,
        "node": MAYBE_WHOLE,
        "node_name": TEXT,
        **_all(REAL, "load load_peak"),
        **_all(MAYBE_WHOLE, "frames messages resent_blocks damaged_blocks error_frames"),
        **_all(REAL, "round_trip_mean round_trip_max lead_time_min homing_margin_min gap_max clock_offset"),
    },
    "usage": _of_fields(Use),
    "replies": _of_fields(Reply),
    "headroom": _of_fields(Headroom),
}


def from_records(table: str, records: list[dict[str, Any]]) -> Table:
    return {name: Coded.of([record[name] for record in records]) for name in SCHEMAS[table]}


def arranged(table: str, columns: Mapping[str, Column]) -> Table:
    return {name: columns[name] for name in SCHEMAS[table]}
