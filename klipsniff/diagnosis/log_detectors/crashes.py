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
    modules = [PurePosixPath(each) for each in traceback.modules if PurePosixPath(each).stem not in _PASSED_THROUGH]
    plug_ins = [
        each.name
        for each in modules
        if each.parts[0] == "plugins" or "/".join(each.with_suffix("").parts[:2]) in run.software.plug_ins
    ]
    if plug_ins:
        return f"It came from the plug-in {listed(plug_ins[-2:])}."
    return f"It happened while Klipper ran {listed([each.name for each in modules[-2:]])}." if modules else ""
