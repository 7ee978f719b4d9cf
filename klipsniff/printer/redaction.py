"""The parts of a klippy.log and a config that klipsniff uses, fit to be shared. Only what is listed here is kept."""

import re
import socket
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Self

from klipsniff.printer.config import Config, is_mcu, used_options
from klipsniff.printer.host import machine
from klipsniff.printer.log.files import log_chunks
from klipsniff.printer.log.grammar import recognise
from klipsniff.printer.log.reader import DUMPED, ENDS_CONFIG
from klipsniff.printer.log.stats import FIELDS
from klipsniff.sources.frames import Origin

_UNUSED_STAT = re.compile(rf" (?!(?:{'|'.join(FIELDS)})=)\w+=\S*")
_BUFFER = re.compile(r"""(?<! values)=b?(?:'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")""")  # a display's text, a dictionary
_BUILD_HOST = re.compile(r"-\d{8}_\d{6}-[^\s'\")]*")
_PRIVATE = (
    (_BUILD_HOST, ""),
    (re.compile(r"(?<=^Linux: )(?:Linux version )?(\d[\d.]*\d).*"), r"\1"),
    (re.compile(r"(?<=^Loaded MCU )(.*?) / .*"), r"\1)"),
    (re.compile(r"(Shutdown due to )(?!M112|webhooks|kill button).*"), r"\1a macro"),
    (re.compile(r"(Internal error on command).*"), r"\1"),
    (re.compile(r"(?<![\w/])~?/[^\s'\":]*(?::[^\s'\"]+)?|\w+://\S+"), "(path)"),
    (re.compile(r"\b(?:\d{1,3}\.){3}\d{1,3}\b|\b(?:[0-9a-f]{1,4}::?){3,}[0-9a-f]{1,4}\b", re.I), "(address)"),
)
# A user or a host with such a name is not given away by it, and the log could not be read without the word.
_COMMON_WORDS = "pi mcu host root printer klipper klippy kalico linux can0 can1 can serial extruder probe fan config"


class Redactor:
    def __init__(self, names: Iterable[str]) -> None:
        """`names`: of the user and the host."""
        own = [re.escape(name) for name in names if len(name) > 1 and name.lower() not in _COMMON_WORDS.split()]
        self._names = re.compile(rf"(?<![a-z0-9])(?:{'|'.join(own) or '(?!)'})(?![a-z0-9])", re.I)

    @classmethod
    def for_this_machine(cls) -> Self:
        host = socket.gethostname()
        return cls([machine.user(), machine.home().name, host, host.partition(".")[0]])

    def text(self, text: str) -> str:
        for pattern, replacement in _PRIVATE:
            text = pattern.sub(replacement, text)
        return self._names.sub("anon", text)

    def config(self, config: Config) -> list[str]:
        lines = []
        for name, section in config.sections.items():
            options = [f"{key} = {value}" for key, value in used_options(section).items()]
            if options or is_mcu(name):
                lines += [f"[{name}]", *"\n".join(each.replace("\n", "\n\t") for each in options).splitlines()]
        return [self._names.sub("anon", line) for line in lines]

    def log(self, path: Path, wanted: Callable[[int, bool], bool] = lambda *_: True) -> Iterator[str]:
        """Each line keeps its number. `wanted` is given that number, and whether it is a Stats line."""
        config: list[str] | None = None
        lines = (line for chunk in log_chunks(path, Origin(str(path))) for line in chunk.split(b"\n")[:-1])
        for number, line in enumerate(lines, 1):
            if config is not None and not line.startswith(ENDS_CONFIG) and 0 not in line:
                config.append(line.decode(errors="replace"))
                continue
            if config is not None:
                kept = self.config(Config.parse(config))
                yield from (kept + [""] * len(config))[: len(config)]
            line = line.rpartition(b"\0")[2]
            is_stats = line.startswith(b"Stats ")
            closes, keep = config is not None and not line.strip(b"="), wanted(number, is_stats)
            yield "=" * 23 if closes else self._line(line, is_stats) if keep else ""
            config = [] if keep and line.startswith(b"===== Config file") else None

    def _line(self, line: bytes, is_stats: bool) -> str:
        text = line.decode(errors="replace")
        if is_stats and line[6:7].isdigit():
            return self._names.sub("anon", _UNUSED_STAT.sub("", text))
        if line.startswith((b"Start printer at ", b"=============== Log rollover at ")):
            return text  # only a date, which a user called Jan must not spoil
        if line.startswith(DUMPED):
            return _BUFFER.sub("=b''", text.partition("#output")[0])
        if text.startswith("MCU '") and "' config: " in text:
            text = re.sub(r" (?!CANBUS_|CLOCK_FREQ=|MCU=|ADC_MAX=)\w+=\S*", "", text)
        return self.text(text) if recognise(line) else ""


def without_build_host(text: str) -> str:
    """A firmware's version ends in the name of the host that built it, if its source had been changed."""
    return _BUILD_HOST.sub("", text)
