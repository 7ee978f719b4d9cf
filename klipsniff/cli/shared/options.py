"""Options that several commands share."""

import argparse
import math
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

from klipsniff.output.safe import printable
from klipsniff.vocabulary import DIRECTIONS, KINDS, ROW_FORMATS

if TYPE_CHECKING:
    Commands: TypeAlias = argparse._SubParsersAction["Parser"]
else:
    Commands = Any


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # Abbreviated flags would become a promise, which a later flag could break.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {printable(message)} (see {self.prog} --help)\n")


def warn(text: str) -> None:
    print(f"klipsniff: {printable(text)}", file=sys.stderr, flush=True)


def command(
    commands: Commands, name: str, run: Callable[[argparse.Namespace], int | None], purpose: str, *examples: str
) -> Parser:
    epilog = "examples:\n" + "\n".join(f"  klipsniff {example}" for example in examples)
    parser = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", epilog=epilog)
    parser.set_defaults(run=run)
    return parser


def number(least: float = -math.inf) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or value < least:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a number" + (f" of {least:g} or more" if least > -math.inf else "")
            )
        return value

    return parse


def _count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,6}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 999999")
    return int(text)


def _bitrate(text: str) -> int:
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)([kM]?)", text, re.I)
    rate = round(float(match[1]) * {"": 1, "k": 1e3, "m": 1e6}[match[2].lower()]) if match else 0
    if rate < 1000:
        raise argparse.ArgumentTypeError(f"{text!r} is not a bit rate, such as 1000000, 500k or 1M")
    return rate


def comma_list(choices: Sequence[str] = ()) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        items = [item.strip() for item in text.split(",")]
        for item in items:
            if choices and item not in choices:
                raise argparse.ArgumentTypeError(f"{item!r} is not one of {', '.join(choices)}")
        return items

    return parse


def add_capture(parser: Parser) -> None:
    parser.add_argument(
        "capture",
        metavar="FILE",
        help="a klippy.log, a capture (candump, ASC, BLF, TRC, CSV, MF4, SQLite, pcap, pasted hex), "
        "or a printer's address, such as http://printer.local; - for standard input",
    )


def add_verdict_options(parser: Parser) -> None:
    parser.add_argument("--json", action="store_true", help="write the verdict, findings and measurements as JSON")
    parser.add_argument("--check", action="store_true", help="exit with status 1 if there is a cause")


def add_document_options(parser: Parser) -> None:
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--json", action="store_true", help="write every figure as JSON")
    which.add_argument("--format", choices=("text", "markdown"), default="text", help="markdown is for a forum")


def add_printer_choice(parser: Parser, or_url: bool = False) -> None:
    help = "the interface (default: the config's first)"
    if or_url:
        help += "; or a printer's address, such as http://printer.local"
    parser.add_argument("channel", nargs="?", metavar="CHANNEL", help=help)
    parser.add_argument("--config", type=Path, metavar="FILE", help="printer.cfg (default: the running klippy's)")
    parser.add_argument("--klippy-log", type=Path, metavar="FILE", help="klippy.log (default: that printer's)")


def add_knowledge(parser: Parser) -> None:
    group = parser.add_argument_group("what is known about the printer")
    group.add_argument(
        "--dict",
        action="append",
        default=[],
        metavar="[NODE=]PATH",
        help="a klipper.dict, a firmware image, a capture of a connect, or a folder of them; may be repeated",
    )
    group.add_argument("--no-cache", action="store_true", help="neither use nor keep dictionaries and decoded captures")
    group.add_argument("--no-infer", action="store_true", help="without a dictionary, leave messages unnamed")
    group.add_argument("--klippy-log", type=Path, metavar="FILE", help="join the capture with this klippy.log")
    group.add_argument("--config", type=Path, metavar="FILE", help="take node names from printer.cfg")
    group.add_argument(
        "--dbc",
        action="append",
        default=[],
        type=Path,
        metavar="FILE",
        help="decode other devices' frames with this DBC file",
    )
    group.add_argument(
        "--bitrate", type=_bitrate, metavar="RATE", help="the bus's bit rate (default: the dictionary's, else 1M)"
    )


def add_filters(parser: Parser, with_context: bool = True) -> None:
    group = parser.add_argument_group("filters (repeat one, or use commas, for several values)")
    group.add_argument("--node", action="extend", default=[], type=comma_list(), help="a node's id, uuid or name")
    group.add_argument("--direction", choices=DIRECTIONS)
    group.add_argument("--kind", action="extend", default=[], type=comma_list(KINDS), help=", ".join(KINDS))
    group.add_argument(
        "--name",
        action="extend",
        default=[],
        type=comma_list(),
        metavar="GLOB",
        help="a message name, such as 'trsync_*'",
    )
    group.add_argument(
        "--where",
        action="append",
        default=[],
        metavar="FILTER",
        help="such as 'name == queue_step and lead_time < 50ms'; `klipsniff fields` lists the names",
    )
    if with_context:
        group.add_argument(
            "--context", type=_count, default=0, metavar="N", help="also the N rows before and after each match"
        )
    add_time_range(group)


def add_time_range(group: "argparse._ActionsContainer") -> None:
    group.add_argument("--start", type=number(), metavar="SECONDS", help="from this time, counted from the first frame")
    group.add_argument("--end", type=number(), metavar="SECONDS", help="up to this time")


def add_row_format(parser: Parser, default: str | None, help: str) -> None:
    parser.add_argument("--format", choices=ROW_FORMATS, default=default, help=help)
    detail = parser.add_mutually_exclusive_group()
    detail.add_argument(
        "--frames", action="store_true", help="one row for each frame, with the messages that it completes"
    )
    detail.add_argument("--bytes", action="store_true", help="each block as a tree, with the bytes of every field")
