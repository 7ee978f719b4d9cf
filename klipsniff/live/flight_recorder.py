"""Keep the last seconds of a bus, and save them when something goes wrong."""

import itertools
import json
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from klipsniff.decoding.objects import Objects
from klipsniff.diagnosis.analyzer import Analyzer
from klipsniff.diagnosis.findings import CATALOGUE
from klipsniff.diagnosis.observations import Observation
from klipsniff.dictionaries.object_lists import dumped
from klipsniff.errors import KlipsniffError, Warn, cause_of
from klipsniff.live.recording import with_outages
from klipsniff.measurements.timeline import when
from klipsniff.printer.redaction.config import shared_config
from klipsniff.printer.redaction.words import Redactor, own_sentence
from klipsniff.protocol.packets import NO_NODE, Moment, NodeKey
from klipsniff.sources.frames import Frames
from klipsniff.stored import flight_folder as flight

_FOLDER = re.compile(r"\d{4}-\d\d-\d\d_\d{6}(?:-\d+)?_([a-z_]+)")
_MOST_FRAMES = 600_000  # 17 MB
_LONGEST_DELAY = 10.0  # from an incident until it is found
_MOST_LISTED = 100
_FRAMES_AT_ONCE = 2000
_REPORT_SECONDS = 600


@dataclass(frozen=True)
class FlightSettings:
    folder: Path
    before: float
    after: float
    keep: int
    report_options: Sequence[str]
    log: Path | None
    log_lag: float  # seconds that klippy is given to write the failure down


class FlightRecorder:
    def __init__(self, settings: FlightSettings, analyzer: Analyzer, objects: Objects, warn: Warn) -> None:
        try:
            settings.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=settings.folder).close()  # better now than in twenty hours
        except OSError as error:
            raise KlipsniffError(f"{settings.folder}: cannot save there ({cause_of(error)})") from None
        self._settings, self._context, self._warn = settings, analyzer.context, warn
        self._objects = objects
        self._redactor = Redactor.for_this_machine()
        self._ring: deque[Frames] = deque()
        self._frames = 0
        self._incidents: list[Observation] = []
        self._due = math.inf
        self._saved: dict[tuple[str, NodeKey], float] = {}
        self._worker = ThreadPoolExecutor(1)

    def feed(self, frames: Frames, news: list[Observation]) -> None:
        settings, now = self._settings, when(self._context.timeline.now)
        if len(frames):
            self._ring.append(frames)
            self._frames += len(frames)
        for incident in news:
            # A fault that keeps coming is saved once for each length of the window.
            since = when(incident.start) - self._saved.get((incident.type.code, incident.key), -math.inf)
            if incident.severity and (self._incidents or abs(since) > settings.before):
                self._incidents = [*self._incidents, incident][:_MOST_LISTED]
                self._due = min(self._due, now + settings.after)
        if now >= self._due:
            self._save()
        # Counted back from the last frame, so that a bus that has gone quiet keeps its last seconds.
        span = settings.before + settings.after + _LONGEST_DELAY
        while self._ring and (self._frames > _MOST_FRAMES or _end(self._ring[-1]) - _end(self._ring[0]) > span):
            self._frames -= len(self._ring.popleft())

    def close(self) -> None:
        if self._incidents:
            self._save()
        self._worker.shutdown()

    def _save(self) -> None:
        incidents, self._incidents, self._due = self._incidents, [], math.inf
        self._saved |= {(incident.type.code, incident.key): when(incident.start) for incident in incidents}
        start = min(when(incident.start) for incident in incidents) - self._settings.before
        recent = [frames for frames in self._ring if _end(frames) >= start] or list(self._ring)
        if recent and (wanted := ~(recent[0].time < start)).any():
            recent[0] = recent[0].take(wanted)
        choices = self._context.meters.choices
        files = {
            flight.node_file(key.node, flight.DICTIONARY): each.dictionary.json
            for key, each in choices.items()
            if each.dictionary.json
        }
        for key, commands in self._objects.commands.items():
            # After a connect they may be of another config than the first saved frames are.
            if commands and not self._context.connects[key].touch_times(start, math.inf):
                files[flight.node_file(key.node, flight.OBJECTS)] = dumped(commands)
        if (config := self._context.meters.identities.printer.config).files and not config.in_doubt:
            files[flight.CONFIG] = "".join(f"{line}\n" for line in shared_config(config, self._redactor)).encode()
        files[flight.FINDINGS] = self._findings(incidents)
        self._worker.submit(self._write, incidents[0].type.code, recent, files)

    def _findings(self, incidents: list[Observation]) -> bytes:
        origin = self._context.meters.origin
        findings = [
            {
                "code": incident.type.code,
                "severity": str(incident.severity),
                "node": None if incident.key.node == NO_NODE else incident.key.node,
                "timestamp": None
                if math.isnan(incident.start.time)
                else round((origin.start or 0) + incident.start.time, 6),
                "summary": self._redactor.anonymous(own_sentence(incident.text)),
            }
            for incident in incidents
        ]
        return json.dumps({"format": flight.FORMAT_VERSION, "findings": findings}, indent=2).encode()

    def _write(self, code: str, recent: list[Frames], files: dict[str, bytes]) -> None:
        parent = self._settings.folder
        partial = parent / f".saving-{os.getpid()}"
        try:
            partial.mkdir(exist_ok=True)
            with (partial / flight.CAPTURE).open("wb") as capture:
                capture.writelines(self._capture_text(recent))
            for name, content in files.items():
                (partial / name).write_bytes(content)
            stamp = time.strftime("%Y-%m-%d_%H%M%S")
            folder = _named(partial, stamp, code)  # at once, so that nothing is lost if the rest fails
            if (cause := self._finish(folder)) in CATALOGUE and cause != code:
                folder = _named(folder, stamp, cause)
            self._warn(f"flight recorder: saved {folder}")
            self._prune(folder)
        except OSError as error:
            shutil.rmtree(partial, ignore_errors=True)
            self._warn(f"flight recorder: cannot save to {parent} ({cause_of(error)})")

    def _capture_text(self, recent: list[Frames]) -> Iterator[bytes]:
        origin = self._context.meters.origin
        parts = [
            each.take(slice(at, at + _FRAMES_AT_ONCE)) for each in recent for at in range(0, len(each), _FRAMES_AT_ONCE)
        ]
        outages = [each for each in origin.outages if parts and each.line >= parts[0].line[0]]
        for part in parts:
            own = [each for each in outages if each.line <= part.line[-1] + (part is parts[-1])]
            outages = outages[len(own) :]
            yield with_outages(part, origin, own)

    def _finish(self, folder: Path) -> str:
        """Returns the cause. In a process of its own, so that it takes no time or memory from the sniffing."""
        settings, cause = self._settings, ""
        time.sleep(settings.log_lag if settings.log else 0)
        command = [sys.executable, "-P", "-m", "klipsniff.cli.finish_flight", str(folder.absolute())]
        command += [*settings.report_options, *[f"--klippy-log={settings.log}"] * bool(settings.log)]
        try:
            done = subprocess.run(
                ["nice", *command] if shutil.which("nice") else command,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                encoding="utf-8",
                errors="replace",
                timeout=_REPORT_SECONDS,
                start_new_session=True,  # Ctrl-C must not reach it
            )
            cause = done.stdout.strip()
            complaint = (done.stderr.strip() or "it was stopped") if done.returncode else None
        except subprocess.TimeoutExpired:
            complaint = "it took too long"
        if complaint:
            self._warn(f"flight recorder: no report ({complaint}); make it with: klipsniff report {folder}")
        return cause

    def _prune(self, newest: Path) -> None:
        """The oldest of the commonest finding goes first, so that a frequent fault cannot push out a rare one."""
        found = ((_FOLDER.fullmatch(path.name), path) for path in newest.parent.iterdir())
        saved = [(match[1], path) for match, path in found if match and (path / flight.FINDINGS).is_file()]
        saved.sort(key=lambda each: (each[1] / flight.FINDINGS).stat().st_mtime_ns)
        while len(saved) > self._settings.keep:
            counts = Counter(code for code, _ in saved)
            victim = max((each for each in saved if each[1] != newest), key=lambda each: counts[each[0]])
            saved.remove(victim)
            shutil.rmtree(victim[1])


def _named(folder: Path, stamp: str, code: str) -> Path:
    names = (folder.with_name(f"{stamp}{f'-{number}' if number else ''}_{code}") for number in itertools.count())
    return folder.rename(next(name for name in names if not name.exists()))


def _end(frames: Frames) -> float:
    return when(Moment(int(frames.line[-1]), float(frames.time[-1])))
