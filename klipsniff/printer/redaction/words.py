"""Take private things out of an error's own words.

A word stays only if it has a shape that no secret has: a plain word, a small number, a pin, a name from the config.
URLs, addresses, paths and keys have none of these shapes, so they need no list of their own.
"""

import re
import socket
from collections.abc import Iterable
from typing import Self

from klipsniff.printer.host import machine
from klipsniff.printer.log.grammar import LINES
from klipsniff.printer.options import PIN_NAME, PLACEHOLDER

HIDDEN = "(hidden)"

_OTHER_WORDS = (
    "pi host root klipper kalico linux can0 can1 extruder fan bed timer close stepper temp max min missed next "
    "ADC I2C SPI UART USB UUID PWM GPIO DS18B20 ID GSTAT DRV_STATUS IFCNT GCONF CHOPCONF IOIN MSCNT IHOLD_IRUN "
    "SLAVECONF PWMCONF TPOWERDOWN TPWMTHRS TCOOLTHRS SGTHRS COOLCONF GLOBALSCALER FIRMWARE_RESTART RESTART SAVE_CONFIG "
    "PAUSE RESUME CANCEL_PRINT PRINT_START PRINT_END START_PRINT END_PRINT CONNECT SEND_BLOCK REQUEST_BLOCK"
)
# Klipper's own words. A user or a host with such a name is not given away by it, and the log needs the word.
_KLIPPERS_WORDS = {*re.findall(r"(?<!\\)[A-Za-z]\w+", " ".join(line for _, line in LINES)), *_OTHER_WORDS.split()}
_HARMLESS_WORD = re.compile(
    "|".join(
        (
            r"[A-Z]?[a-z]{0,16}(?:['-][a-z]{1,12}){0,2}",
            r"_{0,2}[a-z]{1,16}\d{0,4}(?:_{1,2}[a-z]{0,16}\d{0,2}){1,6}",  # an option, or a name in Python
            r"(?:tmc|adxl|lis|ldc|mpu|max|can|spi|i2c|extruder|utf-?|python|jinja|stm32|rp)[a-z]?\d[a-z0-9]{0,7}",
            r"(?:[a-z0-9_]{1,16}\.){0,4}(?:(?:[A-Z]{1,5}[a-z]{2,12}){0,4}(?:[eE]rror|Exception|Exit|Type)|OSError)",
            r"[a-z0-9_-]{1,30}\.(?:cfg|py)",
            r"[-+]?\d{1,6}(?:\.\d{1,17})?|%[a-z.*]{1,3}|[GMT]\d{1,3}|[-*+&|/#]",
            rf"[!^~]*(?:{PIN_NAME})",
        )
    )
)
_SECRETS_NAME = r"(?i:\w*(?:pass(?:word|wd|code)?|pwd|token|key|secret|auth\w*|bearer|user(?:name)?|login|ssid|psk))"
# What a quotation follows, or is followed by, where it is a name in Klipper's own errors or in Python's.
_BEFORE_A_NAME = (
    r"(?:[Oo]ption|[Ss]ection|named?|module|attribute|sensor|TMC|uart|spi|obtain|wait for|template|evaluating|"
    r"constant|description|file|Pin|object) "
)
_AFTER_A_NAME = r" (?:object|is undefined)"
_QUOTATION = r"""(?<!\w)[bu]?(?:'[^']*(?:'|$)|"[^"]*(?:"|$))"""
_PARTS = re.compile(
    "|".join(
        (
            r"(?P<board>(?:MCU|mcu|chip name) '[\w .-]{1,40}')",
            r"(?P<port>(?:/tmp/klipper_host_mcu|/dev/(?:tty[A-Z]{1,4}|serial)\d{1,2})(?![\w/]))",
            rf"(?P<example>/dev/serial/[^\s:']*(?:{PLACEHOLDER})[^:']*)",
            r"(?P<private>\S*(?:://|@)\S*|(?<![\w.])(?:~|[A-Z]:)?[/\\]\w.*?(?=['\"]|: | does not|$))",
            rf"(?P<label>\b{_SECRETS_NAME}['\"]?(?: ?[=:] ?| is | (?=\S*\d)))(?:[Bb]earer )?\S+",
            r"(?P<setting>(?<==)(?!-?[\d.]{1,8}(?![^\s,)])|%)[^\s,)]+)",
            rf"(?P<name>{_BEFORE_A_NAME}'[^']*'|'[\w ]{{1,40}}'(?={_AFTER_A_NAME})|\"[GM]\d{{1,3}}\")",
            rf"(?P<quotation>{_QUOTATION})",
            r"(?P<word>[^\s'\"`()\[\]{},;=<>]+(?:'[a-z]\b)?)",
        )
    )
)
_DRIVERS_ERROR = re.compile(
    r"TMC '\w{1,40}' reports error: (?:GSTAT|DRV_STATUS|READRSP@RDSEL2): +[0-9a-f]{8}"
    r"(?: [a-z0-9_]{1,16}=\d{1,10}(?:\((?:[A-Z][a-z]{1,12}_?[AB]?){1,4}[!?]?\))?)*"
)
# A macro chooses these words, and a template's error quotes its line.
_OF_A_MACRO = (
    (re.compile(r"(Shutdown due to )(?!(?:M112 command|webhooks request|kill button)$).*"), r"\1a macro"),
    (re.compile(r"(Error (?:evaluating|loading template) '[^']*'.*?(?:CommandError|line \d+)).*"), r"\1"),
)
_BUILD_HOST = re.compile(r"-\d{8}_\d{6}-[^\s'\")]*")
_FOLDERS = re.compile(
    r"(?<![^\s(`'\"=])(?:/(?! |(?:etc|dev|tmp/klipper_host)\b)(?:[^/:`\"]+/)+|[A-Z]:\\(?:[^\\:`\"]+\\)+)"
)
_NO_NAME = re.compile(r"://|\S@\S|(?<!\S)~?/\w|\d\.\d+\.\d|.{81}")  # a URL, an address or a path


class Redactor:
    def __init__(self, private_names: Iterable[str]) -> None:
        """`private_names`: those of the user and of the host."""
        common = {word.lower() for word in _KLIPPERS_WORDS}
        own = sorted({name for name in private_names if len(name) > 1 and name.lower() not in common}, reverse=True)
        # A name that a dot and a digit follow is the start of a version, as in v0.13.0.
        either = "|".join(map(re.escape, own)) or "(?!)"
        self._private_name = re.compile(rf"(?<![a-z0-9])(?:{either})(?![a-z0-9]|\.\d)", re.I)
        self._known = set(_KLIPPERS_WORDS)

    @classmethod
    def for_this_machine(cls, other_names: Iterable[str] = ()) -> Self:
        host = socket.gethostname()
        return cls([machine.user(), machine.home().name, host, host.partition(".")[0], *other_names])

    def name(self, name: str) -> str:
        """Of a board or a section. These are shared, so from here on they may stand in an error too."""
        shared = "hidden" if _NO_NAME.search(name) else self._private_name.sub("anon", name)
        self._known.update(shared.split())
        return shared

    def error(self, text: str) -> str:
        """Words of klippy, of a plug-in or of Python."""
        text = self._private_name.sub("anon", text)
        if driver := _DRIVERS_ERROR.match(text):
            return driver[0]
        for pattern, replacement in _OF_A_MACRO:
            text = pattern.sub(replacement, text)
        return re.sub(r"\(hidden\)(?: \(hidden\))+", HIDDEN, _PARTS.sub(self._part, text))

    def anonymous(self, text: str) -> str:
        """Only the names of the user and of the host are taken out."""
        return self._private_name.sub("anon", text)

    def _part(self, match: re.Match[str]) -> str:
        text = match[0]
        match match.lastgroup:
            case "board" | "port":
                return text
            case "example":
                return "/dev/serial/by-id/<example>"
            case "label":
                return match["label"] + HIDDEN
            case "name":
                return re.sub(r"[^\s'\"]+", lambda word: self._word(word[0]), text)
            case "quotation":
                return f"{text[-1]}{HIDDEN}{text[-1]}" if text[-1] in "'\"" else HIDDEN
            case "word":
                return self._word(text)
        return HIDDEN

    def _word(self, text: str) -> str:
        word = text.rstrip(".:!?")
        parts = word.split(":", 1)  # as in EBBCan:PA10
        harmless = all(part in self._known or _HARMLESS_WORD.fullmatch(part) for part in parts)
        return text if harmless else HIDDEN + text[len(word) :]


def without_build_host(text: str) -> str:
    """A firmware's version ends in the name of the host that built it, if its source had been changed."""
    return _BUILD_HOST.sub("", text)


def own_sentence(text: str) -> str:
    """One of klipsniff's own, which may name a file that it read or a firmware's version."""
    return _FOLDERS.sub("", without_build_host(text))
