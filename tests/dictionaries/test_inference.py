"""Names from behaviour alone."""

import itertools
import random

import pandas as pd
import pytest
from pages import data_of
from support import CAPTURES, alarms, analyze, decode, finding, klipsniff, messages, sample, seeds, told
from wire import Firmware, Script, encoded, frames_of, save, shifted, since

import klipsniff as api
from klipsniff.decoding.knowledge import Knowledge
from klipsniff.printer.printer import Printer
from klipsniff.sources.capture import FrameSource
from klipsniff.sources.frames import Frame, Frames, Origin

A = Firmware.lab("a")
LOG = CAPTURES / "host-stalled.klippy.log.gz"
NUMBERED = ("static_string_id", "canbus_bus_state")


def begun_at(tmp_path, name, start, end=1e9):
    return save(tmp_path / "capture", shifted(since(frames_of(name), start, end), -start))


def named(rows):
    found = [row for row in rows if row["kind"] in ("command", "response")]
    return [(row["line"], row["name"], {k: v for k, v in row["params"].items() if k not in NUMBERED}) for row in found]


@pytest.mark.parametrize("seed", seeds(3))
@pytest.mark.parametrize("name", ["short", "host-stalled", "homing-timeout", "node-unplugged", "reordered-by-kernel"])
@pytest.mark.slow
def test_nearly_every_message_is_named_and_none_wrongly(tmp_path, name, seed):
    capture = begun_at(tmp_path, name, random.Random(f"{name}{seed}").uniform(4, 10))
    klipsniff("dict", "extract", sample(name), "-o", tmp_path / "real")
    real, rows = decode(capture, "--dict", tmp_path / "real"), decode(capture)
    rest = iter(named(real))
    assert all(each in rest for each in named(rows))
    assert len(named(rows)) > 0.95 * len(named(real))
    assert ({row["inferred"] for row in rows if row["name"]}, {row["inferred"] for row in real}) == ({True}, {False})
    inferred, known = analyze(capture), analyze(sample(name), "--no-cache")
    assert [inferred["verdict"][key] for key in ("cause", "node")] == [
        known["verdict"][key] for key in ("cause", "node")
    ]
    assert [node["clock_freq"] for node in inferred["nodes"]] == [50_000_000, 40_000_000]


def test_it_is_marked_everywhere_never_kept_and_can_be_turned_off(tmp_path, empty_home):
    capture = begun_at(tmp_path, "short", 9)
    for arguments in (["decode"], ["decode", "--frames"]):
        assert "[inferred]" in klipsniff(*arguments, capture).out
    assert data_of(klipsniff("report", capture, "-o", "-").out)["pieces"][0]["packets"]["inferred"].any()
    klipsniff("export", capture, "-o", tmp_path / "messages.csv")
    assert pd.read_csv(tmp_path / "messages.csv").query("kind == 'command'").inferred.all()
    assert "no dictionary for board 4 and board 5" in analyze(capture)["verdict"]["summary"]
    assert not list(empty_home.rglob("*.dict"))
    assert "no complete connect" in klipsniff("dict", "extract", capture, "-o", tmp_path, status=2).err
    assert messages(decode(capture, "--no-infer")) == {}
    assert not any(row.inferred for row in api.iter_rows(capture, infer=False))
    assert klipsniff("analyze", capture, "--no-infer").out.startswith("No fault found on the CAN bus\n")


def test_the_log_gives_the_reason_that_the_traffic_only_suggests(tmp_path):
    capture = begun_at(tmp_path, "host-stalled", 12)
    assert '"Timer too close" (suspected)' in analyze(capture)["verdict"]["summary"]
    assert '"Timer too close" at' in analyze(capture, "--klippy-log", LOG)["verdict"]["summary"]
    rows = decode(capture, "--klippy-log", LOG, "--name", "shutdown", "--node", 5)
    assert [row["params"]["static_string_id"] for row in rows] == ["Timer too close"]


def idling(each_tick=lambda script, ticks: None, reading=lambda time: 20_000, seconds=12):
    """A node with a thermistor, polled for its clock."""
    script, next_poll = Script(), 0.1
    for step in range(int(seconds * 10)):
        if next_poll < step / 10 + 0.05:
            script.time, next_poll = next_poll, next_poll + 0.984
            script.exchange(A.message("get_clock"), A.message("clock", ticks(script.time)))
        script.time = step / 10 + 0.05
        if step % 3 == 0:
            script.report(
                A.message("analog_in_state", 2, ticks(script.time + 0.29), reading(step / 10).to_bytes(2, "little"))
            )
        each_tick(script, step)
    return script


def ticks(time):
    return round((time + 20) * A.frequency) & 0xFFFFFFFF


LOOKALIKES = {
    "a probe's stream": lambda script, step: script.report(encoded(90, ticks(script.time), 4_000_000 + step, 1800)),
    "a counter that is polled": lambda script, step: step % 10 or script.exchange(encoded(90), encoded(91, step * 7)),
    "a sensor being started": lambda script, step: (
        step % 9 or script.exchange(encoded(90, 7, ticks(script.time + 0.1), 80_000))
    ),
    "a slow thermometer": lambda script, step: (
        step % 30 or script.report(encoded(90, 7, ticks(script.time + 3), 21_000))
    ),
    "settings of four numbers": lambda script, step: script.exchange(encoded(90, 1, 5000, 20, 3)),
    "a status of two numbers": lambda script, step: step != 50 or script.report(encoded(90, ticks(script.time), 4)),
    "a command that is ignored": lambda script, step: step % 10 or script.exchange(encoded(90)),
    "a reply to each command": lambda script, step: script.exchange(encoded(90, 3), encoded(91, 3)),
}


@pytest.mark.parametrize("name", LOOKALIKES)
def test_a_vendors_message_that_looks_like_ours_gets_no_name(tmp_path, name):
    capture = save(tmp_path / "capture", idling(LOOKALIKES[name]).frames)
    assert {row["name"] for row in decode(capture)} == {None, "get_clock", "clock", "analog_in_state"}
    assert alarms(analyze(capture)) == {}


def test_one_block_that_does_not_fit_takes_a_name_back(tmp_path):
    script = idling(seconds=400).report(A.message("analog_in_state", 2, 5, 7, 7))
    assert {row["name"] for row in decode(save(tmp_path / "capture", script.frames))} == {None, "get_clock", "clock"}


@pytest.mark.parametrize(("total", "suspected"), [(12, True), (32_755, True), (20_000, False)])
def test_a_reading_at_the_rail_suggests_the_reason(tmp_path, total, suspected):
    script = idling(reading=lambda time: total if time > 10 else 20_000, seconds=11.1)
    script.time = 11.15
    script.report(A.message("shutdown", ticks(11.15), 26))
    verdict = analyze(save(tmp_path / "capture", script.frames))["verdict"]
    assert (verdict["cause"], verdict["bus_at_fault"]) == ("mcu_shutdown", False if suspected else None)
    assert ('"ADC out of range" (suspected)' in told(verdict)) == suspected


@pytest.mark.parametrize("way", ["--no-infer", "no timestamps"])
def test_a_node_that_has_evidently_shut_down_is_never_all_clear(tmp_path, way):
    script = idling()
    script.exchange(A.message("queue_step", 1, 900, 9, 0) * 6, *[A.message("is_shutdown", 26)] * 6)
    capture = save(tmp_path / "capture", script.frames)
    if way == "no timestamps":
        capture.write_text("".join(line.partition(")")[2] for line in capture.open()))
    verdict = analyze(capture, *[way] * way.startswith("--"))["verdict"]
    assert (verdict["cause"], "as a stopped board does" in told(verdict)) == ("mcu_shutdown", True)


def test_on_a_stream_names_start_once_the_evidence_is_in():
    frames = [
        Frame(each.time, line, 0, each.id, 0, each.data) for line, each in enumerate(since(frames_of("short"), 6), 1)
    ]
    batches = (Frames.of(list(own)) for _, own in itertools.groupby(frames, lambda each: each.time // 0.14))
    pipeline = Knowledge(Printer(), [], [], False, print).pipeline(FrameSource(Origin("bus", buses=["can0"]), batches))
    counts = [(len(batch.messages), int(batch.undecoded.sum())) for batch in pipeline]
    assert counts[0][0] == 0
    named_late, undecoded_late = map(sum, zip(*counts[len(counts) // 3 :], strict=True))
    assert undecoded_late < named_late / 40


def test_a_suspected_stop_that_follows_from_a_lost_node_is_no_alarm_of_its_own(tmp_path):
    result = analyze(save(tmp_path / "capture", since(frames_of("node-unplugged"), 12.6)))
    assert set(alarms(result)) == {"node_silent"}
    assert finding(result, "mcu_shutdown")["caused_by"] == "node_silent"


def test_a_refused_dictionary_is_named_although_inference_gives_names(tmp_path):
    result = klipsniff("decode", begun_at(tmp_path, "short", 9), "--dict", f"5={CAPTURES / 'lab-d.dict'}")
    assert "node 5: Its traffic does not fit" in result.err
