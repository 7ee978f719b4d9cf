"""`klipsniff dict`: show, extract and manage dictionaries."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING

from klipsniff.cli.shared.options import Commands, command, warn
from klipsniff.files import replacing
from klipsniff.output.safe import printable

if TYPE_CHECKING:
    from klipsniff.dictionaries.matching import Candidate

_SOURCE = "a klipper.dict, a firmware image, a capture of a connect, or a folder of them"


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "dict",
        lambda _: parser.error("choose show, extract, list or clear"),
        "show, extract and list dictionaries",
        "dict show ~/klipper/out/klipper.bin",
        "dict extract mycanlog -o dictionaries/",
        "dict list",
    )
    actions = parser.add_subparsers(title="actions", metavar="ACTION")
    show = command(
        actions, "show", _show, "show the firmware and the messages in a dictionary", "dict show klipper.dict"
    )
    show.add_argument("source", type=Path, metavar="PATH", help=_SOURCE)
    show.add_argument("--json", action="store_true", help="write each dictionary as one line of JSON")
    extract = command(
        actions,
        "extract",
        _extract,
        "save dictionaries as klipper.dict files",
        "dict extract mycanlog -o dictionaries/",
    )
    extract.add_argument("source", type=Path, metavar="PATH", help=_SOURCE)
    extract.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path(),
        metavar="PATH",
        help="a folder (default: this one), or a .dict file",
    )
    command(actions, "list", _list, "list the remembered dictionaries", "dict list")
    command(actions, "clear", _clear, "forget the remembered dictionaries", "dict clear")


def _firmware(candidate: "Candidate") -> str:
    dictionary = candidate.dictionary
    return (
        " ".join(filter(None, (dictionary.app, dictionary.version, dictionary.mcu and f"on {dictionary.mcu}")))
        or "unknown firmware"
    )


def _show(options: argparse.Namespace) -> None:
    from klipsniff.dictionaries.loading import load

    for index, candidate in enumerate(load(options.source, warn)):
        dictionary = candidate.dictionary
        if options.json:
            print(json.dumps(json.loads(dictionary.json)))
            continue
        lines = [""] if index else []
        lines += [f"{candidate.source}: {_firmware(candidate)}", "config:"]
        lines += [f"  {name} = {value}" for name, value in dictionary.config.items()]
        for kind in ("command", "response", "output"):
            own = sorted(
                (format.text, number) for (_, number), format in dictionary.formats.items() if format.kind == kind
            )
            lines += [f"{kind}s:", *(f"  {number:>4}  {text}" for text, number in own)] if own else []
        print("\n".join(map(printable, lines)))


def _extract(options: argparse.Namespace) -> None:
    from klipsniff.dictionaries.cache import file_name
    from klipsniff.dictionaries.loading import load
    from klipsniff.errors import KlipsniffError

    if options.output == Path("-"):
        raise KlipsniffError("for standard output, use: klipsniff dict show PATH --json")
    found = {file_name(each.dictionary, each.uuid): each for each in load(options.source, warn)}
    one_file = options.output.suffix == ".dict" and not options.output.is_dir()
    if one_file and len(found) > 1:
        raise KlipsniffError(f"{options.source} holds {len(found)} dictionaries; name a folder for them")
    for name, candidate in found.items():
        path = options.output if one_file else options.output / name
        if path.exists() and path.samefile(options.source):
            raise KlipsniffError(f"{path}: this is the input; choose another name for the output")
        with replacing(path) as temporary:
            temporary.write_bytes(candidate.dictionary.json)
        print(printable(f"{path}  {_firmware(candidate)}, from {candidate.source}"))


def _list(options: argparse.Namespace) -> None:
    from klipsniff.dictionaries.cache import Cache
    from klipsniff.protocol.packets import uuid_text

    cache = Cache(warn)
    candidates = cache.candidates()
    for candidate in candidates:
        print(printable(f"{uuid_text(candidate.uuid) or '-':<12}  {_firmware(candidate)}  {candidate.source}"))
    if not candidates:
        warn(f"no dictionaries are remembered in {cache.folder}; one is kept from each connect in a capture")


def _clear(options: argparse.Namespace) -> None:
    from klipsniff.dictionaries.cache import Cache

    cache = Cache(warn)
    files = cache.files()
    for file in files + cache.object_files():
        file.unlink(missing_ok=True)
    warn(f"removed {len(files)} from {cache.folder}")
