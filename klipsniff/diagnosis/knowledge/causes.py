"""The table of causes: for each symptom, what can bring it about. decision.py says how it is read.

Rows that several symptoms share come first, then groups of rows, then the table. Of two rows that are both shown, the
earlier is named, so put a cause before what it brings about. What an error means by itself is in printer/errors.toml,
and counts as a last row. In place of a sign, a row that has none gives the name for its `reason`.

A new row is "possible" wherever no detector saw its sign or wrote a `Watched` for it. That makes other verdicts less
sure: a cause is suspected by elimination only when no other row is left. So let its detector write a `Watched` wherever
it would have seen the sign. If it is one kind of a wider cause, such as one reason for a pause, wrap it in `_needing`:
it is then ruled out with that cause. tests/diagnosis/test_causes.py prints the lines that causes.tsv lacks.

A sign counts if it came in time. From its observation's start, less `earlier`, to its end, plus `later` and the
fact's `lasts`, it must overlap the moments at which the symptom may have begun.
"""

from dataclasses import dataclass, replace

from klipsniff.diagnosis.knowledge import advice, facts
from klipsniff.diagnosis.knowledge.advice import Step, repair
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.printer.catalogue import Entry

BUS, NOT_BUS, EITHER = True, False, None  # the bus includes its adapter, driver and interface


@dataclass(frozen=True)
class Cause:
    """One row. Its code is that of its sign's finding, or else the symptom's own."""

    sign: Fact | None
    is_bus: bool | None
    title: str
    fix: tuple[str | Step, ...]
    name: str = ""  # where it is not that of its sign
    needs: tuple[Fact, ...] = ()
    unless: tuple[Fact, ...] = ()  # needs that hold where the fact is absent
    side_effect_of: Fact | None = None  # this brings the sign about too, so beside it the sign says nothing
    within: float | None = None  # in place of the time that the sign lasts
    beforehand: bool = False  # the symptom brings the sign about too, so only an earlier one counts
    usual: bool = False  # worth a mention while its sign is unseen
    only_if_seen: bool = False  # too rare to stay possible while its sign is unseen

    @property
    def reason(self) -> str:
        return self.name or (facts.NAMES[self.sign] if self.sign else "")


def meaning_of(symptom: Fact, entry: Entry) -> Cause:
    steps = tuple(Step(say, facts.BY_NAME[about] if about else None) for say, about in entry.steps)
    return Cause(symptom, EITHER if entry.may_be_the_link else NOT_BUS, entry.means, steps, entry.name)


def _row(sign: Fact | str, is_bus: bool | None, title: str, *fix: str | Step) -> Cause:
    if isinstance(sign, str):
        return Cause(None, is_bus, title, fix, sign, usual=True)
    return Cause(sign, is_bus, title, fix)


def _shown_by(sign: Fact, cause: Cause) -> Cause:
    return replace(cause, sign=sign, name="", usual=False)


def _unseen(cause: Cause) -> Cause:
    """For a symptom at which no source can show its sign."""
    return replace(cause, sign=None, name=cause.reason, usual=True)


def _if_seen(cause: Cause) -> Cause:
    return replace(cause, only_if_seen=True)


def _usual(cause: Cause) -> Cause:
    return replace(cause, usual=True)


def _needing(fact: Fact, *causes: Cause) -> list[Cause]:
    return [replace(cause, needs=(*cause.needs, fact)) for cause in causes]


def _unless(fact: Fact, *causes: Cause) -> list[Cause]:
    return [replace(cause, unless=(*cause.unless, fact)) for cause in causes]


def _within(seconds: float, *causes: Cause) -> list[Cause]:
    return [replace(cause, within=seconds) for cause in causes]


_ALL_LOST = _row(
    facts.ALL_BOARDS_LOST,
    NOT_BUS,
    "a problem with the power or the USB that these boards share",
    "If you switched the printer off, ignore this.",
    "Check the power supply, and any USB hub.",
    advice.LOOK_FOR_USB,
)
_ADAPTER_LEFT = replace(
    _row(
        facts.INTERFACE_GONE,
        BUS,
        "the adapter left USB, or a program took the interface down",
        advice.LOOK_FOR_USB,
        advice.PLUG_DIRECTLY,
        "If the adapter is a bridge board, check its power.",
    ),
    unless=(facts.ALL_BOARDS_LOST,),
    side_effect_of=facts.ALL_BOARDS_LOST,
)
_NO_ADAPTER = _row(
    facts.INTERFACE_MISSING,
    BUS,
    "Linux does not see the CAN adapter",
    Step(
        "Run `lsusb` and look for the adapter. A bridge board needs power and the bridge firmware.",
        facts.INTERFACE_MISSING,
    ),
    Step("Run `ip link`. It must list the canbus_interface of printer.cfg, usually can0.", facts.INTERFACE_MISSING),
)
_NOT_UP = _row(
    facts.INTERFACE_NOT_UP,
    BUS,
    "nothing started the CAN interface",
    Step("Run `sudo ip link set {bus} up type can bitrate 1000000`, with your bit rate.", facts.INTERFACE_NOT_UP),
    Step("Run `klipsniff doctor` on the host. It says how to make that permanent.", facts.INTERFACE_NOT_UP),
)
_USB_ERRORS = _row(facts.USB_ERRORS, BUS, "a bad USB cable or hub at the adapter", Step("", facts.USB_ERRORS))
_WRONG_BITRATE = _row(facts.WRONG_BITRATE, BUS, "different bit rates on one CAN bus", Step("", facts.WRONG_BITRATE))
_BUS_FULL = _row(
    facts.BUS_FULL,
    BUS,
    "a full CAN bus",
    repair("If the bit rate is less than 1000000, build and flash all CAN boards for 1000000."),
    repair("Use fewer microsteps on the CAN boards, or move the busiest device to another bus."),
)
_WIRE_ERRORS = _row(facts.WIRE_ERRORS, BUS, "errors on the CAN wiring", *advice.WIRING)
_COUNTED_ERRORS = _shown_by(facts.BOARD_COUNTED_ERRORS, _WIRE_ERRORS)
_OVERRUN = _row(
    facts.ADAPTER_OVERRUN,
    BUS,
    "the host reads the adapter too slowly",
    Step(advice.STOP_OTHER_PROGRAMS, facts.ADAPTER_OVERRUN),
    Step(advice.USE_USB_ADAPTER, facts.ADAPTER_OVERRUN),
)
_DROPPED_OUT = _row(
    facts.DROPPED_OUT, BUS, "a loose contact in the CAN cable", advice.PATTERN, advice.CHECK_CABLE, advice.MEASURE
)
_BROKEN_WIRE = _row("broken_cable", BUS, "a broken CAN cable or a loose plug", *_DROPPED_OUT.fix)
_CUT_OFF = _shown_by(facts.SILENT, _BROKEN_WIRE)
_REBOOTED = _row(
    facts.REBOOTED,
    NOT_BUS,
    "the board lost power for a moment, or was reset",
    advice.PATTERN,
    advice.CHECK_POWER,
    repair("Connect the toolhead's motor and hotend to earth. Static electricity can reset a board."),
)
_NO_POWER = _row("no_power", NOT_BUS, "the board has no power", "Check that {board} has power. Its LED should be on.")
_ID_REASSIGNED = _row(
    facts.ID_REASSIGNED,
    NOT_BUS,
    "two programs give out ids on this CAN bus, or the config changed",
    "Stop the other program, such as a second Klipper.",
    "If you changed the order of the [mcu] sections, switch the printer off and on.",
)
_QUEUE_FULL = _row(
    facts.QUEUE_FULL,
    BUS,
    "a full transmit queue on the host",
    advice.SET_QUEUE,
    "If txqueuelen is 128 already, check the CAN wiring. A longer queue does not help.",
)
_REORDERED = _row(
    facts.REORDERED,
    BUS,
    "a bug in the adapter's firmware or in Linux",
    advice.UPDATE_ADAPTER,
    advice.UPDATE_LINUX,
    advice.OTHER_KERNEL,
)
_INVALID_BYTES = _row(
    facts.INVALID_BYTES,
    BUS,
    "Linux or the adapter delivers CAN frames in the wrong order",
    advice.UPDATE_LINUX,
    advice.UPDATE_ADAPTER,
    advice.OTHER_KERNEL,
)
_DUPLICATED = _shown_by(facts.DUPLICATED, _REORDERED)
_FRAMES_LOST = _row(
    facts.FRAMES_LOST, BUS, "the adapter or its USB cable loses frames", advice.UPDATE_ADAPTER, advice.PLUG_DIRECTLY
)
_LOSSY_LINK = _row(
    "lossy_link",
    BUS,
    "the adapter or the wiring loses frames",
    advice.PATTERN,
    advice.UPDATE_ADAPTER,
    advice.CHECK_CABLE,
)
_BUSY_BOARD = _row(
    "busy_board",
    NOT_BUS,
    "the board is too busy",
    "See if it still happens at a lower speed, or with fewer microsteps on {board}.",
)
_LINK_HELD = _row(
    facts.LINK_HELD,
    BUS,
    "a delay on the CAN bus",
    advice.CHECK_CABLE,
    advice.LOOK_FOR_USB,
    advice.PLUG_DIRECTLY,
)
_HELD_MEANWHILE = replace(_LINK_HELD, needs=(facts.WAITED_FOR_A_BOARD,), only_if_seen=True)
_USB_CABLE = _row(
    "usb_cable",
    NOT_BUS,
    "a problem with the board's USB cable, serial cable or power",
    "Check the USB or serial cable of {board}. Try a short, new cable.",
    advice.CHECK_POWER,
    advice.LOOK_FOR_USB,
)
_HOST_PAUSED = _row(facts.HOST_PAUSED, NOT_BUS, "a slow host", *advice.HOST_LOAD)
_HOST_GONE = _row(
    facts.HOST_GONE,
    NOT_BUS,
    "Klipper or the host stopped working",
    "Run `journalctl -u klipper` on the host. Look for a crash at that time.",
    *advice.HOST_LOAD,
)
_UNDER_VOLTAGE = _row(facts.UNDER_VOLTAGE, NOT_BUS, "a weak power supply of the host", Step("", facts.UNDER_VOLTAGE))
_SOFTWARE = _row(
    "software", NOT_BUS, "a bug in a plug-in or other software", advice.TRY_WITHOUT_PLUG_INS, advice.FLASH_SAME_VERSION
)
_CRASH = _row(
    facts.TRACEBACK,
    NOT_BUS,
    "an error in Klipper, a plug-in or a macro",
    Step(advice.TRY_WITHOUT_PLUG_INS, facts.TRACEBACK),
)
# It has no name, so it is never given as a cause. It keeps an unknown error from being put down to another row.
_ANYTHING_ELSE = Cause(None, EITHER, "", (), usual=True)
_WRONG_CLOCK = _row(
    facts.WRONG_CLOCK,
    NOT_BUS,
    "firmware that was built for another crystal than the board has",
    'In `make menuconfig`, set "Clock Reference" to the crystal of {board}. Then build and flash it again.',
)
_WRONG_IMAGE = _row(facts.JUST_FLASHED, NOT_BUS, "the new firmware does not fit the board", *advice.BUILD_AGAIN)
_WRONG_UUID = _row(
    facts.WRONG_UUID,
    NOT_BUS,
    "a wrong uuid",
    Step(
        "If this board never worked, find its uuid with canbus_query.py. Compare it with printer.cfg.", facts.WRONG_UUID
    ),
)
_NOT_CONNECTED = _row(
    "not_connected", BUS, "the CAN wiring or the bit rate", advice.CHECK_CABLE, advice.CHECK_SWAPPED, advice.MEASURE
)
_NO_CAN_FIRMWARE = _row(
    "firmware_unsuitable", NOT_BUS, "new firmware that does not fit this CAN bus", advice.CHECK_FIRMWARE
)
_HOST_SILENT = _row(facts.HOST_SILENT, NOT_BUS, "Klipper or the host hung", *advice.HOST_LOAD)
_WRONG_PORT = _row(
    facts.PORT_MISSING,
    NOT_BUS,
    "the board is not connected, or its `serial:` is wrong",
    "Run `ls /dev/serial/by-id/*`. The `serial:` in printer.cfg must be the same.",
    "If the board is not in that list, check its USB cable, its power and its firmware.",
)
_ELSEWHERE = _row(facts.EXCERPT, NOT_BUS, "another fault, which these lines do not show")

# Faults of the bus that can delay or lose a message. Those that bring others about come first.
_FRAME_FAULTS = (
    _WIRE_ERRORS,
    _shown_by(facts.NOT_RECEIVED, _BROKEN_WIRE),
    _COUNTED_ERRORS,
    _OVERRUN,
    _QUEUE_FULL,
    _shown_by(facts.FRAMES_MISSED, _LOSSY_LINK),
    _REORDERED,
    _INVALID_BYTES,
    _DUPLICATED,
    _FRAMES_LOST,
)
_BUS_FAULTS = (_usual(_BUS_FULL), _DROPPED_OUT, _CUT_OFF, *_FRAME_FAULTS)
# What can make a command arrive late. Each stop of a board that a delay can bring about has these rows.
_DELAYS = (
    _if_seen(_WRONG_CLOCK),
    replace(_ADAPTER_LEFT, needs=(facts.LINK_HELD,)),
    *_needing(facts.LINK_HELD, *_BUS_FAULTS, _shown_by(facts.WIRE_BLOCKED, _BROKEN_WIRE)),
    *_unless(facts.LINK_HELD, _HOST_GONE, _usual(_HOST_PAUSED)),
    *_needing(facts.LINK_HELD, _row(facts.ALL_QUIET, BUS, "an adapter that froze", advice.PLUG_DIRECTLY)),
    *_unless(facts.OFF_BUS, _usual(_LINK_HELD)),
    *_needing(facts.OFF_BUS, _shown_by(facts.SERIAL_HELD, _USB_CABLE)),
    *_needing(facts.HOST_PAUSED, _UNDER_VOLTAGE),
)
# For "Timer too close" and its kin, which only lateness brings about.
_LATE = (*_DELAYS, *_unless(facts.HOST_PAUSED, *_unless(facts.LINK_HELD, _SOFTWARE)))
_ANY_STOP = (
    *_DELAYS,
    _row("board_error", NOT_BUS, "an error on the board, such as a bad sensor", "Read the error in klippy.log."),
    _row("reply_lost", BUS, "a reply that was lost on the CAN bus"),
)
# A CAN controller repeats a damaged frame at once, and klippy a lost one after 25 ms.
_FROM_THE_WIRE = _within(0.1, _WIRE_ERRORS, _COUNTED_ERRORS)
# With nobody left to receive its frames, a sender reports errors.
_NOBODY_THERE = (
    _REBOOTED,
    *_within(0.1, _DROPPED_OUT),
    _row(facts.SILENT, EITHER, "a board that stopped answering", advice.CHECK_CABLE, advice.CHECK_POWER),
    _row(facts.NEVER_ANSWERED, EITHER, "a board that does not answer", *_NO_POWER.fix, advice.CHECK_CABLE),
    _row(facts.QUERY_EMPTY, EITHER, "a board that does not answer", *_NO_POWER.fix, advice.CHECK_CABLE),
)
# A bridge that cannot send on the wire may stop taking the host's frames, and then its own messages wait too.
_BEHIND_THE_BRIDGE = (
    replace(_NO_POWER, title="the other CAN boards have no power", fix=("Check that each other CAN board has power.",)),
    replace(
        _NOT_CONNECTED, fix=("Check the plugs and crimps between the bridge and the other boards.", advice.MEASURE)
    ),
    _row("adapter_hung", BUS, "the bridge froze", advice.LOOK_FOR_USB),
)
_OUTAGES = (*_within(0.1, _DROPPED_OUT), _CUT_OFF)
_NO_REPLY = (*_BUS_FAULTS, _LINK_HELD, _LOSSY_LINK, _BUSY_BOARD, *_needing(facts.OFF_BUS, _USB_CABLE))
_DRIVER_FAULTS = (
    _row(
        facts.DRIVER_HOT,
        NOT_BUS,
        "the stepper driver is too hot",
        "Cool that driver better, with a fan or a heat sink. Or lower its run_current.",
    ),
    _row(
        facts.DRIVER_SHORT,
        NOT_BUS,
        "a short circuit in the motor or its wires",
        "Switch the printer off. Check the wires and the plug of that motor.",
        Step("If they are good, try spreadCycle: set stealthchop_threshold to 0.", facts.STEALTHCHOP),
        "If it happens with another motor too, the driver may be broken.",
    ),
    _row(facts.DRIVER_UNDERVOLTAGE, NOT_BUS, "the driver lost its motor power", advice.MOTOR_POWER),
    _row(facts.DRIVER_RESET, NOT_BUS, "the driver lost its power for a moment", advice.MOTOR_POWER),
)
_DRIVER_SILENT = _row(
    facts.DRIVER_SILENT,
    NOT_BUS,
    "no motor power, or a problem with the wire between the driver and its own board",
    *advice.DRIVER_WIRE,
)
_DRIVERS_SHARE = _row(
    facts.SEVERAL_DRIVERS_ABSENT,
    NOT_BUS,
    "no motor power, or a wrong setting that these drivers share",
    "Check the motor power supply and its fuse. USB power is not enough.",
    "Switch the printer off. If these drivers are in sockets, check their UART or SPI jumpers.",
    "Check their type and their pins in printer.cfg.",
)

CAUSES: dict[Fact, tuple[Cause, ...]] = {
    facts.MISSED_TIMER: _LATE,
    facts.LATE_COMMAND: _LATE,
    facts.TOO_MANY_STEPS: (
        *_DELAYS,
        *_unless(
            facts.LINK_HELD,
            _row(
                facts.TOO_MANY_STEPS,
                NOT_BUS,
                "more work than the board can do",
                "Use fewer microsteps or a lower speed for the motors on {board}.",
            ),
        ),
    ),
    facts.BAD_COMMAND: (
        _row(
            facts.LEFT_RUNNING,
            NOT_BUS,
            "Klipper was restarted while the board was still working",
            advice.RESTART_FIRMWARE,
            "Switch the heaters off before you restart the Klipper service.",
        ),
        *_DELAYS,
        _SOFTWARE,
    ),
    facts.STOP_UNEXPLAINED: _ANY_STOP,
    facts.STOP_UNNAMED: _ANY_STOP,
    facts.STOP_ORDERED: (
        _row(facts.DRIVER_FAULT, NOT_BUS, "a fault of a stepper driver", advice.CHECK_DRIVER),
        _DRIVER_SILENT,
        _row(
            "stopped_by_klipper",
            NOT_BUS,
            "an emergency stop, or an error of a heater, a driver or a USB board",
            "Read the error in klippy.log. If it is not there, look in the log of the day before.",
        ),
        _row("reply_lost", BUS, "a reply that was lost on the CAN bus"),
    ),
    facts.SENSOR_RANGE: (
        _row(
            facts.MIN_TEMP_TOO_HIGH,
            NOT_BUS,
            "a min_temp that is higher than the sensor's temperature",
            "If that reading is true, lower min_temp in that section. It must be below the coldest that the room gets.",
        ),
        _row(facts.CHIP_TOO_HOT, NOT_BUS, "the board's own chip is hotter than its max_temp", "Cool {board} better."),
        _row(
            facts.CHIP_READS_NONSENSE,
            NOT_BUS,
            "the sensor inside the board's own chip gave a reading that cannot be true",
            "Check the power of {board}. That sensor has no wires.",
        ),
        _row(
            facts.SENSOR_OPEN,
            NOT_BUS,
            "a broken wire or a loose plug of that sensor",
            "Check the plug of that sensor. Check its wires for a break. Look where they bend.",
        ),
        _row(
            facts.SENSOR_SHORTED,
            NOT_BUS,
            "a short circuit in the wires of that sensor",
            "Check the wires of that sensor for a short. They must not touch each other or any metal.",
        ),
        _row(
            facts.SENSOR_BEYOND_LIMITS,
            NOT_BUS,
            "a temperature outside min_temp and max_temp",
            "Check if it really is that hot or cold.",
            "If it is not, check sensor_type and pullup_resistor. Do not raise max_temp to hide this error.",
        ),
    ),
    facts.WRONG_CLOCK: (_WRONG_CLOCK,),
    **dict.fromkeys(
        (facts.BOARD_ERROR, facts.REFUSED, facts.PRINT_ABORTED, facts.PRINT_LEFT_EARLY, facts.HOMING_FAILED),
        (_ANYTHING_ELSE,),
    ),
    facts.EMERGENCY_STOP: (
        _row(
            facts.COMMAND_FAILED,
            NOT_BUS,
            "an emergency stop by a person or a program, soon after a command failed",
            Step("", facts.COMMAND_FAILED),
            advice.RESTART_FIRMWARE,
        ),
    ),
    facts.HEATER_ERROR: (
        _row(
            facts.READING_JUMPS,
            NOT_BUS,
            "a bad temperature sensor, or a loose wire of it",
            "Check the wires and the plug of that heater's sensor. If they are good, replace the sensor.",
        ),
        _row(
            facts.READING_FALLS,
            NOT_BUS,
            "the wrong sensor_type, or a bad sensor",
            "Switch the printer off. The heater may be hot, although the sensor reads cold.",
            "Check that sensor_type in printer.cfg is the sensor that you have. Then check its wires.",
        ),
        _row(
            facts.HEATER_STAYED_COLD,
            NOT_BUS,
            "the heater gets no power, or the sensor is not in it",
            "Switch the printer off. Check that the sensor sits in the heater block or on the bed.",
            "Check the heater's wires, its fuse and its heater_pin.",
        ),
        _row(
            facts.HEATER_COOLED,
            NOT_BUS,
            "the heater lost power or was cooled, or the sensor came loose",
            "Switch the printer off. Check the heater's wires where they bend, and that the sensor is tight.",
            "Check that no fan blows on the heater. Use a silicone sock on a hotend.",
        ),
        _row(
            facts.HEATER_TOO_SLOW,
            NOT_BUS,
            "the heater is too weak for this temperature, or is cooled",
            "Check that no fan blows on the heater. Use a silicone sock on a hotend.",
            "Check the heater's voltage and its max_power. Then run PID_CALIBRATE.",
        ),
        _HELD_MEANWHILE,
    ),
    facts.DRIVER_ERROR: (
        _row(facts.DRIVER_GARBLED, NOT_BUS, "the driver does not answer its board", *advice.DRIVER_WIRE),
        *_DRIVER_FAULTS,
        _HELD_MEANWHILE,
    ),
    facts.KLIPPER_ERROR: (
        _usual(_CRASH),
        *_needing(facts.WAITED_FOR_A_BOARD, *map(_if_seen, _BUS_FAULTS)),
        _HELD_MEANWHILE,
        _ANYTHING_ELSE,
    ),
    facts.NO_RESPONSE: _NO_REPLY,
    facts.NO_REPLY: _NO_REPLY,
    facts.NO_REPLY_ON_USB: (_USB_CABLE, _BUSY_BOARD),
    facts.DRIVER_UNREADABLE: (_DRIVERS_SHARE, _shown_by(facts.DRIVER_UNREADABLE, _DRIVER_SILENT)),
    facts.DRIVER_ABSENT: tuple(
        replace(cause, fix=("If the motor power was off when Klipper started, ignore this.", *cause.fix))
        for cause in (_DRIVERS_SHARE, _shown_by(facts.DRIVER_ABSENT, _DRIVER_SILENT))
    ),
    facts.DRIVER_SILENT: (_DRIVER_SILENT,),
    facts.DRIVER_WARNING: _DRIVER_FAULTS[:1],
    facts.DRIVER_FAULT: _DRIVER_FAULTS,
    facts.SAMPLES_LOST: (
        _usual(
            _row(
                facts.SENSOR_TOO_FAST,
                BUS,
                "the CAN bus is too slow for this sensor",
                repair("Build and flash all CAN boards for a bit rate of 1000000."),
            )
        ),
        replace(_BUS_FULL, within=1.0),
        _if_seen(_shown_by(facts.NO_ROOM_FOR_SAMPLES, _BUS_FULL)),
        _row(
            facts.SENSOR_OVERFLOW,
            NOT_BUS,
            "the board reads the sensor too slowly",
            "If the sensor is on software SPI or I2C, use the board's own bus for it. Check spi_speed or i2c_speed.",
        ),
        *_FROM_THE_WIRE,
        *_OUTAGES,
        _REORDERED,
        _FRAMES_LOST,
        _LOSSY_LINK,
        _BUSY_BOARD,
    ),
    facts.START_CRASH: (
        replace(
            _CRASH,
            sign=facts.START_CRASH,
            fix=(
                Step("Undo your last change to the config or to a plug-in.", facts.START_CRASH),
                advice.TRY_WITHOUT_PLUG_INS,
            ),
        ),
    ),
    facts.FIRMWARE_MISMATCH: (
        _row(
            facts.FIRMWARE_MISMATCH,
            NOT_BUS,
            "the firmware of a board does not fit the Klipper on the host",
            Step("Build and flash new firmware for each board.", facts.FIRMWARE_MISMATCH),
            "If a plug-in or a probe needs its own firmware, update that too.",
        ),
    ),
    facts.LOST_AT_START: (
        replace(_unseen(_REBOOTED), fix=(advice.POWER_CYCLE, advice.CHECK_POWER)),
        *_unless(facts.OFF_BUS, _LOSSY_LINK),
        *_needing(facts.OFF_BUS, _USB_CABLE),
    ),
    facts.CANNOT_SEND: (
        replace(
            _NO_POWER, fix=("If you switched the printer off, ignore this. If not, check that each board has power.",)
        ),
        _NOT_CONNECTED,
    ),
    facts.SERIAL_DAMAGE: (_shown_by(facts.SERIAL_DAMAGE, _USB_CABLE),),
    facts.HOST_SILENT: (_HOST_SILENT,),
    facts.SILENT: (
        _HOST_SILENT,
        _ALL_LOST,
        _ADAPTER_LEFT,
        _ID_REASSIGNED,
        _usual(_REBOOTED),
        replace(_BUS_FULL, within=1.0),
        _DROPPED_OUT,
        _shown_by(facts.DROPPED_OUT_BEFORE, _DROPPED_OUT),
        *_unless(
            facts.REBOOTED,
            *_within(0.1, _WIRE_ERRORS),
            replace(_COUNTED_ERRORS, beforehand=True),
            _USB_ERRORS,
            _BROKEN_WIRE,
            _usual(_row(facts.ADAPTER_HUNG, BUS, "an adapter that froze", advice.LOOK_FOR_USB, advice.PLUG_DIRECTLY)),
        ),
        *_needing(facts.OFF_BUS, _USB_CABLE),
    ),
    facts.BRIDGE_LOST: (
        _HOST_SILENT,
        _usual(_ADAPTER_LEFT),
        replace(_COUNTED_ERRORS, beforehand=True),
        _USB_ERRORS,
        *_BEHIND_THE_BRIDGE,
    ),
    facts.BRIDGE_ABSENT: (_NO_ADAPTER, _NOT_UP, _WRONG_BITRATE, _WIRE_ERRORS, *_BEHIND_THE_BRIDGE),
    facts.DROPPED_OUT: (replace(_BUS_FULL, within=1.0), *_within(0.1, _WIRE_ERRORS), _DROPPED_OUT),
    facts.REBOOTED: (_REBOOTED, _BROKEN_WIRE),
    facts.ID_REASSIGNED: (_ID_REASSIGNED,),
    facts.ALL_BOARDS_LOST: (_ALL_LOST,),
    facts.USB_BOARD_LOST: (
        _HOST_SILENT,
        replace(
            _ALL_LOST, sign=facts.LOST_TOGETHER, title="a problem with the power or the USB hub that these boards share"
        ),
        _row(
            facts.HOST_MCU,
            NOT_BUS,
            "the klipper-mcu service on the host stopped",
            "If you switched the host off, ignore this.",
            "Run `systemctl status klipper-mcu` on the host.",
        ),
        replace(
            _shown_by(facts.USB_BOARD_LOST, _USB_CABLE),
            fix=("If you switched the printer off, ignore this.", *_USB_CABLE.fix),
        ),
    ),
    facts.USB_BOARD_ABSENT: (
        _row(
            facts.PORT_IS_PLACEHOLDER,
            NOT_BUS,
            "the `serial:` in printer.cfg is only an example, and not your board",
            "Run `ls /dev/serial/by-id/*`. Put that path after `serial:` in printer.cfg.",
        ),
        _row(
            facts.PORT_FORBIDDEN,
            NOT_BUS,
            "Klipper's user may not open that port",
            "Run `sudo usermod -a -G dialout,tty $USER`. Then restart the host.",
            "If it is the host's own serial port, turn off the login console on it.",
        ),
        _row(
            facts.PORT_LOCKED,
            NOT_BUS,
            "something else uses that port",
            "Check that no two [mcu] sections have the same `serial:`.",
            "Stop any other program that uses the port, such as OctoPrint or a second Klipper.",
        ),
        _row(
            facts.HOST_MCU,
            NOT_BUS,
            "the klipper-mcu service on the host is not running",
            "Run `sudo systemctl enable --now klipper-mcu`. Klipper's RPi_microcontroller.md says how to install it.",
        ),
        _row(
            facts.PORT_UNUSABLE,
            NOT_BUS,
            "that serial port exists, but does not work",
            "Check the `serial:` in printer.cfg.",
            "If the board is on the host's own pins, turn on the serial port in the host's settings.",
        ),
        _row(
            facts.BOARD_OFF_USB,
            NOT_BUS,
            "the board has no power, is not connected to USB, or does not run Klipper",
            *advice.CHECK_USB_BOARD,
            "If you have just flashed it, press its reset button.",
        ),
        _row(
            facts.PORT_WORKED_EARLIER,
            NOT_BUS,
            "the board has no power or is not connected, or its port has a new name",
            *advice.CHECK_USB_BOARD,
            "Run `ls /dev/serial/by-id/*`. If the board has a new name there, put that after `serial:` in printer.cfg.",
        ),
        _WRONG_PORT,
        _row(
            facts.USB_BOARD_ABSENT,
            NOT_BUS,
            "the board has no power, the wrong firmware or a bad cable",
            advice.POWER_CYCLE,
            "Check that {board} has Klipper's firmware, built for this connection and this baud rate.",
            "Check its cable, and its `serial:` in printer.cfg.",
        ),
    ),
    facts.NEVER_ANSWERED: (
        _NO_ADAPTER,
        _NOT_UP,
        _WRONG_BITRATE,
        _row(
            facts.IN_BOOTLOADER,
            NOT_BUS,
            "the board waits in its bootloader",
            "Flash Klipper onto {board}. Build it with the offset of that bootloader.",
        ),
        _WRONG_IMAGE,
        _WIRE_ERRORS,
        _NO_POWER,
        _NOT_CONNECTED,
        _usual(_WRONG_UUID),
        _NO_CAN_FIRMWARE,
        *_needing(facts.OFF_BUS, _unseen(_WRONG_PORT)),
    ),
    facts.INTERFACE_GONE: (_usual(_ALL_LOST), _ADAPTER_LEFT),
    facts.INTERFACE_MISSING: (
        _if_seen(
            _row(
                facts.HAT_SILENT,
                BUS,
                "Linux gets no answer from the CAN hat's MCP251x chip",
                "Check that the hat sits firmly, and check its SPI wires and its power.",
                "Compare its dtoverlay line in config.txt with the hat's manual.",
            )
        ),
        _NO_ADAPTER,
    ),
    facts.INTERFACE_NOT_UP: (_NOT_UP,),
    facts.NO_CAN_IN_KERNEL: (
        _row(
            facts.NO_CAN_IN_KERNEL,
            BUS,
            "the kernel was built without CAN, or its modules are missing",
            Step(
                "Restart the host, if you have just updated it. Then run `sudo modprobe can_raw`.",
                facts.NO_CAN_IN_KERNEL,
            ),
            Step("If that fails, install a Linux kernel with CAN and gs_usb.", facts.NO_CAN_IN_KERNEL),
        ),
    ),
    facts.NO_DRIVER: (_row(facts.NO_DRIVER, BUS, "the driver gs_usb is not loaded", Step("", facts.NO_DRIVER)),),
    facts.BRIDGE_NOT_RUNNING: (
        _row(
            facts.BRIDGE_NOT_RUNNING,
            BUS,
            "the bridge board does not run the bridge firmware",
            Step("", facts.BRIDGE_NOT_RUNNING),
        ),
    ),
    facts.NAME_TAKEN: (_row(facts.NAME_TAKEN, BUS, "two adapters changed their names", Step("", facts.NAME_TAKEN)),),
    facts.USB_ERRORS: (_USB_ERRORS,),
    facts.LISTEN_ONLY: (
        _row(
            facts.LISTEN_ONLY,
            BUS,
            "a wrong setting of the CAN interface",
            Step(
                "Run `sudo ip link set {bus} down && sudo ip link set {bus} up type can listen-only off`.",
                facts.LISTEN_ONLY,
            ),
            Step("Take listen-only out of the file that starts {bus}.", facts.LISTEN_ONLY),
        ),
    ),
    facts.WRONG_BITRATE: (_WRONG_BITRATE,),
    facts.WRONG_QUEUE: (_row(facts.WRONG_QUEUE, EITHER, "a wrong setting of the CAN interface", advice.SET_QUEUE),),
    facts.WIRE_ERRORS: (
        _WIRE_ERRORS,
        _row("board_restarting", NOT_BUS, "a restart of a board, which makes a few harmless errors"),
    ),
    facts.BOARD_COUNTED_ERRORS: (
        *_NOBODY_THERE,
        _COUNTED_ERRORS,
        _row("busy_board", NOT_BUS, "a busy RP2040 chip, which counts errors too", *_BUSY_BOARD.fix),
        _ELSEWHERE,
    ),
    facts.NOT_RECEIVED: (
        *_NOBODY_THERE,
        _if_seen(_shown_by(facts.CARRIED_ON, _DROPPED_OUT)),
        _NO_POWER,
        _NOT_CONNECTED,
    ),
    facts.ADAPTER_OVERRUN: (_OVERRUN,),
    facts.BUS_FULL: (_BUS_FULL,),
    facts.REORDERED: (
        _row(
            facts.TIME_STEPS_BACK,
            BUS,
            "a bug in the Linux kernel of the host",
            advice.UPDATE_LINUX,
            advice.OTHER_KERNEL,
            advice.UPDATE_ADAPTER,
        ),
        _REORDERED,
    ),
    facts.INVALID_BYTES: (*_unless(facts.OFF_BUS, _INVALID_BYTES), *_needing(facts.OFF_BUS, _USB_CABLE), _ELSEWHERE),
    facts.DUPLICATED: (*_FROM_THE_WIRE, _DUPLICATED),
    facts.FRAMES_LOST: (
        *_FROM_THE_WIRE,
        *_OUTAGES,
        _shown_by(facts.LOSS_CONFIRMED, _FRAMES_LOST),
        _FRAMES_LOST,
        _row("capture_hole", NOT_BUS, "the capture itself lost them, and Klipper did not"),
    ),
    facts.GARBLED: (*_FROM_THE_WIRE, _LOSSY_LINK, _BUSY_BOARD),
    facts.DAMAGED_ACK: (
        replace(_BUS_FULL, within=1.0),
        *_OUTAGES,
        replace(_BUSY_BOARD, fix=("If this happens only while an accelerometer measures, ignore it.",)),
        _LOSSY_LINK,
    ),
    facts.REPLY_MISSING: (*_FROM_THE_WIRE, *_OUTAGES, _LOSSY_LINK, _BUSY_BOARD),
    facts.FRAMES_MISSED: (*_FROM_THE_WIRE, *_OUTAGES, _LOSSY_LINK, _BUSY_BOARD),
    facts.MANY_RESENDS: (_LOSSY_LINK, _BUSY_BOARD),
    facts.FEW_RESENDS: (_row(facts.FEW_RESENDS, EITHER, "a reply that came late", "A few of these are normal."),),
    facts.ACK_LATE: (
        replace(_BUS_FULL, within=1.0),
        *_FROM_THE_WIRE,
        _LINK_HELD,
        _row(facts.ACK_LATE, EITHER, "a reply that had to wait", "A few of these are normal. Nothing was lost."),
    ),
    facts.QUEUE_FULL: (
        *_FROM_THE_WIRE,
        replace(_BUS_FULL, within=1.0),
        *_OUTAGES,
        _QUEUE_FULL,
        _NO_POWER,
        _NOT_CONNECTED,
    ),
    facts.LINK_HELD: (_LINK_HELD,),
    facts.HOST_PAUSED: (_ADAPTER_LEFT, _HOST_PAUSED),
    facts.HOST_GONE: (_ADAPTER_LEFT, _HOST_GONE),
    facts.ALL_QUIET: (
        _ADAPTER_LEFT,
        _unseen(_HOST_PAUSED),
        _row("adapter_hung", BUS, "an adapter that froze", advice.LOOK_FOR_USB, advice.PLUG_DIRECTLY),
    ),
    facts.LOG_BREAKS_OFF: (
        _row(
            facts.LOG_BREAKS_OFF,
            NOT_BUS,
            "the host lost power or crashed, or something stopped Klipper",
            "If you switched the printer off, ignore this.",
            "Run `journalctl -b -1` on the host. Look for a crash at the end.",
        ),
    ),
    facts.HOMING_TIMEOUT: (
        # Homing allows 25 ms, so only what strikes in that time can break it. With one board it allows 250 ms.
        *_within(0.05, _usual(_HOST_PAUSED)),
        *_within(0.3, _REBOOTED, _BUS_FULL, _DROPPED_OUT, _CUT_OFF),
        *_within(0.05, *_FRAME_FAULTS),
        _row(
            facts.HOMING_BUS_PAUSED,
            BUS,
            "a short pause of the adapter or its USB link",
            advice.PLUG_DIRECTLY,
            "Stop webcam streams during homing.",
            advice.UPDATE_ADAPTER,
        ),
        _usual(_shown_by(facts.HOMING_REPORTS_LATE, _LINK_HELD)),
        _row(facts.HOMING_REPORTS_MISSING, EITHER, "the board or its cable", advice.CHECK_CABLE, advice.CHECK_POWER),
        _row(
            "usb_delay", NOT_BUS, "a delay on the USB link of another board", "Check the USB cables. Do not use a hub."
        ),
    ),
    facts.HOMING_NEAR_MISS: (replace(_HOST_PAUSED, sign=facts.HOMING_NEAR_MISS, is_bus=EITHER, title="a short delay"),),
    facts.QUERY_EMPTY: (
        _row(
            facts.MAY_HAVE_IDS,
            NOT_BUS,
            "the boards already have their ids",
            "If the board is in printer.cfg and works, all is well.",
            "If not, stop Klipper, switch the printer off and on, and search again.",
        ),
        _NO_ADAPTER,
        _NOT_UP,
        _WIRE_ERRORS,
        _NO_POWER,
        _NOT_CONNECTED,
        _NO_CAN_FIRMWARE,
    ),
    facts.QUERY_LOST_BOARDS: (
        _WRONG_IMAGE,
        _WIRE_ERRORS,
        _row(
            "answers_collide",
            EITHER,
            "boards that answer a search together can push each other off the CAN bus",
            "Switch the printer off and on.",
            "Connect only one new board. Search once, and write its uuid down.",
        ),
    ),
    facts.QUERY_ALL_IN_USE: (
        _row(
            facts.QUERY_ALL_IN_USE,
            NOT_BUS,
            "Klipper already uses all the boards",
            "This is normal. Your uuids are in printer.cfg. Do not search while Klipper runs.",
        ),
    ),
    facts.FLASH_RETRIED: (
        *_FROM_THE_WIRE,
        replace(_LOSSY_LINK, fix=("If this is rare, ignore it.", advice.SET_QUEUE)),
        replace(_BUSY_BOARD, fix=()),
    ),
    facts.FLASH_FAILED: (
        _if_seen(
            _row(facts.OTHER_UUID_FOUND, NOT_BUS, "a wrong uuid", "Flash again, with the whole uuid of your board.")
        ),
        _row(
            facts.NO_BOOTLOADER,
            NOT_BUS,
            "Katapult does not start on this board",
            "Press the board's reset button twice to start Katapult. Then flash again.",
            "If that fails, install Katapult over USB. Build it for the right CAN pins and bit rate.",
        ),
        replace(_WRONG_UUID, fix=("If that is the board you mean, flash again with its uuid.",)),
        _row(
            facts.FLASH_GIVEN_UP,
            NOT_BUS,
            "flashtool refused the firmware, most often because it is for another chip",
            "Read the error of flashtool. Build Klipper for the chip that Katapult names.",
        ),
        _row(
            facts.FLASH_BLOCK_REFUSED,
            NOT_BUS,
            "the firmware does not fit the chip",
            "Check that the firmware fits the chip. Build it for this chip, with Katapult's offset.",
        ),
        _row(
            facts.FLASH_READ_BACK_WRONG,
            NOT_BUS,
            "a problem with the flash memory of the board",
            "Flash again. If it fails at the same address, check that Katapult was built for this chip.",
            advice.CHECK_POWER,
        ),
        _WIRE_ERRORS,
        _row(
            facts.FLASH_BLOCK_DAMAGED,
            BUS,
            "frames are lost or swapped on their way to the board",
            advice.UPDATE_ADAPTER,
            advice.SET_QUEUE,
            "Flash again. If it still fails, check the CAN wiring.",
        ),
        _row(facts.FLASH_ABANDONED, EITHER, "flashtool was interrupted", "Stop Klipper. Then flash again."),
        _if_seen(
            _row(
                facts.FLASH_OVER_USB,
                NOT_BUS,
                "a problem with the board, its bootloader or its USB cable. This flash does not use the CAN bus",
                "Press the board's reset button twice. Then flash again, with another USB cable.",
                "If writing still fails, erase the whole chip and install Katapult again.",
            )
        ),
        *_needing(
            facts.KATAPULT_SILENT,
            _row(
                "not_in_katapult",
                NOT_BUS,
                "the board is not in Katapult",
                "Stop Klipper. Press the board's reset button twice to start Katapult. Then flash again.",
            ),
            _row(
                "bridge_over_can",
                NOT_BUS,
                "the board is the bridge",
                "A bridge cannot be flashed over CAN. If this is the bridge, flash it over USB, with -d.",
            ),
        ),
        _row("flash_stalled", NOT_BUS, "the board lost power or froze", advice.CHECK_POWER),
        _LOSSY_LINK,
    ),
    facts.UUID_REPEATED: (
        _row(facts.UUID_REPEATED, NOT_BUS, "a mistake in the config", "Give each board its own uuid."),
    ),
    facts.CONFIG_MISTAKE: (
        _row(facts.CONFIG_MISTAKE, NOT_BUS, "a mistake in the config", Step("", facts.CONFIG_MISTAKE)),
    ),
    facts.UNDER_VOLTAGE: (_UNDER_VOLTAGE,),
    facts.THROTTLED: (_row(facts.THROTTLED, NOT_BUS, "a host that is too hot", Step("", facts.THROTTLED)),),
    facts.LOW_MEMORY: (_row(facts.LOW_MEMORY, NOT_BUS, "too many programs on the host", Step("", facts.LOW_MEMORY)),),
    facts.CAPTURE_HOLE: (
        _row(
            facts.CAPTURE_HOLE,
            NOT_BUS,
            "a capture that was too slow",
            "The printer did get these frames. Next time, capture with `klipsniff live --write FILE`.",
        ),
    ),
    facts.NO_DICTIONARY: (_row(facts.NO_DICTIONARY, NOT_BUS, "a capture that began late", advice.GET_DICTIONARY),),
    facts.WRONG_DICTIONARY: (_row(facts.WRONG_DICTIONARY, NOT_BUS, "another firmware", advice.GET_DICTIONARY),),
}
