"""A cut holds whole blocks, decodes alike where the printer is unknown, and is no fault of the bus."""

import random
import zlib

import can
import pytest
from support import CAPTURES, STALLED, TOOLHEAD, alarms, analyze, decode, klipsniff, sample, seeds, tshark
from wire import Frame, frames_of, save, since


def alike(rows, *ignored):
    """A cut counts its times and its blocks from its own start."""
    return [{key: value for key, value in row.items() if key not in ("time", "block", *ignored)} for row in rows]


def among(found, wanted):
    rest = iter(found)
    return all(each in rest for each in wanted)


@pytest.mark.parametrize(
    ("given", "options"),
    [
        (STALLED, ("--name", "queue_step")),
        (STALLED, ("--start", 13.2, "--end", 15.4)),
        (STALLED, ("--where", "retransmit or kind == nak or name == clock", "--context", 2)),
        (STALLED, ("--node", "EBBCan", "--direction", "from_node")),
        (TOOLHEAD, ("--name", "tmcuart_response,spi_transfer_response")),
        (TOOLHEAD, ("--start", 2.3, "--end", 6.715)),
        (TOOLHEAD, ()),
        ((sample("reordered-by-kernel"),), ("--where", "recovered")),
    ],
)
def test_a_pcapng_decodes_alike_on_a_machine_that_knows_nothing(tmp_path, small_chunks, given, options):
    klipsniff("export", *given, *options, "-o", cut := tmp_path / "cut.pcapng")
    found = decode(cut, "--no-cache")
    assert among(alike(found), alike(decode(*given, *options)))
    assert among(alike(decode(*given)), alike(found))


def test_inferred_names_stay_marked_and_boards_can_be_chosen_by_name(tmp_path):
    given = save(tmp_path / "capture", since(frames_of("host-stalled"), 9)), *STALLED[1:], "--no-cache"
    klipsniff("export", *given, "--name", "queue_step", "-o", cut := tmp_path / "cut.pcapng")
    found = decode(cut, "--no-cache", "--node", "EBBCan", "--name", "queue_step")
    assert alike(found) == alike(decode(*given, "--node", "EBBCan", "--name", "queue_step"))
    assert {row["inferred"] for row in found} == {True}


@pytest.mark.parametrize("suffix", ["pcapng", "log", "asc"])
def test_a_thinned_cut_gets_no_verdict_and_teaches_no_half_config(tmp_path, empty_home, suffix):
    options = "--where", "name != config_stepper and kind != ack and seq != 3", "--no-cache"
    klipsniff("export", sample("short"), *options, "-o", cut := tmp_path / f"cut.{suffix}")
    result = analyze(cut, "--dict", sample("short"))
    assert (result["verdict"]["title"], result["findings"]) == ("No verdict on chosen messages", [])
    found = decode(cut, "--dict", sample("short"))
    essence = [
        [
            (row["bus"], row["node"], row["name"], row["params"], row["retransmit"] and suffix == "pcapng")
            for row in rows
        ]
        for rows in (found, decode(sample("short"), *options))
    ]
    assert among(*essence)
    assert not {row["kind"] for row in found} & {"invalid", "foreign", "undecoded"}
    assert not list(empty_home.rglob("*.objects"))


@pytest.mark.parametrize("seed", seeds(12))
def test_cutting_a_span_is_never_a_fault(tmp_path, seed):
    generator = random.Random(seed)
    name, length = generator.choice([("short", 19), ("toolhead", 9), ("katapult-retry", 4.7)])
    own = set(alarms(analyze(sample(name))))
    times = [frame.time for frame in frames_of(name) if frame.time < length]
    for suffix in ("pcapng", "log", "asc") * 3:
        start, end = sorted(generator.sample(times, 2))
        cut = tmp_path / f"cut.{suffix}"
        if not klipsniff("export", sample(name), "--start", start, "--end", end, "-o", cut, status=None).status:
            assert set(alarms(analyze(cut))) <= own, (start, end)
            assert not {row["kind"] for row in decode(cut)} & {"invalid", "foreign"}, (start, end)


def test_the_seconds_that_matter_still_give_the_verdict(tmp_path):
    klipsniff("export", *STALLED, "--start", 11, "--end", 16, "-o", cut := tmp_path / "cut.pcapng")
    verdict = analyze(cut, "--no-cache")["verdict"]
    assert (verdict["cause"], verdict["summary"][:14]) == ("host_stalled", "EBBCan stopped")


@pytest.mark.parametrize("suffix", ["log", "asc"])
def test_python_can_reads_a_cut(tmp_path, suffix):
    klipsniff("export", sample("short"), "--name", "queue_step", "-o", cut := tmp_path / f"cut.{suffix}")
    with can.LogReader(cut) as reader:
        assert [each.data.hex() for each in reader] == [row["data"] for row in decode(cut, "--frames")]


@pytest.mark.parametrize("suffix", ["log", "pcapng"])
def test_wireshark_reads_a_cut(tmp_path, suffix):
    klipsniff("export", sample("short"), "--name", "queue_step", "-o", cut := tmp_path / f"cut.{suffix}")
    assert len(tshark(cut).splitlines()) == len(decode(cut, "--frames")) > 100


def test_asc_leaves_out_an_error_frame_that_only_tells_of_a_recovery(tmp_path):
    frames = [*frames_of("short"), Frame(20, 0x20000004, bytes(8)), Frame(21, 0x20000040, bytes(8))]
    klipsniff("export", save(tmp_path / "capture", frames), "-o", cut := tmp_path / "cut.asc")
    assert [row["time"] for row in decode(cut, "--kind", "error")] == [21]


def test_an_empty_cut_is_not_written(tmp_path):
    result = klipsniff("export", sample("short"), "--name", "nothing", "-o", tmp_path / "cut.log", status=2)
    assert ("nothing to write" in result.err, list(tmp_path.iterdir())) == (True, [])


def test_the_host_that_built_the_firmware_is_not_enclosed(tmp_path):
    text = (CAPTURES / "lab-b.dict").read_text().replace("g84104bbbd", "g84104bbbd-dirty-20260101_120000-annas-pi")
    (given := tmp_path / "given.dict").write_text(text)
    capture = save(tmp_path / "capture", since(frames_of("short"), 14))
    klipsniff("export", capture, "--dict", f"5={given}", "--node", 5, "-o", cut := tmp_path / "cut.pcapng")
    assert analyze(cut)["nodes"][0]["version"].startswith("v0.13.0-730-g84104bbbd")
    assert "annas" not in klipsniff("analyze", cut, "--json").out


def test_a_damaged_enclosure_costs_only_its_names(tmp_path):
    klipsniff("export", *STALLED, "--start", 13, "-o", cut := tmp_path / "cut.pcapng")
    data = cut.read_bytes()
    start = data.index(bytes.fromhex("534b0080")) + 8
    assert b'"boards"' in zlib.decompressobj().decompress(data[start:])
    wanted = [row["line"] for row in decode(cut, "--frames")]
    cut.write_bytes(data[: start + 20] + bytes(8) + data[start + 28 :])
    assert [row["line"] for row in decode(cut, "--frames")] == wanted
    assert "names enclosed in it cannot be read" in klipsniff("decode", cut).err


def test_a_filter_on_time_alone_cuts_a_span(tmp_path):
    klipsniff("export", *STALLED, "--where", "time > 11 and time < 16", "-o", cut := tmp_path / "cut.pcapng")
    assert analyze(cut)["verdict"]["cause"] == "host_stalled"


def test_a_thinned_cut_that_wireshark_saved_again_is_no_fault(tmp_path):
    klipsniff("export", *STALLED, "--name", "queue_step,clock", "-o", cut := tmp_path / "cut.pcapng")
    tshark(cut, "-w", again := tmp_path / "again.pcapng")
    assert analyze(again)["verdict"]["title"] == "No verdict on chosen messages"
