"""Starts at which an MCU could not be reached."""

import re
from dataclasses import replace

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.diagnosis.observe.log.context import Observed, RunContext
from klipsniff.diagnosis.observe.log.refusals import socket_error
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.diagnosis.words import NOBODY_ACKNOWLEDGED, sentences
from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.runs import Event, Mcu, Run
from klipsniff.printer.options import PLACEHOLDER

_TRIES = 2  # the first can fail while a board is still starting up
_QUEUE_FULL = re.compile(r"No buffer space|Transmit buffer full|Errno 105\]")
# By what the system's error holds; the first that fits.
_OF_A_SOCKET = {
    facts.NO_CAN_IN_KERNEL: r"Errno (?:97|93)\]|family not supported|Protocol not supported",
    facts.INTERFACE_NOT_UP: r"Errno 100\]|Network is down",
    facts.INTERFACE_MISSING: r"Errno (?:19|6)\]|No such device|Unable to bind",
}
_OF_A_PORT = {
    facts.HOST_MCU: r"klipper_host_mcu",
    facts.PORT_IS_PLACEHOLDER: PLACEHOLDER,
    facts.PORT_FORBIDDEN: r"Errno (?:13|1)\]",
    facts.PORT_LOCKED: r"Errno (?:11|16)\]|exclusively lock",
    facts.PORT_MISSING: r"Errno (?:2|19|6)\]",
    facts.PORT_UNUSABLE: r"Could not configure port|Errno (?:5|21|25)\]",
}
_NO_WAIT_HELPS = (facts.PORT_IS_PLACEHOLDER, facts.PORT_FORBIDDEN)
_PORT = re.compile(r"(?:open|lock) port (\S+?): |: '(.*)'$")


def failed_connects(context: RunContext) -> Observed:
    """klippy calls its MCUs one after the other, so only the last one called can have failed."""
    run = context.run
    tries = run.all(LineKind.NO_ANSWER, LineKind.NO_PORT, LineKind.GAVE_UP)
    if (crash := socket_error(run)) and not run.first(LineKind.GAVE_UP):
        unreached = next((mcu for mcu in run.on_can() if not mcu.version), run.on_can()[0])
        tries += [crash._replace(kind=kind, mcu=unreached.name) for kind in (LineKind.NO_PORT, LineKind.GAVE_UP)]
    if not tries or _answered(run, name := tries[-1].mcu or "mcu", after=tries[-1].line):
        return
    tries = [each for each in tries if (each.mcu or "mcu") == name]
    gave_up = next((each for each in tries if each.kind is LineKind.GAVE_UP), None)
    is_lasting = any(re.search(_OF_A_PORT[fact], tries[-1].text) for fact in _NO_WAIT_HELPS)
    if gave_up or is_lasting or len(tries) >= _TRIES or name in context.unanswered or run.is_excerpt:
        tries = [each for each in tries if each.kind is not LineKind.GAVE_UP] or tries
        is_still_trying = not (gave_up or is_lasting or context.after or run.is_excerpt)
        for each in _failure(context, run.mcu(name), gave_up or tries[-1], tries):
            if is_still_trying and isinstance(each, Observation):
                each = replace(each, detail=sentences(each.detail, "The log ends while Klipper is still trying."))
            yield each


def socket_fact(error: str) -> Fact | None:
    return next((fact for fact, pattern in _OF_A_SOCKET.items() if re.search(pattern, error)), None)


def _answered(run: Run, name: str, after: int = 0) -> bool:
    return any(each.mcu == name and each.line > after for each in run.all(LineKind.LOADED))


def _failure(context: RunContext, mcu: Mcu, kind: Event, tries: list[Event]) -> Observed:
    last_try = tries[-1]
    run = context.run
    start = context.at(kind.line, context.run.start)
    error = f"mcu '{mcu.name}': {kind.text}"
    failure = Observation(facts.NEVER_ANSWERED, context.who(mcu.name), start, ends=Ends.CONNECT, error=error)
    if mcu.off_bus or re.match("Unable to open (?:serial )?port", last_try.text):
        yield _with_other_starts(context, mcu, _absent_from_its_port(failure, last_try))
    elif fact := socket_fact(last_try.text):
        detail = f'Linux said "{last_try.text.removeprefix("Unable to open CAN port: ")}".'
        if fact is facts.INTERFACE_MISSING and not socket_fact(tries[0].text):
            fact = facts.INTERFACE_GONE
            detail = f"It was there at the first try to connect, and then its adapter left. {detail}"
        yield replace(failure, fact=fact, who=context.boards.bus(mcu.interface or "can0"), detail=detail)
    elif context.is_bridge(mcu):
        detail = f"{mcu.interface} exists, so the bridge has power and runs its firmware."
        if _QUEUE_FULL.search(last_try.text):
            detail += " The transmit queue filled up, as it does when no other board acknowledges the frames."
        yield replace(failure, fact=facts.BRIDGE_ABSENT, detail=detail)
    elif waiting := [each for each in run.all(LineKind.UUID_FOUND) if each.text.endswith(("Katapult", "CanBoot"))]:
        detail = f"The search found {waiting[-1].text}. That is a bootloader."
        yield replace(failure, detail=detail, also=(facts.IN_BOOTLOADER,), suspected=True)
    elif _QUEUE_FULL.search(last_try.text):
        yield replace(failure, detail=f"The transmit queue filled up. {NOBODY_ACKNOWLEDGED}")
        yield context.watched(facts.WRONG_UUID, mcu.name, "A board acknowledges frames for any uuid.")
    else:
        answered = [other for other in run.on_can(mcu.interface) if not other.is_bridge and _answered(run, other.name)]
        detail = f"{context.who(answered[0].name)} on the same CAN bus did answer." if answered else ""
        yield replace(failure, detail=detail)
        if mcu.address in context.last_answers:
            yield context.watched(facts.WRONG_UUID, mcu.name, "That uuid connected at another start, so it is right.")


def _with_other_starts(context: RunContext, mcu: Mcu, absent: Observation) -> Observation:
    """An earlier start proves less than a later one: new firmware or an update of Linux can change a port's name."""
    if facts.PORT_MISSING not in absent.also or mcu.address not in context.last_answers:
        return absent
    if context.last_answers[mcu.address] > context.run.line:
        detail = f"{absent.detail} That port worked at a later start, so its name is right."
        return replace(absent, detail=detail, also=(facts.BOARD_OFF_USB,))
    detail = f"{absent.detail} That port worked at an earlier start."
    return replace(absent, detail=detail, also=(facts.PORT_WORKED_EARLIER,))


def _absent_from_its_port(failure: Observation, last_try: Event) -> Observation:
    failure = replace(failure, fact=facts.USB_BOARD_ABSENT)
    if last_try.kind is not LineKind.NO_PORT:
        return replace(
            failure,
            detail="Its serial port opened, but it did not answer." if last_try.kind is LineKind.NO_ANSWER else "",
        )
    clues = tuple(fact for fact, pattern in _OF_A_PORT.items() if re.search(pattern, last_try.text))[:1]
    named = _PORT.search(last_try.text)
    path = (named[1] or named[2]) if named else ""
    port = f"its port {path}" if named else "its port"
    reason = re.sub(
        r"Unable to open[^:]*: |\[Errno \d+\] |: '.*", "", last_try.text[max(last_try.text.rfind("[Errno"), 0) :]
    )
    detail = f'Klipper could not open {port}. Linux said "{reason}".'
    if path.startswith("usb-"):
        detail += " The name must begin with /dev/serial/by-id/."
    return replace(failure, detail=detail, also=clues)
