"""From any inputs to one summary. The command line, the Python API, `live` and `doctor` all come through here."""

from collections.abc import Iterable, Iterator, Sequence

from klipsniff.decoding.pipeline import SMALL_BATCH, Batch
from klipsniff.diagnosis import capture_records, facts, findings, log_records
from klipsniff.diagnosis.analyzer import Analyzer
from klipsniff.diagnosis.checks.base import Check, Checked
from klipsniff.diagnosis.checks.examine import check_host, checks_passed, observed
from klipsniff.diagnosis.checks.printer import bus_check, log_checks
from klipsniff.diagnosis.failures import Case, failures_in, is_vague
from klipsniff.diagnosis.grouping import FindingGroup, Grouping
from klipsniff.diagnosis.inputs import Inputs
from klipsniff.diagnosis.log_detectors.context import Boards, contexts
from klipsniff.diagnosis.observations import Observation, Source
from klipsniff.diagnosis.patterns import patterns
from klipsniff.diagnosis.priority import most_urgent
from klipsniff.diagnosis.results import Failure, Seen, Verdict
from klipsniff.diagnosis.summary import Record, Records, Summary, rounded
from klipsniff.diagnosis.timelines import Timeline, capture_timeline, host_timeline, run_timeline
from klipsniff.diagnosis.verdict import evidence_for, failure_of, finding_of, how_often, places_of, verdict_of
from klipsniff.diagnosis.words import LogMoment, duration, listed, plural
from klipsniff.measurements.series import Series
from klipsniff.printer.log.runs import KlippyLog
from klipsniff.sources.capture import complaints

_NO_RECORDS = Records({"name": "doctor", "format": "doctor", "frames": 0, "duration": None, "skipped_lines": 0})
_MOST_OTHERS = 2
_NEED_NAMES = (
    findings.MCU_SHUTDOWN,
    findings.LATE_COMMAND,
    findings.HOMING_TIMEOUT,
    findings.HOST_STALLED,
    findings.BUS_ERRORS,
)


class Analysis:
    """Its batches can be watched on their way, or fed by a live loop. `summary` is for when they have ended."""

    def __init__(self, inputs: Inputs, series: Sequence[Series] = ()) -> None:
        self.inputs = inputs
        self.analyzer = None
        if inputs.pipeline:
            self.analyzer = Analyzer(inputs.pipeline.origin, inputs.knowledge.printer, inputs.bitrate, series)
            if series:
                inputs.pipeline.batch_frames = SMALL_BATCH  # plots and tables need the memory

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
        self._inputs, self._analyzer, self._log = inputs, analyzer, inputs.log
        self._captured = capture_records.capture_records(analyzer) if analyzer else None
        self._ties = {}
        self._patterns = []
        if analyzer:
            meters = analyzer.meters
            self._ties = {tie.run: tie for tie in meters.alignment.ties()} if meters.alignment else {}
            self._patterns = patterns(analyzer.ledger, meters.signals.track, meters.timeline.duration)
        self._boards = Boards([])
        self._checked = inputs.host and Checked(inputs.host, inputs.knowledge.printer, self._captured)
        self._checks = check_host(self._checked) if self._checked else []
        self._timelines = self._observe()
        self._failures = [case for timeline in self._timelines for case in failures_in(timeline.evidence)]
        self._grouping = Grouping(self._failures)
        for timeline in self._timelines:
            for group in timeline.ledger.groups():
                self._grouping.add(group, timeline.evidence, timeline.source)

    @property
    def _whole_log_counts(self) -> bool:
        """A log that is given beside a capture speaks only of that capture's runs."""
        return bool(self._inputs.host or not self._analyzer)

    def _observe(self) -> list[Timeline]:
        """The oldest first."""
        host = host_timeline(observed(self._checks)) if self._checked else None
        timelines = []
        if self._log and self._whole_log_counts:
            runs = contexts(self._log, self._boards)
            timelines += [run_timeline(context, host) for context in runs if context.run not in self._ties]
        if self._analyzer and self._captured:
            in_doubt = bool(capture_records.doubts_about(self._analyzer, self._captured))
            timelines.append(
                capture_timeline(self._analyzer, self._captured, self._ties, self._patterns, host, in_doubt)
            )
        return [*timelines, host] if host else timelines

    def summary(self) -> Summary:
        subject = most_urgent(self._failures, self._grouping.groups)
        causes = {case: self._finding_for(case) for case in filter(None, [*self._failures, subject])}
        cause = causes[subject] if subject else None
        groups = sorted(
            self._grouping.groups, key=lambda each: (each is not cause, -each.severity, each.first.start.line)
        )
        checks = self._all_checks()
        if subject and cause:
            # A fault that repeats is dated from its first time.
            began = subject.decision.root if subject in self._failures else cause.first
            verdict = verdict_of(self._failure(subject), rounded(began.start.time), self._remarks(subject, cause))
        else:
            verdict = self._all_clear(checks)
        failures, records = [self._failure(case) for case in self._failures], self._records(cause)
        axis = Source.CAPTURE if records is self._captured else Source.LOG
        places: dict[Seen, Observation] = {}
        for case, result in [*zip(self._failures, failures, strict=True), (subject, verdict)]:
            if case and self._axis(case) is axis:
                places |= places_of(case, result.seen)
        return Summary(
            verdict=verdict,
            headline=subject.symptom.headline if subject else verdict.title,
            root=subject.decision.root if subject else None,
            failures=failures,
            findings=[finding_of(group) for group in groups],
            groups=groups,
            told=self._told(subject, cause),
            records=records,
            captured=self._captured,
            log=self._log_record(),
            notes=self._notes(verdict),
            patterns=self._patterns,
            checks=[check.record() for check in checks] if self._checked else None,
            may_use_can=subject.evidence.may_use_can if subject else True,
            places=places,
        )

    def _failure(self, case: Case) -> Failure:
        return failure_of(case, self._analyzer.circumstances.situations if self._analyzer else {})

    def _axis(self, case: Case) -> Source:
        return next(each.source for each in self._timelines if each.evidence is case.evidence)

    def _finding_for(self, case: Case) -> FindingGroup:
        """A fact that is reported only as a cause becomes a finding here."""
        root = case.decision.root
        axis = Source.HOST if root.source is Source.HOST else self._axis(case)
        return self._grouping.holding(root, axis) or self._grouping.add_one(root, case.evidence, axis)

    def _remarks(self, subject: Case, cause: FindingGroup) -> list[str]:
        """What else belongs in the verdict. None of it bears on the decision."""
        remarks, symptom = [], subject.symptom
        if subject not in self._failures:
            remarks.append(how_often(cause))
            stops = [case.symptom for case in self._failures if case.evidence is subject.evidence]
            remarks += [f"Also: {stop.headline}" for stop in stops[:1]]
        elif len(self._failures) > 1:
            remarks.append(f"This is failure {self._failures.index(subject) + 1} of {len(self._failures)}.")
        others = {
            each.type: each for each in reversed(self._other_faults(subject, cause)) if each.type is not cause.type
        }
        remarks += [f"Also found: {each.worst.title}." for each in list(others.values())[:_MOST_OTHERS]]
        if self._log and isinstance(symptom.start, LogMoment) and symptom.ends and self._whole_log_counts:
            last = self._failures[-1].symptom
            remarks.append(log_records.since_then(self._log, symptom, last))
        if self._analyzer and self._captured and self._axis(subject) is Source.CAPTURE:
            remarks += self._limits_of_the_capture(subject, self._analyzer, self._captured)
        return remarks

    def _other_faults(self, subject: Case, cause: FindingGroup) -> list[FindingGroup]:
        told = self._told(subject, cause)
        return [
            each
            for each in self._grouping.groups
            if each.severity
            and each.case.evidence is subject.evidence
            and not (each in told or each.caused_by or each.worst.ends)
        ]

    def _limits_of_the_capture(self, subject: Case | None, analyzer: Analyzer, records: Records) -> list[str]:
        meters, limits = analyzer.meters, []
        inferred = [meters.identities.who(key) for key, choice in sorted(meters.choices.items()) if choice.inferred]
        rests_on = [subject.symptom, subject.decision.root] if subject else []
        if inferred and (
            not subject or any(each.type in _NEED_NAMES and each.source is Source.CAPTURE for each in rests_on)
        ):
            limits.append(
                f"There is no dictionary for {listed(inferred)}. This rests on message names that were inferred."
            )
        if subject and (board := records.nodes.get(subject.symptom.key)) and not board["name"] and board["uuid"]:
            limits.append(
                f"{subject.symptom.who} has the uuid {board['uuid']}. Add `--config printer.cfg` to see its name."
            )
        if subject and subject.decision.bus_at_fault is None:
            limits.append(capture_records.doubts_about(analyzer, records))
        if subject and (after := subject.symptom.start.time - meters.timeline.now.time) > 0:
            limits.append(f"This came {duration(after)} after the capture ended, so only the log shows it.")
        return limits

    def _told(self, subject: Case | None, cause: FindingGroup | None) -> set[FindingGroup]:
        told: set[Observation] = set(evidence_for(subject)) if subject else set()
        for case in self._failures:
            told |= {case.symptom, case.decision.root, *filter(is_vague, case.symptoms)}
        return {
            each
            for each in self._grouping.groups
            if each is cause
            or each.axis is Source.HOST
            or (each.count == len(each.observations) and told.issuperset(each.observations))
        }

    def _all_clear(self, checks: list[Check]) -> Verdict:
        if self._checked:
            title, summary, advice = checks_passed(checks)
        elif self._analyzer and self._captured:
            title, summary, advice = capture_records.all_clear(self._analyzer, self._captured)
            summary = " ".join([summary, *self._limits_of_the_capture(None, self._analyzer, self._captured)])
        else:
            assert self._log
            unreadable = any(
                each.worst.fact in (facts.INVALID_BYTES, facts.SERIAL_DAMAGE) for each in self._grouping.groups
            )
            title, summary, advice = log_records.all_clear(self._log, unreadable)
        return Verdict(None, None, None, None, summary, advice, title=title)

    def _all_checks(self) -> list[Check]:
        """The last two say what the log and the bus would each show on their own."""
        if not self._checked:
            return []
        logged = self._on_its_own(Source.LOG)
        heard = self._on_its_own(Source.CAPTURE)
        failures = sum(any(each.source is Source.LOG for each in case.symptoms) for case in self._failures)
        return [*self._checks, *log_checks(self._checked, logged, failures), bus_check(self._checked, heard)]

    def _on_its_own(self, source: Source) -> tuple[Failure, findings.Severity] | None:
        failures = [case for case in self._failures if any(each.source is source for each in case.symptoms)]
        case = most_urgent(failures, [each for each in self._grouping.groups if each.worst.source is source])
        return (self._failure(case), case.symptom.severity) if case else None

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
        if self._checked:
            return []
        notes = [f"{each.summary} {each.advice}" for each in self._patterns if each.advice not in verdict.steps]
        notes += self._captured.notes if self._captured else []
        if not self._log:
            return notes
        notes += complaints(self._log.origin)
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
