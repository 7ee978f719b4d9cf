"""One verdict from all the evidence, the same by every way in."""

import dataclasses
import json

import pytest
from logs import LOST, printing
from simulation import Printer
from support import CAPTURES, ROOT, analyze, corpus, finding, klipsniff, sample, text_of, told
from wire import frames_of, save, since

import klipsniff as api

LOG = CAPTURES / "host-stalled.klippy.log.gz"


@pytest.mark.parametrize(
    "path",
    [ROOT / "tests/stored/doctor-1.zip", ROOT / "tests/stored/flight-2", LOG, sample("host-stalled")],
    ids=lambda path: path.name,
)
def test_the_command_and_the_python_api_agree(path):
    result, capture = analyze(path), api.open_capture(path)
    assert result["verdict"]["cause"]
    assert json.loads(json.dumps(dataclasses.asdict(capture.verdict))) == result["verdict"]
    assert list(capture.findings.code) == [each["code"] for each in result["findings"]]
    assert capture.figure("overview").axes


def test_the_verdict_gives_its_evidence_with_sources_and_lines():
    verdict = analyze(sample("host-stalled"), "--klippy-log", LOG)["verdict"]
    assert (verdict["title"], verdict["certainty"]) == ('EBBCan stopped with "Timer too close"', "shown")
    assert [each["cause"] for each in verdict["ruled_out"]] == ["bus_overloaded", "late_command"]
    assert (verdict["possible"], verdict["next_test"]) == ([], None)
    assert {each["source"] for each in verdict["seen"]} == {"capture"}
    logged = analyze(LOG)["verdict"]["seen"][0]
    assert (logged["source"], text_of(LOG).splitlines()[logged["line"] - 1][:22]) == ("log", "Transition to shutdown")


@pytest.mark.parametrize(
    "output", [["analyze"], ["report", "-o", "-"], ["report", "--format", "markdown"]], ids=" ".join
)
def test_every_output_shows_the_reasoning(output):
    verdict = analyze(sample("node-unplugged"))["verdict"]
    text = " ".join(klipsniff(*output, sample("node-unplugged")).out.split())
    for words in ("Seen", "Ruled out", "Possible", "Try first", "To be sure", *verdict["steps"]):
        assert words in text
    assert all(each["text"] in text for each in verdict["ruled_out"] + verdict["possible"])


def test_a_finding_does_not_take_the_cause_of_another_session():
    findings = analyze(corpus("../cases/printers/two-sessions/klippy.log.gz"))["findings"]
    causes = {each["title"].split('"')[-2]: each["caused_by"] for each in findings if each["code"] == "mcu_shutdown"}
    assert causes == {"Missed scheduling of next digital out event": "host_stalled", "ADC out of range": None}


def test_an_emergency_stop_does_not_hide_a_fault(tmp_path):
    stats = "Stats {0}.0: canstat_head: bus_state=active rx_error=0 tx_error={0}00 head: bytes_write=1 sysload=0.1\n"
    (log := tmp_path / "log").write_text(
        "mcu 'head': Starting CAN connect\n"
        + "".join(map(stats.format, range(100, 110)))
        + "Transition to shutdown state: Shutdown due to M112 command\n"
    )
    result = analyze(log)
    assert (result["verdict"]["cause"], [each["cause"] for each in result["failures"]]) == (
        "bus_errors",
        ["mcu_shutdown"],
    )
    assert "M112" in told(result)


def test_a_fault_that_did_not_cause_the_failure_keeps_its_advice():
    log = corpus("../cases/printers/early-errors-then-thermistor/klippy.log.gz")
    assert (analyze(log)["verdict"]["cause"], finding(analyze(log), "bus_errors")["caused_by"]) == (
        "mcu_shutdown",
        None,
    )
    assert "60 ohms" in " ".join(klipsniff("analyze", log).out.split())


@pytest.mark.parametrize("start", [9.0, 12.2])
def test_with_no_dictionary_a_stall_is_tied_to_the_shutdown(tmp_path, start):
    result = analyze(save(tmp_path / "capture", since(frames_of("host-stalled"), start)), "--no-infer")
    assert [(each["cause"], each["bus_at_fault"]) for each in result["failures"]] == [("host_stalled", False)]


@pytest.mark.parametrize("seconds", [0.9, 1.3, 2.0])
def test_a_stall_of_any_length_is_tied_to_a_shutdown_whose_reason_has_no_name(tmp_path, seconds):
    printer = Printer(0, seconds=9, steps=150)
    printer.freeze_host(5, seconds)
    result = analyze(save(tmp_path / "capture", since(printer.run(), 2.5)))
    assert result["verdict"]["cause"] == "host_stalled"
    assert {each["cause"] for each in result["failures"]} <= {"host_stalled"}


def test_a_log_of_other_runs_says_that_they_have_faults():
    assert any("Other runs in the log" in note for note in analyze(sample("short"), "--klippy-log", LOG)["notes"])


def test_a_flight_does_not_advise_the_recorder_that_made_it(tmp_path):
    (tmp_path / "findings.json").write_text("{}")
    for text in (printing() + LOST.format("head"), printing()):
        (tmp_path / "klippy.log").write_text(text)
        assert "service install" in told(analyze(tmp_path / "klippy.log"))
        assert "service install" not in told(analyze(tmp_path))
