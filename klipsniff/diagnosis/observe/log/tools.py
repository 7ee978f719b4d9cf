"""The output of `ip`, `lsusb`, `dmesg`, canbus_query.py and Katapult's flashtool, as people paste it."""

import re
from dataclasses import replace

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.observe.host.adapter import missing_interface, usb_check
from klipsniff.diagnosis.observe.host.base import CheckInputs
from klipsniff.diagnosis.observe.host.interface import queue_check, state_check
from klipsniff.diagnosis.observe.host.printer import health_checks
from klipsniff.diagnosis.observe.log.connects import socket_fact
from klipsniff.diagnosis.observe.log.context import Observed, RunContext
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.diagnosis.words import NOBODY_ACKNOWLEDGED, listed, sentences
from klipsniff.printer.catalogue import look_up
from klipsniff.printer.host.pasted import pasted_host
from klipsniff.printer.host.state import NetworkSetup
from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.runs import Event
from klipsniff.printer.printer import Printer

_FLASH_CLUES = {
    "flash_other_chip": facts.FLASH_GIVEN_UP,
    "flash_other_uuid": facts.WRONG_UUID,
    "flash_read_back_wrong": facts.FLASH_READ_BACK_WRONG,
}
_OVER_USB = re.compile(r"(?<!\S)(?:-d|--device|Serial Device)\b")
_UUID = re.compile(r"(?:-u|--uuid|CAN UUID) (\w+)")


def tool_output(context: RunContext) -> Observed:
    run = context.run
    checked = CheckInputs(pasted_host(run), Printer(), None)
    yield from _host(context, checked)
    name = next((each.mcu for each in run.all(LineKind.INTERFACE, LineKind.NO_INTERFACE)), "can0")
    # Only what came after the last flash that worked still counts.
    since = max((each.line for each in run.all(LineKind.FLASH_DONE)), default=0)
    flash_errors = [each for each in run.all(LineKind.FLASH_ERROR) if each.line > since]
    if hat := run.first(LineKind.HAT_FAILED):
        yield replace(_seen(context, facts.INTERFACE_MISSING, name, hat), also=(facts.HAT_SILENT,))
    elif missing := run.first(LineKind.NO_INTERFACE):
        yield _missing(_seen(context, facts.INTERFACE_MISSING, name, missing), checked, name)
    elif error := run.first(LineKind.TOOL_ERROR):
        fact = socket_fact(error.text)
        detail = f'The tool said "{error.text}".' if fact else NOBODY_ACKNOWLEDGED
        failed = replace(_seen(context, fact or facts.NOT_RECEIVED, name, error), detail=detail, ends=Ends.CONNECT)
        yield _missing(failed, checked, name) if fact is facts.INTERFACE_MISSING else failed
    elif flash_errors:
        yield from _failed_flash(context, name, flash_errors[-1], since)
    elif (done := run.first(LineKind.QUERY_DONE)) and not run.first(LineKind.UUID_FOUND):
        detail = "A board that Klipper has used since it was switched on does not answer. That is normal."
        yield replace(
            _seen(context, facts.QUERY_EMPTY, name, done), detail=detail, also=(facts.MAY_HAVE_IDS,), suspected=True
        )


def _seen(context: RunContext, fact: facts.Fact, interface: str, event: Event) -> Observation:
    return Observation(fact, context.boards.bus(interface), context.at(event.line, event.time))


def _host(context: RunContext, checked: CheckInputs) -> Observed:
    """By the checks of `doctor`. A paste is only a part of what they read, so it rules nothing out."""
    run = context.run
    checks = []
    if line := run.first(LineKind.KERNEL_MESSAGE):
        checks += [(each, line) for each in (*usb_check(checked), *health_checks(checked))]
    for interface in checked.host.interfaces or ():
        own = (each for each in run.all(LineKind.INTERFACE, LineKind.CAN_STATE) if each.mcu in (interface.name, ""))
        if (line := next(own, None)) and interface.up:
            checks += [(check(checked, interface, NetworkSetup()), line) for check in (state_check, queue_check)]
        elif line:
            yield _seen(context, facts.INTERFACE_NOT_UP, interface.name, line)
    for check, line in checks:
        if check.fact:
            yield check.observation(context.boards.bus(check.bus or "can0"), context.at(line.line, line.time))


def _missing(missing: Observation, checked: CheckInputs, name: str) -> Observation:
    """With what `lsusb` shows of it."""
    if checked.host.usb_devices is None:
        return missing
    return replace(missing_interface(checked, name).observation(missing.who, missing.start), ends=missing.ends)


def _failed_flash(context: RunContext, interface: str, error: Event, since: int) -> Observed:
    run = context.run
    targets = [each for each in run.all(LineKind.FLASH_TARGET) if since < each.line < error.line][-1:]
    began = targets[0].line if targets else since
    target = targets[0].text if targets else ""
    known = look_up(error.text)
    clues = [_FLASH_CLUES[known.name]] if known and known.name in _FLASH_CLUES else []
    found = [each.text[:12] for each in run.all(LineKind.UUID_FOUND) if each.line < error.line]
    detail = ""
    if _OVER_USB.search(target):
        clues.append(facts.FLASH_OVER_USB)
        yield context.watched(facts.FLASH_OVER_CAN, None, "")
    elif any(began < each.line < error.line for each in run.all(LineKind.FLASH_CONNECTED)):
        detail = "Katapult had answered, so the uuid and the bit rate are right."
        yield context.watched(facts.KATAPULT_SILENT, None, "")
    elif found and (uuid := _UUID.search(target)) and uuid[1].lower() not in found:
        detail = f"It was given the uuid {uuid[1]}, but the search found {listed(found)}."
        clues.append(facts.OTHER_UUID_FOUND)
    detail = sentences(error.text and f'flashtool said "{error.text}".', detail)
    failed = _seen(context, facts.FLASH_FAILED, interface, error)
    yield replace(failed, what="the board", detail=detail, also=tuple(clues), ends=Ends.FLASH, known=known)
