"""Where the printers on this host keep their config and their log."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from klipsniff.printer.host import machine

_TAKE_A_VALUE = ("-i", "-I", "-a", "-l", "-o", "-d", "--debuginput", "--input-tty", "--api-server", "--logfile")
# Config and log, from the home folder. KIAUH names further instances printer_1_data, or printer_1 in its old layout.
_LAYOUTS = (
    ("*_data/config/printer.cfg", "{0.parent.parent}/logs/klippy.log"),
    ("klipper_config/printer.cfg", "{1}/klipper_logs/klippy.log"),
    ("klipper_config/printer_*/printer.cfg", "{1}/klipper_logs/klippy-{2}.log"),
    ("printer.cfg", "{1}/klipper_logs/klippy.log"),
)
_OLDEST_LOG = "/tmp/klippy.log"


@dataclass(frozen=True)
class Install:
    config: Path | None
    log: Path | None
    klipper: Path
    running: bool = False

    def with_expected_log(self) -> "Install":
        """Where klippy has never run, the log is not there yet."""
        logs = self.config.absolute().parent.with_name("logs") if self.config and self.config.parent.name else None
        return replace(self, log=logs / "klippy.log") if not self.log and logs and logs.is_dir() else self


def choose(config: Path | None, log: Path | None) -> tuple[Install | None, list[Install]]:
    """The printer that the flags name, or else the likeliest; and the others."""
    found = _installs()
    if not config and not log:
        return next(iter(found), None), found[1:]
    named = (each for each in found if _same(each.config, config) or (not config and _same(each.log, log)))
    install = next(named, Install(None, None, machine.home() / "klipper"))
    return replace(install, config=config or install.config, log=log or install.log), []


def _same(one: Path | None, other: Path | None) -> bool:
    return bool(one and other and os.path.realpath(one) == os.path.realpath(other))


def _installs() -> list[Install]:
    found: list[Install] = []
    for install in (*_running(), *_stored()):
        if not any(_same(install.config, each.config) for each in found):
            found.append(install)
    return sorted(found, key=lambda each: (not each.running, -_last_written(each.log)))


def _last_written(log: Path | None) -> float:
    try:
        return log.stat().st_mtime if log else 0.0
    except OSError:
        return 0.0


def _running() -> Iterator[Install]:
    for process in machine.files(machine.path("/proc"), "[0-9]*"):
        words = (machine.text_of(process / "cmdline") or "").split("\0")
        script = next((at for at, word in enumerate(words) if Path(word).name in ("klippy.py", "klippy")), None)
        if not script or not Path(words[0]).name.startswith(("python", "pypy")):
            continue
        folder = Path(os.path.realpath(process / "cwd"))
        config = None
        log = None
        arguments = iter(words[script + 1 :])
        for word in arguments:
            flag, joined, value = word.partition("=")
            value = next(arguments, "") if flag in _TAKE_A_VALUE and not joined else value
            if flag in ("-l", "--logfile"):
                log = folder / value
            elif word and not word.startswith("-"):
                config = folder / word
        if config:
            source = folder / words[script]
            yield Install(config, log, source.parent.parent if source.suffix else source.parent, running=True)


def _stored() -> Iterator[Install]:
    home = machine.home()
    for pattern, log in _LAYOUTS:
        for config in machine.files(home, pattern):
            logs = Path(log.format(config, home, config.parent.name.rpartition("_")[2])), machine.path(_OLDEST_LOG)
            yield Install(config, next((each for each in logs if os.path.isfile(each)), None), home / "klipper")
