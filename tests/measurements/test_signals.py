"""Names, degrees and millimetres, against values that the tests work out for themselves."""

import csv
import io
import math

import pandas as pd
import pytest
from machine import ENABLE, FULL_SCALE, Machine, config, reading
from support import CAPTURES, decode, klipsniff, sample
from wire import save

import klipsniff as api

LOG = CAPTURES / "host-stalled.klippy.log.gz"


@pytest.fixture
def signals(tmp_path):
    def read(machine, text, *arguments):
        (tmp_path / "printer.cfg").write_text(text)
        arguments = ("--config", tmp_path / "printer.cfg", "--table", "signals", "-o", "-", *arguments)
        result = klipsniff("export", save(tmp_path / "capture", machine.frames), *arguments)
        read.err, table = result.err, {}
        for row in csv.DictReader(io.StringIO(result.out)):
            table.setdefault((row["object"], row["quantity"]), []).append((float(row["time"]), float(row["value"])))
        return table

    return read


def toolhead(table, time):
    held = [[value for at, value in table.get(("toolhead", axis), []) if at <= time] for axis in "xyz"]
    return [each[-1] if each else None for each in held]


@pytest.mark.parametrize("kinematics", ["cartesian", "corexy", "corexz"])
def test_the_toolhead_is_where_it_was_sent(signals, kinematics):
    machine = Machine(kinematics)
    unhomed = machine.move(60, 70, 9)
    machine.rest(0.5)
    machine.home()
    arrivals = {}
    for place in [(120.5, 33.25, 4), (10, 180, 0.2), (10, 20, 30)]:
        arrivals[place] = machine.move(*place) + 0.1
        machine.rest(0.6)
    table = signals(machine, config(kinematics))
    assert toolhead(table, unhomed + 0.2) == [None] * 3
    assert [toolhead(table, time) for time in arrivals.values()] == [pytest.approx(each, abs=0.02) for each in arrivals]


def moved_twice(between):
    machine = Machine().home()
    machine.move(100, 100, 5)
    machine.rest(0.6)
    between(machine)
    machine.rest(0.5)
    machine.move(20, 30, 6)
    machine.rest(2)
    return machine


def test_a_position_is_unknown_after_a_hole_until_the_next_homing(signals):
    machine = moved_twice(Machine.lose_a_block)
    assert toolhead(signals(machine, config()), math.inf) == pytest.approx([100, 100, 5])
    machine.home().move(70, 80, 9)
    machine.rest(2)
    assert toolhead(signals(machine, config()), math.inf) == pytest.approx([70, 80, 9])


def test_a_motor_that_was_off_may_have_been_moved_by_hand(signals):
    machine = moved_twice(lambda machine: machine.ask("queue_digital_out", ENABLE, machine.clock(0.1), 1))
    assert toolhead(signals(machine, config()), math.inf) == pytest.approx([100, 30, 6])


def test_unknown_kinematics_give_no_position_and_say_so_once(signals):
    table = signals(moved_twice(lambda _: None), config("delta"))
    assert [quantity for _, quantity in table if quantity in ("x", "y", "z", "position")] == []
    assert signals.err.count("kinematics 'delta' is not known") == 1


def by_beta(degrees, beta=3435, nominal=10_000):
    return nominal * math.exp(beta * (1 / (degrees + 273.15) - 1 / 298.15))


BETA = "[thermistor mine]\ntemperature1: 25\nresistance1: 10000\nbeta: 3435\n"
POINTS = "[thermistor mine]\n" + "".join(
    f"temperature{at}: {degrees}\nresistance{at}: {ohms}\n"
    for at, (degrees, ohms) in enumerate([(200, 550), (25, 100_000), (100, 6700)], 1)
)


@pytest.mark.parametrize(
    ("sensor", "rest", "total", "degrees"),
    [
        ("sensor_type: Generic 3950", "", reading(100_000), 25),
        ("sensor_type: Generic 3950\npullup_resistor: 2200", "", reading(230, 2200), 250),
        ("sensor_type: ATC Semitec 104GT-2\ninline_resistor: 4700", "", reading(1360 + 4700), 150),
        ("sensor_type: SliceEngineering 450", "", reading(500_000), 25),
        ("sensor_type: mine", BETA, reading(by_beta(80)), 80),
        ("sensor_type: mine", POINTS, reading(6700), 100),
        ("sensor_type: PT1000", "", reading(1385.06), 100),  # the table of IEC 60751
        ("sensor_type: PT1000\npullup_resistor: 2200", "", reading(2120.52, 2200), 300),
    ],
)
def test_temperatures(signals, sensor, rest, total, degrees):
    machine = Machine()
    machine.total = total
    machine.rest(1)
    table = signals(machine, config(sensor=sensor, rest=rest))
    assert table["heater_bed", "temperature"][-1][1] == pytest.approx(degrees, abs=0.15)


@pytest.mark.parametrize("total", [0, 30, FULL_SCALE - 60, FULL_SCALE])
def test_an_open_or_shorted_sensor_has_no_temperature(signals, total):
    machine = Machine()
    machine.total, broke = total, machine.time
    machine.rest(1)
    assert max(signals(machine, config())["heater_bed", "temperature"])[0] < broke


def test_an_unknown_sensor_keeps_its_raw_value_and_says_so_once(signals):
    assert ("heater_bed", "temperature") not in signals(Machine(), config(sensor="sensor_type: AD595"))
    assert signals.err.count("'AD595' is not known") == 1


@pytest.mark.parametrize(("pin", "power"), [("PB8", 0.3), ("!mcu:BED", 0.7), ("HOT", 0.3)])
def test_power_through_aliases_and_inversion(signals, pin, power):
    machine = Machine()
    machine.heat(0.3)
    due = machine.time + 0.2
    machine.rest(1)
    text = config(rest="[board_pins]\naliases:\n  BED=PB8, GND=<GND>,\n  HOT=BED\n").replace(": PB8", f": {pin}")
    assert signals(machine, text)["heater_bed", "power"][-1] == pytest.approx((due, power), abs=0.005)


def test_a_restart_has_the_objects_of_an_earlier_firmware_restart(signals):
    again = Machine(configured=True).home()
    again.move(70, 80, 9)
    again.rest(2)
    assert not signals(again, config())
    assert "FIRMWARE_RESTART" in signals.err
    signals(Machine(), config())
    assert toolhead(signals(again, config()), math.inf) == pytest.approx([70, 80, 9])
    assert not signals(again, config(), "--no-cache")
    klipsniff("dict", "clear")
    assert not signals(again, config())


def test_rows_have_the_configs_names_and_units():
    rows = decode(sample("host-stalled"), "--klippy-log", LOG, "--node", 5, "--name", "analog_in_state")
    assert {(row["object"], row["object_name"], row["signal_unit"]) for row in rows} == {
        ("analog input on PC0", "extruder", "°C")
    }
    text = klipsniff(
        "decode", sample("host-stalled"), "--klippy-log", LOG, "--node", 5, "--name", "analog_in_state"
    ).out
    assert text.splitlines()[-1].endswith(f"# extruder: {rows[-1]['signal_value']:.1f} °C")


def test_the_table_grows_with_the_messages_and_agrees_with_klippys_own_temperatures():
    capture = api.open_capture(sample("host-stalled"), klippy_log=LOG)
    table = capture.signals
    assert len(table) < 2 * len(capture.messages) < capture.message_table("queue_step")["count"].sum()
    heat = table[(table.object == "extruder") & (table.quantity == "temperature")].value
    logged = api.open_capture(LOG).failures[0].situation.temperatures["extruder"]
    assert (heat - logged).abs().min() < 0.06


def test_nothing_depends_on_how_the_capture_is_cut_into_batches(monkeypatch):
    whole = api.open_capture(sample("host-stalled"), klippy_log=LOG)
    monkeypatch.setattr("klipsniff.decoding.pipeline._MOST_FRAMES", 137)
    cut = api.open_capture(sample("host-stalled"), klippy_log=LOG)
    assert cut.failures == whole.failures
    pd.testing.assert_series_equal(cut.messages.signal_value, whole.messages.signal_value, atol=0.02)
    tables = [each.signals.sort_values(["object", "quantity", "time"], ignore_index=True) for each in (cut, whole)]
    pd.testing.assert_frame_equal(*tables, atol=0.02)
