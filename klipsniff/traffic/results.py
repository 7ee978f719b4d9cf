"""The result of `traffic`, as `--json` writes it. Its field names are a promise to users' scripts."""

from dataclasses import dataclass, field

RESEND = "resend"  # a kind beside those of rows
PARTS = ("payload", "framing", "acks", "resends", "other")


@dataclass(frozen=True)
class Use:
    """The bus's time that went to one kind of message. Loads are shares of 1, and None without timestamps."""

    bus: str | None
    node: int | None
    node_name: str | None
    direction: str | None
    object: str | None
    object_name: str | None
    kind: str | None
    name: str | None
    count: int | None
    bytes: int
    share: float | None  # of all the traffic on its bus
    load: float | None
    load_peak: float | None  # in the bus's busiest moment


@dataclass(frozen=True)
class Reply:
    bus: str | None
    node: int | None
    node_name: str | None
    query: str
    response: str
    count: int  # of those that were answered
    unanswered: int
    median: float | None
    p99: float | None
    max: float | None


@dataclass(frozen=True)
class Headroom:
    """An estimate for one bit rate."""

    bus: str | None
    bitrate: int
    load_mean: float
    load_peak: float
    wait_max: float | None
    homing_margin_min: float | None
    fits: bool | None
    limit: str | None  # what stands against it: load, homing, lead_time or resends


@dataclass(frozen=True)
class BusUse:
    bus: str | None
    bitrate: int
    bitrate_source: str
    load_mean: float | None
    load_peak: float | None
    peak_time: float | None
    peak_seconds: float
    parts: dict[str, float]  # shares of its traffic, by PARTS


@dataclass(frozen=True)
class TrafficReport:
    source: str  # capture or log
    seconds: float | None
    buses: list[BusUse]
    usage: list[Use]
    replies: list[Reply]
    headroom: list[Headroom]
    added: list[str]
    notes: list[str] = field(default_factory=list)
