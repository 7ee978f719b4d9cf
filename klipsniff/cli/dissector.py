"""`klipsniff dissector`: Wireshark's plug-in and the DBC file."""

import argparse
import sys
from pathlib import Path

from klipsniff.cli.shared.options import Commands, command, warn
from klipsniff.files import replacing


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "dissector",
        run,
        "write the Wireshark plug-in or the DBC file",
        "dissector lua -o ~/.local/lib/wireshark/plugins/klipper.lua",
        "dissector dbc -o klipper.dbc",
    )
    parser.add_argument("which", choices=("lua", "dbc"), help="lua: the Wireshark plug-in; dbc: the admin messages")
    parser.add_argument("-o", "--output", metavar="PATH", help="a file or a folder (default: standard output)")


def _plug_in() -> Path:
    """A wheel carries it inside the package; a checkout has it in dissectors/."""
    package = Path(__file__).parent.parent
    packed = package / "output" / "interchange" / "klipper.lua"
    return packed if packed.exists() else package.parent / "dissectors" / "klipper.lua"


def run(options: argparse.Namespace) -> None:
    if options.which == "dbc":
        from klipsniff.output.interchange.dbc import admin_dbc

        data = admin_dbc().encode()
    else:
        data = _plug_in().read_bytes()
    if options.output in (None, "-"):
        sys.stdout.buffer.write(data)
        return
    path = Path(options.output)
    if path.is_dir() or options.output.endswith("/"):
        path /= f"klipper.{options.which}"
    with replacing(path) as temporary:
        temporary.write_bytes(data)
    warn(f"wrote {path}")
