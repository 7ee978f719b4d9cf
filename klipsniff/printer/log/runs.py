"""What a klippy.log holds. Times are klippy's own, from the host's monotonic clock."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

from klipsniff.printer.config import Config
from klipsniff.printer.log.complaints import Complaints
from klipsniff.printer.log.dumps import Dump
from klipsniff.printer.log.grammar import OF_A_PRINT, LineKind
from klipsniff.printer.log.stats import HOST, Stats
from klipsniff.printer.log.tracebacks import Traceback
from klipsniff.sources.frames import Origin

_PORT_OF_ONE_BOARD = re.compile(r"/dev/(?!tty|pts/)")


class Event(NamedTuple):
    """A line that the grammar knows, other than one that sets up a run."""

    kind: LineKind
    line: int
    time: float  # its own, or else the last that the log gave before it; or else the run's start
    mcu: str  # or the sensor, the stepper or the interface that the line names
    text: str


@dataclass
class Mcu:
    """A board, as one run of klippy knows it."""

    name: str
    interface: str | None = None  # where it is known to be on a CAN bus
    off_bus: bool = False  # known not to be; an excerpt may show neither
    uuid: int | None = None
    node: int | None = None
    port: str | None = None  # its `serial:`
    version: str | None = None
    constants: dict[str, str] = field(default_factory=dict)

    @property
    def is_bridge(self) -> bool:
        return self.constants.get("CANBUS_BRIDGE") == "1"

    @property
    def is_the_hosts(self) -> bool:
        """The host's own MCU, which is a program and has no cable."""
        return self.constants.get("MCU") == "linux" and not self.interface

    @property
    def address(self) -> int | str | None:
        """What picks this board and no other. A port such as /dev/ttyACM0 goes to whichever board comes first."""
        return self.port if self.port and _PORT_OF_ONE_BOARD.match(self.port) else self.uuid

    @property
    def link(self) -> str | None:
        if self.interface:
            return "can"
        return "serial" if self.off_bus else None

    @property
    def bitrate(self) -> int | None:
        """That its firmware was built for."""
        return self.number("CANBUS_FREQUENCY")

    def number(self, name: str) -> int | None:
        text = self.constants.get(name, "")
        return int(text) or None if text.isascii() and text.isdigit() and len(text) < 12 else None


@dataclass
class Software:
    version: str | None = None
    kernel: str | None = None
    kalico: bool = False
    plug_ins: list[str] = field(default_factory=list)  # as extras/name
    lines: dict[str, int] = field(default_factory=dict)  # where the log says each of these


@dataclass(eq=False)
class Run:
    """From one start of the printer to the next."""

    line: int
    software: Software
    start: float = math.nan
    epoch: float | None = None  # of `start`; None where the run began in an earlier file
    date: datetime | None = None  # by the host's clock; without an epoch, the earliest that `start` can be
    end: float = math.nan
    offset: float = 0.0  # added to a time, it gives seconds from the log's start
    config: Config = field(default_factory=Config)
    mcus: dict[str, Mcu] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    counts: Counter[LineKind] = field(default_factory=Counter)  # of many events alike, only the first and last are kept
    tracebacks: list[Traceback] = field(default_factory=list)
    outdated: list[str] = field(default_factory=list)  # the MCUs that klippy says need new firmware
    last_stats: list[bytes] = field(default_factory=list)  # the whole lines before a heater's fault
    dumps: list[Dump] = field(default_factory=list)
    stats: Stats = field(default_factory=Stats)
    complaints: Complaints = field(default_factory=Complaints)
    clock_was_set: bool = False  # in this run, so that its dates may be far too early
    times: int = 1  # more, where it stands for the like runs before it too

    def all(self, *kind: LineKind) -> list[Event]:
        return [event for event in self.events if event.kind in kind]

    def first(self, *kind: LineKind) -> Event | None:
        return next((event for event in self.events if event.kind in kind), None)

    def repeats(self, other: "Run") -> bool:
        """Whether both ended before any Stats, and in the same words."""

        def words(run: Run) -> tuple[object, ...]:
            events = [(each.kind, each.mcu, each.text) for each in run.events]
            return len(run.stats), run.config.sections, events, [each.exception for each in run.tracebacks]

        return not len(self.stats) and words(self) == words(other)

    def mcu(self, name: str) -> Mcu:
        return self.mcus.get(name) or Mcu(name)

    def dump(self, name: str) -> Dump | None:
        return next((dump for dump in self.dumps if dump.mcu == name), None)

    def on_can(self, interface: str | None = None) -> list[Mcu]:
        return [mcu for mcu in self.mcus.values() if mcu.interface and interface in (None, mcu.interface)]

    @property
    def may_use_can(self) -> bool:
        all_known = self.config.sections or self.stats.mcus
        return not all_known or not all(mcu.off_bus for mcu in self.mcus.values())

    @property
    def is_excerpt(self) -> bool:
        """A whole run has its start, or after a rollover its config."""
        return self.epoch is None and not self.config.sections

    @property
    def connected(self) -> bool:
        refused = self.first(LineKind.START_REFUSED, LineKind.GAVE_UP)
        return not refused and bool(len(self.stats) or (self.mcus and all(mcu.version for mcu in self.mcus.values())))

    def traceback_under(self, heading: Event) -> Traceback | None:
        return next((each for each in self.tracebacks if each.heading_line == heading.line and each.line), None)

    @property
    def ends_mid_print(self) -> bool:
        """Stats have sd_pos only while a print runs, even if it waits for a heater."""
        is_printing = self.stats.get(HOST, "sd_pos")[-1:].sum() > 0
        has_left = any(each.line > self.stats.line[-1] for each in self.all(LineKind.PRINT_LEFT) if is_printing)
        stop = self.first(LineKind.STOP, LineKind.MCU_STOP, LineKind.STOP_REASON, LineKind.RESTART)
        return bool(is_printing and not has_left and not stop)

    def unfinished_prints(self) -> list[tuple[int, Event]]:
        """The line at which each began, and where it was left. klippy leaves a print so at a pause too."""
        marks = self.all(*OF_A_PRINT)
        found = []
        for before, left, after in zip([None, *marks], marks, [*marks[1:], None], strict=False):
            is_finished = before and before.kind is not LineKind.PRINT_STARTED
            is_resumed = after and after.kind is LineKind.PRINT_STARTED and after.text != "0"
            if left.kind is LineKind.PRINT_LEFT and not is_finished and not is_resumed:
                found.append((before.line if before else 0, left))
        return found

    def date_at(self, time: float) -> datetime | None:
        try:
            return self.date and self.date + timedelta(seconds=time - self.start if time > self.start else 0)
        except OverflowError:
            return None


@dataclass
class KlippyLog:
    """A whole file, or a paste."""

    origin: Origin
    runs: list[Run]
    lines: int

    @property
    def starts(self) -> int:
        return sum(run.times for run in self.runs)

    @property
    def has_evidence(self) -> bool:
        return any(run.epoch or len(run.stats) or run.dumps or run.events for run in self.runs)
