"""Verdicts with real adapters, with a mainboard that the capture cannot see, and on a bus that never came up."""

import json
import random
from dataclasses import replace

import pytest
from faults import (
    ADDRESS,
    COMPLETE,
    CONNECT,
    EOF,
    LINK_FAULTS,
    READ,
    STUFF_ERROR,
    UNHEARD,
    UUID,
    WRITE,
    A,
    cause,
    diagnose,
    flash,
    merged,
    query,
    refused,
    running,
)
from simulation import ADAPTERS, RECOVERED, Fault, Printer, bridge_firmware
from support import CAPTURES, alarms, analyze, finding, klipsniff, node, sample, seeds, text_of, told
from wire import Frame, Script, block, encoded, frames_of, save, shifted, since

SEEDS = range(3)


def toolhead_printer(seed, adapter, **settings):
    """Node 5 is alone on the wire."""
    return Printer(seed, (4, 5) if "bridge" in adapter else (5,), adapter=adapter, **{"seconds": 9} | settings)


@pytest.mark.parametrize("kind", LINK_FAULTS)
@pytest.mark.parametrize("adapter", ADAPTERS)
def test_link_faults_behind_each_adapter(tmp_path, adapter, kind):
    generator = random.Random(adapter + kind)
    faults = [Fault(kind, 5, time + generator.random(), generator.randrange(4)) for time in (3, 5.5)]
    result = diagnose(tmp_path, toolhead_printer(generator.random(), adapter, faults=faults).run())
    assert (cause(result), set(alarms(result))) == ((LINK_FAULTS[kind], 5), {LINK_FAULTS[kind]})
    assert result["buses"][0]["adapter"] == ("bridge" if "bridge" in adapter else None)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("adapter", ADAPTERS)
def test_losing_the_only_node_is_its_silence(tmp_path, adapter, seed):
    simulated = toolhead_printer(seed, adapter, seconds=12)
    simulated.unplug(time := 3 + simulated.random.random(), 5)
    result = diagnose(tmp_path, simulated.run())
    assert [(each["cause"], each["node"], each["bus_at_fault"]) for each in result["failures"]] == [
        ("node_silent", 5, None)
    ]
    assert result["verdict"]["time"] == pytest.approx(time, abs=0.3)
    assert "canbus_query" not in told(result)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("adapter", ADAPTERS)
def test_a_cable_that_opens_for_a_second_is_the_buss_fault(tmp_path, adapter, seed):
    simulated = toolhead_printer(seed, adapter)
    simulated.unplug(4 + simulated.random.random(), 5, seconds=1.1)
    result = diagnose(tmp_path, simulated.run())
    assert result["verdict"]["bus_at_fault"] is True
    assert "cable" in result["verdict"]["advice"]
    assert len(result["failures"]) == 1
    assert "host_stalled" not in alarms(result)


@pytest.mark.parametrize("adapter", ADAPTERS)
def test_a_frozen_host_behind_each_adapter(tmp_path, adapter):
    simulated = toolhead_printer(1, adapter)
    simulated.freeze_host(4.2, 1.2)
    verdict = diagnose(tmp_path, simulated.run())["verdict"]
    assert (verdict["cause"], verdict["bus_at_fault"]) == ("host_stalled", False)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("adapter", ["candlelight", "mcp2515"])
@pytest.mark.parametrize(
    ("late", "seconds", "at_fault"), [("node", 0.03, True), ("mainboard", 0.04, None), ("node", 0.008, "")]
)
def test_homing_with_a_usb_mainboard(tmp_path, adapter, seed, late, seconds, at_fault):
    simulated = toolhead_printer(seed, adapter, seconds=6, steps=4)
    simulated.home_with_usb_mainboard(3 + simulated.random.random(), 5, late, seconds)
    result = diagnose(tmp_path, simulated.run())
    failures = [(each["cause"], each["node"], each["bus_at_fault"]) for each in result["failures"]]
    assert failures == [("homing_timeout", 5, at_fault)] * (at_fault != "")
    assert set(alarms(result)) <= {"homing_timeout"}


@pytest.mark.parametrize("seed", seeds(12))
def test_a_resend_counts_when_the_first_frame_of_a_long_write_was_dropped(tmp_path, seed):
    simulated = Printer(seed, seconds=5, steps=250, faults=[Fault("drop", 4, 3.24 + seed / 100)])
    result = diagnose(tmp_path, simulated.run())
    assert alarms(result) == {"host_frames_dropped": 1}
    assert node(result, 4)["bytes_retransmit"] == simulated.sessions[4].bytes_retransmit


def test_the_verdict_is_dated_from_the_outage_that_did_the_harm(tmp_path):
    simulated = Printer(2, seconds=14, print_from=5)
    simulated.unplug(2, 5, seconds=1.5)
    simulated.unplug(9, 5, seconds=1.5)
    result = diagnose(tmp_path, simulated.run())
    assert finding(result, "node_silent")["count"] == 2
    assert [(each["cause"], each["bus_at_fault"]) for each in result["failures"]] == [("node_silent", True)]
    assert result["verdict"]["time"] == pytest.approx(9, abs=0.3)
    assert (result["verdict"]["certainty"], result["verdict"]["possible"]) == ("shown", [])


def test_each_failure_has_its_own_cause(tmp_path):
    second = running(script=Script(4, 40).connect(A, "622edf2ab350"))
    second.report(A.message("shutdown", 1, A.reason("ADC out of range")))
    first = frames_of("host-stalled")
    resets = [Frame(first[-1].time + 1, 0x3F0, b"\x02" + bytes.fromhex(uuid)) for uuid in ("622edf2ab350",)]
    reset = Script(4, 39).connect(A, "622edf2ab350").exchange(A.message("reset"))
    capture = save(tmp_path / "capture", [*first, *resets, *reset.frames, *second.frames])
    result = analyze(capture)
    assert [each["cause"] for each in result["failures"]] == ["host_stalled", "mcu_shutdown"]
    assert result["verdict"]["cause"] == "host_stalled"
    for output in (["analyze"], ["report", "-o", "-"], ["report", "--format", "markdown"]):
        text = " ".join(klipsniff(*output, capture).out.split())
        assert "ADC out of range" in text
        assert "The CAN bus is not to blame" in text


def test_a_host_that_never_comes_back_did_not_send_late(tmp_path):
    script = running(5)
    for second in range(6):
        script.report(
            A.message("shutdown", 1, A.reason("Timer too close")) if second == 2 else A.message("stats", 1, 1, 1)
        ).wait(0.9)
    out = klipsniff("analyze", save(tmp_path / "capture", script.frames)).out
    assert ("Klipper stopped sending" in out, "slow host" in out) == (True, False)


def test_counters_that_come_after_the_shutdown_are_still_its_cause(tmp_path):
    script = running().exchange(A.message("get_canbus_status"), A.message("canbus_status", 0, 0, 0, 0)).wait(0.2)
    script.exchange(A.message("get_clock")).report(A.message("shutdown", 1, A.reason("Timer too close"))).wait(0.8)
    script.exchange(A.message("get_canbus_status"), A.message("canbus_status", 0, 900, 0, 0))
    assert [each["cause"] for each in diagnose(tmp_path, script.frames)["failures"]] == ["bus_errors"]


def test_candlelights_recovery_frame_is_no_error(tmp_path):
    errors = [
        Frame(time + lag, *frame)
        for time in (14, 17)
        for lag, frame in ((0, (0x2000000C, STUFF_ERROR)), (1e-4, RECOVERED))
    ]
    result = diagnose(tmp_path, merged(frames_of("short"), errors))
    assert (alarms(result), result["buses"][0]["adapter"]) == ({}, "candlelight")


def test_an_answer_ahead_of_its_echo_is_no_damage(tmp_path):
    frames = Script().connect(A).frames
    frames[1:4] = [replace(frames[2], time=frames[1].time), replace(frames[1], time=frames[2].time), frames[3]]
    result = diagnose(tmp_path, frames)
    assert (alarms(result), node(result, 4)["bytes_invalid_total"], node(result, 4)["connects"]) == ({}, 0, 1)


@pytest.mark.parametrize("words", ["can0: interface down\nread: No such device\n", "read: Network is down\n"])
@pytest.mark.parametrize("reset", [False, True])
def test_the_interface_going_away(tmp_path, words, reset):
    bridge, toolhead = (
        running(script=Script(4).connect(bridge_firmware())),
        running(script=Script(5, 0.3).connect(A, "0a0b0c0d0e0f")),
    )
    if reset:
        toolhead.wait(-0.5).send(block(toolhead.seq, A.message("reset")))
    capture = save(tmp_path / "capture", merged(bridge.frames, toolhead.frames))
    capture.write_text(capture.read_text() + words)
    result = analyze(capture)
    assert [(each["cause"], each["bus_at_fault"]) for each in result["failures"]] == [("interface_down", None)] * (
        not reset
    )
    assert (len(alarms(result)), result["capture"]["skipped_lines"]) == (not reset, 0)
    klipsniff("live", "--replay", capture, "--speed", "max", "--quiet", "--write", tmp_path / "recording")
    assert alarms(analyze(tmp_path / "recording")) == alarms(result)


def test_a_sound_capture_may_end_during_a_print(tmp_path):
    verdict = diagnose(tmp_path, since(frames_of("long-print"), 0, 40))["verdict"]
    assert verdict["title"] == "No fault found"
    assert verdict["summary"] == "The capture shows 2 boards for 40.0 s. It shows nothing of the time after it ends."


@pytest.mark.parametrize("adapter", ["candlelight", "mcp2515"])
@pytest.mark.parametrize("seconds", [0.06, 0.12])
def test_a_board_that_answers_again_after_a_break_did_not_lose_power(tmp_path, adapter, seconds):
    printer = Printer(1, (4,), adapter=adapter, steps=10)
    printer.unplug(5.0, 4, seconds)
    printer.run()
    verdict = diagnose(tmp_path, printer.capture)["verdict"]
    assert verdict["bus_at_fault"] and verdict["reason"] in ("carried_on", "dropped_out")
    assert "power" not in told(verdict)


@pytest.mark.parametrize(
    ("script", "code", "words"),
    [
        (query(Script()), "query_unanswered", "The board has no power"),
        (refused(Script().raw(0x3F0, b"\0")), "query_unanswered", "No device acknowledged"),
        (query(running()), None, "already have their ids"),
        (
            query(query(Script(), (UUID, 1), (b"abcdef", 1)), (UUID, 1)),
            "query_unanswered",
            "not find uuid 616263646566",
        ),
        (query(query(Script(), (UUID, 1)), (UUID, 1)), None, "It found uuid"),
        (
            refused(Script().raw(0x3F0, b"\x01" + UUID + b"\x04")),
            "node_never_answered",
            "acknowledges frames for any uuid",
        ),
        (
            running(script=refused(Script().raw(0x3F0, b"\x01" + UUID + b"\x04")).wait(5).connect(A)),
            None,
            "shows 1 board",
        ),
        (Script().raw(0x3F0, b"\0").raw(0x3F1, b"\x20" + UUID).raw(0x20000040, bytes(8)), "bus_errors", "bus-off"),
    ],
)
def test_bring_up(tmp_path, script, code, words):
    result = diagnose(tmp_path, script.frames)
    assert result["verdict"]["cause"] == code
    assert words in told(result)


@pytest.mark.parametrize(
    ("script", "at_fault", "words"),
    [
        (flash(*UNHEARD), None, "No bootloader answered in 5"),
        (flash(*UNHEARD, before=[(UUID, 1)]), False, "never entered its bootloader"),
        (flash(*UNHEARD, before=[(b"abcdef", 0x11)]), False, "uuid 616263646566 answers"),
        (flash(CONNECT, COMPLETE), False, "gave up before writing"),
        (flash(CONNECT, *[(*WRITE[:2], 0xF1)] * 5, COMPLETE), True, "adapter's firmware"),
        (flash(CONNECT, *[(*WRITE[:2], 0xF2)] * 5, COMPLETE), False, "fits the chip"),
        (flash(CONNECT, WRITE, EOF, (*READ[:2], ADDRESS + b"x" * 64), COMPLETE), False, "read back other data"),
        (query(flash(CONNECT, WRITE, EOF, READ, COMPLETE)), False, "new firmware does not fit"),
    ],
)
def test_the_stage_at_which_a_flash_failed(tmp_path, script, at_fault, words):
    result = diagnose(tmp_path, script.frames)
    assert result["verdict"]["bus_at_fault"] is at_fault
    assert words in told(result)


@pytest.mark.parametrize(
    "margin",
    [
        "{}:",
        "mycanlog:{}:",
        "{:6}\t",
        "Dec 21 10:18:45 voron candump[812]: ",
        "2026-12-21T10:18:45+0000 pi candump[8]: ",
        "`",
    ],
)
@pytest.mark.parametrize("timed", [True, False])
def test_pasted_lines_lose_no_frame(tmp_path, margin, timed):
    lines = [line if timed else line.split(")")[1] for line in text_of(sample("short")).splitlines()[:1200]]
    (clean := tmp_path / "clean").write_text("\n".join(lines))
    pasted = (margin.format(number) + line + "`" * (margin == "`") for number, line in enumerate(lines, 1))
    (capture := tmp_path / "capture").write_text("\n".join(pasted))
    assert klipsniff("decode", capture) == klipsniff("decode", clean)


@pytest.mark.parametrize(
    ("files", "names"),
    [
        ({"printer.cfg": "[scanner]\n{2}[mcu toolhead]\n{1}"}, ["toolhead", "scanner"]),
        ({"printer.cfg": "[scanner]\n{2}[idm]\n{3}[mcu toolhead]\n{1}"}, ["toolhead", None]),
        (
            {"printer.cfg": "[include a/**/*.cfg]\n[mcu feeder]\n{2}", "a/b.cfg": "[mcu toolhead]\n{1}"},
            ["toolhead", "feeder"],
        ),
        (
            {"printer.cfg": "[include a/**/*.cfg]\n", "a/b.cfg": "[mcu x]\n{1}", "a/c/d.cfg": "[mcu y]\n{2}"},
            [None, None],
        ),
        ({"printer.cfg": "[include gone.cfg]\n[mcu feeder]\n{2}"}, [None, None]),
        ({"printer.cfg": "[c]\nid: 0a\n[mcu a]\ncanbus_uuid: ${{c.id}}\n[mcu b]\n{2}"}, ["a", "b"]),
    ],
)
def test_nodes_are_numbered_as_klippy_does_or_not_at_all(tmp_path, files, names):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text.format(*(f"canbus_uuid: 00000000000{n}\n" for n in range(4))))
    result = diagnose(tmp_path, since(frames_of("short"), 15, 16), "--config", tmp_path / "printer.cfg")
    assert [each["name"] for each in result["nodes"]] == names


def test_a_dictionary_with_another_clock_rate_is_refused(tmp_path):
    document = json.loads((CAPTURES / "lab-a.dict").read_text())
    document["config"]["CLOCK_FREQ"] = int(A.frequency * 1.2)
    (given := tmp_path / "other.dict").write_text(json.dumps(document))
    result = diagnose(tmp_path, shifted(since(frames_of("short"), 14), -14), "--dict", f"4={given}")
    assert (alarms(result), node(result, 4)["mcu"], finding(result, "dictionary_mismatch")["node"]) == ({}, None, 4)


def test_a_katapult_image_is_called_one(tmp_path):
    (image := tmp_path / "katapult.bin").write_bytes(bytes(range(256)) + b"CanBoot!" + encoded(1, 2, 3))
    assert "this is the Katapult bootloader" in klipsniff("analyze", sample("short"), "--dict", image, status=2).err
