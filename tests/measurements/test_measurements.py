import io
import random
import re

import pandas as pd
import pytest
from simulation import Printer
from support import CAPTURES, analyze, decode, klipsniff, node, sample, text_of, told
from wire import Firmware, Frame, Script, block, katapult, save

A = Firmware.lab("a")


def table(capture, *options):
    return pd.read_csv(io.StringIO(klipsniff("export", capture, "-o", "-", *options).out))


def bits_on_the_wire(frame):
    """Bit by bit, as the CAN standard has it."""
    low, high = f"{frame.id & 0x3FFFF:018b}", f"{frame.id >> 18:011b}"
    head = f"0{high}11{low}000" if frame.id > 0x7FF else f"0{frame.id:011b}000"
    bits, crc = head + f"{len(frame.data):04b}" + "".join(f"{byte:08b}" for byte in frame.data), 0
    for bit in bits:
        crc = (crc << 1 ^ (0x4599 if int(bit) != crc >> 14 else 0)) & 0x7FFF
    sent = ""
    for bit in bits + f"{crc:015b}":
        sent += bit
        sent += "10"[int(bit)] if sent.endswith(bit * 5) else ""
    return len(sent) + 13


def test_load_counts_each_frames_real_bits(tmp_path):
    generator, frames = random.Random(0), []
    for second in range(300):
        can_id = generator.choice([0, 0x7FF, generator.randrange(0x400, 0x800), generator.randrange(0x800, 1 << 29)])
        frames.append(
            Frame(
                second, can_id, bytes(generator.choice([0, 255, generator.randrange(256)]) for _ in range(second % 9))
            )
        )
    timing = table(save(tmp_path / "capture", frames), "--table", "timing", "--bitrate", "10k")
    assert (timing["load"] * 10_000).round().tolist() == [bits_on_the_wire(frame) for frame in frames]


def test_the_bit_rate_and_a_bridges_own_frames(tmp_path):
    def bus(config, *options):
        script = (
            Script().connect(Firmware({"commands": {}, "responses": {}, "config": config})).wait(1).raw(0x3F0, b"\0")
        )
        return analyze(save(tmp_path / "capture", script.frames), *options)["buses"][0]

    default, stated, given = (
        bus({}),
        bus({"CANBUS_FREQUENCY": 250_000}),
        bus({"CANBUS_FREQUENCY": 250_000}, "--bitrate", "500k"),
    )
    assert [(each["bitrate"], each["bitrate_source"]) for each in (default, stated, given)] == [
        (1_000_000, "default"),
        (250_000, "dictionary"),
        (500_000, "option"),
    ]
    assert stated["load_peak"] == pytest.approx(2 * given["load_peak"], abs=2e-4)
    assert bus({"CANBUS_BRIDGE": 1})["load_peak"] == pytest.approx(120 / 100_000, abs=1e-4)  # set_nodeid alone


def test_the_counters_are_klippys():
    last = [line for line in text_of(CAPTURES / "host-stalled.klippy.log.gz").splitlines() if line.startswith("Stats")][
        -1
    ]
    logged = [tuple(map(int, pair)) for pair in re.findall(r"bytes_retransmit=(\d+) bytes_invalid=(\d+)", last)]
    assert [
        (each["bytes_retransmit"], each["bytes_invalid"]) for each in analyze(sample("host-stalled"))["nodes"]
    ] == logged
    assert node(analyze(sample("reordered-by-kernel")), 5)["bytes_invalid"] == 77  # from that run's klippy.log


def test_the_counters_start_again_at_a_connect(tmp_path):
    script = Script().connect(A).answer(b"junk~").exchange(A.message("get_uptime")).wait(1).connect(A)
    script.answer(b"x~").exchange(A.message("get_uptime"))
    facts = node(analyze(save(tmp_path / "capture", script.frames)), 4)
    assert (facts["connects"], facts["bytes_invalid"], facts["bytes_invalid_total"]) == (2, 2, 7)


def test_round_trips_leave_out_resent_blocks(tmp_path):
    script = Script()
    for seq, delay in enumerate([0.001] * 98 + [0.003, 0.008, 0.02], start=-1):
        script.send(block(seq, b"\x05")).wait(delay - 0.00012).answer(block(seq + 1)).wait(0.01)
    script.send(block(100, bytes(40)) + block(101, bytes(30))).wait(0.03).send(
        b"~" + block(100, bytes(40)) + block(101, bytes(30))
    )
    script.wait(0.07).answer(block(101) + block(102) * 3)
    facts = node(analyze(save(tmp_path / "capture", script.frames)), 4)
    assert [facts[f"round_trip_{name}"] for name in ("median", "p99", "max")] == pytest.approx(
        [0.001, 0.008, 0.02], rel=0.01
    )
    assert (facts["bytes_in_flight_max"], facts["naks"], facts["resent_blocks"], facts["bytes_retransmit"]) == (
        80,
        2,
        2,
        81,
    )
    assert (facts["to_node"]["blocks"], facts["from_node"]["bytes"]) == (105, 525)
    assert facts["from_node"]["longest_silence"] == pytest.approx(0.1126, abs=0.001)


def test_drift_wraps_and_lead_times_at_520_mhz(tmp_path):
    fast = Firmware(A.document | {"config": A.document["config"] | {"CLOCK_FREQ": 520_000_000}})
    script, rate = Script().connect(fast), 520e6 * (1 + 150e-6)
    for _ in range(40):
        script.exchange(fast.message("get_clock"), fast.message("clock", int(script.time * rate) & 0xFFFFFFFF)).wait(
            0.5
        )
        due = int((script.time + 0.12) * rate) & 0xFFFFFFFF
        script.exchange(fast.message("queue_digital_out", 1, due, 0)).wait(0.48)
    script.exchange(fast.message("endstop_home", 1, 0, 0, 0, 0, 0, 0, 0))  # a cancel, whose clock means nothing
    capture = save(tmp_path / "capture", script.frames)
    facts = node(analyze(capture), 4)
    assert (facts["clock_wraps"], facts["clock_resets"], facts["clock_drift_ppm"]) == (
        4,
        0,
        pytest.approx(150, abs=0.5),
    )
    assert table(capture, "--name", "queue_*,endstop_home")["lead_time"].tolist() == pytest.approx(
        [0.12] * 40 + [float("nan")], abs=0.001, nan_ok=True
    )


def test_steps_are_timed_from_their_reset(tmp_path):
    script = Script().connect(A).exchange(A.message("get_clock"), A.message("clock", 0))
    start = script.time
    script.exchange(A.message("queue_step", 0, 5, 5, 0))
    script.exchange(A.message("reset_step_clock", 0, 50_000_000))
    script.exchange(A.message("queue_step", 0, 5_000_000, 3, 1_000_000) + A.message("queue_step", 0, 2_500_000, 1, 0))
    leads = table(save(tmp_path / "capture", script.frames), "--name", "queue_step")["lead_time"] + script.time - start
    assert leads.tolist() == pytest.approx([float("nan"), 1.1, 1.41], abs=0.001, nan_ok=True)


def test_lead_times_hold_on_a_busy_bus(tmp_path):
    printer = Printer(3, seconds=20, steps=200, lag=2e-3)
    result = analyze(save(tmp_path / "capture", printer.run()))
    for number, simulated in printer.nodes.items():
        assert 0.3 < node(result, number)["lead_time_min"] < 0.41  # it plans 0.4 s ahead at least
        assert node(result, number)["clock_measured_freq"] == pytest.approx(simulated.rate, rel=60e-6)


def test_katapult_commands_and_replies():
    rows = decode(sample("katapult-retry"), "--kind", "katapult")
    assert rows[1]["params"] == {
        "command": "connect",
        "protocol": "1.1.0",
        "start_address": 0x08002000,
        "block_size": 64,
        "mcu": "stm32g0b1xx",
        "software": "v0.0.1-g902f335",
    }
    assert {row["name"] for row in rows} == {
        "connect",
        "get_canbus_id",
        "send_block",
        "eof",
        "request_block",
        "complete",
        "ack",
        "nack",
    }
    (flash,) = analyze(sample("katapult-retry"))["flashes"]
    assert (flash["blocks_written"], flash["blocks_verified"], flash["retries"], flash["outcome"]) == (
        95,
        95,
        1,
        "complete",
    )
    assert flash["uuid"] == rows[3]["params"]["uuid"]


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        ("silence", "send_block at address 0x00001040 got no answer in 3 attempts"),
        ("error", "refused the step send_block at address 0x00001040"),
        ("mismatch", "request_block at address 0x00001000 read back other data"),
        ("abandoned", "nothing more after send_block at address 0x00001000"),
        ("capture ends", None),
    ],
)
def test_a_failed_flash(tmp_path, ending, words):
    def word(*values):
        return b"".join(value.to_bytes(4, "little") for value in values)

    script = Script(node=129)  # with no assignment: its bytes alone show what it is
    script.send(katapult(0x12, word(0x1000) + bytes(64))).answer(katapult(0xA0, word(0x12, 0x1000)))
    for _ in range({"silence": 3, "error": 3, "capture ends": 1}.get(ending, 0)):
        script.send(katapult(0x12, word(0x1040) + bytes(64))).answer(katapult(0xF2) * (ending == "error")).wait(1)
    if ending == "mismatch":
        script.send(katapult(0x14, word(0x1000))).answer(katapult(0xA0, word(0x14, 0x1000) + b"\xff" * 64))
    elif ending == "abandoned":
        script.wait(30).raw(0x3F0, b"\0")
    verdict = analyze(save(tmp_path / "capture", script.frames))["verdict"]
    assert verdict["cause"] == (words and "flash_failed")
    assert (words or "The capture shows") in told(verdict)
