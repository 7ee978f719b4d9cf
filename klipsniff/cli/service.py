"""`klipsniff service`: install, remove and run the systemd service."""

import argparse
import sys
from pathlib import Path

from klipsniff.cli import live
from klipsniff.cli.shared.options import Commands, add_printer_choice, command, warn
from klipsniff.errors import KlipsniffError
from klipsniff.output.safe import printable

_RECORDS = "The service listens to {channel}, and never sends on it. After a failure it saves a report in {flights}."
_NOTIFIES = (
    "It also shows the verdict in Mainsail or Fluidd, as a dialog and a line in the console. For that it sends "
    "RESPOND or ECHO to Klipper, never during a print. To turn that off, add --no-notify."
)
_NO_RESPOND = "Your config has no [respond] section, so you will get the line but no dialog."


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "service",
        lambda _: parser.error("choose install or remove"),
        "record every failure, and show its verdict in Mainsail or Fluidd",
        "service install",
        "service remove",
    )
    actions = parser.add_subparsers(title="actions", metavar="ACTION")
    install = command(
        actions, "install", install_service, "install the service and start it", "service install --dry-run"
    )
    install.add_argument("--dry-run", action="store_true", help="only show what would be written")
    command(actions, "remove", _remove, "stop the service and remove it; saved flights stay", "service remove")
    run = command(actions, "run", _run, "do the service's work here, until Ctrl-C", "service run")
    live.add_flight_limits(run)
    for each in (install, run):
        add_printer_choice(each)
        each.add_argument("--flight-recorder", type=Path, metavar="DIR", help="default: beside klippy.log")
        each.add_argument("--no-notify", action="store_true", help="show nothing in Mainsail or Fluidd")


def is_agreed(question: str) -> bool:
    try:
        return input(f"\n{question} [Y/n] ").strip().lower() in ("", "y", "yes")
    except EOFError:
        return False


def install_service(options: argparse.Namespace, ask: bool = True) -> None:
    from klipsniff.cli.shared.printers import chosen_printer
    from klipsniff.doctor.gathering import flights_folder
    from klipsniff.printer.config import interfaces_named
    from klipsniff.printer.printer import Printer
    from klipsniff.service import unit

    install, notes = chosen_printer(options)
    if not install:
        raise KlipsniffError("there is no printer on this machine; if there is, name its printer.cfg with --config")
    printer = Printer()
    if install.config:
        printer.read_config(install.config, warn)
    elif install.log:
        printer.read_log(install.log)
    install = install.with_expected_log()
    names = interfaces_named(printer.config)
    channel = options.channel or next(iter(names), "can0")
    flights = options.flight_recorder or flights_folder(install)
    notes += [f"For the bus {name}, add: {name}" for name in names if name != channel]
    notes.append(_RECORDS.format(channel=channel, flights=flights))
    if not options.no_notify:
        notes += [_NOTIFIES] if "respond" in printer.config.sections else [_NOTIFIES, _NO_RESPOND]
    text = unit.unit_text(channel, flights, install.config, install.log, not options.no_notify)
    print("\n".join(map(printable, [*notes, "", f"{unit.unit_path()}:", "", *text.splitlines()])), flush=True)
    if options.dry_run:
        return
    if not unit.has_systemd():
        raise KlipsniffError("this system does not run systemd; start the ExecStart line above in its own way")
    if ask and sys.stdin and sys.stdin.isatty() and not is_agreed("Write this and start it?"):
        warn("nothing was written")
        return
    unit.install(text)
    warn(f"{unit.state_words(channel)}; to undo this, run: klipsniff service remove")


def _remove(_: argparse.Namespace) -> None:
    from klipsniff.service import unit

    if not unit.unit_path().exists():
        warn("the service is not installed")
        return
    unit.remove()
    warn(f"removed {unit.unit_path()}; saved flights are still there")


def _run(options: argparse.Namespace) -> int:
    """As `live --quiet --flight-recorder`; but it waits for whatever is missing, and speaks to the browser."""
    if not (options.config or options.klippy_log) or not options.flight_recorder:
        from klipsniff.doctor.gathering import flights_folder
        from klipsniff.printer.host.installs import choose

        if install := choose(options.config, options.klippy_log)[0]:
            install = install.with_expected_log()
            options.config = install.config
            options.klippy_log = install.log
        options.flight_recorder = options.flight_recorder or flights_folder(install)
    return live.watch(live.completed(options), is_service=True, notify=not options.no_notify)
