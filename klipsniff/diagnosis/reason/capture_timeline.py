"""What a capture and its runs of the log observed, on the capture's time axis."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Source
from klipsniff.diagnosis.knowledge.findings import MCU_SHUTDOWN
from klipsniff.diagnosis.observe.ledger import Ledger
from klipsniff.diagnosis.observe.log.context import Boards, contexts
from klipsniff.diagnosis.observe.log.examine import examine
from klipsniff.diagnosis.observe.observations import TIMELESS, Ends, Observation, Watched
from klipsniff.diagnosis.observe.versions import known_bugs
from klipsniff.diagnosis.reason.analyzer import Analyzer
from klipsniff.diagnosis.reason.timelines import ObservedSpan, evidence_in, filled
from klipsniff.diagnosis.results.records import Records
from klipsniff.diagnosis.results.verdicts import Pattern
from klipsniff.measurements.alignment import RunMatch
from klipsniff.measurements.subjects import Subject
from klipsniff.printer.log.runs import Mcu, Run
from klipsniff.protocol.packets import NO_UUID, NodeKey, whole_bus

_SAME_EVENT = 2.5  # seconds; the log dates some lines only by the Stats before them


class _SharedBoards(Boards):
    """An MCU that the capture shows keeps the key that it has there."""

    def __init__(self, analyzer: Analyzer) -> None:
        super().__init__(list(analyzer.meters.origin.buses))
        self._meters = analyzer.meters
        self.tied: dict[str, NodeKey] = {}

    def mcu(self, mcu: Mcu) -> Subject:
        identities = self._meters.identities
        keys = self._meters.traffic.nodes
        known = (key for key in keys if identities.uuid(key) == mcu.uuid != NO_UUID)
        key = self.tied.get(mcu.name) or next(known, None)
        return replace(identities.who(key), name=mcu.name) if key else super().mcu(mcu)


def capture_timeline(
    analyzer: Analyzer,
    records: Records,
    ties: Mapping[Run, RunMatch],
    patterns: Sequence[Pattern],
    host: ObservedSpan | None,
    in_doubt: bool,
) -> ObservedSpan:
    meters = analyzer.meters
    ledger = analyzer.ledger.copy()
    printer = meters.identities.printer
    if in_doubt:
        ledger.watches.clear()
    bridges = {meters.identities.who(key): node.version for key, node in records.nodes.items() if node.bridge}
    filled(ledger, known_bugs(printer.kernel, bridges))
    filled(ledger, (Watched(facts.OFF_BUS, key, "It is on the CAN bus.") for key in meters.traffic.nodes))
    for pattern in patterns:
        what = pattern.summary.removesuffix(".")
        ledger.record(
            Observation(facts.FAULT_PATTERN, Subject(whole_bus(0), None), TIMELESS, what, fix=(pattern.advice,))
        )
    for observations, watches in _tied_runs(analyzer, ties):
        ledger.watches.extend(watches)
        for each in observations:
            if _is_in(analyzer.ledger, each):
                ledger.clues.append(each)
            else:
                ledger.record(each)
    sources = [Source.CAPTURE, Source.LOG] if ties else [Source.CAPTURE]
    return ObservedSpan(ledger, evidence_in(ledger, host, sources, meters.continuity.connect_lines), Source.CAPTURE)


def _tied_runs(analyzer: Analyzer, ties: Mapping[Run, RunMatch]) -> Iterator[tuple[list[Observation], list[Watched]]]:
    meters = analyzer.meters
    boards = _SharedBoards(analyzer)
    if not ties or not meters.identities.printer.log or not meters.alignment:
        return
    for context in contexts(meters.identities.printer.log, boards):
        if tie := ties.get(context.run):
            boards.tied = tie.nodes
            context.in_capture = partial(meters.alignment.moment, meters.timeline.now, tie.offset)
            yield examine(context)


def _is_in(captured: Ledger, logged: Observation) -> bool:
    """Whether the capture has reported the same event."""
    first, last = logged.span
    for group in captured.groups():
        same_board = group.key == logged.key or (logged.who.name is None and logged.fact.finding is not MCU_SHUTDOWN)
        if group.type is logged.fact.finding and same_board and group.severity >= min(logged.severity, 1):
            inside = any(start <= last + _SAME_EVENT and end >= first - _SAME_EVENT for start, end in group.spans)
            if inside or logged.ends is Ends.CONNECT:
                return True
    return False
