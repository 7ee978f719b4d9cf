"""The questions of install.sh, which runs this in the environment that it has made."""

import argparse
import sys
from pathlib import Path

from klipsniff.cli.main import run_command
from klipsniff.cli.service import install_service, is_agreed
from klipsniff.cli.shared.options import Parser, add_printer_choice, warn
from klipsniff.cli.shared.printers import chosen_printer
from klipsniff.service import installer, unit


def _install(options: argparse.Namespace) -> None:
    installer.put_on_path(warn)
    install, _ = chosen_printer(options)
    if not install:
        warn("installed. No printer was found on this machine, so there is no service")
        return
    if unit.has_systemd() and not options.no_service and (options.yes or sys.stdin.isatty()):
        install_service(options, ask=not options.yes)
    if install.config:
        _offer_updates(options, install.config.with_name("moonraker.conf"))
    warn("installed. Try: klipsniff doctor")


def _offer_updates(options: argparse.Namespace, moonraker_conf: Path) -> None:
    if not moonraker_conf.is_file() or installer.has_update_section(moonraker_conf):
        return
    section = installer.update_section(options.clone, unit.runs_from_this_environment())
    if not section:
        warn("this clone did not come from a server, so Moonraker cannot update it")
        return
    print(f"\nWith these lines in {moonraker_conf}, Mainsail and Fluidd offer klipsniff's updates:\n\n{section}")
    if options.yes or (sys.stdin.isatty() and is_agreed("Add them?")):
        installer.add_update_section(moonraker_conf, section)
        warn("Moonraker reads them at its next start: sudo systemctl restart moonraker")
    elif not sys.stdin.isatty():
        warn("nobody could be asked, so they and the service were left out; to have both, add --yes")


def _uninstall(_: argparse.Namespace) -> None:
    if unit.runs_from_this_environment():
        unit.remove()
    installer.undo_additions(warn)
    installer.take_off_path()
    warn("removed. Saved flights are still there")


def main() -> int:
    parser = Parser(prog="install.sh")
    parser.add_argument("--clone", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--yes", action="store_true")
    parser.add_argument("--no-service", action="store_true")
    parser.add_argument("--no-notify", action="store_true")
    parser.add_argument("--uninstall", dest="run", action="store_const", const=_uninstall, default=_install)
    add_printer_choice(parser)
    parser.set_defaults(flight_recorder=None, dry_run=False)
    return run_command(parser.parse_args())


if __name__ == "__main__":
    sys.exit(main())
