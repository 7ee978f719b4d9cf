"""Starts that klippy refused, though it reached its boards or never tried."""

import re
from collections import Counter
from dataclasses import replace

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.diagnosis.observe.log.context import Observed, RunContext
from klipsniff.diagnosis.observe.log.crashes import origin_of
from klipsniff.diagnosis.observe.log.stops import words_of
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.diagnosis.words import listed, sentences
from klipsniff.printer.log.grammar import NO_DRIVER_REPLY, LineKind
from klipsniff.printer.log.runs import Event, Run
from klipsniff.printer.log.tracebacks import Traceback

# By what klippy's reason holds; the first that fits. Any other goes by the heading above it.
_REASONS: dict[Fact, str] = {
    facts.NO_PYTHON_CAN: r"No module named '?(?:can|pkg_resources|msgpack|aenum|wrapt)\b|module 'can' has no",
    facts.BAD_UUID: r"Invalid CAN uuid|Duplicate canbus_uuid|Unknown canbus_uuid",
    facts.STILL_STOPPED: r"as it is shutdown",
    facts.NOT_RESET: r"Failed automated reset|CRC does not match|' restart failed|oids already allocated",
    facts.BOARD_REFUSED_CONFIG: r"error during config|Unable to configure MCU|Too few moves|Too high clock speed",
    facts.DRIVER_UNREADABLE: NO_DRIVER_REPLY,
    facts.LOST_AT_START: r"Unable to (?:obtain|extract)|Timeout on wait|connection closed|during identify",
    facts.FIRMWARE_MISMATCH: r"Command format mismatch|': Unknown (?:command|response)|Firmware constant",
    facts.START_CRASH: r"^Internal error during connect",
}
_FOLLOW_A_STOP = (facts.LOST_AT_START, facts.BOARD_REFUSED_CONFIG)  # a stopped board fails the rest of the start
_HEADINGS = {"Protocol error": facts.FIRMWARE_MISMATCH, "Unhandled exception": facts.START_CRASH}
# By what klippy's reason holds; the first that fits.
_CONFIG_FIXES = {
    r"Unable to open config file|Include file": "Put that file there, or correct its name in the [include] line.",
    r"'stepper_\w+' is not a valid": "Check that name, and `kinematics` in [printer]. It decides which steppers exist.",
    r"not a valid config section": "Check how that section is spelled. If a plug-in adds it, install that plug-in.",
    r"Unknown pin chip name": "A pin begins with that name, but no [mcu] or probe has it. Correct the pin.",
    r"used multiple times": "Search the config for that pin. Only one section may use it.",
    r"is not valid in section": "Check how that option is spelled, and that it is in the right section. Or delete it.",
    r"Option 'serial' in section 'mcu": "Give that board a `serial:` for USB, or a `canbus_uuid:` for the CAN bus.",
    r"template '[^']*'$|contains parsing errors": "The next line of klippy.log shows the wrong line. Repair that.",
    r"must be specified": "Add that option to that section.",
}
_BOARD = re.compile(r"(?:MCU|mcu) '([^']+)'")
_MISSING_MODULE = re.compile(r"No module named '?(\w+)")
_NOT_A_REFUSAL = re.compile(r"Unable to connect|GreenletExit")


def refused_starts(context: RunContext) -> Observed:
    run = context.run
    heading = run.first(LineKind.START_REFUSED)
    shown = run.first(LineKind.START_ERROR)
    # With Stats and no heading, such words are a command's error.
    event = heading or (None if len(run.stats) else shown)
    if not event or run.first(LineKind.GAVE_UP) or socket_error(run):
        return
    traceback = run.traceback_under(heading) if heading else None
    reason = traceback.exception if traceback else (shown or event).text
    if _NOT_A_REFUSAL.search(reason):
        return
    fact = next((fact for fact, pattern in _REASONS.items() if re.search(pattern, reason)), None)
    own_error = bool(traceback and traceback.exception == traceback.words)
    fact = fact or _by_heading(event, own_error)
    named = _BOARD.search(reason)
    board = named[1] if named else next(iter(run.outdated), None)
    who = context.who(board) if board else context.host
    refusal = Observation(fact, who, context.at(event.line, event.time), reason, ends=Ends.START, error=reason)
    stop = run.first(LineKind.STOP)
    if stop and stop.line < event.line and fact in _FOLLOW_A_STOP:
        refusal = replace(refusal, leftover=True)
    yield _with_particulars(context, refusal, traceback)


def _with_particulars(context: RunContext, refusal: Observation, traceback: Traceback | None) -> Observation:
    """What the log adds for each kind of refusal."""
    fact = refusal.fact
    reason = refusal.what
    if fact is facts.START_CRASH and traceback:
        refusal = replace(refusal, detail=origin_of(context.run, traceback))
        if missing := _MISSING_MODULE.search(reason):
            fix = f"The Python package {missing[1]} is missing. Find the plug-in that needs it. Run its installer."
            return replace(refusal, fix=(fix,))
    if fact is facts.FIRMWARE_MISMATCH:
        return _with_versions(context, refusal)
    if fact is facts.CONFIG_ERROR:
        fixes = [fix for words, fix in _CONFIG_FIXES.items() if re.search(words, reason)]
        return replace(refusal, fix=tuple(fixes[:1]))
    if fact is facts.BAD_UUID:
        return replace(refusal, detail=_repeated_uuids(context.run))
    if fact is facts.STILL_STOPPED and context.before and (stop := context.before.first(LineKind.STOP)):
        words = words_of(context.before, stop)
        return replace(refusal, detail=f'The printer had stopped before with "{words}" (line {stop.line}).')
    return refusal


def socket_error(run: Run) -> Event | None:
    """Old versions of klippy crash where they cannot open the CAN socket."""
    heading = run.first(LineKind.START_REFUSED)
    traceback = run.traceback_under(heading) if heading else None
    if (
        heading
        and traceback
        and run.on_can()
        and re.search(r"Errno (?:6|19|97|100)\]|Network is down", traceback.words)
    ):
        return heading._replace(text=traceback.words)
    return None


def _by_heading(event: Event, own_error: bool) -> Fact:
    """A module that checks the config late raises klippy's own kind of error, and that is no crash."""
    fact = next((fact for words, fact in _HEADINGS.items() if words in event.text), facts.CONFIG_ERROR)
    if event.text == "MCU error during connect":
        return facts.BOARD_REFUSED_CONFIG
    return facts.CONFIG_ERROR if fact is facts.START_CRASH and own_error else fact


def _with_versions(context: RunContext, refusal: Observation) -> Observation:
    run = context.run
    names = list(dict.fromkeys(filter(None, [refusal.who.name, *run.outdated])))
    versions = [f"{context.who(name)} has {run.mcu(name).version}." for name in names[:3] if run.mcu(name).version]
    host = f"The host has {run.software.version}." if run.software.version else ""
    fix = (f"Build and flash new firmware for {listed([context.who(name) for name in names])}.",) if names else ()
    return replace(refusal, detail=sentences(host, *versions), fix=fix)


def _repeated_uuids(run: Run) -> str:
    uuids = run.config.uuids()
    counts = Counter(uuids.values())
    twice = [f"[{section}]" for section, uuid in uuids.items() if uuid is not None and counts[uuid] > 1]
    return f"The sections {listed(twice)} have the same uuid." if twice else ""
