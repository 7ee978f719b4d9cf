"""What the printer was doing when it failed, which sensor failed, and whether faults keep to a pattern."""

import gzip
import random

import pytest
from machine import FULL_SCALE, Machine, config, long_print, reading
from support import CAPTURES, analyze, corpus, klipsniff, sample, seeds, text_of, told
from wire import frames_of, save, since

import klipsniff as api

LOG = CAPTURES / "host-stalled.klippy.log.gz"


@pytest.fixture
def diagnose(tmp_path):
    def run(frames, text=config()):  # noqa: B008
        (tmp_path / "printer.cfg").write_text(text)
        return analyze(save(tmp_path / "capture", frames), "--config", tmp_path / "printer.cfg")

    return run


def test_a_failure_says_where_how_hot_and_what_had_switched(diagnose):
    machine = Machine().home()
    machine.move(120, 33, 4)
    machine.rest(4)
    machine.heat(1)
    machine.rest(0.5)
    machine.shut_down("Rescheduled timer in the past")
    (failure,) = diagnose(machine.frames)["failures"]
    assert failure["situation"] == {
        "activity": "idle",
        "position": {"x": 120, "y": 33, "z": 4},
        "temperatures": {"heater_bed": 25},
        "switched": [{"object": "heater_bed", "on": True, "seconds_before": pytest.approx(0.3, abs=0.005)}],
    }
    assert all(value in failure["seen"][-1]["text"] for value in ("X120.0 Y33.0 Z4.0", "heater_bed 25 °C"))
    # A stepper on another board may have been moving.
    elsewhere = config().replace("step_pin: PA4", "step_pin: usb:PA4")
    assert diagnose(machine.frames, elsewhere)["failures"][0]["situation"]["activity"] is None


@pytest.mark.parametrize(
    ("arguments", "activity"),
    [
        ((sample("host-stalled"), "--klippy-log", LOG), "printing"),
        ((sample("host-stalled"),), "moving"),
        ((LOG,), "printing"),
        ((sample("homing-timeout"),), "homing"),
    ],
)
def test_what_the_printer_was_doing(arguments, activity):
    assert analyze(*arguments)["failures"][0]["situation"]["activity"] == activity


@pytest.mark.parametrize(
    ("sensor", "total", "words", "advice"),
    [
        ("Generic 3950", FULL_SCALE - 9, "The sensor of heater_bed reads as open", "break"),
        ("Generic 3950", 11, "The sensor of heater_bed reads as shorted", "short"),
        ("PT1000", FULL_SCALE, "The sensor of heater_bed reads as open", "break"),
        ("Generic 3950", reading(1770), "outside its configured limits of 0 to 120 °C. It reads 150.0 °C", "really"),
        ("AD595", 11, "of heater_bed is outside its configured limits.", "temperature sensors"),
    ],
)
def test_adc_out_of_range_names_the_sensor_and_its_fault(diagnose, sensor, total, words, advice):
    machine = Machine()
    machine.total = total
    machine.rest(1.1)
    machine.shut_down("ADC out of range")
    verdict = diagnose(machine.frames, config(sensor=f"sensor_type: {sensor}"))["verdict"]
    assert (words in told(verdict), advice in verdict["advice"], verdict["bus_at_fault"]) == (True, True, False)


def test_no_sensor_is_blamed_where_none_was_seen_out_of_range(diagnose):
    machine = Machine()
    machine.shut_down("ADC out of range")
    assert "The sensor of" not in told(diagnose(machine.frames))


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("Sensor 'extruder' temperature -93.812 not in range 0.000:280.000", "of extruder reads as open"),
        ("Sensor 'extruder' temperature 702.100 not in range 0.000:280.000", "of extruder reads as shorted"),
        ("Sensor 'extruder' temperature 283.500 not in range 0.000:280.000", "of 0 to 280 °C. It reads 283.5 °C"),
        ("Stats 101.5: extruder: target=0 temp=-48.2 pwm=0.000 sysload=0.1", "of extruder reads as open"),
    ],
)
def test_a_log_names_the_sensor_too(tmp_path, lines, words):
    start = gzip.decompress(LOG.read_bytes()).decode().partition("\nStats ")[0].replace("Start printer at", "")
    (tmp_path / "klippy.log").write_text(
        f"{start}\nStats 100.5: extruder: target=210 temp=209.0 pwm=0.4 sysload=0.1\n"
        f"Transition to shutdown state: MCU 'EBBCan' shutdown: ADC out of range\n{lines}\n"
        "Requested toolhead position at shutdown time 12.5: (101.25, 7.0, 0.4)\n"
    )
    (failure,) = analyze(tmp_path / "klippy.log")["failures"]
    assert words in told(failure)
    assert failure["situation"]["position"] == {"x": 101.25, "y": 7, "z": 0.4}


@pytest.mark.parametrize("seed", seeds(3))
def test_faults_at_one_place_or_at_a_heaters_switching_are_told_apart(diagnose, tmp_path, seed):
    machine, passes, switches = long_print(seed)
    chance = random.Random(seed)
    strays = [chance.uniform(10, 230) for _ in range(2)]
    result = diagnose(machine.with_errors([time + chance.uniform(0, 0.1) for time in switches[:9]] + strays))
    assert [(each["kind"], each["object"]) for each in result["patterns"]] == [("heater", "heater_bed")]
    assert result["verdict"]["steps"][0] in result["patterns"][0]["advice"]
    result = diagnose(machine.with_errors(passes + strays))
    (pattern,) = result["patterns"]
    assert (pattern["kind"], pattern["x"], pattern["y"]) == ("place", *(pytest.approx(n, abs=5) for n in (150, 40)))
    assert result["verdict"]["steps"][0] in pattern["advice"]
    arguments = ("--config", tmp_path / "printer.cfg", "--plot", "path", "--format", "svg", "-o", "-")
    assert "where faults cluster" in klipsniff("plot", tmp_path / "capture", *arguments).out


@pytest.mark.parametrize("seed", seeds(12))
def test_faults_that_come_by_chance_keep_to_no_pattern(diagnose, seed):
    machine, _, _ = long_print(seed, 120)
    chance = random.Random(seed)
    result = diagnose(machine.with_errors([chance.uniform(8, 118) for _ in range(chance.choice([5, 10, 40]))]))
    assert (result["verdict"]["cause"], result["patterns"]) == ("bus_errors", [])


def test_a_bad_minute_spent_at_one_place_is_no_bad_place(diagnose):
    machine, _, _ = long_print(0)
    start = machine.time + 3
    for turn in range(200):
        machine.move(140 + 35 * (turn % 2), 40, 0.5)
    chance = random.Random(1)
    assert diagnose(machine.with_errors([chance.uniform(start, machine.time) for _ in range(25)]))["patterns"] == []


def test_a_dump_just_after_the_start_names_the_sensor():
    verdict = analyze(corpus("../cases/logs/min-temp-too-high/klippy.log.gz"))["verdict"]
    assert all(value in told(verdict).split() for value in ("extruder", "190"))


def test_stats_that_are_missing_while_klippy_kept_asking_are_no_pause():
    assert analyze(corpus("../cases/logs/a-few-resends/klippy.log.gz"))["log"]["host_pause_max"] < 10


def test_the_log_gives_a_mid_print_capture_its_bit_rate_and_its_temperatures(tmp_path):
    (tmp_path / "klippy.log").write_text(text_of(LOG).replace("CANBUS_FREQUENCY=1000000", "CANBUS_FREQUENCY=500000"))
    capture = save(tmp_path / "capture", since(frames_of("host-stalled"), 9))
    result = analyze(capture, "--klippy-log", tmp_path / "klippy.log")
    assert (result["buses"][0]["bitrate"], result["failures"][0]["situation"]["activity"]) == (500_000, "printing")


@pytest.mark.parametrize("case", ["overload", "two-sessions", "loose-connector"])
def test_a_live_buss_small_batches_give_the_same_situations_and_values(case, monkeypatch):
    folder = corpus(f"../cases/printers/{case}")
    whole = api.open_capture(folder / "mycanlog.gz", config=folder / "printer.cfg")
    monkeypatch.setattr("klipsniff.decoding.pipeline._MOST_FRAMES", 300)
    cut = api.open_capture(folder / "mycanlog.gz", config=folder / "printer.cfg")
    assert [each.situation for each in cut.failures] == [each.situation for each in whole.failures]
    assert all(each.situation.position for each in cut.failures)
    assert cut.messages.signal_value.isna().equals(whole.messages.signal_value.isna())


def test_a_capture_with_some_timestamps_missing_still_joins_its_log(tmp_path):
    lines = text_of(sample("host-stalled")).splitlines(keepends=True)
    (tmp_path / "capture").write_text(
        "".join(line.partition(")")[2] if at in (0, 4) else line for at, line in enumerate(lines))
    )
    assert analyze(tmp_path / "capture", "--klippy-log", LOG)["failures"][0]["log_line"]
