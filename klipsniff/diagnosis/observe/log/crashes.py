"""What a traceback says of a crash of klippy."""

from pathlib import PurePosixPath

from klipsniff.diagnosis.words import listed
from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.runs import Event, Run
from klipsniff.printer.log.tracebacks import Traceback

_PASSED_THROUGH = ("gcode_macro", "virtual_sdcard", "delayed_gcode")  # they only run other commands


def traceback_of(run: Run, stop: Event) -> Traceback | None:
    """It stands before the line of the shutdown, under the same words."""
    headings = [each for each in run.all(LineKind.CRASH) if each.line <= stop.line and stop.text.startswith(each.text)]
    return run.traceback_under(headings[-1]) if headings else None


def origin_of(run: Run, traceback: Traceback) -> str:
    if plug_ins := _plug_ins(run, traceback):
        return f"It happened in the plug-in {listed(plug_ins[-2:])}."
    names = [each.name for each in _modules(traceback)]
    return f"It happened while Klipper ran the code in {listed(names[-2:])}." if names else ""


def fix_for(run: Run, traceback: Traceback) -> tuple[str, ...]:
    return tuple(
        f"Check the sections of the plug-in {name} in the config. If they are right, update it."
        for name in _plug_ins(run, traceback)[-1:]
    )


def _modules(traceback: Traceback) -> list[PurePosixPath]:
    return [PurePosixPath(each) for each in traceback.modules if PurePosixPath(each).stem not in _PASSED_THROUGH]


def _plug_ins(run: Run, traceback: Traceback) -> list[str]:
    return [
        each.name
        for each in _modules(traceback)
        if each.parts[0] == "plugins" or "/".join(each.with_suffix("").parts[:2]) in run.software.plug_ins
    ]
