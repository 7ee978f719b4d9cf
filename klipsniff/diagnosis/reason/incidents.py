"""A stop and the failed starts that followed from it are one incident, which is open or over."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from klipsniff.diagnosis.observe.observations import Ends
from klipsniff.diagnosis.reason.failures import Case


@dataclass(eq=False)
class Incident:
    cases: list[Case]
    times: int = 0  # that one like it came

    @property
    def is_open(self) -> bool:
        last = self.cases[-1].symptom
        return not last.overcome and not (last.restarted and last.ends in (Ends.HOMING, Ends.COMMAND))

    @property
    def subject(self) -> Case:
        """What keeps the printer down, unless the stop before it cost a print."""
        return self.cases[-1] if self.is_open and not self.cases[0].cost_a_print else self.cases[0]

    @property
    def may_return(self) -> bool:
        """Not a stop that somebody asked for, nor an error at the start that was put right."""
        root = self.cases[0]
        return not root.was_asked_for and not (root.is_superseded and root.symptom.ends is not Ends.CONNECT)

    @property
    def harm(self) -> tuple[bool, bool, bool, int]:
        root = self.cases[0]
        return root.cost_a_print, self.may_return, not root.was_asked_for, self.times


def incidents_in(failures: Sequence[Case]) -> list[Incident]:
    incidents: list[Incident] = []
    for case in failures:
        if incidents and _follows_from(incidents[-1].cases[0], case):
            incidents[-1].cases.append(case)
        else:
            incidents.append(Incident([case]))
    counts: Counter[object] = Counter()
    for case in failures:
        counts[case.kind] += case.symptom.times
    for each in incidents:
        each.times = counts[each.subject.kind]
    return incidents


def mark_superseded(failures: Sequence[Case]) -> None:
    """A failed start is over if Klipper connected after the last one like it, or last failed in another way."""
    last = next((case for case in reversed(failures) if case.symptom.at_the_start), None)
    last_alike = {case.kind: case.symptom for case in failures}
    for case in failures:
        is_outlived = last is not None and case.kind != last.kind and case.symptom.ends is not Ends.CONNECT
        case.is_superseded = case.symptom.at_the_start and (last_alike[case.kind].overcome or is_outlived)


def most_harmful(incidents: Sequence[Incident]) -> Incident:
    """Of those that did the same harm, the latest."""
    return max(reversed(incidents), key=lambda each: each.harm)


def _follows_from(root: Case, later: Case) -> bool:
    stop = root.symptom
    symptom = later.symptom
    if stop.ends is not Ends.SESSION or symptom.start.line > stop.down_until:
        return False
    is_still_lost = symptom.ends is Ends.CONNECT and stop.type.code in (
        "node_silent",
        "other_mcu_lost",
        "all_boards_lost",
    )
    return is_still_lost or bool(symptom.known and symptom.known.name == "still_stopped")
