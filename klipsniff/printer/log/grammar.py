"""The lines that klipsniff reads: of klippy.log, of a console, and of the tools that forums ask for.

One more error of a known kind needs only its words in that kind's list, such as COMMAND_ERROR's. A new kind of line
needs a `LineKind`, its pattern, an example in tests/printer/test_grammar.py, and a function in diagnosis/observe/log/
that asks for it with `run.all`. A pattern matches from the start of a line, after any margin is taken off. The first
that matches is taken. Its groups `mcu`, `text` and `time` become those of an `Event`.

A report, a flight and doctor's file hold a copy of the log, and their verdict comes from that copy. Only the part that
a pattern matches is copied, so any free text must be inside `text`. There, unknown words and long numbers become
"(hidden)", and the pattern must still match. If its `text` has no room for anything private, list it in `OF_ONE_SHAPE`.
"""

import re
from enum import Enum, auto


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
    RESTART = auto()
    INTERFACE = auto()
    CAN_STATE = auto()
    NO_INTERFACE = auto()
    TOOL_ERROR = auto()
    UUID_FOUND = auto()
    QUERY_DONE = auto()
    FLASH_CONNECTED = auto()
    FLASH_ERROR = auto()
    FLASH_DONE = auto()


NO_DRIVER_REPLY = r"Unable to (?:read|write) tmc"

_NAME = r"(?P<mcu>[^\n']{1,80}?)"
_FROM = rf"(?:mcu '{_NAME}': )?"  # early versions of v0.10 leave the name out
_C_CODE = r"(?:b')?"  # Python 3 prints the C code's messages as b'...'
_NUMBER = r"-?[\d.]{1,20}"
_DATE = r"\w{3} \w{3} +\d\d? \d\d:\d\d:\d\d \d{4}"
_RAISED = r"(?:[\w.]*[eE]rror: )?"
_DURING = r"(?:Error during [\w ]{1,60}: )?"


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
    (
        LineKind.START_ERROR,
        _RAISED
        + _text(
            r"Option '.*' (?:is not valid )?in section '",
            r"Section '.*' is not a valid config",
            r"Unable to parse option '",
            r"Choice '.*' for option '",
            r"Include file '.*' does not exist",
            r"Recursive include of config",
            r"Unable to open config file",
            r"File contains (?:no section headers|parsing errors)",
            r"Source contains parsing errors",
            r"Error loading template '",
            r"Unknown (?:pin chip name|temperature sensor) '",
            r"Invalid pin description '",
            r"Duplicate (?:chip name|canbus_uuid)",
            r"[Pp]in .* (?:used multiple times in config|is not a valid pin name|is reserved for|is an alias for)",
            r"gcode command \S+ already registered",
            r"Existing command '.*' not found in gcode_macro rename",
            r"Can not update MCU '",
            r"Failed automated reset of MCU '",
            r"MCU '[^']*' (?:error during config|CRC does not match)",
            r"mcu '[^']*': (?:Invalid CAN uuid|Command format mismatch|Unknown command|Unknown response)",
            r"Internal error during connect: ",
        ),
    ),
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
    (
        LineKind.STOP_REASON,
        _text(
            r"Lost communication with MCU '",
            r"MCU '[^']*' spontaneous restart",
            r"Heater \S+ not heating at expected rate",
            r"Shutdown due to (?:M112|webhooks|kill button)",
            r"TMC '[^']*' reports error: ",
            r"Internal error during ready callback: ",
            r"COMBINED SENSOR ",
            rf"[\w:]{{1,20}} temperature {_NUMBER} (?:outside range|above max|below min)",
        ),
    ),
    (LineKind.SENSOR, rf"Sensor '(?P<mcu>[^']{{1,80}})' temperature (?P<text>{_NUMBER}) not in range"),
    (LineKind.SENSOR, rf"(?:heater|temperature_\w+): (?P<mcu>[^,]{{1,80}}), last_temp: (?P<text>{_NUMBER})"),  # Kalico
    (LineKind.POSITION, r"Requested toolhead position at shutdown time [\d.]+: [(\[](?P<text>[-+\d.e, ]+)"),
    (LineKind.RESTART, r"Attempting (?:automated )?MCU '|Unable to issue reset|Restarting printer"),
    # Errors that leave the printer running.
    (LineKind.HOMING_TIMEOUT, rf"(?P<text>{_DURING}Communication timeout during homing(?: \w{{1,20}})?)"),
    (LineKind.NO_RESPONSE, rf"(?P<text>{_DURING}{_FROM}(?:Unable to obtain|Timeout on wait for) '\w+' response)"),
    (LineKind.DRIVER_UNREADABLE, rf"(?P<text>{NO_DRIVER_REPLY} (?:uart|spi) '[^']*' register \w+)"),
    (LineKind.DRIVER_ABSENT, rf"TMC (?P<mcu>[\w .-]{{1,80}}) failed to init: {NO_DRIVER_REPLY}"),
    (
        LineKind.COMMAND_ERROR,
        _text(
            r"Move (?:out of range|exceeds maximum extrusion)",
            r"Must home (?:axis first|before)",
            r"Extrude (?:below minimum temp|only move too long)",
            r"No trigger on \S+ after full movement",
            r"Endstop \S+ still triggered",
            r"Probe (?:triggered prior|samples exceed samples_tolerance)",
            r"BLTouch failed",
            r"Too many retries",
            r"Retries aborting",
            r"Error (?:on|evaluating) '",
            r"Error during (?:homing|probing)",
            r"Malformed command '",
            r"Unable to parse move '",
            r"Invalid speed in '",
            r"The value '.*' is not valid for",
            r"Macro \S+ called recursively",
            r"Unknown g-code state",
            r"Requested temperature \(",
            r"bed_mesh: (?:Unknown profile|ERROR)",
            r"SD(?:CARD_RESET_FILE cannot| busy)",
            r"G[23](?:/G3)? (?:does not support|requires)",
            r"Machine does not support G20",
            r"Unable to open file$",
        ),
    ),
    (LineKind.PRINT_STARTED, r"Starting SD card print \(position (?P<text>\d+)"),
    (LineKind.PRINT_FINISHED, r"Finished SD card print"),
    (LineKind.PRINT_LEFT, r"Exiting SD card print"),
    # `ip link`, Klipper's canbus_query.py and Katapult's flashtool.
    (LineKind.INTERFACE, r"(?:\d+: )?(?P<mcu>[\w.-]*can[\w.-]*): (?P<text><[A-Z_,-]*> mtu (?:16|72)(?: +[a-z]+ \w+)*)"),
    (LineKind.CAN_STATE, r"(?P<text>can (?:<[A-Z,-]*> )?state [A-Z-]+)"),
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
    (LineKind.FLASH_CONNECTED, r"(?:Katapult|CanBoot) Connected"),
    (LineKind.FLASH_ERROR, r"[\w.]*Flash(?:Can)?Error: (?P<text>.*)"),
    (LineKind.FLASH_DONE, r"(?:CAN )?Flash Success|Programming Complete"),
]

# Their `text` is copied as it is.
OF_ONE_SHAPE = (
    LineKind.CONNECT_CALL,
    LineKind.CLOCK_RESET,
    LineKind.POSITION,
    LineKind.SENSOR,
    LineKind.INTERFACE,
    LineKind.CAN_STATE,
    LineKind.UUID_FOUND,
    LineKind.PRINT_STARTED,
)

# What other programs and people put before a line.
_MARGINS = (
    r"[\s>`|]+",  # an indent, a quote or a code span
    r"\[(?:DEBUG|INFO|WARNING|ERROR|CRITICAL)\] [-\d]+ [\d:,]+ (?:\[[^\]]*\] ){1,3}",  # Creality, and its kin
    r"\[?\d{4}[-/]\d\d[-/]\d\d[ T]\d\d:\d\d:\d\d[\d.,+:Z]*\]?(?: ?[-:] ?| )(?:\[?(?:INFO|WARNING|ERROR)\]?[ :-]+)?",
    r"(?:\w{3} [ \d]\d \d\d:\d\d:\d\d )?[\w.-]+ [\w.-]+\[\d+\]: ",  # journalctl
    r"\[?\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AP]M)?\]?[\s:-]+",  # a console's time
    r"(?:[\w./-]+\.(?:log|txt)[\w.-]*[:-])?\d+(?:[:-](?! )|\t)|[\w./-]+\.log[\w.-]*:",  # grep and cat -n
    r"(?:Recv: |// |!! |echo: )",  # OctoPrint and the consoles
)
_MARGIN = re.compile(f"(?:{'|'.join(_MARGINS)})*+".encode())
_UNNAMED = [re.sub(r"\(\?P<\w+>", "(?:", pattern) for _, pattern in LINES]
_ANY_LINE = re.compile("|".join(f"(?:{pattern})()" for pattern in _UNNAMED).encode())


def recognise(line: bytes) -> tuple[LineKind, re.Match[str]] | None:
    if not (found := _ANY_LINE.match(line)) or not found.lastindex:
        return None
    kind, pattern = LINES[found.lastindex - 1]
    match = re.match(pattern, line.decode(errors="replace"))
    return (kind, match) if match else None


def without_margin(line: bytes) -> bytes:
    margin = _MARGIN.match(line)
    return line[margin.end() :].rstrip(b"` \t") if margin else line
