"""The config, the host's health, and what the log and the bus had to say."""

from collections import Counter
from collections.abc import Iterator
from functools import partial

from klipsniff.diagnosis.knowledge import advice, facts
from klipsniff.diagnosis.knowledge.facts import LITTLE_MEMORY
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.host.base import Check, CheckInputs, CheckStatus
from klipsniff.diagnosis.results.verdicts import Failure
from klipsniff.diagnosis.words import listed, plural

# The bits of a Raspberry Pi's get_throttled, for now and since it started.
_UNDER_VOLTAGE = 0x10001
_THROTTLED = 0xE000E
_MOST_MISTAKES = 3
_LONG_LISTENING = 30  # seconds


def config_check(checked: CheckInputs) -> Iterator[Check]:
    uuids = checked.printer.config.uuids()
    counts = Counter(uuid for uuid in uuids.values() if uuid is not None)
    if twice := [f"[{section}]" for section, uuid in uuids.items() if uuid is not None and counts[uuid] > 1]:
        summary = f"The sections {listed(twice)} have the same canbus_uuid."
        yield Check("config", CheckStatus.ERROR, summary, ("Give each board its own uuid.",), fact=facts.UUID_REPEATED)
    elif unreadable := [f"[{section}]" for section, uuid in uuids.items() if uuid is None]:
        summary = f"The canbus_uuid of {listed(unreadable)} is not 12 characters from 0 to 9 and a to f."
        yield Check("config", CheckStatus.ERROR, summary, ("Put the board's uuid there.",), fact=facts.CONFIG_MISTAKE)
    elif mistakes := checked.host.config_mistakes:
        fix = ("Repair that in printer.cfg, or in a file that it includes. Then send RESTART.",)
        yield Check("config", CheckStatus.ERROR, " ".join(mistakes[:_MOST_MISTAKES]), fix, fact=facts.CONFIG_MISTAKE)
    elif why := checked.host.lacking.get("config"):
        yield Check("config", CheckStatus.UNKNOWN, why, ("Name it with --config.",))
    else:
        yield Check("config", CheckStatus.OK, f"It has {plural(len(uuids), 'CAN board')}.")


def health_checks(checked: CheckInputs) -> Iterator[Check]:
    bits = checked.host.throttled
    log = checked.host.kernel_log
    free = checked.host.free_megabytes
    if (bits or 0) & _UNDER_VOLTAGE or (log and log.under_voltages):
        fix = ("Give the host its own power supply of 5.1 V. Use a short, thick cable.",)
        yield Check("power", CheckStatus.WARNING, "Linux has reported under-voltage.", fix, fact=facts.UNDER_VOLTAGE)
    elif (bits or 0) & _THROTTLED:
        fix = ("Cool the host better, with a heat sink or a fan.",)
        yield Check("power", CheckStatus.WARNING, "Linux has reported throttling.", fix, fact=facts.THROTTLED)
    elif bits is None:
        yield Check("power", CheckStatus.UNKNOWN, "Only a Raspberry Pi reports under-voltage.")
    else:
        yield Check("power", CheckStatus.OK, "No under-voltage or throttling since boot.")
    memory = partial(Check, "memory", looked_for=(facts.LOW_MEMORY,))
    fix = ("Stop programs that the host does not need, such as a webcam stream or a desktop.",)
    if log and log.memory_kills:
        yield memory(CheckStatus.WARNING, "Linux has ended a program to free memory.", fix, fact=facts.LOW_MEMORY)
    elif free is None:
        yield memory(CheckStatus.UNKNOWN, "This system does not report it.")
    elif free < LITTLE_MEMORY:
        yield memory(CheckStatus.WARNING, f"Only {free} MB are free.", fix, fact=facts.LOW_MEMORY)
    else:
        yield memory(CheckStatus.OK, f"{free:,} MB are free.")


def _of(name: str, found: tuple[Failure, Severity], more: str = "") -> Check:
    failure, severity = found
    date = f" on {failure.date.replace('T', ' ')}" if failure.date else ""
    return Check(name, CheckStatus(str(severity)), f"{failure.title}{date}.{more}", tuple(failure.steps))


def log_checks(checked: CheckInputs, logged: tuple[Failure, Severity] | None, failures: int) -> Iterator[Check]:
    log = checked.printer.log
    if not log:
        yield Check("log", CheckStatus.UNKNOWN, checked.host.lacking.get("log", ""), ("Name it with --klippy-log.",))
    elif logged:
        yield _of("log", logged, f" It has {failures:,} failures." if failures > 1 else "")
    elif not checked.host.klippy_running and log.runs[-1].ends_mid_print:
        yield Check("log", CheckStatus.OK, "It ends during a print, and Klipper is not running.")
    else:
        yield Check("log", CheckStatus.OK, "It shows no failure and no errors.")


def recorder_check(checked: CheckInputs) -> Iterator[Check]:
    host = checked.host
    unit = checked.host.recorder
    check = partial(Check, "flights", looked_for=(facts.NO_RECORDER,) if unit else ())
    if unit and unit.active != "active":
        summary = "The flight recorder is installed, but is not running."
        if unit.sub_state == "auto-restart" or unit.restarts:
            summary += f" It has failed and was restarted {plural(unit.restarts, 'time')}."
        if host.recorder_complaint:
            summary += f' It said "{host.recorder_complaint}".'
        fix = "Repair that." if host.recorder_complaint else "Run `sudo journalctl -u klipsniff -n 20` to see why."
        yield check(CheckStatus.WARNING, summary, (fix, "Then run `sudo systemctl restart klipsniff`."))
    elif host.flight:
        yield check(
            CheckStatus.WARNING, f"The flight recorder last saved {host.flight}.", ("Open report.html in that folder.",)
        )
    elif unit:
        yield check(CheckStatus.OK, "The flight recorder is running, and has saved nothing.")
    else:
        yield check(CheckStatus.OK, "No flight has been recorded.")


def bus_check(checked: CheckInputs, heard: tuple[Failure, Severity] | None) -> Check:
    seconds = checked.host.listened
    nodes = checked.nodes_heard()
    if seconds is None:
        return Check("bus", CheckStatus.UNKNOWN, checked.host.lacking.get("bus", ""))
    if heard:
        return _of("bus", heard)
    if nodes:
        return Check("bus", CheckStatus.OK, f"{plural(len(nodes), 'board')} talked for {seconds:g} s, with no fault.")
    why = "" if checked.host.klippy_running else " Klipper is not running."
    fix = (advice.LISTEN.text,) if seconds < _LONG_LISTENING else ()
    return Check("bus", CheckStatus.UNKNOWN, f"No board talked in {seconds:g} s.{why}", fix)
