"""The host's part in a diagnosis: the checks of `doctor`. Other inputs do not load it."""

from collections.abc import Callable, Sequence

from klipsniff.diagnosis.knowledge.facts import Source
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.host.base import Check, CheckInputs
from klipsniff.diagnosis.observe.host.examine import check_host, checks_passed, observed
from klipsniff.diagnosis.observe.host.printer import bus_check, log_checks
from klipsniff.diagnosis.reason.failures import Case
from klipsniff.diagnosis.reason.grouping import FindingGroup
from klipsniff.diagnosis.reason.priority import most_urgent
from klipsniff.diagnosis.reason.timelines import host_timeline
from klipsniff.diagnosis.results.records import Records
from klipsniff.diagnosis.results.verdicts import Failure
from klipsniff.printer.host.state import HostState
from klipsniff.printer.printer import Printer


class HostPart:
    def __init__(self, host: HostState, printer: Printer, captured: Records | None) -> None:
        self._checked = CheckInputs(host, printer, captured)
        self.checks: list[Check] = check_host(self._checked)
        self.timeline = host_timeline(observed(self.checks))

    def add_results(
        self, failures: Sequence[Case], groups: Sequence[FindingGroup], worded: Callable[[Case], Failure]
    ) -> None:
        """The last two checks say what the log and the bus would each show on their own."""

        def shown_by(source: Source) -> list[Case]:
            return [case for case in failures if any(each.source is source for each in case.symptoms)]

        def on_its_own(source: Source) -> tuple[Failure, Severity] | None:
            case = most_urgent(shown_by(source), [each for each in groups if each.worst.source is source])
            return (worded(case), case.symptom.severity) if case else None

        self.checks += log_checks(
            self._checked, on_its_own(Source.LOG), sum(case.symptom.times for case in shown_by(Source.LOG))
        )
        self.checks.append(bus_check(self._checked, on_its_own(Source.CAPTURE)))

    def all_clear(self) -> tuple[str, str, str]:
        """The title, the summary and the advice, where there is no cause."""
        return checks_passed(self.checks)
