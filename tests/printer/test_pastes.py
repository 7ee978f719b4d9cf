"""Parts of a log, and what people paste from a console or a terminal."""

import json

import pytest
from logs import LOST, dump, printing, read, stats
from support import analyze, klipsniff, process

ERROR = "MCU 'head' shutdown: Timer too close"
MARGINS = {
    "indented": "    {}",
    "quoted": "> > {}",
    "code span": "`{}`",
    "Mainsail": "14:02 {}",
    "Fluidd": "14:02:11 // {}",
    "OctoPrint": "Recv: // {}",
    "journal": "Jul 01 10:00:00 voron python[512]: {}",
    "grep": "klippy.log:812:{}",
    "vendor": "[INFO] 2024-07-01 10:00:00,123 [root] [mcu:run:12] {}",
}


@pytest.mark.parametrize("margin", MARGINS)
def test_a_log_reads_the_same_behind_any_margin(tmp_path, margin):
    plain = printing(each=lambda n: {"rx_error": 70 * (n > 27)}) + LOST.format("head")
    wanted = read(tmp_path, plain)["verdict"]
    pasted = "".join(MARGINS[margin].format(line) + "\n" for line in plain.splitlines())
    found = read(tmp_path, f"It stops.\n```\n{pasted}```\nAny idea?\n")["verdict"]
    assert wanted["cause"] == "node_silent"
    assert [found[key] for key in ("cause", "name", "bus_at_fault")] == [
        wanted[key] for key in ("cause", "name", "bus_at_fault")
    ]


def test_the_error_alone_gives_an_open_verdict_and_the_next_test(tmp_path):
    verdict = read(tmp_path, f"!! {ERROR}\n")["verdict"]
    assert (verdict["cause"], verdict["name"], verdict["bus_at_fault"]) == ("mcu_shutdown", "head", None)
    assert verdict["certainty"] != "shown" and "klippy.log" in verdict["next_test"]


def test_a_few_sound_lines_do_not_clear_the_printer(tmp_path):
    verdict = read(tmp_path, stats(101) + stats(102))["verdict"]
    assert verdict["cause"] is None and verdict["title"] != "No fault found"


TOOLS = {
    "bus-off": (
        "3: can0: <NO-CARRIER,NOARP,UP,ECHO> mtu 16 qdisc pfifo_fast state DOWN qlen 128\n"
        "    can state BUS-OFF restart-ms 0\n",
        "bus_errors",
    ),
    "down": ("3: can1: <NOARP,ECHO> mtu 16 qdisc noop state DOWN qlen 10\n    can state STOPPED\n", "interface_down"),
    "missing": ('Device "can0" does not exist.\n', "interface_down"),
    "empty search": ("Total 0 uuids found\n", "query_unanswered"),
    "flash": ("Katapult Connected\nFlashError: Error sending command [SEND_BLOCK] to Device\n", "flash_failed"),
}


@pytest.mark.parametrize("case", TOOLS)
def test_the_output_of_a_tool_is_evidence(tmp_path, case):
    text, cause = TOOLS[case]
    assert read(tmp_path, text)["verdict"]["cause"] == cause


def test_text_with_nothing_to_read_is_an_error(tmp_path):
    (path := tmp_path / "post.txt").write_text("My printer stops.\nPlease help!\n")
    result = klipsniff("analyze", path, status=2)
    assert not result.out and "post.txt" in result.err


def test_standard_input_takes_a_log_in_analyze_and_in_decode(tmp_path):
    text = printing() + dump((130.0, "get_clock"))
    (path := tmp_path / "klippy.log").write_text(text)
    piped = process("analyze", "-", "--json", input=text.encode())
    assert json.loads(piped.stdout)["failures"] == analyze(path)["failures"] != []
    decoded = process("decode", "-", input=text.encode()).stdout.decode()
    assert "get_clock" in decoded and decoded == klipsniff("decode", path).out
