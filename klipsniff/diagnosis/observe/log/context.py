"""One run of a log, with the means to name its MCUs and its moments."""

import bisect
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from klipsniff.columns import Array
from klipsniff.diagnosis.knowledge.facts import Fact, Source
from klipsniff.diagnosis.observe.observations import Observation, Watched
from klipsniff.diagnosis.words import LogMoment
from klipsniff.measurements.subjects import NamedMcu, Subject
from klipsniff.printer.klippy import HAS_GIVEN_UP_AFTER
from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.runs import Event, KlippyLog, Mcu, Run
from klipsniff.printer.log.stats import HOST
from klipsniff.protocol.packets import Moment, NodeKey, whole_bus

# A line with no time came at most this long after the Stats line before it, unless klippy paused or was idle.
NEXT_STATS = 1.5
LOST = "Lost communication with MCU"

_TIME_DOUBT = 1.0  # most lines have only the time of the Stats line before them
_PROOF_OF_WORK = 300  # seconds of motion; no homing takes so long
_NO_BUS = 255
_FIRST_MADE_UP = 256

Observed = Iterator[Observation | Watched]
Address = int | str  # a uuid, or the path of a port


class Boards:
    """Gives each MCU and interface of a log one key."""

    def __init__(self, buses: list[str]) -> None:
        self.buses = buses
        self.subjects: dict[NodeKey, Subject] = {}
        self._numbers: dict[str, int] = {}

    def mcu(self, mcu: Mcu) -> Subject:
        key = NodeKey(
            self._index(mcu.interface), self._numbers.setdefault(mcu.name, _FIRST_MADE_UP + len(self._numbers))
        )
        subject = self.subjects[key] = NamedMcu(key, mcu.interface, mcu.name, stated_node=mcu.node)
        return subject

    def bus(self, interface: str | None) -> Subject:
        key = whole_bus(self._index(interface))
        return self.subjects.setdefault(key, Subject(key, interface))

    def _index(self, interface: str | None) -> int:
        if interface and interface not in self.buses and len(self.buses) < _NO_BUS:
            self.buses.append(interface)
        return self.buses.index(interface) if interface in self.buses else _NO_BUS


@dataclass
class RunContext:
    run: Run
    boards: Boards
    before: Run | None
    after: Run | None
    last_answers: Mapping[Address | None, int]  # the line of the last run in which a board answered there
    unanswered: frozenset[str]  # the MCUs that klippy has called in vain since they last answered
    bridges: Collection[Address | None]  # that any run shows to be one
    unreadable_runs: Counter[str]  # by board: the runs in which its bytes_invalid rose
    next_connect: float  # the line of the next run in which klippy reached all its boards; infinite if there is none
    printed_after: int  # the printer has printed since each line before this one
    in_capture: Callable[[float], Moment] | None = None  # where one of its times falls in a capture

    def who(self, name: str) -> Subject:
        return self.boards.mcu(self.run.mcu(name))

    def is_bridge(self, mcu: Mcu) -> bool:
        return mcu.is_bridge or (not mcu.version and mcu.address in self.bridges)

    @property
    def connected_later(self) -> bool:
        return self.next_connect < math.inf

    @property
    def host(self) -> Subject:
        """Whatever is not one board's. It stands for the CAN bus, where there is one."""
        of_sockets = "can0" if self.run.first(LineKind.CAN_ERROR) else None
        return self.boards.bus(next((mcu.interface for mcu in self.run.on_can()), of_sockets))

    def at(self, line: int, time: float) -> LogMoment:
        date = self.run.date_at(time)
        dated = self.run.epoch is not None and not self.run.clock_was_set
        if self.in_capture:
            moment = LogMoment(*self.in_capture(time))
            moment.words = f"at {moment.time:.1f} s (line {line} of the log)"
        else:
            moment = LogMoment(line, time + self.run.offset)
            day = date and (f"on {date.day} {date:%B at %H:%M:%S}" if dated else f"on or after {date.day} {date:%B}")
            moment.words = f"{day} (line {line})" if day else f"at line {line}"
        moment.log_line = line
        moment.date = None
        if date:
            moment.date = date.isoformat(timespec="seconds") if dated else date.date().isoformat()
        return moment

    def watched(
        self, fact: Fact, mcu: str | None, text: str, time: float | None = None, before: float = _TIME_DOUBT
    ) -> Watched:
        """For a symptom at this time, or else for the whole run."""
        key = self.who(mcu).key if mcu else None
        if time is None:
            return Watched(fact, key, text, source=Source.LOG)
        middle = self.at(0, time).time
        return Watched(fact, key, text, middle - before, middle + _TIME_DOUBT, Source.LOG)

    def at_stats(self, row: int) -> LogMoment:
        return self.at(int(self.run.stats.line[row]), float(self.run.stats.time[row]))

    @cached_property
    def stop(self) -> Event | None:
        """The run's shutdown, with the best time that the log has for it."""
        run = self.run
        dumps = self.run.dumps
        stop = run.first(LineKind.STOP)
        stop = stop or self._stop_of_an_excerpt()
        if stop and not stop.text.startswith(LOST) and (times := [d.time for d in dumps if not math.isnan(d.time)]):
            # A node that was out of reach has only old blocks to show.
            return stop._replace(time=max(times) if stop.time < max(times) + 1 else stop.time)
        return stop

    def while_running(self, events: list[Event], *other_ends: LineKind) -> list[Event]:
        """Those before the shutdown, and before any line of these kinds."""
        ends = [*self.run.all(*other_ends), *filter(None, [self.stop])]
        return [event for event in events if all(event.line < end.line for end in ends)]

    def _stop_of_an_excerpt(self) -> Event | None:
        """It may hold only the words on the screen, or only the dumps."""
        run = self.run
        if reason := run.first(LineKind.STOP_REASON):
            return reason
        if timeout := run.first(LineKind.TIMEOUT):
            return timeout._replace(text=f"{LOST} '{timeout.mcu}'")
        if kind := run.first(LineKind.MCU_STOP):
            return kind._replace(text="MCU shutdown")
        if run.dumps:
            return Event(LineKind.STOP, run.dumps[0].line, run.end, "", "MCU shutdown")
        crashes = [each for each in run.all(LineKind.CRASH) if each.text.startswith(("Internal error on", "Unhandled"))]
        return crashes[0] if crashes and run.is_excerpt else None

    @cached_property
    def running(self) -> Array:
        """The Stats lines from before a shutdown or a restart, and from before a lost MCU fell silent."""
        stats = self.run.stats
        stop = self.stop
        restart = self.run.first(LineKind.RESTART)
        running = np.ones(len(stats), bool)
        if stop:
            running &= (stats.line < stop.line) & (stats.time <= stop.time - HAS_GIVEN_UP_AFTER * (LOST in stop.text))
        return running & (stats.line < restart.line) if restart else running

    def rise(self, mcu: str, counter: str, since: float, until: float) -> float:
        """A counter's rise in this time. A shutdown's dump counts as a last Stats line."""
        stats = self.run.stats
        dump = self.run.dump(mcu)
        rise = float(stats.rises(mcu, counter)[(stats.time > since) & (stats.time <= until)].sum())
        if dump and self.stop and until >= self.stop.time:
            earlier = stats.get(mcu, counter)[stats.time <= until]
            last = earlier[-1] if len(earlier) and stats.last(HOST, "time", until) > since - 1 else math.nan
            rise += float(np.fmax(dump.counters.get(counter, math.nan) - last, 0))
        return rise


def contexts(log: KlippyLog, boards: Boards) -> Iterator[RunContext]:
    neighbours: list[Run | None] = [None, *log.runs, None]
    last_answers: dict[Address | None, int] = {
        mcu.address: run.line for run in log.runs for mcu in run.mcus.values() if mcu.version and mcu.address
    }
    unanswered: frozenset[str] = frozenset()
    bridges = {mcu.address for run in log.runs for mcu in run.mcus.values() if mcu.is_bridge and mcu.address}
    unreadable = Counter(
        name for run in log.runs for name in run.stats.mcus if run.stats.rises(name, "bytes_invalid").any()
    )
    connects = [*(run.line for run in log.runs if run.connected), math.inf]
    printed_after = _printed_after(log)
    for before, run, after in zip(neighbours, log.runs, neighbours[2:], strict=False):
        next_connect = connects[bisect.bisect_right(connects, run.line)]
        yield RunContext(
            run, boards, before, after, last_answers, unanswered, bridges, unreadable, next_connect, printed_after
        )
        unanswered |= {each.mcu or "mcu" for each in run.all(LineKind.NO_ANSWER, LineKind.NO_PORT)}
        unanswered -= {mcu.name for mcu in run.mcus.values() if mcu.version}


def _printed_after(log: KlippyLog) -> int:
    """OctoPrint's prints have no lines of their own, so a long time in motion counts as a print too."""
    lines = [0, *(each.line for run in log.runs for each in run.all(LineKind.PRINT_FINISHED))]
    for run in log.runs:
        moving = run.stats.line[run.stats.get(HOST, "buffer_time") > 0]
        if len(moving) >= _PROOF_OF_WORK:
            lines.append(int(moving[-_PROOF_OF_WORK]))
    return max(lines)
