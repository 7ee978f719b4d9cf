"""Run every check of the host, and turn the results into observations."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

from klipsniff.diagnosis.knowledge.facts import Source
from klipsniff.diagnosis.observe.host.adapter import usb_check
from klipsniff.diagnosis.observe.host.base import Check, CheckInputs, CheckStatus
from klipsniff.diagnosis.observe.host.interface import interface_checks
from klipsniff.diagnosis.observe.host.printer import config_check, health_checks, recorder_check
from klipsniff.diagnosis.observe.log.context import Boards
from klipsniff.diagnosis.observe.observations import TIMELESS, Observation, Watched
from klipsniff.diagnosis.words import RARE_FAULT, plural

CHECKS: list[Callable[[CheckInputs], Iterator[Check]]] = [
    config_check,
    interface_checks,
    usb_check,
    health_checks,
    recorder_check,
]


def check_host(checked: CheckInputs) -> list[Check]:
    return [check for run in CHECKS for check in run(checked)]


def observed(checks: list[Check]) -> list[Observation | Watched]:
    boards = Boards([])
    found: list[Observation | Watched] = []
    for check in checks:
        found += [Watched(fact, None, check.summary, source=Source.HOST) for fact in check.looked_for]
        if check.fact:
            found.append(replace(check.observation(boards.bus(check.bus), TIMELESS), source=Source.HOST))
    return found


def checks_passed(checks: list[Check]) -> tuple[str, str, str]:
    """The title, the summary and the advice where no check gave a cause."""
    counts = Counter(check.status for check in checks)
    summary = f"{plural(counts[CheckStatus.OK], 'check')} passed."
    if counts[CheckStatus.WARNING]:
        summary += f" {counts[CheckStatus.WARNING]} gave a warning."
    if counts[CheckStatus.UNKNOWN]:
        summary += f" {counts[CheckStatus.UNKNOWN]} could not be made."
    return "No fault found", summary, RARE_FAULT
