"""Every way in which a klippy.log can show a stop: refused starts, crashes, ended prints, heaters and drivers."""

import pytest
from logs import LOST, printing, read, start, stats, traceback
from support import klipsniff, node, told

STOP = "Transition to shutdown state: {}\n"
NEW_PROCESS = "Starting Klippy...\n"
PRINT = "Starting SD card print (position 0)\n"
LEFT = "Exiting SD card print (position 812)\n"
NO_TRIGGER = "No trigger on stepper_x after full movement\n"
NO_FILE = "Unable to open file\n"


def refusal(heading, exception, module="klippy.py", day=1):
    return start(day, connected=False) + f"{heading}\n{traceback(exception, module)}"


REFUSALS = {
    "config": (
        "Config error",
        "configparser.Error: Option 'pin' in section 'fan' must be specified",
        "Add that option",
    ),
    "include": ("Config error", "configparser.Error: Include file 'a.cfg' does not exist", "[include]"),
    "python-can": ("Unhandled exception during connect", "ModuleNotFoundError: No module named 'can'", "pip install"),
    "plug-in": ("Unhandled exception during connect", "ModuleNotFoundError: No module named 'scipy'", "package scipy"),
    "crash": ("Unhandled exception during connect", "KeyError: 'x'", "plug-in"),
    "uuid": ("MCU error during connect", "serialhdl.error: mcu 'head': Invalid CAN uuid", "uuid"),
    "still stopped": (
        "MCU error during connect",
        "mcu.error: Can not update MCU 'head' config as it is shutdown",
        "FIRMWARE_RESTART",
    ),
    "no reset": ("MCU error during connect", "mcu.error: Failed automated reset of MCU 'head'", "off"),
    "firmware": ("Protocol error", "msgproto.error: mcu 'head': Unknown command: x", 'for the board "head"'),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_a_refused_start_is_a_failure_with_its_real_reason(tmp_path, case):
    heading, exception, words = REFUSALS[case]
    result = read(tmp_path, refusal(heading, exception))
    assert result["verdict"]["cause"] == "start_refused" and result["verdict"]["bus_at_fault"] is not True
    assert [exception.partition(": ")[2] in each["error"] for each in result["failures"]] == [True]
    assert words in told(result)


def test_a_refusal_that_repeats_is_shown_once_with_its_count(tmp_path):
    result = read(tmp_path, "".join(refusal(*REFUSALS["config"][:2], day=day) for day in range(1, 8)))
    text = " ".join(klipsniff("analyze", tmp_path / "some.txt").out.split())
    assert len(result["failures"]) == 7 and "7 times" in text
    assert text.count("must be specified") <= 3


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
    text = printing(1) + LOST.format("head") + refusal(*REFUSALS["config"][:2], day=2)
    assert read(tmp_path, text)["verdict"]["cause"] == "start_refused"
    verdict = read(tmp_path, text + printing(3))["verdict"]
    assert verdict["cause"] == "node_silent" and "Since the last failure" in verdict["summary"]


@pytest.mark.parametrize(("case", "cause"), [("config", "start_refused"), ("still stopped", "mcu_shutdown")])
def test_an_emergency_stop_gives_way_to_a_later_refusal_that_it_did_not_cause(tmp_path, case, cause):
    text = printing(1) + STOP.format("Shutdown due to M112 command") + refusal(*REFUSALS[case][:2], day=2)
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
    assert "homing" not in told(failure)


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


@pytest.mark.parametrize(
    ("error", "words"),
    [
        ("[Errno 13] could not open port /dev/ttyACM0: Permission denied", "dialout"),
        ("[Errno 11] Could not exclusively lock port /dev/ttyACM0", "something else uses"),
        ("[Errno 2] could not open port /dev/serial/by-id/<your-mcu-id>: No such file or directory", "example"),
        ("[Errno 2] could not open port /dev/serial/by-id/usb-Klipper-if00: No such file or directory", "by-id"),
    ],
    ids=["permission", "lock", "placeholder", "missing"],
)
def test_the_errno_of_a_port_says_why(tmp_path, error, words):
    text = start().partition("Loaded")[0] + f"mcu 'mcu': Unable to open serial port: {error}\n" * 3
    result = read(tmp_path, text + "mcu 'mcu': Unable to connect\n")
    assert result["verdict"]["bus_at_fault"] is False and words in told(result).lower()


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
    ("course", "words"),
    [
        (lambda second: 22.0, "gets no power"),
        (lambda second: 240.0 - second, "from 240 to 211"),
        (lambda second: 200.0 + 30 * (second % 2), "jumped"),
        (lambda second: 150.0 + second / 5, "from 150 to 156"),
    ],
    ids=["cold", "cools", "jumps", "slow"],
)
def test_a_heater_fault_says_what_the_temperature_did(tmp_path, course, words):
    heating = (stats(101 + n).rstrip() + f" extruder: target=250 temp={course(n):.1f} pwm=1.000\n" for n in range(30))
    text = start() + "".join(heating) + STOP.format("Heater extruder not heating at expected rate")
    assert words in told(read(tmp_path, text))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("DRV_STATUS: 001f0103 otpw=1(OvertempWarning!) ot=1(OvertempError!)", "too hot"),
        ("DRV_STATUS: 00000010 s2vsa=1(ShortToSupply_A!)", "short circuit"),
        ("GSTAT:      00000005 reset=1(Reset) uv_cp=1(Undervoltage!)", "voltage was too low"),
        ("GSTAT:      ffffffff reset=1(Reset) drv_err=1(ErrorShutdown!) uv_cp=1(Undervoltage!)", "not a real answer"),
    ],
    ids=["hot", "short", "undervoltage", "garbled"],
)
def test_the_flags_of_a_driver_are_put_in_words(tmp_path, flags, words):
    result = read(tmp_path, printing() + STOP.format(f"TMC 'extruder' reports error: {flags}"))
    assert result["verdict"]["bus_at_fault"] is False and words in told(result)


def with_config(text, sections):
    return text.replace("[gcode_macro SECRET]", f"{sections}\n[gcode_macro SECRET]")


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


@pytest.mark.parametrize(
    ("board", "method", "is_advised"), [("mcu", "arduino", True), ("mcu", "command", False), ("head", "arduino", False)]
)
def test_a_restart_method_is_advised_only_where_it_would_change(tmp_path, board, method, is_advised):
    text = refusal("MCU error during connect", f"mcu.error: Failed automated reset of MCU '{board}'")
    result = read(tmp_path, text.replace("[mcu]\n", f"[mcu]\nrestart_method = {method}\n"))
    assert ("restart_method" in result["verdict"]["advice"]) == is_advised


def test_a_link_is_known_only_where_the_log_shows_it(tmp_path):
    def links(text):
        return {each["name"]: each["link"] for each in read(tmp_path, text)["nodes"]}

    assert links(printing()) == {"mcu": "serial", "head": "can"}
    assert links(stats(101) + stats(102)) == {"mcu": None, "head": "can"}


def test_a_few_small_rises_of_bytes_invalid_get_no_all_clear(tmp_path):
    result = read(tmp_path, printing(each=lambda n: {"bytes_invalid": n // 12}))
    assert result["verdict"]["title"] != "No fault found" and node(result, 4)["bytes_invalid"] == 2
