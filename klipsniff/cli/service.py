import argparse
import sys
from pathlib import Path

from klipsniff.cli.shared.options import Commands, add_printer_choice, command, warn
from klipsniff.errors import KlipsniffError
from klipsniff.output.safe import printable


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "service",
        lambda _: parser.error("choose install or remove"),
        "keep the flight recorder running, as a systemd service",
        "service install",
        "service remove",
    )
    actions = parser.add_subparsers(title="actions", metavar="ACTION")
    install = command(actions, "install", _install, "install the service and start it", "service install --dry-run")
    add_printer_choice(install)
    install.add_argument("--flight-recorder", type=Path, metavar="DIR", help="default: beside klippy.log")
    install.add_argument("--dry-run", action="store_true", help="only show what would be written")
    command(actions, "remove", _remove, "stop the service and remove it; saved flights stay", "service remove")


def _install(options: argparse.Namespace) -> None:
    from klipsniff.cli.shared.printers import chosen_printer
    from klipsniff.doctor import service
    from klipsniff.doctor.gathering import flights_folder, interfaces_named
    from klipsniff.printer.printer import Printer

    install, notes = chosen_printer(options)
    if not install:
        raise KlipsniffError("there is no printer on this machine; if there is, name its printer.cfg with --config")
    printer = Printer()
    if install.config:
        printer.read_config(install.config, warn)
    elif install.log:
        printer.read_log(install.log)
    names = interfaces_named(printer.config)
    channel, flights = options.channel or next(iter(names), "can0"), options.flight_recorder or flights_folder(install)
    notes += [f"For the bus {name}, add: {name}" for name in names if name != channel]
    text = service.unit_text(channel, flights, install.config, install.log)
    print("\n".join(map(printable, [*notes, f"{service.unit_path()}:", "", *text.splitlines()])), flush=True)
    if options.dry_run:
        return
    if not service.has_systemd():
        raise KlipsniffError("this system does not run systemd; start the ExecStart line above in its own way")
    if (
        sys.stdin
        and sys.stdin.isatty()
        and input("\nWrite this and start it? [Y/n] ").strip().lower() not in ("", "y", "yes")
    ):
        warn("nothing was written")
        return
    service.install(text)
    warn(f"the flight recorder is running, and saves to {flights}; to undo this, run: klipsniff service remove")


def _remove(_: argparse.Namespace) -> None:
    from klipsniff.doctor import service

    if not service.unit_path().exists():
        warn("the service is not installed")
        return
    service.remove()
    warn(f"removed {service.unit_path()}; saved flights are still there")
