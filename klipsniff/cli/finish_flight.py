"""Give a flight-recorder folder its piece of klippy.log and its report, and print its cause. The recorder runs this."""

import argparse
import contextlib
import sys
from pathlib import Path

import numpy as np

from klipsniff.cli.main import main
from klipsniff.cli.shared.options import Parser, add_capture, add_knowledge
from klipsniff.cli.shared.setup import opened
from klipsniff.diagnosis.diagnose import Analysis
from klipsniff.diagnosis.summary import Summary
from klipsniff.doctor.shared_frames import shareable
from klipsniff.errors import KlipsniffError
from klipsniff.files import replacing
from klipsniff.printer.log.files import log_chunks
from klipsniff.printer.log.runs import KlippyLog
from klipsniff.printer.redaction.log import shared_log
from klipsniff.printer.redaction.words import Redactor
from klipsniff.sources.frames import Origin
from klipsniff.stored import flight_folder as flight

_MARGIN_SECONDS = 120.0  # of Stats, on either side of the capture


def _piece(path: Path, log: KlippyLog, summary: Summary) -> bytes:
    """The runs that the capture belongs to, or else the last for its names. Each line keeps its number."""
    offsets = {tie["line"]: tie["offset"] for tie in (summary.log or {}).get("ties", ())}
    ends = [*(run.line for run in log.runs[1:]), log.lines + 1]
    lines, stats = set[range](), set[int]()
    for run, end in zip(log.runs, ends, strict=True):
        if run.line in offsets or (not offsets and run is log.runs[-1]):
            times, length = run.stats.time + offsets.get(run.line, np.nan), summary.capture["duration"] or 0
            stats.update(run.stats.line[(times > -_MARGIN_SECONDS) & (times < length + _MARGIN_SECONDS)].tolist())
            lines |= {range(run.line, end), *(range(line, line + 1) for line in run.software.lines.values())}

    def wanted(number: int, is_stats: bool) -> bool:
        return number in stats if is_stats else any(number in each for each in lines)

    return b"".join(shared_log(log_chunks(path, Origin(str(path))), str(path), Redactor.for_this_machine(), wanted))


def _summary(options: argparse.Namespace) -> tuple[Summary, KlippyLog | None]:
    with opened(options) as setup:
        return Analysis(setup.inputs).run(), setup.inputs.log


def _make_frames_shareable(options: argparse.Namespace) -> None:
    with opened(options) as setup:
        files = shareable(setup.pipeline)
    for name, content in files.items():
        path = Path(options.capture, name)
        if path.is_file() and path.read_bytes() != content:
            with replacing(path) as temporary:
                temporary.write_bytes(content)


def finish(arguments: list[str]) -> int:
    parser = Parser()
    add_capture(parser)
    add_knowledge(parser)
    options = parser.parse_args([*arguments, "--no-cache"])
    folder, summary = Path(options.capture), None
    # A log that cannot be read just now must not cost the report.
    with contextlib.suppress(KlipsniffError):
        summary, log = _summary(options)
        if log and options.klippy_log:
            with replacing(folder / flight.LOG) as temporary:
                temporary.write_bytes(_piece(options.klippy_log, log, summary))
    options.klippy_log = None
    _make_frames_shareable(options)
    print((summary or _summary(options)[0]).verdict.cause or "", flush=True)
    rest = [each for each in arguments if not each.startswith("--klippy-log=")]
    return main(["report", *rest, "--no-cache", "-o", str(folder / flight.REPORT)])


if __name__ == "__main__":
    sys.exit(finish(sys.argv[1:]))
