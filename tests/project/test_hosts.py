"""The hosts that users have: a 32-bit Pi, and a laptop that is not Linux."""

import ast
import json
import os
import socket
import struct
import subprocess
import sys
import time

import pytest
from support import CORPUS, ROOT, analyze, corpus, decode, klipsniff, messages, needs, process, sample, text_of
from wire import frames_of, save, shifted, since

PYTHON32 = os.environ.get("KLIPSNIFF_PYTHON32")
RECORDINGS = sorted(path.parent.name for path in CORPUS.glob("lab/*/mycanlog.gz")) or ["short"]

# `live`, with the socket that python-can would open swapped for one end of a pair.
ON_A_SOCKET_PAIR = """
import socket, sys
import can.interfaces.socketcan.socketcan as driver
from klipsniff.cli.main import main
class Fed(socket.socket):
    def setsockopt(self, *_):
        pass
driver.create_socket = lambda: Fed(fileno=int(sys.argv[1]))
driver.bind_socket = lambda *_: None
sys.exit(main(sys.argv[2:]))
"""
SO_TIMESTAMPNS_OLD, SO_TIMESTAMPNS_NEW = 35, 64

WITHOUT_LINUX = """
import os, runpy, select, signal, socket, sys
import matplotlib.figure, pandas, subprocess, rich.console
for name in "fcntl termios pty pwd grp resource tty".split():
    sys.modules[name] = None
for module, names in (
    (os, "fork getuid geteuid nice sysconf wait4 mkfifo symlink fchmod uname O_NONBLOCK"),
    (signal, "SIGPIPE SIGHUP SIGKILL SIGALRM SIGUSR1"),
    (socket, "AF_CAN PF_CAN AF_UNIX CAN_RAW MSG_DONTWAIT CMSG_SPACE"),
    (select, "poll epoll"),
):
    for name in names.split():
        vars(module).pop(name, None)
runpy.run_module("klipsniff", run_name="__main__")
"""


def python32(arch):
    needs(PYTHON32, "needs a 32-bit Python (set KLIPSNIFF_PYTHON32)")
    return {"executable": PYTHON32, "cwd": ROOT, "env": os.environ | {"ARCH": arch}}


def on_32_bits(*arguments, arch="i386"):
    done = process(*arguments, **python32(arch))
    assert done.returncode == 0, done.stderr
    return done.stdout.decode()


def to_five_digits(text):
    return json.loads(text, parse_float=lambda number: f"{float(number):.5g}")


@pytest.mark.parametrize("name", RECORDINGS)
@pytest.mark.slow
def test_32_bits_give_the_same_results(name):
    capture = corpus(f"lab/{name}/mycanlog.gz")
    analysis, rows = (
        ["analyze", capture, "--json", "--no-cache"],
        ["decode", capture, "--format", "jsonl", "--no-cache"],
    )
    assert to_five_digits(on_32_bits(*analysis)) == to_five_digits(klipsniff(*analysis).out)
    assert on_32_bits(*rows).splitlines() == klipsniff(*rows).out.splitlines()


@pytest.mark.slow
def test_32_bits_keep_and_ask_a_store(tmp_path):
    frames = frames_of("long-print")
    capture = save(tmp_path / "capture", frames + shifted(frames, 220))
    question = "decode", capture, "--bytes", "--format", "jsonl", "--where", "clock > 0x80000000 and reply_time > 1ms"
    assert [on_32_bits(*question) for _ in range(2)] == [klipsniff(*question, "--no-cache").out] * 2
    assert "capture" in on_32_bits("cache")


@pytest.mark.slow
def test_32_bits_export_plot_report_and_replay(tmp_path):
    capture = sample("host-stalled")
    on_32_bits("export", capture, "-o", tmp_path / "32")
    klipsniff("export", capture, "-o", tmp_path / "64")
    for table in ("frames", "blocks", "messages", "timing"):
        assert (tmp_path / "32" / f"{table}.csv").read_bytes() == (tmp_path / "64" / f"{table}.csv").read_bytes()
    on_32_bits("export", capture, "-o", tmp_path / "annotated.pcapng")
    assert on_32_bits("decode", tmp_path / "annotated.pcapng") == klipsniff("decode", capture).out
    on_32_bits("plot", capture, "-o", tmp_path / "plots")
    assert (tmp_path / "plots" / "incident.png").stat().st_size > 10_000
    assert "Cause: a slow host" in on_32_bits("report", capture, "-o", "-")
    assert "Cause: a slow host" in on_32_bits("live", "--replay", capture, "--speed", "max", "--quiet")


@pytest.mark.slow
def test_32_bits_read_past_2_gib(tmp_path):
    text = text_of(sample("short")).encode()
    half = text.index(b"\n", len(text) // 2) + 1
    with (capture := tmp_path / "capture").open("wb") as file:
        file.write(text[:half])
        file.seek((2 << 30) + 1000)  # a hole, which takes no room on the disk
        file.write(text[half:])
    assert json.loads(on_32_bits("analyze", capture, "--json"))["nodes"] == analyze(sample("short"))["nodes"]


@pytest.mark.slow
def test_the_pis_own_instruction_set():
    arguments = ["analyze", sample("host-stalled"), "--json", "--no-cache"]
    assert to_five_digits(on_32_bits(*arguments, arch="armhf")) == to_five_digits(klipsniff(*arguments).out)


@pytest.mark.parametrize("option", [SO_TIMESTAMPNS_OLD, SO_TIMESTAMPNS_NEW])
@pytest.mark.parametrize("arch", ["i386", "armhf"])
@pytest.mark.slow
def test_live_reads_the_kernels_timestamps_of_either_width(tmp_path, arch, option):
    settings, frames, sent = python32(arch), frames_of("short")[:40], []
    feed, fed = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    with feed, fed:
        fed.setsockopt(socket.SOL_SOCKET, option, 1)
        for frame in frames:
            before = time.time()
            feed.send(struct.pack("=IB3x8s", frame.id, len(frame.data), frame.data))
            sent.append((before - 1e-5, time.time() + 1e-5))
        arguments = [fed.fileno(), "live", "can0", "--quiet", "--duration", 2, "--write", tmp_path / "recording"]
        command = ["python", "-c", ON_A_SOCKET_PAIR, *map(str, arguments)]
        done = subprocess.run(command, pass_fds=[fed.fileno()], capture_output=True, **settings)
    assert done.returncode == 0, done.stderr
    stamps = [float(line[1:].partition(")")[0]) for line in (tmp_path / "recording").read_text().splitlines()]
    assert [low <= stamp <= high for stamp, (low, high) in zip(stamps, sent, strict=True)] == [True] * 40
    assert messages(decode(tmp_path / "recording")) == messages(decode(save(tmp_path / "capture", frames))) != {}


def test_every_numpy_array_is_given_its_width():
    place_of_dtype = {"array": 1, "asarray": 1, "zeros": 1, "ones": 1, "empty": 1, "full": 2, "arange": 3, "cumsum": 2}
    calls = [
        (path.name, call)
        for path in (ROOT / "klipsniff").rglob("*.py")
        for call in ast.walk(ast.parse(path.read_text()))
        if isinstance(call, ast.Call) and ast.unparse(call.func) in {f"np.{name}" for name in place_of_dtype}
    ]
    assert len(calls) > 100
    for name, call in calls:
        given = [*call.args[place_of_dtype[call.func.attr] :], *(kw.value for kw in call.keywords if kw.arg == "dtype")]
        assert given and ast.unparse(given[0]) not in ("int", "np.int_"), f"{name}:{call.lineno}"


@pytest.mark.parametrize("command", ["analyze", "decode", "export -o -", "report -o -", "plot --format svg -o -"])
@pytest.mark.slow
def test_file_commands_need_nothing_of_linux_and_write_utf8_in_any_locale(tmp_path, command):
    (config := tmp_path / "printer.cfg").write_text("[mcu Düse]\ncanbus_uuid: 622edf2ab350\n", encoding="utf-8")
    capture = save(tmp_path / "capture", since(frames_of("short"), 12, 15))
    plain_c = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    arguments = [sys.executable, "-c", WITHOUT_LINUX, *command.split(), capture, "--config", config]
    done = subprocess.run(arguments, capture_output=True, env=os.environ | plain_c)
    assert done.returncode == 0, done.stderr
    assert "Düse".encode() in done.stdout


def test_the_project_holds_no_symbolic_link():
    paths = [path for folder in ("klipsniff", "dissectors", "captures", "docs") for path in (ROOT / folder).rglob("*")]
    assert len(paths) > 50
    assert [path for path in paths if path.is_symlink()] == []
