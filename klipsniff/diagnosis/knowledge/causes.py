"""The table of causes: for each symptom, what can bring it about. decision.py says how it is read.

Rows that several symptoms share come first, then groups of rows, then the table. Of two rows that are both shown, the
earlier is named, so put a cause before what it brings about. What an error means by itself is in printer/errors.toml,
and counts as a last row. causes.toml has each row's words.

A new row is "possible" wherever no detector saw its sign or wrote a `Watched` for it. That makes other verdicts less
sure: a cause is suspected by elimination only when no other row is left. So let its detector write a `Watched` wherever
it would have seen the sign. If it is one kind of a wider cause, such as one reason for a pause, wrap it in `_needing`:
it is then ruled out with that cause. tests/diagnosis/test_causes.py prints the lines that causes.tsv lacks.

A sign counts if it came in time. From its observation's start, less `earlier`, to its end, plus `later` and the
fact's `lasts`, it must overlap the moments at which the symptom may have begun.
"""

import tomllib
from dataclasses import dataclass, replace
from pathlib import Path

from klipsniff.diagnosis.knowledge import advice, facts
from klipsniff.diagnosis.knowledge.advice import Step
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.printer.catalogue import Entry

BUS, NOT_BUS, EITHER = True, False, None  # the bus includes its adapter, driver and interface

_SIDES = {"bus": BUS, "elsewhere": NOT_BUS, "either": EITHER}
_WORDINGS = tomllib.loads(Path(__file__).with_name("causes.toml").read_text(encoding="utf-8"))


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
    steps = advice.steps_of(entry.steps)
    return Cause(symptom, EITHER if entry.may_be_the_link else NOT_BUS, entry.means, steps, entry.name)


def _row(key: str) -> Cause:
    row = _WORDINGS[key]
    name = key.partition("-")[0]
    cause = Cause(None, _SIDES[row["side"]], row["title"], advice.steps_of(row.get("steps", ())), name, usual=True)
    return _shown_by(facts.BY_NAME[name], cause) if row.get("has_sign", True) else cause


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


_ALL_LOST = _row("all_boards_lost")
_ADAPTER_LEFT = replace(_row("interface_gone"), unless=(facts.ALL_BOARDS_LOST,), side_effect_of=facts.ALL_BOARDS_LOST)
_NO_ADAPTER = _row("interface_missing")
_NOT_UP = _row("interface_not_up")
_USB_ERRORS = _row("usb_errors")
_WRONG_BITRATE = _row("wrong_bitrate")
_BUS_FULL = _row("bus_full")
_WIRE_ERRORS = _row("wire_errors")
_COUNTED_ERRORS = _shown_by(facts.BOARD_COUNTED_ERRORS, _WIRE_ERRORS)
_OVERRUN = _row("adapter_overrun")
_DROPPED_OUT = _row("dropped_out")
_BROKEN_WIRE = _row("broken_cable")
_CUT_OFF = _shown_by(facts.SILENT, _BROKEN_WIRE)
_REBOOTED = _row("rebooted")
_NO_POWER = _row("no_power")
_ID_REASSIGNED = _row("id_reassigned")
_QUEUE_FULL = _row("queue_full")
_REORDERED = _row("reordered")
_INVALID_BYTES = _row("invalid_bytes")
_DUPLICATED = _shown_by(facts.DUPLICATED, _REORDERED)
_FRAMES_LOST = _row("frames_lost")
_LOSSY_LINK = _row("lossy_link")
_BUSY_BOARD = _row("busy_board")
_LINK_HELD = _row("link_held")
_HELD_MEANWHILE = replace(_LINK_HELD, needs=(facts.WAITED_FOR_A_BOARD,), only_if_seen=True)
_USB_CABLE = _row("usb_cable")
_HOST_PAUSED = _row("host_paused")
_HOST_GONE = _row("host_gone")
_UNDER_VOLTAGE = _row("under_voltage")
_SOFTWARE = _row("software")
_CRASH = _row("traceback")
# It has no name, so it is never given as a cause. It keeps an unknown error from being put down to another row.
_ANYTHING_ELSE = Cause(None, EITHER, "", (), usual=True)
_WRONG_CLOCK = _row("wrong_clock")
_WRONG_IMAGE = _row("just_flashed")
_WRONG_UUID = _row("wrong_uuid")
_NOT_CONNECTED = _row("not_connected")
_NO_CAN_FIRMWARE = _row("firmware_unsuitable")
_HOST_SILENT = _row("host_silent")
_WRONG_PORT = _row("port_missing")
_ELSEWHERE = _row("excerpt")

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
    *_needing(facts.LINK_HELD, _row("all_quiet")),
    *_unless(facts.OFF_BUS, _usual(_LINK_HELD)),
    *_needing(facts.OFF_BUS, _shown_by(facts.SERIAL_HELD, _USB_CABLE)),
    *_needing(facts.HOST_PAUSED, _UNDER_VOLTAGE),
)
# For "Timer too close" and its kin, which only lateness brings about.
_LATE = (*_DELAYS, *_unless(facts.HOST_PAUSED, *_unless(facts.LINK_HELD, _SOFTWARE)))
_ANY_STOP = (*_DELAYS, _row("board_error"), _row("reply_lost"))
# A CAN controller repeats a damaged frame at once, and klippy a lost one after 25 ms.
_FROM_THE_WIRE = _within(0.1, _WIRE_ERRORS, _COUNTED_ERRORS)
# With nobody left to receive its frames, a sender reports errors.
_NOBODY_THERE = (_REBOOTED, *_within(0.1, _DROPPED_OUT), _row("silent"), _row("never_answered"), _row("query_empty"))
# A bridge that cannot send on the wire may stop taking the host's frames, and then its own messages wait too.
_BEHIND_THE_BRIDGE = (
    _row("no_power-behind_the_bridge"),
    _row("not_connected-behind_the_bridge"),
    _row("adapter_hung-bridge"),
)
_OUTAGES = (*_within(0.1, _DROPPED_OUT), _CUT_OFF)
_NO_REPLY = (*_BUS_FAULTS, _LINK_HELD, _LOSSY_LINK, _BUSY_BOARD, *_needing(facts.OFF_BUS, _USB_CABLE))
_DRIVER_FAULTS = (_row("driver_hot"), _row("driver_short"), _row("driver_undervoltage"), _row("driver_reset"))
_DRIVER_SILENT = _row("driver_silent")
_DRIVERS_SHARE = _row("several_drivers_absent")

CAUSES: dict[Fact, tuple[Cause, ...]] = {
    facts.MISSED_TIMER: _LATE,
    facts.LATE_COMMAND: _LATE,
    facts.TOO_MANY_STEPS: (*_DELAYS, *_unless(facts.LINK_HELD, _row("too_many_steps"))),
    facts.BAD_COMMAND: (_row("left_running"), *_DELAYS, _SOFTWARE),
    facts.STOP_UNEXPLAINED: _ANY_STOP,
    facts.STOP_UNNAMED: _ANY_STOP,
    facts.STOP_ORDERED: (_row("driver_fault"), _DRIVER_SILENT, _row("stopped_by_klipper"), _row("reply_lost")),
    facts.SENSOR_RANGE: (
        _row("min_temp_too_high"),
        _row("chip_too_hot"),
        _row("chip_reads_nonsense"),
        _row("sensor_open"),
        _row("sensor_shorted"),
        _row("sensor_beyond_limits"),
    ),
    facts.WRONG_CLOCK: (_WRONG_CLOCK,),
    **dict.fromkeys(
        (facts.BOARD_ERROR, facts.REFUSED, facts.PRINT_ABORTED, facts.PRINT_LEFT_EARLY, facts.HOMING_FAILED),
        (_ANYTHING_ELSE,),
    ),
    facts.EMERGENCY_STOP: (_row("command_failed"),),
    facts.HEATER_ERROR: (
        _row("reading_jumps"),
        _row("reading_falls"),
        _row("heater_stayed_cold"),
        _row("heater_cooled"),
        _row("heater_too_slow"),
        _HELD_MEANWHILE,
    ),
    facts.DRIVER_ERROR: (_row("driver_garbled"), *_DRIVER_FAULTS, _HELD_MEANWHILE),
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
        _usual(_row("sensor_too_fast")),
        replace(_BUS_FULL, within=1.0),
        _if_seen(_shown_by(facts.NO_ROOM_FOR_SAMPLES, _BUS_FULL)),
        _row("sensor_overflow"),
        *_FROM_THE_WIRE,
        *_OUTAGES,
        _REORDERED,
        _FRAMES_LOST,
        _LOSSY_LINK,
        _BUSY_BOARD,
    ),
    facts.START_CRASH: (_row("start_crash"),),
    facts.FIRMWARE_MISMATCH: (_row("firmware_mismatch"),),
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
            _usual(_row("adapter_hung")),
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
        _row("host_mcu"),
        replace(
            _shown_by(facts.USB_BOARD_LOST, _USB_CABLE),
            fix=("If you switched the printer off, ignore this.", *_USB_CABLE.fix),
        ),
    ),
    facts.USB_BOARD_ABSENT: (
        _row("port_is_placeholder"),
        _row("port_forbidden"),
        _row("port_locked"),
        _row("host_mcu-absent"),
        _row("port_unusable"),
        _row("board_off_usb"),
        _row("port_worked_earlier"),
        _WRONG_PORT,
        _row("usb_board_absent"),
    ),
    facts.NEVER_ANSWERED: (
        _NO_ADAPTER,
        _NOT_UP,
        _WRONG_BITRATE,
        _row("in_bootloader"),
        _WRONG_IMAGE,
        _WIRE_ERRORS,
        _NO_POWER,
        _NOT_CONNECTED,
        _usual(_WRONG_UUID),
        _NO_CAN_FIRMWARE,
        *_needing(facts.OFF_BUS, _unseen(_WRONG_PORT)),
    ),
    facts.INTERFACE_GONE: (_usual(_ALL_LOST), _ADAPTER_LEFT),
    facts.INTERFACE_MISSING: (_if_seen(_row("hat_silent")), _NO_ADAPTER),
    facts.INTERFACE_NOT_UP: (_NOT_UP,),
    facts.NO_CAN_IN_KERNEL: (_row("no_can_in_kernel"),),
    facts.NO_DRIVER: (_row("no_driver"),),
    facts.BRIDGE_NOT_RUNNING: (_row("bridge_not_running"),),
    facts.NAME_TAKEN: (_row("name_taken"),),
    facts.USB_ERRORS: (_USB_ERRORS,),
    facts.LISTEN_ONLY: (_row("listen_only"),),
    facts.WRONG_BITRATE: (_WRONG_BITRATE,),
    facts.WRONG_QUEUE: (_row("wrong_queue"),),
    facts.WIRE_ERRORS: (_WIRE_ERRORS, _row("board_restarting")),
    facts.BOARD_COUNTED_ERRORS: (*_NOBODY_THERE, _COUNTED_ERRORS, _row("busy_board-rp2040"), _ELSEWHERE),
    facts.NOT_RECEIVED: (
        *_NOBODY_THERE,
        _if_seen(_shown_by(facts.CARRIED_ON, _DROPPED_OUT)),
        _NO_POWER,
        _NOT_CONNECTED,
    ),
    facts.ADAPTER_OVERRUN: (_OVERRUN,),
    facts.BUS_FULL: (_BUS_FULL,),
    facts.REORDERED: (_row("time_steps_back"), _REORDERED),
    facts.INVALID_BYTES: (*_unless(facts.OFF_BUS, _INVALID_BYTES), *_needing(facts.OFF_BUS, _USB_CABLE), _ELSEWHERE),
    facts.DUPLICATED: (*_FROM_THE_WIRE, _DUPLICATED),
    facts.FRAMES_LOST: (
        *_FROM_THE_WIRE,
        *_OUTAGES,
        _shown_by(facts.LOSS_CONFIRMED, _FRAMES_LOST),
        _FRAMES_LOST,
        _row("capture_lost_them"),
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
    facts.FEW_RESENDS: (_row("few_resends"),),
    facts.ACK_LATE: (replace(_BUS_FULL, within=1.0), *_FROM_THE_WIRE, _LINK_HELD, _row("ack_late")),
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
    facts.ALL_QUIET: (_ADAPTER_LEFT, _unseen(_HOST_PAUSED), _unseen(_row("adapter_hung"))),
    facts.LOG_BREAKS_OFF: (_row("log_breaks_off"),),
    facts.HOMING_TIMEOUT: (
        # Homing allows 25 ms, so only what strikes in that time can break it. With one board it allows 250 ms.
        *_within(0.05, _usual(_HOST_PAUSED)),
        *_within(0.3, _REBOOTED, _BUS_FULL, _DROPPED_OUT, _CUT_OFF),
        *_within(0.05, *_FRAME_FAULTS),
        _row("homing_bus_paused"),
        _usual(_shown_by(facts.HOMING_REPORTS_LATE, _LINK_HELD)),
        _row("homing_reports_missing"),
        _row("usb_delay"),
    ),
    facts.HOMING_NEAR_MISS: (replace(_HOST_PAUSED, sign=facts.HOMING_NEAR_MISS, is_bus=EITHER, title="a short delay"),),
    facts.QUERY_EMPTY: (
        _row("may_have_ids"),
        _NO_ADAPTER,
        _NOT_UP,
        _WIRE_ERRORS,
        _NO_POWER,
        _NOT_CONNECTED,
        _NO_CAN_FIRMWARE,
    ),
    facts.QUERY_LOST_BOARDS: (_WRONG_IMAGE, _WIRE_ERRORS, _row("answers_collide")),
    facts.QUERY_ALL_IN_USE: (_row("query_all_in_use"),),
    facts.FLASH_RETRIED: (
        *_FROM_THE_WIRE,
        replace(_LOSSY_LINK, fix=("If this is rare, ignore it.", advice.SET_QUEUE)),
        replace(_BUSY_BOARD, fix=()),
    ),
    facts.FLASH_FAILED: (
        _if_seen(_row("other_uuid_found")),
        _row("no_bootloader"),
        replace(_WRONG_UUID, fix=("If that is the board you mean, flash again with its uuid.",)),
        _row("flash_given_up"),
        _row("flash_block_refused"),
        _row("flash_read_back_wrong"),
        _WIRE_ERRORS,
        _row("flash_block_damaged"),
        _row("flash_abandoned"),
        _if_seen(_row("flash_over_usb")),
        *_needing(facts.KATAPULT_SILENT, _row("not_in_katapult"), _row("bridge_over_can")),
        _row("flash_stalled"),
        _LOSSY_LINK,
    ),
    facts.UUID_REPEATED: (_row("uuid_repeated"),),
    facts.CONFIG_MISTAKE: (_row("config_mistake"),),
    facts.UNDER_VOLTAGE: (_UNDER_VOLTAGE,),
    facts.THROTTLED: (_row("throttled"),),
    facts.LOW_MEMORY: (_row("low_memory"),),
    facts.CAPTURE_HOLE: (_row("capture_hole"),),
    facts.NO_DICTIONARY: (_row("no_dictionary"),),
    facts.WRONG_DICTIONARY: (_row("wrong_dictionary"),),
}
