"""Verdicts on recordings, and on faults injected at seeded random places."""

import random
import re
from dataclasses import replace

import pytest
from faults import LINK_FAULTS, STUFF_ERROR, A, cause, diagnose, merged, running
from simulation import Fault, Printer
from support import CAPTURES, alarms, analyze, finding, klipsniff, node, on_terminal, sample, seeds, told
from wire import Frame, Script, block, encoded, frames_of, shifted, since

SEEDS = seeds(5)


def printer(seed, **settings):
    """A printer with its own nodes, firmware, traffic and sluggishness; and one of those nodes."""
    generator = random.Random(f"printer {seed}")
    numbers = tuple(generator.sample(range(4, 12), generator.choice([2, 2, 3])))
    chosen = {"seconds": 9, "steps": generator.choice([40, 150, 250]), "lag": generator.choice([1e-4, 1e-4, 3e-3])}
    return Printer(seed, numbers, **chosen | settings), generator.choice(numbers), generator


@pytest.mark.parametrize(
    ("name", "code", "number", "time", "words"),
    [
        ("host-stalled", "host_stalled", None, 14.324, 'Board 5 stopped with "Timer too close" at 15.251 s'),
        ("homing-timeout", "homing_timeout", 4, 14.035, "whole CAN bus carried nothing for 46 ms"),
        ("reordered-by-kernel", "frames_reordered", 5, 13.887, "points to the host's kernel"),
        ("node-unplugged", "node_silent", 5, 15.404, "Board 5 stopped answering"),
        ("katapult-retry", "flash_retried", 129, 4.783, "send_block at address 0x08002840"),
    ],
)
def test_recordings(name, code, number, time, words):
    result = analyze(sample(name))
    assert cause(result) == (code, number)
    assert result["verdict"]["time"] == pytest.approx(time, abs=0.001)
    assert words in told(result)
    klipsniff("analyze", sample(name), "--check", status=1)


@pytest.mark.parametrize("name", ["short", "long-print"])
def test_a_healthy_bus_raises_no_alarm_and_fits_one_screen(name):
    assert alarms(analyze(sample(name))) == {}
    klipsniff("analyze", sample(name), "--check", status=0)
    after_progress = on_terminal("analyze", sample(name)).rpartition("\x1b[2K")[2]
    lines = re.sub(r"\x1b\[[0-9;]*m", "", after_progress).splitlines()
    assert lines[0] == "No fault found"
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 80


def test_symptoms_point_to_their_cause():
    result = analyze(sample("host-stalled"))
    assert {(each["code"], each["caused_by"]) for each in result["findings"]} == {
        ("host_stalled", None),
        ("late_command", "host_stalled"),
        ("mcu_shutdown", "host_stalled"),
        ("ack_delayed", None),
    }
    assert "behind traffic to board 4" in finding(result, "ack_delayed")["summary"]


def test_a_host_stall_shows_without_lead_times(tmp_path):
    result = diagnose(
        tmp_path,
        since(frames_of("host-stalled"), 12.6),
        "--dict",
        CAPTURES / "lab-a.dict",
        "--dict",
        CAPTURES / "lab-b.dict",
    )
    assert alarms(result) == {"host_stalled": 1, "mcu_shutdown": 2}
    assert cause(result) == ("host_stalled", None)


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("reordered-by-kernel", "frames_reordered"),
        ("node-unplugged", "node_silent"),
        ("homing-timeout", "homing_timeout"),
    ],
)
def test_no_timestamps(tmp_path, name, code):
    (capture := tmp_path / "capture").write_text("".join(str(frame).split(")")[1] + "\n" for frame in frames_of(name)))
    result = analyze(capture)
    assert (result["verdict"]["cause"], result["verdict"]["time"]) == (code, None)
    assert "points to" not in told(result)
    assert "no timestamps" in result["notes"][0]


def test_rising_timestamps_point_to_the_adapter(tmp_path):
    frames = frames_of("reordered-by-kernel")
    times = sorted(frame.time for frame in frames)
    verdict = diagnose(tmp_path, [replace(frame, time=time) for frame, time in zip(frames, times, strict=True)])[
        "verdict"
    ]
    assert "points to the adapter" in told(verdict)


@pytest.mark.parametrize(("kernel", "is_old"), [("6.1.21-v8+", True), ("6.12.3", False)])
def test_only_an_old_kernel_is_to_be_updated(tmp_path, kernel, is_old):
    (log := tmp_path / "klippy.log").write_text(f"Starting Klippy...\nLinux: Linux version {kernel} (gcc)\n")
    result = analyze(sample("reordered-by-kernel"), "--klippy-log", log)
    assert (kernel in told(result), "6.6" in result["verdict"]["advice"]) == (is_old, is_old)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", LINK_FAULTS)
def test_link_faults_at_random_places(tmp_path, kind, seed):
    simulated, number, generator = printer(seed)
    simulated.faults = [Fault(kind, number, time + generator.random(), generator.randrange(4)) for time in (3, 5.5)]
    frames = simulated.run()
    result = diagnose(tmp_path, frames)
    assert cause(result) == (LINK_FAULTS[kind], number)
    # A lone ack that is lost from a burst may as well have been dropped by the node, and is not counted.
    assert alarms(result) in [{LINK_FAULTS[kind]: count} for count in ([1, 2] if kind == "lose" else [2])]
    assert min(abs(result["verdict"]["time"] - fault.struck) for fault in simulated.faults) < 0.06
    for each, session in simulated.sessions.items():
        counters = node(result, each)["bytes_invalid"], node(result, each)["bytes_retransmit"]
        assert counters == (session.bytes_invalid, session.bytes_retransmit)
    assert alarms(diagnose(tmp_path, since(frames, 2 + generator.random() / 2))) == alarms(result)  # with no dictionary


@pytest.mark.parametrize("seed", SEEDS)
def test_a_busy_host_and_any_start_or_end_raise_no_alarm(tmp_path, seed):
    simulated, _, generator = printer(seed, lag=6e-3)
    frames = simulated.run()
    result = diagnose(tmp_path, frames)
    assert (alarms(result), finding(result, "ack_delayed")["severity"]) == ({}, "info")
    for _ in range(6):
        start, end = sorted(generator.sample(range(len(frames)), 2))
        assert alarms(diagnose(tmp_path, frames[start:end])) == {}


@pytest.mark.parametrize("seed", SEEDS)
def test_holes_in_a_capture_are_not_blamed_on_the_bus(tmp_path, seed):
    frames, generator = frames_of("short"), random.Random(seed)
    for place in sorted(generator.sample(range(2000, len(frames) - 400), 5), reverse=True):
        del frames[place : place + generator.choice([15, 40, 300])]
    result = diagnose(tmp_path, frames)
    assert (alarms(result), finding(result, "capture_dropped")["severity"]) == ({}, "info")
    assert [each["bytes_invalid"] for each in result["nodes"]] == [0, 0]


@pytest.mark.parametrize("seconds", [-3600, 0.7, 4, 86400])
def test_the_hosts_clock_being_set_is_no_fault(tmp_path, seconds):
    frames = frames_of("short")
    assert (
        alarms(diagnose(tmp_path, shifted(since(frames, 0, 17.5), 4000) + shifted(since(frames, 17.5), 4000 + seconds)))
        == {}
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_a_frozen_host(tmp_path, seed):
    simulated, _, generator = printer(seed)
    simulated.freeze_host(start := 4 + generator.random(), generator.uniform(0.9, 1.5))
    verdict = diagnose(tmp_path, simulated.run())["verdict"]
    assert verdict["cause"] == "host_stalled"
    assert start - 0.3 < verdict["time"] < start + 0.05


def test_a_long_freeze_shows_even_with_no_dictionary(tmp_path):
    simulated, _, _ = printer(0, steps=150)
    simulated.freeze_host(5, 2)
    assert cause(diagnose(tmp_path, since(simulated.run(), 2.5))) == ("host_stalled", None)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_frozen_bus_is_not_blamed_on_the_host(tmp_path, seed):
    simulated, _, generator = printer(seed)
    simulated.stall_bus(4 + generator.random(), generator.uniform(0.9, 1.2))
    verdict = diagnose(tmp_path, simulated.run())["verdict"]
    assert (verdict["cause"], verdict["certainty"], verdict["bus_at_fault"]) == ("late_command", "shown", True)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("fate", ["node_silent", "node_rebooted", "node_id_conflict"])
def test_a_node_that_goes_away(tmp_path, seed, fate):
    simulated, number, generator = printer(seed)
    simulated.unplug(time := 3 + generator.random(), number)
    if fate == "node_rebooted":
        simulated.inject(8, 0x3F0, b"\0")
        simulated.inject(8.001, 0x3F1, b"\x20" + simulated.nodes[number].uuid + b"\x01")
    elif fate == "node_id_conflict":
        simulated.inject(time - 0.001, 0x3F0, b"\x01abcdef" + bytes([number]))
    frames = simulated.run()
    result = diagnose(tmp_path, frames)
    assert cause(result) == (fate, number)
    assert result["verdict"]["time"] == pytest.approx(time, abs=0.3)
    mid_print = diagnose(tmp_path, since(frames, 2))
    assert cause(mid_print) == (fate, number)
    assert (mid_print["verdict"]["certainty"] == "suspected") == (fate == "node_rebooted")


def test_a_lone_node_going_silent_shows_by_the_missing_acks(tmp_path):
    script = running()
    for _ in range(40):
        script.raw(0x200000A0, bytes(8)).wait(0.25)
    result = diagnose(tmp_path, script.frames)
    assert cause(result) == ("node_silent", 4)
    assert "node_rebooted" in [each["cause"] for each in result["verdict"]["possible"]]


@pytest.mark.parametrize(("uptime", "code"), [(8.9, "node_rebooted"), (0.5, "node_silent"), (500, "node_silent")])
def test_the_uptime_at_the_next_connect_shows_a_reboot(tmp_path, uptime, code):
    script = running().wait(-0.9)
    for attempt in range(6):
        script.send(b"~" * bool(attempt) + block(script.seq, A.message("get_clock"))).wait(0.025 * 2**attempt)
    ticks = int(uptime * A.frequency)
    script.wait(7.3).connect(A).exchange(A.message("get_uptime"), A.message("uptime", ticks >> 32, ticks & 0xFFFFFFFF))
    assert cause(diagnose(tmp_path, script.frames)) == (code, 4)


@pytest.mark.parametrize("start", [0, 1])
def test_a_firmware_restart_and_its_error_frames_are_harmless(tmp_path, start):
    script = running()
    script.send(block(script.seq, A.message("reset")))
    for _ in range(30):
        script.raw(0x20000088, STUFF_ERROR)
    script.wait(9).raw(0x3F0, b"\0").raw(0x3F1, bytes.fromhex("200102030405aa01"))
    result = diagnose(tmp_path, since(running(script=script.connect(A)).frames if not start else script.frames, start))
    assert (alarms(result), finding(result, "bus_errors")["advice"]) == ({}, "You can ignore this. It did no harm.")


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        ("", "A wrong uuid."),
        ("200102030405ab01", "uuid 0102030405ab, answered"),
        ("200102030405aa11", "bootloader"),
    ],
)
def test_a_node_that_never_answers(tmp_path, reply, words):
    script = Script().raw(0x3F0, bytes.fromhex("010102030405aa04"))
    for attempt in range(7):
        script.send(b"~" * bool(attempt) + block(1, encoded(1, 0, 40))).wait(0.025 * 2**attempt)
    if reply:
        script.raw(0x3F0, b"\0").raw(0x3F1, bytes.fromhex(reply))
    result = diagnose(tmp_path, script.frames)
    assert (cause(result), alarms(result)) == (("node_never_answered", 4), {"node_never_answered": 1})
    assert words in told(result)
    assert alarms(diagnose(tmp_path, script.connect(A).frames)) == {}  # it was only slow to start


@pytest.mark.parametrize(
    ("reason", "words"),
    [
        ("ADC out of range", "temperature"),
        ("Rescheduled timer in the past", "more work than"),
        ("I2C NACK", "I2C wires"),
        ("Command request", "told board 4 to stop"),
    ],
)
def test_a_shutdown_that_is_not_the_buss_fault(tmp_path, reason, words):
    script = running()
    for _ in range(30):  # commands that are confirmed at once show that the link was free
        script.wait(0.05).exchange(A.message("queue_digital_out", 3, 0, 1))
    verdict = diagnose(tmp_path, script.report(A.message("shutdown", 1, A.reason(reason))).frames)["verdict"]
    assert verdict["cause"] == "mcu_shutdown"
    assert all(part in told(verdict) for part in (reason, words))
    assert verdict["bus_at_fault"] is (None if reason == "Command request" else False)
    assert ("queue_digital_out oid=3" in told(verdict)) == (reason == "I2C NACK")


@pytest.mark.parametrize(
    ("frames", "severity", "words"),
    [
        ([(0x20000088, STUFF_ERROR)], "info", "1 stuff"),
        ([(0x20000088, STUFF_ERROR)] * 9, "warning", "9 CAN errors"),
        ([(0x20000004, bytes.fromhex("0020000000000000"))], "warning", "error-passive"),
        ([(0x20000040, bytes(8))], "error", "bus-off"),
    ],
)
def test_error_frames(tmp_path, frames, severity, words):
    errors = [Frame(17 + index / 1000, *frame) for index, frame in enumerate(frames)]
    found = finding(diagnose(tmp_path, merged(frames_of("short"), errors)), "bus_errors")
    assert (found["severity"], found["count"], found["time"]) == (severity, 1, 17)
    assert words in found["summary"]


def test_a_nodes_own_error_counters(tmp_path):
    script = running()
    for errors in (700, 700, 760):
        script.exchange(A.message("get_canbus_status"), A.message("canbus_status", errors, 0, 5, 0)).wait(1)
    result = diagnose(tmp_path, script.frames)
    assert cause(result) == ("bus_errors", 4)
    assert "60" in result["verdict"]["title"].split()
    assert node(result, 4)["canbus_status"] == {
        "rx_error": 760,
        "tx_error": 0,
        "tx_retries": 5,
        "canbus_bus_state": "active",
    }


@pytest.mark.parametrize(("seconds", "expected"), [(0.3, None), (2.5, "bus_overloaded")])
def test_a_flood_is_an_overload_and_a_burst_is_not(tmp_path, seconds, expected):
    simulated, _, generator = printer(1, steps=40)
    for step in range(int(seconds * 8450)):
        simulated.inject(4 + step / 8450, 0x50, generator.randbytes(8))
    verdict = diagnose(tmp_path, simulated.run())["verdict"]
    assert verdict["cause"] == expected
    assert ("0x50" in told(verdict)) == bool(expected)


def homing(tmp_path, pause, reports_go_on):
    """One node homes alone, and the host's extension comes `pause` after the last."""
    script = running()

    def ticks(ahead=0.0):
        return int((script.time + ahead) * A.frequency)

    start = A.message("trsync_start", 1, ticks(0.1), int(0.075 * A.frequency), 2)
    script.exchange(start + A.message("trsync_set_timeout", 1, ticks(0.25)))
    script.wait(0.075).exchange(A.message("trsync_set_timeout", 1, ticks(0.25)))
    for _ in range(3):
        script.wait(pause / 3)
        if reports_go_on:
            script.report(A.message("trsync_state", 1, 1, 0, ticks()))
    if pause < 0.25:
        script.exchange(A.message("trsync_set_timeout", 1, ticks(0.25)))
    script.report(A.message("trsync_state", 1, 0, 1 if pause < 0.25 else 2, ticks()))
    return diagnose(tmp_path, script.frames)


def test_homing_margins(tmp_path):
    easy, close, late = homing(tmp_path, 0.075, True), homing(tmp_path, 0.247, True), homing(tmp_path, 0.26, True)
    assert (easy["findings"], node(easy, 4)["homing_margin_min"]) == ([], pytest.approx(0.174, abs=0.002))
    assert (alarms(close), finding(close, "homing_timeout")["severity"]) == ({}, "info")
    assert (cause(late), finding(late, "homing_timeout")["caused_by"]) == (("host_stalled", None), "host_stalled")
    assert cause(homing(tmp_path, 0.26, False)) == ("homing_timeout", 4)
