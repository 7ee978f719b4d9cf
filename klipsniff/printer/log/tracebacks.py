"""Python's tracebacks in a log: the exception, and the modules that it came through."""

import re
from dataclasses import dataclass, field

from klipsniff.printer.catalogue import EXCEPTION, LONGEST_ERROR

MODULE_FOLDERS = r"(?:extras|plugins|kinematics)"  # of klippy/; a plug-in goes into one of these

_FRAME = re.compile(rf'File "[^"]*/(?P<module>{MODULE_FOLDERS}/[\w/-]{{1,80}}\.py)", line')
_EXCEPTION = re.compile(rf"(?P<kind>{EXCEPTION})(?:: ?(?P<words>.*))?$")
_CODED = re.compile(r'\{"code": ?"key\d+", ?"msg": ?"([^"]+)"')  # Creality wraps the words in JSON
_CHAINED = (b"During handling of the above", b"The above exception was")
_MOST_LINES = 2000
_MOST_MODULES = 20


@dataclass(eq=False)
class Traceback:
    heading_line: int  # of the line before it
    line: int = 0  # of the exception; 0 until that is read
    kind: str = ""
    words: str = ""
    modules: dict[str, int] = field(default_factory=dict)  # those in MODULE_FOLDERS, innermost last, with a line
    chained: bool = False  # another exception was raised while this one was handled

    @property
    def exception(self) -> str:
        """Klipper's own errors are written for people, and need no kind."""
        own = self.kind.lower().endswith((".error", "commanderror")) or self.kind in ("error", "Error")
        return self.words if own and self.words else ": ".join(filter(None, (self.kind, self.words)))

    def read(self, number: int, line: bytes) -> bool:
        """Returns whether more of it may follow."""
        if self.line and not self.chained:
            self.chained = line.startswith(_CHAINED)
            return self.chained or (not line and number == self.line + 1)
        text = line[:LONGEST_ERROR].decode(errors="replace")
        if (frame := _FRAME.match(text)) and len(self.modules) < _MOST_MODULES:
            self.modules.pop(frame["module"], None)
            self.modules[frame["module"]] = number
        elif exception := _EXCEPTION.match(text):
            self.line = number
            self.chained = False
            self.kind = exception["kind"]
            words = exception["words"] or ""
            coded = _CODED.match(words)
            self.words = coded[1] if coded else words
        return number < self.heading_line + _MOST_LINES
