"""The keys of the dashboard, on a terminal."""

import contextlib
import os
import pty
import re
import select
import subprocess
import termios

import pytest
from support import COMMAND, STALLED, until


class Terminal:
    def __init__(self, screen):
        self._screen = screen
        self.written = ""

    def press(self, keys, wanted):
        """Returns the first screen after these keys that shows what is wanted."""
        self.written = ""
        os.write(self._screen, keys.encode())
        until(lambda: self._screens(wanted))
        return self._screens(wanted)[0]

    def _screens(self, wanted):
        with contextlib.suppress(OSError):
            while select.select([self._screen], [], [], 0.05)[0]:
                self.written += os.read(self._screen, 1 << 16).decode(errors="replace")
        screens = (re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", each) for each in self.written.split("\x1b[2K"))
        return [each for each in screens if re.search(wanted, each, re.S)]


@pytest.mark.slow
def test_rows_are_filtered_paused_and_scrolled_and_the_terminal_is_left_as_it_was(monkeypatch):
    screen, own = pty.openpty()
    termios.tcsetwinsize(own, (24, 80))
    before = termios.tcgetattr(own)
    monkeypatch.setenv("TERM", "xterm")
    for name in ("COLUMNS", "LINES"):
        monkeypatch.delenv(name, raising=False)
    with subprocess.Popen([*COMMAND, "live", "--replay", *STALLED], stdin=own, stdout=own, stderr=own) as live:
        terminal = Terminal(screen)
        terminal.press("", "5 EBBCan +active")
        assert len(terminal.press("r", "(ack|identify).*r: overview").splitlines()) < 24
        terminal.press("/nme == clock\r", "nothing here is called `nme`")
        shown = terminal.press("\x15name == identify\r", "Esc: no filter")
        times = re.findall(r"(\d\.\d+) -> \w+ +identify ", shown)
        assert (len(times), "ack" in shown) == (19, False)
        earlier = re.findall(r"(\d\.\d+) -> \w+ +identify ", terminal.press("\x1b[A", "Paused.*space: go on"))
        assert earlier[0] < times[-1]
        assert re.findall(r"(\d\.\d+) ->", terminal.press("\x1b[A", "Paused"))[1:] == earlier[:-1]
        assert "Paused" not in terminal.press(" ", "space: pause")
        terminal.press("q", "frames to / from")
        assert live.wait(60) == 0
    assert termios.tcgetattr(own) == before
    for each in (screen, own):
        os.close(each)
