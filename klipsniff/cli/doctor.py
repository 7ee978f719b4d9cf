"""`klipsniff doctor`: check a printer, on its host or by its address."""

import argparse
import contextlib
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from klipsniff.cli.shared.options import Commands, add_printer_choice, add_verdict_options, command, number, warn
from klipsniff.errors import KlipsniffError

if TYPE_CHECKING:
    from klipsniff.diagnosis.inputs import Inputs


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "doctor",
        run,
        "check this printer's host, config, log and bus, without changing or sending anything",
        "doctor",
        "doctor --listen 30",
        "doctor -o help.zip",
        "doctor http://printer.local",
    )
    add_printer_choice(parser, or_url=True)
    parser.add_argument(
        "--listen", type=number(0), default=5.0, metavar="SECONDS", help="how long to listen to the bus (default: 5)"
    )
    parser.add_argument("-o", "--output", type=Path, metavar="FILE.zip", help="save what it saw, fit for a forum")
    parser.add_argument("--no-cache", action="store_true", help="do not use remembered dictionaries")
    add_verdict_options(parser)


def run(options: argparse.Namespace) -> int:
    from dataclasses import replace

    from klipsniff.cli.shared.destinations import announce
    from klipsniff.cli.shared.results import show_verdict
    from klipsniff.diagnosis.diagnose import Analysis
    from klipsniff.doctor.bundle import save_bundle
    from klipsniff.files import replacing
    from klipsniff.inputs import Settings, is_url, open_inputs

    if options.output and (options.output.suffix.lower() != ".zip" or options.output.is_dir()):
        raise KlipsniffError(f"{options.output}: name a file that ends in .zip")
    with contextlib.ExitStack() as stack:
        if is_url(options.channel or ""):
            settings = Settings(klippy_log=options.klippy_log, config=options.config)
            inputs = stack.enter_context(open_inputs(options.channel, settings, warn))
            notes = list[str]()
        else:
            inputs, notes = _on_this_host(
                options, Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="klipsniff-")))
            )
        if options.output and inputs.log_path and inputs.log_path.resolve() == options.output.resolve():
            raise KlipsniffError(f"{options.output}: this is one of the inputs; choose another name for the output")
        status = show_verdict(replace(Analysis(inputs).run(), notes=notes), options, only_checks=True)
        if options.output:
            with replacing(options.output) as temporary, temporary.open("wb") as file:
                unknown_texts = save_bundle(file, inputs)
            announce(options.output)
            if unknown_texts:
                warn("it holds these words, of errors that klipsniff does not know; read them before you post it:")
            for text in unknown_texts:
                warn(f"  {text}")
    return status


def _on_this_host(options: argparse.Namespace, folder: Path) -> tuple["Inputs", list[str]]:
    """With the lines that say which printer it is."""
    from klipsniff.cli.shared.printers import chosen_printer
    from klipsniff.doctor.gathering import gather
    from klipsniff.printer.host import network

    install, notes = chosen_printer(options)
    if not (install or options.channel or network.can_interfaces()):
        raise KlipsniffError(
            "there is no printer on this machine; name its address: klipsniff doctor http://printer.local. "
            "Or, with a copy of its log, run: klipsniff analyze klippy.log"
        )
    return gather(install, options.channel, options.listen, folder / "capture", not options.no_cache, warn), notes
