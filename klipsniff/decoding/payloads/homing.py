"""Why a homing move stopped. The host chooses these numbers, and Klipper v0.12.0-203 changed them."""

import re
from typing import ClassVar

from klipsniff.decoding.payloads.base import Board, Detail, Message, PayloadDecoder

_HIT = "endstop hit"
_TIMEOUT = "communication timeout"
_ASKED = "host request"
_TOO_FAR = "end of the move"
_OLD_REASONS = {1: _HIT, 2: _TIMEOUT, 3: _ASKED, 4: _TOO_FAR}
_NEW_REASONS = {1: _HIT, 2: _ASKED, 3: _TOO_FAR, 4: _TIMEOUT} | dict.fromkeys(range(5, 16), "error of the probe")
_BY_TIMEOUT = {2: _OLD_REASONS, 4: _NEW_REASONS}
_VERSION = re.compile(r"v0\.(\d{1,3})\.\d+(?:-(\d{1,5}))?")
_FIRST_NEW = (12, 203)


class HomingReasons(PayloadDecoder):
    MESSAGES = ("trsync_start", "trsync_state", "trsync_trigger")
    DETAIL = ("reason",)
    ONLY_IF_ZERO: ClassVar = {"trsync_state": "can_trigger"}

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self._reasons = {1: _HIT}
        if version := _VERSION.match(board.host_version or ""):
            self._reasons = _NEW_REASONS if (int(version[1]), int(version[2] or 0)) >= _FIRST_NEW else _OLD_REASONS

    def read(self, message: Message) -> Detail | None:
        match message.params:
            case {"expire_reason": int(timeout)}:
                self._reasons = _BY_TIMEOUT.get(timeout, {1: _HIT})
            case {"can_trigger": 0, "trigger_reason": int(reason)} | {"reason": int(reason)} if reason in self._reasons:
                return Detail(f"stop: {self._reasons[reason]}", {"reason": self._reasons[reason]})
        return None
