"""From any inputs to one summary. The command line, the Python API, `live` and `doctor` all come through here."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from klipsniff.diagnosis.inputs import Inputs
from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Source
from klipsniff.diagnosis.observe.log import records as log_records
from klipsniff.diagnosis.observe.log.context import Boards, contexts
from klipsniff.diagnosis.observe.observations import Observation, Watched
from klipsniff.diagnosis.reason.failures import Case, failures_in, is_vague
from klipsniff.diagnosis.reason.grouping import FindingGroup, Grouping
from klipsniff.diagnosis.reason.incidents import incidents_in, mark_superseded
from klipsniff.diagnosis.reason.priority import most_urgent
from klipsniff.diagnosis.reason.timelines import ObservedSpan, run_timeline
from klipsniff.diagnosis.results.records import Record, Records, rounded
from klipsniff.diagnosis.results.verdicts import Failure, Reasoning, Seen, Verdict
from klipsniff.diagnosis.summary import Summary
from klipsniff.diagnosis.wording import all_clear
from klipsniff.diagnosis.wording.verdict import (
    course_of,
    evidence_for,
    failure_of,
    finding_of,
    how_often,
    other_incidents,
    places_of,
    verdict_of,
)
from klipsniff.diagnosis.words import RARE_FAULT, LogMoment, plural
from klipsniff.printer.log.runs import KlippyLog
from klipsniff.sources.frames import complaints

if TYPE_CHECKING:
    from klipsniff.decoding.pipeline import Batch
    from klipsniff.diagnosis.of_capture import CapturePart
    from klipsniff.diagnosis.of_host import HostPart
    from klipsniff.diagnosis.reason.analyzer import Analyzer


_NO_RECORDS = Records({"name": "doctor", "format": "doctor", "frames": 0, "duration": None, "skipped_lines": 0})
_MOST_OTHERS = 2


class Analysis:
    """Its batches can be watched on their way, or fed by a live loop. `summary` is for when they have ended."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.analyzer: Analyzer | None = None
        if inputs.pipeline:
            from klipsniff.diagnosis.reason import analyzer

            self.analyzer = analyzer.Analyzer(inputs.pipeline.origin, inputs.printer, inputs.bitrate)

    def watch(self, batches: Iterable[Batch] | None = None) -> Iterator[Batch]:
        """`batches` are the pipeline's, where a caller wraps them to show progress."""
        if self.analyzer and self.inputs.pipeline:
            yield from self.analyzer.watch(self.inputs.pipeline if batches is None else batches)

    def run(self, batches: Iterable[Batch] | None = None) -> Summary:
        for _ in self.watch(batches):
            pass
        return self.summary()

    def summary(self) -> Summary:
        return _Diagnosis(self.inputs, self.analyzer).summary()


class _Diagnosis:
    def __init__(self, inputs: Inputs, analyzer: Analyzer | None) -> None:
        self._inputs = inputs
        self._log = inputs.log
        self._capture: CapturePart | None = None
        self._host: HostPart | None = None
        if analyzer:
            from klipsniff.diagnosis import of_capture

            self._capture = of_capture.CapturePart(analyzer)
        self._captured = self._capture.records if self._capture else None
        self._ties = self._capture.ties if self._capture else {}
        self._patterns = self._capture.patterns if self._capture else []
        if inputs.host:
            from klipsniff.diagnosis import of_host

            self._host = of_host.HostPart(inputs.host, inputs.printer, self._captured)
        self._boards = Boards([])
        self._timelines = self._observe()
        self._has_recorder = inputs.is_flight or bool(inputs.host and inputs.host.recorder)
        for timeline in self._timelines if self._has_recorder else ():
            timeline.evidence.add_watch(Watched(facts.NO_RECORDER, None, ""))
        self._failures = [case for timeline in self._timelines for case in failures_in(timeline.evidence)]
        mark_superseded(self._failures)
        self._grouping = Grouping(self._failures)
        for timeline in self._timelines:
            for group in timeline.ledger.groups():
                self._grouping.add(group, timeline.evidence, timeline.source)

    @property
    def _whole_log_counts(self) -> bool:
        """A log that is given beside a capture speaks only of that capture's runs."""
        return bool(self._host or not self._capture)

    def _observe(self) -> list[ObservedSpan]:
        """The oldest first."""
        host = self._host.timeline if self._host else None
        timelines = []
        if self._log and self._whole_log_counts:
            runs = contexts(self._log, self._boards)
            timelines += [run_timeline(context, host) for context in runs if context.run not in self._ties]
        if self._capture:
            timelines.append(self._capture.timeline(host))
        return [*timelines, host] if host else timelines

    def summary(self) -> Summary:
        subject = most_urgent(self._failures, self._grouping.groups)
        causes = {case: self._finding_for(case) for case in filter(None, [*self._failures, subject])}
        cause = causes[subject] if subject else None
        groups = sorted(
            self._grouping.groups, key=lambda each: (each is not cause, -each.severity, each.first.start.line)
        )
        if self._host:
            self._host.add_results(self._failures, self._grouping.groups, self._failure)
        if subject and cause:
            # A fault that repeats is dated from its first time.
            began = subject.decision.root if subject in self._failures else cause.first
            verdict = verdict_of(self._failure(subject), rounded(began.start.time), self._remarks(subject, cause))
        else:
            verdict = self._all_clear()
        failures = [self._failure(case) for case in self._failures]
        records = self._records(cause)
        return Summary(
            verdict=verdict,
            headline=subject.symptom.headline if subject else verdict.title,
            root=subject.decision.root if subject else None,
            failures=failures,
            findings=[finding_of(group) for group in groups],
            groups=groups,
            covered=self._covered(subject, cause),
            records=records,
            captured=self._captured,
            log=self._log_record(),
            notes=self._notes(verdict),
            patterns=self._patterns,
            checks=[check.record() for check in self._host.checks] if self._host else None,
            may_use_can=subject.evidence.may_use_can if subject else True,
            places=self._places(records, [*zip(self._failures, failures, strict=True), (subject, verdict)]),
        )

    def _places(self, records: Records, results: Iterable[tuple[Case | None, Reasoning]]) -> dict[Seen, Observation]:
        """Of the evidence that lies on the time axis of these records."""
        axis = Source.CAPTURE if records is self._captured else Source.LOG
        places: dict[Seen, Observation] = {}
        for case, result in results:
            if case and self._axis(case) is axis:
                places |= places_of(case, result.seen)
        return places

    def _failure(self, case: Case) -> Failure:
        return failure_of(case, self._capture.situations if self._capture else {})

    def _axis(self, case: Case) -> Source:
        return next(each.source for each in self._timelines if each.evidence is case.evidence)

    def _finding_for(self, case: Case) -> FindingGroup:
        """A fact that is reported only as a cause becomes a finding here."""
        root = case.decision.root
        axis = Source.HOST if root.source is Source.HOST else self._axis(case)
        return self._grouping.holding(root, axis) or self._grouping.add_one(root, case.evidence, axis)

    def _remarks(self, subject: Case, cause: FindingGroup) -> list[str]:
        """What else belongs in the verdict. None of it bears on the decision."""
        remarks = []
        symptom = subject.symptom
        if subject not in self._failures:
            remarks.append(how_often(cause))
            stops = [case.symptom for case in self._failures if case.evidence is subject.evidence]
            remarks += [f"Also: {stop.headline}" for stop in stops[:1]]
        elif len(self._failures) > 1:
            counts = list(itertools.accumulate(case.symptom.times for case in self._failures))
            remarks.append(f"This is failure {counts[self._failures.index(subject)]:,} of the {counts[-1]:,} listed.")
        incidents = incidents_in(self._failures) if self._whole_log_counts else []
        remarks += course_of(incidents, subject)
        if self._log and isinstance(symptom.start, LogMoment) and symptom.ends and self._whole_log_counts:
            remarks.append(all_clear.since_then(self._log, subject, self._failures[-1]))
        remarks += other_incidents(incidents, subject)
        others = {
            each.type: each for each in reversed(self._other_faults(subject, cause)) if each.type is not cause.type
        }
        remarks += [f"Also found: {each.worst.title}." for each in list(others.values())[:_MOST_OTHERS]]
        if self._capture and self._axis(subject) is Source.CAPTURE:
            remarks += self._capture.limits(subject)
        return remarks

    def _other_faults(self, subject: Case, cause: FindingGroup) -> list[FindingGroup]:
        covered = self._covered(subject, cause)
        return [
            each
            for each in self._grouping.groups
            if (each.severity or (each.worst.fact is facts.INVALID_BYTES and each.count > 1))
            and (each.case.evidence is subject.evidence or each.axis is self._axis(subject) is Source.LOG)
            and not (each in covered or each.caused_by or each.worst.ends)
        ]

    def _covered(self, subject: Case | None, cause: FindingGroup | None) -> set[FindingGroup]:
        covered: set[Observation] = set(evidence_for(subject)) if subject else set()
        for case in self._failures:
            covered |= {case.symptom, case.decision.root, *filter(is_vague, case.symptoms)}
        return {
            each
            for each in self._grouping.groups
            if each is cause
            or each.axis is Source.HOST
            or (each.count == len(each.observations) and covered.issuperset(each.observations))
        }

    def _all_clear(self) -> Verdict:
        if part := self._host or self._capture:
            title, summary, advice = part.all_clear()
        else:
            assert self._log
            traces = {each.worst.fact for each in self._grouping.groups}
            title, summary, advice = all_clear.of_a_log(self._log, traces)
        if self._has_recorder and advice == RARE_FAULT:
            advice = "The flight recorder saves the CAN bus at the next failure."
        return Verdict(None, None, None, None, summary, advice, title=title)

    def _records(self, cause: FindingGroup | None) -> Records:
        if self._log and (not self._captured or (cause and cause.axis is Source.LOG)):
            return log_records.log_records(self._log, self._boards, self._inputs.bitrate)
        return self._captured or _NO_RECORDS

    def _log_record(self) -> Record | None:
        if not self._log:
            return None
        record = log_records.log_record(self._log, self._log.runs if self._whole_log_counts else list(self._ties))
        ties = [{"line": run.line, "offset": round(tie.offset, 3), "by": tie.by} for run, tie in self._ties.items()]
        return record | {"ties": ties}

    def _notes(self, verdict: Verdict) -> list[str]:
        if self._host:
            return []
        notes = [f"{each.summary} {each.advice}" for each in self._patterns if each.advice not in verdict.steps]
        notes += self._captured.notes if self._captured else []
        if not self._log:
            return notes
        notes += complaints(self._log.origin)
        if self._whole_log_counts:
            notes += all_clear.other_errors(self._log, {case.symptom.error for case in self._failures})
            if verdict.cause and self._log.runs[-1].ends_mid_print:
                notes.append(f"The log ends during a print. {all_clear.UNLESS_COPIED}")
        if self._captured and not self._ties:
            why = "has no timestamps" if self._captured.capture["duration"] is None else "matches no run in it"
            notes.append(f"The log gives only names and versions, because the capture {why}.")
        if self._captured and (left_out := self._left_out(self._log)):
            notes.append(f"Other runs in the log have {plural(left_out, 'fault')}. To see them, analyze the log alone.")
        return notes

    def _left_out(self, log: KlippyLog) -> int:
        runs = (context for context in contexts(log, Boards([])) if context.run not in self._ties)
        groups = (group for context in runs for group in run_timeline(context, None).ledger.groups())
        return sum(group.count for group in groups if group.severity)
