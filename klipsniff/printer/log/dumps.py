"""The last blocks of an MCU, as klippy prints them at a shutdown."""

import codecs
import math
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from klipsniff.clock_wrap import nearest_way_round
from klipsniff.printer.log.stats import number

_BLOCK = re.compile(r"(Sent|Receive:) \d+ (\d{1,10}\.\d+) (\d{1,10}\.\d+) (\d{1,2}): seq: 1([0-9a-f]), (.*)")
_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_MESSAGE = re.compile(rf"([#\w]+)((?:=b?(?:{_QUOTED})|[^,]|,(?! ))*+)")
# A label may hold spaces, so it runs to the next parameter.
_PARAM = re.compile(rf" (\w+)=(?:(-?\d{{1,10}})(?= \w+=|$)|b?({_QUOTED})|(.*?)(?= \w+=|$))")
_ESTIMATE = re.compile(r"clock_est=\((\S+) (\S+) (\S+)\)")
_STEP = re.compile(r"queue_step \d+: t=(\d{1,19}) p=-?\d+ i=(\d{1,10}) c=-?(\d{1,10}) a=(-?\d{1,10})")
_MOST_LINES = 20_000

Value = int | str | bytes


class DumpedMessage(NamedTuple):
    name: str
    params: dict[str, Value]


class DumpedBlock(NamedTuple):
    line: int
    time: float
    from_mcu: bool
    length: int
    seq: int
    text: str

    def messages(self) -> list[DumpedMessage]:
        if self.text.startswith("#output "):
            return [DumpedMessage("output", {"text": self.text.removeprefix("#output ")})]
        return [
            DumpedMessage(name, {match[1]: _value(match) for match in _PARAM.finditer(rest)})
            for name, rest in _MESSAGE.findall(self.text)
        ]


def block_in(line: int, text: str) -> DumpedBlock | None:
    if not (match := _BLOCK.match(text)):
        return None
    sent = match[1] == "Sent"
    return DumpedBlock(line, float(match[3 if sent else 2]), not sent, int(match[4]), int(match[5], 16), match[6])


def step_in(text: str) -> re.Match[str] | None:
    return _STEP.match(text)


def _value(match: re.Match[str]) -> Value:
    if match[3] is None:
        return match[4] if match[2] is None else int(match[2])
    escapes = re.sub(r"(\\x[0-9a-f]{2}|\\[\\'\"nrt])|\\", r"\1", match[3][1:-1])
    return codecs.decode(escapes.encode("ascii", "replace"), "unicode_escape").encode("latin-1")


@dataclass(eq=False)
class Dump:
    """It is kept packed, since a log can hold thousands and few are looked at."""

    mcu: str
    line: int
    reason: str
    time: float = math.nan  # of its latest block
    counters: dict[str, float] = field(default_factory=dict)  # as in Stats
    _estimate: tuple[float, float, float] = (math.nan, math.nan, math.nan)  # a time, the clock then, and its rate
    _lines: list[bytes] = field(default_factory=list)
    _packed: bytes = b""

    def read_estimate(self, text: str) -> None:
        if match := _ESTIMATE.search(text):
            self._estimate = number(match[1]), number(match[2]), number(match[3]) or math.nan

    def read_counters(self, text: str) -> None:
        self.counters = {name: number(value) for name, value in re.findall(r"(\w+)=(\S+)", text)}

    def keep(self, line_number: int, line: bytes) -> None:
        if len(self._lines) < _MOST_LINES:
            self._lines.append(b"%d %b" % (line_number, line))

    def close(self) -> None:
        self._packed = zlib.compress(b"\n".join(self._lines), 1)
        self._lines = []

    def mentions(self, names: Sequence[str]) -> bool:
        text = zlib.decompress(self._packed)
        return any(name.encode() in text for name in names)

    def lines(self) -> list[tuple[int, str]]:
        parts = (each.partition(" ") for each in zlib.decompress(self._packed).decode(errors="replace").split("\n"))
        return [(int(line), text) for line, _, text in parts if text]

    def blocks(self) -> list[DumpedBlock]:
        """In order of time. Of those sent, klippy lists only the ones that were acknowledged."""
        return list(_blocks_of(self))

    def step_clocks(self) -> dict[tuple[int, int, int], int | None]:
        """When each `queue_step` was due, by its interval, count and add; None where several are alike."""
        found: dict[tuple[int, int, int], int | None] = {}
        for match in filter(None, (step_in(text) for _, text in self.lines())):
            step = int(match[2]), int(match[3]), int(match[4])
            found[step] = None if step in found else int(match[1])
        return found

    def lead(self, time: float, clock: int) -> float:
        """Seconds from `time` until the MCU's clock has these low 32 bits."""
        then, ticks, rate = self._estimate
        return nearest_way_round(clock - ticks - (time - then) * rate) / rate


@lru_cache(maxsize=8)  # several detectors look at one shutdown
def _blocks_of(dump: Dump) -> tuple[DumpedBlock, ...]:
    blocks = filter(None, (block_in(line, text) for line, text in dump.lines()))
    return tuple(sorted(blocks, key=lambda block: block.time))
