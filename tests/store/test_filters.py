"""--where, --context and `fields`: each answer is held against the whole of `decode`."""

import csv
import io
import json

import pytest
from support import CAPTURES, STALLED, TOOLHEAD, decode, klipsniff, process, sample, text_of

import klipsniff as api

LOG = CAPTURES / "host-stalled.klippy.log.gz"


def number(value, holds):
    return isinstance(value, int | float) and holds(value)


def fields(row):
    return (row["detail"] or {}).get("fields") or {}


OF_STALLED = {
    "name == queue_step and lead_time < 50ms": lambda row: (
        row["name"] == "queue_step" and number(row["lead_time"], lambda lead: lead < 0.05)
    ),
    "object_name == extruder && !(kind in {ack, nak})": lambda row: row["object_name"] == "extruder",
    'name matches "^CONFIG_" or static_string_id contains "Timer"': lambda row: (
        (row["name"] or "").startswith("config_") or "Timer" in row["params"].get("static_string_id", "")
    ),
    "oid": lambda row: "oid" in row["params"],
    "oid != 0x6": lambda row: row["params"].get("oid", 6) != 6,
    "oid not in {0 2 4}": lambda row: row["params"].get("oid", 0) not in (0, 2, 4),
    "add lt -1000": lambda row: row["params"].get("add", 0) < -1000,
    "retransmit": lambda row: row["retransmit"],
    "retransmit == true or kind == nak": lambda row: row["retransmit"] or row["kind"] == "nak",
    "round_trip >= 10 ms": lambda row: number(row["round_trip"], lambda trip: trip >= 0.01),
    "reply_time > 1500us": lambda row: number(row["reply_time"], lambda reply: reply > 0.0015),
    "not name == clock and node == 5 or line <= 3": lambda row: (
        (row["name"] != "clock" and row["node"] == 5) or row["line"] <= 3
    ),
    "pin == PA8 or uuid": lambda row: row["params"].get("pin") == "PA8" or "uuid" in row["params"],
    'data contains "78da"': lambda row: "78da" in row["params"].get("data", ""),
    "block == 700 or time > 19s": lambda row: row["block"] == 700 or row["time"] > 19,
    "clock > 99999999999999999999999 or seq == 3": lambda row: row["seq"] == 3,
}
OF_TOOLHEAD = {
    "detail.register == DRV_STATUS and detail.fields.otpw == 1": lambda row: fields(row).get("otpw") == 1,
    "detail": lambda row: row["detail"] is not None,
    "params.sequence == 3 and detail.samples": lambda row: row["params"].get("sequence") == 3,
}


@pytest.mark.parametrize(
    ("given", "filters"), [(STALLED, OF_STALLED), (TOOLHEAD, OF_TOOLHEAD)], ids=["print", "drivers"]
)
def test_a_filter_gives_exactly_the_rows_for_which_it_holds(small_chunks, given, filters):
    rows = decode(*given)
    for text, holds in filters.items():
        wanted = list(filter(holds, rows))
        assert 0 < len(wanted) < len(rows), text
        assert decode(*given, "--where", text) == wanted, text


@pytest.mark.parametrize("text", ["name == 5", "name != 5", "oid != stepper", "oid contains 1", "detail.reason.x"])
def test_a_number_and_a_text_never_compare(text):
    result = klipsniff("decode", sample("short"), "--where", text, "--format", "jsonl", status=None)
    assert (result.out, result.status) == ("", 2 if "detail" in text else 0)


@pytest.mark.parametrize(
    ("text", "place", "words"),
    [
        ("oid == 1 and ofset > 5", 13, "the nearest name is `offset`"),
        ("otpw == 1", 0, "`detail.fields.otpw`"),
        ("params.nodid", 0, "`nodeid`"),
        ("oid ==", 7, "expected a number or a text"),
        ("oid = 1", 4, "write =="),
        ("(oid == 1", 0, "never closed"),
        ("oid == 1)", 8, "closes nothing"),
        ("oid == 1 node == 4", 9, "expected `and` or `or`"),
        ('name == "abc', 8, "never closed"),
        ("oid in 1", 7, "expected a list"),
        ('name matches "("', 13, "no regular expression"),
        ("name == trsync_*", 15, "contains"),
        ("node == mcu", 8, "node_name"),
        ("kind == acks", 8, "ack"),
        ("board == EBBCan", 0, "`node_name`"),
        ("5 == oid", 0, "expected a name"),
        ("__import__('os')", 10, "expected `and` or `or`"),
        ("(" * 55 + "oid", 50, "deeper than 50"),
    ],
)
def test_a_mistake_is_pointed_at(text, place, words):
    result = klipsniff("decode", sample("short"), "--where", text, status=2)
    reason, shown, pointer = result.err.splitlines()
    assert (result.out, words in reason, shown.strip(), pointer.index("^")) == ("", True, text, place + 2)


@pytest.mark.parametrize("spelling", ["10A", "10a", "0x10a", '"10A"'])
def test_a_can_id_is_hex_however_it_is_written(spelling):
    assert {each["id"] for each in decode(sample("short"), "--frames", "--where", f"id == {spelling}")} == {"10A"}


def test_exponents_and_ranges():
    wanted = decode(*STALLED, "--where", "interval > 10000 and count in {1, 2, 3, 9}")
    assert decode(*STALLED, "--where", "interval > 1e4 and count in {1..3, 9}") == wanted != []


def test_a_table_that_a_filter_cannot_touch_says_so():
    assert "does not apply" in klipsniff("export", *STALLED, "--table", "nodes", "--where", "oid", "-o", "-").err


def test_a_name_that_is_learned_late_is_no_mistake(small_chunks):
    assert decode(sample("short"), "--no-cache", "--where", "not rest_ticks")[0]["line"] == 1


def test_a_pipe_streams_and_tells_of_a_wrong_name_at_its_end():
    text = text_of(sample("short"))
    piped = process("decode", "-", "--where", "name == clock", "--format", "jsonl", input=text, text=True)
    assert list(map(json.loads, piped.stdout.splitlines())) == decode(sample("short"), "--name", "clock")
    wrong = process("decode", "-", "--where", "ofset", input=text, text=True)
    assert (wrong.returncode, "`offset`" in wrong.stderr) == (2, True)


def test_the_flags_and_several_filters_combine():
    rows = decode(
        *STALLED, "--node", "EBBCan", "--name", "queue_*", "--start", 13, "--where", "add > 0", "--where", "count < 9"
    )
    assert rows == decode(
        *STALLED, "--where", "node == 5 and name == queue_step and time >= 13 and add > 0 and count < 9"
    )
    assert len(rows) > 5


@pytest.mark.parametrize("reach", [1, 4, 900])
@pytest.mark.parametrize("frames", [(), ("--frames",)], ids=["rows", "frames"])
def test_context(small_chunks, reach, frames):
    rows = decode(*STALLED, *frames)
    text = "line > 4190 and line < 4210 or line == 10229 or line == 1"
    hits = [at for at, row in enumerate(rows) if 4190 < row["line"] < 4210 or row["line"] in (1, 10229)]
    near = sorted({at + step for at in hits for step in range(-reach, reach + 1)} & set(range(len(rows))))
    options = *frames, "--where", text, "--context", reach
    assert decode(*STALLED, *options) == [rows[at] for at in near]
    assert klipsniff("decode", *STALLED, *options).out.count("\n--\n") == 2
    if not frames:
        exported = klipsniff("export", *STALLED, *options, "-o", "-", "--table", "blocks").out
        blocks = [int(each["block"]) for each in csv.DictReader(io.StringIO(exported))]
        assert blocks == sorted({rows[at]["block"] for at in near} - {None})


def test_with_frames_the_names_are_the_frames_fields():
    frames = decode(sample("short"), "--frames")
    wanted = [each for each in frames if each["id"] == "10B" and each["length"] < 8 and each["data"].endswith("7e")]
    assert (
        decode(sample("short"), "--frames", "--where", 'id == 10B and length < 8 and data matches "7e$"')
        == wanted
        != []
    )
    assert "`class`" in klipsniff("decode", sample("short"), "--frames", "--where", "clas == admin", status=2).err
    assert "in quotes" in klipsniff("decode", sample("short"), "--frames", "--where", "data == 1105").err


def test_a_logs_dumped_messages_can_be_asked():
    rows = decode(LOG)
    assert decode(LOG, "--where", "interval > 50000") == [
        each for each in rows if each["params"].get("interval", 0) > 50000
    ]
    assert len(decode(LOG, "--where", "name == shutdown", "--context", 1)) > len(decode(LOG, "--name", "shutdown")) > 0
    assert "`interval`" in klipsniff("decode", LOG, "--where", "intervall", status=2).err


def test_live_takes_a_filter():
    options = "--where", "name == queue_step and add < 0", "--context", 1
    replayed = klipsniff("live", "--replay", sample("short"), "--speed", "max", "--format", "jsonl", *options)
    assert list(map(json.loads, replayed.out.splitlines())) == decode(sample("short"), *options)
    assert "`offset`" in klipsniff("live", "--replay", sample("short"), "--where", "ofset", status=2).err


def test_python_takes_a_filter():
    text = "name == queue_step and lead_time < 0"
    lines = [row["line"] for row in decode(sample("host-stalled"), "--where", text)]
    assert [row.line for row in api.iter_rows(sample("host-stalled"), where=text)] == lines != []
    assert api.open_capture(sample("host-stalled"), where=text).messages.line.tolist() == lines
    narrowed = api.open_capture(sample("host-stalled")).where("lead_time < 0").where("node == 5")
    assert set(narrowed.message_table("queue_step").node) == set(narrowed.blocks.node) == {5}
    with pytest.raises(api.KlipsniffError, match="`offset`"):
        narrowed.where("ofset")


@pytest.mark.parametrize("given", [TOOLHEAD, (*STALLED, "--frames"), (LOG,)], ids=["rows", "frames", "log"])
def test_every_name_that_fields_lists_finds_its_example(given):
    offered = json.loads(klipsniff("fields", *given, "--json").out)
    assert {each["type"] for each in offered} == {"number", "text", "flag"}
    for each in offered[::9]:
        assert decode(*given, "--where", f"{each['name']} == {json.dumps(each['example'])}"), each
    assert len(klipsniff("fields", *given).out.splitlines()) == len(offered) + 1


def test_rows_have_their_timing_without_a_config():
    rows = decode(sample("host-stalled"))
    assert [row["lead_time"] for row in rows] == [row["lead_time"] for row in decode(*STALLED)]
    sent = {}
    replies = 0
    for row in rows:
        if row["name"] == "get_clock" and not row["retransmit"]:
            sent[row["node"]] = row["time"]
        elif row["name"] == "clock":
            assert row["reply_time"] == pytest.approx(row["time"] - sent[row["node"]], abs=1e-9)
            replies += 1
    assert replies > 40
    assert {row["kind"] for row in rows if row["reply_time"] is not None} == {"response"}
    assert {row["direction"] for row in rows if row["round_trip"] is not None} == {"from_node"}
