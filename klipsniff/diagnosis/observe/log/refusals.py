"""Starts that klippy refused, though it reached its boards or never tried."""

import re
from collections import Counter
from dataclasses import replace

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.diagnosis.observe.log.context import Observed, RunContext
from klipsniff.diagnosis.observe.log.crashes import fix_for, origin_of
from klipsniff.diagnosis.observe.log.settings import has_hosts_version
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.diagnosis.words import listed, sentences
from klipsniff.printer.catalogue import KnownError, look_up
from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.runs import Event, Run
from klipsniff.printer.log.tracebacks import Traceback

# By the error's name in the catalogue.
_FACTS = {
    "driver_silent": facts.DRIVER_UNREADABLE,
    "no_reply": facts.LOST_AT_START,
    "firmware_mismatch": facts.FIRMWARE_MISMATCH,
}
_OF_THE_CONFIG = ("configparser.", "ConfigParser.", "pins.")  # kinds of exception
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
    named = look_up(reason)
    fact, known = _kind_of(event, named, traceback)
    board = (named and named.values.get("board")) or next(iter(run.outdated), None)
    who = context.who(board) if board else context.host
    start = context.at(event.line, event.time)
    refusal = Observation(fact, who, start, reason, ends=Ends.START, error=reason, known=known)
    stop = run.first(LineKind.STOP)
    # A stopped board fails the rest of the start.
    if stop and stop.line < event.line and (fact is facts.LOST_AT_START or "error during config" in reason):
        refusal = replace(refusal, leftover=True)
    yield _with_particulars(context, refusal, traceback)


def _kind_of(heading: Event, known: KnownError | None, traceback: Traceback | None) -> tuple[Fact, KnownError | None]:
    """By klippy's reason if that is known, or else by the heading above it."""
    if known and (known.name in _FACTS or known.entry.means):
        return _FACTS.get(known.name, facts.REFUSED), known
    if "Protocol error" in heading.text:
        return facts.FIRMWARE_MISMATCH, None
    if heading.text == "Config error" or (traceback and traceback.kind.startswith(_OF_THE_CONFIG)):
        return facts.REFUSED, look_up("Config error")
    is_for_people = traceback and traceback.exception == traceback.words
    is_a_crash = heading.text.startswith(("Unhandled", "Internal error")) and not is_for_people
    return facts.START_CRASH if is_a_crash else facts.REFUSED, None


def _with_particulars(context: RunContext, refusal: Observation, traceback: Traceback | None) -> Observation:
    """What the log adds for each kind of refusal."""
    name = refusal.known and refusal.known.name
    if traceback and (refusal.fact is facts.START_CRASH or name == "module_missing"):
        return replace(refusal, detail=origin_of(context.run, traceback), fix=fix_for(context.run, traceback))
    if refusal.fact is facts.FIRMWARE_MISMATCH:
        return _with_versions(context, refusal)
    if name == "bad_uuid":
        return replace(refusal, detail=_repeated_uuids(context.run))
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


def _with_versions(context: RunContext, refusal: Observation) -> Observation:
    run = context.run
    names = list(dict.fromkeys(filter(None, [refusal.who.name, *run.outdated])))
    versions = [f"{context.who(name)} has {run.mcu(name).version}." for name in names[:3] if run.mcu(name).version]
    host = f"The host has {run.software.version}." if run.software.version else ""
    fix = tuple("The versions are the same. So update the plug-in that needs this command." for _ in names[:1])
    if outdated := [context.who(name) for name in names if not has_hosts_version(run, name)]:
        fix = (f"Build and flash new firmware for {listed(outdated)}.",)
    return replace(refusal, detail=sentences(host, *versions), fix=fix)


def _repeated_uuids(run: Run) -> str:
    uuids = run.config.uuids()
    counts = Counter(uuids.values())
    twice = [f"[{section}]" for section, uuid in uuids.items() if uuid is not None and counts[uuid] > 1]
    return f"The sections {listed(twice)} have the same uuid." if twice else ""
