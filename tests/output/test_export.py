import json
import sys

import cantools
import pandas as pd
import pytest
from support import ROOT, analyze, corpus, decode, klipsniff, process, sample, tshark
from wire import Firmware, Frame, Script, frames_of, save, since

from klipsniff.vocabulary import TABLES


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    klipsniff("export", sample("reordered-by-kernel"), "-o", folder, "--format", "parquet", "--no-cache")
    return {name: pd.read_parquet(folder / f"{name}.parquet") for name in TABLES}


def test_messages_are_the_rows_of_decode(tables):
    rows, messages = decode(sample("reordered-by-kernel")), tables["messages"]
    assert [json.loads(text) for text in messages["params"]] == [row["params"] for row in rows]
    assert messages["line"].tolist() == [row["line"] for row in rows]
    assert (messages["recovered"].sum(), messages["node"].dtype, messages["lead_time"].dtype) == (4, "Int64", "float64")


def test_each_frame_belongs_to_the_blocks_that_hold_its_bytes(tables):
    frames, blocks = tables["frames"].query("`class` == 'data'"), tables["blocks"].set_index("block")
    assert (len(tables["frames"]), frames["length"].sum()) == (16133, blocks["length"].sum())
    for column, end in (("block", slice(2)), ("last_block", slice(-2, None))):
        own = blocks.loc[frames[column]]
        plain = ~own["recovered"].to_numpy() & ~frames["line"].isin(range(10278, 10281)).to_numpy()
        assert own["node"].tolist() == frames["node"].tolist()
        pairs = zip(frames["data"][plain], own["data"][plain], strict=True)
        assert sum(frame[end] not in block for frame, block in pairs) <= 2  # the frames that were swapped


def test_blocks_have_their_round_trip(tables):
    sent = tables["blocks"].query("direction == 'to_node' and node == 5", engine="python")
    assert sent["round_trip"].notna().mean() > 0.99
    assert sent["round_trip"].max() == tables["nodes"].set_index("node").loc[5, "round_trip_max"]


def test_the_totals_agree(tables):
    nodes, timing, traffic = tables["nodes"].set_index("node"), tables["timing"], tables["traffic"]
    assert (
        timing.groupby("node")["frames"].sum().tolist()
        == (nodes["to_node_frames"] + nodes["from_node_frames"]).tolist()
    )
    assert traffic["count"].sum() == len(tables["messages"])
    commands = traffic.query("node == 4 and kind == 'command'", engine="python")
    assert commands["bytes"].sum() == nodes.loc[4, "to_node_bytes"] - 5 * nodes.loc[4, "to_node_blocks"]
    assert tables["admin"][["name", "node", "uuid"]].values.tolist() == [
        ["set_nodeid", 4, "5afc2e4ecdb5"],
        ["set_nodeid", 5, "9cd89ea72899"],
    ]
    assert tables["findings"][["code", "count", "is_cause"]].values.tolist() == [["frames_reordered", 4, True]]


@pytest.mark.parametrize("format", ["csv", "jsonl"])
def test_every_format_holds_the_same(tmp_path, tables, format):
    klipsniff("export", sample("reordered-by-kernel"), "-o", tmp_path, "--format", format, "--no-cache")
    for name, wanted in tables.items():
        path = tmp_path / f"{name}.{format}"
        if format == "csv":
            found = pd.read_csv(path, dtype=wanted.dtypes.to_dict())
        else:
            found = pd.DataFrame([json.loads(line) for line in path.read_text().splitlines()] or wanted[:0])
            for column in ("params", "detail") if name == "messages" else ():
                found[column] = found[column].map(json.dumps, na_action="ignore")
        pd.testing.assert_frame_equal(found.astype(wanted.dtypes), wanted, obj=name)


def test_filters_apply_to_every_table(tmp_path):
    klipsniff(
        "export", sample("host-stalled"), "-o", tmp_path, "--node", 5, "--name", "shutdown", "--start", 15, "--end", 17
    )
    found = {name: pd.read_csv(tmp_path / f"{name}.csv") for name in TABLES}
    assert found["frames"]["line"].tolist() == [10228, 10229]
    assert [len(found[name]) for name in ("blocks", "messages", "admin", "nodes", "traffic")] == [1, 1, 0, 1, 1]
    assert set(found["findings"]["node"].dropna()) == {5}
    assert found["timing"][["time", "node"]].values.tolist() == [[15, 5], [16, 5]]


def test_a_wide_table_has_the_parameters_of_every_firmware(tmp_path):
    old = Firmware({"commands": {"set pin=%u time=%i": 2}, "responses": {}, "enumerations": {"pin": {"PA0": [0, 4]}}})
    new = Firmware({"commands": {"set pin=%u data=%*s": 3}, "responses": {}})
    script = (
        Script().connect(old).exchange(old.message("set", 1, -7)).connect(new).exchange(new.message("set", 9, b"ab"))
    )
    klipsniff("export", save(tmp_path / "capture", script.frames), "-o", tmp_path / "set.parquet", "--message", "set")
    table = pd.read_parquet(tmp_path / "set.parquet")[["pin", "param_time", "data"]]
    assert table.astype(object).where(table.notna(), None).values.tolist() == [["PA1", -7, None], ["9", None, "6162"]]
    assert table["param_time"].dtype == "Int64"


def test_a_failed_run_leaves_nothing_and_harms_nothing(tmp_path):
    capture = save(tmp_path / "capture.csv", since(frames_of("short"), 0, 3))
    before = capture.read_bytes()
    (tmp_path / "link.csv").symlink_to(capture)
    for command, name, format in (
        ("export", "capture.csv", "csv"),
        ("plot", "link.csv", "png"),
        ("report", "link.csv", "html"),
    ):
        assert (
            "one of the inputs" in klipsniff(command, capture, "-o", tmp_path / name, "--format", format, status=2).err
        )
    assert capture.read_bytes() == before
    (kept := tmp_path / "kept.csv").write_text("old")
    capture.write_bytes(before * 100 + b"7" * 70_000)
    assert "longer than" in klipsniff("export", capture, "-o", kept, status=2).err
    assert (kept.read_text(), len(list(tmp_path.iterdir()))) == ("old", 3)


def test_a_full_disk_is_named():
    done = process("export", sample("katapult-retry"), "-o", "/dev/full", text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "No space left on device" in done.stderr


def test_parquet_says_what_it_needs(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert "pip install pyarrow" in klipsniff("export", sample("short"), "-o", tmp_path / "a.parquet", status=2).err


@pytest.mark.parametrize("timed", [True, False])
def test_pcapng_reads_back_to_the_same_rows(tmp_path, timed):
    lines = [str(frame) for frame in [*frames_of("reordered-by-kernel"), Frame(30, 0x20000088, bytes(8), "can1")]]
    lines[9000:9000] = ["", "DROPCOUNT: dropped 3 CAN frames on 'can0' socket (total drops 3)"]
    lines += ["(31.0) can1 123#R3", "(32.0) can1 12345678##1" + "AB" * 12]
    (capture := tmp_path / "capture").write_text(
        "\n".join(line if timed or "DROP" in line else line.partition(")")[2] for line in lines)
    )
    klipsniff("export", capture, "-o", copy := tmp_path / "copy.pcapng")
    assert decode(copy) == decode(capture)
    assert analyze(copy)["findings"] == analyze(capture)["findings"]


def test_stock_wireshark_shows_the_comments(tmp_path):
    klipsniff("export", sample("host-stalled"), "-o", path := tmp_path / "a.pcapng")
    comments = tshark(
        path, "-Y", 'frame.comment contains "FINDING mcu_shutdown"', "-T", "fields", "-e", "frame.comment"
    )
    assert comments.startswith('from node 5: shutdown clock=626684746 static_string_id="Timer too close" | FINDING')


def test_the_committed_dissectors_are_what_the_command_writes(tmp_path):
    for which in ("dbc", "lua"):
        klipsniff("dissector", which, "-o", tmp_path)
        assert (tmp_path / f"klipper.{which}").read_bytes() == (ROOT / "dissectors" / f"klipper.{which}").read_bytes()


def check_dbc(captures):
    database, names = cantools.database.load_file(ROOT / "dissectors" / "klipper.dbc"), set()
    for capture in captures:
        frames = decode(capture, "--frames", "--kind", "admin", "--no-cache")
        for frame, row in zip(frames, decode(capture, "--kind", "admin", "--no-cache"), strict=True):
            signals = database.decode_message(int(frame["id"], 16), bytes.fromhex(frame["data"]), allow_truncated=True)
            name = str(signals.pop("opcode"))
            params = {signal.removeprefix(f"{name}_"): value for signal, value in signals.items()}
            params = {
                key: f"{value:012x}" if key == "uuid" else str(value) if key == "app" else value
                for key, value in params.items()
            }
            assert (name, params) == (row["name"], row["params"])
            names.add(name)
    return names


def test_cantools_decodes_admin_frames_as_klipsniff_does(tmp_path):
    kalico = save(tmp_path / "kalico", [Frame(0, 0x3F0, b"\0\1"), Frame(0, 0x3F1, b"\x21abcdef\x04")])
    assert len(check_dbc([sample("short"), sample("katapult-retry"), kalico])) == 7


@pytest.mark.slow
def test_cantools_decodes_the_corpus_admin_frames_as_klipsniff_does():
    assert len(check_dbc(sorted(corpus(".").glob("*/*/mycanlog.gz")))) >= 6


@pytest.mark.parametrize("format", ["csv", "jsonl", "parquet"])
def test_a_message_that_never_occurs(tmp_path, format):
    result = klipsniff("export", sample("short"), "--message", "queue_stpe", "-o", tmp_path / f"steps.{format}")
    assert "no message called queue_stpe" in result.err
