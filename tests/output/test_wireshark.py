"""The Wireshark plug-in, run by the real tshark."""

import gzip
import json
import os
import random
import re
import shutil
import struct
import subprocess
import tempfile
import zlib
from pathlib import Path

import pytest
from support import ROOT, corpus, decode, program, text_of
from wire import block, encoded

pytestmark = pytest.mark.slow

PLUGIN = ROOT / "dissectors" / "klipper.lua"
NOBODY = 65534
FIELDS = (
    "node direction kind name message param oid uuid seq dictionary invalid sync reassembled_in retransmit_of echo_of "
    "damage capture_start gap retransmit nak undecoded dictionary_learned dictionary_unusable"
)
OTHER_FIELDS = {"frame.number": "number", "_ws.expert.message": "expert", "_ws.lua.error": "lua_error"}
in_both_modes = pytest.mark.parametrize("mode", [(), ("-2",)], ids=["one-pass", "two-pass"])

TO_4, FROM_4, TO_5 = 0x108, 0x109, 0x10A
REMOTE, ERROR, EXTENDED = 0x40000000, 0x20000000, 0x80000000
FIRMWARE = {
    "commands": {
        "get_clock": 2,
        "move oid=%c add=%hi clock=%u": 3,
        "set step_pin=%u": -5,
        "send data=%*s": 200,
    },
    "responses": {"clock clock=%u": 4},
    "output": {"100%% of %s at %i \u00b0C \U0001f525": 5},
    "enumerations": {"pin": {"PA8": [16, 3], "old": 30, "new": 30}},
    "version": "first",
}
OTHER_FIRMWARE = {"commands": {"get_uptime": 2}, "responses": {}, "version": "second"}


@pytest.fixture(autouse=True)
def home(empty_home, monkeypatch):
    """A home with the plug-in installed. Unlike pytest's own folders, any user may read it."""
    umask = os.umask(0o022)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        plugins = folder / ".local" / "lib" / "wireshark" / "plugins"
        plugins.mkdir(parents=True)
        shutil.copyfile(PLUGIN, plugins / PLUGIN.name)
        monkeypatch.setenv("HOME", name)
        yield folder
    os.umask(umask)


def run(name, *arguments, **settings):
    # Newer Wiresharks load no personal plug-ins for root.
    user = {"user": NOBODY, "group": NOBODY, "extra_groups": []} if os.geteuid() == 0 else {}
    command = [program(name), *arguments]
    result = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, **user, **settings)
    assert result.returncode == 0, result.stderr
    assert "Lua" not in result.stderr
    return result


def run_tshark(capture, *arguments):
    return run("tshark", "-n", "-r", capture, *arguments)


def dissect(capture, *arguments):
    """For each frame, the values of each field, under its name without the prefix."""
    names = {f"klipper.{name}": name for name in FIELDS.split()} | OTHER_FIELDS
    output = run_tshark(capture, *arguments, "-T", "json", *(f"-e{name}" for name in names)).stdout
    frames = [{names[key]: value for key, value in each["_source"]["layers"].items()} for each in json.loads(output)]
    assert not having(frames, "lua_error")
    return frames


def values(frames, field):
    return [value for frame in frames for value in frame.get(field, [])]


def having(frames, field):
    return [int(frame["number"][0]) for frame in frames if field in frame]


def preference(value):
    return "-o", f"klipper.dictionary:{value}"


@pytest.fixture
def lab(home):
    """A lab recording as `candump -L` writes it, since Wireshark cannot open the screen format."""

    def convert(name):
        rows = re.findall(r"\((\S+)\) +(\S+) .* (\w+) +\[\d\] (.*)", text_of(corpus(f"lab/{name}/mycanlog.gz")))
        path = home / f"{name}.log"
        path.write_text(
            "".join(f"({float(time):.6f}) {bus} {id}#{data.replace(' ', '')}\n" for time, bus, id, data in rows)
        )
        return path

    return convert


@pytest.fixture
def saved(home):
    def save(content, name="capture"):
        path = home / name
        path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
        return path

    return save


def move(seq, clock=100_000):
    """Two frames long."""
    return block(seq, encoded(3, 1, -2, clock))


def framed(can_id, *writes):
    return [(can_id, data[at : at + 8]) for data in writes for at in range(0, len(data), 8)]


def assignment(node=4):
    return [(0x3F0, bytes.fromhex("01a1b2c3d4e5f6") + bytes([node]))]


def connect(firmware, to_node=TO_4):
    """Ends with the host at sequence 0."""
    packed = firmware if isinstance(firmware, bytes) else zlib.compress(json.dumps(firmware).encode())
    offsets, frames = [*range(0, len(packed), 40), len(packed)], []
    for seq, offset in enumerate(offsets, -len(offsets)):
        piece = packed[offset : offset + 40]
        frames += framed(to_node, block(seq, encoded(1, offset, 40)))
        frames += framed(to_node + 1, block(seq + 1, encoded(0, offset) + bytes([len(piece)]) + piece), block(seq + 1))
    return frames


def after_connect(frames):
    return [text for text in values(frames, "message") if not text.startswith(("identify", "set_nodeid"))]


def socketcan(can_id, data, order=">", fd=False):
    return struct.pack(order + "IBB2x", can_id, len(data), 4 * fd) + data.ljust(64 if fd else 8, b"\0")


def pcap(packets, link_type):
    header = struct.pack("=IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link_type)
    return header + b"".join(struct.pack("=4I", 1, at, len(each), len(each)) + each for at, each in enumerate(packets))


def capture_of(frames):
    return pcap([socketcan(*frame) for frame in frames], 227)


def cooked(frame, link_type, outgoing=False, interface=1):
    kind = 4 if outgoing else 1
    if link_type == 113:
        return struct.pack(">HHH8xH", kind, 280, 0, 0x0C) + socketcan(*frame, "=")
    return struct.pack(">H2xIHBB8x", 0x0C, interface, 280, kind, 0) + socketcan(*frame, "=")


def pcapng(frames_on_interfaces):
    def chunk(kind, body):
        return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)

    header = chunk(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1)) + 2 * chunk(1, struct.pack("<H2xI", 227, 0))
    return header + b"".join(
        chunk(6, struct.pack("<5I", interface, 0, at, 16, 16) + socketcan(*frame))
        for at, (interface, frame) in enumerate(frames_on_interfaces)
    )


def as_klipsniff_has_it(rows):
    named = [row for row in rows if row["kind"] in ("command", "response", "output", "admin", "katapult")]
    words = [[row["name"], *(f"{name}={value}" for name, value in row["params"].items())] for row in named]
    return [
        (row["line"], row["node"], row["direction"], " ".join(each)) for row, each in zip(named, words, strict=True)
    ]


def as_the_plugin_has_it(frames):
    return [
        (int(frame["number"][0]), int(frame["node"][0]) if "node" in frame else None, frame["direction"][0], text)
        for frame in frames
        for text in frame.get("message", [])
    ]


# Recordings


@in_both_modes
@pytest.mark.parametrize("name", ["short", "klipper-0.12", "three-nodes-and-strangers"])
def test_agrees_with_klipsniff_on_a_healthy_bus(lab, name, mode):
    capture = lab(name)
    frames, rows = dissect(capture, *mode), decode(capture)
    assert as_the_plugin_has_it(frames) == as_klipsniff_has_it(rows)
    assert values(frames, "name").count("queue_step") > 100
    assert values(frames, "kind") == [row["kind"] for row in rows if row["kind"] != "foreign"]
    assert having(frames, "retransmit") == sorted({row["line"] for row in rows if row["retransmit"]})
    left_alone = set(having(frames, "number")) - set(having(frames, "direction"))
    assert left_alone == {row["line"] for row in rows if row["kind"] == "foreign"}
    assert having(frames, "damage") == having(frames, "gap") == having(frames, "capture_start") == []


@in_both_modes
def test_flags_dropped_host_frames_and_finds_every_whole_block(lab, mode):
    capture = lab("host-frames-dropped")
    frames, rows = dissect(capture, *mode), decode(capture)
    injected = json.loads(corpus("lab/host-frames-dropped/expected.json").read_text())["injected"]
    assert [(frame["node"], frame["direction"]) for frame in frames if "damage" in frame] == [
        (["4"], ["to_node"])
    ] * len(injected)
    assert as_the_plugin_has_it(frames) == as_klipsniff_has_it(rows)
    assert having(frames, "nak") == [row["line"] for row in rows if row["kind"] == "nak"]
    assert having(frames, "retransmit") == sorted({row["line"] for row in rows if row["retransmit"] and row["name"]})


@pytest.mark.parametrize("name", ["tcpdump.pcap", "wireshark.pcapng", "candump-L.log"])
def test_filters_by_node_and_name_in_each_format(saved, name):
    capture = saved(gzip.decompress(corpus(f"formats/{name}.gz").read_bytes()), name)
    frames = dissect(capture, "-Y", 'klipper.node == 5 && klipper.name == "queue_step"')
    steps = {row["line"] for row in decode(capture) if (row["node"], row["name"]) == (5, "queue_step")}
    assert having(frames, "number") == sorted(steps) != []


def test_frames_dissected_again_and_out_of_order_look_the_same(lab):
    """sharkd comes back to frames at will, as the GUI does."""
    capture = lab("host-frames-dropped")
    frames = dissect(capture, "-2")
    numbers = 2 * [*having(frames, "damage"), *having(frames, "retransmit"), *having(frames, "message")[::100]]
    random.Random(1).shuffle(numbers)
    calls = [("load", {"file": str(capture)}), *(("frame", {"frame": each, "proto": True}) for each in numbers)]
    requests = "".join(
        json.dumps({"jsonrpc": "2.0", "id": id, "method": method, "params": params}) + "\n"
        for id, (method, params) in enumerate(calls, 1)
    )
    output = run("sharkd", "-", input=requests)
    trees = [json.loads(line)["result"] for line in output.stdout.splitlines() if line.startswith("{")][1:]
    first_seen = {}
    for number, tree in zip(numbers, trees, strict=True):
        assert first_seen.setdefault(number, tree) == tree
        text, frame = json.dumps(tree), frames[number - 1]
        assert re.findall(r'klipper.message == \\"(.*?)\\"', text) == frame.get("message", [])
        assert ("klipper.damage" in text, "Retransmission" in text) == ("damage" in frame, "retransmit" in frame)


def test_katapult_is_named_and_is_no_damage(lab):
    capture = lab("katapult-flash")
    frames = dissect(capture, "-2")
    assert as_the_plugin_has_it(frames) == as_klipsniff_has_it(decode(capture))
    assert {"command=connect", "protocol=1.1.0", "block_size=64", "mcu=stm32g0b1xx"} <= set(values(frames, "param"))
    assert values(frames, "expert") == []


def test_named_dictionaries_decode_a_capture_begun_mid_print(lab, saved):
    capture = lab("mid-print-no-dictionary")
    paths = [saved(corpus(f"dictionaries/{name}").read_bytes(), name) for name in ("lab-a.dict", "lab-b.dict")]
    frames = dissect(capture, "-2", *preference(";".join(map(str, paths))))
    assert as_the_plugin_has_it(frames) == as_klipsniff_has_it(decode(capture, *(f"--dict={path}" for path in paths)))
    assert "queue_step" in values(frames, "name")
    assert (len(having(frames, "capture_start")), having(frames, "damage"), having(frames, "undecoded")) == (1, [], [])


# Messages


def test_admin_messages(saved):
    expected = {
        (0x3F0, "00"): "query_unassigned",
        (0x3F0, "0001"): "query_unassigned extended=1",
        (0x3F0, "01a1b2c3d4e5f604"): "set_nodeid uuid=a1b2c3d4e5f6 nodeid=4",
        (0x3F0, "02a1b2c3d4e5f6"): "request_bootloader uuid=a1b2c3d4e5f6",
        (0x3F0, "11a1b2c3d4e5f681"): "set_bootloader_nodeid uuid=a1b2c3d4e5f6 nodeid=129",
        (0x3F0, "12"): "clear_bootloader_nodeids",
        (0x3F1, "20a1b2c3d4e5f6"): "need_nodeid uuid=a1b2c3d4e5f6",
        (0x3F1, "20a1b2c3d4e5f607"): "need_nodeid uuid=a1b2c3d4e5f6 app=Kalico",
        (0x3F1, "20a1b2c3d4e5f609"): "need_nodeid uuid=a1b2c3d4e5f6 app=?9",
        (0x3F1, "21a1b2c3d4e5f605"): "have_nodeid uuid=a1b2c3d4e5f6 nodeid=5",
        (0x3F0, "55aa"): "unknown_admin data=55aa",
        (0x3F0, "01a1"): "short_admin data=01a1",
        (0x3F1, ""): "short_admin data=",
    }
    frames = dissect(saved(capture_of((can_id, bytes.fromhex(data)) for can_id, data in expected)))
    assert values(frames, "message") == list(expected.values())
    assert (values(frames, "node"), set(values(frames, "uuid"))) == (["4", "129", "5"], {"a1b2c3d4e5f6"})


def test_every_type_of_parameter(saved):
    commands = encoded(3, 7, -331, 0xFFFFFFFE, 3, 7, 96, -1, -5, 18, -5, 30, -5, 7, 200) + b"\x03\xab\x7e\x00"
    output = encoded(5) + b"\x05b\xc3\xa9\xff\n" + encoded(-40)
    traffic = connect(FIRMWARE) + framed(TO_4, block(0, commands)) + framed(FROM_4, block(1, output))
    frames = dissect(saved(capture_of(traffic)))
    assert after_connect(frames) == [
        "move oid=7 add=-331 clock=4294967294",
        "move oid=7 add=96 clock=4294967295",
        "set step_pin=PA10",
        "set step_pin=new",
        "set step_pin=?7",
        "send data=ab7e00",
        "output text=100% of b\u00e9\\xff\\x0a at -40 \u00b0C \U0001f525",
    ]
    assert values(frames, "oid") == ["7", "7"]
    assert set(values(frames, "dictionary")) == {"identify exchange (first)"}


def test_a_block_is_undecoded_unless_it_parses_to_its_last_byte(saved):
    unknown_id, cut_short, a_response = encoded(2, 77), encoded(2, 3, 1), encoded(4, 9)
    long_buffer, long_integer = encoded(200) + b"\x02a", encoded(-5) + b"\x80" * 5 + b"\x01"
    contents = [unknown_id, cut_short, a_response, long_buffer, long_integer, encoded(2)]
    frames = dissect(saved(capture_of(connect(FIRMWARE) + framed(TO_4, *map(block, range(6), contents)))), "-2")
    assert values(frames, "kind")[-6:] == ["undecoded"] * 5 + ["command"]
    assert after_connect(frames) == ["get_clock"]


def test_columns(saved):
    traffic = assignment() + framed(TO_4, move(0)) + framed(FROM_4, block(1), b"\xff", block(1))
    lines = run_tshark(saved(capture_of(traffic)), *preference(saved(FIRMWARE, "dict"))).stdout.splitlines()
    assert [re.search(r"(host|node 4) \S+ (host|node 4) +Klipper \d+ (.*)", line).groups() for line in lines] == [
        ("host", "node 4", "set_nodeid uuid=a1b2c3d4e5f6 nodeid=4"),
        ("host", "node 4", "[fragment]"),
        ("host", "node 4", "move oid=1 add=-2 clock=100000"),
        ("node 4", "host", "ack seq=1"),
        ("node 4", "host", "[damage: impossible length byte]"),
        ("node 4", "host", "nak seq=1"),
    ]


# Dictionaries


def test_two_passes_name_earlier_traffic_only_if_all_of_it_fits(saved):
    fitting = framed(TO_4, block(0, encoded(2)))
    unfitting = framed(TO_5, block(0, encoded(2)), block(1, encoded(77)))
    capture = saved(capture_of(fitting + unfitting + connect(FIRMWARE) + connect(FIRMWARE, TO_5)))
    assert values(dissect(capture)[:3], "kind") == ["undecoded"] * 3
    frames = dissect(capture, "-2")
    assert (values(frames[:3], "kind"), after_connect(frames)) == (["command", "undecoded", "undecoded"], ["get_clock"])


@in_both_modes
def test_a_reflash_switches_dictionary(saved, mode):
    ask = framed(TO_4, block(0, encoded(2)))
    incomplete = connect(FIRMWARE)[:-12]
    traffic = connect(FIRMWARE) + ask + connect(OTHER_FIRMWARE) + ask + incomplete + ask
    frames = dissect(saved(capture_of(traffic)), *mode)
    assert after_connect(frames) == ["get_clock", "get_uptime"]
    assert frames[-1]["kind"] == ["undecoded"]


def test_preference_per_node(saved):
    capture = saved(capture_of(framed(TO_4, block(0, encoded(2))) + framed(TO_5, block(0, encoded(2)))))
    first, second = saved(FIRMWARE, "first one.dict"), saved(OTHER_FIRMWARE, "second.dict")
    assert values(dissect(capture, *preference(f"{first}; 5={second}")), "name") == ["get_clock", "get_uptime"]
    assert values(dissect(capture, *preference(f"{first};{second}")), "kind") == ["undecoded"] * 2


def test_a_bad_dictionary_gets_one_clear_message(saved, home):
    reasons = {
        home / "absent": "No such file or directory",
        home: "Is a directory",
        saved(b"", "empty"): "it is empty",
        saved(b'{"commands": {"a', "cut"): "it is not valid JSON (at byte 16)",
        saved(b"[" * 1000, "deep"): "it nests deeper than 16 levels",
        saved([1], "list"): 'it has no "commands" and "responses"',
        saved(FIRMWARE | {"commands": 3}, "section"): 'its "commands" is not a JSON object',
        saved(FIRMWARE | {"commands": {"a": "b"}}, "id"): 'the id of "a" is not an integer',
        saved(FIRMWARE | {"commands": {"a b": 2}}, "type"): 'the message "a b" has an unknown parameter type',
        saved(FIRMWARE | {"enumerations": {"pin": {"P": [0, 10**9]}}}, "range"): (
            "its enumerations have more than 100000 labels"
        ),
        "256=klipper.dict": "node ids run from 0 to 255",
    }
    entries = ";".join(map(str, [*reasons, saved(FIRMWARE, "good")]))
    result = run_tshark(saved(capture_of(framed(TO_4, block(0, encoded(2))))), *preference(entries))
    assert re.findall("Klipper: cannot use the dictionary (.*)", result.stderr) == [
        f"{path}: {reason}" for path, reason in reasons.items()
    ]
    assert result.stdout.endswith(" get_clock\n")


def test_a_node_that_sends_a_bad_dictionary(saved):
    frames = dissect(saved(capture_of(connect(b"\xff" * 50) + connect(zlib.compress(b"[]"), TO_5))))
    assert values(frames, "expert") == [
        "Cannot use the node's dictionary: its zlib data is damaged",
        'Cannot use the node\'s dictionary: it has no "commands" and "responses"',
    ]


# Streams


@in_both_modes
def test_other_devices_are_left_alone(saved, mode):
    first, second = framed(TO_4, move(0))
    strangers = [socketcan(can_id, block(1)) for can_id in (TO_4 | EXTENDED, TO_4 | REMOTE, TO_4 | ERROR, 0x300, 0xFF)]
    strangers += [socketcan(TO_4, block(1), fd=True), socketcan(0x3F0 | REMOTE, b"")]
    strangers += [socketcan(0x181, bytes([count] * 8)) for count in range(200)]
    packets = [socketcan(*assignment()[0]), socketcan(*first), *strangers, socketcan(*second)]
    frames = dissect(saved(pcap(packets, 227)), *mode, *preference(saved(FIRMWARE, "dict")))
    assert having(frames, "direction") == [1, 2, len(packets)]
    assert (after_connect(frames), having(frames, "damage")) == (["move oid=1 add=-2 clock=100000"], [])


def test_whole_blocks_behind_a_truncated_one_are_found_at_the_end_of_the_capture(saved):
    truncated = block(0, encoded(200) + b"\x30" + bytes(0x30))[:8]
    wrong_crc = move(3)[:-2] + b"\x00\x7e"
    traffic = assignment() + framed(TO_4, truncated, move(1, 111) + move(2, 222), wrong_crc + move(4, 444))
    frames = dissect(saved(capture_of(traffic)), *preference(saved(FIRMWARE, "dict")))
    assert after_connect(frames) == [f"move oid=1 add=-2 clock={clock}" for clock in (111, 222, 444)]
    assert [text for text in values(frames, "expert") if "Damaged" in text] == [
        "Damaged block: block cut short",
        "Damaged block: wrong CRC",
    ]


def test_a_block_inside_a_buffer_is_only_data(saved):
    buffers = [bytes(padding) + block(3) + bytes(9) for padding in range(8)]
    blocks = [block(seq, encoded(200) + bytes([len(each)]) + each) for seq, each in enumerate(buffers)]
    frames = dissect(saved(capture_of(assignment() + framed(TO_4, *blocks))), *preference(saved(FIRMWARE, "dict")))
    assert (after_connect(frames), values(frames, "expert")) == ([f"send data={each.hex()}" for each in buffers], [])


def test_a_retransmission_is_marked_and_its_sync_byte_is_no_damage(saved):
    traffic = framed(TO_4, move(0), move(1), b"\x7e" + move(0) + move(1), move(2))
    frames = dissect(saved(capture_of(assignment() + traffic)), "-2")
    assert (having(frames, "sync"), having(frames, "retransmit"), having(frames, "damage")) == ([6], [7, 8], [])
    assert values(frames, "retransmit_of") == ["3", "5"]
    assert frames[1]["reassembled_in"] == ["3"]


@in_both_modes
def test_a_capture_begun_inside_a_block_is_a_note(saved, mode):
    frames = dissect(saved(capture_of(framed(TO_4, move(0), move(1))[1:])), *mode)
    assert (having(frames, "capture_start"), having(frames, "damage"), values(frames, "seq")) == ([3], [], ["1"])


def test_the_last_byte_of_a_block_from_before_the_capture_is_no_sync(saved):
    frames = dissect(saved(capture_of(framed(TO_4, move(0)[-9:] + move(1)))))
    assert (values(frames, "seq"), having(frames, "sync"), having(frames, "retransmit")) == (["1"], [], [])


@in_both_modes
@pytest.mark.parametrize("container", ["pcapng", "cooked"])
def test_interfaces_are_kept_apart(saved, container, mode):
    ask = framed(TO_4, block(0, encoded(2)))
    sides = [
        [(side, each) for each in connect(firmware) + ask] for side, firmware in enumerate([FIRMWARE, OTHER_FIRMWARE])
    ]
    mixed = [each for _, each in sorted((at / len(side), each) for side in sides for at, each in enumerate(side))]
    packets = [cooked(frame, 276, interface=side + 1) for side, frame in mixed]
    frames = dissect(saved(pcapng(mixed) if container == "pcapng" else pcap(packets, 276)), *mode)
    assert (after_connect(frames), having(frames, "damage")) == (["get_uptime", "get_clock"], [])


@in_both_modes
@pytest.mark.parametrize("link_type", [113, 276])
def test_a_cooked_capture_counts_a_looped_back_frame_once(saved, link_type, mode):
    packets = [cooked(frame, link_type, outgoing) for outgoing in (True, False) for frame in framed(TO_4, move(0))]
    frames = dissect(saved(pcap(packets, link_type)), *mode, *preference(saved(FIRMWARE, "dict")))
    assert (values(frames, "name"), values(frames, "echo_of")[-1], values(frames, "expert")) == (["move"], "2", [])


@in_both_modes
def test_noise_costs_no_whole_block(saved, mode):
    generator, traffic = random.Random(1), connect(FIRMWARE)
    for seq in range(300):
        start = generator.choice([b"", b"\x01\x88", b"\x40\x10", b"\x7e"])
        traffic += framed(TO_4, start + generator.randbytes(generator.randrange(20)), move(seq, seq))
    frames = dissect(saved(capture_of(traffic)), *mode)
    assert after_connect(frames) == [f"move oid=1 add=-2 clock={seq}" for seq in range(300)]
