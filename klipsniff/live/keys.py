"""Read single keys from the terminal, while the bus is watched."""

import codecs
import contextlib
import os
import re
import select
import sys
import threading
from collections.abc import Callable, Iterator

_NAMES = {
    **{"\r": "enter", "\n": "enter", "\x7f": "backspace", "\b": "backspace", "\x1b": "escape", "\x15": "clear"},
    **{
        "\x1b[A": "up",
        "\x1bOA": "up",
        "\x1b[B": "down",
        "\x1bOB": "down",
        "\x1b[5~": "page up",
        "\x1b[6~": "page down",
    },
}
_KEY = re.compile(r"\x1b(?:\[[0-9;]*|O)[@-~]|.", re.S)


@contextlib.contextmanager
def reading_keys(press: Callable[[str], None]) -> Iterator[None]:
    """Another thread calls `press` with each letter, or the name of a key. Without a keyboard, nothing does."""
    if not _has_keyboard():
        yield
        return
    import termios
    import tty

    before = termios.tcgetattr(0)
    is_over = threading.Event()
    reader = threading.Thread(target=_read, args=(press, is_over), daemon=True)
    tty.setcbreak(0)
    try:
        reader.start()
        yield
    finally:
        is_over.set()
        reader.join(1)
        with contextlib.suppress(termios.error):  # the terminal has hung up
            termios.tcsetattr(0, termios.TCSAFLUSH, before)


def _has_keyboard() -> bool:
    """A job in the background would be stopped for touching its terminal."""
    if sys.platform == "win32" or not os.isatty(0):
        return False
    try:
        return os.tcgetpgrp(0) == os.getpgrp()
    except OSError:  # not the terminal that controls this process
        return True


def _read(press: Callable[[str], None], is_over: threading.Event) -> None:
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    with contextlib.suppress(OSError):
        while not is_over.is_set():
            if not select.select([0], [], [], 0.2)[0]:
                continue
            if not (typed := os.read(0, 4096)):
                return
            for key in _KEY.findall(decoder.decode(typed)):
                if key in _NAMES or key.isprintable():
                    press(_NAMES.get(key, key))
