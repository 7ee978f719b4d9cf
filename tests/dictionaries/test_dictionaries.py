import json
import zlib

import pytest
from firmware_images import IMAGES
from support import CAPTURES, analyze, corpus, decode, finding, klipsniff, messages, node, process, sample
from wire import Firmware, Script, frames_of, save, shifted, since

A, B, OLD = (CAPTURES / f"lab-{letter}.dict" for letter in "abd")
UUID_5 = "d7ee4823db7f"


@pytest.fixture
def mid_print(tmp_path):
    """A capture with no connect, and the messages that it holds."""
    rows = [row for row in decode(sample("short"), "--no-cache") if row["time"] >= 13.5]
    return save(tmp_path / "mid-print", since(frames_of("short"), 13.5)), messages(rows)


def only(streams, number):
    return {stream: own for stream, own in streams.items() if stream[0] == number}


def variant(path, change):
    document = json.loads(B.read_text())
    change(document)
    path.write_text(json.dumps(document))
    return path


def rename(document, old, new):
    text = next(text for text in document["commands"] if text.startswith(old + " "))
    document["commands"][text.replace(old, new)] = document["commands"].pop(text)


@pytest.mark.parametrize("form", ["dict", "utf-16", "zlib", "capture", *IMAGES])
def test_every_source_of_a_dictionary(tmp_path, mid_print, form):
    forms = {"dict": B.read_bytes(), "utf-16": B.read_text().encode("utf-16"), "zlib": zlib.compress(B.read_bytes())}
    (given := tmp_path / "given").write_bytes((forms | IMAGES | {"capture": sample("short").read_bytes()})[form])
    capture, wanted = mid_print
    assert only(messages(decode(capture, "--dict", given)), 5) == only(wanted, 5)


def test_each_node_gets_its_own_from_a_folder(tmp_path, mid_print):
    (folder := tmp_path / "all").mkdir()
    for path in (A, B, OLD, CAPTURES / "README.md"):
        (folder / path.name).write_bytes(path.read_bytes())
    capture, wanted = mid_print
    assert messages(decode(capture, "--dict", folder)) == wanted
    assert [each["dictionary"] for each in analyze(capture, "--dict", folder)["nodes"]] == [
        str(folder / A.name),
        str(folder / B.name),
    ]
    assert f"node 5: using the dictionary from {folder / B.name}" in klipsniff("decode", capture, "--dict", folder).err


def move_a_rare_command(document):
    document["commands"]["queue_digital_out oid=%c clock=%u on_ticks=%u"] = 999


def test_a_near_miss_names_nothing(tmp_path, mid_print):
    capture, _ = mid_print
    near = variant(tmp_path / "near.dict", move_a_rare_command)
    assert only(messages(decode(capture, "--dict", near, "--no-infer")), 5) == {}
    result = analyze(capture, "--dict", near, "--no-cache")
    assert f"does not fit {near}" in finding(result, "dictionary_mismatch")["summary"]
    assert (result["verdict"]["cause"], node(result, 5)["version"]) == (None, None)


def test_a_dictionary_that_was_named_for_the_node_is_used_though_it_lacks_an_id(tmp_path, mid_print):
    capture, _ = mid_print
    near = variant(tmp_path / "near.dict", move_a_rare_command)
    right, rows = (decode(capture, "--dict", f"5={each}", "--node", 5) for each in (B, near))
    lacking = {row["line"] for row in right if row["name"] == "queue_digital_out"}
    assert {row["line"] for row in rows if row["kind"] == "undecoded"} == lacking
    assert messages(rows) == messages(row for row in right if row["line"] not in lacking)
    number = json.loads(B.read_text())["commands"]["queue_digital_out oid=%c clock=%u on_ticks=%u"]
    words = f"{near} lacks the message id {number} at line {min(lacking)}."
    assert words in klipsniff("decode", capture, "--dict", f"5={near}").err
    assert words in finding(analyze(capture, "--dict", f"5={near}", "--dict", A), "dictionary_mismatch")["summary"]


def test_another_builds_dictionary_is_refused_even_if_it_was_named_for_the_node(mid_print):
    capture, _ = mid_print
    result = klipsniff("decode", capture, "--dict", f"5={OLD}", "--node", 5, "--no-infer")
    assert f"does not fit {OLD}: see the message id" in result.err
    assert " command " not in result.out


def test_where_two_fit_only_what_they_agree_on_is_named(tmp_path, mid_print):
    capture, wanted = mid_print
    rival = variant(tmp_path / "rival.dict", lambda document: rename(document, "queue_digital_out", "queue_other"))
    options = ("--dict", A, "--dict", B, "--dict", rival)
    names = {row["name"] for row in decode(capture, *options, "--node", 5)}
    assert "queue_step" in names
    assert not names & {"queue_digital_out", "queue_other"}
    assert "fit equally, but disagree" in finding(analyze(capture, *options), "dictionary_mismatch")["summary"]
    assert messages(decode(capture, *options, "--dict", f"5={B}")) == wanted


def test_a_later_connect_names_what_came_before_in_a_file_but_not_in_a_pipe(tmp_path, mid_print):
    _, wanted = mid_print
    frames = since(frames_of("short"), 13.5) + shifted(since(frames_of("short"), 2, 4), 19)
    capture = save(tmp_path / "capture", frames)
    assert messages(decode(capture, "--no-cache", "--end", 6.5)) == wanted
    piped = process(
        "decode", "-", "--no-cache", "--no-infer", "--format", "jsonl", "--end", 6.5, input=capture.read_bytes()
    )
    assert {json.loads(line)["name"] for line in piped.stdout.splitlines()} == {None}


def test_a_reflash_switches_the_dictionary(tmp_path):
    old = Firmware({"commands": {"home axis=%c": 5}, "responses": {}, "version": "old"})
    new = Firmware({"commands": {"heat zone=%c": 5}, "responses": {}, "version": "new"})
    script = Script().connect(old).exchange(old.message("home", 1)).connect(new).exchange(new.message("heat", 2))
    capture = save(tmp_path / "capture", script.frames)
    assert [row["name"] for row in decode(capture, "--name", "h*")] == ["home", "heat"]
    assert node(analyze(capture), 4)["version"] == "new"


def test_learned_dictionaries_are_remembered_listed_and_cleared(mid_print):
    capture, wanted = mid_print
    assert messages(decode(capture, "--no-infer")) == {}
    decode(sample("short"))
    assert messages(decode(capture)) == wanted
    assert messages(decode(capture, "--no-cache", "--no-infer")) == {}
    assert f"{UUID_5}  Klipper v0.13.0-730-g84104bbbd on linux" in klipsniff("dict", "list").out
    assert "removed 2" in klipsniff("dict", "clear").err
    assert messages(decode(capture, "--no-infer")) == {}


def test_a_remembered_dictionary_of_another_board_must_keep_its_time(tmp_path, mid_print, empty_home):
    capture, wanted = mid_print
    (built := empty_home / "klipper" / "out").mkdir(parents=True)
    variant(built / "klipper.dict", lambda document: document["config"].update(CLOCK_FREQ=72_000_000))
    assert messages(decode(capture, "--no-infer")) == {}
    variant(built / "klipper.dict", lambda document: None)
    assert messages(decode(capture, "--no-infer")) == only(wanted, 5)


def test_a_damaged_or_unwritable_cache_is_only_a_warning(mid_print, empty_home, monkeypatch):
    capture, wanted = mid_print
    decode(sample("short"))
    next(empty_home.rglob(f"{UUID_5}-*.dict")).write_text('{"comm')
    assert "damaged cache file" in klipsniff("decode", capture).err
    assert only(messages(decode(capture)), 4) == only(wanted, 4)
    monkeypatch.setenv("XDG_CACHE_HOME", str(capture))
    assert klipsniff("decode", sample("short")).err.count("cannot remember dictionaries") == 1


def test_show_and_extract(tmp_path):
    shown = klipsniff("dict", "show", B).out
    assert "CLOCK_FREQ = 40000000" in shown
    assert "    22  queue_step oid=%c interval=%u count=%hu add=%hi" in shown
    klipsniff("dict", "extract", sample("short"), "-o", tmp_path / "out")
    assert json.loads(next((tmp_path / "out").glob(f"{UUID_5}-*")).read_text()) == json.loads(B.read_text())
    (image := tmp_path / "klipper.uf2").write_bytes(IMAGES["uf2"])
    klipsniff("dict", "extract", image, "-o", tmp_path / "one.dict")
    assert (tmp_path / "one.dict").read_bytes() == B.read_bytes()


def with_section(**sections):
    return json.dumps({"commands": {}, "responses": {}} | sections).encode()


UNUSABLE = {
    "not valid JSON": B.read_bytes()[:-9],
    'no "commands"': b"{}",
    "is empty": b"",
    "no dictionary in it": bytes(range(256)) * 9,
    "zlib data is cut short": zlib.compress(B.read_bytes())[:-99],
    "no complete connect": b"(0.0) can0 108#081101002842247E\n",
    "unknown type": with_section(commands={"a b=%f": 3}),
    "more than 4 MiB": zlib.compress(b"{" + b" " * 60_000_000),
    "deeper than 16": b'{"a":' * 100_000,
    "more than 100000 labels": with_section(enumerations={"pin": {"PA0": [0, 10**12]}}),
}


@pytest.mark.parametrize("words", UNUSABLE)
def test_an_unusable_dictionary_gets_one_line(tmp_path, words):
    (given := tmp_path / "given").write_bytes(UNUSABLE[words])
    result = klipsniff("decode", sample("short"), "--dict", given, status=2)
    assert words in result.err
    assert (result.out, result.err.count("\n")) == ("", 1)


def test_every_dictionary_in_the_corpus_loads():
    files = sorted(corpus("dictionaries").iterdir())
    assert len(files) > 10
    for path in files:
        assert "get_clock" in klipsniff("dict", "show", path).out, path


def test_a_session_beyond_those_that_are_sampled_is_still_named(mid_print, monkeypatch):
    capture, _ = mid_print
    options = "--dict", f"4={CAPTURES / 'lab-a.dict'}", "--node", 4, "--no-cache"
    wanted = messages(decode(capture, *options))
    monkeypatch.setattr("klipsniff.dictionaries.survey.MOST_SAMPLED", 0)
    assert messages(decode(capture, *options)) == wanted != {}
    assert "queue_step" in {row["name"] for row in decode(capture, "--no-cache") if row["inferred"]}
