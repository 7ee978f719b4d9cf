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
from pathlib import Path
from typing import NamedTuple

import inputs

import klipsniff

KLIPSNIFF = [sys.executable, "-m", "klipsniff"]
BASELINE = "import can, sys\nfor _ in can.LogReader(sys.argv[1]): pass"

Command = list[str | Path]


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


def jobs(folder: Path, klipper: Path | None) -> dict[str, list[Command]]:
    clean = inputs.write(folder / "clean", inputs.frames(10))
    log = inputs.write(folder / "clean.log", inputs.frames(10), inputs.log)
    variants = {
        "-L format": log,
        "ASC": inputs.write(folder / "clean.asc", inputs.frames(10), inputs.asc),
        "error frames": inputs.write(folder / "errors", inputs.with_errors(inputs.frames(10))),
        "swaps": inputs.write(folder / "swaps", inputs.with_swaps(inputs.frames(10))),
    }
    small = inputs.write(folder / "small", itertools.islice(inputs.frames(1), 300))
    found: dict[str, list[Command]] = {"python-can reading": [[sys.executable, "-c", BASELINE, log]]}
    if klipper:
        peer: Command = [sys.executable, klipper / "scripts" / "parsecandump.py", clean]
        found["parsecandump.py"] = [
            [*peer, "108", inputs.CAPTURES / "lab-a.dict"],
            [*peer, "10a", inputs.CAPTURES / "lab-b.dict"],
        ]
    found |= main_jobs(clean, folder, "")
    found |= {
        f"{job}, {name}": [[*KLIPSNIFF, job, path]] for job in ("analyze", "decode") for name, path in variants.items()
    }
    return found | {"--help": [[*KLIPSNIFF, "--help"]], "decode, 300 frames": [[*KLIPSNIFF, "decode", small]]}


def main_jobs(capture: Path, folder: Path, suffix: str) -> dict[str, list[Command]]:
    outputs: dict[str, Command] = {
        "analyze": [],
        "decode": [],
        "report": ["-o", folder / "report.html"],
        "export": ["-o", folder / "tables"],
    }
    return {job + suffix: [[*KLIPSNIFF, job, capture, *output]] for job, output in outputs.items()}


def remarks(name: str, costs: dict[str, Cost]) -> str:
    job, _, variant = name.partition(", ")
    if name in ("analyze", "decode"):
        rivals = (rival for rival in ("parsecandump.py", "python-can reading") if rival in costs)
        return "; ".join(f"{costs[rival].cpu / costs[name].cpu:.1f} times as fast as {rival}" for rival in rivals)
    if name == "report":
        return f"{costs[name].cpu - costs['analyze'].cpu:.1f} s more than analyze"
    return f"{costs[name].cpu / costs[job].cpu:.2f} times {job}" if variant and variant != "300 frames" else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--klipper", type=Path, help="a Klipper checkout, for scripts/parsecandump.py")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--long", action="store_true", help="also read 12 million frames, once; needs 4 GB of disk")
    options = parser.parse_args()
    compileall.compile_dir(Path(klipsniff.__file__).parent, quiet=1)  # as pip does when it installs
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        work = jobs(folder, options.klipper)
        rounds = [{job: measure(commands, folder) for job, commands in work.items()} for _ in range(options.rounds)]
        costs = {job: Cost(*map(statistics.median, zip(*(each[job] for each in rounds), strict=True))) for job in work}
        if options.long:
            long = main_jobs(inputs.write(folder / "long", inputs.frames(100)), folder, ", ten times the input")
            costs |= {job: measure(commands, folder) for job, commands in long.items()}
    print(f"1.2 million frames; median of {options.rounds} rounds; ratios are of CPU time")
    print(f"{'':30} {'wall s':>7} {'CPU s':>7} {'MB':>5}")
    for job, cost in costs.items():
        print(f"{job:30} {cost.wall:7.2f} {cost.cpu:7.2f} {cost.megabytes:5.0f}  {remarks(job, costs)}".rstrip())


if __name__ == "__main__":
    main()
