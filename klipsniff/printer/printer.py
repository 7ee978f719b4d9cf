"""What klippy.log and printer.cfg say about the nodes: their names, and the versions in use."""

import re
import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from klipsniff.errors import KlipsniffError, Warn
from klipsniff.printer.config import Config, short_name
from klipsniff.printer.log.runs import KlippyLog
from klipsniff.printer.log.text import LogText
from klipsniff.printer.options import used_options
from klipsniff.sources.frames import Origin

if TYPE_CHECKING:
    from klipsniff.printer.redaction.words import Redactor

_TOOLS_NODES = (64, 129)  # given by console.py and by Katapult's flashtool


@dataclass(frozen=True)
class NodeSelector:
    """A node as a user names it."""

    node: int | None = None
    uuids: frozenset[int] = frozenset()
    name: str | None = None  # of an MCU in the log, which may be on no bus

    def matches(self, node: int, uuid: int, name: str = "") -> bool:
        return node == self.node or uuid in self.uuids or name.lower() == self.name


@dataclass
class Printer:
    """The names of the boards, the config, and the log, as far as each is known."""

    names: dict[int, str] = field(default_factory=dict)  # by uuid
    numbered: dict[int, int] = field(default_factory=dict)  # node id -> uuid, as klippy would number them
    firmware: dict[str, str] = field(default_factory=dict)  # by name
    kernel: str | None = None
    bitrate: int | None = None  # where all the firmware in the log has the same
    config: Config = field(default_factory=Config)
    settings: Config = field(default_factory=Config)  # what of it is sure to hold for a capture
    log: KlippyLog | None = None
    log_text: LogText | None = None
    log_digest: int = 0  # a CRC of the text that was read
    redactor: "Redactor | None" = None  # with one, only what may be shared is read

    def read_log(self, path: Path, name: str | None = None, in_full: bool = False) -> None:
        """`in_full`: with its text and every field of its Stats lines, and not only what the diagnosis needs."""
        # Their patterns take long to compile.
        from klipsniff.printer.log.files import log_chunks
        from klipsniff.printer.log.reader import read_chunks

        origin = Origin(name or str(path))
        chunks = log_chunks(path, origin)
        if self.redactor:
            from klipsniff.printer.redaction.log import shared_log

            chunks = shared_log(chunks, origin.name, self.redactor)
        self.log_text = LogText() if in_full else None
        self.use_log(read_chunks(map(self._digested, chunks), origin, in_full))

    def _digested(self, text: bytes) -> bytes:
        self.log_digest = zlib.crc32(text, self.log_digest)
        if self.log_text:
            self.log_text.add(text)
        return text

    def uuid(self, node: int, seen: int) -> int:
        """`seen`, the uuid from the capture, or if that is negative the one that the config implies."""
        return seen if seen >= 0 else self.numbered.get(node, seen)

    def name(self, node: int, seen_uuid: int) -> str | None:
        return self.names.get(self.uuid(node, seen_uuid))

    def selector(self, text: str) -> NodeSelector:
        """From a node id, a name or a uuid."""
        uuids = frozenset(uuid for uuid, name in self.names.items() if name.lower() == text.lower())
        logged = {name for run in self.log.runs for name in run.mcus} if self.log else set()
        if uuids or text.lower() in map(str.lower, logged):
            return NodeSelector(uuids=uuids, name=text.lower())
        if re.fullmatch(r"[0-9a-fA-F]{12}", text):
            return NodeSelector(uuids=frozenset([int(text, 16)]))
        if re.fullmatch(r"[0-9]{1,3}", text) and int(text) <= 255:
            return NodeSelector(node=int(text))
        known = f"the names are {', '.join(sorted({*self.names.values(), *logged}))}"
        hint = known if self.names or logged else "names need --klippy-log or --config"
        raise KlipsniffError(f"unknown node {text!r}: give an id (0 to 255), a uuid or a name; {hint}")

    def use_log(self, log: KlippyLog) -> None:
        self.log = log
        for run in log.runs:
            if run.config.sections and run.config is not self.config:
                self.use_config(run.config)
            self.firmware |= {mcu.name: mcu.version for mcu in run.mcus.values() if mcu.version}
            self.kernel = run.software.kernel or self.kernel
        rates = {mcu.bitrate for run in log.runs for mcu in run.on_can() if mcu.bitrate}
        self.bitrate = min(rates) if len(rates) == 1 and min(rates) >= 1000 else None
        # Which run a capture belongs to shows only at its end, so a section that changed is not relied on.
        others = {id(run.config): run.config.sections for run in log.runs}.values()
        self.settings = Config(
            {
                name: section
                for name, section in self.config.sections.items()
                if all(used_options(each.get(name, section)) == used_options(section) for each in others)
            }
        )

    def read_config(self, path: Path, warn: Warn, in_doubt: bool = False) -> None:
        config = Config.read(path, warn, self.log.runs[-1].software.kalico if self.log else None)
        config.in_doubt |= in_doubt
        self.use_given_config(config)

    def use_given_config(self, config: Config) -> None:
        """One that did not come through the log, and so is not redacted yet."""
        if self.redactor:
            from klipsniff.printer.redaction.config import shared_config

            config = replace(config, sections=Config.parse(shared_config(config, self.redactor)).sections)
        self.use_config(config)

    def use_config(self, config: Config) -> None:
        self.config = config
        self.settings = config
        self.numbered = config.numbered()
        self.names |= {uuid: short_name(section) for section, uuid in config.uuids().items() if uuid is not None}

    def check_numbering(self, node: int, uuid: int) -> None:
        """One id that is not as the config implies shows that the others may not be either."""
        if node not in _TOOLS_NODES and uuid in self.numbered.values() and self.numbered.get(node) != uuid:
            self.numbered = {}
