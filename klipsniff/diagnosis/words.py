"""Times, counts and sentences, as every finding words them."""

import math
import re
from collections.abc import Sequence

from klipsniff.protocol.packets import Moment

NOBODY_ACKNOWLEDGED = "No device acknowledged the frames. Any powered board with this bit rate would do that."
NO_CAN = "This config uses no CAN bus."
RARE_FAULT = "To catch a rare fault, run `klipsniff service install` on the host."

_COMMON_NOUN = re.compile(r"(?:^|(?<=\. ))(?:the|board|a|an) ")


class LogMoment(Moment):
    """A moment that klippy.log gives. Beside a capture, `line` and `time` are the capture's."""

    log_line: int
    date: str | None
    words: str


def at(moment: Moment) -> str:
    """Empty for what the host shows, which has no line and no time."""
    if isinstance(moment, LogMoment):
        return moment.words
    if not math.isnan(moment.time):
        return f"at {moment.time:.3f} s"
    return f"at line {moment.line}" if moment.line else ""


def duration(seconds: float) -> str:
    if seconds >= 7200:
        return f"{seconds / 3600:,.1f} h"
    if seconds >= 600:
        return f"{seconds / 60:.0f} min"
    if seconds >= 100:
        return f"{seconds:.0f} s"
    if seconds >= 1:
        return f"{seconds:.1f} s"
    return f"{seconds * 1000:.0f} ms" if seconds >= 0.01 else f"{seconds * 1000:.1f} ms"


def no_wait(seconds: float) -> str:
    return f"No message had to wait in the {duration(seconds)} before."


def bit_rate(rate: float) -> str:
    return f"{rate / 1e6:g} Mbit/s" if rate >= 1e6 else f"{rate / 1e3:g} kbit/s"


def too_busy(bus: str, rate: int) -> str:
    return (
        f"{bus} carried more than {bit_rate(rate)} can. So it is faster (see --bitrate), a board is a bridge, or the "
        "capture was replayed."
    )


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def sentences(*texts: str | None) -> str:
    """Joined, and with a capital where one begins with a board that has no proper name. A name keeps its case."""
    return _COMMON_NOUN.sub(lambda match: match[0].capitalize(), " ".join(filter(None, texts)))


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def listed(items: Sequence[object], most: int = 5) -> str:
    """As in "a, b and 3 more"."""
    words = list(map(str, items[:most]))
    if len(items) > most:
        words.append(f"{len(items) - most} more")
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def uuid_list(uuids: Sequence[int]) -> str:
    return listed([f"{uuid:012x}" for uuid in uuids], 4)


def command_words(name: str) -> str:
    if name == "queue_step":
        return "a motor command"
    if name.endswith(("digital_out", "pwm_out")):
        return "a command for a heater, a fan or another pin"
    return f"the command {name}"
