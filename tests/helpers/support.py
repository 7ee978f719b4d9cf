"""What the tests share: the command line, the sample captures, and the things that not every machine has."""

import contextlib
import gzip
import io
import json
import os
import pty
import resource
import shutil
import subprocess
import sys
import tempfile
import termios
import time
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import pytest

from klipsniff.cli.main import main

ROOT = Path(__file__).parents[2]
CAPTURES = ROOT / "captures"
CORPUS = Path(os.environ.get("KLIPSNIFF_CORPUS", ROOT.parent / "shared" / "corpus"))
TOOLHEAD = (CAPTURES / "toolhead.log.gz", "--config", CAPTURES / "toolhead.cfg")
STALLED = (CAPTURES / "host-stalled.log.gz", "--klippy-log", CAPTURES / "host-stalled.klippy.log.gz")
COMMAND = [sys.executable, "-m", "klipsniff"]


def needs(present, reason):
    """Skip without it, except where every test must run."""
    if not present:
        (pytest.fail if os.environ.get("KLIPSNIFF_NO_SKIPS") else pytest.skip)(reason)


def seeds(count):
    """Only the first is part of `make test`."""
    return [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, count))]


def corpus(relative):
    needs(CORPUS.is_dir(), "needs the corpus of captures (set KLIPSNIFF_CORPUS)")
    return CORPUS / relative


def program(name):
    needs(shutil.which(name), f"needs {name}")
    return shutil.which(name)


def sample(name):
    return CAPTURES / f"{name}.log.gz"


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def text_of(path):
    return gzip.decompress(path.read_bytes()).decode()


@dataclass
class Result:
    status: int
    out: str
    err: str


def klipsniff(*arguments, status=0):
    """The real command line, in this process, which saves starting Python for each of hundreds of runs."""
    err = io.StringIO()
    with tempfile.TemporaryFile("w+", encoding="utf-8", newline="") as out, mock.patch("signal.signal"):
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            try:
                code = main([str(argument) for argument in arguments])
            except SystemExit as exit:
                code = exit.code
        out.seek(0)
        result = Result(code, out.read(), err.getvalue())
    assert status is None or result.status == status, result.err
    return result


def process(*arguments, **settings):
    """The command line as a process of its own."""
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, timeout=300, **settings)


def with_little_memory(*arguments):
    """The command line in a process that may have 600 MB of addresses, of which its libraries take most."""
    return process(
        *arguments,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (600 << 20, 600 << 20)),
    )


def decode(capture, *arguments):
    return [json.loads(line) for line in klipsniff("decode", capture, "--format", "jsonl", *arguments).out.splitlines()]


def analyze(capture, *arguments):
    return json.loads(klipsniff("analyze", capture, "--json", *arguments).out)


def messages(rows):
    """The commands and responses of each stream, without their place in the capture."""
    streams = {}
    for row in rows:
        if row["kind"] in ("command", "response"):
            streams.setdefault((row["node"], row["direction"]), []).append((row["seq"], row["name"], row["params"]))
    return streams


def alarms(result):
    """How often each finding above `info` occurred."""
    counts = {}
    for finding in result["findings"]:
        if finding["severity"] != "info":
            counts[finding["code"]] = counts.get(finding["code"], 0) + finding["count"]
    return counts


def told(result):
    """All that a verdict or a failure says; or the verdict of a whole result."""
    said = result.get("verdict", result)
    reasons = [each["text"] for key in ("seen", "ruled_out", "possible") for each in said[key]]
    return " ".join([said["summary"], *reasons, said["advice"], said["next_test"] or ""])


def finding(result, code):
    return next(each for each in result["findings"] if each["code"] == code)


def node(result, number):
    return next(each for each in result["nodes"] if each["node"] == number)


def on_terminal(*arguments, **environment):
    """All that the command writes to a terminal of 80 by 24."""
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    variables = {name: value for name, value in os.environ.items() if name not in ("COLUMNS", "LINES")}
    settings = {
        "stdin": terminal,
        "stdout": terminal,
        "stderr": terminal,
        "env": variables | {"TERM": "xterm"} | environment,
    }
    with subprocess.Popen([*COMMAND, *map(str, arguments)], **settings), open(screen, "rb", buffering=0) as file:
        os.close(terminal)
        output = b""
        with contextlib.suppress(OSError):  # how Linux ends a terminal's output
            while part := file.read(1 << 16):
                output += part
    return output.decode().replace("\r\n", "\n")


def tshark(capture, *arguments):
    return subprocess.run(
        [program("tshark"), "-n", "-r", capture, *arguments], capture_output=True, text=True, check=True
    ).stdout
