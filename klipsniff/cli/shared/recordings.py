"""From the arguments of `compare` to its recordings."""

import argparse
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from klipsniff.cli.shared.options import warn
from klipsniff.cli.shared.setup import Setup, opened
from klipsniff.errors import KlipsniffError
from klipsniff.inputs import is_flight, is_url
from klipsniff.printer.log.files import holds_log, log_order
from klipsniff.printer.log.runs import KlippyLog
from klipsniff.traffic.prints import in_use, prints_in
from klipsniff.traffic.recordings import Recording, of_capture, of_log

_NO_STATS = "has no Stats lines. Klipper writes them while the printer moves or heats"


def is_one_recording(path: str) -> bool:
    return not Path(path).is_dir() or is_flight(Path(path))


def whole_recording(path: str, options: argparse.Namespace) -> Recording:
    with opened(options, path) as setup:
        if setup.inputs.pipeline:
            return _captured(setup)
        setup.warn_of_input()
        if not (setup.inputs.log and (stretches := in_use(setup.inputs.log))):
            raise KlipsniffError(f"{setup.inputs.origin.name}: it {_NO_STATS}")
        return of_log(setup.inputs.origin.name, stretches, options.bitrate)


def _captured(setup: Setup) -> Recording:
    recording = of_capture(setup.inputs, setup.needed_store())
    setup.warn_of_input()
    return recording


def each_print(arguments: Sequence[str], options: argparse.Namespace) -> list[Recording]:
    """A capture counts as one."""
    recordings: list[Recording] = []
    logs: list[KlippyLog] = []

    def end_logs() -> None:
        recordings.extend(of_log(log.origin.name, own, options.bitrate) for log, own in prints_in(logs))
        logs.clear()

    for argument in arguments:
        for path, name in _paths_in(argument):
            try:
                with opened(options, path) as setup:
                    if setup.inputs.pipeline:
                        end_logs()
                        recordings.append(_captured(setup))
                    elif log := setup.inputs.log:
                        log.origin.name = name
                        setup.warn_of_input()
                        logs.append(log)
            except KlipsniffError as reason:
                if path == argument:
                    raise
                warn(f"{str(reason).replace(path, name)}; it was left out")
    end_logs()
    if not recordings:
        raise KlipsniffError(f"{arguments[0]}: it {_NO_STATS}")
    return recordings


def _paths_in(argument: str) -> Iterator[tuple[str, str]]:
    """Each with its name, the oldest first."""
    if is_url(argument):
        from klipsniff.remote.download import download_logs

        with tempfile.TemporaryDirectory(prefix="klipsniff-") as folder:
            for name in download_logs(argument, path := Path(folder, "klippy.log")):
                yield str(path), name
    elif is_one_recording(argument):
        yield argument, argument
    else:
        inside = sorted(Path(argument).iterdir(), key=lambda each: log_order(each.name))
        logs = [each for each in inside if each.is_file() and not each.is_symlink() and holds_log(each)]
        if not (found := logs or [each for each in inside if is_flight(each)]):
            raise KlipsniffError(f"{argument}: this folder holds no klippy.log and no flight")
        yield from ((str(each), str(each)) for each in found)
