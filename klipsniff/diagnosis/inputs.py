"""What a diagnosis is made from. It stands apart, so that `decode` loads none of the diagnosis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from klipsniff.printer.log.runs import KlippyLog
from klipsniff.printer.printer import Printer
from klipsniff.sources.frames import Origin

if TYPE_CHECKING:
    from klipsniff.decoding.knowledge import Knowledge
    from klipsniff.decoding.pipeline import Pipeline
    from klipsniff.printer.host.state import HostState


@dataclass(frozen=True)
class Inputs:
    """Any mix of a capture, a log and a host. The log is part of the knowledge."""

    knowledge: Knowledge
    pipeline: Pipeline | None = None
    host: HostState | None = None
    bitrate: int | None = None
    files: Sequence[Path] = ()  # that were read beside the one given
    log_path: Path | None = None
    private_names: Sequence[str] = ()  # of another machine, where the evidence came from there
    is_flight: bool = False  # the flight recorder made it

    @property
    def printer(self) -> Printer:
        return self.knowledge.printer

    @property
    def printer_files(self) -> list[Path]:
        return [*filter(None, [self.log_path]), *sorted(self.printer.config.files)]

    @property
    def log(self) -> KlippyLog | None:
        return self.printer.log

    @property
    def origin(self) -> Origin:
        """Of the file that was given."""
        source = self.pipeline or self.log
        return source.origin if source else Origin("doctor")
