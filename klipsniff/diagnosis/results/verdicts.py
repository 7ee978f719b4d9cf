"""What a diagnosis gives. The field names are a promise to users' scripts."""

from dataclasses import dataclass, field

from klipsniff.measurements.situation import Situation


@dataclass(frozen=True)
class Finding:
    """All observations of one kind, with one cause, on one board. `time` is that of the first."""

    code: str
    severity: str
    bus: str | None
    node: int | None
    name: str | None
    time: float | None
    count: int
    lines: list[int]
    title: str
    summary: str
    advice: str
    caused_by: str | None  # the code of the finding that this one is a symptom of


@dataclass(frozen=True)
class Seen:
    """A piece of evidence."""

    text: str
    source: str  # "capture", "log" or "host"
    line: int | None  # in that source


@dataclass(frozen=True)
class OtherCause:
    cause: str  # a finding's code
    text: str
    reason: str | None = None  # the name of the row in the table of causes; rows share codes


@dataclass(frozen=True, kw_only=True)
class Reasoning:
    """What a verdict and a failure both say of their cause."""

    certainty: str | None = None  # "shown", "suspected", or "unknown" where only the symptom is known
    reason: str | None = None  # as in OtherCause; None where no cause is named
    seen: list[Seen] = field(default_factory=list, hash=False)
    ruled_out: list[OtherCause] = field(default_factory=list, hash=False)
    possible: list[OtherCause] = field(default_factory=list, hash=False)
    steps: list[str] = field(default_factory=list, hash=False)  # the advice, step by step
    next_test: str | None = None


@dataclass(frozen=True)
class Verdict(Reasoning):
    """`cause` is the code of the finding that explains the others, or None when none is above `info`."""

    cause: str | None
    bus: str | None
    node: int | None
    time: float | None
    summary: str
    advice: str
    name: str | None = None
    bus_at_fault: bool | None = None  # None: the evidence cannot tell, or nothing is wrong
    title: str = ""


@dataclass(frozen=True)
class Failure(Reasoning):
    """What ended a print, a homing, a connect or a flash. `line` and `error` are its own; the rest is of its cause."""

    cause: str
    bus: str | None
    node: int | None
    name: str | None
    time: float | None
    line: int
    bus_at_fault: bool | None
    error: str | None  # klippy's own words
    title: str
    summary: str
    advice: str
    date: str | None = None  # by the host's clock, in ISO 8601; the day alone where the log gives only its earliest
    log_line: int | None = None
    situation: Situation | None = field(default=None, hash=False)
    count: int = 1  # more, where it stands for like failures just before it


@dataclass(frozen=True)
class Pattern:
    """Faults that come at one place, or with one heater's switching, more often than chance would have them."""

    kind: str  # "place" or "heater"
    faults: int  # that fit it
    of: int
    chance: float  # of so good a fit to any of the patterns tried, if there were no connection
    summary: str
    advice: str
    object: str | None = None
    x: float | None = None  # a place that lacks one of these is a band across the bed
    y: float | None = None
    radius: float | None = None
