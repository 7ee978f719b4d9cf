"""Every way in which a klippy.log can show a stop: crashes, ended prints, heaters and drivers."""

import pytest
from logs import LOST, PRINT, STOP, printing, read, start, stats, traceback, with_config
from support import klipsniff, node, told

NEW_PROCESS = "Starting Klippy...\n"
LEFT = "Exiting SD card print (position 812)\n"
NO_TRIGGER = "No trigger on stepper_x after full movement\n"
NO_FILE = "Unable to open file\n"


@pytest.mark.parametrize("folder", ["extras", "kinematics"])
def test_a_crash_names_its_exception_and_the_plug_in(tmp_path, folder):
    crash = 'Internal error on command:"SCAN"'
    text = f"Untracked files: klippy/{folder}/scanner.py\n" + printing()
    text += f"{crash}\n{traceback('ZeroDivisionError: division by zero', f'{folder}/scanner.py')}{STOP.format(crash)}"
    result = read(tmp_path, text)
    assert result["verdict"]["bus_at_fault"] is False
    assert "ZeroDivisionError: division by zero" in told(result) and "plug-in scanner.py" in told(result)


@pytest.mark.parametrize(
    ("ticks_off", "stopped", "cause"),
    [
        (-2 * 2**32 - 7013, 331.0, "host_stalled"),
        (-3 * 10**9, 331.0, "mcu_shutdown"),
        (-(2**32), 9000.0, "mcu_shutdown"),
    ],
    ids=["two wraps", "no whole wrap", "long before"],
)
def test_a_clock_that_is_whole_wraps_behind_shows_a_long_pause(tmp_path, ticks_off, stopped, cause):
    resets = [(300.0, ticks_off), (330.0, -9014927011), (stopped, -814966945)]
    text = printing() + "".join(
        f"Resetting prediction variance {time}: freq=168000833 diff={ticks} stddev=3629.950\n" for time, ticks in resets
    )
    assert read(tmp_path, text)["verdict"]["cause"] is None
    assert read(tmp_path, text + STOP.format("MCU 'mcu' shutdown: Timer too close"))["verdict"]["cause"] == cause


def test_a_clock_that_wraps_after_its_board_was_lost_shows_no_pause(tmp_path):
    reset = f"Resetting prediction variance 300.0: freq=168000833 diff={-(2**32)} stddev=3629.950\n"
    findings = read(tmp_path, printing() + LOST.format("mcu") + reset)["findings"]
    assert [each["code"] for each in findings] == ["other_mcu_lost"]


@pytest.mark.parametrize(("restarted", "certainty"), [("132.0", "shown"), ("900.0", "unknown")])
def test_a_board_that_was_left_running_stops_at_the_next_connect(tmp_path, restarted, certainty):
    text = printing() + NEW_PROCESS + start(2).replace(" 100.0)", f" {restarted})")
    reason = "MCU 'mcu' shutdown: Scheduled digital out event will exceed max_duration"
    assert read(tmp_path, text + STOP.format(reason))["verdict"]["certainty"] == certainty


@pytest.mark.parametrize(
    ("eof", "cause"),
    [("b'Got EOF when reading from device'\n", "all_boards_lost"), ("", "node_silent")],
    ids=["eof", "none"],
)
def test_a_usb_board_that_had_gone_is_lost_with_the_can_board(tmp_path, eof, cause):
    text = printing() + eof + LOST.format("head") + "Timeout with MCU 'mcu' (eventtime=134.1)\n"
    assert read(tmp_path, text)["verdict"]["cause"] == cause


@pytest.mark.parametrize(("degrees", "name", "certainty"), [(-80.6, "mcu", "suspected"), (25.0, None, "unknown")])
def test_a_log_that_ends_before_it_names_the_board(tmp_path, degrees, name, certainty):
    bed = "[heater_bed]\nsensor_type = Generic 3950\nsensor_pin = PA1\nmin_temp = 0\nmax_temp = 120"
    text = with_config(start(), bed) + f"{stats(101).rstrip()} heater_bed: target=0 temp={degrees} pwm=0.000\n"
    verdict = read(tmp_path, text + STOP.format("MCU shutdown"))["verdict"]
    assert (verdict["name"], verdict["certainty"], "can0" in verdict["title"]) == (name, certainty, False)


def test_a_full_queue_is_quoted_as_linux_said_it(tmp_path):
    error = "b'Got error -1 in can write: (11)Resource temporarily unavailable'\n"
    assert '"Resource temporarily unavailable"' in told(read(tmp_path, printing() + error * 4))


def test_a_toolhead_that_never_moved_was_not_moving(tmp_path):
    text = printing(each=lambda _: {"buffer": 0.001}) + STOP.format("Shutdown due to M112 command")
    assert read(tmp_path, text)["failures"][0]["situation"] is None


def test_bytes_read_while_idle_are_no_heavy_stream(tmp_path):
    text = start() + "".join(stats(101 + 900 * n, buffer=0, bytes_invalid=7 * n) for n in range(3))
    assert read(tmp_path, text)["verdict"]["cause"] == "frames_reordered"


def in_a_print(day=1):
    return printing(day).replace("print_stall=0", "print_stall=0 sd_pos=812")


HARMLESS = {
    "a restart ends a greenlet": printing()
    + f"Unhandled exception during run\n{traceback('greenlet.GreenletExit')}"
    + STOP.format("Unhandled exception during run"),
    "the host's MCU service stops": printing() + STOP.format("MCU 'rpi' shutdown: Force shutdown command"),
    "a print is paused": printing() + PRINT + LEFT,
    "a typo during a pause": printing() + PRINT + "Move out of range: 1 2 3\n" + LEFT + PRINT.replace("0", "812"),
    "a homing fails, and a print is finished": printing() + NO_TRIGGER + PRINT + "Finished SD card print\n",
    "a homing fails, and OctoPrint prints": printing() + NO_TRIGGER + "".join(map(stats, range(140, 500))),
    "a file is missing, and another starts": printing() + NO_FILE + PRINT,
    "a macro says something as a print is cancelled": printing() + PRINT + "Printer not homed\n" + LEFT,
    "a move is typed wrongly": printing() + "Move out of range: 1 2 3\n",
    "a RESTART during a print": in_a_print() + printing(2),
}


@pytest.mark.parametrize("case", HARMLESS)
def test_what_is_no_failure(tmp_path, case):
    assert read(tmp_path, HARMLESS[case])["failures"] == []


NO_BUFFER = "b'Got error -1 in can write: (105)No buffer space available'\n"
WITHOUT_SHUTDOWN = {
    "print": (printing() + PRINT + "Move out of range: 1 2 3 [0]\n" + LEFT, "print_aborted", False),
    "endstop in a print": (printing() + PRINT + NO_TRIGGER * 2 + LEFT, "print_aborted", False),
    "no file": (printing() + NO_FILE, "print_aborted", False),
    "driver": (printing() + "Unable to read tmc uart 'extruder' register IFCNT\n", "driver_unreadable", False),
    "no reply": (printing() + "mcu 'head': Unable to obtain 'trsync_state' response\n", "node_frames_lost", None),
    "optional board": (printing() + "mcu: 'head' disconnected!\n", "node_silent", None),
    "no buffer space": (printing() + NO_BUFFER * 500, "node_silent", None),
    "breaks off": (in_a_print() + NEW_PROCESS + printing(2), "host_stalled", False),
}


@pytest.mark.parametrize("case", WITHOUT_SHUTDOWN)
def test_a_stop_with_no_shutdown_is_a_failure(tmp_path, case):
    text, cause, bus_at_fault = WITHOUT_SHUTDOWN[case]
    [failure] = read(tmp_path, text)["failures"]
    assert failure["cause"] == cause and failure["bus_at_fault"] in (bus_at_fault, bus_at_fault is None)
    assert "homing" not in failure["summary"].lower()


@pytest.mark.parametrize(
    "error",
    [
        NO_TRIGGER.strip(),
        "Endstop stepper_z still triggered after retract",
        "Probe triggered prior to movement",
        "Probe samples exceed samples_tolerance",
        "BLTouch failed to deploy",
        "Too many retries",
    ],
)
def test_a_failed_homing_is_a_failure_until_the_printer_prints(tmp_path, error):
    [failure] = read(tmp_path, printing() + f"{error}\n" * 2 + printing(2))["failures"]
    assert (failure["cause"], failure["bus_at_fault"], failure["error"]) == ("homing_failed", False, error)
    assert "help.zip" not in failure["advice"]


@pytest.mark.parametrize(("seconds", "is_tied"), [(8, True), (40, False)])
def test_an_emergency_stop_shows_the_error_just_before_it(tmp_path, seconds, is_tied):
    error = "Move exceeds maximum extrusion (0.943mm^2 vs 0.640mm^2)"
    text = printing() + f"{error}\n" + "".join(map(stats, range(131, 131 + seconds)))
    verdict = read(tmp_path, text + STOP.format("Shutdown due to M112 command"))["verdict"]
    assert verdict["cause"] == "mcu_shutdown"
    assert (error in told(verdict), "slicer" in verdict["steps"][0]) == (is_tied, is_tied)


def test_a_heater_is_at_full_power_at_its_max_power(tmp_path):
    heating = "".join(stats(101 + n).rstrip() + " extruder: target=250 temp=22.0 pwm=0.600\n" for n in range(30))
    text = start() + heating + STOP.format("Heater extruder not heating at expected rate")
    assert "fuse" not in read(tmp_path, text)["verdict"]["advice"]
    assert "fuse" in read(tmp_path, with_config(text, "[extruder]\nmax_power = 0.6"))["verdict"]["advice"]


@pytest.mark.parametrize(("threshold", "is_advised"), [("0", False), ("999999", True)])
def test_spreadcycle_is_advised_only_where_it_is_off(tmp_path, threshold, is_advised):
    text = printing() + STOP.format("TMC 'extruder' reports error: DRV_STATUS: 00000010 s2vsa=1(ShortToSupply_A!)")
    result = read(tmp_path, with_config(text, f"[tmc2209 extruder]\nstealthchop_threshold = {threshold}"))
    shared = klipsniff("report", tmp_path / "some.txt", "--format", "markdown").out
    assert ("spreadCycle" in result["verdict"]["advice"], "spreadCycle" in shared) == (is_advised, is_advised)


def test_a_link_is_known_only_where_the_log_shows_it(tmp_path):
    def links(text):
        return {each["name"]: each["link"] for each in read(tmp_path, text)["nodes"]}

    assert links(printing()) == {"mcu": "serial", "head": "can"}
    assert links(stats(101) + stats(102)) == {"mcu": None, "head": "can"}


def test_a_few_small_rises_of_bytes_invalid_get_no_all_clear(tmp_path):
    result = read(tmp_path, printing(each=lambda n: {"bytes_invalid": n // 12}))
    assert result["verdict"]["title"] != "No fault found" and node(result, 4)["bytes_invalid"] == 2
