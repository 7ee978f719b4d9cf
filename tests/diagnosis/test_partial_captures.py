"""Captures that begin late, were joined or were damaged get the right verdict, or an honest one."""

import random

import pytest
from simulation import Printer
from support import CAPTURES, alarms, analyze, decode, klipsniff, sample, seeds, text_of, told
from wire import Frame, frames_of, save, shifted, since

DICTIONARIES = ("--dict", CAPTURES / "lab-a.dict", "--dict", CAPTURES / "lab-b.dict")


def of_text(tmp_path, lines, *options):
    (capture := tmp_path / "capture").write_text("".join(f"{line}\n" for line in lines))
    return analyze(capture, "--no-cache", *options)


@pytest.mark.parametrize(
    ("name", "start", "options", "code"),
    [
        ("host-stalled", 12.2, (), "host_stalled"),
        ("homing-timeout", 13.0, DICTIONARIES, "homing_timeout"),
        ("node-unplugged", 17.5, DICTIONARIES, "node_silent"),
        ("node-unplugged", 19.0, (), "node_silent"),
        ("short", 8.0, DICTIONARIES, None),
        ("long-print", 100.0, (), None),
    ],
)
def test_a_late_start(tmp_path, name, start, options, code):
    assert of_text(tmp_path, since(frames_of(name), start), *options)["verdict"]["cause"] == code


def test_a_flash_begun_or_broken_inside_any_block_invents_no_swap(tmp_path):
    frames = since(frames_of("katapult-retry"), 0, 4.78)
    for start in range(30, 70):
        assert alarms(of_text(tmp_path, frames[start:])) == {}, start
        assert "frames_reordered" not in alarms(of_text(tmp_path, frames[:start] + frames[start + 1 :])), start


@pytest.mark.parametrize("seed", seeds(12))
def test_an_idle_node_that_is_unplugged_needs_no_dictionary(tmp_path, seed):
    printer = Printer(seed, seconds=9, steps=3)
    printer.unplug(3 + random.Random(seed).random(), 5)
    assert alarms(of_text(tmp_path, since(printer.run(), 2))) == {"node_silent": 1}


def test_a_frozen_bus_shows_without_lead_times(tmp_path):
    printer = Printer(1, seconds=8)
    printer.stall_bus(4.1, 1.2)
    verdict = of_text(tmp_path, since(printer.run(), 2.2), *DICTIONARIES)["verdict"]
    assert (verdict["cause"], verdict["certainty"], verdict["bus_at_fault"]) == ("late_command", "shown", True)


def test_a_line_that_cannot_be_read_is_not_blamed_on_the_bus(tmp_path):
    lines = text_of(sample("short")).splitlines()
    for place in random.Random(0).sample(range(1500, len(lines)), 30):
        lines[place] = "[... snip ...]"
    result = of_text(tmp_path, lines)
    assert (alarms(result), [node["bytes_invalid"] for node in result["nodes"]]) == ({}, [0, 0])
    cut = of_text(tmp_path, [line[:56] for line in lines])
    assert f"{cut['capture']['skipped_lines']:,}" in cut["verdict"]["summary"].split()


def test_two_captures_in_one_file(tmp_path):
    result = of_text(tmp_path, frames_of("short") + frames_of("reordered-by-kernel"))
    assert alarms(result) == {"frames_reordered": 4}
    assert "line 9875" in result["notes"][0]


@pytest.mark.parametrize("start", [9, 12.5, 14])
def test_the_later_part_of_a_joined_capture_starts_afresh(tmp_path, start):
    """It has no connect, so nothing but the join shows that its clocks and its sequence numbers are others."""
    later = since(frames_of("short"), start)
    capture = save(tmp_path / "capture", [*frames_of("short"), *shifted(later, -start)])
    assert analyze(capture)["findings"] == []
    assert decode(capture, "--where", "lead_time < 0 or retransmit") == []


def test_joined_captures_are_kept_apart_in_time(tmp_path):
    frames = frames_of("short")
    once, thrice = (of_text(tmp_path, frames * copies) for copies in (1, 3))
    assert thrice["capture"]["duration"] == pytest.approx(3 * once["capture"]["duration"])
    assert thrice["buses"][0]["load_mean"] == once["buses"][0]["load_mean"] < thrice["buses"][0]["load_peak"]
    assert (alarms(thrice), "and at 1 more" in thrice["notes"][0]) == ({}, True)
    times = [row["time"] for row in decode(tmp_path / "capture", "--frames")]
    assert times == sorted(times)


def test_one_damaged_timestamp_moves_no_other_frame(tmp_path):
    frames = frames_of("short")
    whole = of_text(tmp_path, frames)
    frames[8000] = Frame(0.0, frames[8000].id, frames[8000].data)
    result = of_text(tmp_path, frames)
    assert (result["capture"]["duration"], alarms(result)) == (whole["capture"]["duration"], {})


def test_a_capture_of_one_direction_does_not_clear_the_bus(tmp_path):
    result = of_text(tmp_path, [frame for frame in frames_of("homing-timeout") if frame.id & 1])
    assert "The capture lacks the host's frames" in told(result)


def test_timestamps_that_a_spreadsheet_rounded_are_ignored(tmp_path):
    result = of_text(tmp_path, [Frame(round(frame.time), frame.id, frame.data) for frame in frames_of("short")])
    assert (alarms(result), result["capture"]["duration"]) == ({}, None)
    assert "rounded too far" in result["notes"][0]


def test_a_query_alone(tmp_path):
    assert "38b83564c7b2, d7ee4823db7f" in told(of_text(tmp_path, frames_of("short")[:3]))


def test_names_from_another_printer_get_a_note():
    result = analyze(sample("short"), "--klippy-log", CAPTURES / "host-stalled.klippy.log.gz")
    assert "same printer" in result["notes"][0]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["report", "-o", "head.cfg", "--format", "html", "--config", "printer.cfg"], "one of the inputs"),
        (["report", "-o", "report.pdf"], "end the name with .html"),
        (["export", "-o", ""], "an argument is empty"),
        (["export", "-o", "a.csv", "--message", "clock", "--name", "x"], "leave out --name"),
        (["plot", "-o", "a.png", "--plot", "incident", "--start", "1"], "both --start and --end"),
    ],
)
def test_arguments_that_would_lose_something_are_refused(tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "printer.cfg").write_text("[include head.cfg]\n")
    (tmp_path / "head.cfg").write_text("[mcu]\ncanbus_uuid: 1\n")
    capture = save(tmp_path / "capture", frames_of("short")[:50])
    assert words in klipsniff(arguments[0], capture, *arguments[1:], status=2).err
    assert len(list(tmp_path.iterdir())) == 3
