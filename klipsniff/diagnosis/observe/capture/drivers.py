"""What stepper drivers report to their boards, and when they do not answer."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from klipsniff.decoding.payloads.base import DriverReply
from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.capture.context import Context, Detector
from klipsniff.diagnosis.observe.driver_flags import flags_in
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.words import sentences
from klipsniff.measurements.meters import Measured
from klipsniff.protocol.packets import Moment, NodeKey

_TRIES = 5  # then klippy gives a read up
_FAULT_FLAGS = {
    "DRV_STATUS": ("otpw", "ot", "s2ga", "s2gb", "s2vsa", "s2vsb"),
    "GSTAT": ("reset", "uv_cp", "vm_uvlo"),
}
_CHECKED_EVERY = 2.5  # seconds at most, while its motor is on


@dataclass
class _DriverState:
    flags: dict[str, set[str]] = field(default_factory=dict)  # that are set, by register
    last_sound: float = -math.inf  # when GSTAT last had none
    failed_reads: int = 0  # in a row
    silence: Observation | None = None


class Drivers(Detector):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._drivers: defaultdict[tuple[NodeKey, tuple[int, int], str | None], _DriverState] = defaultdict(
            _DriverState
        )

    def feed(self, measured: Measured) -> None:
        for row, detail in measured.batch.details:
            if isinstance(reply := detail.news, DriverReply):
                key, moment = measured.batch.place(row)
                driver = self._drivers[key, reply.driver, detail.name]
                name = detail.name or "a motor"
                if reply.fields is None:
                    self._failed(driver, key, moment, name, reply)
                else:
                    driver.failed_reads = 0
                    driver.silence = None
                    self._look_at_flags(driver, key, moment, name, reply.register, reply.fields)

    def _failed(self, driver: _DriverState, key: NodeKey, moment: Moment, name: str, reply: DriverReply) -> None:
        driver.failed_reads += 1
        in_a_row = f"It failed {driver.failed_reads} times in a row." if driver.failed_reads > 1 else ""
        detail = sentences(
            in_a_row,
            f"That is on the {reply.wire} wire between the driver and its board.",
            "The CAN bus carried the question and the answer.",
        )
        severity = Severity.WARNING if driver.failed_reads >= _TRIES else Severity.INFO
        if old := driver.silence:
            driver.silence = self._amend(old, replace(old, detail=detail, until=moment, rated=severity))
        else:
            driver.silence = self._record(
                Observation(facts.DRIVER_SILENT, self._who(key), moment, name, detail, rated=severity)
            )

    def _look_at_flags(
        self, driver: _DriverState, key: NodeKey, moment: Moment, name: str, register: str, fields: Mapping[str, int]
    ) -> None:
        if register not in _FAULT_FLAGS or not fields:
            return
        flags = {flag for flag in _FAULT_FLAGS[register] if fields.get(flag)}
        news = flags - driver.flags.get(register, set())
        driver.flags[register] = flags
        if register == "GSTAT" and not flags:
            driver.last_sound = moment.time
        # A driver that was just switched on has these flags too, and klippy clears them before it uses the motor.
        if not news or (register == "GSTAT" and not moment.time - driver.last_sound < _CHECKED_EVERY):
            return
        clues, words = flags_in(" ".join(f"{flag}=1" for flag in news))
        fact = facts.DRIVER_WARNING if news == {"otpw"} else facts.DRIVER_FAULT
        self._record(Observation(fact, self._who(key), moment, name, words, also=clues))
