"""A klippy.log written anew from what the reader understood of it. Each line keeps its number; the others are empty."""

import re
from collections.abc import Callable, Iterator

from klipsniff.printer.config import Config
from klipsniff.printer.log.dumps import DumpedBlock, DumpedMessage, block_in, step_in
from klipsniff.printer.log.grammar import OF_ONE_SHAPE, LineKind
from klipsniff.printer.log.last_words import Said
from klipsniff.printer.log.reader import Reader
from klipsniff.printer.log.tracebacks import MODULE_FOLDERS, Traceback
from klipsniff.printer.options import PIN_NAME
from klipsniff.printer.redaction.config import shared_config
from klipsniff.printer.redaction.payloads import is_shared
from klipsniff.printer.redaction.words import Redactor
from klipsniff.sources.chunks import Chunks

_NUMBER = r"-?\d{1,11}(?:\.\d{1,20})?"
_STATS_TIME = re.compile(rf"Stats {_NUMBER}:?")
_STATS_FIELD = re.compile(rf"[a-z][a-z0-9_]{{0,30}}={_NUMBER}|bus_state=[a-z]{{1,7}}")
_VERSION = re.compile(r"v?(?:\d|20\d\d)\.\d\d?(?:\.\d{1,3})?(?:-\d+-g[0-9a-f]+)?(?:-dirty)?|[0-9a-f]{7,12}\b")
_MODULE = re.compile(rf"{MODULE_FOLDERS}/[A-Z]{{0,3}}[a-z0-9_/-]+(?:\.py)?(?![\w.])")
_IDENTIFIER = re.compile(r"[a-z][a-z0-9_]{0,40}")
_PLAIN_MESSAGE = rf"{_IDENTIFIER.pattern}(?: {_IDENTIFIER.pattern}=-?\d{{1,10}})*"
_PLAIN_BLOCK = re.compile(rf"{_PLAIN_MESSAGE}(?:, {_PLAIN_MESSAGE})*")  # only names and numbers, as most are
_FREE_GROUPS = ("text", "fields", "mcu", "stepper", "foreign_date", "raised")
_MOST_SHAPES = 1000
_NUMBERS_ONLY = {
    LineKind.CONSTANTS: r"\b(?:(?:CANBUS_[A-Z]+|CLOCK_FREQ|ADC_MAX)=\d+|MCU=[a-z][a-z0-9]+)(?!\S)",
    LineKind.DUMP_CLOCK: rf"clock_est=\({_NUMBER} -?\d{{1,20}} {_NUMBER}\)",
    LineKind.FLASH_TARGET: r"(?:(?:-u|--uuid|CAN UUID) [0-9a-f]{1,16}|-d|--device|Serial Device)(?!\S)",
    LineKind.DUMP_COUNTERS: rf"\b[a-z_]+={_NUMBER}(?!\S)",
}

Wanted = Callable[[int, bool], bool]  # by a line's number, and whether it is a Stats line


def shared_log(chunks: Chunks, name: str, redactor: Redactor, wanted: Wanted | None = None) -> Chunks:
    copier = _Copier(name, redactor, wanted or (lambda *_: True))
    for chunk in chunks:
        copier.feed(chunk)
        yield b"".join(copier.written())
    copier.finish()
    yield b"".join(copier.written())


class _Copier(Reader):
    def __init__(self, name: str, redactor: Redactor, wanted: Wanted) -> None:
        super().__init__(name)
        self._redactor = redactor
        self._wanted = wanted
        self._copies: dict[int, bytes] = {}  # by line
        self._last_written = 0
        self._clean_shapes: set[bytes] = set()  # of Stats lines, without their digits

    def written(self) -> Iterator[bytes]:
        """What may yet become the last words of a print holds back the lines after it."""
        held_from = (self._last_words and self._last_words.first_line) or self.line + 2
        for number in sorted(each for each in self._copies if each < held_from):
            text = self._copies.pop(number)
            yield b"\n" * (number - self._last_written - 1) + text + b"\n"
            self._last_written = number

    def _copy(self, text: str, number: int | None = None) -> None:
        if self._wanted(number or self.line, False):
            self._copies[number or self.line] = text.encode()

    def _take_stats(self, line: bytes) -> None:
        self._traceback = None
        if not self._wanted(self.line, True):
            return
        shape = line.translate(None, b"0123456789")
        if shape not in self._clean_shapes:
            original = line
            line = self._stats_text(line.decode(errors="replace")).encode()
            if line.split() == original.split() and len(self._clean_shapes) < _MOST_SHAPES:
                self._clean_shapes.add(shape)
        self._copies[self.line] = line

    def _stats_text(self, text: str) -> str:
        time = _STATS_TIME.match(text)
        assert time
        words = [time[0]]
        owner = []
        for word in text[time.end() :].split():
            if word.endswith(":"):
                owner = [word]
            elif _STATS_FIELD.fullmatch(word):
                words += [*(f"{self._redactor.name(each[:-1])}:" for each in owner), word]
                owner = []
        return " ".join(words)

    def _take_dumped(self, line: bytes) -> None:
        text = line.decode(errors="replace")
        if block := block_in(self.line, text):
            self._copy(text.removesuffix(block.text) + self._messages_text(block))
        elif step := step_in(text):
            self._copy(step[0])

    def _messages_text(self, block: DumpedBlock) -> str:
        if _PLAIN_BLOCK.fullmatch(block.text):
            return block.text
        messages = (each for each in block.messages() if _IDENTIFIER.fullmatch(each.name))
        return ", ".join(" ".join([each.name, *self._params(each)]) for each in messages)

    def _params(self, message: DumpedMessage) -> Iterator[str]:
        for name, value in message.params.items():
            if not _IDENTIFIER.fullmatch(name):
                continue
            if isinstance(value, bytes):
                yield f"{name}={value if is_shared(message.name, len(value)) else b''!r}"
            elif isinstance(value, int) or re.fullmatch(PIN_NAME, value):
                yield f"{name}={value}"
            elif name == "static_string_id":
                yield f"{name}={self._redactor.error(value)}"

    def _take_last_words(self, said: Said) -> None:
        self._copy(self._redactor.error(said.text.decode(errors="replace")), said.line)

    def _take_outdated(self, name: str) -> None:
        self._copy(f"{self._redactor.name(name)}: Current version ?")

    def _take_config(self, config: Config, first_line: int) -> None:
        lines = shared_config(config, self._redactor)[: self.line - first_line]
        for number, text in enumerate(lines, first_line):
            self._copy(text, number)
        if first_line + len(lines) <= self.line:
            self._copy("=" * 23, first_line + len(lines))

    def _read_traceback(self, traceback: Traceback, line: bytes) -> None:
        was_chained = traceback.chained
        super()._read_traceback(traceback, line)
        module = next((name for name, number in traceback.modules.items() if number == self.line), "")
        if traceback.line == self.line:
            kind = self._redactor.exception(traceback.kind)
            self._copy(f"{kind}: {self._redactor.error(traceback.words)}".rstrip(": "))
        elif _MODULE.fullmatch(module):
            self._copy(f'  File "klippy/{self._redactor.anonymous(module)}", line')
        elif traceback.chained and not was_chained:
            self._copy("During handling of the above exception, another exception occurred:")

    def _take_known(self, kind: LineKind, match: re.Match[str]) -> None:
        super()._take_known(kind, match)
        text = match[0]
        groups = [name for name in _FREE_GROUPS if match.groupdict().get(name)]
        if "text" in groups and match.start("text") <= match.start("mcu" if "mcu" in groups else "text") < match.end(
            "text"
        ):
            groups = ["text"]  # the board's name is part of it
        for name in sorted(groups, key=match.start, reverse=True):
            text = text[: match.start(name)] + self._group(kind, name, match[name]) + text[match.end(name) :]
        self._copy(text.removesuffix(" / ") + ")" if text.endswith(" / ") else text)  # the compilers follow there

    def _group(self, kind: LineKind, name: str, text: str) -> str:
        if name in ("mcu", "stepper"):
            return self._redactor.name(text)
        if name == "foreign_date":
            return "?"
        if name == "raised":
            return ""
        if kind in _NUMBERS_ONLY:
            return " ".join(re.findall(_NUMBERS_ONLY[kind], text))
        if kind in (LineKind.VERSION, LineKind.LOADED, LineKind.KERNEL):
            version = _VERSION.match(text)
            return version[0] if version else "?"
        if kind is LineKind.PLUG_INS:
            return self._redactor.anonymous(", ".join(_MODULE.findall(text)))
        return text if kind in OF_ONE_SHAPE else self._redactor.error(text)
