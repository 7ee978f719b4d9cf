"""What klippy wrote just before it left a print, where the grammar does not know it."""

import re
from collections import deque
from typing import NamedTuple

# What Klipper and the usual macros say in the course of a sound print. A reply begins with its module's name.
_ROUTINE = re.compile(
    rb"\s|Heater \S+ (?:approaching|within range|no longer)|[a-z_]+\d*: "
    rb"|(?:max_(?:velocity|accel)|minimum_cruise|square_corner|pressure_advance|shaper_type|stepper_z)\w*(?::| =) "
    rb"|probe at |Result is z=|webhooks|Filament Sensor |Unknown command:|Run Current: |Retries: |Making the following"
    rb"|Mesh Bed Leveling Complete|Bed Mesh state|Print(?:er not homed| already paused| is not paused)"
    rb"|Extruder not hot enough|Excluding object|Excluded objects|Neopixel update"
)
_MOST_IN_A_SECOND = 30
_MOST_SHAPES = 1000
_STATS_BEFORE_LEAVING = 2  # on_error_gcode runs between the error and the end of the print


class Said(NamedTuple):
    line: int
    text: bytes


class LastWords:
    def __init__(self) -> None:
        self._seconds: deque[deque[Said]] = deque([deque(maxlen=_MOST_IN_A_SECOND)])
        self._chatter: set[bytes] = set()  # lines that the print went on after, without their digits

    @property
    def first_line(self) -> int | None:
        """Of those that may yet turn out to be its last words."""
        return next((second[0].line for second in self._seconds if second), None)

    def add(self, line: int, text: bytes) -> None:
        if text and not _ROUTINE.match(text) and _shape(text) not in self._chatter:
            self._seconds[-1].append(Said(line, text))

    def next_second(self) -> None:
        self._seconds.append(deque(maxlen=_MOST_IN_A_SECOND))
        if len(self._seconds) > _STATS_BEFORE_LEAVING + 1:
            old = self._seconds.popleft()
            if len(self._chatter) < _MOST_SHAPES:
                self._chatter.update(_shape(each.text) for each in old)

    def chosen(self) -> list[Said]:
        """One line, as often as it came. An error is repeated by each macro that it passes through."""
        said = [each for second in self._seconds for each in second]
        texts = [each.text for each in said]
        latest = [second[0].text for second in self._seconds if second][-1:]
        words = [*(text for text in texts if texts.count(text) > 1), *latest][:1]
        return [each for each in said if each.text in words]


def _shape(text: bytes) -> bytes:
    return text.translate(None, b"0123456789-")
