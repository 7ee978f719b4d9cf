"""The finding codes. They are a promise to users' scripts, and docs/findings.md is written from this list."""

from dataclasses import dataclass
from enum import IntEnum


class Severity(IntEnum):
    INFO = 0
    WARNING = 1
    ERROR = 2

    def __str__(self) -> str:
        return self.name.lower()


@dataclass(frozen=True, eq=False)
class FindingType:
    code: str
    severity: Severity  # unless an observation says otherwise
    explanation: str


CATALOGUE: dict[str, FindingType] = {}


def _declare(code: str, severity: Severity, explanation: str) -> FindingType:
    CATALOGUE[code] = FindingType(code, severity, explanation)
    return CATALOGUE[code]


FRAMES_REORDERED = _declare(
    "frames_reordered",
    Severity.ERROR,
    "The adapter or Linux changed the order of CAN frames. Klipper cannot read them, so bytes_invalid rises. "
    "Wiring cannot cause this.",
)
FRAMES_DUPLICATED = _declare(
    "frames_duplicated", Severity.ERROR, "The same CAN frame arrived twice. That damages the message it belongs to."
)
NODE_FRAMES_LOST = _declare(
    "node_frames_lost",
    Severity.ERROR,
    "CAN frames from a board did not reach the host. A board never sends them again.",
)
NODE_MISSED_FRAMES = _declare(
    "node_missed_frames", Severity.ERROR, "A board did not get what the host sent. Klipper had to send it again."
)
HOST_FRAMES_DROPPED = _declare(
    "host_frames_dropped",
    Severity.ERROR,
    "CAN frames from the host never reached the wire. Linux drops them when its transmit queue is full.",
)
ACK_DELAYED = _declare(
    "ack_delayed",
    Severity.INFO,
    "A board needed more than 25 ms to confirm a message. Klipper sent it again, so bytes_retransmit rises. "
    "Nothing is lost.",
)
NODE_SILENT = _declare(
    "node_silent",
    Severity.ERROR,
    'A board stopped answering. After 5 seconds Klipper says "Lost communication with MCU".',
)
NODE_REBOOTED = _declare("node_rebooted", Severity.ERROR, "A board restarted, and nobody had told it to.")
NODE_NEVER_ANSWERED = _declare(
    "node_never_answered", Severity.ERROR, 'A CAN board did not answer at the start. Klipper says "Unable to connect".'
)
NODE_ID_CONFLICT = _declare(
    "node_id_conflict", Severity.ERROR, "The CAN id of a board was given to another board. The first board then stops."
)
HOST_STALLED = _declare("host_stalled", Severity.ERROR, "Klipper paused on the host, so its commands left too late.")
LATE_COMMAND = _declare(
    "late_command",
    Severity.ERROR,
    'A command reached a board after its time. The board then stops with "Timer too close".',
)
HOMING_TIMEOUT = _declare(
    "homing_timeout",
    Severity.ERROR,
    "During homing, the boards and the host must answer each other within 25 ms. If one is late, Klipper says "
    '"Communication timeout during homing".',
)
MCU_SHUTDOWN = _declare("mcu_shutdown", Severity.ERROR, "A board or Klipper stopped the printer, and gave a reason.")
CLOCK_SPEED_WRONG = _declare(
    "clock_speed_wrong", Severity.WARNING, "Klipper warns that a board's clock is not as fast as its firmware says."
)
START_REFUSED = _declare(
    "start_refused",
    Severity.ERROR,
    "Klipper did not start. The reason can be its config, firmware of another version, a crash, or a board that did "
    "not reset.",
)
PRINT_ABORTED = _declare(
    "print_aborted",
    Severity.ERROR,
    "A command failed. That ended a print, or kept it from starting. The printer did not shut down.",
)
HOMING_FAILED = _declare(
    "homing_failed",
    Severity.ERROR,
    "Homing or probing failed outside a print, because of an endstop or a probe. No long print has followed it.",
)
DRIVER_UNREADABLE = _declare(
    "driver_unreadable",
    Severity.ERROR,
    "A stepper driver does not answer its own board. The wire between them is UART or SPI, and is not the CAN bus.",
)
DRIVER_WARNING = _declare(
    "driver_warning",
    Severity.WARNING,
    "A stepper driver reports that it is too hot, or a short circuit, too little voltage or a reset.",
)
SAMPLES_LOST = _declare(
    "samples_lost",
    Severity.WARNING,
    "Samples of an accelerometer or a probe were lost. A measurement with gaps can give a wrong result.",
)
BUS_ERRORS = _declare(
    "bus_errors",
    Severity.WARNING,
    "CAN frames were damaged on the wire, or no device received them. A few errors after a restart are normal.",
)
BUS_OVERLOADED = _declare("bus_overloaded", Severity.WARNING, "The CAN bus was so busy that messages had to wait.")
INTERFACE_DOWN = _declare(
    "interface_down",
    Severity.ERROR,
    "The CAN interface, such as can0, is missing or down. A bridge board takes it away for a moment at each "
    "FIRMWARE_RESTART. That is normal.",
)
USB_ERRORS = _declare(
    "usb_errors",
    Severity.WARNING,
    "The USB link between the host and the CAN adapter has errors. That loses CAN frames.",
)
QUERY_UNANSWERED = _declare(
    "query_unanswered",
    Severity.WARNING,
    "A search for uuids found no board, or fewer than before. A board that Klipper already uses does not answer. "
    "That is normal.",
)
OTHER_MCU_LOST = _declare(
    "other_mcu_lost", Severity.ERROR, "A board on USB or on a serial cable stopped answering, or never answered."
)
SERIAL_ERRORS = _declare(
    "serial_errors", Severity.WARNING, "Messages from a board on USB or on a serial cable keep arriving damaged."
)
ALL_BOARDS_LOST = _declare(
    "all_boards_lost", Severity.ERROR, "Boards on USB and boards on the CAN bus stopped answering at the same time."
)
BITRATE_MISMATCH = _declare(
    "bitrate_mismatch",
    Severity.ERROR,
    "The firmware of a board was built for another bit rate than the CAN bus has. With a bridge board, the "
    "firmware of the bridge sets the rate.",
)
TXQUEUELEN_UNSUITABLE = _declare(
    "txqueuelen_unsuitable",
    Severity.WARNING,
    "Klipper's manual asks for a txqueuelen of 128. A shorter queue drops frames. A much longer queue delays them.",
)
UUID_REPEATED = _declare(
    "uuid_repeated", Severity.ERROR, "Two sections of the config have the same canbus_uuid. Klipper does not start."
)
HOST_STRAINED = _declare(
    "host_strained", Severity.WARNING, "The host has too little power or memory, or is too hot. That can pause Klipper."
)
FLASH_RETRIED = _declare(
    "flash_retried", Severity.WARNING, "A step of a flash with Katapult failed, and worked at a later try."
)
FLASH_FAILED = _declare(
    "flash_failed",
    Severity.ERROR,
    "A flash with Katapult stopped before the end. Katapult stays on the board, so you can flash again.",
)
CAPTURE_DROPPED = _declare(
    "capture_dropped", Severity.INFO, "The capture lacks some frames that the printer did get. The printer is fine."
)
DICTIONARY_MISSING = _declare(
    "dictionary_missing",
    Severity.INFO,
    "klipsniff needs the dictionary of a board's firmware to name all its messages. It checks the CAN bus without it.",
)
DICTIONARY_MISMATCH = _declare(
    "dictionary_mismatch",
    Severity.INFO,
    "The dictionary does not fit the board's messages, or several fit and disagree. Those messages get no names.",
)

OF_DICTIONARIES = (DICTIONARY_MISSING.code, DICTIONARY_MISMATCH.code)  # these are about a whole capture, and no moment
