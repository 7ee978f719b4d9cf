"""The messages that can be inferred, and what must hold of each of them wherever it appears."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

_BYTE = 256
_WORD = 65536
_BUFFERS = ("values",)
_SIGNED = ("add", "pos")


@dataclass(frozen=True, eq=False)
class Shape:
    name: str
    from_node: bool
    params: tuple[str, ...]
    holds: Callable[..., Any]  # of the integer parameters; it takes numbers and arrays alike
    owner: str | None  # the kind of object that its oid stands for

    @property
    def is_never_last(self) -> bool:
        """klippy always sends the commands that use a trsync straight behind its start."""
        return self.name == "trsync_start"

    @property
    def text(self) -> str:
        """As a dictionary has it."""
        kinds = dict.fromkeys(_SIGNED, "%i") | dict.fromkeys(_BUFFERS, "%*s")
        return " ".join([self.name, *(f"{name}={kinds.get(name, '%u')}" for name in self.params)])

    @cached_property
    def integers(self) -> tuple[str, ...]:
        return tuple(each for each in self.params if each not in _BUFFERS)

    def values(self, integers: list[int]) -> list[int]:
        return [
            each if name in _SIGNED else each & 0xFFFFFFFF for name, each in zip(self.integers, integers, strict=False)
        ]


def _command(text: str, owner: str | None = None, holds: Callable[..., Any] = lambda *_: True) -> Shape:
    name, *params = text.split()
    return Shape(name, False, tuple(params), holds, owner)


def _response(text: str, owner: str | None = None, holds: Callable[..., Any] = lambda *_: True) -> Shape:
    name, *params = text.split()
    return Shape(name, True, tuple(params), holds, owner)


def _is_a_run_of_steps(_: Any, interval: Any, count: Any, add: Any) -> Any:
    in_range = (count > 0) & (count < _WORD) & (abs(add) <= _WORD // 2)
    return in_range & (interval + add * (count - 1) >= 0) & ((count > 1) | (add == 0))


def _is_a_homing(*params: Any) -> Any:
    _, _, _, samples, _, level, trsync, reason = params
    return (samples < _BYTE) & (level <= 1) & (trsync < _BYTE) & (reason < _BYTE)


GET_CLOCK = _command("get_clock")
CLOCK = _response("clock clock")
STATS = _response("stats count sum sumsq", None, lambda count, total, _: (count > 0) & (total >= count))
GET_CANBUS_STATUS = _command("get_canbus_status")
CANBUS_STATUS = _response(
    "canbus_status rx_error tx_error tx_retries canbus_bus_state", None, lambda *each: each[3] < 4
)
EMERGENCY_STOP = _command("emergency_stop")
SHUTDOWN = _response("shutdown clock static_string_id", None, lambda _, reason: reason < _BYTE)
IS_SHUTDOWN = _response("is_shutdown static_string_id", None, lambda reason: reason < _BYTE)

ANALOG_VALUE = _response("analog_in_state oid next_clock value", "input", lambda _, __, value: value < _WORD)
ANALOG_VALUES = _response("analog_in_state oid next_clock values", "input")
DIGITAL_OUT = _command("queue_digital_out oid clock on_ticks", "output")
PWM_OUT = _command("queue_pwm_out oid clock value", "PWM output", lambda _, __, value: value < _WORD)

STEP = _command("queue_step oid interval count add", "stepper", _is_a_run_of_steps)
DIRECTION = _command("set_next_step_dir oid dir", "stepper", lambda _, direction: direction <= 1)
RESET_STEP_CLOCK = _command("reset_step_clock oid clock", "stepper")
GET_POSITION = _command("stepper_get_position oid", "stepper")
POSITION = _response("stepper_position oid pos", "stepper")
STOP_ON_TRIGGER = _command("stepper_stop_on_trigger oid trsync_oid", "stepper", lambda _, trsync: trsync < _BYTE)

TRSYNC_START = _command(
    "trsync_start oid report_clock report_ticks expire_reason", "trsync", lambda *each: each[3] < _BYTE
)
TRSYNC_TIMEOUT = _command("trsync_set_timeout oid clock", "trsync")
TRSYNC_TRIGGER = _command("trsync_trigger oid reason", "trsync", lambda _, reason: reason < _BYTE)
TRSYNC_STATE = _response(
    "trsync_state oid can_trigger trigger_reason clock",
    "trsync",
    lambda _, armed, reason, __: (armed <= 1) & (reason < _BYTE) & (armed * reason == 0),
)
ENDSTOP_HOME = _command(
    "endstop_home oid clock sample_ticks sample_count rest_ticks pin_value trsync_oid trigger_reason",
    "endstop",
    _is_a_homing,
)
QUERY_ENDSTOP = _command("endstop_query_state oid", "endstop")
ENDSTOP_STATE = _response(
    "endstop_state oid homing next_clock pin_value",
    "endstop",
    lambda _, homing, __, level: (homing <= 1) & (level <= 1),
)

SHAPES = [each for each in list(vars().values()) if isinstance(each, Shape)]
