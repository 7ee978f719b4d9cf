"""The table of causes: for each symptom, what can bring it about. decision.py says how it is read.

Rows that several symptoms share come first, then groups of rows, then the table. Of two rows that are both shown, the
earlier is named, so put a cause before what it brings about.

A new row is "possible" wherever no detector saw its sign or wrote a `Watched` for it. That makes other verdicts less
sure: a cause is suspected by elimination only when no other row is left. So let its detector write a `Watched` wherever
it would have seen the sign. If it is one kind of a wider cause, such as one reason for a pause, wrap it in `_needing`:
it is then ruled out with that cause. tests/diagnosis/test_causes.py prints the lines that causes.tsv lacks.

A sign counts if it came in time. From its observation's start, less `earlier`, to its end, plus `later` and the
fact's `lasts`, it must overlap the moments at which the symptom may have begun.
"""

from dataclasses import dataclass, replace

from klipsniff.diagnosis.knowledge import advice, facts
from klipsniff.diagnosis.knowledge.advice import Step
from klipsniff.diagnosis.knowledge.facts import Fact

BUS, NOT_BUS, EITHER = True, False, None  # the bus includes its adapter, driver and interface


@dataclass(frozen=True)
class Cause:
    """One row. Its code is that of its sign's finding, or else the symptom's own."""

    sign: Fact | None
    is_bus: bool | None
    title: str
    fix: tuple[str | Step, ...]
    needs: tuple[Fact, ...] = ()
    unless: tuple[Fact, ...] = ()  # needs that hold where the fact is absent
    side_effect_of: Fact | None = None  # this brings the sign about too, so beside it the sign says nothing
    within: float | None = None  # in place of the time that the sign lasts
    beforehand: bool = False  # the symptom brings the sign about too, so only an earlier one counts
    usual: bool = False  # worth a mention while its sign is unseen


def _row(sign: Fact | None, is_bus: bool | None, title: str, *fix: str | Step) -> Cause:
    return Cause(sign, is_bus, title, fix, usual=sign is None)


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
    "If the bit rate is less than 1000000, build and flash all CAN boards for 1000000.",
    "Use fewer microsteps on the CAN boards, or move the busiest device to another bus.",
)
_WIRE_ERRORS = _row(facts.WIRE_ERRORS, BUS, "errors on the CAN wiring", *advice.WIRING)
_COUNTED_ERRORS = replace(_WIRE_ERRORS, sign=facts.BOARD_COUNTED_ERRORS)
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
_BROKEN_WIRE = _row(None, BUS, "a broken CAN cable or a loose plug", *_DROPPED_OUT.fix)
_CUT_OFF = replace(_BROKEN_WIRE, sign=facts.SILENT, usual=False)
_REBOOTED = _row(
    facts.REBOOTED,
    NOT_BUS,
    "the board lost power for a moment, or was reset",
    advice.PATTERN,
    advice.CHECK_POWER,
    "Connect the toolhead's motor and hotend to earth. Static electricity can reset a board.",
)
_NO_POWER = _row(None, NOT_BUS, "the board has no power", "Check that {board} has power. Its LED should be on.")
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
_DUPLICATED = replace(_REORDERED, sign=facts.DUPLICATED)
_FRAMES_LOST = _row(
    facts.FRAMES_LOST, BUS, "the adapter or its USB cable loses frames", advice.UPDATE_ADAPTER, advice.PLUG_DIRECTLY
)
_LOSSY_LINK = _row(
    None, BUS, "the adapter or the wiring loses frames", advice.PATTERN, advice.UPDATE_ADAPTER, advice.CHECK_CABLE
)
_BUSY_BOARD = _row(
    None,
    NOT_BUS,
    "the board is too busy",
    "Use fewer microsteps on {board}, and update its firmware.",
)
_LINK_HELD = _row(
    facts.LINK_HELD,
    BUS,
    "a delay on the CAN bus",
    advice.CHECK_CABLE,
    advice.LOOK_FOR_USB,
    advice.PLUG_DIRECTLY,
)
_USB_CABLE = _row(
    None,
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
    None, NOT_BUS, "a bug in a plug-in or other software", advice.TRY_WITHOUT_PLUG_INS, advice.FLASH_SAME_VERSION
)
_BUG = _row(
    None, NOT_BUS, "an error in Klipper, a plug-in or a macro", Step("", facts.TRACEBACK), advice.TRY_WITHOUT_PLUG_INS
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
    None, BUS, "the CAN wiring or the bit rate", advice.CHECK_CABLE, advice.CHECK_SWAPPED, advice.MEASURE
)
_NO_CAN_FIRMWARE = _row(None, NOT_BUS, "the wrong firmware on the board", advice.CHECK_FIRMWARE)
_HOST_SILENT = _row(facts.HOST_SILENT, NOT_BUS, "Klipper or the host hung", *advice.HOST_LOAD)
_WRONG_PORT = _row(
    facts.PORT_MISSING,
    NOT_BUS,
    "the board is not connected, or its `serial:` is wrong",
    "Run `ls /dev/serial/by-id/*`. The `serial:` in printer.cfg must be the same.",
    "If the board is not in that list, check its USB cable, its power and its firmware.",
)
_REPAIR_COMMAND = Step("Find that command in the G-code file or in your macros, and repair it.", facts.PRINT_ABORTED)
_ELSEWHERE = _row(facts.EXCERPT, NOT_BUS, "another fault, which these lines do not show")

# Faults of the bus that can delay or lose a message. Those that bring others about come first.
_FRAME_FAULTS = (
    _WIRE_ERRORS,
    replace(_BROKEN_WIRE, sign=facts.NOT_RECEIVED, usual=False),
    _COUNTED_ERRORS,
    _OVERRUN,
    _QUEUE_FULL,
    replace(_LOSSY_LINK, sign=facts.FRAMES_MISSED, usual=False),
    _REORDERED,
    _INVALID_BYTES,
    _DUPLICATED,
    _FRAMES_LOST,
)
_BUS_FAULTS = (_usual(_BUS_FULL), _DROPPED_OUT, _CUT_OFF, *_FRAME_FAULTS)
# What can make a command arrive late. Each stop of a board that a delay can bring about has these rows.
_DELAYS = (
    replace(_ADAPTER_LEFT, needs=(facts.LINK_HELD,)),
    *_needing(facts.LINK_HELD, *_BUS_FAULTS, replace(_BROKEN_WIRE, sign=facts.WIRE_BLOCKED, usual=False)),
    *_unless(facts.LINK_HELD, _HOST_GONE, _usual(_HOST_PAUSED)),
    *_needing(facts.LINK_HELD, _row(facts.ALL_QUIET, BUS, "an adapter that froze", advice.PLUG_DIRECTLY)),
    *_unless(facts.OFF_BUS, _usual(_LINK_HELD)),
    *_needing(facts.OFF_BUS, replace(_USB_CABLE, sign=facts.SERIAL_HELD, usual=False)),
    *_needing(facts.HOST_PAUSED, _UNDER_VOLTAGE),
)
# For "Timer too close" and its kin, which only lateness brings about.
_LATE = (*_DELAYS, *_unless(facts.HOST_PAUSED, *_unless(facts.LINK_HELD, _SOFTWARE)))
_ANY_STOP = (
    *_DELAYS,
    _row(None, NOT_BUS, "an error on the board, such as a bad sensor", "Read the error in klippy.log."),
    _row(None, BUS, "a reply that was lost on the CAN bus"),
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
            "Send FIRMWARE_RESTART.",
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
            None,
            NOT_BUS,
            "an emergency stop, or an error of a heater, a driver or a USB board",
            "Read the error in klippy.log. If it is not there, look in the log of the day before.",
        ),
        _row(None, BUS, "a reply that was lost on the CAN bus"),
    ),
    facts.SENSOR_RANGE: (
        _row(
            facts.SENSOR_IN_CHIP,
            NOT_BUS,
            "the sensor inside the board's own chip reads outside its limits",
            "If it reads too hot, cool {board} better.",
            "If the reading cannot be true, check the power of {board}. That sensor has no wires.",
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
        _row(
            facts.SENSOR_RANGE,
            NOT_BUS,
            "a temperature sensor that reads outside its limits",
            "Check the temperature sensors on {board}. Look for a broken wire, a short or a loose plug.",
            "Check their min_temp and max_temp in printer.cfg.",
        ),
    ),
    facts.SENSOR_CHIP: (
        _row(
            facts.SENSOR_CHIP,
            NOT_BUS,
            "a fault of a temperature sensor or of its reader chip",
            "Check the thermocouple, PT100 or DS18B20 on {board}: its wires, its plug and its section in printer.cfg.",
        ),
    ),
    facts.BOARD_ERROR: (
        _row(
            facts.BOARD_ERROR,
            NOT_BUS,
            "an error that the board found itself",
            "Send FIRMWARE_RESTART. If it comes again, check the part that the error names, and its config.",
            advice.FLASH_SAME_VERSION,
        ),
    ),
    facts.I2C_ERROR: (
        _row(
            facts.I2C_ERROR,
            NOT_BUS,
            "a sensor or another chip on the board's I2C wires does not answer",
            "Check the wires of each I2C device on {board}. They should be short, and away from motor cables.",
            "Check its i2c_address and i2c_bus in printer.cfg.",
        ),
    ),
    facts.BOARD_SETUP_ERROR: (
        _row(
            facts.BOARD_SETUP_ERROR,
            NOT_BUS,
            "the config asks for a pin or a bus that this board cannot give",
            "Check the pins and buses of {board} in printer.cfg. Begin with what you changed last.",
            "If that board is the host itself, turn on SPI or I2C in its settings.",
        ),
    ),
    facts.EMERGENCY_STOP: (
        _row(
            facts.COMMAND_FAILED,
            NOT_BUS,
            "an emergency stop by a person or a program, soon after a command failed",
            _REPAIR_COMMAND._replace(about=facts.COMMAND_FAILED),
            "Send FIRMWARE_RESTART.",
        ),
        _row(
            facts.EMERGENCY_STOP,
            NOT_BUS,
            "an emergency stop by a person, a macro or a program",
            "Send FIRMWARE_RESTART.",
            "If nobody pressed the emergency stop, look for a macro or a button that sends M112.",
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
        _row(
            facts.HEATER_ERROR,
            NOT_BUS,
            "a problem with that heater or its sensor",
            "Check the wires and plugs of that heater and of its sensor.",
            "Check that no fan blows on the heater.",
        ),
        _LINK_HELD,
    ),
    facts.SENSOR_LIMIT: (
        _row(
            facts.SENSOR_LIMIT,
            NOT_BUS,
            "a temperature sensor that reads outside its limits",
            "Check if it really is that hot or cold. If it is not, check that sensor and its wires.",
            "Check the limits in that sensor's section of printer.cfg.",
        ),
    ),
    facts.DRIVER_ERROR: (
        _row(facts.DRIVER_GARBLED, NOT_BUS, "the driver does not answer its board", *advice.DRIVER_WIRE),
        *_DRIVER_FAULTS,
        _row(
            facts.DRIVER_ERROR,
            NOT_BUS,
            "a problem with that stepper driver",
            advice.CHECK_DRIVER,
        ),
        _LINK_HELD,
    ),
    facts.KLIPPER_ERROR: (
        replace(_BUG, sign=facts.TRACEBACK, usual=False),
        *_needing(facts.LINK_HELD, *_BUS_FAULTS),
        *_unless(facts.OFF_BUS, _usual(_LINK_HELD)),
        _BUG,
    ),
    facts.NO_RESPONSE: _NO_REPLY,
    facts.NO_REPLY: _NO_REPLY,
    facts.NO_REPLY_ON_USB: (_USB_CABLE, _BUSY_BOARD),
    facts.DRIVER_UNREADABLE: (_DRIVERS_SHARE, replace(_DRIVER_SILENT, sign=facts.DRIVER_UNREADABLE)),
    facts.DRIVER_ABSENT: tuple(
        replace(cause, fix=("If the motor power was off when Klipper started, ignore this.", *cause.fix))
        for cause in (_DRIVERS_SHARE, replace(_DRIVER_SILENT, sign=facts.DRIVER_ABSENT))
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
                "Build and flash all CAN boards for a bit rate of 1000000.",
            )
        ),
        replace(_BUS_FULL, within=1.0),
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
    facts.PRINT_ABORTED: (
        _row(facts.PRINT_ABORTED, NOT_BUS, "Klipper could not do what the G-code or a macro asked", _REPAIR_COMMAND),
    ),
    facts.HOMING_FAILED: (
        _row(
            facts.HOMING_FAILED,
            NOT_BUS,
            "a problem with an endstop, a probe or the axis that moves to it",
            Step("", facts.HOMING_FAILED),
        ),
    ),
    facts.CONFIG_ERROR: (
        _row(
            facts.CONFIG_ERROR,
            NOT_BUS,
            "a mistake in the config",
            Step(
                "Find the section or the option that the error names. It is in printer.cfg or an included file.",
                facts.CONFIG_ERROR,
            ),
            "Correct the config, save it, and send RESTART.",
            "If you have just updated Klipper, look for that option in Klipper's Config_Changes.md.",
        ),
    ),
    facts.START_CRASH: (
        replace(
            _BUG,
            sign=facts.START_CRASH,
            fix=(Step("Undo your last change to the config or to a plug-in.", facts.START_CRASH), *_BUG.fix),
        ),
    ),
    facts.NO_PYTHON_CAN: (
        _row(
            facts.NO_PYTHON_CAN,
            NOT_BUS,
            "python-can is missing or broken in Klipper's Python",
            "Run `~/klippy-env/bin/pip install -r ~/klipper/scripts/klippy-requirements.txt`.",
            "Then run `sudo systemctl restart klipper`.",
        ),
    ),
    facts.BAD_UUID: (
        _row(
            facts.BAD_UUID,
            NOT_BUS,
            "a wrong canbus_uuid in the config",
            "Each board needs its own uuid. It has 12 characters, from 0 to 9 and a to f. Repair it in printer.cfg.",
        ),
    ),
    facts.STILL_STOPPED: (
        _row(
            facts.STILL_STOPPED,
            NOT_BUS,
            "the board is still stopped from an earlier error",
            "Send FIRMWARE_RESTART. RESTART is not enough.",
            "If that does not help, switch the printer off and on.",
        ),
    ),
    facts.NOT_RESET: (
        _row(
            facts.NOT_RESET,
            NOT_BUS,
            "the board did not reset, and still has its old config",
            "Send FIRMWARE_RESTART again.",
            advice.POWER_CYCLE,
            Step(
                "If this board is on USB or a serial cable, set `restart_method: command` in its section.",
                facts.RESET_BY_WIRE,
            ),
        ),
    ),
    facts.BOARD_REFUSED_CONFIG: (
        _row(
            facts.BOARD_REFUSED_CONFIG,
            NOT_BUS,
            "the board could not take its part of the config",
            "Check the part of printer.cfg that the error names. Then send FIRMWARE_RESTART.",
            advice.FLASH_SAME_VERSION,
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
        replace(_REBOOTED, sign=None, usual=True, fix=(advice.POWER_CYCLE,)),
        *_unless(facts.OFF_BUS, _LOSSY_LINK),
        *_needing(facts.OFF_BUS, _USB_CABLE),
    ),
    facts.CANNOT_SEND: (
        replace(
            _NO_POWER, fix=("If you switched the printer off, ignore this. If not, check that each board has power.",)
        ),
        _NOT_CONNECTED,
    ),
    facts.SERIAL_DAMAGE: (replace(_USB_CABLE, sign=facts.SERIAL_DAMAGE),),
    facts.HOST_SILENT: (_HOST_SILENT,),
    facts.SILENT: (
        _HOST_SILENT,
        _ALL_LOST,
        _ADAPTER_LEFT,
        _ID_REASSIGNED,
        _usual(_REBOOTED),
        replace(_BUS_FULL, within=1.0),
        _DROPPED_OUT,
        replace(_DROPPED_OUT, sign=facts.DROPPED_OUT_BEFORE),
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
            _USB_CABLE,
            sign=facts.USB_BOARD_LOST,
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
        _row(facts.IN_BOOTLOADER, NOT_BUS, "the board waits in its bootloader", "Flash Klipper onto {board}."),
        _WRONG_IMAGE,
        _WIRE_ERRORS,
        _NO_POWER,
        _NOT_CONNECTED,
        _usual(_WRONG_UUID),
        _NO_CAN_FIRMWARE,
        *_needing(facts.OFF_BUS, replace(_WRONG_PORT, sign=None, usual=True)),
    ),
    facts.INTERFACE_GONE: (_usual(_ALL_LOST), _ADAPTER_LEFT),
    facts.INTERFACE_MISSING: (_NO_ADAPTER,),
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
        _row(None, NOT_BUS, "a restart of a board, which makes a few harmless errors"),
    ),
    facts.BOARD_COUNTED_ERRORS: (
        *_NOBODY_THERE,
        _COUNTED_ERRORS,
        _row(None, NOT_BUS, "a busy RP2040 chip, which counts errors too", "Use fewer microsteps on {board}."),
        _ELSEWHERE,
    ),
    facts.NOT_RECEIVED: (*_NOBODY_THERE, _NO_POWER, _NOT_CONNECTED),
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
        replace(_FRAMES_LOST, sign=facts.LOSS_CONFIRMED),
        _FRAMES_LOST,
        _row(None, NOT_BUS, "the capture itself lost them, and Klipper did not"),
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
        replace(_HOST_PAUSED, sign=None, usual=True),
        _row(None, BUS, "an adapter that froze", advice.LOOK_FOR_USB, advice.PLUG_DIRECTLY),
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
        _usual(replace(_LINK_HELD, sign=facts.HOMING_REPORTS_LATE)),
        _row(facts.HOMING_REPORTS_MISSING, EITHER, "the board or its cable", advice.CHECK_CABLE, advice.CHECK_POWER),
        _row(None, NOT_BUS, "a delay on the USB link of another board", "Check the USB cables. Do not use a hub."),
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
            None,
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
        _BUSY_BOARD,
    ),
    facts.FLASH_FAILED: (
        _row(
            facts.FLASH_NO_FILE,
            NOT_BUS,
            "the firmware file is not there",
            "Build the firmware, and give its path with -f.",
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
        _row(
            None,
            NOT_BUS,
            "the board has no power, or is not in Katapult",
            "Stop Klipper. Press the board's reset button twice to start Katapult. Then flash again.",
        ),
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
