"""Give a flight its piece of klippy.log and its report, and print its verdict as JSON. The recorder runs this."""

import argparse
import contextlib
import json
import sys
from dataclasses import replace
from pathlib import Path

from klipsniff.cli.main import main
from klipsniff.cli.shared.options import Parser, add_capture, add_knowledge
from klipsniff.cli.shared.setup import opened
from klipsniff.diagnosis.diagnose import Analysis
from klipsniff.diagnosis.observe.observations import Ends
from klipsniff.diagnosis.summary import Summary
from klipsniff.doctor.shared_frames import shareable
from klipsniff.errors import KlipsniffError
from klipsniff.files import replacing
from klipsniff.output.text.summary_words import blame
from klipsniff.printer.log.files import log_chunks
from klipsniff.printer.log.runs import KlippyLog, Run
from klipsniff.printer.redaction.log import shared_log
from klipsniff.printer.redaction.words import Redactor
from klipsniff.sources.frames import Origin
from klipsniff.stored import flight_folder as flight

_MARGIN_SECONDS = 120.0  # of Stats, on either side of the capture
_RUNS_WITHOUT_FRAMES, _STATS_WITHOUT_FRAMES = 3, 1800  # a refused start can follow from the run before it


def _save_piece(options: argparse.Namespace, log: KlippyLog, runs: list[Run], stats: set[int]) -> None:
    """These runs, with the Stats lines that have these numbers. Each line keeps its number."""
    ends = dict(zip(log.runs, [*(run.line for run in log.runs[1:]), log.lines + 1], strict=True))
    spans = {range(run.line, ends[run]) for run in runs}
    spans |= {range(line, line + 1) for run in runs for line in run.software.lines.values()}

    def wanted(number: int, is_stats: bool) -> bool:
        return number in stats if is_stats else any(number in each for each in spans)

    name = str(options.klippy_log)
    piece = shared_log(log_chunks(options.klippy_log, Origin(name)), name, Redactor.for_this_machine(), wanted)
    with replacing(Path(options.capture, flight.LOG)) as temporary:
        temporary.write_bytes(b"".join(piece))


def _with_frames(options: argparse.Namespace) -> Summary:
    """The piece has the runs that the capture belongs to, or else the last for its names."""
    summary = None
    # A log that cannot be read just now must not cost the report.
    with contextlib.suppress(KlipsniffError), opened(options) as setup:
        summary = Analysis(setup.inputs).run()
        if (log := setup.inputs.log) and options.klippy_log:
            offsets = {tie["line"]: tie["offset"] for tie in (summary.log or {}).get("ties", ())}
            tied = [run for run in log.runs if run.line in offsets]
            stats = set[int]()
            for run in tied:
                times = run.stats.time + offsets[run.line]
                length = summary.capture["duration"] or 0
                stats.update(run.stats.line[(times > -_MARGIN_SECONDS) & (times < length + _MARGIN_SECONDS)].tolist())
            _save_piece(options, log, tied or log.runs[-1:], stats)
    options.klippy_log = None
    _make_frames_shareable(options)
    if summary:
        return summary
    with opened(options) as setup:
        return Analysis(setup.inputs).run()


def _make_frames_shareable(options: argparse.Namespace) -> None:
    with opened(options) as setup:
        files = shareable(setup.pipeline)
    for name, content in files.items():
        path = Path(options.capture, name)
        if path.is_file() and path.read_bytes() != content:
            with replacing(path) as temporary:
                temporary.write_bytes(content)


def _without_frames(options: argparse.Namespace) -> Summary | None:
    """None if the log shows no failure in the run that stopped. An older one must not be taken for it."""
    with opened(argparse.Namespace(**vars(options) | {"klippy_log": None}), str(options.klippy_log)) as setup:
        if not (log := setup.inputs.log):
            return None
        runs = [run for run in log.runs if (run.epoch or 0) <= options.stopped_at]
        setup.inputs.printer.log = replace(log, runs=runs)
        summary = Analysis(replace(setup.inputs, is_flight=True)).run() if runs else None
    if not summary or not summary.failures or summary.failures[-1].line < runs[-1].line:
        return None
    runs = runs[-_RUNS_WITHOUT_FRAMES:]
    _save_piece(
        options, log, runs, set([line for run in runs for line in run.stats.line.tolist()][-_STATS_WITHOUT_FRAMES:])
    )
    return summary


def _in_short(summary: Summary) -> dict[str, object]:
    verdict = summary.verdict
    subject = next((each for each in summary.failures if verdict.summary.startswith(each.summary)), verdict)
    sentences = [subject.summary.removeprefix(summary.headline).strip()]
    if summary.may_use_can:
        sentences.append(blame(verdict.bus_at_fault))
    return {
        "cause": verdict.cause,
        "has_failure": bool(summary.failures),
        "has_stop": any(each.worst.ends in (Ends.SESSION, Ends.CONNECT) and each.severity for each in summary.groups),
        "bus_at_fault": verdict.bus_at_fault,
        "title": verdict.title,
        "sentences": sentences,
        "first_step": next((step for step in verdict.steps if not step.endswith("ignore this.")), None),
    }


def finish(arguments: list[str]) -> int:
    parser = Parser()
    add_capture(parser)
    add_knowledge(parser)
    parser.add_argument("--stopped-at", type=float, help="for a flight with no frames, as a Unix time")
    parser.add_argument("--only-verdict", action="store_true", help="of a flight that is finished already")
    options = parser.parse_args([*arguments, "--no-cache"])
    if options.only_verdict:
        with opened(options) as setup:
            print(json.dumps(_in_short(Analysis(setup.inputs).run())))
        return 0
    # A config that klippy refuses may be one that cannot be read.
    if options.stopped_at:
        arguments = [options.capture]
        options.config = None
    summary = _without_frames(options) if options.stopped_at else _with_frames(options)
    if not summary:
        return 0
    print(json.dumps(_in_short(summary)), flush=True)
    rest = [each for each in arguments if not each.startswith("--klippy-log=")]
    return main(["report", *rest, "--no-cache", "-o", str(Path(options.capture, flight.REPORT))])


if __name__ == "__main__":
    sys.exit(finish(sys.argv[1:]))
