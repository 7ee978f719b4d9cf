"""Every way to save a capture reads alike, and what is no capture gets one clear line."""

import gzip
import json
import struct
import time

import can
import pytest
from saved_captures import EPOCH, FRAMES, SAVED, TEXT, pcap, screen, socketcan, zipped
from support import CAPTURES, analyze, corpus, decode, klipsniff, messages, process
from wire import save


def essence(rows, *ignored):
    ignored += ("lead_time", "round_trip", "reply_time") if "time" in ignored else ()
    return [{key: value for key, value in row.items() if key not in ("line", *ignored)} for row in rows]


@pytest.fixture
def clean(tmp_path):
    rows = decode(save(tmp_path / "clean", FRAMES))
    assert sum(row["name"] == "identify_response" for row in rows) > 90
    return rows


def read(tmp_path, content, *arguments):
    path = tmp_path / "capture.dat"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    result = klipsniff("decode", path, "--format", "jsonl", *arguments)
    return [json.loads(line) for line in result.out.splitlines()], result.err


@pytest.mark.parametrize("how", SAVED)
def test_a_capture_reads_the_same_however_it_was_saved(tmp_path, clean, how):
    rows, warnings = read(tmp_path, SAVED[how])
    assert essence(rows) == essence(clean)
    assert warnings == ""


@pytest.mark.parametrize("suffix", ["blf", "trc", "csv", "mf4", "db", "asc", "log"])
def test_what_python_can_writes(tmp_path, clean, suffix):
    with can.Logger(path := tmp_path / f"written.{suffix}") as log:
        for frame in FRAMES:
            log(can.Message(EPOCH + frame.time, frame.id, is_extended_id=False, data=frame.data, channel=0))
        while getattr(log, "num_frames", len(FRAMES)) < len(FRAMES):
            time.sleep(0.05)  # the SQLite writer drops what it has not yet stored when it is stopped
    rows, _ = read(tmp_path, gzip.compress(path.read_bytes()))
    assert essence(rows, "time", "bus") == essence(clean, "time", "bus")
    assert rows[-1]["time"] == pytest.approx(clean[-1]["time"], abs=2e-4)


def test_link_type_276_keeps_interfaces_apart(tmp_path, clean):
    def both(frame):
        return [struct.pack(">H2xIHBB8x", 0x0C, index, 280, 1, 0) + socketcan(frame, "<") for index in (3, 4)]

    rows, _ = read(tmp_path, pcap(276, both))
    for bus in ("if3", "if4"):
        assert essence([row for row in rows if row["bus"] == bus], "bus", "block") == essence(clean, "bus", "block")


def test_interfaces_are_separate_buses(tmp_path, clean):
    rows, _ = read(tmp_path, "".join(f"{frame}\n{str(frame).replace('can0', 'vcan12')}\n" for frame in FRAMES))
    for bus in ("can0", "vcan12"):
        assert messages([row for row in rows if row["bus"] == bus]) == messages(clean)


def test_no_timestamps(tmp_path, clean):
    rows, _ = read(tmp_path, "".join(f"  {screen(frame)}\n" for frame in FRAMES))
    assert {row["time"] for row in rows} == {None}
    assert essence(rows, "time") == essence(clean, "time")


@pytest.mark.parametrize("how", ["-x with flags", "gzip", "zip", "pcap", "PowerShell"])
def test_standard_input(clean, how):
    content = SAVED[how].encode() if isinstance(SAVED[how], str) else SAVED[how]
    done = process("decode", "-", "--format", "jsonl", input=content)
    assert messages(map(json.loads, done.stdout.splitlines())) == messages(clean)


def test_error_frames_and_drop_counts(tmp_path):
    rows, warnings = read(
        tmp_path,
        " (000.000000)  can0  RX - -  2000000C   [8]  00 20 04 0A 00 00 87 01   ERRORFRAME\n"
        "\tcontroller-problem{tx-error-passive}\n"
        "\tprotocol-violation{{bit-stuffing-error}{data-section}}\n"
        "\t2000000C   [8]  00 20 04 0A 00 00 87 01   ERRORFRAME\n"
        "DROPCOUNT: dropped 20 CAN frames on 'can0' socket (total drops 20)\n"
        "(0.500000) can0 20000040#0000000000000000\n",
    )
    assert warnings == ""
    assert [(row["line"], row["kind"], row["name"]) for row in rows] == [
        (1, "error", "tx-passive"),
        (6, "error", "bus-off"),
    ]
    assert rows[0]["params"] == {
        "class": "controller-problem,protocol-violation",
        "controller": "tx-passive",
        "violation": "stuff",
        "location": "data",
        "tx_errors": 135,
        "rx_errors": 1,
    }
    assert "lacks 20 frames" in analyze(tmp_path / "capture.dat")["findings"][-1]["summary"]


def test_remote_extended_and_fd_frames_are_foreign_on_any_id(tmp_path):
    lines = ["can0 108#R", "can0 00000108#05109E817E", "can0 109##105109E817E", "  can0  109  [12]  " + "AB " * 12]
    rows, _ = read(tmp_path, "\n".join([*lines, "  can0  108   [4]  remote request"]))
    assert {row["kind"] for row in rows} == {"foreign"}
    assert [row["params"] for row in rows] == [
        {"id": "108", "data": "", "remote": 1},
        {"id": "00000108", "data": "05109e817e"},
        {"id": "109", "data": "05109e817e", "fd": 1},
        {"id": "109", "data": "ab" * 12, "fd": 1},
        {"id": "108", "data": "", "remote": 1},
    ]


@pytest.mark.parametrize(
    "bad",
    [
        "what is this",
        " (002.1)  can0  108   [8]  01 02",
        " (00A.100000)  can0  108   [1]  01",
        "(1.0) can0 108#123",
        "\xff\xfe",
    ],
)
def test_an_unreadable_line_is_reported_and_skipped(tmp_path, clean, bad):
    lines = TEXT.splitlines()
    rows, warnings = read(tmp_path, "\n".join([*lines[:9], bad, *lines[9:]]).encode("latin-1"))
    assert essence(rows) == essence(clean)
    assert rows[-1]["line"] == clean[-1]["line"] + 1
    assert "skipped 1 unreadable line (line 10)" in warnings


@pytest.mark.parametrize("suffix", ["csv", "trc"])
def test_an_unreadable_line_in_a_python_can_text_log(tmp_path, clean, suffix):
    with can.Logger(path := tmp_path / f"written.{suffix}") as log:
        for frame in FRAMES:
            log(can.Message(EPOCH + frame.time, frame.id, is_extended_id=False, data=frame.data, channel=0))
    lines = path.read_text().splitlines()
    rows, warnings = read(tmp_path, "\n".join([*lines[:299], "17 x,y DT", *lines[299:]]))
    assert messages(rows) == messages(clean)
    assert "(line 300)" in warnings


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (TEXT[:-9], "skipped 1 unreadable line"),
        (SAVED["gzip"][:-400], "cut short"),
        (SAVED["xz"][:-400], "cut short"),
        (SAVED["pcap"][:-5], "cut short"),
    ],
    ids=["text", "gzip", "xz", "pcap"],
)
def test_a_file_cut_short_is_read_up_to_the_cut(tmp_path, clean, content, words):
    rows, warnings = read(tmp_path, content)
    assert essence(rows[:250]) == essence(clean[:250])
    assert words in warnings


UNUSABLE = {
    "the file is empty": b"",
    "is empty": b"\n\n\0\0",
    "not a CAN capture in a known format": b"Dear diary,\ntoday the printer failed.\n",
    "not a CAN capture in": bytes(range(256)) * 900,
    "pass it with --dict": (CAPTURES / "lab-a.dict").read_bytes(),
    "holds no frames": b"date Sat Sep 30\nbase hex  timestamps absolute\n",
    "2 captures (a, b)": zipped(a=TEXT, b=TEXT),
    "cannot open the zip": zipped(a=TEXT)[:-30],
    "no CAN traffic (link type 1)": pcap(1, lambda frame: [bytes(60)]),
    "BLF data is damaged": b"LOGG" + bytes(20),
    "longer than 65536 bytes": TEXT.encode() + b"7" * 70_000,
    "more than 64 buses": "".join(f"(0.0) can{bus} 123#00\n" for bus in range(65)).encode(),
    "packed more than 3 times": gzip.compress(gzip.compress(gzip.compress(SAVED["gzip"]))),
}


@pytest.mark.parametrize("words", UNUSABLE)
def test_unusable_input_gets_one_line(tmp_path, words):
    (path := tmp_path / "input").write_bytes(UNUSABLE[words])
    result = klipsniff("analyze", path, status=2)
    assert (result.out, result.err.count("\n")) == ("", 1)
    assert words in result.err


@pytest.mark.parametrize("command", ["decode", "analyze", "export", "plot", "report"])
def test_a_missing_file_or_a_folder(tmp_path, command):
    output = [] if command in ("decode", "analyze") else ["-o", tmp_path / "out"]
    assert klipsniff(command, tmp_path / "x", *output, status=2).err == f"klipsniff: {tmp_path}/x: no such file\n"
    assert "is a folder" in klipsniff(command, tmp_path, *output, status=2).err
    assert list(tmp_path.iterdir()) == []


def test_python_cans_own_test_files(tmp_path):
    files = sorted(corpus("python-can").glob("*.gz"))
    assert len(files) > 20
    for packed in files:
        (path := tmp_path / packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))
        result = klipsniff("decode", packed, "--frames", "--format", "jsonl")
        ours, theirs = [json.loads(line) for line in result.out.splitlines()], list(can.LogReader(path))
        assert "skipped" not in result.err
        assert [frame["class"] == "error" for frame in ours] == [message.is_error_frame for message in theirs], packed
        for frame, message in zip(ours, theirs, strict=True):
            assert frame["time"] == pytest.approx(message.timestamp - theirs[0].timestamp, abs=2e-6), packed
            if not message.is_error_frame:
                facts = message.arbitration_id & 0x1FFFFFFF, message.is_extended_id, message.is_remote_frame
                assert (int(frame["id"], 16), frame["extended"], frame["remote"]) == facts, packed
                # python-can keeps only 8 bytes of a long frame in the classic layout.
                assert frame["data"].startswith(message.data.hex()), packed
                assert frame["fd"] == (message.is_fd or frame["length"] > 8) or message.is_remote_frame, packed
