"""Plots and the report; and, in every output, that text from a capture or a dictionary stays text."""

import csv
import io
import random
import re

import pytest
from pages import data_of, words_of
from support import CAPTURES, CORPUS, analyze, corpus, decode, klipsniff, on_terminal, process, sample
from wire import Firmware, Frame, Script, frames_of, save, shifted, since

import klipsniff as api
from klipsniff.vocabulary import PLOTS

NASTY = "=1+1 <script>alert(1)</script> [bold]$\\frac$ \x1b[2J |x| %s"
CASES = sorted(path.parent.relative_to(CORPUS) for path in CORPUS.glob("*/*/mycanlog.gz")) or ["lab/short"]


@pytest.fixture
def nasty(tmp_path):
    """A capture and a config with trouble in every text, as the first arguments of a command."""
    name = "@SUM(<b>$x^$\x1b]0;"
    firmware = Firmware(
        {
            "version": NASTY,
            "commands": {f"{name} =oid=%u".replace(" =", " +"): 2},
            "responses": {"shutdown static_string_id=%hu": 3},
            "output": {"%s": 4},
            "enumerations": {"static_string_id": {NASTY: 1}},
            "config": {"MCU": NASTY},
        }
    )
    script = (
        Script().connect(firmware).exchange(firmware.message(name, 1), firmware.message("%s", b"-2+3 </script>\x1b[H"))
    )
    script.report(firmware.message("shutdown", 1))
    (config := tmp_path / "printer.cfg").write_text("[mcu =$\\frac$<i>[b\x1b]\ncanbus_uuid: 0102030405aa\n")
    frames = [Frame(frame.time, frame.id, frame.data, "-$^$<u>") for frame in script.frames]
    return save(tmp_path / "<b>$_$", frames), "--config", config


def svg_text(capture, *options):
    svg = klipsniff("plot", capture, "-o", "-", "--format", "svg", *options).out
    return re.findall(r"<!-- (.*) -->", svg)


def test_a_folder_gets_every_plot(tmp_path):
    klipsniff("plot", sample("host-stalled"), "-o", tmp_path, "--klippy-log", CAPTURES / "host-stalled.klippy.log.gz")
    assert {path.stem: path.read_bytes()[:4] for path in tmp_path.iterdir()} == dict.fromkeys(
        set(PLOTS) - {"host", "spectrum"}, b"\x89PNG"
    )
    klipsniff(
        "plot", sample("host-stalled"), "-o", tmp_path / "a.pdf", "--plot", "incident", "--start", 15.25, "--end", 15.26
    )
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


def test_a_panel_with_no_data_is_left_out_with_the_reason(tmp_path):
    capture = save(tmp_path / "capture", since(frames_of("short"), 14))
    texts = svg_text(capture, "--no-infer")
    assert "Ack round trip, longest" in texts
    assert "Lead time of commands, least" not in texts
    assert any(text.startswith("Left out: lead (no scheduled commands, or no dictionary") for text in texts)
    assert (
        "no homing plot: no homing moves"
        in klipsniff("plot", capture, "-o", tmp_path / "a.png", "--plot", "homing", status=2).err
    )
    capture.write_text("can0 108#081101002842247E\n")
    assert any("no timestamps" in text for text in svg_text(capture))


def test_thinning_keeps_the_spikes_and_each_node_its_colour(tmp_path):
    frames = [*frames_of("host-stalled"), Frame(40_000, 0x3F0, b"\0")]
    capture = api.open_capture(save(tmp_path / "capture", frames))
    colours = set()
    for name, column, pick in (("lead", "lead_time_min", min), ("round-trip", "round_trip_max", max)):
        lines = {line.get_label(): line for line in capture.figure(name).axes[-1].lines}
        for node in capture.nodes.itertuples():
            values = lines[f"board {node.node}"].get_ydata()
            assert len(values) <= 1500
            assert pick(values[values == values]) == pytest.approx(1000 * getattr(node, column), abs=0.001)
            colours.add((node.node, lines[f"board {node.node}"].get_color()))
    assert len(colours) == len({colour for _, colour in colours}) == 2


def test_markup_stays_text_on_the_page(nasty, page):
    page.open(*nasty)
    page.filter("kind == output")
    page.click("#rows .row")
    assert page.value("document.querySelectorAll('u, #story :is(script, i), #explorer script').length") == 0
    assert "<script>alert(1)</script>" in page.find(".verdict").text
    assert "-2+3 </script>" in page.find("#rows").text
    assert "=$\\frac$<i>" in page.find("#lanes").text


def test_no_escape_code_or_markup_reaches_a_terminal(nasty):
    outputs = [
        klipsniff(*command, *nasty)
        for command in (["decode"], ["decode", "--frames"], ["analyze"], ["live", "--replay"])
    ]
    for result in [*outputs, klipsniff("dict", "show", nasty[0])]:
        assert "\x1b" not in result.out + result.err
        assert "[bold]$\\frac$" in result.out
    screen = on_terminal("live", "--replay", *nasty)
    assert "[bold]" in screen
    assert "\x1b[2J" not in screen


def test_no_formula_reaches_a_csv(tmp_path, nasty):
    klipsniff("export", *nasty, "-o", tmp_path / "tables")
    klipsniff("export", *nasty, "-o", tmp_path / "tables", "--message", "@SUM*")
    texts = [path.read_text() for path in (tmp_path / "tables").iterdir()]
    texts += [klipsniff("decode", *nasty, "--format", "csv", *frames).out for frames in ([], ["--frames"])]
    cells = {cell for text in texts for row in csv.reader(io.StringIO(text)) for cell in row}
    assert {"'+oid", "'-$^$<u>"} <= cells
    assert [cell for cell in cells if re.match(r"[=+@]|-[^0-9]", cell) or "\x1b" in cell] == []


def test_no_mathtext_in_a_plot_and_no_markup_in_markdown(tmp_path, nasty):
    klipsniff("plot", *nasty, "-o", tmp_path / "plots")
    assert "=$\\frac$&lt;i&gt;[b\\x1b" in svg_text(*nasty)
    markdown = klipsniff("report", *nasty, "--format", "markdown").out
    assert "\\<script\\>" in markdown
    assert not re.search(r"(?<!\\)[<\[$]", markdown)


def test_markdown():
    lines = klipsniff("report", sample("reordered-by-kernel"), "--format", "markdown").out.splitlines()
    assert lines[0] == "### CAN frames from board 5 arrived in the wrong order at 13.887 s."
    assert "| bytes_invalid | 0 | 77 |" in lines
    assert any(line.startswith("| ack median / p99 / max |") for line in lines)
    assert len(lines) < 36


def test_the_report_stays_small_and_says_what_it_left_out(tmp_path):
    generator = random.Random(0)
    firmware = Firmware(
        {"commands": {f"{'<&>' * 99}{number} a=%*s": number for number in range(2, 30)}, "responses": {}}
    )
    frames = []
    for number in range(4, 44):
        script = Script(number, frames[-1].time if frames else 0).connect(firmware, f"{number:012x}")
        for _ in range(330):
            script.exchange(firmware.message(f"{'<&>' * 99}{generator.randrange(2, 30)}", generator.randbytes(9)))
        frames += script.answer(b"junk~").exchange(b"\x50").frames
    capture = save(tmp_path / "capture", frames + shifted(frames_of("long-print"), frames[-1].time + 1))
    klipsniff("report", capture, "-o", page := tmp_path / "report.html")
    assert page.stat().st_size < 5_000_000
    assert re.search(r"This page holds only [\d,]+ of the capture", page.read_text())


def test_a_report_holds_all_of_a_print_or_the_span_that_was_asked_for():
    page = klipsniff("report", sample("long-print"), "-o", "-").out
    data = data_of(page)
    assert (len(page) < 5_000_000, data["held"]) == (True, None)
    assert sum(len(each["rows"]["number"]) for each in data["pieces"]) == len(decode(sample("long-print")))
    page = klipsniff("report", sample("long-print"), "-o", "-", "--start", 100, "--end", 110).out
    rows = sum(len(each["rows"]["number"]) for each in data_of(page)["pieces"])
    assert rows == len(decode(sample("long-print"), "--start", 100, "--end", 110))
    assert "shows only the time from 100 s to 110 s" in page


def test_long_work_shows_progress_on_a_terminal_only(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(
        "import klipsniff.cli.shared.progress as running\nrunning._SECONDS_BEFORE_PROGRESS = 0\n"
    )
    assert "Reading" in on_terminal("analyze", sample("short"), PYTHONPATH=str(tmp_path))
    monkeypatch.setattr("klipsniff.cli.shared.progress._SECONDS_BEFORE_PROGRESS", 0)
    assert klipsniff("analyze", sample("short")).err == ""


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_report_of_each_capture_holds_the_moment_of_its_verdict(case):
    capture = corpus(case) / "mycanlog.gz"
    page, time = klipsniff("report", capture, "-o", "-").out, analyze(capture)["verdict"]["time"]
    assert len(page) < 5_000_000
    assert time is None or any(start <= max(time, 0) <= end for start, end in data_of(page)["held"] or [(0, 1e9)])


def test_the_terminal_says_each_thing_once():
    text = " ".join(klipsniff("analyze", sample("host-stalled")).out.split())
    assert [text.count(words) for words in ("Klipper paused", "oard 5 stopped", "led to late_command")] == [1, 1, 1]


@pytest.mark.filterwarnings("error:Glyph")
def test_a_name_in_any_script_is_drawn_or_spelled_out(tmp_path):
    (config := tmp_path / "printer.cfg").write_text("[mcu \u5de5\u5177\U00013000]\ncanbus_uuid: 0a", encoding="utf-8")
    capture = save(tmp_path / "capture", since(frames_of("short"), 15, 16))
    assert "wrote" in klipsniff("plot", capture, "--config", config, "-o", tmp_path / "plot.png").err


def test_a_plot_that_starts_past_the_end(tmp_path):
    result = klipsniff("plot", sample("short"), "--start", 500, "-o", tmp_path / "plot.png", status=2)
    assert "--start 500 is past the end, which is at" in result.err
    assert not list(tmp_path.iterdir())


def test_a_plot_of_a_log_with_no_stats_says_so(tmp_path):
    (log := tmp_path / "klippy.log").write_text("MCU 'mcu' shutdown: Timer too close\n")
    assert "has no Stats lines" in klipsniff("plot", log, "-o", tmp_path / "plot.png", status=2).err


def test_no_warning_about_fonts(tmp_path):
    result = process("plot", sample("short"), "-o", tmp_path / "plot.png", text=True)
    assert result.stderr == f"klipsniff: wrote {tmp_path / 'plot.png'}\n"


@pytest.mark.filterwarnings("error")
def test_a_frame_with_no_timestamp_among_others(tmp_path):
    (capture := tmp_path / "capture").write_text("(1700000000.000123) can0 108#081101002842247E\ncan0 109#0511\n")
    assert "9223372036854775808" not in words_of(klipsniff("report", capture, "-o", "-").out)
