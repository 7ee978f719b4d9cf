"""Whole verdicts, as verdicts.txt has them. After a change that is meant, run this file and read the difference."""

import difflib
import io
import json
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import pytest

if __name__ == "__main__":
    import sys

    sys.path.append(str(Path(__file__).parents[1] / "helpers"))

from logs import LOST, PRINT, STOP, printing, refusal, start, stats, traceback, with_config
from support import analyze, klipsniff, sample

from klipsniff.cli.main import main
from klipsniff.printer.redaction.log import shared_log
from klipsniff.printer.redaction.words import Redactor

SNAPSHOTS = Path(__file__).with_name("verdicts.txt")
LEFT = "Exiting SD card print (position 812)\n"
FINISHED = f"{PRINT}Finished SD card print\n{LEFT}"
M112 = STOP.format("Shutdown due to M112 command")
UNKNOWN = "Spool lift did not reach its rest"
CRASH = "Unhandled exception during run"
NO_BUFFER = "b'Got error -1 in can write: (105)No buffer space available'\n"
NO_DEVICE = "b'Got error -1 in can write: (19)No such device'\n"
VERSION = "Git version: 'v0.12.0-85-gd785b396'\n"
FLASH_FAILS = "FlashError: Error sending command [CONNECT] to Device\n"
IP = "3: can0: <NOARP,UP,LOWER_UP,ECHO> mtu 16 qdisc pfifo_fast state UP qlen 128\n    can state ERROR-ACTIVE\n"
COUNTERS = "\t  re-started bus-errors arbit-lost error-warn error-pass bus-off\n\t  0    0    0    740    {}    {}\n"


def heating(course=lambda _: 200.0, target=250, seconds=range(101, 131), more=""):
    heater = " extruder: target={} temp={:.1f} pwm=1.000"
    return "".join(
        stats(each, buffer=0).rstrip() + more + heater.format(target, course(each - 101)) + "\n" for each in seconds
    )


def in_a_print(day=1):
    return start(day) + PRINT + heating(more=" sd_pos=812")


def afterwards(target):
    return heating(target=target, seconds=range(131, 135))


def not_heating(course):
    return start() + heating(course) + STOP.format("Heater extruder not heating at expected rate")


def crash(exception):
    return f"{printing()}{CRASH}\n{traceback(exception, 'extras/menu.py')}{STOP.format(CRASH)}"


def driver(flags):
    return printing() + STOP.format(f"TMC 'extruder' reports error: {flags}")


def port(error):
    tries = f"mcu 'mcu': Unable to open serial port: {error}\n" * 3
    return start().partition("Loaded")[0] + tries + "mcu 'mcu': Unable to connect\n"


def unanswered(day):
    return start(day, connected=False) + "mcu 'head': Timeout on connect\n" * 2 + "mcu 'head': Unable to connect\n"


def sensor(options, reading, limits):
    text = with_config(
        printing(), f"[temperature_sensor chip]\n{options}\nmin_temp = {limits[0]}\nmax_temp = {limits[1]}"
    )
    told = f"Sensor 'chip' temperature {reading:.3f} not in range {limits[0]:.3f}:{limits[1]:.3f}\n"
    return text + STOP.format("MCU 'head' shutdown: ADC out of range") + told


def homing(pin):
    config = f"[stepper_z]\nendstop_pin = {pin}\n[tmc2209 stepper_z]"
    return with_config(printing(), config) + "No trigger on z after full movement\n"


def bridged(text):
    text = text.replace("serial = /dev/serial/by-id/usb-Klipper-if00", "canbus_uuid = 0102030405bb")
    text = text.replace("Starting serial", "Starting CAN")
    return text.replace("mcu 'head': Starting", "MCU 'mcu' config: CANBUS_BRIDGE=1\nmcu 'head': Starting")


def with_version(text, version):
    return VERSION + text.replace("(v0.12.0 /", f"({version} /")


IN_THE_CHIP = "sensor_type = temperature_mcu\nsensor_mcu = head"
BOTH_LOST = LOST.format("mcu") + "Timeout with MCU 'head' (eventtime=131.0)\n"
MISMATCH = "Protocol error", "msgproto.error: mcu 'head': Unknown command: scan_start"
THERMOCOUPLE = printing() + STOP.format("MCU 'head' shutdown: Thermocouple reader fault")
QUEUE_FULL = "mcu 'mcu': Unable to open CAN port: Failed to transmit: [Errno 105] No buffer space available\n"
BRIDGE_LOST = bridged(printing()).replace("Stats 12", "Stat 12") + BOTH_LOST
NO_PORT = "[Errno 2] could not open port /dev/serial/by-id/usb-Klipper-if00: No such file or directory"
TEN_KILOHMS = "[thermistor tenk]\ntemperature1 = 25\nresistance1 = 10000\nbeta = 3950"
LOGS = {
    "option missing": refusal("Config error", "configparser.Error: Option 'pin' in section 'fan' must be specified"),
    "stepper unused": refusal("Config error", "configparser.Error: Section 'stepper_x' is not a valid config section"),
    "include missing": refusal("Config error", "configparser.Error: Include file 'a.cfg' does not exist"),
    "printer.cfg missing": refusal("Config error", "configparser.Error: Unable to open config file /a/printer.cfg"),
    "probe missing": refusal("Config error", "pins.error: Unknown pin chip name 'probe'"),
    "unknown config error": refusal("Config error", f"configparser.Error: {UNKNOWN}"),
    "unknown error at the start": refusal("Unhandled exception during connect", f"gcode.CommandError: {UNKNOWN}"),
    "python-can": refusal("Unhandled exception during connect", "ModuleNotFoundError: No module named 'can'"),
    "package missing": refusal("Unhandled exception during connect", "ModuleNotFoundError: No module named 'scipy'"),
    "crash at the start": refusal("Unhandled exception during connect", "KeyError: 'x'"),
    "bad uuid": refusal("MCU error during connect", "serialhdl.error: mcu 'head': Invalid CAN uuid"),
    "no reset": refusal("MCU error during connect", "mcu.error: Failed automated reset of MCU 'head'"),
    "old firmware": with_version(start(), "v0.11.0-1-g12345678") + f"{MISMATCH[0]}\n{traceback(MISMATCH[1])}",
    "plug-in for other firmware": with_version(start(), "v0.12.0-85-gd785b396")
    + f"{MISMATCH[0]}\n{traceback(MISMATCH[1])}",
    "port forbidden": port("[Errno 13] could not open port /dev/ttyACM0: Permission denied"),
    "port locked": port(
        "[Errno 11] Could not exclusively lock port /dev/ttyACM0: [Errno 11] Resource temporarily unavailable"
    ),
    "port is an example": port(
        "[Errno 2] could not open port /dev/serial/by-id/<your-mcu-id>: No such file or directory"
    ),
    "port missing": port("[Errno 2] could not open port /dev/serial/by-id/usb-Klipper-if00: No such file or directory"),
    "heater stays cold": not_heating(lambda second: 22.0),
    "heater cools": not_heating(lambda second: 240.0 - second),
    "reading falls from cold": not_heating(lambda second: 25.0 - second / 2),
    "reading jumps": not_heating(lambda second: 200.0 + 30 * (second % 2)),
    "heater slow": not_heating(lambda second: 150.0 + second / 5),
    "driver hot": driver("DRV_STATUS: 001f0103 otpw=1(OvertempWarning!) ot=1(OvertempError!)"),
    "driver short": driver("DRV_STATUS: 00000010 s2vsa=1(ShortToSupply_A!)"),
    "driver undervoltage": driver("GSTAT:      00000005 reset=1(Reset) uv_cp=1(Undervoltage!)"),
    "driver garbled": driver("GSTAT:      ffffffff reset=1(Reset) drv_err=1(ErrorShutdown!) uv_cp=1(Undervoltage!)"),
    "chip reads nonsense": sensor(IN_THE_CHIP, -67.6, (0, 100)),
    "chip too hot": sensor(IN_THE_CHIP, 101.5, (0, 100)),
    "min_temp too high": sensor("sensor_type = Generic 3950\nsensor_pin = head:PA1", 25.5, (190, 250)),
    "i2c request": printing() + STOP.format("MCU 'head' I2C request to addr 42 reports error START_NACK"),
    "wrong crystal": printing()
    + "MCU 'head' configured for 64Mhz but running at 43Mhz!\n"
    + STOP.format("MCU 'head' shutdown: Timer too close"),
    "crash with a known error": crash("gcode.CommandError: Unable to get file list"),
    "crash with an unknown error": crash(f"KeyError: {UNKNOWN}"),
    "crash with no traceback": STOP.format('Internal error on command:"G28"'),
    "unknown stop": printing() + STOP.format(UNKNOWN),
    "unknown stop of a board": printing() + STOP.format(f"MCU 'head' shutdown: {UNKNOWN}"),
    "unknown error ends a print": in_a_print() + f"{UNKNOWN}\n{LEFT}" + afterwards(0),
    "unknown error in a macro": in_a_print() + f"Lifting\n{UNKNOWN}\n{UNKNOWN}\nParking\n{LEFT}" + afterwards(250),
    "unknown words before a pause": in_a_print() + f"{UNKNOWN}\n{LEFT}" + afterwards(250),
    "routine words before a cancel": in_a_print() + f"Heater extruder within range of 250.000\n{LEFT}" + afterwards(0),
    "chatter before a cancel": in_a_print().replace("Stats 110", "Layer 1\nStats 110")
    + f"Layer 2\n{LEFT}"
    + afterwards(0),
    "breaks off while it heats": in_a_print() + "Starting Klippy...\n" + printing(2),
    "emergency stop": printing() + M112,
    "emergency stop that is over": printing() + M112 + printing(2) + FINISHED,
    "refusal that is over": refusal("Config error", "pins.error: pin PA1 used multiple times in config") + printing(2),
    "refusal that another followed": refusal("Config error", "pins.error: Duplicate chip name 'probe'") + unanswered(2),
    "port that works since": port("[Errno 13] could not open port /dev/ttyACM0: Permission denied") + printing(2),
    "stop at a start that is over": start(connected=False)
    + STOP.format("MCU 'mcu' shutdown: Invalid spi bus")
    + printing(2),
    "two errors of one kind": "".join(
        refusal("Config error", f"pins.error: pin {pin} is reserved for spi") for pin in "AAB"
    ),
    "clock set in the run": printing() + LOST.format("head") + printing(2).replace(" 100.0)", " 140.0)"),
    "other errors": printing() + "Neopixel update did not succeed\n" * 3 + "Must home before probe\n",
    "port missing again": port(NO_PORT) + printing(2) + port(NO_PORT),
    "false frost": with_config(sensor("sensor_type = tenk\nsensor_pin = head:PA1", -21.5, (0, 100)), TEN_KILOHMS),
    "open sensor": sensor("sensor_type = Generic 3950\nsensor_pin = head:PA1", -21.5, (0, 100)),
    "no trigger on a switch": homing("^PA1"),
    "no trigger on the probe": homing("probe:z_virtual_endstop"),
    "no trigger without a switch": homing("tmc2209_stepper_z:virtual_endstop"),
    "a reply before a cancel": in_a_print() + f"idle_timeout: Timeout set to 36000.00 s\n{LEFT}" + afterwards(0),
    "an old stop, and a print at the end": printing() + M112 + in_a_print(2),
    "emergency stop by request, long over": printing() + STOP.format("Shutdown due to webhooks request") + printing(2),
    "one try to connect": start(connected=False) + "mcu 'head': Timeout on connect\n",
    "unknown commands, after a progress bar": printing() + "1%\r50%\r100%\n" + 'Unknown command:"START_PRINT"\n',
    "a clock that is a little off": printing() + "MCU 'head' configured for 40Mhz but running at 41Mhz!\n",
    "still stopped": printing()
    + M112
    + refusal("MCU error during connect", "mcu.error: Can not update MCU 'head' config as it is shutdown", day=2),
    "lost print, then no connect": in_a_print() + LOST.format("head") + unanswered(2),
    "lost print, then an open mishap": in_a_print() + LOST.format("head") + printing(2) + M112,
    "many stops, then a mishap": THERMOCOUPLE * 10 + printing(2) + LOST.format("mcu") + printing(3),
    "many stops, then an open mishap": THERMOCOUPLE * 10 + printing(2) + M112,
    "unreadable bytes in another run": printing(each=lambda n: {"bytes_invalid": n}) + printing(2) + M112,
    "bridge cannot connect": bridged(printing()) + bridged(start(2)).partition("Loaded")[0] + QUEUE_FULL * 2,
    "bridge blocked": BRIDGE_LOST + NO_BUFFER,
    "interface gone just after": BRIDGE_LOST + NO_DEVICE + "Stats 132.0: gcodein=0 sysload=0.1\n",
    "interface gone some time after": BRIDGE_LOST + NO_DEVICE,
    "paste in a sentence": "I only get mcu 'EBB36': Unable to connect Once the underlying issue is corrected. why?\n",
    "paste in curly quotes": "It says \u201cLost communication with MCU \u2018head\u2019\u201d, and stops.\n",
    "paste run together": "SHUTDOWN MCU 'head' shutdown: ADC out of range This generally occurs when\n",
    "paste of a traceback's end": "    raise error\ngcode.CommandError: No trigger on z after full movement\n",
    "paste of two flashes": "Katapult Connected\nFlash Success\nConnecting to CAN UUID 0102030405aa\n" + FLASH_FAILS,
    "paste of a flash that worked at last": f"{FLASH_FAILS}Katapult Connected\nFlash Success\n",
    "paste of a flash that broke off": f"Katapult Connected\n{FLASH_FAILS.replace('CONNECT', 'SEND_BLOCK')}",
    "paste of a flash over USB": f"me@box:~ $ python3 ~/katapult/scripts/flashtool.py -d /dev/ttyACM0\n{FLASH_FAILS}",
    "paste of a mistyped uuid": "Found canbus_uuid=0102030405aa, Application: CanBoot\n$ ./flashtool.py -u 0102\n"
    + FLASH_FAILS,
    "paste of a bootloader": "mcu 'head': Unable to connect\nFound canbus_uuid=0102030405aa, Application: CanBoot\n",
    "paste of ip with errors": IP + COUNTERS.format(512, 9),
    "paste of ip without errors": IP + COUNTERS.format(0, 0),
    "paste of dmesg with USB errors": "[  812.1] gs_usb 1-1.3:1.0 can0: usb xmit fail 0\n" * 6,
    "paste of dmesg at a restart": "[  812.1] gs_usb 1-1.3:1.0 can0: usb xmit fail 0\n" * 6
    + "[  812.2] usb 1-1.3: USB disconnect\n",
    "paste of dmesg with a hat": "[    6.104290] mcp251x spi0.0: Probe failed, err=110\n",
    "paste of lsusb": 'Device "can0" does not exist.\nBus 001 Device 004: ID 1d50:614e OpenMoko, Inc.\n',
}
CAPTURES = ["host-stalled", "homing-timeout", "node-unplugged", "katapult-retry", "short"]


def verdict_text(name, folder):
    path = sample(name) if name in CAPTURES else folder / "some.txt"
    if name in LOGS:
        path.write_text(LOGS[name], encoding="utf-8")
    with redirect_stdout(io.StringIO()) as output:
        main(["analyze", str(path), "--json", "--no-cache"])
    result = json.loads(output.getvalue())
    verdict = result["verdict"]
    lines = [" ".join(f"{key}={verdict[key]}" for key in ("cause", "reason", "certainty", "bus_at_fault"))]
    lines += [verdict["summary"] if verdict["cause"] else f"{verdict['title']}. {verdict['summary']}"]
    lines += [f"seen: {each['text']}" for each in verdict["seen"] if each["text"] not in verdict["summary"]]
    lines += [f"{key}: [{each['reason']}] {each['text']}" for key in ("ruled_out", "possible") for each in verdict[key]]
    lines += [f"step: {each}" for each in verdict["steps"] or [verdict["advice"]]]
    assert verdict["next_test"] or not verdict["cause"] or verdict["bus_at_fault"] is not None  # a promise
    lines += [f"note: {each}" for each in result["notes"]]
    return "\n".join(lines + [f"test: {each}" for each in filter(None, [verdict["next_test"]])])


@pytest.mark.parametrize("name", [*LOGS, *CAPTURES])
def test_the_whole_verdict(tmp_path, name):
    sections = ("\n" + SNAPSHOTS.read_text(encoding="utf-8")).split("\n## ")[1:]
    wanted = dict(section.strip().split("\n", 1) for section in sections)[name]
    changes = difflib.unified_diff(wanted.split("\n"), verdict_text(name, tmp_path).split("\n"), lineterm="")
    assert "\n".join(changes) == ""


# A copy hides the name of a port, so it cannot show that the same one worked at another start.
@pytest.mark.parametrize("name", [name for name in LOGS if name != "port missing again"])
def test_the_copy_that_is_posted_gives_the_same_answer(tmp_path, name):
    def answer(text):
        (tmp_path / "some.txt").write_bytes(text)
        verdict = analyze(tmp_path / "some.txt")["verdict"]
        return [verdict[key] for key in ("cause", "reason", "certainty", "bus_at_fault")]

    text = LOGS[name].encode()
    lines = iter(text.splitlines(keepends=True))  # each a chunk of its own
    assert answer(b"".join(shared_log(lines, "klippy.log", Redactor([])))) == answer(text)


def test_an_error_is_quoted_whole_however_long(tmp_path):
    error = "Spool lift " + "did not reach its rest, " * 30 + "it says"
    (tmp_path / "some.txt").write_text(printing() + STOP.format(error))
    assert error in " ".join(klipsniff("analyze", tmp_path / "some.txt").out.split())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        texts = [f"## {name}\n{verdict_text(name, Path(scratch))}\n" for name in [*LOGS, *CAPTURES]]
    SNAPSHOTS.write_text("\n".join(texts), encoding="utf-8")
