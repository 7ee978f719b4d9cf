"""The fields of a row. `decode`, the table of messages and the Python API all take them from here."""

from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True, slots=True)
class Row:
    """One row of `klipsniff decode`. docs/commands.md says what each field means."""

    # A new field goes last, with a default, and `_COLUMNS` in rows.py works it out.
    time: float | None
    line: int
    bus: str | None
    node: int | None
    direction: str | None
    kind: str
    seq: int | None
    name: str | None
    params: dict[str, int | float | str]
    retransmit: bool
    recovered: bool
    node_name: str | None
    object: str | None
    inferred: bool = False
    object_name: str | None = None
    signal_value: float | None = None
    signal_unit: str | None = None
    detail: dict[str, Any] | None = None
    lead_time: float | None = None
    block: int | None = None
    round_trip: float | None = None
    reply_time: float | None = None


ROW_FIELDS = {each.name: each.type for each in fields(Row)}
