"""Time whole processes on long captures, in alternation, and print the ratios."""

import argparse
import compileall
import itertools
import os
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


class Cost(NamedTuple):
    wall: float
    cpu: float
    megabytes: float


def measure(commands: list[Command], home: Path) -> Cost:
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
        peer: Command = [sys.executable, klipper / "scripts" / "parsecandump.py", clean]
        nodes = (("108", "lab-a.dict"), ("10a", "lab-b.dict"))
        found[PEER] = Job([[*peer, can_id, inputs.CAPTURES / name] for can_id, name in nodes])
    if klipper and (python := os.environ.get("GRAPHSTATS_PYTHON")):  # it needs a matplotlib older than 3.9
        found[LOG_PEER] = Job([[python, klipper / "scripts" / "graphstats.py", klippy_log, "-o", folder / "load.png"]])
    found |= {name: Job([command], PEER) for name, command in every_way(clean, folder).items()}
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
    }
    return {name: [*KLIPSNIFF, *arguments, *options] for name, arguments in ways.items()}


def long_runs(folder: Path) -> Iterator[tuple[str, Command]]:
    for words, connects, options in (("config", True, config(folder)), ("inferring", False, ["--no-cache"])):
        capture = inputs.write(folder / "long", inputs.frames(100, connects))
        yield from ((f"{name}, {words}", command) for name, command in every_way(capture, folder, *options).items())
    samples = inputs.write(folder / "long", inputs.accelerometer(3600))
    export: Command = ["export", samples, "--config", inputs.CAPTURES / "toolhead.cfg", "--table", "signals"]
    yield "export, an hour of samples", [*KLIPSNIFF, *export, "-o", folder / "signals.csv"]


def show(name: str, cost: Cost, remark: str = "") -> None:
    print(f"{name:32} {cost.wall:7.2f} {cost.cpu:7.2f} {cost.megabytes:5.0f}  {remark}".rstrip(), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--klipper", type=Path, help="a Klipper checkout, for its parsecandump.py and graphstats.py")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--long", action="store_true", help="also read 12 million frames, once; needs 8 GB of disk")
    options = parser.parse_args()
    compileall.compile_dir(Path(klipsniff.__file__).parent, quiet=1)  # as pip does when it installs
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        work = jobs(folder, options.klipper)
        rounds = [{name: measure(job.commands, folder) for name, job in work.items()} for _ in range(options.rounds)]
        print(f"1.2 million frames; median of {options.rounds} rounds; ratios are of CPU time")
        print(f"{'':32} {'wall s':>7} {'CPU s':>7} {'MB':>5}")
        costs = {job: Cost(*map(statistics.median, zip(*(each[job] for each in rounds), strict=True))) for job in work}
        for job, (_, rival) in work.items():
            show(
                job,
                costs[job],
                f"{costs[rival].cpu / costs[job].cpu:.2f} times as fast as {rival}" if rival in costs else "",
            )
        print("12 million frames, once\n" * options.long, end="")
        for job, command in long_runs(folder) if options.long else ():
            show(job, measure([command], folder))


if __name__ == "__main__":
    main()
