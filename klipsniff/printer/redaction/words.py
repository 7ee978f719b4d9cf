"""Keep of an error only what is known to be safe: the catalogue's words, and what their slots allow.

Of an error that the catalogue lacks, only the plain words at its start stay.
"""

import re
import socket
from collections.abc import Iterable
from functools import cache
from typing import Self

from klipsniff.printer.catalogue import DEEPEST_ERROR, HIDDEN, entries, outermost, split_exception
from klipsniff.printer.host import machine
from klipsniff.printer.log.grammar import LINES
from klipsniff.printer.options import PIN_NAME, PLACEHOLDER

_OTHER_WORDS = (
    "pi host root klipper kalico linux can0 can1 extruder fan bed stepper temp max min "
    "UART USB UUID ID GSTAT DRV_STATUS IFCNT GCONF CHOPCONF IOIN MSCNT IHOLD_IRUN SLAVECONF PWMCONF TPOWERDOWN "
    "TPWMTHRS TCOOLTHRS SGTHRS COOLCONF GLOBALSCALER FIRMWARE_RESTART RESTART SAVE_CONFIG BED_MESH_CALIBRATE "
    "PAUSE RESUME CANCEL_PRINT PRINT_START PRINT_END START_PRINT END_PRINT CONNECT SEND_BLOCK REQUEST_BLOCK COMPLETE "
    "NACK START_NACK START_READ_NACK BUS_TIMEOUT RAW_RANGE OVERFLOW MONITOR SENSOR_REPORTS_ERROR I2C_STATUS_ERROR "
    "I2C_DATA_ERROR INVALID_READ_DATA BME280 BME680 BMP180 HTU21D LM75 NoneType"
)
_PLAIN_WORD = r"[A-Z]?[a-z]{1,16}(?:-[a-z]{1,12})?"
_NUMBER = r"[-+]?\d{1,6}(?:\.\d{1,17})?"
_NAME = re.compile(
    "|".join(
        (
            _PLAIN_WORD,
            _NUMBER,
            r"_{0,2}[a-z]{1,16}\d{0,4}(?:_{1,2}[a-z]{0,16}\d{0,2}){1,6}",  # an option, or a name in Python
            r"(?:tmc|adxl|lis|ldc|mpu|max|can|spi|i2c|extruder|z|stm32|rp)[a-z]?\d{1,4}(?:[a-z]{1,2}\d{0,2})?",
            r"[a-z0-9_-]{1,30}\.(?:cfg|log)",
            rf"[A-Z]|[!^~]*(?:{PIN_NAME})",
        )
    )
)
_PYTHONS_EXCEPTION = re.compile(
    r"(?:[a-z0-9_]{1,16}\.){0,4}(?:(?:[A-Z]{1,5}[a-z]{2,12}){0,4}(?:[eE]rror|Exception|Exit)|OSError)(?:: )?"
)
_LEADING_WORD = re.compile(r" ?(?P<word>\w+(?:[-.,]\w+)*)(?:[.,!?]?(?= |$)|(?=[:=]))")
_SECRETS_NAME = re.compile(r"pass|pwd|token|key|secret|auth|bearer|user|login|ssid|psk|code|pin\b", re.I)
_DRIVERS_FLAGS = re.compile(
    r"(?:GSTAT|DRV_STATUS|READRSP@RDSEL2): +[0-9a-f]{8}"
    r"(?: [a-z0-9_]{1,16}=\d{1,10}(?:\((?:[A-Z][a-z]{1,12}_?[AB]?){1,4}[!?]?\))?)*"
)
_SHARED_PORT = re.compile(r"/tmp/klipper_host_mcu|/dev/(?:tty[A-Z]{1,4}|serial)\d{1,2}")
_BUILD_HOST = re.compile(r"-\d{8}_\d{6}-[^\s'\")]*")
_FOLDERS = re.compile(
    r"(?<![^\s(`'\"=])(?:/(?! |(?:etc|dev|tmp/klipper_host)\b)(?:[^/:`\"]+/)+|[A-Z]:\\(?:[^\\:`\"]+\\)+)"
)
_NO_NAME = re.compile(r"://|\S@\S|(?<!\S)~?/\w|\d\.\d+\.\d|.{81}")  # a URL, an address or a path
_WORDS_OF_A_NAME = 3  # as in "bed_mesh my profile"
_MOST_UNKNOWN = 1000


@cache
def _klippers_words() -> frozenset[str]:
    """A user or a host with such a name is not given away by it, and the log needs the word."""
    texts = [*(line for _, line in LINES), *(text for entry in entries() for text in entry.texts)]
    return frozenset({*re.findall(r"(?<!\\)[A-Za-z]\w+", " ".join(texts)), *_OTHER_WORDS.split()})


class Redactor:
    def __init__(self, private_names: Iterable[str]) -> None:
        """`private_names`: those of the user and of the host."""
        common = {word.lower() for word in _klippers_words()}
        own = sorted({name for name in private_names if len(name) > 1 and name.lower() not in common}, reverse=True)
        # A name that a dot and a digit follow is the start of a version, as in v0.13.0.
        either = "|".join(map(re.escape, own)) or "(?!)"
        self._private_name = re.compile(rf"(?<![a-z0-9])(?:{either})(?![a-z0-9]|\.\d)", re.I)
        self._known = set(_klippers_words())
        self.unknown_texts: dict[str, None] = {}  # what it has kept of errors that the catalogue lacks

    @classmethod
    def for_this_machine(cls, other_names: Iterable[str] = ()) -> Self:
        host = socket.gethostname()
        return cls([machine.user(), machine.home().name, host, host.partition(".")[0], *other_names])

    def name(self, name: str) -> str:
        """Of a board or a section. These are shared, so from here on they may stand in an error too."""
        shared = "hidden" if _NO_NAME.search(name) else self.anonymous(name)
        self._known.update(shared.split())
        return shared

    def anonymous(self, text: str) -> str:
        """Only the names of the user and of the host are taken out."""
        return self._private_name.sub("anon", text)

    def error(self, text: str, depth: int = 0) -> str:
        """Words of klippy, of a plug-in or of Python."""
        indent = text[: len(text) - len(text.lstrip())]
        text = text.strip()
        if depth < DEEPEST_ERROR and (found := outermost(text)):
            for kind, start, end in reversed(found[1]):
                value = text[start:end]
                kept = self.error(value, depth + 1) if kind == "error" else self._slot(kind, value)
                text = text[:start] + kept + text[end:]
            return indent + text
        raised, words = split_exception(text)
        if raised and depth < DEEPEST_ERROR:
            return f"{indent}{self.exception(raised[:-2])}: {self.error(words, depth + 1)}"
        return indent + self._unknown(self.anonymous(text))

    def exception(self, kind: str) -> str:
        """Python's name for one."""
        return self.anonymous(kind) if _PYTHONS_EXCEPTION.fullmatch(kind) else "Exception"

    def names(self, text: str) -> str:
        """Text that is klipsniff's own, or names from the config. A word stays if it has the shape of one."""
        kept = re.sub(r"[^\s'\"`()\[\],;]+", lambda word: self._word(word[0]), self.anonymous(text))
        return re.sub(r"\(hidden\)(?: \(hidden\))+", HIDDEN, kept)

    def _word(self, text: str) -> str:
        word = text.rstrip(".:!?")
        parts = filter(None, word.lstrip("-").split(":", 1))  # as in --listen, or EBBCan:PA10
        is_name = all(part in self._known or _NAME.fullmatch(part) for part in parts)
        return text if is_name else HIDDEN + text[len(word) :]

    def _slot(self, kind: str, value: str) -> str:
        match kind:
            case _ if value in ("", HIDDEN):
                return value
            case "board":
                return self.name(value)
            case "name" if len(value.split()) <= _WORDS_OF_A_NAME:
                return self.names(value)
            case "number" | "numbers" if not re.search(r"(?<![\d.])\d{7}|\.\d+\.", value):
                return value
            case "command" if value in self._known or re.fullmatch(r"[GMT]\d{1,3}", value):
                return value
            case "file" if re.fullmatch(r"[a-z0-9_-]{1,40}\.cfg", name := value.rpartition("/")[2]):
                return self.anonymous(name)
            case "port" if _SHARED_PORT.fullmatch(value):
                return value
            case "port" if value.startswith("/dev/serial/") and re.search(PLACEHOLDER, value):
                return "/dev/serial/by-id/<example>"
            case "flags" if flags := _DRIVERS_FLAGS.match(value):
                return flags[0]
        return HIDDEN

    def _unknown(self, text: str) -> str:
        end = 0
        while (word := _LEADING_WORD.match(text, end)) and self._is_plain(word["word"]):
            end = word.end()
            if _SECRETS_NAME.search(word["word"]):
                break
        if end and len(self.unknown_texts) < _MOST_UNKNOWN:
            self.unknown_texts[text[:end]] = None
        return text if end == len(text) else f"{text[:end]} {HIDDEN}".lstrip()

    def _is_plain(self, word: str) -> bool:
        return word in self._known or bool(re.fullmatch(rf"{_PLAIN_WORD}|\d{{1,3}}(?:\.\d{{1,3}})?", word))


def without_build_host(text: str) -> str:
    """A firmware's version ends in the name of the host that built it, if its source had been changed."""
    return _BUILD_HOST.sub("", text)


def own_sentence(text: str) -> str:
    """One of klipsniff's own, which may name a file that it read or a firmware's version."""
    return _FOLDERS.sub("", without_build_host(text))
