import json
import os
import pty
import re
import resource
import shutil
import signal
import subprocess
import threading
import time
import uuid

import can
import pytest
from support import (
    CAPTURES,
    COMMAND,
    ROOT,
    alarms,
    analyze,
    decode,
    klipsniff,
    messages,
    on_terminal,
    process,
    program,
    sample,
    text_of,
    until,
)
from wire import Frame, frames_of, save, shifted, since

from klipsniff.sources import live

CONNECT = since(frames_of("short"), 0, 3.6)
LOG = CAPTURES / "host-stalled.klippy.log.gz"


@pytest.fixture
def sniff(monkeypatch):
    """Runs `live` on a virtual bus while `drive(send)` plays the printer, and stops it when that returns."""
    channel, pacers, listening = f"v{uuid.uuid4().hex[:8]}", [], threading.Event()

    class Source(live.BusSource):
        def __init__(self, address, pacer, *rest):
            super().__init__(address, pacer, *rest)
            pacers.append(pacer)
            listening.set()

    monkeypatch.setattr("klipsniff.live.watch.BusSource", Source)

    def run(drive, *arguments, status=0):
        listening.clear()

        def send(frames):
            for frame in frames:
                error = frame.id > 0x1FFFFFFF
                bus.send(
                    can.Message(1000 + frame.time, frame.id & 0x1FFFFFFF, False, is_error_frame=error, data=frame.data)
                )

        def play():
            listening.wait()
            try:
                drive(send)
                while any(
                    not queue.empty() for queue in can.interfaces.virtual.channels[channel] if queue is not bus.queue
                ):
                    time.sleep(0.01)
            finally:
                pacers[-1].stopped = True

        with can.Bus(channel, "virtual", preserve_timestamps=True) as bus:
            threading.Thread(target=play, daemon=True).start()
            result = klipsniff("live", channel, "--interface", "virtual", *arguments, status=status)
            assert bus.recv(0) is None, "it transmitted"
        return result

    return run


def rows_of(result):
    return [json.loads(line) for line in result.out.splitlines()]


def test_it_gives_the_rows_of_decode_and_never_transmits(sniff, tmp_path):
    frames = [*frames_of("reordered-by-kernel"), Frame(26, 0x20000040, bytes(8))]
    result = sniff(lambda send: send(frames), "--format", "jsonl", "--write", recording := tmp_path / "recording")
    wanted = decode(save(tmp_path / "capture", frames))
    assert messages(rows_of(result)) == messages(wanted)
    assert rows_of(result)[-1]["name"] == "bus-off"
    assert "klipsniff: error: frames_reordered" in result.err
    assert [row | {"bus": "can0"} for row in decode(recording)] == wanted


@pytest.mark.slow
def test_an_slcan_adapter_is_opened_listen_only():
    adapter, port = pty.openpty()
    klipsniff("live", os.ttyname(port), "--interface", "slcan", "--bitrate", "1M", "--duration", 0.1)
    orders = os.read(adapter, 1000).split(b"\r")
    assert b"L" in orders
    assert b"O" not in orders


def test_no_code_that_could_send_is_used():
    sources = [path.read_text() for path in (CAPTURES.parent / "klipsniff").rglob("*.py")]
    sources.remove(next(text for text in sources if "socket.socket(socket.AF_UNIX," in text))  # klippy's console
    assert len(sources) > 50
    assert not [text for text in sources if re.search(r"\.send(_periodic|to|msg|all)?\(", text)]


@pytest.mark.slow
def test_a_silent_node_is_reported_while_it_is_silent(sniff, tmp_path):
    def drive(send):
        send(since(frames_of("node-unplugged"), 0, 16.1))
        until(lambda: list(tmp_path.glob("*_node_silent/report.html")))

    result = sniff(drive, "--quiet", "--flight-recorder", tmp_path, "--after", 0)
    assert result.out.startswith("Board 5 stopped answering")


@pytest.mark.slow
def test_silence_on_a_bus_that_has_gone_quiet_altogether(sniff, tmp_path, monkeypatch):
    monkeypatch.setattr("klipsniff.diagnosis.observe.capture.presence.QUIET_SECONDS", 1.2)
    monkeypatch.setattr("klipsniff.diagnosis.observe.capture.presence.QUIET_CONFIRM_SECONDS", 0.1)

    def drive(send):
        send([frame for frame in since(frames_of("short"), 15, 17) if frame.id < 0x10A])
        until(lambda: list(tmp_path.glob("*_node_silent")))

    assert "An adapter that froze. Try first" in " ".join(
        sniff(drive, "--quiet", "--flight-recorder", tmp_path, "--after", 0).out.split()
    )


def test_it_says_how_to_get_a_dictionary_and_uses_given_and_remembered_ones(sniff):
    def names(*options):
        result = sniff(
            lambda send: send(since(frames_of("short"), 13.5)), "--format", "jsonl", "--node", 5, "--no-infer", *options
        )
        return {row["name"] for row in rows_of(result)}, result.err

    found, warnings = names()
    assert (found, warnings.count("klipsniff: dictionary_missing") > 0, "RESTART" in warnings) == ({None}, True, True)
    assert "queue_step" in names("--dict", f"5={CAPTURES / 'lab-b.dict'}")[0]
    decode(sample("short"))
    assert "queue_step" in names()[0]


@pytest.mark.slow
def test_frames_that_it_cannot_keep_are_its_own_loss(sniff, monkeypatch):
    monkeypatch.setattr(live, "_MOST_WAITING_FRAMES", 100)

    def drive(send):
        send(since(frames_of("short"), 0, 16))
        time.sleep(1.5)
        send(since(frames_of("short"), 16, 16.5))

    result = sniff(drive, "--quiet")
    assert "capture_dropped" in result.out
    assert result.out.startswith("No fault found")


def test_it_outlasts_an_adapter_that_vanishes(sniff, monkeypatch):
    receive, failures = can.interfaces.virtual.VirtualBus._recv_internal, []

    def flaky(bus, timeout):
        if failures and bus.queue.empty():
            raise failures.pop()
        return receive(bus, timeout)

    monkeypatch.setattr(can.interfaces.virtual.VirtualBus, "_recv_internal", flaky)

    def drive(send):
        failures.append(can.CanOperationError("unplugged"))
        until(lambda: not failures)
        time.sleep(0.5)
        send(CONNECT)

    result = sniff(drive, "--format", "jsonl")
    assert rows_of(result)[-1]["line"] == len(CONNECT)
    assert re.search("has vanished; waiting for it.*is back", result.err, re.S)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_signal_ends_it_with_the_verdict(number):
    command = [*COMMAND, "live", "--replay", sample("long-print")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as child:
        child.stdout.readline()
        child.send_signal(number)
        out, err = child.stdout.read(), child.stderr.read()
    assert (child.returncode, "Traceback" in err) == (0, False)
    assert re.search("^No (fault found|node is heard)", out, re.M)


def test_a_crash_leaves_a_readable_recording(tmp_path):
    command = [*COMMAND, "live", "--replay", sample("long-print"), "--speed", "5", "--write", tmp_path / "recording"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
        until(lambda: (tmp_path / "recording").exists() and (tmp_path / "recording").stat().st_size > 50_000)
        child.kill()
    result = klipsniff("analyze", tmp_path / "recording")
    assert (result.err, result.out.splitlines()[0]) == ("", "No fault found")


def test_a_full_disk_leaves_a_readable_recording_and_the_verdict(tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_001, 100_001))

    arguments = (
        "live",
        "--replay",
        sample("host-stalled"),
        "--speed",
        "max",
        "--quiet",
        "--write",
        tmp_path / "recording",
    )
    done = process(*arguments, preexec_fn=small_disk, text=True)
    assert (done.returncode, done.stdout.splitlines()[0]) == (2, 'Board 5 stopped with "Timer too close" at 15.251 s.')
    assert "the recording has stopped" in done.stderr
    assert klipsniff("analyze", tmp_path / "recording").err == ""
    assert "this file exists" in klipsniff(*arguments, status=2).err


def test_can_utils_reads_a_recording(tmp_path):
    lines = [
        "(1.0) can0 108#0811",
        "DROPCOUNT: dropped 2 CAN frames",
        "(2.0) can0 20000040#0000000000000000",
        "(3.0) can0 123#R",
    ]
    (tmp_path / "capture").write_text("\n".join([*lines, "(4.0) can0 12345678##0" + "AB" * 12]))
    klipsniff("live", "--replay", tmp_path / "capture", "--speed", "max", "--write", tmp_path / "recording")
    assert decode(tmp_path / "recording") == decode(tmp_path / "capture")
    asc = subprocess.run(
        [program("log2asc"), "-I", tmp_path / "recording", "can0"], capture_output=True, text=True, check=True
    )
    assert re.search(r"108 +Rx +d 2 08 11.*ErrorFrame.*123 +Rx +r.*CANFD.*12345678x", asc.stdout, re.S)


def test_the_flight_recorder_saves_the_seconds_around_a_finding(tmp_path):
    options = (
        "--speed",
        "max",
        "--quiet",
        "--flight-recorder",
        tmp_path,
        "--before",
        2,
        "--klippy-log",
        LOG,
        "--no-cache",
    )
    klipsniff("live", "--replay", sample("host-stalled"), *options)
    (folder,) = tmp_path.iterdir()
    assert {path.name for path in folder.iterdir()} == {
        "capture.log",
        "findings.json",
        "klippy.log",
        *(f"node-{node}.{kind}" for node in (4, 5) for kind in ("dict", "objects")),
        "report.html",
    }
    result = analyze(folder, "--no-cache")
    assert (result["verdict"]["cause"], result["verdict"]["time"]) == ("host_stalled", pytest.approx(1.9, abs=0.11))
    assert folder.name.endswith("_host_stalled")
    (failure,) = result["failures"]
    assert (failure["error"], failure["log_line"]) == (
        "MCU 'EBBCan' shutdown: Timer too close",
        analyze(LOG)["failures"][0]["log_line"],
    )
    assert (failure["situation"]["activity"], result["log"]["version"]) == ("printing", analyze(LOG)["log"]["version"])
    assert "virtual_sdcard" not in (folder / "klippy.log").read_text()
    assert "EBBCan stopped with" in (folder / "report.html").read_text()
    assert "host_stalled" in [each["code"] for each in json.loads((folder / "findings.json").read_text())["findings"]]


def test_the_flight_recorder_fires_when_the_interface_vanishes_mid_print(tmp_path):
    capture = save(tmp_path / "capture", since(frames_of("short"), 0, 15))
    capture.write_text(capture.read_text() + "can0: interface down\n")
    klipsniff("live", "--replay", capture, "--speed", "max", "--quiet", "--flight-recorder", tmp_path / "flights")
    (folder,) = (tmp_path / "flights").iterdir()
    assert folder.name.endswith("_interface_down")
    assert analyze(folder)["verdict"]["cause"] == "interface_down"


@pytest.mark.slow
def test_the_flight_recorder_keeps_the_rare_finding_and_only_its_own_folders(tmp_path):
    def burst(time):
        return [Frame(time, 0x20000088, bytes(8))] * 5 + [Frame(time + step, 0x581, b"") for step in range(1, 8)]

    (flights := tmp_path / "flights" / "2020-01-01_000000_mine").mkdir(parents=True)
    first = [*burst(0)[5:], Frame(8, 0x3F0, bytes.fromhex("010102030405aa04"))]
    first += [
        Frame(8 + 0.025 * 2**step, 0x108, bytes.fromhex(data))
        for step in range(6)
        for data in ("7e08110100284224", "7e")
    ]
    capture = save(tmp_path / "capture", first + burst(10) + shifted(burst(10), 8) + shifted(burst(10), 16))
    options = ("--speed", 8, "--quiet", "--flight-recorder", flights.parent, "--before", 1, "--after", 0, "--keep", 2)
    assert klipsniff("live", "--replay", capture, *options).err.count("flight recorder: saved") == 4
    assert sorted(path.name.split("_", 2)[2] for path in flights.parent.iterdir()) == [
        "bus_errors",
        "mine",
        "node_never_answered",
    ]


@pytest.mark.slow
def test_the_dashboard_fits_80_by_24():
    screen = on_terminal("live", "--replay", sample("host-stalled"), "--speed", 8, "--klippy-log", LOG)
    last = (
        re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", screen).split("klipsniff live: ")[-1].split("q or Ctrl-C")[0].splitlines()
    )
    assert len(last) < 24
    assert max(map(len, last[1:])) <= 80
    assert re.search(r"5 EBBCan +shut down +\d+/\d+ +0.2/14 +3 +0 +-421 ms", "\n".join(last))
    assert any(line.startswith("host_stalled") for line in last)


def test_a_replay_opens_no_bus_and_agrees_with_analyze(monkeypatch):
    monkeypatch.delattr(can, "Bus")
    out = klipsniff("live", "--replay", sample("homing-timeout"), "--speed", 20, "--quiet").out
    assert out == klipsniff("analyze", sample("homing-timeout")).out
    assert alarms(analyze(sample("homing-timeout"))) == {"homing_timeout": 1}


def test_python_cans_own_configuration(empty_home):
    (empty_home / ".canrc").write_text("[default]\ninterface = virtual\nchannel = bench\n")
    assert "listening to bench" in klipsniff("live", "--duration", 0.1).err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["nosuchcan7"], "there is no CAN interface called nosuchcan7|this system has no SocketCAN.*modprobe"),
        (["--interface", "magic"], "unknown interface 'magic'"),
        (["can0", "--replay", "x"], "opens no bus"),
    ],
)
def test_what_cannot_be_opened_gets_the_fix(arguments, words):
    assert re.search(words, klipsniff("live", *arguments, status=2).err)


def test_a_flight_keeps_the_names_of_its_config(tmp_path):
    config = text_of(LOG).partition("===== Config file =====")[2].partition("=======")[0]
    (tmp_path / "printer.cfg").write_text(config)
    options = ("--speed", "max", "--quiet", "--before", 2, "--config", tmp_path / "printer.cfg")
    klipsniff("live", "--replay", sample("host-stalled"), "--flight-recorder", tmp_path / "flights", *options)
    (folder,) = (tmp_path / "flights").iterdir()
    assert "extruder" in analyze(folder, "--no-cache")["failures"][0]["situation"]["temperatures"]
    assert f"the newest: {folder}" in klipsniff("analyze", folder.parent, status=2).err


@pytest.mark.slow
def test_what_follows_from_a_failure_gets_no_flight_of_its_own(tmp_path):
    options = "--speed", 10, "--quiet", "--flight-recorder", tmp_path, "--after", 0
    klipsniff("live", "--replay", sample("node-unplugged"), *options)
    assert [path.name.split("_", 2)[2] for path in tmp_path.iterdir()] == ["node_silent"]


def test_flights_are_capped_in_bytes(tmp_path):
    for name in ("2020-01-01_000000_bus_errors", "2020-01-02_000000_bus_errors"):
        shutil.copytree(ROOT / "tests" / "stored" / "flight-2", tmp_path / name, copy_function=shutil.copy)
        (tmp_path / name / "report.html").write_bytes(bytes(3_000_000))
    options = "--speed", "max", "--quiet", "--flight-recorder", tmp_path, "--keep-mb", 6
    klipsniff("live", "--replay", sample("host-stalled"), *options)
    assert sorted(path.name[:10] for path in tmp_path.iterdir())[:-1] == ["2020-01-02"]


def test_a_flight_that_was_left_without_its_report_gets_it_at_the_next_start(tmp_path):
    shutil.copytree(ROOT / "tests" / "stored" / "flight-2", flight := tmp_path / "2020-01-01_000000_host_stalled")
    (rotated := tmp_path / "klippy.log").write_text("Starting Klippy...\n")
    klipsniff(
        "live",
        "--replay",
        sample("short"),
        "--speed",
        "max",
        "--quiet",
        "--flight-recorder",
        tmp_path,
        "--klippy-log",
        rotated,
    )
    assert "Timer too close" in (flight / "klippy.log").read_text()
    assert "Timer too close" in (flight / "report.html").read_text()


def test_a_unit_of_the_first_release_waits_for_its_interface_and_its_log(tmp_path, monkeypatch):
    monkeypatch.setenv("INVOCATION_ID", "1")
    options = "--quiet", "--flight-recorder", tmp_path, "--klippy-log", tmp_path / "klippy.log", "--duration", 0.1
    assert "waiting for nosuchcan7" in klipsniff("live", "nosuchcan7", *options).err
