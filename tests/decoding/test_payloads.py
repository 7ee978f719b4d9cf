"""What the bytes inside messages mean. Expected values come from the chips' data sheets."""

import csv
import io
import json
import random
from collections import Counter

import pandas as pd
import pytest
from pages import words_of
from support import CAPTURES, analyze, corpus, decode, finding, klipsniff, sample, told
from wire import Firmware, Script, block, save

import klipsniff as api
from klipsniff.decoding.payloads.tmc_registers import SPI_CHIPS, UART_CHIPS, registers_of
from klipsniff.sources import chunks

TOOLHEAD = sample("toolhead"), "--config", CAPTURES / "toolhead.cfg"
LAB = Firmware.lab("a")
PA1, PA2, PA3 = 1, 2, 3


def uart(*datagram):
    """With its CRC, and a start and a stop bit around each byte."""
    crc = 0
    for byte in datagram:
        for place in range(8):
            crc = (crc << 1 ^ (7 if crc >> 7 ^ byte >> place & 1 else 0)) & 0xFF
    bits = sum((byte << 1 | 0x200) << 10 * place for place, byte in enumerate((*datagram, crc)))
    return bits.to_bytes((len(datagram) + 1) * 10 // 8, "little")


class Board:
    """A board that is configured with these objects, and this config."""

    def __init__(self, folder, config, *objects, firmware=LAB):
        self.script = Script().connect(firmware)
        self._folder = folder
        self._firmware = firmware
        (folder / "printer.cfg").write_text(f"[mcu]\ncanbus_uuid: 0102030405aa\n{config}")
        for command in (("allocate_oids", 8), *objects, ("finalize_config", 1)):
            self.ask(command)

    def ask(self, command, *responses):
        self.script.exchange(*(self._firmware.message(*each) for each in (command, *responses)))

    def report(self, *response):
        self.script.report(self._firmware.message(*response))

    def read_uart(self, address, register, value):
        reply = b"" if value is None else uart(5, 0xFF, register, *value.to_bytes(4))
        self.ask(("tmcuart_send", 0, uart(0xF5, address, register), 10), ("tmcuart_response", 0, reply))

    @property
    def arguments(self):
        return save(self._folder / "capture", self.script.frames), "--config", self._folder / "printer.cfg"

    def details(self, name):
        return [row["detail"] for row in decode(*self.arguments, "--name", name)]


UART = ("config_tmcuart", 0, PA1, 0, PA1, 1000)
TWO_DRIVERS = "[tmc2209 stepper_x]\nuart_pin: PA1\n[tmc2209 extruder]\nuart_pin: PA1\nuart_address: 3\n"


def set_fields(detail):
    return {name: value for name, value in detail["fields"].items() if value}


@pytest.mark.parametrize("chip", sorted({*UART_CHIPS, *SPI_CHIPS}))
def test_no_two_fields_of_a_register_share_a_bit(chip):
    for register in registers_of(chip).values():
        bits = [bit for field in register.fields for bit in range(field.lowest_bit, field.highest_bit + 1)]
        assert len(bits) == len(set(bits) & set(range(32))), register.name


def test_drivers_on_one_pin_are_told_apart_by_their_address(tmp_path):
    board = Board(tmp_path, TWO_DRIVERS, UART)
    board.read_uart(3, 0x6F, 0x80120001)
    board.read_uart(0, 0x6B, 0x01FF00F7)
    hot, currents = board.details("tmcuart_response")
    assert (hot["stepper"], hot["register"]) == ("extruder", "DRV_STATUS")
    assert set_fields(hot) == {"otpw": 1, "cs_actual": 18, "stst": 1}
    assert (currents["stepper"], currents["fields"]) == ("stepper_x", {"cur_a": 247, "cur_b": -1})
    assert (
        "extruder: DRV_STATUS=80120001 otpw=1 cs_actual=18 stst=1: too hot" in klipsniff("decode", *board.arguments).out
    )


def test_drivers_on_one_pin_are_told_apart_by_their_select_pins(tmp_path):
    config = (
        "[tmc2208 stepper_x]\nuart_pin: PA1\nselect_pins: !PA2\n[tmc2208 stepper_y]\nuart_pin: PA1\nselect_pins: PA2"
    )
    board = Board(tmp_path, config, UART, ("config_digital_out", 1, PA2, 0, 0, 0))
    for level in (1, 0):
        board.ask(("update_digital_out", 1, level))
        board.read_uart(0, 0x02, 7)
    assert [each["stepper"] for each in board.details("tmcuart_response")] == ["stepper_y", "stepper_x"]


def test_drivers_in_a_chain_are_told_apart_by_their_place(tmp_path):
    section = "[{}]\ncs_pin: PA3\nchain_length: 2\nchain_position: {}\n"
    config = section.format("tmc5160 stepper_x", 1) + section.format("tmc2130 stepper_y", 2)
    board = Board(tmp_path, config, ("config_spi", 0, PA3, 0))
    for question, answer in (
        ("6f00000000" + "00" * 5, "0804000000" + "ff" * 5),
        ("00" * 5 + "6f00000000", "00" * 8 + "1000"),
    ):
        board.ask(("spi_send", 0, bytes.fromhex(question)))
        board.ask(("spi_transfer", 0, bytes.fromhex(question)), ("spi_transfer_response", 0, bytes.fromhex(answer)))
    replies = [(each["stepper"], set_fields(each)) for each in board.details("spi_transfer_response")]
    assert replies == [("stepper_y", {"otpw": 1}), ("stepper_x", {"s2vsa": 1})]


def test_a_reply_with_any_bit_wrong_gives_no_value(tmp_path):
    board, reply = Board(tmp_path, TWO_DRIVERS, UART), int.from_bytes(uart(5, 0xFF, 0x6F, 0, 0, 0, 0))
    for bit in range(80):
        board.ask(
            ("tmcuart_send", 0, uart(0xF5, 0, 0x6F), 10), ("tmcuart_response", 0, (reply ^ 1 << bit).to_bytes(10))
        )
    assert [each["value"] for each in board.details("tmcuart_response")] == [None] * 80


def test_a_driver_that_does_not_answer_is_not_blamed_on_can(tmp_path):
    board = Board(tmp_path, TWO_DRIVERS, UART)
    for _ in range(5):
        board.read_uart(3, 0x02, None)
    result = analyze(*board.arguments)
    assert (result["verdict"]["cause"], result["verdict"]["bus_at_fault"]) == ("driver_unreadable", False)
    assert "UART wire" in told(result)


@pytest.mark.parametrize(("earlier", "cause"), [(0, "driver_warning"), (None, None)], ids=["in use", "at power-up"])
def test_a_reset_of_a_driver_counts_only_once_it_was_in_use(tmp_path, earlier, cause):
    board = Board(tmp_path, TWO_DRIVERS, UART)
    if earlier is not None:
        board.read_uart(0, 0x01, earlier)
    board.read_uart(0, 0x01, 1)
    assert analyze(*board.arguments)["verdict"]["cause"] == cause


@pytest.mark.parametrize(
    ("chip", "number", "value", "degrees"),
    [
        ("MAX31855", 0, 0x064C0000, 100.75),
        ("MAX31855", 0, 0xFFF00000, -1.0),
        ("MAX31856", 1, 0x064F00, 100.94),
        ("MAX31865", 2, round(138.5055 / 430 * 2**15) << 1, 100),
        ("MAX6675", 3, 400 << 3, 100),
    ],
)
def test_thermocouples(tmp_path, chip, number, value, degrees):
    config = f"[temperature_sensor oven]\nsensor_type: {chip}\nsensor_pin: PA3\n"
    board = Board(tmp_path, config, ("config_spi", 0, PA3, 0), ("config_thermocouple", 1, 0, number))
    board.report("thermocouple_result", 1, 0, value - (value >> 31 << 32), 0)
    board.report("thermocouple_result", 1, 0, 0, 0x85)
    sound, broken = decode(*board.arguments, "--name", "thermocouple_result")
    assert (sound["object_name"], sound["signal_value"]) == ("oven", pytest.approx(degrees, abs=0.05))
    assert (broken["signal_value"], broken["detail"]["faults"][0]) == (None, "open")


def test_leds_buttons_and_the_load_of_a_board(tmp_path):
    config = "[neopixel logo]\npin: PA1\nchain_count: 2\n[gcode_button door]\npin: PA2\n"
    board = Board(
        tmp_path, config, ("config_neopixel", 0, PA1, 6, 1, 1), ("config_buttons", 1, 1), ("buttons_add", 1, 0, PA2, 1)
    )
    board.ask(("buttons_query", 1, 0, 1, 50, 0))
    board.ask(("neopixel_update", 0, 3, bytes([10, 20])))
    board.report("buttons_state", 1, 0, b"\x01")
    board.report("stats", 1, LAB.frequency // 2, 0)
    assert board.details("neopixel_update") == [{"leds": [{"led": 2, "green": 10, "red": 20}]}]
    assert board.details("buttons_state") == [{"pressed": ["door (PA2)"]}]
    assert board.details("stats") == [{"awake": 0.1}]


@pytest.mark.parametrize(("timeout", "reason"), [(2, "communication timeout"), (4, "host request")], ids=["old", "new"])
def test_why_a_homing_stopped_goes_by_the_version_of_klipper(tmp_path, timeout, reason):
    board = Board(tmp_path, "", ("config_trsync", 0))
    board.ask(("trsync_start", 0, 0, 1000, timeout), ("trsync_state", 0, 0, 2, 0))
    assert board.details("trsync_state") == [{"reason": reason}]


def test_an_unknown_sensor_keeps_its_bytes(tmp_path):
    board = Board(tmp_path, "[angle knob]\ncs_pin: PA3\n", ("config_spi", 0, PA3, 0), ("config_spi_angle", 1, 0, 0))
    board.report("sensor_bulk_data", 1, 0, bytes(30))
    assert board.details("sensor_bulk_data") == [None]
    assert any("keeps its bytes" in note for note in analyze(*board.arguments)["notes"])


@pytest.mark.parametrize("seed", range(5))
def test_random_payloads_crash_nothing(tmp_path, seed):
    rng = random.Random(seed)
    config = f"{TWO_DRIVERS}[tmc5160 stepper_z]\ncs_pin: PA3\n[adxl345]\ncs_pin: PA2\n[neopixel logo]\npin: PA4\n"
    objects = UART, ("config_spi", 1, PA3, 0), ("config_spi", 2, PA2, 0), ("config_adxl345", 3, 2)
    board = Board(tmp_path, config, *objects, ("config_neopixel", 4, 4, 3, 1, 1))
    for _ in range(150):
        oid, number, data = rng.randrange(6), rng.getrandbits(rng.choice((1, 8, 31))), rng.randbytes(rng.randrange(42))
        for command in (
            ("tmcuart_send", oid, data, 10),
            ("spi_transfer", oid, data),
            ("neopixel_update", oid, number, data),
        ):
            board.ask(command, ("tmcuart_response", oid, data), ("spi_transfer_response", oid, data[::-1]))
        board.report("sensor_bulk_data", oid, number & 0xFFFF, data)
        board.report("sensor_bulk_status", oid, number, 1, rng.getrandbits(16), number, rng.getrandbits(16))
        board.report("counter_state", oid, number, number, number)
    assert not any(each and each["value"] is not None for each in board.details("tmcuart_*"))
    klipsniff("export", *board.arguments, "-o", tmp_path / "tables")
    klipsniff("report", *board.arguments, "-o", tmp_path / "report.html")


def test_the_faults_of_a_toolhead():
    result = analyze(*TOOLHEAD)
    assert (result["verdict"]["cause"], result["verdict"]["bus_at_fault"]) == ("driver_warning", False)
    assert "stepper_y" in result["verdict"]["title"]
    assert "manual_stepper gear" in finding(result, "driver_unreadable")["title"]
    assert "30 samples" in finding(result, "samples_lost")["summary"]


@pytest.mark.parametrize(("bitrate", "is_bus"), [(250_000, True), (1_000_000, False)])
def test_whether_the_bus_is_too_slow_for_a_sensor(bitrate, is_bus):
    lost = finding(analyze(*TOOLHEAD, "--bitrate", bitrate), "samples_lost")
    assert ("needs about 11" in lost["summary"], "high enough" in lost["summary"]) == (is_bus, not is_bus)


@pytest.mark.parametrize("unknown", ["bit rate", "sensor", "sample rate"])
def test_a_bit_rate_is_not_called_enough_where_a_rate_is_not_known(tmp_path, unknown):
    constants = {name: value for name, value in LAB.document["config"].items() if name != "CANBUS_FREQUENCY"}
    objects = [] if unknown == "sensor" else [("config_spi", 2, PA2, 0), ("config_adxl345", 3, 2)]
    config = "[adxl345]\ncs_pin: PA2\n" + "rate: 0\n" * (unknown == "sample rate")
    board = Board(tmp_path, config, *objects, firmware=Firmware(LAB.document | {"config": constants}))
    options = [] if unknown == "bit rate" else ["--bitrate", 1_000_000]
    for number in (0, 1, 5, 6):
        board.script.wait(0.1)
        board.report("sensor_bulk_data", 3, number, bytes(range(50)))
    assert "high enough" not in finding(analyze(*board.arguments, *options), "samples_lost")["summary"]


@pytest.mark.parametrize(
    ("other_frames", "is_damaged", "words"),
    [(25, False, "a full CAN bus"), (0, False, "needs about 29%"), (17, False, None), (25, True, None)],
)
def test_lost_samples_are_judged_by_the_load_of_their_moment(tmp_path, other_frames, is_damaged, words):
    """For 9 ms another device sends so many frames in each of the sensor's periods. The mean load stays at a third."""
    board = Board(tmp_path, "[adxl345]\ncs_pin: PA2\n", ("config_spi", 2, PA2, 0), ("config_adxl345", 3, 2))
    board.ask(("query_adxl345", 3, 50_000))
    script, start = board.script, board.script.time
    for number in range(600):
        script.time = start + number / 320
        if number not in (300, 301, 302):
            board.report("sensor_bulk_data", 3, number, bytes(range(50)))
            continue
        for _ in range(other_frames):
            script.raw(0x050, bytes(8))
        if is_damaged and number == 301:
            script.answer(block(1, bytes(50))[:-8] + b"~")
    verdict = analyze(*board.arguments)["verdict"]
    assert verdict["cause"] in ("samples_lost", "node_frames_lost")
    said = verdict["summary"] + "".join(each["text"] for each in verdict["ruled_out"])
    assert [each for each in ("a full CAN bus", "needs about 29%") if each in said] == [words] * bool(words)
    assert verdict["bus_at_fault"] or words != "a full CAN bus"


def signals():
    return pd.read_csv(io.StringIO(klipsniff("export", *TOOLHEAD, "--table", "signals", "-o", "-").out))


def test_each_sample_has_its_own_time():
    table = signals()
    for name, rate in (("adxl345", 3200), ("nozzle", 1600)):
        steps = table[(table.object == name) & (table.quantity == "acceleration_x")].time.diff().dropna()
        assert steps.min() > 0
        assert steps.median() == pytest.approx(1 / rate, rel=0.03)
    means = table.groupby(["object", "quantity"]).value.mean()
    assert abs(means["adxl345", "acceleration_y"]) == pytest.approx(9807, rel=0.05)  # gravity, after axes_map
    assert {("fan", "speed"), ("eddy", "frequency")} <= set(means.index)


def test_details_do_not_depend_on_how_the_file_is_read(monkeypatch):
    rows, table = decode(*TOOLHEAD), signals()
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 9000)
    assert decode(*TOOLHEAD) == rows
    order = ["object", "quantity", "time"]
    assert signals().sort_values(order, ignore_index=True).equals(table.sort_values(order, ignore_index=True))


def test_the_spectrum_shows_the_resonance():
    assert "x, peak at 45 Hz" in klipsniff("plot", *TOOLHEAD, "--plot", "spectrum", "--format", "svg", "-o", "-").out


def test_every_output_has_the_details(tmp_path):
    details = [row["detail"] for row in decode(*TOOLHEAD) if row["detail"]]
    rows = csv.DictReader(io.StringIO(klipsniff("decode", *TOOLHEAD, "--format", "csv").out))
    assert [json.loads(row["detail"]) for row in rows if row["detail"]] == details
    assert [row.detail for row in api.iter_rows(TOOLHEAD[0], config=TOOLHEAD[2]) if row.detail] == details
    assert list(api.open_capture(TOOLHEAD[0], config=TOOLHEAD[2]).messages.detail.dropna()) == details
    klipsniff("export", *TOOLHEAD, "--table", "messages", "-o", parquet := tmp_path / "messages.parquet")
    assert list(map(json.loads, pd.read_parquet(parquet).detail.dropna())) == details
    klipsniff("export", *TOOLHEAD, "-o", pcapng := tmp_path / "annotated.pcapng")
    assert b"too hot (warning)" in pcapng.read_bytes()
    assert "too hot (warning)" in words_of(klipsniff("report", *TOOLHEAD, "-o", "-").out)
    assert "too hot (warning)" in klipsniff("live", "--replay", *TOOLHEAD, "--speed", 100, "--format", "text").out


def test_a_dump_in_the_log_is_read_the_same_way(tmp_path):
    (log := tmp_path / "klippy.log").write_text(
        "MCU 'mcu' shutdown: Command request\n"
        "clocksync state: mcu_freq=50000000 last_clock=1 clock_est=(9.0 1 50000000.0)\n"
        "Dumping send queue 1 messages\n"
        f"Sent 0 10.000000 10.000000 14: seq: 11, tmcuart_send oid=0 write={uart(0xF5, 0, 0x6A)!r} read=10\n"
        "Dumping receive queue 1 messages\n"
        f"Receive: 0 10.004000 10.000000 18: seq: 12, tmcuart_response oid=0 read={uart(5, 255, 0x6A, 0, 0, 1, 8)!r}\n"
    )
    assert decode(log)[-1]["detail"]["fields"] == {"mscnt": 264}


def test_real_driver_traffic_without_a_config():
    (capture,) = corpus("field/reordering-rp2040").glob("mycanlog*")
    details = [row["detail"] for row in decode(capture, "--name", "tmcuart_*") if row["detail"]]
    counts = [each["fields"]["ifcnt"] for each in details if each["register"] == "IFCNT"]
    assert counts[:5] == [16, 17, 18, 19, 20]  # one more after each write
    assert Counter(each["stepper"] for each in details).keys() == {None}
