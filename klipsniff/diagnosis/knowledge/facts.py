"""Everything that a capture, a log or the host can show. causes.py says what follows from it.

A fact with a finding is a fault or a symptom, and is reported. It needs an entry of its own in `CAUSES`, if only one
row whose sign is the fact itself. A fact without a finding is a clue that only helps to decide.
"""

from dataclasses import dataclass
from enum import Enum, StrEnum, auto

from klipsniff.diagnosis.knowledge import findings
from klipsniff.diagnosis.knowledge.findings import FindingType, Severity
from klipsniff.printer.klippy import GIVES_UP_AFTER

ALWAYS = float("inf")


class Source(StrEnum):
    """The one that sees most comes first."""

    CAPTURE = auto()
    LOG = auto()
    HOST = auto()  # as `doctor` finds it now, which may not be how it was at a failure


class Scope(Enum):
    """Whose symptoms a fact bears on."""

    BOARD = auto()
    BUS = auto()
    PRINTER = auto()


@dataclass(frozen=True, eq=False)
class Fact:
    title: str = ""  # {who} and {what} come from the observation
    finding: FindingType | None = None
    scope: Scope = Scope.BOARD
    lasts: float = 0.5  # seconds after its end in which it can still cause a symptom; commands leave so far ahead
    severity: Severity | None = None  # where it is not the finding's
    only_as_cause: bool = False  # it is reported only if it caused a failure


LITTLE_MEMORY = 60  # MB; with less, LOW_MEMORY is seen

_BACKLOG = 1.0  # after an outage, queues and doubled time-outs take this long to clear

# A board stops. printer/errors.toml has its reasons.
MISSED_TIMER = Fact('{who} stopped with "{what}"', findings.MCU_SHUTDOWN)  # such as "Timer too close"
TOO_MANY_STEPS = Fact(MISSED_TIMER.title, findings.MCU_SHUTDOWN)
BAD_COMMAND = Fact(MISSED_TIMER.title, findings.MCU_SHUTDOWN)
SENSOR_RANGE = Fact(MISSED_TIMER.title, findings.MCU_SHUTDOWN)
BOARD_ERROR = Fact(MISSED_TIMER.title, findings.MCU_SHUTDOWN)
STOP_UNEXPLAINED = Fact("{who} stopped", findings.MCU_SHUTDOWN)
STOP_UNNAMED = Fact("A board stopped", findings.MCU_SHUTDOWN)
STOP_ORDERED = Fact('Klipper told {who} to stop ("{what}")', findings.MCU_SHUTDOWN, severity=Severity.WARNING)
SENSOR_OPEN = Fact()
SENSOR_SHORTED = Fact()
SENSOR_BEYOND_LIMITS = Fact()
MIN_TEMP_TOO_HIGH = Fact()
CHIP_TOO_HOT = Fact()
CHIP_READS_NONSENSE = Fact()
WRONG_CLOCK = Fact("The clock of {who} runs at {what}", findings.CLOCK_SPEED_WRONG, lasts=ALWAYS)
OTHER_VERSION = Fact("{who} runs {what}, and the host runs another version", lasts=ALWAYS)
STILL_DOWN = Fact()  # Klipper was not started again after the failure
LEFT_RUNNING = Fact()  # Klipper was ended and started again, and the board was not reset

# Klipper stops.
KLIPPER_ERROR = Fact('Klipper stopped with "{what}"', findings.MCU_SHUTDOWN)
EMERGENCY_STOP = Fact(KLIPPER_ERROR.title, findings.MCU_SHUTDOWN)
HEATER_ERROR = Fact(KLIPPER_ERROR.title, findings.MCU_SHUTDOWN)
DRIVER_ERROR = Fact(KLIPPER_ERROR.title, findings.MCU_SHUTDOWN)
NO_RESPONSE = Fact(KLIPPER_ERROR.title, findings.MCU_SHUTDOWN)
TRACEBACK = Fact()
WAITED_FOR_A_BOARD = Fact()  # no source shows this of an error that is not known
READING_JUMPS = Fact()
READING_FALLS = Fact()
HEATER_STAYED_COLD = Fact()
HEATER_COOLED = Fact()
HEATER_TOO_SLOW = Fact()
DRIVER_GARBLED = Fact()
DRIVER_HOT = Fact()
DRIVER_SHORT = Fact()
DRIVER_UNDERVOLTAGE = Fact()
DRIVER_RESET = Fact()
STEALTHCHOP = Fact()  # the config has it on for that driver

# Stepper drivers and sensors, as a capture shows them. Klipper stops all boards over one driver.
DRIVER_WARNING = Fact("The driver of {what} on {who} gave a warning", findings.DRIVER_WARNING)
DRIVER_FAULT = Fact(
    "The driver of {what} on {who} reported a fault", findings.DRIVER_WARNING, Scope.PRINTER, severity=Severity.ERROR
)
DRIVER_SILENT = Fact("The driver of {what} did not answer {who}", findings.DRIVER_UNREADABLE, Scope.PRINTER)
SAMPLES_LOST = Fact("Samples of the sensor {what} on {who} were lost", findings.SAMPLES_LOST)
SENSOR_TOO_FAST = Fact()
SENSOR_OVERFLOW = Fact()
NO_ROOM_FOR_SAMPLES = Fact()  # the bus was full just as they were due

# A command fails.
PRINT_ABORTED = Fact('A command failed with "{what}"', findings.PRINT_ABORTED)
PRINT_LEFT_EARLY = Fact('The print ended early, just after the words "{what}"', findings.PRINT_ABORTED)
# How the axis homes, by the config.
HOMES_ON_A_SWITCH = Fact()
HOMES_ON_THE_PROBE = Fact()
HOMES_SENSORLESS = Fact()
HOMING_FAILED = Fact('Homing or probing failed with "{what}"', findings.HOMING_FAILED)
COMMAND_FAILED = Fact(PRINT_ABORTED.title, scope=Scope.PRINTER, lasts=20.0)  # as long as a person needs to react
NO_REPLY = Fact(PRINT_ABORTED.title, findings.NODE_FRAMES_LOST)
NO_REPLY_ON_USB = Fact(PRINT_ABORTED.title, findings.OTHER_MCU_LOST)
DRIVER_UNREADABLE = Fact('A stepper driver failed with "{what}"', findings.DRIVER_UNREADABLE)
DRIVER_ABSENT = Fact(
    "At the start, Klipper got no answer from {what}", findings.DRIVER_UNREADABLE, severity=Severity.WARNING
)
SEVERAL_DRIVERS_ABSENT = Fact(DRIVER_ABSENT.title, scope=Scope.PRINTER, lasts=ALWAYS)

# Klipper does not start.
REFUSED = Fact('Klipper refused to start with "{what}"', findings.START_REFUSED)
START_CRASH = Fact(REFUSED.title, findings.START_REFUSED)
RESET_BY_WIRE = Fact()  # that board's restart_method is not `command`
LOST_AT_START = Fact(REFUSED.title, findings.START_REFUSED)
FIRMWARE_MISMATCH = Fact(
    'Klipper refused the firmware of {who} with a protocol error: "{what}"', findings.START_REFUSED
)

# A board is lost, or is not there.
SILENT = Fact("{who} stopped answering", findings.NODE_SILENT, lasts=GIVES_UP_AFTER + _BACKLOG)
DROPPED_OUT = Fact("{who} was off the CAN bus for a moment", findings.NODE_SILENT, lasts=_BACKLOG)
DROPPED_OUT_BEFORE = Fact()
REBOOTED = Fact("{who} restarted by itself", findings.NODE_REBOOTED, lasts=_BACKLOG)
ID_REASSIGNED = Fact("The CAN id of {who} was given to another board", findings.NODE_ID_CONFLICT)
ADAPTER_HUNG = Fact(scope=Scope.BUS)
NEVER_ANSWERED = Fact("{who} did not answer at the start", findings.NODE_NEVER_ANSWERED, Scope.BUS, ALWAYS)
BRIDGE_LOST = Fact("{who}, the bridge, stopped answering", findings.NODE_SILENT)
BRIDGE_ABSENT = Fact("{who}, the bridge, did not answer at the start", findings.NODE_NEVER_ANSWERED)
WRONG_UUID = Fact()
IN_BOOTLOADER = Fact()
JUST_FLASHED = Fact()
OFF_BUS = Fact(lasts=ALWAYS)  # the board is on USB or a serial line
USB_BOARD_LOST = Fact("{who} stopped answering", findings.OTHER_MCU_LOST)
USB_BOARD_ABSENT = Fact("Klipper could not connect to {who}", findings.OTHER_MCU_LOST)
LOST_TOGETHER = Fact()
HOST_MCU = Fact()  # the board is the host itself
PORT_MISSING = Fact()
PORT_WORKED_EARLIER = Fact()
BOARD_OFF_USB = Fact()  # its port is missing, and is known to be the right one
PORT_IS_PLACEHOLDER = Fact()
PORT_FORBIDDEN = Fact()
PORT_LOCKED = Fact()
PORT_UNUSABLE = Fact()
SERIAL_DAMAGE = Fact("Klipper got {what} from {who}", findings.SERIAL_ERRORS)
CANNOT_SEND = Fact("Klipper could not send anything on {who}", findings.NODE_SILENT, Scope.BUS)
ALL_BOARDS_LOST = Fact("Klipper lost contact with {what}", findings.ALL_BOARDS_LOST, Scope.PRINTER, _BACKLOG)

# The interface.
INTERFACE_GONE = Fact("{who} went down", findings.INTERFACE_DOWN, Scope.BUS, GIVES_UP_AFTER + _BACKLOG)
INTERFACE_MISSING = Fact("The CAN interface {who} does not exist", findings.INTERFACE_DOWN, Scope.BUS)
INTERFACE_NOT_UP = Fact("The CAN interface {who} is down", findings.INTERFACE_DOWN, Scope.BUS)
HAT_SILENT = Fact()
NO_CAN_IN_KERNEL = Fact("Linux on this host has no CAN support", findings.INTERFACE_DOWN, Scope.BUS)
NO_DRIVER = Fact("Linux has no driver for the CAN adapter", findings.INTERFACE_DOWN, Scope.BUS)
BRIDGE_NOT_RUNNING = Fact(INTERFACE_MISSING.title, findings.INTERFACE_DOWN, Scope.BUS)
NAME_TAKEN = Fact("Another adapter has the name {who}", findings.INTERFACE_DOWN, Scope.BUS)
USB_ERRORS = Fact("The USB link of the adapter of {who} has errors", findings.USB_ERRORS, Scope.BUS)
LISTEN_ONLY = Fact("The CAN interface {who} only listens", findings.INTERFACE_DOWN, Scope.BUS)
WRONG_BITRATE = Fact("The devices on {who} use different bit rates", findings.BITRATE_MISMATCH, Scope.BUS)
WRONG_QUEUE = Fact("The txqueuelen of {who} is {what}", findings.TXQUEUELEN_UNSUITABLE, Scope.BUS)

# The wire.
WIRE_ERRORS = Fact("{who} had {what}", findings.BUS_ERRORS, Scope.BUS)
BOARD_COUNTED_ERRORS = Fact("{who} reported {what}", findings.BUS_ERRORS, Scope.BUS)
NOT_RECEIVED = Fact("{who} could not send on the CAN wires", findings.BUS_ERRORS, Scope.BUS)
CARRIED_ON = Fact("The boards on {who} answered again with no restart", scope=Scope.BUS)
ADAPTER_OVERRUN = Fact("The adapter of {who} lost CAN frames", findings.BUS_ERRORS, Scope.BUS)
BUS_FULL = Fact("{who} was {what} busy", findings.BUS_OVERLOADED, Scope.BUS, 1.5)  # load is known by the second

# Frames.
REORDERED = Fact("CAN frames {what} {who} arrived in the wrong order", findings.FRAMES_REORDERED)
TIME_STEPS_BACK = Fact(scope=Scope.BUS, lasts=ALWAYS)
INVALID_BYTES = Fact("Klipper got {what} from {who}", findings.FRAMES_REORDERED)
DUPLICATED = Fact("A CAN frame {what} {who} arrived twice", findings.FRAMES_DUPLICATED)
FRAMES_LOST = Fact("CAN frames from {who} were lost", findings.NODE_FRAMES_LOST)
LOSS_CONFIRMED = Fact(lasts=ALWAYS)
GARBLED = Fact("A message from {who} arrived damaged", findings.NODE_FRAMES_LOST)
DAMAGED_ACK = Fact("{who} sent a damaged reply while it was busy", findings.NODE_FRAMES_LOST, severity=Severity.WARNING)
REPLY_MISSING = Fact("{who} did not confirm a message", findings.NODE_FRAMES_LOST, severity=Severity.WARNING)
FRAMES_MISSED = Fact("{who} missed a message from the host", findings.NODE_MISSED_FRAMES)
MANY_RESENDS = Fact("Klipper had to send {what} again to {who}", findings.NODE_MISSED_FRAMES, severity=Severity.WARNING)
FEW_RESENDS = Fact("Klipper sent {what} again to {who}", findings.ACK_DELAYED)
ACK_LATE = Fact("{who} confirmed a message late", findings.ACK_DELAYED)
QUEUE_FULL = Fact("The host dropped CAN frames for {who}", findings.HOST_FRAMES_DROPPED)

# Timing.
LATE_COMMAND = Fact("A command reached {who} {what}", findings.LATE_COMMAND)
LINK_HELD = Fact("Commands had to wait on their way to {who}", findings.LATE_COMMAND, only_as_cause=True)
WIRE_BLOCKED = Fact()
SERIAL_HELD = Fact("Klipper had to send {what} again to {who}")
HOST_PAUSED = Fact("Klipper paused {what}", findings.HOST_STALLED, Scope.PRINTER)
HOST_GONE = Fact("Klipper stopped sending", findings.HOST_STALLED, Scope.PRINTER)
ALL_QUIET = Fact("All messages on {who} paused for {what}", findings.HOST_STALLED, Scope.BUS)
HOST_SILENT = Fact("Klipper stopped asking its boards", findings.HOST_STALLED, Scope.PRINTER)
KLIPPER_BUSY = Fact(scope=Scope.PRINTER)
LOG_BREAKS_OFF = Fact("The log stops suddenly during a print", findings.HOST_STALLED)
HOMING_TIMEOUT = Fact("Homing failed with a timeout{what}", findings.HOMING_TIMEOUT)
HOMING_NEAR_MISS = Fact("Homing almost timed out on {who}", findings.HOMING_TIMEOUT, severity=Severity.INFO)
HOMING_BUS_PAUSED = Fact()
HOMING_REPORTS_LATE = Fact()
HOMING_REPORTS_MISSING = Fact()

# Setting a board up.
QUERY_EMPTY = Fact("No board answered the search for uuids", findings.QUERY_UNANSWERED, Scope.BUS, _BACKLOG)
QUERY_LOST_BOARDS = Fact("The search for uuids did not find {what}", findings.QUERY_UNANSWERED)
QUERY_ALL_IN_USE = Fact("The search for uuids found no new board", findings.QUERY_UNANSWERED, severity=Severity.INFO)
FLASH_RETRIED = Fact("A step of the flash of {who} needed {what}", findings.FLASH_RETRIED)
FLASH_FAILED = Fact("The flash of {what} failed", findings.FLASH_FAILED)
MAY_HAVE_IDS = Fact()
NO_BOOTLOADER = Fact()
KATAPULT_SILENT = Fact()
OTHER_UUID_FOUND = Fact()
FLASH_OVER_USB = Fact()
FLASH_OVER_CAN = Fact()
FLASH_GIVEN_UP = Fact()
FLASH_ABANDONED = Fact()
FLASH_BLOCK_DAMAGED = Fact()
FLASH_BLOCK_REFUSED = Fact()
FLASH_READ_BACK_WRONG = Fact()

# The host and its config.
UUID_REPEATED = Fact("The config has the same canbus_uuid twice", findings.UUID_REPEATED, Scope.PRINTER)
CONFIG_MISTAKE = Fact("Klipper cannot start with this config", findings.START_REFUSED, Scope.PRINTER)
NO_RECORDER = Fact(scope=Scope.PRINTER)
UNDER_VOLTAGE = Fact("The host has had too little power", findings.HOST_STRAINED, Scope.PRINTER)
THROTTLED = Fact("The host has slowed itself down", findings.HOST_STRAINED, Scope.PRINTER)
LOW_MEMORY = Fact("The host has too little memory", findings.HOST_STRAINED, Scope.PRINTER)
USB_TROUBLE = Fact("The host has had USB errors", scope=Scope.PRINTER)
OLD_KERNEL = Fact("The host runs Linux {what}", scope=Scope.PRINTER, lasts=ALWAYS)
OLD_BRIDGE = Fact("{who} is the bridge, and runs Klipper {what}", scope=Scope.BUS, lasts=ALWAYS)
FAULT_PATTERN = Fact("{what}", scope=Scope.PRINTER, lasts=ALWAYS)

# The evidence itself.
EXCERPT = Fact(scope=Scope.PRINTER, lasts=ALWAYS)  # a few lines of a log, with no failure among them
CAPTURE_HOLE = Fact("The capture lacks {what}", findings.CAPTURE_DROPPED)
NO_DICTIONARY = Fact("There is no dictionary for {who}", findings.DICTIONARY_MISSING)
WRONG_DICTIONARY = Fact("The dictionary of {who} is in doubt", findings.DICTIONARY_MISMATCH)

# Those of the causes' signs are the `reason` in a verdict, and so a promise to users' scripts.
BY_NAME = {name.lower(): fact for name, fact in dict(globals()).items() if isinstance(fact, Fact)}
NAMES = {fact: name for name, fact in BY_NAME.items()}
