"""What was released keeps working. These lists only ever grow, and the files in stored/ are never rewritten."""

import dataclasses
import inspect
import json
import re
import shutil
from pathlib import Path

import pytest
from support import analyze, decode, finding, klipsniff, sample

import klipsniff as api
from klipsniff.diagnosis.knowledge.findings import CATALOGUE
from klipsniff.dictionaries.cache import Cache

STORED = Path(__file__).parents[1] / "stored"
KNOWLEDGE = "--dict --no-cache --no-infer --klippy-log --config --dbc --bitrate"
FILTERS = "--node --direction --kind --name --start --end --where --context"
FLAGS = {
    "analyze": f"--json --check {KNOWLEDGE}",
    "decode": f"--format --frames --bytes {FILTERS} {KNOWLEDGE}",
    "fields": f"--frames --json {KNOWLEDGE}",
    "export": f"-o --output --format --table --message --interval {FILTERS} {KNOWLEDGE}",
    "plot": f"-o --output --format --plot --field --histogram {FILTERS.removesuffix('--context')} {KNOWLEDGE}",
    "report": f"-o --output --format --start --end {KNOWLEDGE}",
    "traffic": f"--add --json --format {FILTERS.removesuffix('--context')} {KNOWLEDGE}",
    "compare": f"--plot --json --format {KNOWLEDGE}",
    "view": f"--listen --port --no-browser --interface --duration --replay --speed {KNOWLEDGE}",
    "live": "--interface --duration --write --replay --speed --format --frames --bytes --quiet --flight-recorder "
    f"--before --after --keep --keep-mb {FILTERS} {KNOWLEDGE}",
    "doctor": "--config --klippy-log --listen -o --output --no-cache --json --check",
    "service install": "--config --klippy-log --flight-recorder --dry-run --no-notify",
    "service run": "--config --klippy-log --flight-recorder --no-notify --before --after --keep --keep-mb",
    "service remove": "--help",
    "dict show": "--json",
    "dict extract": "-o --output",
    "dict list": "--help",
    "dict clear": "--help",
    "cache list": "--help",
    "cache clear": "--help",
    "dissector": "-o --output",
}
CODES = """clock_speed_wrong
frames_reordered frames_duplicated node_frames_lost node_missed_frames host_frames_dropped ack_delayed
    node_silent node_rebooted node_never_answered node_id_conflict host_stalled late_command homing_timeout mcu_shutdown
    bus_errors bus_overloaded flash_retried flash_failed capture_dropped dictionary_missing dictionary_mismatch
    interface_down query_unanswered other_mcu_lost all_boards_lost bitrate_mismatch txqueuelen_unsuitable uuid_repeated
    host_strained start_refused print_aborted serial_errors driver_unreadable usb_errors driver_warning samples_lost
    homing_failed"""
ROW = "time line bus node direction kind seq name params retransmit recovered node_name object inferred"
ROW += " object_name signal_value signal_unit detail lead_time block round_trip reply_time"
VERDICT = "cause bus node time summary advice name bus_at_fault title certainty seen ruled_out possible steps next_test"
NODE = """bus node name uuid version mcu clock_freq dictionary bridge bytes_invalid bytes_retransmit bytes_invalid_total
    bytes_retransmit_total connects restarts naks resent_blocks undecoded_blocks bytes_in_flight_max round_trip_median
    round_trip_p99 round_trip_max lead_time_min homing_margin_min clock_measured_freq clock_drift_ppm clock_wraps
    clock_resets awake_max"""
FINDING = "code severity bus node name time count lines title summary advice caused_by"
CHANGE = """bus node name uuid measure before after change unit subject before_bursts after_bursts before_per_megabyte
    after_per_megabyte chance seconds_to_settle print date"""
ANALYSIS = {
    "findings": FINDING,
    "nodes": f"{NODE} canbus_status to_node from_node",
    "buses": "bus adapter frames bitrate bitrate_source load_mean load_peak error_frames foreign_frames foreign_ids",
    "flashes": """bus node uuid mcu protocol software start_address block_size blocks_written blocks_verified retries
        outcome time duration""",
}
COLUMNS = {
    "frames": "time line bus id extended remote fd length data class node node_name direction block last_block",
    "blocks": """block time line bus first_line node node_name direction seq status reason retransmit recovered length
        messages round_trip in_flight data""",
    "messages": ROW,
    "admin": "time line bus node node_name direction name uuid app data",
    "nodes": f"{NODE} to_node_frames to_node_bytes to_node_blocks to_node_longest_silence from_node_frames",
    "findings": f"{FINDING} is_cause",
    "traffic": "bus node node_name direction kind name count bytes",
    "usage": "bus node node_name direction object object_name kind name count bytes share load load_peak",
    "replies": "bus node node_name query response count unanswered median p99 max",
    "headroom": "bus bitrate load_mean load_peak wait_max homing_margin_min fits limit",
    "signals": "time bus node node_name object quantity value unit",
    "timing": """time interval bus node node_name load load_peak frames messages resent_blocks damaged_blocks
        error_frames round_trip_mean round_trip_max lead_time_min homing_margin_min gap_max clock_offset""",
}


def missing(promised, present):
    return set(promised.split()) - set(present)


@pytest.mark.parametrize("command", FLAGS)
def test_commands_and_flags(command):
    assert not missing(FLAGS[command], re.findall(r"--?[a-z-]+", klipsniff(*command.split(), "--help").out))


def test_output_fields_and_finding_codes():
    result = analyze(sample("katapult-retry"))
    assert set(CATALOGUE) == set(CODES.split())  # a new code is a new promise
    assert not missing(ROW, decode(sample("katapult-retry"))[0])
    assert not missing(VERDICT, result["verdict"])
    assert not missing(
        f"{VERDICT} title line error date log_line situation", analyze(sample("host-stalled"))["failures"][0]
    )
    assert not missing("name format frames duration skipped_lines", result["capture"])
    assert not missing("frames bytes blocks messages longest_silence", result["nodes"][0]["to_node"])
    assert [key for key, fields in ANALYSIS.items() if missing(fields, result[key][0])] == []


def test_the_fields_of_traffic_and_compare():
    short = sample("short")
    traffic, comparison, trend = (
        json.loads(klipsniff(*each, "--json").out)
        for each in (("traffic", short), ("compare", short, short), ("compare", short, short, short))
    )
    assert not missing("source seconds buses usage replies headroom added notes", traffic)
    assert [name for name in ("usage", "replies", "headroom") if missing(COLUMNS[name], traffic[name][0])] == []
    assert not missing(
        "bus bitrate bitrate_source load_mean load_peak peak_time peak_seconds parts", traffic["buses"][0]
    )
    assert not missing("before after changes notes", comparison)
    assert not missing(CHANGE, comparison["changes"][0])
    assert not missing("prints changes notes", trend)
    assert not missing("name source seconds date line boards", trend["prints"][0])
    assert not missing(
        "link bus node name uuid bursts bursts_per_hour megabytes round_trip", trend["prints"][0]["boards"][0]
    )


def test_the_python_api():
    capture, keywords = (
        api.open_capture(sample("katapult-retry")),
        "dictionaries klippy_log config dbc cache infer where",
    )
    assert not missing("Capture Failure KlipsniffError Row Verdict __version__ iter_rows open_capture", api.__all__)
    assert all(getattr(api, name) for name in api.__all__)
    assert not missing(f"path {keywords} bitrate interval", inspect.signature(api.open_capture).parameters)
    assert not missing(f"source {keywords}", inspect.signature(api.iter_rows).parameters)
    assert not missing("where message_table figure field_figure", dir(capture))
    assert not missing(VERDICT, dataclasses.asdict(capture.verdict))
    assert [table for table, columns in COLUMNS.items() if missing(columns, getattr(capture, table))] == []
    assert list(map(dataclasses.asdict, api.iter_rows(sample("katapult-retry")))) == decode(sample("katapult-retry"))


def test_a_recording_of_format_1():
    rows = decode(STORED / "recording-1.log")
    assert [(row["time"], row["name"] or row["params"]["id"]) for row in rows] == [
        (0, "set_nodeid"),
        (0.001, "identify"),
        (0.002, "bus-off"),
        (0.003, "123"),
        (0.004, "12345678"),
    ]
    assert "lacks 2 frames" in finding(analyze(STORED / "recording-1.log"), "capture_dropped")["summary"]


def test_a_recording_of_format_1_in_which_the_interface_went_down():
    result = analyze(STORED / "recording-1-outage.log")
    assert (result["verdict"]["cause"], result["capture"]["frames"]) == ("interface_down", 4)
    assert result["capture"]["skipped_lines"] == 0


def test_a_recording_of_format_2_says_when_the_interface_went_down():
    result = analyze(STORED / "recording-2-outage.log")
    assert (finding(result, "interface_down")["time"], result["capture"]["skipped_lines"]) == (30.25, 0)
    assert result["failures"] == []  # nobody had used it for half a minute


def test_a_flight_recorder_folder_of_format_1():
    result = analyze(STORED / "flight-1")
    assert (result["verdict"]["cause"], result["verdict"]["node"]) == ("node_silent", 5)
    assert result["capture"]["frames"] == len((STORED / "flight-1" / "capture.log").read_text().splitlines())
    assert [node["undecoded_blocks"] for node in result["nodes"]] == [0, 0]


def test_a_file_of_doctor_of_format_1():
    result = analyze(STORED / "doctor-1.zip")
    assert (result["verdict"]["cause"], result["verdict"]["name"]) == ("node_silent", "EBBCan")
    assert [each["cause"] for each in result["failures"]] == ["host_stalled", "node_silent"]
    assert {each["name"]: each["status"] for each in result["checks"] if each["status"] != "ok"} == {
        "txqueuelen": "warning",
        "log": "error",
        "bus": "error",
    }
    assert [node["undecoded_blocks"] for node in result["nodes"]] == [0, 0]


def test_a_file_of_doctor_of_format_2():
    result = analyze(STORED / "doctor-2.zip")
    checks = {each["name"]: each for each in result["checks"]}
    assert (result["verdict"]["cause"], checks["flights"]["status"]) == ("interface_down", "ok")
    assert "RestartSec" in checks["interface"]["summary"]


def test_a_cache_of_format_1(empty_home):
    shutil.copytree(STORED / "cache-1", empty_home / ".cache" / "klipsniff" / "dictionaries")
    assert [line[:12] for line in klipsniff("dict", "list").out.splitlines()] == ["622edf2ab350", "e0a165f9ef5f"]
    assert decode(STORED / "flight-1" / "capture.log", "--node", 4, "--name", "queue_step")


def test_an_object_list_of_format_1(empty_home):
    shutil.copytree(STORED / "object-list-1", empty_home / ".cache" / "klipsniff" / "dictionaries")
    commands = Cache(pytest.fail).objects(0xBB73AFF7)
    assert commands[0] == ("config_spi", {"oid": 0, "pin": "PB12", "cs_active_high": 0})
    assert len(commands) == (STORED / "object-list-1" / "d7ee4823db7f-bb73aff7.objects").read_text().count('"oid"')


def test_a_flight_recorder_folder_of_format_2():
    result = analyze(STORED / "flight-2")
    (failure,) = result["failures"]
    assert (failure["cause"], failure["error"]) == ("host_stalled", "MCU 'EBBCan' shutdown: Timer too close")
    assert set(failure["situation"]["temperatures"]) == {"extruder", "chamber"}
    assert result["capture"]["frames"] == len((STORED / "flight-2" / "capture.log").read_text().splitlines())


def test_a_flight_recorder_folder_of_format_3_may_have_no_frames():
    result = analyze(STORED / "flight-3")
    assert (result["verdict"]["cause"], result["failures"][0]["log_line"]) == ("host_stalled", 131)
    assert json.loads((STORED / "flight-3" / "findings.json").read_text())["format"] == 3


@pytest.mark.parametrize("version", [1, 2])
def test_an_annotated_pcapng(version):
    rows = decode(STORED / f"annotated-{version}.pcapng", "--no-cache")
    assert (rows[0]["line"], rows[-1]["line"]) == (10226, 10232)
    if version == 2:
        step = next(row for row in rows if row["name"] == "queue_step")
        assert (step["node_name"], step["object_name"], step["lead_time"] < -0.3) == ("EBBCan", "extruder", True)
        assert "Timer too close" in [row["params"].get("static_string_id") for row in rows]


@pytest.mark.parametrize("suffix", ["log", "asc"])
def test_a_thinned_cut_of_format_1(suffix):
    given = STORED / f"cut-1.{suffix}", "--dict", STORED / "flight-1" / "node-5.dict"
    assert {(row["bus"], row["name"]) for row in decode(*given)} >= {("can0", "get_clock"), ("can0", "queue_step")}
    assert (analyze(*given)["verdict"]["title"], analyze(*given)["findings"]) == ("No verdict on chosen messages", [])
