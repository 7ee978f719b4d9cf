"""Fetch a printer's evidence into a local folder. The files there get names of our own, never the server's."""

import fnmatch
import io
import posixpath
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from klipsniff.errors import MAX_CONFIG_BYTES, MAX_CONFIG_FILES, MAX_INCLUDE_DEPTH, KlipsniffError, Warn
from klipsniff.printer.config import Config, include_in
from klipsniff.printer.host.state import HostState
from klipsniff.printer.log.files import log_chunks
from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.reader import read_chunks
from klipsniff.printer.log.runs import Run
from klipsniff.remote.client import Endpoint, Moonraker, Root
from klipsniff.remote.host_facts import found_in, host_state
from klipsniff.sources.frames import Origin
from klipsniff.stored import flight_folder as flight

_LARGEST_LOG = 1 << 30
_LARGEST_CAPTURE = 100 << 20
_LARGEST_OTHER = 4 << 20
_FLIGHT = re.compile(rf"((?:[^/.][^/]*/)*(\d{{4}}-\d\d-\d\d_\d{{6}}(?:-\d+)?_[a-z_]{{1,40}}))/{flight.FINDINGS}", re.A)
_STOPS = (LineKind.STOP, LineKind.MCU_STOP, LineKind.START_REFUSED, LineKind.GAVE_UP)
_MOST_NODES = 32
_MOST_LOGS = 60


@dataclass(frozen=True)
class Downloaded:
    config: Config | None
    host: HostState
    private_names: list[str]  # of the printer's user and host


def download(url: str, folder: Path, warn: Warn) -> Downloaded:
    """`folder` is then laid out like a flight, with the whole log."""
    server = Moonraker(url)
    info = server.optional(Endpoint.PRINTER)
    log_path, config_path = (found_in(info, str, key) or "" for key in ("log_file", "config_file"))
    logs = _files(server, Endpoint.LOGS)
    runs = _download_log(server, _klippy_logs(server, log_path, logs), folder / flight.LOG, warn)
    config = _ConfigFiles(server, warn).read(posixpath.basename(config_path) or flight.CONFIG)
    lacking = {} if config else {"config": "Moonraker has no printer.cfg"}
    flights = sorted(filter(None, map(_FLIGHT.fullmatch, logs)), key=lambda match: match[2])
    with_frames = [each for each in flights if f"{each[1]}/{flight.CAPTURE}" in logs]
    if with_frames and _is_of_the_last_failure(with_frames[-1][2], runs):
        _download_flight(server, with_frames[-1][1], logs, folder)
    host = host_state(
        server, info is not None, config or (runs[-1].config if runs[-1].config.sections else None), lacking
    )
    names = [server.host, server.host.partition(".")[0], found_in(info, str, "hostname") or ""]
    names += re.findall(r"^/home/([^/]+)", log_path)
    return Downloaded(
        config,
        replace(host, flight=flights[-1][2] if flights else None),
        [each for each in names if not each.isdigit()],
    )


def _files(server: Moonraker, listing: Endpoint) -> list[str]:
    return list(filter(None, (found_in(each, str, "path") for each in found_in(server.optional(listing), list) or ())))


def download_logs(url: str, path: Path) -> Iterator[str]:
    """Each klippy.log in turn to `path`, the oldest first. Yields its name."""
    server = Moonraker(url)
    log_path = found_in(server.optional(Endpoint.PRINTER), str, "log_file") or ""
    for name in _klippy_logs(server, log_path, _files(server, Endpoint.LOGS))[-_MOST_LOGS:]:
        with path.open("wb") as file:
            server.download(Root.LOGS, name, file, _LARGEST_LOG)
        yield name


def _klippy_logs(server: Moonraker, log_path: str, logs: list[str]) -> list[str]:
    """The current one comes last."""
    if (name := posixpath.basename(log_path) or flight.LOG) not in logs:
        raise KlipsniffError(f"{server.host}: Moonraker has no klippy.log. Has Klipper ever started?")
    rotated = (each for each in logs if re.fullmatch(rf"{re.escape(name)}\.\d{{4}}-\d\d-\d\d[\d_-]*", each))
    return [*sorted(rotated), name]


def _download_log(server: Moonraker, names: list[str], path: Path, warn: Warn) -> list[Run]:
    """klippy starts a new file at midnight. If this one shows no stop, the one before it goes in front."""
    *rotated, name = names
    with path.open("wb") as file:
        server.download(Root.LOGS, name, file, _LARGEST_LOG)
    runs = _runs_in(path)
    if rotated and not any(run.first(*_STOPS) for run in runs):
        current = path.rename(path.with_suffix(".current"))
        with path.open("wb") as file, current.open("rb") as later:
            server.download(Root.LOGS, max(rotated), file, _LARGEST_LOG)
            file.write(b"\n")
            shutil.copyfileobj(later, file)
        warn(f"klippy.log shows no stop, so {max(rotated)} was read too. Line numbers count from the start of that")
        runs = _runs_in(path)
    if not runs:
        raise KlipsniffError(f"{server.host}: its klippy.log holds nothing that klipsniff knows")
    return runs


def _runs_in(path: Path) -> list[Run]:
    origin = Origin(flight.LOG)
    try:
        return read_chunks(log_chunks(path, origin), origin).runs
    except KlipsniffError:
        return []


def _is_of_the_last_failure(folder_name: str, runs: list[Run]) -> bool:
    """The frames of an older one would take the verdict away from it. Both dates are by the printer's clock."""
    run = next((run for run in reversed(runs) if run.first(*_STOPS)), runs[0])
    return run.date is not None and folder_name >= run.date.strftime(flight.NAME_STAMP)


def _download_flight(server: Moonraker, name: str, logs: list[str], folder: Path) -> None:
    wanted = {flight.CAPTURE: _LARGEST_CAPTURE}
    for node in range(256):
        own = (flight.node_file(node, kind) for kind in (flight.DICTIONARY, flight.OBJECTS))
        wanted |= {each: _LARGEST_OTHER for each in own if f"{name}/{each}" in logs and len(wanted) <= 2 * _MOST_NODES}
    for each, most_bytes in wanted.items():
        with (folder / each).open("wb") as file:
            server.download(Root.LOGS, f"{name}/{each}", file, most_bytes)


class _ConfigFiles:
    """Its includes are followed on the server. None of it touches the local disk."""

    def __init__(self, server: Moonraker, warn: Warn) -> None:
        self._server = server
        self._warn = warn
        self._names = _files(server, Endpoint.CONFIGS)
        self._files_left = MAX_CONFIG_FILES
        self._bytes_left = MAX_CONFIG_BYTES
        self._in_doubt = False

    def read(self, name: str) -> Config | None:
        if name not in self._names:
            return None
        config = Config.parse(self._lines(name, []))
        config.in_doubt = self._in_doubt
        return config

    def _lines(self, name: str, including: list[str]) -> Iterator[str]:
        body = io.BytesIO()
        self._server.download(Root.CONFIG, name, body, MAX_CONFIG_BYTES)
        self._files_left, self._bytes_left = self._files_left - 1, self._bytes_left - body.tell()
        if min(self._files_left, self._bytes_left) < 0 or len(including) >= MAX_INCLUDE_DEPTH:
            raise KlipsniffError(f"{self._server.host}: its config is too large, or has too many includes")
        for line in body.getvalue().decode("utf-8-sig", "replace").splitlines():
            if (pattern := include_in(line)) is None:
                yield line
                continue
            found = self._matching(posixpath.normpath(posixpath.join(posixpath.dirname(name), pattern)))
            if not found and "*" not in pattern:
                self._in_doubt = True
                self._warn(f"Moonraker does not have the included file {pattern}, so some boards may get no name")
            for included in found:
                if included not in (*including, name):
                    yield from self._lines(included, [*including, name])

    def _matching(self, pattern: str) -> list[str]:
        alike = (each for each in self._names if each.count("/") == pattern.count("/"))
        return sorted(each for each in alike if fnmatch.fnmatchcase(each, pattern))
