"""`klipsniff traffic`: usage, replies and headroom."""

import json
import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from logs import printing
from pages import words_of
from support import STALLED, TOOLHEAD, analyze, corpus, decode, klipsniff, sample, seeds
from wire import Firmware, Frame, Script, block, frames_of, save

import klipsniff as api
from klipsniff.sources import chunks
from klipsniff.traffic.arbitration import HOST, Offered, Replay, waits_of

LAB = Firmware.lab("a")


def traffic(*arguments):
    return json.loads(klipsniff("traffic", *arguments, "--json").out)


def headroom(*arguments):
    return {each["bitrate"]: each for each in traffic(*arguments)["headroom"]}


def total(report, figure, **wanted):
    return sum(each[figure] for each in report["usage"] if wanted.items() <= each.items())


@pytest.mark.parametrize("given", [TOOLHEAD, STALLED, [sample("reordered-by-kernel")], [sample("node-unplugged")]])
def test_usage_counts_every_row_and_all_the_load(given):
    report, bus = traffic(*given), analyze(*given)["buses"][0]
    rows = Counter(
        (row["node"], row["object_name"], row["name"]) for row in decode(*given, "--kind", "command,response")
    )
    for (node, object_name, name), count in rows.items():
        assert total(report, "count", node=node, object_name=object_name, name=name) == count
    assert total(report, "load") == pytest.approx(bus["load_mean"], rel=0.005)
    assert total(report, "load_peak") == pytest.approx(report["buses"][0]["load_peak"], abs=0.001)
    assert sum(report["buses"][0]["parts"].values()) == pytest.approx(1, abs=0.001)


def test_the_report_does_not_depend_on_how_the_file_is_read(monkeypatch):
    whole = traffic(*TOOLHEAD)
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 9000)
    pieces = traffic(*TOOLHEAD)
    assert (pieces["replies"], pieces["buses"][0]["peak_time"]) == (whole["replies"], whole["buses"][0]["peak_time"])
    for own, other in zip(pieces["headroom"], whole["headroom"], strict=True):
        assert (own["limit"], own["load_peak"]) == (other["limit"], other["load_peak"])
        assert own["wait_max"] == pytest.approx(other["wait_max"], rel=0.1)


def test_payload_framing_acks_resends_and_other_devices(tmp_path):
    script = Script().connect(LAB).wait(1)
    start = script.time
    command = LAB.message("set_next_step_dir", 1, 1)  # 3 bytes, so its block fills one frame
    for _ in range(10):
        script.exchange(command).wait(0.1)
    script.send(block(script.seq, command)).wait(0.03).exchange(command).raw(0x050, bytes(8)).wait(1).raw(0x050, b"")
    report = traffic(save(tmp_path / "capture", script.frames), "--start", start)
    assert {each["kind"]: (each["count"], each["bytes"]) for each in report["usage"]} == {
        "command": (11, 33),
        "resend": (1, 3),
        "ack": (11, 55),
        "foreign": (2, 8),
    }
    # Less the stuff bits, a frame has 47 bits and 8 for each byte.
    bits = {"payload": 11 * 24, "framing": 11 * 87, "acks": 11 * 87, "resends": 111, "other": 111 + 47}
    shares = {part: own / sum(bits.values()) for part, own in bits.items()}
    assert report["buses"][0]["parts"] == pytest.approx(shares, abs=0.015)


def test_the_busiest_moment_is_not_a_start():
    report = traffic(sample("short"))
    assert total(report, "load_peak", name="identify_response") == 0 < total(report, "load_peak", name="queue_step")
    assert report["buses"][0]["load_peak"] < analyze(sample("short"))["buses"][0]["load_peak"]


def test_a_filter_and_a_span():
    whole, chosen = traffic(*TOOLHEAD), traffic(*TOOLHEAD, "--where", "object_name == adxl345")
    assert {each["object_name"] for each in chosen["usage"]} == {"adxl345"}
    assert total(chosen, "load") == pytest.approx(total(whole, "load", object_name="adxl345"), rel=0.001)
    assert [each["query"] for each in chosen["replies"]] == ["query_adxl345_status"]
    measuring = traffic(*TOOLHEAD, "--start", 2, "--end", 2.5)
    assert total(measuring, "load", object_name="adxl345") == pytest.approx(0.30, abs=0.02)
    assert "nearest name" in klipsniff("traffic", *TOOLHEAD, "--where", "objekt", status=2).err
    assert klipsniff("traffic", *TOOLHEAD, "--start", 9999).out == "Note: No traffic passes the filters.\n"


@pytest.mark.parametrize("echo_is_late", [False, True])
def test_replies_and_those_that_never_came(tmp_path, echo_is_late):
    script = Script().connect(LAB)
    for second in range(40):
        script.wait(1).send(block(script.seq, LAB.message("get_clock"))).wait(0.02 if second == 7 else 0.002)
        script.seq += 1
        script.answer(block(script.seq, b"" if second in (3, 4) else LAB.message("clock", second)))
        if echo_is_late and second > 9:
            script.frames[-2:] = script.frames[-1], replace(script.frames[-2], time=script.time)
    script.wait(1).send(block(script.seq, LAB.message("get_clock")))  # its reply may come after the end
    reply, _ = traffic(save(tmp_path / "capture", script.frames))["replies"]
    assert (reply["query"], reply["response"], reply["count"], reply["unanswered"]) == ("get_clock", "clock", 38, 2)
    assert (reply["median"], reply["max"]) == pytest.approx((0.0021, 0.0201), abs=0.0003)


def offered(*frames):
    """Each is its time, its id and its sender. All have 100 bits."""
    times, ids, senders = map(np.array, zip(*frames, strict=True))
    return Offered(times.astype(float), np.full(len(frames), 100), ids, senders, np.full(len(frames), np.inf))


def test_the_lowest_id_wins_but_the_host_keeps_its_order():
    frames = offered((0, 0x300, 0x300), (0.1, 0x10A, HOST), (0.1, 0x108, HOST), (0.2, 0x109, 0x109))
    assert waits_of(frames, 100, 0).tolist() == pytest.approx([0, 1.9, 2.9, 0.8])


def test_the_host_stops_for_an_ack_when_the_window_is_full():
    frames = offered(*[(0, 0x108, HOST)] * 100, (0, 0x109, 0x109))
    assert waits_of(frames, 100, 0)[-1] == 29  # 192 bytes, with their framing


@pytest.mark.parametrize("seed", seeds(5))
def test_playing_only_the_longest_stretches_finds_the_longest_wait(seed):
    generator, frames = random.Random(seed), []
    for burst in range(300):
        ids = generator.choices([0x108, 0x109, 0x10A, 0x10B], [8, 1, 4, 1], k=int(generator.expovariate(1 / 40)))
        frames += [(burst + place * 1e-4, each, each if each & 1 else HOST) for place, each in enumerate(ids)]
    replay, all_frames = Replay(250_000, is_crowded=True), offered(*frames)
    for start in range(0, len(frames), 1000):
        replay.add(all_frames.take(slice(start, start + 1000)), np.zeros((2, 0)), is_last=start + 1000 >= len(frames))
    assert replay.wait_max == pytest.approx(waits_of(all_frames, 250_000, 0).max(), rel=0.05)


def test_added_load():
    plain, more = headroom(sample("short")), headroom(sample("short"), "--add", "accelerometer,eddy")
    assert more[1_000_000]["load_mean"] - plain[1_000_000]["load_mean"] == pytest.approx(0.30 + 0.03, abs=0.01)
    assert [plain[250_000]["fits"], more[250_000]["limit"], more[1_000_000]["fits"]] == [True, "load", True]
    twice = headroom(sample("short"), "--add", "5")[500_000]["load_mean"] - plain[500_000]["load_mean"]
    assert twice == pytest.approx(2 * total(traffic(sample("short")), "load", node=5), rel=0.02)
    assert "has no traffic" in klipsniff("traffic", sample("short"), "--add", "9", status=2).err
    assert "accelerometer, eddy or a board" in klipsniff("traffic", sample("short"), "--add", "edy", status=2).err


@pytest.mark.parametrize(("during", "limit"), [("trsync_set_timeout", "homing"), ("nothing", None)])
def test_a_burst_matters_only_during_a_homing(tmp_path, during, limit):
    times = [row["time"] for row in decode(sample("short"), "--name", during)]
    start = times[len(times) // 2] if times else 1.5
    burst = [Frame(start + place * 0.00012, 0x050, bytes(range(8))) for place in range(30)]
    frames = sorted([*frames_of("short"), *burst], key=lambda frame: frame.time)
    rates = headroom(save(tmp_path / "capture", frames))
    assert (rates[250_000]["limit"], rates[1_000_000]["limit"]) == (limit, None)


def test_a_real_slow_bus():
    capture = corpus("../cases/printers/overload/mycanlog.gz")
    assert headroom(capture)[250_000]["limit"] == "load"
    assert headroom(capture, "--end", 11)[250_000]["fits"] is True
    assert "Klipper may have had more to send" in " ".join(klipsniff("traffic", capture).out.split())


def test_a_lower_bitrate_points_to_traffic():
    assert "run `klipsniff traffic`" in " ".join(analyze(*TOOLHEAD, "--bitrate", "250k")["notes"])


def test_a_log_alone(tmp_path):
    (log := tmp_path / "klippy.log").write_text(printing())
    report = traffic(log, "--add", "accelerometer")
    assert [(each["node_name"], each["direction"], each["bytes"], each["load"]) for each in report["usage"]] == [
        ("head", "to_node", 29 * 900, pytest.approx(900 * 15.5e-6)),
        ("head", "from_node", 29 * 300, pytest.approx(300 * 15.5e-6)),
        ("mcu", "to_node", 29 * 900, None),
        ("mcu", "from_node", 29 * 300, None),
    ]
    assert [each["fits"] for each in report["headroom"]] == [False, None, None]
    assert "need a capture" in klipsniff("traffic", log, "--where", "oid").out


def test_the_log_and_the_capture_of_one_print_agree():
    assert total(traffic(STALLED[2]), "load") == pytest.approx(total(traffic(*STALLED), "load"), rel=0.3)


def test_without_timestamps_there_are_only_shares(tmp_path):
    (capture := tmp_path / "capture").write_text("".join(f"{str(each)[14:]}\n" for each in frames_of("short")))
    report = traffic(capture)
    assert (report["headroom"], {each["load"] for each in report["usage"]}) == ([], {None})
    assert total(report, "share") == pytest.approx(1)
    assert "no timestamps" in klipsniff("traffic", capture).out


def test_every_output_has_it(tmp_path):
    report = traffic(*TOOLHEAD)
    capture = api.open_capture(TOOLHEAD[0], config=TOOLHEAD[2])
    for name in ("usage", "replies", "headroom"):
        exported = klipsniff("export", *TOOLHEAD, "--table", name, "--format", "jsonl", "-o", "-").out
        assert list(map(json.loads, exported.splitlines())) == report[name]
        assert len(getattr(capture, name)) == len(report[name])
    assert "| adxl345 | " in klipsniff("traffic", *TOOLHEAD, "--format", "markdown").out
    assert "What fills can0" in words_of(klipsniff("report", *TOOLHEAD, "-o", "-").out)
