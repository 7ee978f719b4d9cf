"""The folder of flights: saving one, having its report made, and deleting old ones."""

import itertools
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter, deque
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from klipsniff.diagnosis.knowledge.findings import CATALOGUE
from klipsniff.errors import KlipsniffError, Warn, cause_of
from klipsniff.stored import flight_folder as flight

_FOLDER = re.compile(r"\d{4}-\d\d-\d\d_\d{6}(?:-\d+)?_([a-z_]+)")
_NOT_NAMED_YET = "stopped"
_HELPER_SECONDS = 600
_SECONDS_TO_STOP = 45  # systemd waits for 90


@dataclass(frozen=True)
class StoreSettings:
    folder: Path
    most_flights: int
    most_bytes: int
    report_options: Sequence[str]
    log: Path | None
    log_lag: float  # seconds that klippy is given to write the failure down


class Flight(NamedTuple):
    folder: Path
    found_at: float  # by time.monotonic, as its first incident was
    verdict: dict[str, Any]  # as cli/finish_flight.py words it; empty if that failed


class FlightStore:
    """Its work is done in the background, one job after the other."""

    def __init__(self, settings: StoreSettings, warn: Warn) -> None:
        try:
            settings.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=settings.folder).close()  # better now than in twenty hours
        except OSError as error:
            raise KlipsniffError(f"{settings.folder}: cannot save there ({cause_of(error)})") from None
        self._settings = settings
        self._warn = warn
        self._worker = ThreadPoolExecutor(1)
        self._helper: subprocess.Popen[str] | None = None
        self._is_hurried = False
        self.flights: deque[Flight] = deque(maxlen=100)  # of this process
        self._last_job: Future[Any] = self._worker.submit(self._finish_leftovers)

    @property
    def is_busy(self) -> bool:
        return not self._last_job.done()

    def save(self, code: str, files: Mapping[str, Iterable[bytes]], found_at: float) -> None:
        """`code` names it until its cause is known."""
        self._last_job = self._worker.submit(self._save, code, files, found_at, [])

    def save_log(self, stopped_at: float) -> Future[Flight | None]:
        """A flight with no frames, of the run of klippy that was found stopped at this Unix time."""
        files = {flight.FINDINGS: [flight.findings_text([])]}
        return self._worker.submit(self._save, _NOT_NAMED_YET, files, time.monotonic(), [f"--stopped-at={stopped_at}"])

    def newest_since(self, unix_time: float) -> Future[Flight | None]:
        """One that an earlier process may have saved."""
        return self._worker.submit(self._newest_since, unix_time)

    def faults_of_the_print(self) -> Future[dict[str, Any]]:
        """As cli/print_faults.py finds them in the log."""
        return self._worker.submit(self._run_helper, "print_faults", [str(self._settings.log)])

    def close(self, in_a_hurry: bool) -> None:
        """In a hurry, frames are still saved, but a slow report is left to the next start."""
        if in_a_hurry and wait([self._worker.submit(lambda: None)], _SECONDS_TO_STOP).not_done:
            self._is_hurried = True
            if self._helper:
                self._helper.terminate()
        self._worker.shutdown()

    def _save(
        self, code: str, files: Mapping[str, Iterable[bytes]], found_at: float, options: list[str]
    ) -> Flight | None:
        parent = self._settings.folder
        partial = parent / f".saving-{os.getpid()}"
        try:
            partial.mkdir(parents=True, exist_ok=True)
            for name, content in files.items():
                with (partial / name).open("wb") as file:
                    file.writelines(content)
            stamp = time.strftime(flight.NAME_STAMP)
            folder = _renamed(partial, stamp, code)  # at once, so that nothing is lost if the rest fails
            if self._settings.log:
                time.sleep(self._settings.log_lag)
                options = [*options, f"--klippy-log={self._settings.log}"]
            verdict = self._finish(folder, options)
            if flight.CAPTURE not in files and not verdict.get("has_failure"):
                shutil.rmtree(folder)
                return None
            if verdict.get("cause") in CATALOGUE and verdict["cause"] != code:
                folder = _renamed(folder, stamp, verdict["cause"])
            self._warn(f"flight recorder: saved {folder}")
            self.flights.append(Flight(folder, found_at, verdict))
            self._prune(folder)
        except OSError as error:
            shutil.rmtree(partial, ignore_errors=True)
            self._warn(f"flight recorder: cannot save to {parent} ({cause_of(error)})")
            return None
        return self.flights[-1]

    def _newest_since(self, unix_time: float) -> Flight | None:
        for _, folder in self._saved()[-1:]:
            if (folder / flight.FINDINGS).stat().st_mtime >= unix_time:
                return Flight(folder, time.monotonic(), self._finish(folder, ["--only-verdict"]))
        return None

    def _finish(self, folder: Path, options: list[str]) -> dict[str, Any]:
        return self._run_helper("finish_flight", [str(folder.absolute()), *self._settings.report_options, *options])

    def _finish_leftovers(self) -> None:
        """The newest flight has no report if the last process had to stop before it was made."""
        for _, folder in self._saved()[-1:]:
            if (folder / flight.CAPTURE).is_file() and not (folder / flight.REPORT).exists():
                # The host's log may have been rotated since, so a piece that was saved stays as it is.
                wants_log = self._settings.log and not (folder / flight.LOG).exists()
                self._finish(folder, [f"--klippy-log={self._settings.log}"] if wants_log else [])

    def _run_helper(self, module: str, arguments: list[str]) -> dict[str, Any]:
        """In a process of its own, so that it takes no time or memory from the sniffing. It prints one line of JSON."""
        if self._is_hurried:
            return {}
        command = [sys.executable, "-P", "-m", f"klipsniff.cli.{module}", *arguments]
        self._helper = helper = subprocess.Popen(
            ["nice", *command] if shutil.which("nice") else command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            start_new_session=True,  # Ctrl-C must not reach it
        )
        try:
            output, complaint = helper.communicate(timeout=_HELPER_SECONDS)
        except subprocess.TimeoutExpired:
            helper.kill()
            output = helper.communicate()[0]
            complaint = "it took too long"
        if helper.returncode:
            why = (complaint.strip() or "it was stopped").splitlines()[-1]
            self._warn(f"flight recorder: no report ({why}); make it with: klipsniff report {arguments[0]}")
        result: dict[str, Any] = json.loads(output) if output.endswith("}\n") else {}
        return result

    def _saved(self) -> list[tuple[str, Path]]:
        """The code and the folder of each flight, the oldest first."""
        found = ((_FOLDER.fullmatch(path.name), path) for path in self._settings.folder.iterdir())
        saved = [(match[1], path) for match, path in found if match and (path / flight.FINDINGS).is_file()]
        return sorted(saved, key=lambda each: (each[1] / flight.FINDINGS).stat().st_mtime_ns)

    def _prune(self, newest: Path) -> None:
        """The oldest of the commonest finding goes first, so that a frequent fault cannot push out a rare one."""
        saved = self._saved()
        settings = self._settings
        sizes = {folder: sum(file.lstat().st_size for file in folder.iterdir()) for _, folder in saved}
        while len(saved) > 1 and (len(saved) > settings.most_flights or sum(sizes.values()) > settings.most_bytes):
            counts = Counter(code for code, _ in saved)
            victim = max((each for each in saved if each[1] != newest), key=lambda each: counts[each[0]])
            saved.remove(victim)
            del sizes[victim[1]]
            shutil.rmtree(victim[1])


def _renamed(folder: Path, stamp: str, code: str) -> Path:
    names = (folder.with_name(f"{stamp}{f'-{number}' if number else ''}_{code}") for number in itertools.count())
    return folder.rename(next(name for name in names if not name.exists()))
