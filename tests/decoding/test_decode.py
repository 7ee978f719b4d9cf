import csv
import io
import json
import os
import subprocess

import pytest
from support import CAPTURES, COMMAND, analyze, decode, klipsniff, messages, on_terminal, sample, text_of
from wire import Firmware, Frame, Script, block, encoded, frames_of, save, since

LOG = CAPTURES / "host-stalled.klippy.log.gz"
TOY = Firmware(
    {
        "commands": {"set pin=%u enable_pin=%c level=%hi": 2, "write a=%*s n=%u b=%.*s c=%s": -5, "ping": 300},
        "responses": {"state count=%u delta=%i": 100},
        "output": {"got %u%% of %s {x}": 7},
        "enumerations": {"pin": {"PA0": [16, 3], "gpio": [0, 2], "ALIAS": 17}},
    }
)


def after_connect(tmp_path, write):
    script = Script().connect(TOY)
    lines = len(script.frames)
    write(script)
    return [row for row in decode(save(tmp_path / "capture", script.frames)) if row["line"] > lines]


def test_every_message_is_as_klippers_own_parser_has_it():
    wanted = [
        json.loads(line) | {"kind": "command"} for line in text_of(CAPTURES / "short.messages.jsonl.gz").splitlines()
    ]
    assert messages(decode(sample("short"))) == messages(wanted)


def test_text():
    arguments = ("--klippy-log", LOG, "--start", 15.25, "--end", 15.2508)
    assert klipsniff("decode", sample("host-stalled"), *arguments).out.splitlines()[-4:] == [
        "   15.250334    10226  can0  host -> 5 EBBCan    13 command   queue_step oid=6 interval=63633 count=7 add=37"
        "  [LATE by 396.9 ms]  # extruder (stepper on PA8)",
        "   15.250434    10227  can0  host -> 5 EBBCan    14 command   get_clock",
        "   15.250668    10229  can0  host <- 5 EBBCan    14 response  shutdown clock=626684746"
        ' static_string_id="Timer too close"  (round trip 0.33 ms)',
        "   15.250724    10230  can0  host <- 5 EBBCan    14 ack",
    ]


def test_csv_holds_what_jsonl_does():
    table = list(csv.DictReader(io.StringIO(klipsniff("decode", sample("host-stalled"), "--format", "csv").out)))
    rows = decode(sample("host-stalled"))
    for name in ("params", "detail"):
        assert [json.loads(row.pop(name) or "null") for row in table] == [row.pop(name) for row in rows]
    assert table == [{key: "" if value is None else str(value) for key, value in row.items()} for row in rows]


def test_frame_view():
    arguments = ("--frames", "--start", 16.0244, "--end", 16.0246)
    assert klipsniff("decode", sample("reordered-by-kernel"), *arguments).out.splitlines()[1:] == [
        "   16.024568    11476  can0  host <- 5        10B  27 02 95 1f ac f9 7e",
        "   16.024460    11477  can0  host <- 5        10B  0f 12 6c 08 82 b6 c3 e7  "
        "analog_in_state oid=8 next_clock=651228071 values=951f [recovered]",
    ]


@pytest.mark.parametrize(
    ("arguments", "keeps"),
    [
        (["--node", "5"], lambda row: row["node"] == 5),
        (["--node", "ebbcan"], lambda row: row["node"] == 5),
        (["--node", "260380f317e5"], lambda row: row["node"] == 4),
        (["--direction", "from_node"], lambda row: row["direction"] == "from_node"),
        (["--kind", "nak,admin"], lambda row: row["kind"] in ("nak", "admin")),
        (
            ["--name", "*shutdown", "--name", "set_nodeid"],
            lambda row: row["name"] in ("shutdown", "is_shutdown", "set_nodeid"),
        ),
        (["--start", "3", "--end", "4", "--node", "4"], lambda row: 3 <= row["time"] <= 4 and row["node"] == 4),
    ],
)
def test_filters(arguments, keeps):
    everything = decode(sample("host-stalled"), "--klippy-log", LOG)
    chosen = decode(sample("host-stalled"), "--klippy-log", LOG, *arguments)
    assert chosen == list(filter(keeps, everything))
    assert 0 < len(chosen) < len(everything)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--node", "EBBCan"], "names need --klippy-log or --config"),
        (["--kind", "acks"], "'acks' is not one of"),
        (["--start", "5", "--end", "1"], "--start is later than --end"),
        (["--start", "nan"], "not a number"),
        (["--bitrate", "fast"], "not a bit rate"),
        (["--klippy-log", CAPTURES / "lab-a.dict"], "does not look like a klippy.log"),
        (["--dbc", CAPTURES / "lab-a.dict"], "not a usable DBC file"),
    ],
)
def test_bad_arguments(arguments, words):
    result = klipsniff("decode", sample("short"), *arguments, status=2)
    assert words in result.err
    assert result.err.count("\n") == 1


def test_integers_buffers_enumerations_and_output(tmp_path):
    def write(script):
        script.exchange(encoded(2, 16, 1, -33, 2, 17, 7, 96, 300), encoded(100, -1, -(2**31)))
        script.exchange(encoded(-5, b"\x80\xff", 2**32 - 1, b"", b"\x7e\xfe", 300), encoded(7, 12, b"hi"))

    assert [(row["kind"], row["name"], row["params"]) for row in after_connect(tmp_path, write) if row["name"]] == [
        ("command", "set", {"pin": "PA0", "enable_pin": "gpio1", "level": -33}),
        ("command", "set", {"pin": "ALIAS", "enable_pin": "?7", "level": 96}),
        ("command", "ping", {}),
        ("response", "state", {"count": 2**32 - 1, "delta": -(2**31)}),
        ("command", "write", {"a": "80ff", "n": 2**32 - 1, "b": "", "c": "7efe"}),
        ("command", "ping", {}),
        ("output", "output", {"text": "got 12% of hi {x}"}),
    ]


@pytest.mark.parametrize(
    "content",
    [
        encoded(300, 55),
        encoded(2, 16, 1),
        encoded(100, 1, 1),
        encoded(2, 16, 1) + b"\x81",
        encoded(2, 16, 1) + b"\x81" * 5 + b"\x01",
        encoded(-5, b"", 1, b"") + b"\x09ab",
        encoded(-5, b"ab"),
    ],
    ids=[
        "unknown id",
        "too few",
        "wrong direction",
        "open integer",
        "overlong integer",
        "long buffer",
        "ends at buffer",
    ],
)
def test_a_block_is_named_whole_or_not_at_all(tmp_path, content):
    rows = after_connect(tmp_path, lambda script: script.exchange(content).exchange(encoded(300)))
    assert [(row["kind"], row["params"]) for row in rows[::2]] == [
        ("undecoded", {"data": content.hex()}),
        ("command", {}),
    ]


def test_a_block_inside_a_buffer_is_only_data(tmp_path):
    inner = b"\0\0\0\0" + block(3) + bytes(20)
    rows = after_connect(tmp_path, lambda script: script.exchange(encoded(-5, inner, 0, b"", b"")))
    assert [row["kind"] for row in rows] == ["command", "ack"]


def test_every_whole_block_is_found_behind_damage(tmp_path):
    def write(script):
        good = block(script.seq, encoded(100, 1, 2))
        script.answer(b"\x40\x11cut" + good + b"\x02junk" + good + good[:-2] + b"\0~" + good + good[:4])

    assert [row["params"].get("reason", row["name"]) for row in after_connect(tmp_path, write)] == [
        "block cut short",
        "state",
        "impossible length byte",
        "state",
        "wrong CRC",
        "state",
        "capture ends inside a block",
    ]


def test_acks_naks_and_resends(tmp_path):
    def write(script):
        first, second = block(script.seq, encoded(300)), block(script.seq + 1, encoded(300))
        script.send(first + second).answer(block(script.seq)).send(b"~" + first + second)
        script.answer(block(script.seq + 1) + block(script.seq + 2))

    assert [(row["kind"], row["retransmit"]) for row in after_connect(tmp_path, write)] == [
        *[("command", False)] * 2,
        ("nak", False),
        *[("command", True)] * 2,
        *[("ack", False)] * 2,
    ]


def test_admin_messages(tmp_path):
    uuid = "a1b2c3d4e5f6"
    cases = [
        (0x3F0, "00", "query_unassigned", {}),
        (0x3F0, "0001", "query_unassigned", {"extended": 1}),
        (0x3F0, f"01{uuid}05", "set_nodeid", {"uuid": uuid, "nodeid": 5}),
        (0x3F0, f"02{uuid}", "request_bootloader", {"uuid": uuid}),
        (0x3F0, f"11{uuid}81", "set_bootloader_nodeid", {"uuid": uuid, "nodeid": 129}),
        (0x3F0, "12", "clear_bootloader_nodeids", {}),
        (0x3F1, f"20{uuid}", "need_nodeid", {"uuid": uuid}),
        (0x3F1, f"20{uuid}07", "need_nodeid", {"uuid": uuid, "app": "Kalico"}),
        (0x3F1, f"21{uuid}04", "have_nodeid", {"uuid": uuid, "nodeid": 4}),
        (0x3F0, f"01{uuid}", "short_admin", {"data": f"01{uuid}"}),
        (0x3F0, "", "short_admin", {"data": ""}),
        (0x3F1, "5501", "unknown_admin", {"data": "5501"}),
    ]
    rows = decode(save(tmp_path / "capture", [Frame(0, can_id, bytes.fromhex(data)) for can_id, data, *_ in cases]))
    assert [(row["name"], row["params"]) for row in rows] == [case[2:] for case in cases]


def test_without_a_dictionary_blocks_still_show_and_the_advice_comes_once(tmp_path):
    result = klipsniff(
        "decode", save(tmp_path / "capture", since(frames_of("short"), 14)), "--format", "jsonl", "--no-infer"
    )
    rows = [json.loads(line) for line in result.out.splitlines()]
    assert {(row["kind"], row["name"]) for row in rows} <= {("undecoded", None), ("ack", None), ("invalid", None)}
    assert len({row["seq"] for row in rows} - {None}) == 16
    assert result.err.count("RESTART") == 1


def test_a_stranger_in_klippers_range_is_foreign_and_a_dbc_names_it(tmp_path):
    frames = since(frames_of("short"), 0, 8)
    stranger = [Frame(step / 50, 0x181, bytes([step % 256, 0x11, 0xE8, 0x03, 0x7E])) for step in range(400)]
    capture = save(tmp_path / "capture", sorted(frames + stranger, key=lambda frame: frame.time))
    result = analyze(capture)
    assert ([node["node"] for node in result["nodes"]], result["findings"]) == ([4, 5], [])
    assert result["buses"][0]["foreign_ids"] == {"181": 400}
    assert result["buses"][0]["load_mean"] > analyze(save(tmp_path / "alone", frames))["buses"][0]["load_mean"]
    (dbc := tmp_path / "drive.dbc").write_text(
        'VERSION ""\nBO_ 385 Drive: 5 X\n SG_ mode : 8|8@1+ (1,0) [0|0] "" X\n'
        ' SG_ volts : 16|16@1+ (0.1,0) [0|0] "V" X\n'
        'VAL_ 385 mode 17 "running" ;\n'
    )
    rows = decode(capture, "--dbc", dbc, "--name", "Drive")
    assert [(row["kind"], row["params"]) for row in rows] == [("foreign", {"mode": "running", "volts": 100.0})] * 400


def test_names_come_from_a_config_and_its_includes(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "printer.cfg").write_text(
        "[include parts/*.cfg]\n[mcu pi]\nserial: x\n[mcu]\ncanbus_uuid: 38B83564C7B2 # main\n"
    )
    (tmp_path / "parts" / "head.cfg").write_text(
        "[include ../*.cfg]\n[mcu head]\n#canbus_uuid: 1\ncanbus_uuid=d7ee4823db7f\n"
    )
    for start in (0, 14):  # with the uuids in the capture, and by the order of the sections
        result = analyze(
            save(tmp_path / "capture", since(frames_of("short"), start)), "--config", tmp_path / "printer.cfg"
        )
        assert [(node["node"], node["name"]) for node in result["nodes"]] == [(4, "mcu"), (5, "head")]


def test_colour_only_on_a_terminal_that_wants_it():
    arguments = ("decode", sample("short"), "--end", 1)
    assert "\x1b[35madmin" in on_terminal(*arguments)
    assert "\x1b" not in on_terminal(*arguments, NO_COLOR="1")
    assert "\x1b" not in klipsniff(*arguments).out


def test_quiet_when_the_reader_leaves():
    with subprocess.Popen(
        [*COMMAND, "decode", sample("short")], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        assert b"time" in child.stdout.readline()
        child.stdout.close()
        assert (child.stderr.read(), child.wait()) == (b"", 0)


def test_rows_from_a_pipe_do_not_wait_for_more_input():
    script = Script().exchange(encoded(1, 0, 40)).answer(b"\x30\x12abc").answer(block(2))
    command = [*COMMAND, "decode", "-", "--format", "jsonl"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        os.write(child.stdin.fileno(), "".join(f"{frame}\n" for frame in script.frames).encode())
        assert [json.loads(child.stdout.readline())["kind"] for _ in range(4)] == ["command", "ack", "invalid", "nak"]
