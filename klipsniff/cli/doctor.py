import argparse
import tempfile
from pathlib import Path

from klipsniff.cli.shared.options import Commands, add_printer_choice, add_verdict_options, command, number, warn
from klipsniff.errors import KlipsniffError


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "doctor",
        run,
        "check this printer's host, config, log and bus, without changing or sending anything",
        "doctor",
        "doctor --listen 30",
        "doctor -o help.zip",
    )
    add_printer_choice(parser)
    parser.add_argument(
        "--listen", type=number(0), default=5.0, metavar="SECONDS", help="how long to listen to the bus (default: 5)"
    )
    parser.add_argument("-o", "--output", type=Path, metavar="FILE.zip", help="save what it saw, fit for a forum")
    parser.add_argument("--no-cache", action="store_true", help="do not use remembered dictionaries")
    add_verdict_options(parser)


def run(options: argparse.Namespace) -> int:
    from dataclasses import replace

    from klipsniff.cli.shared.destinations import announce
    from klipsniff.cli.shared.printers import chosen_printer
    from klipsniff.cli.shared.verdicts import show_verdict
    from klipsniff.diagnosis.diagnose import Analysis
    from klipsniff.doctor.bundle import save_bundle
    from klipsniff.doctor.gathering import gather
    from klipsniff.files import replacing
    from klipsniff.printer.host import network

    install, notes = chosen_printer(options)
    if not (install or options.channel or network.can_interfaces()):
        raise KlipsniffError(
            "there is no printer on this machine; with a copy of its log, run: klipsniff analyze klippy.log"
        )
    if options.output and (options.output.suffix.lower() != ".zip" or options.output.is_dir()):
        raise KlipsniffError(f"{options.output}: name a file that ends in .zip")
    if options.output and install and install.log and install.log.resolve() == options.output.resolve():
        raise KlipsniffError(f"{options.output}: this is one of the inputs; choose another name for the output")
    with tempfile.TemporaryDirectory(prefix="klipsniff-") as folder:
        inputs = gather(install, options.channel, options.listen, Path(folder, "capture"), not options.no_cache, warn)
        summary = Analysis(inputs).run()
        status = show_verdict(replace(summary, notes=notes), options)
        if options.output:
            with replacing(options.output) as temporary, temporary.open("wb") as file:
                save_bundle(file, inputs, install.log if install else None)
            announce(options.output)
    return status
