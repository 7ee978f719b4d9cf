"""Starts that a klippy.log shows to have failed: refusals, ports and boards that do not answer, and drivers."""

import pytest
from logs import LOST, PRINT, STOP, printing, read, refusal, start, stats, traceback
from support import klipsniff, told

CONFIG_ERROR = "Config error", "configparser.Error: Option 'pin' in section 'fan' must be specified"
STILL_STOPPED = "MCU error during connect", "mcu.error: Can not update MCU 'head' config as it is shutdown"


def test_a_refusal_that_repeats_is_shown_once_with_its_count(tmp_path):
    result = read(tmp_path, "".join(refusal(*CONFIG_ERROR, day=day) for day in range(1, 8)))
    text = " ".join(klipsniff("analyze", tmp_path / "some.txt").out.split())
    assert len(result["failures"]) == 7 and "7 times" in text
    assert text.count("must be specified") <= 3


def test_thousands_of_like_refusals_are_folded_and_still_counted(tmp_path):
    result = read(tmp_path, printing() + refusal(*CONFIG_ERROR) * 2000)
    assert len(result["failures"]) == 50
    assert sum(each["count"] for each in result["failures"]) == result["findings"][0]["count"] == 2000
    assert result["log"]["runs"] == 2001
    assert result["failures"][-1]["line"] == len((tmp_path / "some.txt").read_text().splitlines()) - 6
    assert result["verdict"]["summary"].endswith("This is failure 2,000 of the 2,000 listed. It came 2,000 times.")


def listed_failures(tmp_path, text):
    read(tmp_path, text)
    return " ".join(klipsniff("analyze", tmp_path / "some.txt").out.split()).partition(" Failures ")[2]


def test_an_earlier_failure_is_listed_with_its_evidence_and_a_step_for_everybody(tmp_path):
    text = printing(1) + STOP.format("MCU 'head' shutdown: ADC out of range")
    text += "Sensor 'chamber' temperature 283.500 not in range 0.000:280.000\n" + printing(2) + LOST.format("mcu")
    listed = listed_failures(tmp_path, text + printing(3) + LOST.format("head"))
    assert "chamber" in listed and "USB or serial cable" in listed


def test_failed_connects_are_listed_together_whether_or_not_klippy_gave_up(tmp_path):
    def unanswered(day):
        return start(day, connected=False) + "mcu 'head': Timeout on connect\n" * 2

    assert "2 times" in listed_failures(tmp_path, unanswered(1) + unanswered(2) + "mcu 'head': Unable to connect\n")


def test_a_clock_that_was_set_back_gives_no_impossible_date(tmp_path):
    listed = listed_failures(tmp_path, "".join(printing(day) + LOST.format("head") for day in (9, 2)))
    assert "2 times since line" in listed and "set back" in listed


def test_a_refusal_that_was_repaired_gives_way_to_an_older_failure(tmp_path):
    text = printing(1) + LOST.format("head") + refusal(*CONFIG_ERROR, day=2)
    assert read(tmp_path, text)["verdict"]["cause"] == "start_refused"
    verdict = read(tmp_path, text + printing(3))["verdict"]
    assert verdict["cause"] == "node_silent" and "Since the last failure" in verdict["summary"]


@pytest.mark.parametrize(("case", "cause"), [(CONFIG_ERROR, "start_refused"), (STILL_STOPPED, "mcu_shutdown")])
def test_an_emergency_stop_gives_way_to_a_later_refusal_that_it_did_not_cause(tmp_path, case, cause):
    text = printing(1) + STOP.format("Shutdown due to M112 command") + refusal(*case, day=2)
    assert read(tmp_path, text + printing(3))["verdict"]["cause"] == cause


@pytest.mark.parametrize(
    ("exception", "code"),
    [
        ("configparser.Error: Unknown config object 'neopixel leds'", "start_refused"),
        ("gcode.CommandError: Unable to write tmc spi 'stepper_x' register PWMCONF", "driver_unreadable"),
    ],
    ids=["config", "driver"],
)
def test_an_error_in_a_ready_callback_is_told_once(tmp_path, exception, code):
    text = start() + f"Unhandled exception during ready callback\n{traceback(exception)}"
    result = read(tmp_path, text + STOP.format(f"Internal error during ready callback: {exception.split(': ')[1]}"))
    assert [each["code"] for each in result["findings"]] == [each["cause"] for each in result["failures"]] == [code]


def absent(*steppers):
    return "".join(f"TMC {name} failed to init: Unable to read tmc uart '{name}' register IFCNT\n" for name in steppers)


def test_drivers_that_do_not_answer_at_the_start_are_a_fault_until_the_printer_works(tmp_path):
    text = start() + absent("stepper_x", "stepper_y")
    result = read(tmp_path, text)
    assert (result["verdict"]["cause"], result["verdict"]["bus_at_fault"]) == ("driver_unreadable", False)
    assert (result["failures"], result["findings"][0]["severity"]) == ([], "warning")
    assert "stepper_x and stepper_y" in result["verdict"]["title"]
    for later in (printing(2), PRINT + "Finished SD card print\n"):
        assert read(tmp_path, text + later)["findings"] == []


@pytest.mark.parametrize(("steppers", "is_shared"), [(["stepper_x"], False), (["stepper_x", "stepper_y"], True)])
def test_several_silent_drivers_point_to_what_they_share(tmp_path, steppers, is_shared):
    stop = STOP.format("Unable to read tmc uart 'stepper_x' register IFCNT")
    result = read(tmp_path, start() + absent(*steppers) + stats(101) + stop)
    [failure] = result["failures"]
    assert len(result["findings"]) == 1
    assert (failure["cause"], "fuse" in failure["steps"][0]) == ("driver_unreadable", is_shared)


def no_port(day, path="usb-Klipper-if00"):
    error = f"[Errno 2] could not open port /dev/serial/by-id/{path}: No such file or directory"
    text = start(day).partition("Loaded")[0].replace("usb-Klipper-if00", path)
    return text + f"mcu 'mcu': Unable to open serial port: {error}\n" * 2


@pytest.mark.parametrize(
    ("text", "doubts_the_port"),
    [
        (no_port(1), True),
        (no_port(1) + printing(2), False),
        (printing(1) + no_port(2), True),
        (no_port(1, "usb-Klipper_lpc1768_12345-if00") + printing(2), True),
    ],
    ids=["never connected", "later", "earlier", "another port"],
)
def test_a_port_that_works_at_a_later_start_is_not_doubted(tmp_path, text, doubts_the_port):
    verdict = read(tmp_path, text)["verdict"]
    assert (verdict["cause"], "`serial:`" in told(verdict)) == ("other_mcu_lost", doubts_the_port)
    assert "example" not in told(verdict)


def test_a_port_that_worked_earlier_is_doubted_last(tmp_path):
    assert "`serial:`" in read(tmp_path, no_port(2))["verdict"]["steps"][0]
    steps = read(tmp_path, printing(1) + no_port(2))["verdict"]["steps"]
    assert ["`serial:`" in step for step in steps] == [False, False, True]


def test_a_port_without_its_folder_is_pointed_out(tmp_path):
    text = no_port(1).replace("/dev/serial/by-id/", "")
    assert "/dev/serial/by-id/" in read(tmp_path, text)["verdict"]["seen"][0]["text"]


@pytest.mark.parametrize(("errno", "failures"), [(13, 2), (2, 1)], ids=["permission", "missing"])
def test_one_try_at_the_end_of_the_log_never_reads_as_fixed(tmp_path, errno, failures):
    error = f"mcu 'mcu': Unable to open serial port: [Errno {errno}] could not open port /dev/ttyACM0: no\n"
    result = read(tmp_path, no_port(1) + printing(2) + start(3).partition("Loaded")[0] + error)
    assert (len(result["failures"]), "fixed" in result["verdict"]["summary"]) == (failures, False)


def test_a_crash_after_a_failed_connect_is_no_failure_of_its_own(tmp_path):
    crash = 'Internal error on command:"SCAN"'
    text = f"{no_port(1)}mcu 'mcu': Unable to connect\n{crash}\n{traceback('AttributeError: x')}{STOP.format(crash)}"
    assert [each["cause"] for each in read(tmp_path, text)["failures"]] == ["other_mcu_lost"]


def test_a_log_of_errors_alone_has_a_failure_for_each(tmp_path):
    prefix = "[ERROR] 2024-02-28 12:41:06,350 [root] [klippy:_connect:197] "
    coded = 'configparser.Error: {"code":"key281", "msg":"z_offset is too low", "values":["0.0"]}'
    text = f"{prefix}Config error\n{traceback(coded)}" * 2
    text += f"{prefix}MCU error during connect\n" + traceback("mcu.error: Failed automated reset of MCU 'mcu'")
    errors = [each["error"] for each in read(tmp_path, text)["failures"]]
    assert errors == ["z_offset is too low", "z_offset is too low", "Failed automated reset of MCU 'mcu'"]


@pytest.mark.parametrize(("call", "cause"), [("uart", "other_mcu_lost"), ("canbus", "node_never_answered")])
def test_the_traceback_of_a_failed_connect_shows_the_link(tmp_path, call, cause):
    text = "MCU error during connect\n" + traceback("mcu.error: mcu 'mcu': Unable to connect")
    result = read(tmp_path, text.replace("work()", f"self._serial.connect_{call}(self._serialport)"))
    assert (result["verdict"]["cause"], result["nodes"][0]["link"] == "can") == (cause, call == "canbus")


def test_a_start_that_fails_after_a_stop_follows_from_it(tmp_path):
    text = start() + STOP.format("MCU 'mcu' shutdown: Unable to open out GPIO chip line") + "MCU error during connect\n"
    result = read(tmp_path, text + traceback("mcu.error: MCU 'mcu' error during config: Unable to open"))
    assert [(each["code"], each["caused_by"]) for each in result["findings"]] == [
        ("mcu_shutdown", None),
        ("start_refused", "mcu_shutdown"),
    ]


def test_a_uuid_that_connects_later_is_not_doubted(tmp_path):
    text = start(connected=False) + "mcu 'head': Timeout on connect\n" * 2
    assert "canbus_query" in read(tmp_path, text)["verdict"]["advice"]
    assert "canbus_query" not in read(tmp_path, text + printing(2))["verdict"]["advice"]


def test_tries_to_connect_add_up_over_starts(tmp_path):
    def tried_once(day):
        return start(day, connected=False) + "mcu 'head': Timeout on connect\n"

    assert read(tmp_path, tried_once(1) + printing(2) + tried_once(3))["failures"] == []
    [failure] = read(tmp_path, tried_once(1) + start(2, connected=False) + tried_once(3))["failures"]
    assert (failure["cause"], failure["date"][:10]) == ("node_never_answered", "2024-07-03")


def test_a_board_with_no_port_and_no_uuid_is_not_taken_off_the_bus(tmp_path):
    config = start(2).partition("mcu 'mcu'")[0].replace("canbus_uuid = 0102030405aa\n", "")
    error = traceback("configparser.Error: Option 'serial' in section 'mcu head' must be specified")
    result = read(tmp_path, f"{printing(1)}{config}Config error\n{error}")
    assert [(each["name"], each["link"]) for each in result["nodes"]] == [("mcu", "serial"), ("head", "can")]
    assert "canbus_uuid" in result["verdict"]["steps"][0]
    assert "no CAN bus" not in klipsniff("analyze", tmp_path / "some.txt").out


@pytest.mark.parametrize(
    ("board", "method", "is_advised"), [("mcu", "arduino", True), ("mcu", "command", False), ("head", "arduino", False)]
)
def test_a_restart_method_is_advised_only_where_it_would_change(tmp_path, board, method, is_advised):
    text = refusal("MCU error during connect", f"mcu.error: Failed automated reset of MCU '{board}'")
    result = read(tmp_path, text.replace("[mcu]\n", f"[mcu]\nrestart_method = {method}\n"))
    assert ("restart_method" in result["verdict"]["advice"]) == is_advised
