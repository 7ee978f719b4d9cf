"""From the lines of a klippy.log to its runs. grammar.py has the lines that it reads."""

import math
import re
from collections import defaultdict, deque
from collections.abc import Callable
from datetime import datetime

from klipsniff.errors import MAX_CONFIG_BYTES, KlipsniffError
from klipsniff.printer.catalogue import LONGEST_ERROR
from klipsniff.printer.config import Config, short_name
from klipsniff.printer.log.complaints import sounds_like_trouble
from klipsniff.printer.log.dumps import Dump
from klipsniff.printer.log.grammar import OF_A_PRINT, LineKind, recognise, without_margin
from klipsniff.printer.log.last_words import LastWords, Said
from klipsniff.printer.log.pastes import error_within, without_help
from klipsniff.printer.log.runs import Event, KlippyLog, Mcu, Run, Software
from klipsniff.printer.log.stats import number
from klipsniff.printer.log.tracebacks import MODULE_FOLDERS, Traceback
from klipsniff.sources.chunks import Chunks
from klipsniff.sources.frames import Origin

_LONGEST_LINE = 20_000
_MOST_ALIKE, _MOST_MCUS = 100, 64  # in one run; of events alike, so many first ones and so many last ones
_LINES_TO_FIND_A_MARGIN = 5000
_LINES_OF_A_PASTE = 100
_MOST_RUNS_ALIKE = 50  # in a row; the last of them then stands for all that follow
_CLOCK_STEP = 60.0  # seconds
_LAST_STATS = 90
_OUTDATED = re.compile(rb"([\w.-]{1,80}): Current version ")
_BEFORE_A_TRACEBACK = (LineKind.START_REFUSED, LineKind.CRASH)
_ONCE_IN_A_RUN = (LineKind.START_REFUSED, LineKind.STOP)
_OF_KLIPPY_ITSELF = (
    LineKind.NEW_PROCESS,
    LineKind.START,
    LineKind.CONFIG,
    LineKind.TRACEBACK,
    LineKind.STOP,
    *OF_A_PRINT,
)
_ENDINGS = (
    LineKind.STOP,
    LineKind.MCU_STOP,
    LineKind.CRASH,
    LineKind.START_REFUSED,
    LineKind.RESTART,
    LineKind.NO_PORT,
)
_ON_THE_SCREEN_TOO = "MCU Protocol error"
_STATS_AT_ONCE = 2000
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_DATE = re.compile(rf"({'|'.join(_MONTHS)}) +(\d\d?) (\d\d):(\d\d):(\d\d) (\d{{4}})")
_ENDS_CONFIG = (b"=======", b"Starting Klippy", b"Start printer at ", b"Stats ")
_DUMPED = (b"Sent ", b"Receive: ", b"queue_step ")


def read_chunks(chunks: Chunks, origin: Origin, every_stats_field: bool = False) -> KlippyLog:
    reader = Reader(origin.name, every_stats_field)
    for chunk in chunks:
        reader.feed(chunk)
    runs = reader.finish()
    if not reader.recognised:
        raise KlipsniffError(f"{origin.name}: {origin.damage or 'this does not look like a klippy.log'}")
    return KlippyLog(origin, runs, reader.line)


def _date(text: str | None) -> datetime | None:
    try:
        match = _DATE.search(text or "")
        return match and datetime(int(match[6]), _MONTHS.index(match[1]) + 1, *map(int, match.group(2, 3, 4, 5)))  # type: ignore[arg-type]
    except ValueError:
        return None


class Reader:
    """redaction/log.py overrides the methods that take a line, to write out what was understood."""

    def __init__(self, name: str, every_stats_field: bool = False) -> None:
        self._every_stats_field = every_stats_field
        self.line = 0
        self.recognised = False
        self._name = name
        self._software = Software()
        self._runs: list[Run] = []
        self._run = Run(1, self._software)
        self._latest: defaultdict[LineKind, deque[Event]] = defaultdict(lambda: deque(maxlen=_MOST_ALIKE))
        self._config: bytearray | None = None
        self._config_line = 0
        self._configs: dict[int, Config] = {}  # most runs repeat the one before
        self._stats: list[bytes] = []
        self._stats_lines: list[int] = []
        self._earlier_stats: list[bytes] = []
        self._timed: bytes | None = None  # the last line with a time in it, not yet looked at
        self._dump: Dump | None = None
        self._connecting = ""
        self._has_margins = False
        self._heading_line = 0
        self._traceback: Traceback | None = None
        self._lists_outdated = False
        self._last_words: LastWords | None = LastWords()  # while a print may be running
        self._may_be_a_paste = True
        self._runs_alike = 0
        self._readers: dict[LineKind, Callable[[re.Match[str]], None]] = {
            LineKind.NEW_PROCESS: self._new_process,
            LineKind.START: self._start,
            LineKind.ROLLOVER: self._rollover,
            LineKind.CONFIG: self._begin_config,
            LineKind.VERSION: self._version,
            LineKind.KERNEL: self._kernel,
            LineKind.KALICO: self._kalico,
            LineKind.PLUG_INS: self._plug_ins,
            LineKind.CONNECTING: self._connect,
            LineKind.LOADED: self._loaded,
            LineKind.CONSTANTS: self._constants,
            LineKind.DUMP_CLOCK: self._begin_dump,
            LineKind.DUMP_COUNTERS: self._dump_counters,
            LineKind.DUMP_RECEIVED: self._note_time,
            LineKind.DUMP_STEPS: self._dump_steps,
            LineKind.TRACEBACK: self._begin_traceback,
            LineKind.OUTDATED: self._begin_outdated,
        }

    def feed(self, chunk: bytes) -> None:
        for self.line, line in enumerate(chunk.split(b"\n")[:-1], self.line + 1):  # noqa: B020
            if 0 in line:  # what follows a power cut starts on the line of its NUL bytes
                line = line.rpartition(b"\0")[2]
                self._config = None
            if self._config is not None and self._is_config(line, self._config):
                continue
            if self._traceback:
                self._read_traceback(self._traceback, without_margin(line))
            self._may_be_a_paste &= self.line <= _LINES_OF_A_PASTE
            if self._may_be_a_paste:
                line = without_help(line)
            if self._take(line):
                continue
            # A whole log has no margins, and is spared the search for them.
            if self._has_margins or self.line < _LINES_TO_FIND_A_MARGIN:
                bare = without_margin(line[:_LONGEST_LINE])
                if bare != line and self._take(bare):
                    self._has_margins = True
                    continue
            self._take_unknown(without_margin(line[:LONGEST_ERROR]) if self._has_margins else line[:LONGEST_ERROR])

    def finish(self) -> list[Run]:
        if self._config is not None:
            self._end_config()
        last = self._run
        self._end_run()
        return self._runs or [last]

    def _is_config(self, line: bytes, config: bytearray) -> bool:
        bare = without_margin(line) if self._has_margins else line
        if bare.startswith(_ENDS_CONFIG):
            self._end_config()
            return False
        config += line.lstrip(b">") if self._has_margins else line
        config += b"\n"
        if len(config) > MAX_CONFIG_BYTES:
            raise KlipsniffError(
                f"{self._name}: the config in it is larger than {MAX_CONFIG_BYTES >> 20} MB, which is the limit"
            )
        return True

    def _take(self, line: bytes) -> bool:
        """Returns whether it is a line that is known."""
        if line.startswith(b"Stats ") and line[6:7].isdigit():
            self._take_stats(line[:_LONGEST_LINE].rstrip())
            if self._last_words:
                self._last_words.next_second()
        elif line.startswith(_DUMPED):
            self._take_dumped(line[:_LONGEST_LINE].rstrip())
        elif self._lists_outdated and (outdated := _OUTDATED.match(line)):
            self._take_outdated(outdated[1].decode())
        elif (known := recognise(line[:_LONGEST_LINE].rstrip())) and self._is_in_place(known[0]):
            self._take_known(*known)
        else:
            self._lists_outdated &= not line.strip().endswith(b":")
            return False
        return True

    def _is_in_place(self, kind: LineKind) -> bool:
        before = [(each.kind, each.line) for each in self._run.events[-1:]]
        return kind is not LineKind.COUNTS or before == [(LineKind.COUNTER_NAMES, self.line - 1)]

    def _take_unknown(self, line: bytes) -> None:
        if self._may_be_a_paste and (known := error_within(line)):
            self._take_known(*known)
            return
        if self._last_words:
            self._last_words.add(self.line, line.rstrip())
        if sounds_like_trouble(line) and not any(self._run.counts[kind] for kind in _ENDINGS):
            self._run.complaints.add(self.line, line)

    def _take_last_words(self, said: Said) -> None:
        self._event(LineKind.LAST_WORDS, "", said.text.decode(errors="replace"), said.line)

    def _follow_print(self, kind: LineKind) -> None:
        if kind is LineKind.PRINT_LEFT and self._last_words:
            for said in self._last_words.chosen():
                self._take_last_words(said)
        self._last_words = LastWords() if kind is LineKind.PRINT_STARTED else None

    def _take_stats(self, line: bytes) -> None:
        self._stats.append(line)
        self._stats_lines.append(self.line)
        self._timed = line
        self._traceback = None
        if len(self._stats) >= _STATS_AT_ONCE:
            self._read_stats()

    def _take_dumped(self, line: bytes) -> None:
        if self._dump:
            self._dump.keep(self.line, line)
            if not line.startswith(b"queue_step"):
                self._timed = line

    def _take_outdated(self, name: str) -> None:
        self._run.outdated = [*self._run.outdated, name][:_MOST_MCUS]

    def _read_traceback(self, traceback: Traceback, line: bytes) -> None:
        if not traceback.read(self.line, line):
            self._traceback = None

    def _take_known(self, kind: LineKind, match: re.Match[str]) -> None:
        self.recognised |= kind is not LineKind.TRACEBACK
        self._may_be_a_paste &= kind not in _OF_KLIPPY_ITSELF
        self._note_time()
        if kind in OF_A_PRINT:
            self._follow_print(kind)
        if kind in self._readers:
            self._readers[kind](match)
            return
        is_repeated = kind in _ONCE_IN_A_RUN and self._run.counts[kind] and match[0] != _ON_THE_SCREEN_TOO
        if is_repeated and self._run.is_excerpt:
            self._end_run()  # some makers log only the errors, and no start between them
        found = match.groupdict()
        self._advance(number(found.get("time") or "nan"))
        unnamed = self._connecting if kind in (LineKind.NO_ANSWER, LineKind.NO_PORT, LineKind.GAVE_UP) else ""
        self._event(kind, found.get("mcu") or unnamed, found.get("text"))
        if kind in _BEFORE_A_TRACEBACK:
            self._heading_line = self.line
        if "not heating" in match[0] and not self._run.last_stats:
            self._run.last_stats = (self._earlier_stats + self._stats)[-_LAST_STATS:]

    def _event(self, kind: LineKind, mcu: str, text: str | None = None, line: int = 0) -> None:
        run = self._run
        run.counts[kind] += 1
        kept = run.events if run.counts[kind] <= _MOST_ALIKE else self._latest[kind]
        kept.append(Event(kind, line or self.line, run.end, mcu, (text or "")[:LONGEST_ERROR].rstrip()))

    def _begin_traceback(self, _: re.Match[str]) -> None:
        """Only those of a refused start or a crash. A log has many others, which are harmless."""
        if self._heading_line == self.line - 1 > 0 and len(self._run.tracebacks) < _MOST_ALIKE:
            self._traceback = Traceback(self._heading_line)
            self._run.tracebacks.append(self._traceback)

    def _begin_outdated(self, _: re.Match[str]) -> None:
        self._run.outdated = []
        self._lists_outdated = True

    def _note_time(self, _: object = None) -> None:
        line = self._timed
        self._timed = None
        if line and len(words := line[:60].split()) > 3:
            is_stats = words[0] == b"Stats"
            time = number(words[1].rstrip(b":") if is_stats else words[3 if words[0] == b"Sent" else 2])
            self._advance(time)
            if self._dump and not is_stats and not time < self._dump.time:
                self._dump.time = time

    def _advance(self, time: float) -> None:
        if not time <= self._run.end and 0 <= time < 1e10:
            self._run.end = time

    def _read_stats(self) -> None:
        self._run.stats.add(self._stats_lines, self._stats, self._every_stats_field)
        self.recognised |= bool(self._stats)
        self._earlier_stats = self._stats[-_LAST_STATS:]
        self._stats = []
        self._stats_lines = []

    def _end_run(self) -> None:
        run = self._run
        self._note_time()
        self._read_stats()
        run.stats.close()
        for dump in run.dumps:
            dump.close()
        run.events = sorted(
            [*run.events, *(each for own in self._latest.values() for each in own)], key=lambda each: each.line
        )
        for name in run.stats.mcus:
            self._mcu(name)
        for name in run.stats.owners("bus_state"):
            self._mcu(name).interface = self._mcu(name).interface or "can0"
        if (call := run.first(LineKind.CONNECT_CALL)) and (gave_up := run.first(LineKind.GAVE_UP)):
            self._note_link(gave_up.mcu or "mcu", is_can=call.text == "canbus")
        for mcu in run.mcus.values():
            _settle_link(mcu, run.config)
        if math.isnan(run.start):
            times = [*run.stats.time[:1].tolist(), *(event.time for event in run.events), run.end]
            run.start = min((time for time in times if not math.isnan(time)), default=0.0)
        run.end = max(run.start, run.end)
        run.events = [each._replace(time=run.start) if math.isnan(each.time) else each for each in run.events]
        run.offset = _offset(run, self._runs[-1] if self._runs else None)
        if run.epoch is not None or run.mcus or run.events or len(run.stats):
            self._keep(run)
        self._run = Run(self.line, self._software)
        self._last_words = None
        self._dump = None
        self._latest.clear()
        self._earlier_stats = []
        self._traceback = None
        self._lists_outdated = False

    def _keep(self, run: Run) -> None:
        """A service that restarts klippy again and again can fill a log with one refused start."""
        before = self._runs[-1] if self._runs else None
        if before and before.software is run.software and before.epoch and run.epoch and run.start > before.end:
            before.clock_was_set = abs(run.epoch - before.epoch - (run.start - before.start)) > _CLOCK_STEP
        is_repeated = before and run.repeats(before)
        self._runs_alike = self._runs_alike + 1 if is_repeated else 1
        if self._runs_alike > _MOST_RUNS_ALIKE:
            run.times += self._runs.pop().times
        self._runs.append(run)

    def _new_process(self, _: re.Match[str]) -> None:
        self._software = Software()
        self._end_run()

    def _version(self, match: re.Match[str]) -> None:
        self._software.version, self._software.lines["version"] = match["text"], self.line

    def _kernel(self, match: re.Match[str]) -> None:
        self._software.kernel, self._software.lines["kernel"] = match["text"], self.line

    def _kalico(self, _: re.Match[str]) -> None:
        self._software.kalico, self._software.lines["kalico"] = True, self.line

    def _plug_ins(self, match: re.Match[str]) -> None:
        self._software.plug_ins = re.findall(rf"{MODULE_FOLDERS}/[\w-]+", match["text"])
        self._software.lines["plug-ins"] = self.line

    def _start(self, match: re.Match[str]) -> None:
        self._end_run()
        run = self._run
        start = number(match["start"])
        epoch = number(match["epoch"])
        if start < 1e10 and epoch < 1e11:
            run.start = start
            run.end = start
            run.epoch = epoch
            run.date = _date(match["date"])

    def _rollover(self, match: re.Match[str]) -> None:
        run = self._run
        run.date = run.date or _date(match["date"])

    def _begin_config(self, _: re.Match[str]) -> None:
        self._config, self._config_line = bytearray(), self.line + 1

    def _end_config(self) -> None:
        text = bytes(self._config or b"")
        self._config = None
        if (digest := hash(text)) not in self._configs:
            self._configs[digest] = Config.parse(text.decode(errors="replace").split("\n"))
        self._take_config(self._configs[digest], self._config_line)

    def _take_config(self, config: Config, first_line: int) -> None:
        self._run.config = config
        uuids = {short_name(section): uuid for section, uuid in config.uuids().items()}
        nodes = {uuid: node for node, uuid in config.numbered().items()}
        for name, section in config.mcus().items():
            if name in uuids:
                mcu = self._mcu(name)
                uuid = uuids[name]
                mcu.interface = section.get("canbus_interface", "can0")
                mcu.uuid = uuid
                mcu.node = None if uuid is None else nodes.get(uuid)
            else:
                mcu = self._mcu(name)
                mcu.port = section.get("serial")
                mcu.off_bus = mcu.port is not None

    def _mcu(self, name: str) -> Mcu:
        mcus = self._run.mcus
        return mcus.setdefault(name, Mcu(name)) if name in mcus or len(mcus) < _MOST_MCUS else Mcu(name)

    def _connect(self, match: re.Match[str]) -> None:
        self._connecting = match["mcu"] or "mcu"
        self._note_link(self._connecting, is_can=match["link"] == "CAN ")

    def _note_link(self, name: str, is_can: bool) -> None:
        mcu = self._mcu(name)
        if is_can:
            mcu.interface = mcu.interface or "can0"
        mcu.off_bus = not mcu.interface

    def _loaded(self, match: re.Match[str]) -> None:
        self._mcu(match["mcu"]).version = match["text"]
        self._event(LineKind.LOADED, match["mcu"])

    def _constants(self, match: re.Match[str]) -> None:
        pairs = re.findall(r"\b(CANBUS_\w+|CLOCK_FREQ|MCU|ADC_MAX)=(\S{1,40})", match["fields"])
        self._mcu(match["mcu"]).constants = dict(pairs)

    def _begin_dump(self, match: re.Match[str]) -> None:
        """The line before it named the MCU, and was only the dump's heading."""
        events = self._run.events
        self._dump = None
        if events and events[-1].kind is LineKind.MCU_STOP and len(self._run.dumps) < _MOST_MCUS:
            heading = events.pop()
            self._dump = Dump(heading.mcu, heading.line, heading.text.partition("' shutdown:")[2].strip())
            self._dump.read_estimate(match["fields"])
            self._run.dumps.append(self._dump)
            self._mcu(heading.mcu)

    def _dump_counters(self, match: re.Match[str]) -> None:
        if self._dump:
            self._dump.read_counters(match["fields"])

    def _dump_steps(self, match: re.Match[str]) -> None:
        self._dump = self._run.dump(match["mcu"])


def _settle_link(mcu: Mcu, config: Config) -> None:
    """Where nothing shows it, the link stays unknown."""
    if mcu.interface or mcu.off_bus:
        return
    if any(name.startswith("CANBUS_") for name in mcu.constants):
        mcu.interface = "can0"
    else:
        has_port = any(short_name(name) == mcu.name and "serial" in own for name, own in config.sections.items())
        is_on_a_printer_without_can = bool(config.sections and mcu.version) and not config.uuids()
        mcu.off_bus = has_port or mcu.is_the_hosts or is_on_a_printer_without_can


def _offset(run: Run, before: Run | None) -> float:
    """Runs lie as far apart as the host's clocks say, and never overlap, though those may have been set back."""
    if not before:
        return -run.start
    earliest = before.end + before.offset + 0.1 - run.start
    if run.epoch is not None and before.epoch is not None:
        return max(earliest, before.start + before.offset + run.epoch - before.epoch - run.start)
    return max(earliest, before.offset)
