"""The lines that klipsniff reads: of klippy.log, of a console, and of the tools that forums ask for.

An error needs only its entry in ../errors.toml. A new kind of line needs a `LineKind`, its pattern, an example in
tests/printer/test_grammar.py, and a function in diagnosis/observe/log/ that asks for it with `run.all`. A pattern
matches from the start of a line, after any margin is taken off. The first that matches is taken. Its groups `mcu`,
`text` and `time` become those of an `Event`.

A report, a flight and doctor's file hold a copy of the log, and their verdict comes from that copy. Only the part that
a pattern matches is copied, so any free text must be inside `text`. It is copied as an error is, and the pattern must
still match. If its `text` has no room for anything private, list it in `OF_ONE_SHAPE`.
"""

import re
from enum import Enum, auto

from klipsniff.printer.catalogue import Place, look_up


class LineKind(Enum):
    # These set up a run, and the reader has a method for each.
    NEW_PROCESS = auto()
    START = auto()
    ROLLOVER = auto()
    CONFIG = auto()
    VERSION = auto()
    KERNEL = auto()
    KALICO = auto()
    PLUG_INS = auto()
    CONNECTING = auto()
    LOADED = auto()  # an MCU's dictionary, so it has answered
    CONSTANTS = auto()
    DUMP_CLOCK = auto()
    DUMP_COUNTERS = auto()
    DUMP_RECEIVED = auto()
    DUMP_STEPS = auto()
    TRACEBACK = auto()
    # The others become events.
    NO_ANSWER = auto()
    NO_PORT = auto()
    GAVE_UP = auto()
    CONNECT_CALL = auto()  # in the traceback of a failed connect; it shows the kind of link
    START_REFUSED = auto()  # the heading of a traceback
    START_ERROR = auto()  # the reason, as the screen shows it
    OUTDATED = auto()
    SERIAL_GONE = auto()
    CAN_ERROR = auto()
    DISCARDING = auto()
    CLOCK_RESET = auto()
    CLOCK_SPEED = auto()
    TIMEOUT = auto()
    DISCONNECTED = auto()
    CRASH = auto()  # the heading of a traceback
    STOP = auto()
    MCU_STOP = auto()
    STOP_REASON = auto()  # as the screen shows it
    SENSOR = auto()
    POSITION = auto()
    HOMING_TIMEOUT = auto()
    NO_RESPONSE = auto()
    DRIVER_UNREADABLE = auto()
    DRIVER_ABSENT = auto()  # at the start; klippy goes on, and tries again when the motor is needed
    COMMAND_ERROR = auto()
    PRINT_STARTED = auto()
    PRINT_FINISHED = auto()
    PRINT_LEFT = auto()  # finished, paused, cancelled or failed
    LAST_WORDS = auto()  # before a print was left. No pattern gives it; last_words.py does
    RESTART = auto()
    INTERFACE = auto()
    CAN_STATE = auto()
    COUNTER_NAMES = auto()
    COUNTS = auto()  # only under their names
    NO_INTERFACE = auto()
    USB_DEVICE = auto()
    KERNEL_MESSAGE = auto()
    HAT_FAILED = auto()
    TOOL_ERROR = auto()
    UUID_FOUND = auto()
    QUERY_DONE = auto()
    FLASH_TARGET = auto()
    FLASH_CONNECTED = auto()
    FLASH_ERROR = auto()
    FLASH_DONE = auto()


_NAME = r"(?P<mcu>[^\n']{1,80}?)"
_FROM = rf"(?:mcu '{_NAME}': )?"  # early versions of v0.10 leave the name out
_C_CODE = r"(?:b')?"  # Python 3 prints the C code's messages as b'...'
_NUMBER = r"-?[\d.]{1,20}"
_DATE = r"\w{3} \w{3} +\d\d? \d\d:\d\d:\d\d \d{4}"
_RAISED = r"(?:[\w.]*[eE]rror: )?"
_KERNELS_TIME = r"(?:\[(?: *\d{1,9}\.\d{1,9}|" + _DATE + r")\] )?"


def _text(*beginnings: str) -> str:
    return rf"(?P<text>(?:{'|'.join(beginnings)}).*)"


LINES: list[tuple[LineKind, str]] = [
    (LineKind.NEW_PROCESS, r"Starting Klippy"),
    (
        LineKind.START,
        rf"Start printer at (?:(?P<date>{_DATE})|(?P<foreign_date>\S.{{0,40}}))"
        r" \((?P<epoch>[\d.]+) (?P<start>[\d.]+)\)",
    ),
    (LineKind.ROLLOVER, rf"=+ Log rollover at(?: (?P<date>{_DATE}))?"),
    (LineKind.CONFIG, r"===== Config file"),
    (LineKind.VERSION, r"Git version: u?'(?P<text>[^']{1,80})"),
    (LineKind.KERNEL, r"Linux: (?:Linux version )?(?P<text>\d+\.\d+\S{0,60})"),
    (LineKind.KALICO, r"App Name: (?:Kalico|Danger)"),
    (LineKind.PLUG_INS, r"Untracked files: (?P<text>.*)"),
    (LineKind.CONNECTING, rf"{_FROM}Starting (?P<link>CAN |serial )?connect"),
    (LineKind.LOADED, rf"Loaded MCU '{_NAME}' \d+ commands \((?P<text>.{{0,100}}?)(?: / |\)$)"),
    (LineKind.CONSTANTS, rf"MCU '{_NAME}' config: (?P<fields>.*)"),
    (LineKind.DUMP_CLOCK, r"clocksync state: (?P<fields>.*)"),
    (LineKind.DUMP_COUNTERS, r"Dumping serial stats: (?P<fields>.*)"),
    (LineKind.DUMP_RECEIVED, r"Dumping receive queue"),
    (LineKind.DUMP_STEPS, rf"Dumping stepper '(?P<stepper>[\w ]{{1,80}})' \({_NAME}\) \d+ queue_step"),
    (LineKind.TRACEBACK, r"Traceback \(most recent call last\)"),
    # Starting.
    (LineKind.NO_ANSWER, rf"{_FROM}(?P<text>Timeout on connect|Failed to match canbus_uuid)"),
    (LineKind.NO_PORT, rf"{_FROM}(?P<text>Unable to open (?:CAN |serial )?port: .*)"),
    (LineKind.GAVE_UP, rf"{_RAISED}{_FROM}(?P<text>Unable to connect)$"),
    (LineKind.GAVE_UP, rf"""{_RAISED}\{{"code": ?"key\d+", ?"msg": ?"(?P<text>Unable to connect) mcu '{_NAME}'"""),
    (LineKind.CONNECT_CALL, r"\s*self\._serial\.connect_(?P<text>uart|pipe|canbus)\("),
    (
        LineKind.START_REFUSED,
        r"(?P<text>Config error|(?:MCU )?Protocol error|MCU error during connect"
        r"|Unhandled exception during (?:connect|ready callback))$",
    ),
    (LineKind.OUTDATED, r"MCU\(s\) which should be updated:"),
    # The link.
    (
        LineKind.SERIAL_GONE,
        rf"{_C_CODE}(?P<text>Got EOF when reading from device|Got error -?\d+ in (?:read|write): [^']*)",
    ),
    (LineKind.CAN_ERROR, rf"{_C_CODE}(?P<text>Got error -?\d+ in can (?:read|write): [^']*)"),
    (LineKind.DISCARDING, rf"USB CANBUS bridge '{_NAME}' is discarding"),
    (
        LineKind.CLOCK_RESET,
        r"Resetting prediction variance (?P<time>[\d.]+)(?:: freq=\d{1,12} diff=(?P<text>-?\d{1,20}))?",
    ),
    (LineKind.CLOCK_SPEED, rf"MCU '{_NAME}' (?P<text>configured for \d{{1,4}}Mhz but running at \d{{1,4}}Mhz)"),
    (LineKind.TIMEOUT, rf"Timeout with MCU '{_NAME}' \(eventtime=(?P<time>[\d.]+)"),
    (LineKind.DISCONNECTED, rf"mcu: '{_NAME}' disconnected!"),
    # Stopping.
    (LineKind.STOP, r"Transition to shutdown state: (?P<text>.*)"),
    (LineKind.MCU_STOP, rf"(?P<text>(?:Previous )?MCU '{_NAME}' shutdown:.*)"),
    (
        LineKind.CRASH,
        _text(
            "Unhandled exception during run",
            "Internal error on command:",
            "Internal Error on WebRequest",
            r"Exception in \w+_handler",
        ),
    ),
    (LineKind.SENSOR, rf"Sensor '(?P<mcu>[^']{{1,80}})' temperature (?P<text>{_NUMBER}) not in range"),
    (LineKind.SENSOR, rf"(?:heater|temperature_\w+): (?P<mcu>[^,]{{1,80}}), last_temp: (?P<text>{_NUMBER})"),  # Kalico
    (LineKind.POSITION, r"Requested toolhead position at shutdown time [\d.]+: [(\[](?P<text>[-+\d.e, ]+)"),
    (LineKind.RESTART, r"Attempting (?:automated )?MCU '|Unable to issue reset|Restarting printer"),
    (LineKind.DRIVER_ABSENT, r"TMC (?P<mcu>[\w .-]{1,80}) failed to init: Unable to (?:read|write) tmc"),
    (LineKind.PRINT_STARTED, r"Starting SD card print \(position (?P<text>\d+)"),
    (LineKind.PRINT_FINISHED, r"Finished SD card print"),
    (LineKind.PRINT_LEFT, r"Exiting SD card print"),
    # `ip`, `ifconfig`, `lsusb`, `dmesg`, Klipper's canbus_query.py and Katapult's flashtool.
    (
        LineKind.INTERFACE,
        r"(?:\d+: )?(?P<mcu>[\w.-]*can[\w.-]*): "
        r"(?P<text>(?:flags=\d{1,6})?<[A-Z_,-]*> +mtu (?:16|72)(?: +[a-z]+ \w+)*)",
    ),
    (LineKind.CAN_STATE, r"(?P<text>can (?:<[A-Z,-]*> )?state [A-Z-]+)"),
    (LineKind.COUNTER_NAMES, r"(?P<text>re-started bus-errors arbit-lost error-warn error-pass bus-off)"),
    (LineKind.COUNTS, r"\s*(?P<text>\d{1,10}(?: +\d{1,10}){5})\b"),
    (LineKind.USB_DEVICE, r"Bus \d{3} Device \d{3}: ID (?P<text>[0-9a-f]{4}:[0-9a-f]{4})"),
    (
        LineKind.KERNEL_MESSAGE,
        rf"(?P<text>{_KERNELS_TIME}(?:kernel: )?(?:(?:gs_usb|usb) \d[\d.:-]{{0,20}}(?: can\d)?: "
        r"(?:USB disconnect|[a-zA-Z /,\d]{0,50}(?:failed to xmit URB|usb xmit fail|error -71|-EPROTO))"
        r"|(?:hwmon hwmon\d: )?Under-?voltage detected|Out of memory: Kill|usb [\w.-]{1,20}: disabled by hub))",
    ),
    (
        LineKind.HAT_FAILED,
        rf"{_KERNELS_TIME}mcp251x(?:fd)?(?: spi\d\.\d)?(?: \(unnamed net_device\) \(uninitialized\))?: "
        r"(?:MCP251x didn't enter|Cannot initialize MCP|Probe failed|probe of spi\d\.\d failed|Failed to detect MCP)",
    ),
    (LineKind.NO_INTERFACE, r"(?P<mcu>[\w.-]*can[\w.-]*): error fetching interface information: Device not found"),
    (LineKind.NO_INTERFACE, r'(?:Device|Cannot find device) "(?P<mcu>[\w.-]*can[\w.-]*)"'),
    (
        LineKind.TOOL_ERROR,
        _text(
            r"(?:OSError|(?:can\.)?[\w.]*Can\w*Error): .*(?:No such device|is down|buffer|family not)",
            r"[\w.]*Error: Unable to bind socket",
        ),
    ),
    (
        LineKind.UUID_FOUND,
        r"(?:\[\w+\] )?(?:Found canbus_uuid=|Detected UUID: )(?P<text>[0-9a-f]{12}(?:, Application: \w+)?)",
    ),
    (LineKind.QUERY_DONE, r"Total (?P<text>\d+) uuids found|(?:CANBus UUID )?Query Complete"),
    (LineKind.FLASH_TARGET, r"(?:flashtool|flash_can)\.py (?P<text>.*)"),
    (LineKind.FLASH_TARGET, r"Connecting to (?P<text>Serial Device|CAN UUID [0-9a-f]{1,16})"),
    (LineKind.FLASH_CONNECTED, r"(?:Katapult|CanBoot) Connected"),
    (LineKind.FLASH_ERROR, r"[\w.]*Flash(?:Can)?Error: (?P<text>.*)"),
    (LineKind.FLASH_ERROR, r"\[?#*ERROR:root:(?:Can )?Flash (?:Tool )?Error"),
    (LineKind.FLASH_DONE, r"(?:CAN )?Flash Success|Programming Complete"),
]

OF_A_PRINT = (LineKind.PRINT_STARTED, LineKind.PRINT_FINISHED, LineKind.PRINT_LEFT)

# Their `text` is copied as it is.
OF_ONE_SHAPE = (
    LineKind.CONNECT_CALL,
    LineKind.CLOCK_RESET,
    LineKind.POSITION,
    LineKind.SENSOR,
    LineKind.INTERFACE,
    LineKind.CAN_STATE,
    LineKind.COUNTER_NAMES,
    LineKind.COUNTS,
    LineKind.USB_DEVICE,
    LineKind.KERNEL_MESSAGE,
    LineKind.CLOCK_SPEED,
    LineKind.UUID_FOUND,
    LineKind.PRINT_STARTED,
)

# The kind of a line that is an error of the catalogue: by its name, or else by its place.
_ERRORS: dict[str, LineKind] = {
    "homing_timeout": LineKind.HOMING_TIMEOUT,
    "no_reply": LineKind.NO_RESPONSE,
    "driver_silent": LineKind.DRIVER_UNREADABLE,
    Place.STOP: LineKind.STOP_REASON,
    Place.START: LineKind.START_ERROR,
    Place.COMMAND: LineKind.COMMAND_ERROR,
    Place.HOMING: LineKind.COMMAND_ERROR,
    Place.FLASH: LineKind.FLASH_ERROR,
}
_AN_ERROR = re.compile(rf"(?P<raised>{_RAISED})(?P<text>.*)")

# What other programs and people put before a line.
_MARGINS = (
    r"[\s>`|]+",  # an indent, a quote or a code span
    r"\[(?:DEBUG|INFO|WARNING|ERROR|CRITICAL)\] [-\d]+ [\d:,]+ (?:\[[^\]]*\] ){1,3}",  # Creality, and its kin
    r"\[?\d{4}[-/]\d\d[-/]\d\d[ T]\d\d:\d\d:\d\d[\d.,+:Z]*\]?(?: ?[-:] ?| )(?:\[?(?:INFO|WARNING|ERROR)\]?[ :-]+)?",
    r"(?:\w{3} [ \d]\d \d\d:\d\d:\d\d )?[\w.-]+ [\w.-]+\[\d+\]: ",  # journalctl
    r"\[?\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AP]M)?\]?[\s:-]+",  # a console's time
    r"(?:[\w./-]+\.(?:log|txt)[\w.-]*[:-])?\d+(?:[:-](?! )|\t)|[\w./-]+\.log[\w.-]*:",  # grep and cat -n
    r"(?:Recv: |// |!! |echo: )",  # OctoPrint and the consoles
    r".{1,200}?(?=(?:flashtool|flash_can)\.py )",  # a shell's prompt, Python and the script's folder
)
_MARGIN = re.compile(f"(?:{'|'.join(_MARGINS)})*+".encode())
_UNNAMED = [re.sub(r"\(\?P<\w+>", "(?:", pattern) for _, pattern in LINES]
_ANY_LINE = re.compile("|".join(f"(?:{pattern})()" for pattern in _UNNAMED).encode())


def recognise(line: bytes) -> tuple[LineKind, re.Match[str]] | None:
    if not (found := _ANY_LINE.match(line)) or not found.lastindex:
        return _known_error(line)
    kind, pattern = LINES[found.lastindex - 1]
    match = re.match(pattern, line.decode(errors="replace"))
    return (kind, match) if match else None


def _known_error(line: bytes) -> tuple[LineKind, re.Match[str]] | None:
    match = _AN_ERROR.match(line.decode(errors="replace"))
    known = match and not line[:1].isspace() and look_up(match["text"])
    if not match or not known or known.entry.place not in _ERRORS:
        return None
    # Under a traceback any other error is one that was caught, or that is told again on a line of its own.
    if match["raised"] and known.entry.place is not Place.START:
        return None
    return _ERRORS.get(known.name) or _ERRORS[known.entry.place], match


def without_margin(line: bytes) -> bytes:
    margin = _MARGIN.match(line)
    return line[margin.end() :].rstrip(b"` \t") if margin else line
