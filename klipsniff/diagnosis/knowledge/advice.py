"""Steps that several causes share. They follow Klipper's CANBUS_Troubleshooting.md and Katapult's README."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Fact, Source


class Step(NamedTuple):
    """A step about a fact is left out where that fact was checked and absent. Where it was seen, its own fix is given.

    {board}, {bus} and {what} come from the cause's observation. A step with no text only brings a fact in.
    """

    text: str
    about: Fact | None = None
    is_repair: bool = False  # it changes something, so it needs its cause's sign, or its own fact, to be seen


def repair(text: str, about: Fact | None = None) -> Step:
    return Step(text, about, is_repair=True)


def steps_of(written: Iterable[str | Mapping[str, Any]]) -> tuple[Step, ...]:
    """As causes.toml and the catalogue write them."""
    steps = []
    for each in written:
        table: Mapping[str, Any] = {"say": each} if isinstance(each, str) else each
        said = globals()[table["shared"].upper()] if "shared" in table else table.get("say", "")
        about = facts.BY_NAME[table["about"]] if "about" in table else None
        for step in [said] if isinstance(said, str | Step) else said:
            steps.append(step if isinstance(step, Step) else Step(step, about, table.get("is_repair", False)))
    return tuple(steps)


class Test(NamedTuple):
    text: str
    gives: Source | None = None  # it is not advised where that source was read already
    about: Fact | None = None  # nor where the host is free of this


MEASURE = "Switch the printer off. Measure between CANH and CANL. It should be about 60 ohms."
CHECK_CABLE = "Check the plugs and crimps of the CAN cable to {board}. Look where the cable bends."
CHECK_POWER = "Check the power wires and the power connector of {board}."
CHECK_FIRMWARE = "If {board} is new or was just flashed, check that firmware: CAN, its pins, and the bit rate of {bus}."
CHECK_SWAPPED = "Check that CANH and CANL are not swapped."
PLUG_DIRECTLY = "Plug the adapter directly into the host, with a short USB cable and no hub."
STOP_OTHER_PROGRAMS = "Stop other programs on the host, such as a webcam stream."
USE_USB_ADAPTER = "An MCP2515 hat holds only two frames. Klipper's manual recommends a USB adapter."
PATTERN = Step("", facts.FAULT_PATTERN)
LOOK_FOR_USB = Step(
    "Look for a USB error at that time in `dmesg`, unless the host has restarted since.", facts.USB_TROUBLE
)
UPDATE_LINUX = repair("Update Linux on the host to version 6.6 or later.", facts.OLD_KERNEL)
OTHER_KERNEL = "If the maker of your host supplies its own Linux kernel, try a standard kernel."
UPDATE_ADAPTER = repair(
    "Update the adapter's firmware. For candleLight, use 2.0 or later. For a Klipper bridge, use v0.12.0 or later.",
    facts.OLD_BRIDGE,
)
SET_QUEUE = Step(
    "Run `ip link show {bus}`. If qlen is less than 128, run `sudo ip link set {bus} txqueuelen 128`.",
    facts.WRONG_QUEUE,
)
HOST_LOAD = (
    Step("", facts.KLIPPER_BUSY),
    Step("", facts.LOW_MEMORY),
    Step("", facts.THROTTLED),
    Step("", facts.UNDER_VOLTAGE),
    repair(STOP_OTHER_PROGRAMS),
    Step("Run `klipsniff doctor` on the host. It checks the power and the memory.", facts.LOW_MEMORY),
    repair("If it happens again, try a new SD card."),
)
CHECK_USB_BOARD = ("If the printer was switched off, ignore this.", "Check the power and the USB cable of {board}.")
MOTOR_POWER = "Check the motor power supply, and its wires to that driver's board. If you switched it off, ignore this."
CHECK_DRIVER = "Check the motor power of that driver, the wires of its motor and its cooling."
DRIVER_WIRE = (
    "Check that the driver has motor power. USB power is not enough.",
    "Switch the printer off. If the driver is in a socket, push it fully in. Check its UART or SPI jumpers.",
    "Check its uart_pin, uart_address or cs_pin in printer.cfg. Then switch the printer on again.",
)
RESTART_FIRMWARE = Step("Send FIRMWARE_RESTART.", facts.STILL_DOWN)
POWER_CYCLE = Step(
    "Switch the printer off for 10 seconds. Then switch it on, and send FIRMWARE_RESTART.", facts.STILL_DOWN
)
FLASH_SAME_VERSION = repair("Flash {board} with the same version of Klipper that the host runs.", facts.OTHER_VERSION)
TRY_WITHOUT_PLUG_INS = "If you use Klipper plug-ins, try without them, or with their newest versions."
NOTHING_TO_DO = "This did not come at the last start. If it does not come back, it needs no repair."
LOOK_IT_UP = "Search for these words in your macros, and in the manuals of your plug-ins."
ASK_FOR_HELP = "Run `klipsniff doctor -o help.zip` on the host. Ask for help with that file on a Klipper forum."
GET_DICTIONARY = (
    "Send RESTART while you capture. Or give `--dict NODE=PATH`, with the klipper.dict or the firmware of that board."
)

WHOLE_LOG = Test(
    "Give klipsniff the whole klippy.log: `klipsniff analyze klippy.log`. Beside a capture, add `--klippy-log FILE`.",
    Source.LOG,
)
RECORD = Test(
    "Run `klipsniff service install`. It records the CAN bus at the next failure.", Source.CAPTURE, facts.NO_RECORDER
)
LISTEN = Test("Run `klipsniff doctor --listen 30` on the host. Restart Klipper while it listens.", Source.CAPTURE)
CAPTURE_ALL = Test("Try again while `klipsniff live can0 --write mycanlog` runs.", Source.CAPTURE, facts.FLASH_OVER_CAN)
DOCTOR = Test("Run `klipsniff doctor` on the host, soon after the failure.", Source.HOST)
UPTIME = Test(
    "Keep `klipsniff live` running and leave the power on. After the next failure, send FIRMWARE_RESTART. "
    "klipsniff then sees if the board had restarted."
)
MEASURE_AGAIN = Test("Measure again while nothing else moves. If samples are still lost, try the board on USB.")
IF_IT_RETURNS = Test("If it comes again, note what the printer was doing. Then give klipsniff the new log.")
ONE_AT_A_TIME = Test("Try one step at a time. After each step, do again what failed.")

# By a symptom, or else by a fact that is unknown. The first test that was not done yet is advised.
TESTS: dict[Fact, tuple[Test, ...]] = {
    facts.REBOOTED: (WHOLE_LOG, RECORD, UPTIME),
    facts.LOST_AT_START: (WHOLE_LOG, LISTEN),
    facts.SAMPLES_LOST: (MEASURE_AGAIN,),
    facts.CANNOT_SEND: (DOCTOR,),
    **dict.fromkeys((facts.NEVER_ANSWERED, facts.BRIDGE_ABSENT), (WHOLE_LOG, LISTEN, DOCTOR)),
    **dict.fromkeys((facts.QUERY_EMPTY, facts.QUERY_LOST_BOARDS, facts.NOT_RECEIVED), (DOCTOR,)),
    **dict.fromkeys((facts.FLASH_FAILED, facts.FLASH_RETRIED, facts.WIRE_ERRORS), (CAPTURE_ALL,)),
    **dict.fromkeys((facts.GARBLED, facts.DAMAGED_ACK, facts.REPLY_MISSING, facts.FRAMES_MISSED), ()),
}
USUAL_TESTS = (WHOLE_LOG, RECORD, DOCTOR)
