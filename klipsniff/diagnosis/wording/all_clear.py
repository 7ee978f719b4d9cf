"""What may be said of a log, or of its end, in which no failure was found. Each claim needs its evidence."""

import math
from collections.abc import Collection

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.advice import WHOLE_LOG
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.diagnosis.reason.failures import Case
from klipsniff.diagnosis.words import RARE_FAULT, duration, listed, plural
from klipsniff.printer.catalogue import look_up
from klipsniff.printer.log.complaints import Complaints
from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.runs import KlippyLog, Run

UNLESS_COPIED = "If you did not copy it during the print, Klipper or the host went down."

_MOST_QUOTED = 6


def of_a_log(log: KlippyLog, traces: Collection[Fact]) -> tuple[str, str, str]:
    """The title, the summary and the advice. `traces` are the facts that were seen, and were harmless."""
    last = log.runs[-1]
    if all(run.is_excerpt for run in log.runs):
        return _of_an_excerpt(last)
    if not any(run.connected for run in log.runs):
        summary = "The log ends before Klipper has reached all its boards."
        for tried in last.all(LineKind.NO_PORT, LineKind.NO_ANSWER)[-1:]:
            summary += f' Its last try gave "{tried.text}" (line {tried.line}). One such try is normal after a start.'
        return "Klipper has not connected yet", summary, "Wait two minutes. Then give klipsniff the log again."
    title = "No fault found"
    words = [f"klipsniff found no shutdown and no lost print in {plural(log.starts, 'start')} of Klipper."]
    if not (active := sum(len(run.stats) for run in log.runs)):
        words.append("The log has no Stats lines, so it cannot show errors of the connections.")
    elif facts.INVALID_BYTES in traces or facts.SERIAL_DAMAGE in traces:
        title = "No failure found, but some bytes were unreadable"
        words.append(
            "If bytes_invalid rises again, that is a fault. Give klipsniff the log again after the next print."
        )
    elif last.on_can() and facts.BOARD_COUNTED_ERRORS not in traces:
        counted = "errors on the CAN bus" if last.stats.owners("bus_state") else "new unreadable bytes"
        words.append(f"The boards' counters show no {counted} in {duration(active)} of use.")
    if left := [each for run in log.runs for _, each in run.unfinished_prints()]:
        words.append(f"A print was paused or cancelled at line {left[-1].line}, and the log does not show it go on.")
    if other_errors(log, ()):
        title = "No failure found, but the log has other errors"
        words.append("The notes quote its other errors.")
    if last.ends_mid_print:
        title = "No fault found, but the log ends during a print"
        words.append(UNLESS_COPIED)
    return (
        title,
        " ".join(words),
        RARE_FAULT if last.may_use_can else "If the printer fails, give klipsniff the log again.",
    )


def _of_an_excerpt(run: Run) -> tuple[str, str, str]:
    words = []
    if uuids := [each.text for each in run.all(LineKind.UUID_FOUND)]:
        words.append(f"The search found {listed(uuids)}.")
    if any("Klipper" not in each for each in uuids):
        words.append("A board that answers as Katapult still needs Klipper.")
    if run.first(LineKind.FLASH_DONE):
        words.append("The flash worked.")
    words += [f"{each.mcu} is up." for each in run.all(LineKind.INTERFACE)]
    words.append("A part of a log cannot show that the printer is sound.")
    return "These lines show no error that klipsniff knows", " ".join(words), WHOLE_LOG.text


def other_errors(log: KlippyLog, told: Collection[str | None]) -> list[str]:
    """Commands that failed outside a print, and lines that sound like trouble. `told` are the errors of failures."""
    found = Complaints()
    for run in log.runs:
        end = run.first(LineKind.STOP, LineKind.START_REFUSED, LineKind.RESTART)
        errors = [each for each in run.all(LineKind.COMMAND_ERROR) if not end or each.line < end.line]
        # An error is written again by each macro that it passes through.
        for each in {(each.text, each.time): each for each in errors}.values():
            found.add(each.line, each.text.encode())
        for complaint in run.complaints.values():
            found.add(complaint.line, complaint.text.encode(), complaint.count)
    untold = [each for each in found.values() if not any(error and error.startswith(each.text) for error in told)]
    notes = []
    for said in sorted(untold, key=lambda each: (not look_up(each.text), -each.count, -each.line))[:_MOST_QUOTED]:
        how_often = f"{said.count:,} times, last at " if said.count > 1 else ""
        notes.append(f'The log also says "{said.text}" ({how_often}line {said.line}).')
    return notes


def since_then(log: KlippyLog, failure: Case, last_failure: Case) -> str:
    """How the printer has done since the log's last failure."""
    line = getattr(last_failure.symptom.start, "log_line", math.inf)
    later = [run for run in log.runs if run.line > line and run.connected]
    if not later:
        return ""
    since = "Since then" if failure is last_failure else "Since the last failure"
    # klippy writes no Stats while the printer only waits.
    seconds = sum(len(run.stats) for run in later)
    worked = f" and was in use for about {duration(seconds)}" if seconds else ""
    needs_nothing = failure.was_asked_for or (failure.is_superseded and failure.decision.leader)
    outlook = "" if needs_nothing else " If you have put this right, skip the steps."
    if later[-1] is not log.runs[-1]:
        outlook = " At the end of the log, Klipper has not connected yet."
    return f"{since} the printer has connected {plural(sum(run.times for run in later), 'time')}{worked}.{outlook}"
