"""What a check is given, and what it gives."""

import re
from dataclasses import KW_ONLY, dataclass, replace
from enum import StrEnum, auto

from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.results.records import NodeRecord, Record, Records
from klipsniff.measurements.subjects import Subject
from klipsniff.printer.host.state import HostState
from klipsniff.printer.log.runs import Mcu
from klipsniff.printer.options import PORT_OFF_USB
from klipsniff.printer.printer import Printer
from klipsniff.protocol.packets import Moment


class CheckStatus(StrEnum):
    OK = auto()
    WARNING = auto()
    ERROR = auto()
    UNKNOWN = auto()


@dataclass(frozen=True)
class Check:
    """One line of `doctor`. With a `fact`, it is also evidence for the table of causes."""

    name: str
    status: CheckStatus
    summary: str
    steps: tuple[str, ...] = ()
    _: KW_ONLY
    fact: Fact | None = None  # that it saw
    also: tuple[Fact, ...] = ()  # that the same evidence shows
    suspected: bool = False
    what: str = ""  # completes that fact's title
    looked_for: tuple[Fact, ...] = ()  # and would have seen
    bus: str | None = None

    def observation(self, who: Subject, start: Moment) -> Observation:
        assert self.fact
        seen = Observation(self.fact, who, start, self.what, self.summary, also=self.also, suspected=self.suspected)
        return replace(
            seen, fix=self.steps, rated=Severity.ERROR if self.status is CheckStatus.ERROR else Severity.WARNING
        )

    def record(self) -> Record:
        advice = " ".join(self.steps)
        return {
            "name": self.name,
            "status": str(self.status),
            "summary": self.summary,
            "advice": advice,
            "bus": self.bus,
        }


@dataclass(frozen=True)
class CheckInputs:
    """All that a check may look at."""

    host: HostState
    printer: Printer
    heard: Records | None

    def nodes_on(self, interface: str) -> list[Mcu]:
        """The config's nodes, each as it was when it last connected."""
        runs = self.printer.log.runs if self.printer.log else []
        uuids = self.printer.config.uuids().values()
        loaded = {mcu.uuid: mcu for run in runs for mcu in run.on_can(interface) if mcu.version}
        return [mcu for uuid, mcu in loaded.items() if uuid in uuids]

    def bridge_on(self, interface: str) -> Mcu | None:
        return next((mcu for mcu in self.nodes_on(interface) if mcu.is_bridge), None)

    def has_bridge(self, name: str) -> bool:
        interface = self.host.interface(name)
        return interface.is_bridge if interface and interface.product else bool(self.bridge_on(name))

    def boards_on_usb(self) -> int:
        """Those that the config expects there."""
        ports = [section["serial"] for section in self.printer.config.sections.values() if "serial" in section]
        return sum(not re.fullmatch(PORT_OFF_USB, port) for port in ports)

    def nodes_heard(self) -> list[NodeRecord]:
        return [node for node in self.heard.nodes.values() if node.from_node.blocks] if self.heard else []
