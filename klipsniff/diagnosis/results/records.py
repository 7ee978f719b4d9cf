"""What was measured, in the same shape for a capture and a log. The field names are a promise to users' scripts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from klipsniff.protocol.packets import NodeKey

Record = dict[str, Any]

LOG_FORMAT = "klippy.log"


@dataclass(frozen=True, kw_only=True)
class DirectionRecord:
    """The traffic to a node, or from it."""

    frames: int | None = None
    bytes: int
    blocks: int | None = None
    messages: dict[str, int] = field(default_factory=dict)  # by name, the commonest first
    longest_silence: float | None = None


@dataclass(frozen=True, kw_only=True)
class NodeRecord:
    """None stands for what the evidence cannot show. Times are seconds. docs/commands.md explains each field."""

    bus: str | None
    node: int | None
    name: str | None
    uuid: str | None
    version: str | None
    mcu: str | None
    clock_freq: int | None
    dictionary: str | None = None
    bridge: bool
    link: str | None
    bytes_invalid: int | None
    bytes_retransmit: int | None
    bytes_invalid_total: int | None
    bytes_retransmit_total: int | None
    connects: int
    restarts: int | None = None
    naks: int | None = None
    resent_blocks: int | None = None
    undecoded_blocks: int | None = None
    bytes_in_flight_max: int | None = None
    round_trip_median: float | None
    round_trip_p99: float | None
    round_trip_max: float | None
    lead_time_min: float | None = None
    homing_margin_min: float | None = None
    clock_measured_freq: float | None = None
    clock_drift_ppm: float | None = None
    clock_wraps: int | None = None
    clock_resets: int | None = None
    awake_max: float | None = None
    canbus_status: Mapping[str, float | str | None] | None
    to_node: DirectionRecord
    from_node: DirectionRecord


@dataclass(frozen=True)
class Records:
    """What was measured in one capture or log."""

    capture: Record
    nodes: dict[NodeKey, NodeRecord] = field(default_factory=dict)
    buses: list[Record] = field(default_factory=list)
    flashes: list[Record] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def rounded(value: float | None, digits: int = 6) -> float | None:
    return None if value is None or not math.isfinite(value) else round(value, digits)
