"""The overview of a live bus on a terminal. It fits 80 by 24."""

import math
from collections import deque
from typing import NamedTuple

from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from klipsniff.diagnosis.knowledge.findings import OF_DICTIONARIES
from klipsniff.diagnosis.observe.ledger import ObservationGroup as Observations
from klipsniff.diagnosis.reason.analyzer import Analyzer
from klipsniff.dictionaries.matching import DictionaryChoice
from klipsniff.measurements.timeline import when
from klipsniff.output.safe import printable
from klipsniff.output.text.summary_words import span
from klipsniff.output.text.terminal import SEVERITY_STYLES
from klipsniff.protocol.packets import NodeKey

_RATE_SECONDS = 2.0
_IDLE_SECONDS = 2.5
_BAR = 30
_HEADINGS = ("node", "state", "frames/s\nto/from", "ack ms\nmed/max", "resent\nblocks", "invalid\nbytes", "least\nlead")


def plain(text: str, style: str = "") -> Text:
    """So that rich reads nothing in it as markup."""
    return Text(printable(text), style=style)


class _Totals(NamedTuple):
    time: float
    bits: dict[int, int]
    frames: dict[tuple[NodeKey, bool], int]


class Overview(NamedTuple):
    title: Text
    body: RenderableType


class Dashboard:
    def __init__(self, analyzer: Analyzer, console: Console) -> None:
        self._analyzer = analyzer
        self._context = analyzer.context
        self._console = console
        self._totals: deque[_Totals] = deque()

    def overview(self, status: str) -> Overview:
        analyzer = self._analyzer
        origin = self._context.meters.origin
        self._take_totals()
        seconds = int(max(self._totals[-1].time, 0))
        clock = f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
        lines = [
            Text.assemble(plain(f"klipsniff live: {origin.name}", "bold"), f"  {clock}  ", plain(status, "yellow"))
        ]
        lines += [self._load(bus) for bus in range(min(len(origin.buses), 3))]
        keys = sorted(
            key for key, node in analyzer.meters.traffic.nodes.items() if node.to_node.blocks or node.from_node.blocks
        )
        shown = keys[: max(self._console.height - 14, 2)]
        ending = [plain(f"{len(keys) - len(shown)} more nodes do not fit.", "dim")] if len(keys) > len(shown) else []
        if unknown := [str(key.node) for key in keys if self._lacks_dictionary(key)]:
            ending.append(
                plain(
                    f"No dictionary for node {', '.join(unknown)}: RESTART (not in a print) will supply it.", "yellow"
                )
            )
        for line in lines + ending:
            line.no_wrap = True
            line.overflow = "ellipsis"
        room = self._console.height - len(lines) - len(shown) - len(ending) - 9
        nodes = self._nodes(shown) if shown else plain("No node has been heard yet.")
        findings = plain("Latest findings", "bold"), *self._findings(room)
        return Overview(lines[0], Group(*lines[1:], Text(), nodes, Text(), *findings, Text(), *ending))

    def _lacks_dictionary(self, key: NodeKey) -> bool:
        meters = self._analyzer.meters
        return (
            bool(meters.traffic.nodes[key].undecoded_blocks)
            and meters.choices.get(key, DictionaryChoice()).source is None
        )

    def _take_totals(self) -> None:
        nodes = self._analyzer.meters.traffic.nodes
        now = when(self._context.timeline.now)
        frames = {(key, way): node.flow(way).frames for key, node in nodes.items() for way in (False, True)}
        if self._totals and now <= self._totals[-1].time:
            self._totals.pop()
        self._totals.append(
            _Totals(now, {bus: load.bits for bus, load in self._analyzer.meters.load.buses.items()}, frames)
        )
        while len(self._totals) > 2 and abs(now - self._totals[1].time) >= _RATE_SECONDS:
            self._totals.popleft()

    def _per_second(self, now: int, before: int) -> float:
        seconds = self._totals[-1].time - self._totals[0].time
        return (now - before) / seconds if seconds > 0 else 0.0

    def _load(self, bus: int) -> Text:
        load = self._analyzer.meters.load.buses[bus]
        bitrate = self._analyzer.meters.load.bitrate(bus).bits_per_second
        share = self._per_second(load.bits, self._totals[0].bits.get(bus, 0)) / bitrate
        filled = min(math.ceil(share * _BAR), _BAR)
        bar = ("#" * filled, "red" if share > 0.8 else "green"), ("." * (_BAR - filled), "dim")
        return Text.assemble(
            "load ", *bar, f" {share:4.0%} of {bitrate / 1000:g} kbit/s, {load.error_frames:,} error frames"
        )

    def _nodes(self, keys: list[NodeKey]) -> Table:
        analyzer = self._analyzer
        table = Table(box=None, pad_edge=False, header_style="dim")
        for index, heading in enumerate(_HEADINGS):
            table.add_column(heading, justify="right" if index > 1 else "left", no_wrap=True, max_width=14)
        for key in keys:
            node = analyzer.meters.traffic.nodes[key]
            trips = analyzer.meters.traffic.nodes[key].round_trips
            rates = (
                self._per_second(node.flow(way).frames, self._totals[0].frames.get((key, way), 0))
                for way in (False, True)
            )
            median = trips.quantile(0.5)
            invalid = analyzer.meters.counters.nodes[key].invalid.total
            lead = analyzer.meters.schedule.nodes[key].least_lead
            table.add_row(
                plain(f"{key.node} {self._context.who(key).name or ''}"),
                plain(*self._state(key)),
                plain("/".join(f"{rate:.0f}" for rate in rates)),
                plain("-" if median is None else f"{median * 1000:.1f}/{trips.maximum * 1000:.0f}"),
                plain(f"{node.resent_blocks:,}"),
                plain(f"{invalid:,}", "red" if invalid else ""),
                plain(span(lead), "red" if lead is not None and lead < 0 else ""),
            )
        return table

    def _state(self, key: NodeKey) -> tuple[str, str]:
        node = self._analyzer.context.presence.nodes[key]
        now = when(self._context.timeline.now)
        if node.absence:
            return "no answer", "bold red"
        if node.is_silent:
            return "silent", "bold red"
        if key in self._analyzer.meters.run_state.stopped:
            return "shut down", "bold red"
        if node.in_bootloader:
            return "bootloader", "cyan"
        if node.reset and now - when(node.reset) > 0.1:
            return "reset", "yellow"
        return ("active", "green") if node.called and now - when(node.called) < _IDLE_SECONDS else ("unused", "dim")

    def _findings(self, room: int) -> list[Text]:
        groups = [group for group in self._context.ledger.groups() if group.type.code not in OF_DICTIONARIES]
        lines: list[Text] = []
        for group in sorted(groups, key=lambda group: (not group.severity, -group.spans[-1][1])):
            wrapped = self._finding(group).wrap(self._console, self._console.width)[:2]
            lines += wrapped if len(lines) + len(wrapped) <= room else []
        return lines or [plain("None.", "dim")]

    def _finding(self, group: Observations) -> Text:
        heading = group.type.code + (f" x{group.count}" if group.count > 1 else "")
        return Text.assemble(plain(heading, SEVERITY_STYLES[str(group.severity)]), " ", plain(group.latest.text))
