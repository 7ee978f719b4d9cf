"""`klipsniff compare`: two recordings, and many prints."""

import json
import random
from dataclasses import replace

import numpy as np
import pytest
from logs import PRINT, printing, start, stats
from support import ROOT, klipsniff, sample
from wire import Frame, frames_of, save

from klipsniff.printer.config import Config
from klipsniff.traffic.comparison import compare
from klipsniff.traffic.recordings import Link, Recording
from klipsniff.traffic.trend import trend_of


def result(*arguments):
    return json.loads(klipsniff("compare", *arguments, "--json").out)


def changes(*arguments, kinds=("better", "worse", "changed")):
    found = result(*arguments)["changes"]
    return [
        (each["name"], each["subject"] or each["measure"], each["change"]) for each in found if each["change"] in kinds
    ]


def a_print(seconds, errors=(), day=1, first=101):
    """`errors`: the seconds in which the head counts some."""
    lines = (stats(first + n, rx_error=sum(each <= n for each in errors)) for n in range(seconds))
    return (
        start(day) + PRINT + "".join(line.replace("sysload", f"sd_pos={n} sysload") for n, line in enumerate(lines, 1))
    )


@pytest.fixture
def log(tmp_path):
    def saved(text, name=None):
        (path := tmp_path / (name or f"{len(list(tmp_path.iterdir()))}.log")).write_text(text)
        return path

    return saved


def test_many_bursts_and_then_none(log):
    bad, good = log(a_print(600, range(20, 600, 50))), log(a_print(600))
    assert changes(bad, good) == [("head", "node_errors", "better")]
    assert changes(good, bad) == [("head", "node_errors", "worse")]
    assert changes(bad, bad) == []
    assert klipsniff("compare", bad, good).out.startswith("Better: CAN errors of head.")


def test_one_long_burst_is_one_event(log):
    assert changes(log(a_print(600, range(20, 32))), log(a_print(600))) == []


def test_a_print_of_the_length_that_it_asks_for_settles_it(log):
    before = log(a_print(300, [20, 100, 180, 260]))
    (open_question,) = [each for each in result(before, log(a_print(60)))["changes"] if each["change"] == "unknown"]
    seconds = open_question["seconds_to_settle"]
    assert changes(before, log(a_print(seconds))) == [("head", "node_errors", "better")]
    assert changes(before, log(a_print(int(seconds / 1.3)))) == []
    assert "minutes would settle the CAN errors of head" in " ".join(
        klipsniff("compare", before, log(a_print(60))).out.split()
    )


def test_a_quiet_hour_with_no_traffic_proves_nothing(log):
    idle = start() + "".join(
        stats(101).replace("101.0", f"{101 + n}.0").replace("=90900", f"={90900 + n}") for n in range(3600)
    )
    assert changes(log(a_print(600, range(20, 600, 50))), log(idle), kinds=["better"]) == []


def test_boards_are_matched_by_uuid_and_then_by_name(log):
    bad = a_print(600, range(20, 600, 50))
    assert ("tool", "node_errors", "better") in changes(log(bad), log(a_print(600).replace("head", "tool")))
    replaced = changes(log(bad), log(a_print(600).replace("0102030405aa", "0102030405bb")))
    assert {("head", "node_errors", "better"), ("head", "uuid", "changed")} <= set(replaced)


def test_boards_are_never_matched_by_node_id(tmp_path):
    def swapped(frame):
        if frame.id == 0x3F0 and len(frame.data) == 8:
            return replace(frame, data=frame.data[:7] + bytes([frame.data[7] ^ 1]))
        return replace(frame, id=frame.id ^ 2) if 0x108 <= frame.id <= 0x10B else frame

    found = result(sample("short"), save(tmp_path / "capture", map(swapped, frames_of("short"))))["changes"]
    assert {each["change"] for each in found if each["measure"] != "load"} == {
        "same"
    }  # other ids have other stuff bits
    assert len({each["uuid"] for each in found} - {None}) == 2
    nameless = result(sample("short"), save(tmp_path / "rest", frames_of("short")[2000:]), "--no-cache")
    assert "were not compared" in nameless["notes"][0]


def test_firmware_and_config(log):
    after = (
        printing()
        .replace("v0.12.0", "v0.13.0")
        .replace("[mcu head]", "[fan]\npin = PA1\n[mcu head]\npassword = hunter2")
    )
    given = log(printing()), log(after)
    assert changes(*given) == [
        ("mcu", "version", "changed"),
        ("head", "version", "changed"),
        (None, "[mcu head] password", "changed"),
        (None, "[fan]", "changed"),
    ]
    posted = klipsniff("compare", *given, "--format", "markdown").out
    assert ("v0.13.0" in posted, "hunter2" in posted) == (True, False)


def test_round_trips(log):
    slow = printing().replace("srtt=0.001", "srtt=0.006")
    assert changes(log(printing()), log(slow)) == [("mcu", "round_trip", "worse"), ("head", "round_trip", "worse")]
    assert changes(log(printing()), log(printing().replace("srtt=0.001", "srtt=0.002"))) == []  # it is rounded so


def test_captures(tmp_path):
    frames = frames_of("long-print")
    errors = [Frame(time, 0x20000088, bytes([0, 0, 2, 0, 0, 0, 0, 0])) for time in range(10, 200, 15)]
    worse = save(tmp_path / "capture", sorted([*frames, *errors], key=lambda frame: frame.time))
    assert changes(sample("long-print"), worse) == [(None, "error_frames", "worse")]


def test_a_capture_with_holes_is_no_worse_link(tmp_path):
    holed = save(tmp_path / "capture", [each for each in frames_of("long-print") if not 9 < each.time % 10 < 9.3])
    assert changes(sample("long-print"), holed, kinds=["worse"]) == []


def test_flights():
    found = result(ROOT / "tests/stored/flight-2", ROOT / "tests/stored/flight-3")
    assert (found["before"]["source"], found["after"]["source"]) == ("capture", "log")
    assert "measure round trips and load in different ways" in " ".join(found["notes"])


@pytest.mark.parametrize(
    ("errors", "found"),
    [
        ("....xxxx", [("2024-07-05", "worse")]),
        ("xxx.....", [("2024-07-04", "better")]),
        ("..xxx...", [("2024-07-03", "worse"), ("2024-07-06", "better")]),
        ("....x...", []),
        (".x...xxx", [("2024-07-06", "worse")]),
        ("xxxxxxxx", []),
    ],
)
def test_the_day_on_which_a_link_changed(log, tmp_path, errors, found):
    for day, mark in enumerate(errors, 1):
        log(a_print(400, range(9, 400, 30) if mark == "x" else (), day), f"klippy.log.2024-07-0{day}")
    log("2024-07-01 10:00:00,123 [server.py] Starting Moonraker\n", "moonraker.log")
    trend = result(tmp_path)
    assert [each["date"][:10] for each in trend["prints"]] == [f"2024-07-0{day}" for day in range(1, 9)]
    assert [(each["date"][:10], each["change"]) for each in trend["changes"]] == found


def test_each_print_has_one_row_though_it_goes_past_midnight(log, tmp_path):
    two = a_print(100) + a_print(100, first=500).removeprefix(start())
    evening, night = two[: two.index("Stats 550.0")], two[two.index("Stats 550.0") :]
    log(evening, "klippy.log.2024-07-01")
    log(
        f"Git version: 'v0.12.0'\n=============== Log rollover at Tue Jul  2 00:00:00 2024 ===============\n{night}",
        "klippy.log",
    )
    assert [each["seconds"] for each in result(tmp_path)["prints"]] == [100, 100]
    klipsniff("compare", tmp_path, "--plot", plot := tmp_path / "trend.svg")
    assert "bursts an hour" in plot.read_text()


def test_what_cannot_be_compared(log, tmp_path):
    assert "holds no klippy.log" in klipsniff("compare", tmp_path, status=2).err
    assert "has no Stats lines" in klipsniff("compare", log(start()), log(printing()), status=2).err
    assert "no such file" in klipsniff("compare", log(printing()), tmp_path / "gone", status=2).err


def simulated(generator, bursts_per_hour, burst_seconds):
    """Three boards. A burst has a random length, and shows in all of a board's counters."""
    seconds, links = generator.choice([120, 600, 3600, 5 * 3600]), []
    for name in "abc":
        times, time = [], 0
        while (time := time + generator.expovariate(bursts_per_hour / 3600)) < seconds:
            length = int(generator.expovariate(1 / burst_seconds))
            times += [int(time) + n for n in range(length + 1) if not n or generator.random() < 0.7]
        errors = dict.fromkeys(("resends", "invalid_bytes", "node_errors"), np.array(sorted(times), float))
        trips = 0.002 * np.exp(np.cumsum([generator.gauss(0, 0.02) for _ in range(60)]))
        megabytes = seconds * generator.uniform(0.001, 0.004)
        links.append(Link("can0", None, name, None, False, seconds, megabytes, errors, {"round_trip": trips}))
    return Recording("", "log", seconds, links, Config(), {})


def share_called_different(trials, rates, burst_seconds):
    generator = random.Random(1)
    found = (compare(*(simulated(generator, rate, burst_seconds) for rate in rates)).changes for _ in range(trials))
    return sum(any(each.change in ("better", "worse") for each in own) for own in found) / trials


@pytest.mark.parametrize(
    ("rate", "burst_seconds"),
    [(3, 10), *(pytest.param(*each, marks=pytest.mark.slow) for each in ((1, 1), (10, 3), (60, 3), (20, 10), (3, 60)))],
)
def test_equal_links_are_seldom_called_different(rate, burst_seconds):
    assert share_called_different(200, (rate, rate), burst_seconds) < 0.05


def test_a_link_that_is_thirty_times_worse_is_mostly_found():
    assert share_called_different(100, (2, 60), 3) > 0.5


def test_a_steady_link_seldom_gets_a_day():
    generator = random.Random(1)
    assert sum(bool(trend_of([simulated(generator, 5, 5) for _ in range(12)]).changes) for _ in range(100)) < 5
