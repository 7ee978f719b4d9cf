"""klippy.log, alone and joined with a capture."""

import bz2
import json
import random
import re
import zipfile

import pandas as pd
import pytest
from logs import LOST, dump, printing, read, start, stats
from support import CAPTURES, alarms, analyze, decode, finding, klipsniff, node, process, sample, seeds, text_of, told
from wire import frames_of, save, shifted, since

import klipsniff as api
from klipsniff.printer.log.dumps import DumpedBlock

STALLED = CAPTURES / "host-stalled.klippy.log.gz"
HEATER = "Transition to shutdown state: Heater extruder not heating at expected rate\n"
NO_PORT = "mcu 'head': Unable to open CAN port: {}\n"
LATE, TIMELY = "queue_digital_out oid=1 clock=130400000 on_ticks=0", "queue_digital_out oid=1 clock=130100000"
STEADY = [(129.5 + step / 10, "get_clock") for step in range(9)]


@pytest.mark.parametrize(
    ("text", "cause", "name", "at_fault", "words"),
    [
        (printing(), None, None, None, "no lost print in 1 start"),
        (
            printing(each=lambda n: {"tx_retries": n * 50, "bytes_retransmit": 99 * (n > 9)}),
            None,
            None,
            None,
            "no shutdown and no lost print",
        ),
        (
            printing(each=lambda n: {"bytes_invalid": 40 + 9 * (n > 9)}),
            None,
            None,
            None,
            "no shutdown and no lost print",
        ),
        (printing(each=lambda n: {"bytes_invalid": n // 9 * 20}), "frames_reordered", "head", True, "Suspected"),
        (
            printing(each=lambda n: {"bytes_retransmit": n * 190}),
            "node_missed_frames",
            "head",
            None,
            "5,510 bytes again",
        ),
        (printing(each=lambda n: {"rx_error": 7}), None, None, None, "no shutdown and no lost print"),
        (printing(each=lambda n: {"rx_error": 70 * (n > 9)}), "bus_errors", "head", None, "70 CAN bus errors"),
        (printing() + LOST.format("head"), "node_silent", "head", None, "klipsniff service install"),
        (
            printing() + "b'Got EOF when reading from device'\n" + LOST.format("mcu"),
            "other_mcu_lost",
            "mcu",
            False,
            "USB",
        ),
        (printing() + LOST.format("head") + LOST.format("mcu").split("\n")[0], "all_boards_lost", None, False, "power"),
        (
            printing() + "Got error -1 in can read: (19)No such device\n" + LOST.format("head"),
            "interface_down",
            None,
            True,
            "can0 went down",
        ),
        (printing() + HEATER, "mcu_shutdown", None, False, "not heating"),
        (
            printing(each=lambda n: {"bytes_retransmit": 900 * (n > 28)}) + HEATER,
            "mcu_shutdown",
            None,
            None,
            "sent again",
        ),
        (printing() + dump(reason="ADC out of range"), "mcu_shutdown", "head", False, "temperature sensor"),
        (printing() + dump(*STEADY, (130.49, LATE)), "mcu_shutdown", "head", False, "90 ms too late"),
        (printing() + dump((128.2, "get_clock"), (130.49, LATE)), "host_stalled", None, False, "paused for 2.3 s"),
        (
            printing() + dump((129.7, TIMELY), resent=900, rto=0.8),
            "late_command",
            "head",
            True,
            "400 ms early, but it was held up",
        ),
        (
            printing() + stats(133.5, sysload=9) + "Communication timeout during homing z\n",
            "host_stalled",
            None,
            False,
            "9.0",
        ),
        (printing() + "Communication timeout during homing z\n" * 3, "homing_timeout", None, None, "A slow host"),
        (start(1, False) + "mcu 'head': Timeout on connect\n" * 3, "node_never_answered", "head", None, "A wrong uuid"),
        (
            printing() + start(2, False) + "mcu 'head': Unable to connect\n",
            "node_never_answered",
            "head",
            None,
            "is right",
        ),
        (start(1, False) + NO_PORT.format("[Errno 19] No such device") * 2, "interface_down", None, True, "not exist"),
        (start(1, False) + NO_PORT.format("[Errno 100] Network is down") * 2, "interface_down", None, True, "is down"),
        (
            start(1, False) + NO_PORT.format("Transmit buffer full") * 2,
            "node_never_answered",
            "head",
            None,
            "acknowledged",
        ),
        ("Transition to shutdown state: Lost communication with MCU 'x'\n", "node_silent", "x", None, "not known"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_what_a_log_alone_tells_apart(tmp_path, text, cause, name, at_fault, words):
    result = read(tmp_path, text)
    verdict = result["verdict"]
    assert (verdict["cause"], verdict["name"], verdict["bus_at_fault"]) == (cause, name, at_fault)
    assert words in told(verdict)
    assert len(result["failures"]) <= 1
    assert "secret" not in klipsniff("report", tmp_path / "some.txt", "-o", "-").out.lower()


def test_a_real_log_has_the_shape_of_a_capture():
    alone, captured = analyze(STALLED), analyze(sample("host-stalled"))
    assert (alone["verdict"]["cause"], alone["verdict"]["bus_at_fault"]) == ("host_stalled", False)
    assert alone.keys() == captured.keys()
    for key in ("nodes", "buses", "findings", "failures"):
        assert alone[key][0].keys() == captured[key][0].keys()
    (failure,) = alone["failures"]
    assert (failure["error"], failure["date"]) == ("MCU 'EBBCan' shutdown: Timer too close", "2026-12-21T03:14:29")
    assert text_of(STALLED).splitlines()[failure["log_line"] - 1].startswith("Transition to shutdown")
    assert node(alone, 5)["bytes_retransmit"] == node(captured, 5)["bytes_retransmit"] == 184


def test_the_verdict_is_on_the_latest_failure_and_like_ones_fold(tmp_path):
    text = "".join(printing(day) + LOST.format("head") for day in range(1, 29)) + printing(29) + HEATER + printing(30)
    result = read(tmp_path, text)
    assert [each["cause"] for each in result["failures"]] == ["node_silent"] * 28 + ["mcu_shutdown"]
    assert result["failures"][2]["date"] == "2024-07-03T10:00:31"
    assert all(figure in result["verdict"]["summary"] for figure in ("1 time", "30.0 s"))
    out = klipsniff("analyze", tmp_path / "some.txt").out
    assert (out.count("node_silent"), "28 times since 2024-07-01" in out) == (1, True)


@pytest.mark.parametrize("way", ["crlf", "utf-16", "bz2", "zip", "rolled", "pipe"])
def test_a_log_however_it_was_saved(tmp_path, way):
    text, path = text_of(STALLED), tmp_path / "file"
    rolled = text[text.index("===== Config") :].replace("Start printer", "=== Log rollover")
    forms = {"crlf": text.replace("\n", "\r\n").encode(), "utf-16": text.encode("utf-16"), "rolled": rolled.encode()}
    path.write_bytes(forms.get(way) or bz2.compress(text.encode()))
    if way == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("logs/moonraker.log", "2024-07-01 [server.py] Starting Moonraker")
            archive.writestr("logs/klippy.log.2024-07-01", printing())
            archive.writestr("logs/klippy.log", text)
    result = (
        json.loads(process("analyze", "-", "--json", input=text.encode()).stdout) if way == "pipe" else analyze(path)
    )
    assert (result["verdict"]["cause"], result["nodes"]) == ("host_stalled", analyze(STALLED)["nodes"])
    assert analyze(sample("host-stalled"), "--klippy-log", path)["failures"][0]["error"].endswith("Timer too close")


def test_the_dumped_messages_are_those_of_the_capture(tmp_path):
    dumped = decode(STALLED, "--node", "EBBCan")
    captured = {json.dumps([row[key] for key in ("seq", "name", "params")]) for row in decode(sample("host-stalled"))}
    assert len(dumped) > 400
    assert [row for row in dumped if json.dumps([row[key] for key in ("seq", "name", "params")]) not in captured] == []
    assert dumped[0].keys() == decode(sample("katapult-retry"))[0].keys()
    klipsniff("export", STALLED, "-o", tmp_path)
    assert len(pd.read_csv(tmp_path / "messages.csv")) == len(decode(STALLED)) == len(list(api.iter_rows(STALLED)))
    assert len(klipsniff("decode", STALLED, "--format", "csv").out.splitlines()) == len(decode(STALLED)) + 1
    assert "needs a capture" in klipsniff("export", STALLED, "-o", tmp_path / "x.pcapng", status=2).err


def test_plots_and_the_python_api(tmp_path):
    klipsniff("plot", STALLED, "-o", tmp_path)
    assert {path.stem for path in tmp_path.iterdir()} == {"overview", "errors", "round-trip", "load", "host"}
    log = api.open_capture(STALLED)
    assert (log.verdict.cause, list(log.nodes.name), len(log.frames)) == ("host_stalled", ["mcu", "EBBCan"], 0)
    (marker,) = log.figure("errors").axes[-1].lines[1:]
    assert marker.get_xdata()[0] == log.failures[0].time


def test_names_and_lines_stay_text(tmp_path):
    name = "<script>\x07[red]$x$"
    (log := tmp_path / "log").write_text((printing() + LOST.format("head")).replace("head", name))
    assert "\x07" not in (out := klipsniff("analyze", log).out) and "[red]" in out
    assert "<script>\\" not in klipsniff("report", log, "-o", "-").out


@pytest.mark.parametrize("seed", seeds(40))
def test_a_damaged_log_gives_no_internal_error(tmp_path, seed):
    generator, lines = random.Random(seed), text_of(STALLED).splitlines()
    for _ in range(generator.choice([3, 30, 300])):
        at = generator.randrange(len(lines))
        junk = generator.choice(["", "nan", "-1", "9" * 30, "1e400", "\0\0", "= =", "'", "0"])
        parts = re.split(r"(\d[\d.]*)", lines[at])
        parts[generator.randrange(len(parts))] = junk
        lines[at] = generator.choice(["".join(parts), lines[at][: generator.randrange(200)], generator.choice(lines)])
    (log := tmp_path / "log").write_text("\n".join(lines))
    assert json.loads(klipsniff("analyze", log, "--json").out, parse_constant=pytest.fail)["nodes"]
    klipsniff("decode", log)
    klipsniff("analyze", sample("host-stalled"), "--klippy-log", log)


def joined(tmp_path, frames, *arguments, log=STALLED):
    return analyze(save(tmp_path / "capture", frames), "--klippy-log", log, "--no-cache", *arguments)


def test_a_capture_begun_mid_print_is_lined_up_with_its_run(tmp_path):
    whole = joined(tmp_path, frames_of("host-stalled"))
    late = joined(tmp_path, shifted(since(frames_of("host-stalled"), 9), -9))
    assert late["log"]["ties"][0]["offset"] == pytest.approx(whole["log"]["ties"][0]["offset"] - 9, abs=0.3)
    assert [(each["cause"], each["error"]) for each in late["failures"]] == [
        ("host_stalled", "MCU 'EBBCan' shutdown: Timer too close")
    ]
    assert "Timer too close" in late["verdict"]["title"]


def test_a_failed_homing_does_not_hide_a_later_stop_in_the_capture(tmp_path):
    lines = text_of(STALLED).splitlines(keepends=True)
    second_stats = [at for at, line in enumerate(lines) if line.startswith("Stats ")][1]
    lines.insert(second_stats + 1, "No trigger on stepper_x after full movement\n")
    (log := tmp_path / "log").write_text("".join(line for line in lines if "SD card print" not in line))
    result = joined(tmp_path, frames_of("host-stalled"), log=log)
    assert [each["cause"] for each in result["failures"]] == ["homing_failed", "host_stalled"]
    assert result["verdict"]["cause"] == "host_stalled"


def test_a_failure_just_after_the_capture_ended(tmp_path):
    (log := tmp_path / "log").write_text(re.sub(r"(?m)^Receive:.* clock clock.*\n", "", text_of(STALLED)))
    result = joined(tmp_path, since(frames_of("host-stalled"), 0, 13.9), log=log)
    assert (result["verdict"]["cause"], result["log"]["ties"][0]["by"]) == ("host_stalled", "the byte counters")
    assert result["verdict"]["time"] == pytest.approx(analyze(sample("host-stalled"))["verdict"]["time"], abs=0.3)
    assert "after the capture ended" in result["verdict"]["summary"]


@pytest.mark.parametrize(("error", "tied"), [(0, True), (-86400, False)])
def test_an_idle_capture_is_tied_by_its_dates(tmp_path, error, tied):
    frames = shifted(since(frames_of("host-stalled"), 0, 1.2), 1797822854.3 + error)
    assert [each["by"] for each in joined(tmp_path, frames)["log"]["ties"]] == ["their dates"] * tied


@pytest.mark.parametrize("name", ["short", "long-print", "reordered-by-kernel"])
def test_a_log_of_another_run_lends_no_failure(name):
    result = analyze(sample(name), "--klippy-log", STALLED)
    assert (result["failures"], alarms(result)) == ([], alarms(analyze(sample(name))))
    assert "The log gives only names and versions, because the capture matches no run in it." in result["notes"]


def test_a_pause_that_did_no_harm_is_info(tmp_path):
    assert finding(read(tmp_path, printing() + stats(132.4)), "host_stalled")["severity"] == "info"
    assert read(tmp_path, printing() + stats(131, buffer=0) + stats(150))["findings"] == []


def test_a_dumped_buffer_keeps_a_backslash_that_stands_before_any_byte():
    block = DumpedBlock(1, 0.0, True, 12, 0, r"spi_transfer_response oid=1 response=b'\\ \\L\x00\\x41'")
    assert block.messages()[0].params["response"] == b"\\ \\L\x00\\x41"
