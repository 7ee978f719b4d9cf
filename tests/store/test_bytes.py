"""`decode --bytes`, and bytes that are pasted."""

import random
from dataclasses import replace

import pytest
from simulation import troubled_capture
from support import CAPTURES, STALLED, TOOLHEAD, analyze, decode, klipsniff, sample, seeds
from wire import Firmware, Frame, block, frames_of, integer, save

from klipsniff.inputs import Settings, open_inputs
from klipsniff.store.dissection import dissections
from klipsniff.store.rows import Rows
from klipsniff.store.store import Store

DICTIONARIES = [CAPTURES / "lab-a.dict", CAPTURES / "lab-b.dict"]


def covered(fields):
    """The bytes that have a name at the deepest level. A register's bits need not fill its value."""
    inner = [
        covered(each.children) if each.children and each.name != "value" else range(each.start, each.stop)
        for each in fields
    ]
    return {place for own in inner for place in own}


def assert_every_byte_is_named_and_placed(path, **settings):
    with open_inputs(str(path), Settings(cache=False, **settings), lambda _: None) as inputs:
        arrived, placed = {}, []
        for chunk in Store(inputs, one_pass=True).chunks():
            frames = chunk.plain_frames
            for line, data in zip(frames.line.tolist(), frames.payloads(), strict=True):
                arrived |= {(line, offset): byte for offset, byte in enumerate(data)}
            for each in dissections(Rows(chunk)):
                assert covered(each.fields) == set(range(len(each.data)))
                assert bytes(arrived[place] for place in each.places) == each.data
                assert set(each.frames().line.tolist()) >= {place.line for place in each.places}
                placed += each.places
    assert len(placed) == len(set(placed))
    return arrived.keys() - set(placed)


@pytest.mark.parametrize("name", ["toolhead", "katapult-retry", "reordered-by-kernel", "node-unplugged"])
def test_no_byte_is_left_without_a_name(small_chunks, name):
    assert assert_every_byte_is_named_and_placed(sample(name), config=CAPTURES / "toolhead.cfg") == set()


@pytest.mark.parametrize("seed", seeds(10))
def test_repaired_blocks_know_where_each_byte_arrived(tmp_path, small_chunks, seed):
    frames, generator = troubled_capture(seed), random.Random(seed)
    own = [at for at, frame in enumerate(frames) if frame.id == 0x10B]
    for start in generator.sample(range(len(own) - 3), 60):
        places = own[start : start + generator.choice([2, 3])]
        for place, data in zip(places, [frames[each].data for each in places[1:] + places[:1]], strict=True):
            frames[place] = replace(frames[place], data=data)
    frames.append(Frame(9, 0x20000088, bytes([0, 0, 4, 10, 0, 0, 1, 2])))
    capture = save(tmp_path / "capture", frames)
    assert sum(row["recovered"] for row in decode(capture)) > 10
    assert assert_every_byte_is_named_and_placed(capture, dictionaries=DICTIONARIES) == set()


def test_each_parameter_is_what_its_bytes_spell():
    for row in decode(*STALLED, "--bytes", "--name", "queue_step,spi_send,identify_response"):
        assert [part["field"] for part in row["bytes"]] == ["id", *row["params"]]
        for part in row["bytes"][1:]:
            value = row["params"][part["field"]]
            spelled = bytes([len(value) // 2]).hex() + value if isinstance(value, str) else integer(value).hex()
            assert part["data"] == spelled


def test_the_tree_of_a_swapped_block():
    text = klipsniff("decode", sample("reordered-by-kernel"), "--bytes", "--where", "recovered and line == 11477").out
    assert [" ".join(line.split()) for line in text.strip().splitlines()] == [
        "Block 5576: from node 5, can0, 15 bytes [recovered]",
        "frame 10B at 16.024568 s line 11476 27 02 95 1f ac f9 7e",
        "frame 10B at 16.024460 s line 11477 0f 12 6c 08 82 b6 c3 e7",
        "length = 15 line 11477 0f",
        "sequence = 2 line 11477 12",
        "analog_in_state # analog input on PC0",
        "id = -20 line 11477 6c",
        "oid = 8 line 11477 08",
        "next_clock = 651228071 line 11477, 11476 82 b6 c3 e7 27",
        "values",
        "length = 2 line 11476 02",
        "bytes line 11476 95 1f",
        "CRC = 0xacf9 (correct) line 11476 ac f9",
        "sync line 11476 7e",
    ]


def test_the_tree_goes_down_into_payloads():
    text = klipsniff("decode", *TOOLHEAD, "--bytes", "--where", "detail.fields.otpw == 1 or line == 1229").out
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert "otpw = 1 line 5996 28 a0" in lines
    assert "sample 1 (x=666 y=9998 z=-4071 mm/s²) line 1222, 1223 12 6e 05 20 00" in lines


def pasted(tmp_path, text, *options):
    (path := tmp_path / "pasted").write_text(text)
    return [(row["direction"], row["name"] or row["kind"], row["params"]) for row in decode(path, *options)]


@pytest.mark.parametrize(
    "text",
    [
        "108#081101002842247E",
        "cansend can0 108#08.11.01.00.28.42.24.7e\n",
        "108#08110100 108#2842247E\r\n",
        "108 [8] 08 11 01 00 28 42 24 7E",
        "08 11 01 00\n28 42 24 7e\n",
        "081101002842247e",
        "0x081101002842247E",
        "[0x8, 0x11, 0x1, 0x0, 0x28, 0x42, 0x24, 0x7E]",
        "08:11:01:00:28:42:24:7e",
        "08-11-01-00-28-42-24-7E",
        r"b'\x08\x11\x01\x00\x28\x42\x24\x7e'",
        r"b'\x08\x11\x01\x00(B$~'",
        "0000   08 11 01 00 28 42 24 7e                           ....(B$~",
        "00000000: 0811 0100 2842 247e                      ....(B$~",
        "00000000  08 11 01 00 28 42 24 7e                           |....(B$~|",
        "```\n0811 0100 2842 247e\n```\n",
    ],
)
def test_pasted_bytes(tmp_path, text):
    assert pasted(tmp_path, text) == [("to_node", "identify", {"offset": 0, "count": 40})]


def test_bare_bytes_get_their_direction_from_the_dictionary(tmp_path):
    firmware = Firmware.lab("b")
    blocks = block(3, firmware.message("get_clock")), block(4, firmware.message("clock", 1234)), block(4), b"\x09\x10"
    assert pasted(tmp_path, "\n".join(each.hex(" ") for each in blocks), "--dict", DICTIONARIES[1]) == [
        ("to_node", "get_clock", {}),
        ("from_node", "clock", {"clock": 1234}),
        ("from_node", "ack", {}),
        ("from_node", "invalid", {"reason": "capture ends inside a block", "data": "0910"}),
    ]
    assert analyze(tmp_path / "pasted")["verdict"]["cause"] is None


def test_bytes_that_are_no_block_get_the_reason(tmp_path):
    (path := tmp_path / "pasted").write_text("08 11 01 00 29 42 24 7e")
    assert "8 bytes hold no whole block of Klipper's: wrong CRC" in klipsniff("decode", path, status=2).err


def test_many_frames_with_nothing_else_read_as_a_capture(tmp_path):
    text = "".join(f"{frame.id:03X}#{frame.data.hex()}\n" for frame in frames_of("short"))
    assert [each[1:] for each in pasted(tmp_path, text)] == [
        (row["name"] or row["kind"], row["params"]) for row in decode(sample("short"))
    ]
