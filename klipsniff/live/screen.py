"""What the terminal shows of a live bus, and what its keys do."""

import os
import signal
import threading

from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from klipsniff.errors import FilterError
from klipsniff.live.dashboard import Overview, plain
from klipsniff.live.latest_rows import LatestRows

_OTHER_LINES = 5  # around the rows
_EXAMPLE = "name == queue_step and lead_time < 50ms"


def _line(text: str, style: str = "") -> Text:
    line = plain(text, style)
    line.no_wrap, line.overflow = True, "ellipsis"
    return line


class Screen:
    """The bus calls `show` and the keyboard `press`, each from its own thread."""

    def __init__(self, live: Live, rows: LatestRows) -> None:
        self._live = live
        self._rows = rows
        self._lock = threading.Lock()
        self._latest = self._shown = Overview(Text(), Text())
        self._lines: list[str] = []
        self._shows_rows = self._is_paused = False
        self._filter = ""
        self._typed: str | None = None  # while the filter is edited
        self._mistake: FilterError | None = None
        self._scrolled = 0  # rows, back from the last

    def show(self, overview: Overview) -> None:
        with self._lock:
            self._latest = overview
            if not self._is_paused:
                self._shown = overview
                self._fetch_rows()
                self._draw()

    def press(self, key: str) -> None:
        with self._lock:
            if self._typed is None:
                self._obey(key)
            else:
                self._edit(self._typed, key)
            if self._typed is None:
                self._fetch_rows()
            self._draw()

    @property
    def _room(self) -> int:
        return max(self._live.console.height - _OTHER_LINES, 1)

    def _obey(self, key: str) -> None:
        steps = {"up": 1, "down": -1, "page up": self._room, "page down": -self._room}
        if key in (" ", "p"):
            self._pause(not self._is_paused)
        elif key == "r":
            self._shows_rows = not self._shows_rows
        elif key == "/":
            self._typed, self._shows_rows = self._filter, True
            self._fetch_rows()
        elif key == "escape":
            self._apply("")
        elif key == "q":
            os.kill(os.getpid(), signal.SIGTERM)
        elif key in steps and self._shows_rows:
            if not self._is_paused:
                self._pause(True)
            self._scrolled = max(self._scrolled + steps[key], 0)

    def _pause(self, is_paused: bool) -> None:
        self._is_paused, self._scrolled, self._shown = is_paused, 0, self._latest
        self._rows.hold(is_paused)

    def _edit(self, typed: str, key: str) -> None:
        self._mistake = None
        if key == "enter":
            self._apply(typed.strip())
        else:
            edited = {"escape": None, "backspace": typed[:-1], "clear": ""}
            self._typed = edited.get(key, typed + key if len(key) == 1 else typed)

    def _apply(self, text: str) -> None:
        try:
            self._rows.filter_by(text)
            self._filter, self._typed, self._scrolled = text, None, 0
        except FilterError as mistake:
            self._typed, self._mistake = text, mistake

    def _fetch_rows(self) -> None:
        if self._shows_rows:
            lines = self._rows.last(self._room + self._scrolled)
            self._scrolled = max(len(lines) - self._room, 0)
            self._lines = lines[: self._room]

    def _draw(self) -> None:
        title = Text.assemble(("Paused. ", "yellow") if self._is_paused else "", self._shown.title, no_wrap=True)
        body = self._row_lines() if self._shows_rows else self._shown.body
        self._live.update(Group(title, body, *self._footer()), refresh=True)

    def _row_lines(self) -> RenderableType:
        lines = self._lines or ["No row passes the filter." if self._filter else "Nothing has come yet."]
        return Group(*map(_line, lines), *[Text()] * (self._room - len(lines) + 1))

    def _footer(self) -> list[Text]:
        if self._typed is not None:
            prompt = _line(f"Filter: {self._typed} ")
            at = len(prompt) - 1 if not self._mistake else len("Filter: ") + self._mistake.position
            prompt.stylize("reverse", at, at + 1)
            hint = self._mistake.reason if self._mistake else f"Such as: {_EXAMPLE}. Enter applies it."
            return [
                prompt[max(at + 10 - self._live.console.width, 0) :],
                _line(hint, "red" if self._mistake else "dim"),
            ]
        pause = "go on" if self._is_paused else "pause"
        keys = f"space: {pause}   r: {'overview' if self._shows_rows else 'latest rows'}   /: filter"
        keys += "   up, down: scroll" if self._shows_rows else ""
        if self._shows_rows and self._filter:
            return [_line(f"Filter: {self._filter}"), _line(f"{keys}   Esc: no filter", "dim")]
        return [
            _line(keys, "dim"),
            _line("q or Ctrl-C stops and gives the verdict. Nothing is ever sent to the bus.", "dim"),
        ]
