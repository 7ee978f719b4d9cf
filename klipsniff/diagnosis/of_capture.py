"""A capture's part in a diagnosis. A log alone does not load it."""

from klipsniff.diagnosis.knowledge import findings
from klipsniff.diagnosis.knowledge.facts import Source
from klipsniff.diagnosis.observe.capture import records as capture_records
from klipsniff.diagnosis.observe.capture.patterns import patterns
from klipsniff.diagnosis.reason.analyzer import Analyzer
from klipsniff.diagnosis.reason.capture_timeline import capture_timeline
from klipsniff.diagnosis.reason.failures import Case
from klipsniff.diagnosis.reason.timelines import ObservedSpan
from klipsniff.diagnosis.words import duration, listed

_NEED_NAMES = (
    findings.MCU_SHUTDOWN,
    findings.LATE_COMMAND,
    findings.HOMING_TIMEOUT,
    findings.HOST_STALLED,
    findings.BUS_ERRORS,
)


class CapturePart:
    def __init__(self, analyzer: Analyzer) -> None:
        """The analyzer must have seen the whole capture."""
        self._analyzer = analyzer
        meters = analyzer.meters
        self.records = capture_records.capture_records(analyzer.context)
        self.ties = {tie.run: tie for tie in meters.alignment.ties()} if meters.alignment else {}
        self.patterns = patterns(analyzer.ledger, meters.signals.track, meters.timeline.duration)
        self.situations = analyzer.situation_recorder.situations
        self._doubts = capture_records.doubts_about(analyzer.context, self.records)

    def timeline(self, host: ObservedSpan | None) -> ObservedSpan:
        return capture_timeline(self._analyzer, self.records, self.ties, self.patterns, host, bool(self._doubts))

    def all_clear(self) -> tuple[str, str, str]:
        """The title, the summary and the advice, where there is no cause."""
        title, summary, advice = capture_records.all_clear(self._analyzer.context, self.records)
        return title, " ".join([summary, *self.limits(None)]), advice

    def limits(self, subject: Case | None) -> list[str]:
        """Sentences on what the capture cannot show of the verdict's subject."""
        meters = self._analyzer.meters
        limits = []
        inferred = [meters.identities.who(key) for key, choice in sorted(meters.choices.items()) if choice.inferred]
        if inferred and (not subject or _rests_on_names(subject)):
            limits.append(
                f"There is no dictionary for {listed(inferred)}. This rests on message names that were inferred."
            )
        if not subject:
            return limits
        board = self.records.nodes.get(subject.symptom.key)
        is_before_a_join = any(each.line > subject.symptom.start.line for each in meters.origin.joins)
        if board and not board.name and board.uuid and not is_before_a_join:  # the uuid is that of the last part
            limits.append(
                f"{subject.symptom.who} has the uuid {board.uuid}. Add `--config printer.cfg` to see its name."
            )
        if subject.decision.bus_at_fault is None:
            limits.append(self._doubts)
        after = subject.symptom.start.time - meters.timeline.now.time
        if after > 0 and subject.symptom.source is Source.LOG:
            limits.append(f"This came {duration(after)} after the capture ended, so only the log shows it.")
        return limits


def _rests_on_names(subject: Case) -> bool:
    rests_on = subject.symptom, subject.decision.root
    return any(each.type in _NEED_NAMES and each.source is Source.CAPTURE for each in rests_on)
