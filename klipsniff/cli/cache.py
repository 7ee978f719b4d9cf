"""`klipsniff cache`: see and clear the stores of large captures."""

import argparse
import time

from klipsniff.cli.shared.options import Commands, command, warn
from klipsniff.output.safe import printable
from klipsniff.store import cache


def add_command(commands: Commands) -> None:
    parser = command(
        commands, "cache", _list, "see or clear the decoded captures that are kept on disk", "cache", "cache clear"
    )
    actions = parser.add_subparsers(title="actions", metavar="ACTION")
    command(actions, "list", _list, "list them, with their sizes (the default)", "cache list")
    command(actions, "clear", _clear, "remove them; remembered dictionaries stay", "cache clear")


def _list(_: argparse.Namespace) -> None:
    stores = cache.kept()
    for each in reversed(stores):
        used = time.strftime("%Y-%m-%d %H:%M", time.localtime(each.used))
        state = "" if each.is_finished else " (unfinished)"
        print(f"{each.size / 1e6:8.1f} MB  used {used}  {printable(each.capture)}{state}")
    total = sum(each.size for each in stores) / 1e6
    print(f"{total:8.1f} MB  of at most {cache.limit(stores) / 1e6:,.0f} MB, in {printable(str(cache.folder()))}")


def _clear(_: argparse.Namespace) -> None:
    stores = cache.kept()
    for each in stores:
        each.path.unlink(missing_ok=True)
    warn(f"removed {len(stores)} from {cache.folder()} ({sum(each.size for each in stores) / 1e6:,.1f} MB)")
