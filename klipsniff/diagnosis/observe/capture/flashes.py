"""Follow a Katapult flash: what was written and read back, and where it stumbled."""

import zlib
from dataclasses import dataclass, field, replace

import numpy as np

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.diagnosis.observe.capture.context import Context, Detector
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.diagnosis.words import plural, uuid_list
from klipsniff.measurements.meters import Measured
from klipsniff.measurements.timeline import when
from klipsniff.protocol.admin import Params
from klipsniff.protocol.katapult import KatapultMessage, decode_katapult
from klipsniff.protocol.packets import (
    Kind,
    Moment,
    NodeKey,
    uuid_text,
)

_MOST_UNREACHED = 100
_FLASHTOOL_WAITS = 6.0  # longer than the flash tool waits for any reply


@dataclass
class _Request:
    message: KatapultMessage
    first: Moment
    tries: int = 1
    refusal: str | None = None

    @property
    def step(self) -> str:
        address = self.message.params.get("address")
        return self.message.name if address is None else f"{self.message.name} at address 0x{int(address):08x}"


@dataclass
class Flash:
    key: NodeKey
    start: Moment
    end: Moment
    uuid: str | None
    device: Params = field(default_factory=dict)  # the reply to connect
    written: dict[int, int] = field(default_factory=dict)  # address -> checksum of the data
    verified: set[int] = field(default_factory=set)
    retries: int = 0
    outcome: str = "unfinished"  # or complete, or failed
    waiting: _Request | None = None
    last_step: _Request | None = None
    ended_writing: bool = False

    @property
    def is_verified(self) -> bool:
        return self.outcome == "complete" and bool(self.verified)


class Flashes(Detector):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._unreached: list[tuple[Flash, Observation]] = []
        self._open: dict[NodeKey, Flash] = {}

    def feed(self, measured: Measured) -> None:
        batch = measured.batch
        packets = measured.batch.packets
        for row in np.flatnonzero(packets.kind == Kind.KATAPULT).tolist():
            key = packets.key(row)
            now = batch.moment(row)
            message = decode_katapult(packets.raw[row])
            flash = self._open.get(key)
            anew = flash and message.name == "connect" and (flash.last_step or flash.outcome != "unfinished")
            if flash and (anew or when(now) - when(flash.end) > _FLASHTOOL_WAITS):
                self._close(flash, abandoned=True)
            if key not in self._open:
                self._open[key] = Flash(key, now, now, uuid_text(int(packets.uuid[row])))
                self._context.flashes.append(self._open[key])
            flash = self._open[key]
            flash.end = now
            (self._reply if packets.from_node[row] else self._request)(flash, message, now)
        for flash in list(self._open.values()):
            if when(self._context.timeline.now) - when(flash.end) > _FLASHTOOL_WAITS:
                self._close(flash, abandoned=True)
        if self._unreached:
            self._context.later(self._context.timeline.now, self._review_unreached, seconds=0)

    def finish(self) -> None:
        for flash in list(self._open.values()):
            self._close(flash, abandoned=False)
        self._context.later(self._context.timeline.now, self._review_unreached, seconds=0)

    def _request(self, flash: Flash, message: KatapultMessage, now: Moment) -> None:
        waiting = flash.waiting
        if waiting and waiting.message == message:
            waiting.tries += waiting.refusal != "busy"
            return
        # One unanswered try that the tool then goes on from was answered where the capture did not see it.
        if waiting and (waiting.tries > 1 or waiting.refusal):
            self._unanswered(flash, waiting)
        flash.waiting = _Request(message, now)
        if message.name == "complete" and flash.outcome == "unfinished":
            self._conclude(flash, now)

    def _conclude(self, flash: Flash, now: Moment) -> None:
        """flashtool sends `complete` however far it got, and the node may start its firmware before it replies."""
        if self._context.holes[flash.key.bus].touch_lines(flash.start.line, now.line) or flash.ended_writing:
            flash.outcome = "complete"
        elif flash.written:
            self._abandoned(flash, now)
        elif flash.device:
            self._fail(
                flash, now, "Katapult answered, but flashtool gave up before writing anything.", facts.FLASH_GIVEN_UP
            )
        else:
            flash.outcome = "complete"  # the capture began after its writing

    def _reply(self, flash: Flash, message: KatapultMessage, now: Moment) -> None:
        request = flash.waiting
        params = message.params
        if message.name != "ack":
            if request:
                request.refusal = message.name
            return
        if params["command"] == "connect":
            flash.device = params
        if not request or params["command"] != request.message.name:
            return
        flash.waiting = None
        flash.last_step = request
        if request.tries > 1 and flash.outcome != "failed":
            flash.retries += 1
            reply = f"Katapult answered {request.refusal}." if request.refusal else "Katapult did not answer."
            detail = f"The step was {request.step}. {reply} The repeat worked, so the firmware is not harmed."
            who = self._who(flash.key)
            tries = f"{request.tries} tries"
            self._record(Observation(facts.FLASH_RETRIED, who, request.first, tries, detail, until=now))
        address = int(params.get("address", 0))
        if params["command"] == "get_canbus_id":
            flash.uuid = str(params.get("uuid", flash.uuid))
        elif params["command"] == "send_block":
            flash.written[address] = _checksum(request.message.params)
        elif params["command"] == "request_block" and address in flash.written:
            if flash.written[address] == _checksum(params):
                flash.verified.add(address)
            else:
                detail = f"The step {request.step} read back other data than was written."
                self._fail(flash, now, detail, facts.FLASH_READ_BACK_WRONG)
        elif params["command"] == "eof":
            flash.ended_writing = True

    def _unanswered(self, flash: Flash, request: _Request) -> None:
        if request.message.name == "complete":
            return
        attempts = plural(request.tries, "attempt")
        if request.refusal == "nack":
            detail = f"The step {request.step} left the host whole, but reached Katapult damaged in {attempts}."
            self._fail(flash, request.first, detail, facts.FLASH_BLOCK_DAMAGED)
        elif request.refusal == "error":
            detail = f"Katapult refused the step {request.step} in {attempts}."
            self._fail(flash, request.first, detail, facts.FLASH_BLOCK_REFUSED)
        elif request.message.name != "connect":
            self._fail(flash, request.first, f"The step {request.step} got no answer in {attempts}.")
        else:
            failed = self._fail(flash, request.first, f"No bootloader answered in {attempts}. Nothing was written.")
            if failed and len(self._unreached) < _MOST_UNREACHED:
                self._unreached.append((flash, failed))

    def _review_unreached(self) -> None:
        """A query, before or after, may show why no bootloader answered."""
        for index, (flash, old) in enumerate(self._unreached):
            answers = self._context.presence.answers[flash.key.bus]
            own = answers.get(int(flash.uuid, 16)) if flash.uuid else None
            others = tuple(uuid for uuid, application in answers.items() if application == "Katapult")
            if own not in (None, "Katapult"):
                detail = "The board answers as Klipper, so it never entered its bootloader. Nothing was written."
                new = replace(old, detail=detail, also=(facts.NO_BOOTLOADER,))
            elif flash.uuid and own is None and others:
                detail = f"That uuid never answers, but uuid {uuid_list(others)} answers as Katapult."
                new = replace(old, detail=detail, also=(facts.WRONG_UUID,))
            else:
                continue
            if new.detail != old.detail:
                self._unreached[index] = flash, self._amend(old, new)

    def _close(self, flash: Flash, abandoned: bool) -> None:
        """`abandoned`: the capture went on without it, and did not merely end."""
        del self._open[flash.key]
        waiting = flash.waiting
        if waiting and (abandoned or waiting.tries > 1 or waiting.refusal == "error"):
            self._unanswered(flash, waiting)
        elif abandoned and flash.written and flash.outcome == "unfinished":
            self._abandoned(flash, flash.end)

    def _abandoned(self, flash: Flash, now: Moment) -> None:
        last = flash.last_step.step if flash.last_step else "its last step"
        self._fail(flash, now, f"The host sent nothing more after {last}.", facts.FLASH_ABANDONED)

    def _fail(self, flash: Flash, now: Moment, detail: str, *clues: Fact) -> Observation | None:
        if flash.outcome == "failed":
            return None
        flash.outcome = "failed"
        who = self._who(flash.key)
        return self._record(Observation(facts.FLASH_FAILED, who, now, str(who), detail, also=clues, ends=Ends.FLASH))


def _checksum(params: Params) -> int:
    return zlib.crc32(str(params.get("data", "")).encode())
