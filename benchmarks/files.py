"""Time whole processes on long captures, in alternation, and print the ratios."""

import argparse
import compileall
import itertools
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import inputs

import klipsniff

KLIPSNIFF = [sys.executable, "-m", "klipsniff"]
BASELINE = "import can, sys\nfor _ in can.LogReader(sys.argv[1]): pass"

TABLE = "import klipsniff, sys\nklipsniff.open_capture(sys.argv[1]).messages"
PEER, LOG_PEER = "parsecandump.py", "graphstats.py"
NUMPY = "import numpy"
SHORT_LOG = inputs.CAPTURES / "host-stalled.klippy.log.gz"
FAILURE: list[str | Path] = [inputs.CAPTURES / "host-stalled.log.gz", "--klippy-log", SHORT_LOG]

Command = list[str | Path]


class Job(NamedTuple):
    commands: list[Command]
    rival: str = ""
    is_second: bool = False  # it finds the store that the job before it left


class Cost(NamedTuple):
    wall: float
    cpu: float
    megabytes: float


def measure(commands: list[Command], home: Path, is_second: bool = False) -> Cost:
    if not is_second:
        shutil.rmtree(home / "klipsniff" / "stores", ignore_errors=True)
    began, cpu, peak = time.perf_counter(), 0.0, 0
    for command in commands:
        environment = os.environ | {"XDG_CACHE_HOME": str(home)}
        child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=environment)
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            sys.exit(f"failed: {' '.join(map(str, command))}")
        cpu, peak = cpu + usage.ru_utime + usage.ru_stime, max(peak, usage.ru_maxrss)
    return Cost(time.perf_counter() - began, cpu, peak * 1024 / 1e6)


def jobs(folder: Path, klipper: Path | None) -> dict[str, Job]:
    clean = inputs.write(folder / "clean", inputs.frames(10))
    log = inputs.write(folder / "clean.log", inputs.frames(10), inputs.log)
    klippy_log = inputs.write_klippy_log(folder / "klippy.log", 100)
    variants = {
        "-L format": log,
        "ASC": inputs.write(folder / "clean.asc", inputs.frames(10), inputs.asc),
        "error frames": inputs.write(folder / "errors", inputs.with_errors(inputs.frames(10))),
        "swaps": inputs.write(folder / "swaps", inputs.with_swaps(inputs.frames(10))),
    }
    small = inputs.write(folder / "small", itertools.islice(inputs.frames(1), 300))
    mid_print = inputs.write(folder / "mid-print", inputs.frames(10, connects=False))
    found = {"python-can reading": Job([[sys.executable, "-c", BASELINE, log]])}
    if klipper:
        found[PEER] = peer(klipper, clean)
    if klipper and (python := os.environ.get("GRAPHSTATS_PYTHON")):  # it needs a matplotlib older than 3.9
        found[LOG_PEER] = Job([[python, klipper / "scripts" / "graphstats.py", klippy_log, "-o", folder / "load.png"]])
    found |= {name: Job([command], PEER) for name, command in every_way(clean, folder).items()}
    found |= questions(clean, folder)
    found["open_capture().messages"] = Job([[sys.executable, "-c", TABLE, clean]])
    for job, (name, path) in itertools.product(("analyze", "decode"), variants.items()):
        found[f"{job}, {name}"] = Job([[*KLIPSNIFF, job, path]], job)
    for job in ("analyze", "decode"):
        found[f"{job}, with the config"] = Job([[*KLIPSNIFF, job, clean, *config(folder)]], job)
    return found | {
        "analyze, --no-infer": Job([[*KLIPSNIFF, "analyze", mid_print, "--no-cache", "--no-infer"]]),
        "analyze, inferring": Job([[*KLIPSNIFF, "analyze", mid_print, "--no-cache"]], "analyze, --no-infer"),
        "analyze, 100 MB klippy.log": Job([[*KLIPSNIFF, "analyze", klippy_log]], LOG_PEER),
        NUMPY: Job([[sys.executable, "-c", NUMPY]]),
        f"{NUMPY}, one thread": Job([["env", "OPENBLAS_NUM_THREADS=1", sys.executable, "-c", NUMPY]]),
        "analyze, a short klippy.log": Job([[*KLIPSNIFF, "analyze", SHORT_LOG]], NUMPY),
        "analyze, a short failure": Job([[*KLIPSNIFF, "analyze", *FAILURE]]),
        "report of it": Job(
            [[*KLIPSNIFF, "report", *FAILURE, "-o", folder / "report.html"]], "analyze, a short failure"
        ),
        "--help": Job([[*KLIPSNIFF, "--help"]]),
        "decode, 300 frames": Job([[*KLIPSNIFF, "decode", small]]),
    }


def peer(klipper: Path, capture: Path) -> Job:
    script: Command = [sys.executable, klipper / "scripts" / "parsecandump.py", capture]
    nodes = (("108", "lab-a.dict"), ("10a", "lab-b.dict"))
    return Job([[*script, can_id, inputs.CAPTURES / name] for can_id, name in nodes])


def questions(capture: Path, folder: Path) -> dict[str, Job]:
    """Each of the first two selects rows in every chunk, so that none can be passed over."""
    ask: Command = [*KLIPSNIFF, "decode", capture, "--where"]
    later: dict[str, Command] = {
        "second question": [*ask, "name == queue_step and lead_time < 100ms and count > 50"],
        "another, by name": [*ask, "name == clock and reply_time > 5ms"],
        "another, by time": [*ask, "time > 1000 and time < 1001"],
        "plot, from the store": [*KLIPSNIFF, "plot", capture, "-o", folder / "overview.png"],
    }
    first = {"first question": Job([later["second question"]], "analyze")}
    return first | {name: Job([command], PEER, is_second=True) for name, command in later.items()}


def config(folder: Path) -> Command:
    return ["--config", inputs.write_config(folder / "printer.cfg")]


def every_way(capture: Path, folder: Path, *options: str | Path) -> dict[str, Command]:
    pcapng = folder / "annotated.pcapng"
    ways: dict[str, Command] = {
        "analyze": ["analyze", capture],
        "decode": ["decode", capture],
        "decode --format csv": ["decode", capture, "--format", "csv"],
        "decode --frames": ["decode", capture, "--frames"],
        "export": ["export", capture, "-o", folder / "tables"],
        "export to pcapng": ["export", capture, "-o", pcapng],
        "analyze that pcapng": ["analyze", pcapng],
        "plot": ["plot", capture, "-o", folder / "overview.png"],
        "report": ["report", capture, "-o", folder / "report.html"],
        "traffic": ["traffic", capture],
    }
    return {name: [*KLIPSNIFF, *arguments, *options] for name, arguments in ways.items()}


def long_jobs(folder: Path, klipper: Path | None, every: bool) -> Iterator[dict[str, Job]]:
    """Each set has an input of its own, which takes the place of the last."""
    capture = inputs.write(folder / "long", inputs.frames(100))
    peers = {PEER: peer(klipper, capture)} if klipper else {}
    whole = {
        name: Job([[*KLIPSNIFF, name, capture]], rival) for name, rival in (("analyze", PEER), ("traffic", "analyze"))
    }
    yield peers | whole | questions(capture, folder)
    if not every:
        return
    yield {f"{name}, config": Job([each]) for name, each in every_way(capture, folder, *config(folder)).items()}
    inputs.write(capture, inputs.frames(100, connects=False))
    yield {f"{name}, inferring": Job([each]) for name, each in every_way(capture, folder, "--no-cache").items()}
    inputs.write(capture, inputs.accelerometer(3600))
    export: Command = ["export", capture, "--config", inputs.CAPTURES / "toolhead.cfg", "--table", "signals"]
    yield {"export, an hour of samples": Job([[*KLIPSNIFF, *export, "-o", folder / "signals.csv"]])}


def run(work: dict[str, Job], folder: Path, count: int) -> None:
    rounds = [{name: measure(job.commands, folder, job.is_second) for name, job in work.items()} for _ in range(count)]
    costs = {job: Cost(*map(statistics.median, zip(*(each[job] for each in rounds), strict=True))) for job in work}
    for name, cost in costs.items():
        rival = work[name].rival
        remark = f"{costs[rival].cpu / cost.cpu:.2f} times as fast as {rival}" if rival in costs else ""
        print(f"{name:32} {cost.wall:7.2f} {cost.cpu:7.2f} {cost.megabytes:5.0f}  {remark}".rstrip(), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--klipper", type=Path, help="a Klipper checkout, for its parsecandump.py and graphstats.py")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--long", action="store_true", help="also read 12 million frames, once; needs 8 GB of disk")
    parser.add_argument("--questions", action="store_true", help="only the questions to 12 million frames")
    options = parser.parse_args()
    compileall.compile_dir(Path(klipsniff.__file__).parent, quiet=1)  # as pip does when it installs
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        print(f"{'Ratios are of CPU time.':32} {'wall s':>7} {'CPU s':>7} {'MB':>5}")
        if not options.questions:
            print(f"1.2 million frames; median of {options.rounds} rounds")
            run(jobs(folder, options.klipper), folder, options.rounds)
        if options.long or options.questions:
            print("12 million frames, once")
            for work in long_jobs(folder, options.klipper, every=options.long):
                run(work, folder, 1)


if __name__ == "__main__":
    main()
