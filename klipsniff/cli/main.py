"""The entry point: parse the arguments, run one command, and turn any failure into one line."""

import argparse
import atexit
import gc
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence

from klipsniff import __version__
from klipsniff.cli.shared.options import Parser, warn
from klipsniff.errors import FilterError, KlipsniffError, cause_of
from klipsniff.vocabulary import CAPTURE_COMMAND

_UNUSABLE = 2
_INTERRUPTED = 130
# Each has a module of its name in this package.
_COMMANDS = (
    *("doctor", "analyze", "view", "decode", "fields", "report", "plot", "export"),
    *("traffic", "compare", "live", "service", "dict", "cache", "dissector"),
)
_KEPT_FREE = 48 << 20


def _parser(arguments: Sequence[str]) -> Parser:
    """With only the command that is named, since building all takes a tenth of a short run."""
    parser = Parser(
        prog="klipsniff",
        description="Decode and diagnose the CAN bus of a Klipper 3D printer.",
        epilog="On the printer:  klipsniff doctor\nWith its log:    klipsniff analyze klippy.log\n"
        f"Take a capture:  {CAPTURE_COMMAND}",
    )
    parser.add_argument("--version", action="version", version=f"klipsniff {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in [each for each in arguments[:1] if each in _COMMANDS] or _COMMANDS:
        importlib.import_module(f"klipsniff.cli.{name}").add_command(commands)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    # One thread is faster for arrays this small, and leaves the other cores to klippy.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own pool keeps 30 MB more
    # Batches make many short-lived tuples and hardly any cycles, so frequent collections find nothing.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)  # nor does the one at the end
    bytes(_KEPT_FREE // 2)  # once glibc has freed so large a block, it keeps twice that for the next batch's arrays
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # closed by whoever started us
            setattr(sys, name, open(os.devnull, "w", encoding="utf-8"))  # noqa: SIM115
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    arguments = sys.argv[1:] if arguments is None else arguments
    parser = _parser(arguments)
    if "" in arguments:
        parser.error("an argument is empty; is a shell variable unset?")
    options = parser.parse_args(arguments)
    if "run" not in options:
        parser.print_help(sys.stderr)
        return _UNUSABLE
    return run_command(options)


def run_command(options: argparse.Namespace) -> int:
    """Returns the exit status."""
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that half-written files are removed
    status = 0
    try:
        status = int(options.run(options) or 0)
        sys.stdout.flush()
    except BrokenPipeError:
        _abandon_output()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except FilterError as error:
        first, *rest = str(error).split("\n")
        warn(first)
        print(*rest, sep="\n", file=sys.stderr)
        return _UNUSABLE
    except KlipsniffError as error:
        warn(str(error))
        return _UNUSABLE
    except OSError as error:
        warn(f"{error.filename or 'cannot write the output'}: {cause_of(error)}")
        _abandon_output()
        return _UNUSABLE
    except Exception as error:
        if os.environ.get("KLIPSNIFF_DEBUG"):
            raise
        warn(f"internal error ({type(error).__name__}: {cause_of(error)}); KLIPSNIFF_DEBUG=1 shows where")
        return _UNUSABLE
    return status


def _abandon_output() -> None:
    """Python flushes standard output once more as it exits, and would complain again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
