import contextlib
import os
import tempfile
from pathlib import Path

import pytest

from klipsniff.sources.capture import FileSource, FrameSource
from klipsniff.sources.frames import Origin

pytest.register_assert_rewrite("support", "pages")


def pytest_make_parametrize_id(val):
    """Words in place of pytest's `arguments0`."""
    if isinstance(val, Path):
        return val.name
    if isinstance(val, bytes):
        return val[:8].hex() or "empty"
    if isinstance(val, dict):
        return " ".join(f"{name}={pytest_make_parametrize_id(each)}" for name, each in val.items())[:50] or "none"
    if isinstance(val, list | tuple | set):
        parts = sorted(val, key=str) if isinstance(val, set) else val
        return " ".join(map(pytest_make_parametrize_id, parts))[:50] or "none"
    if isinstance(val, str | int | float | None):
        return ascii(" ".join(str(val).split())).strip("'\"")[:50]
    return getattr(val, "__name__", type(val).__name__).replace("<lambda>", "")


@pytest.fixture(autouse=True)
def empty_home(tmp_path_factory, monkeypatch):
    """No test may lean on dictionaries that another has left in the cache."""
    home = tmp_path_factory.mktemp("home")
    # matplotlib takes seconds to build its font list, so that much is shared.
    monkeypatch.setenv("MPLCONFIGDIR", os.environ.get("MPLCONFIGDIR", str(tmp_path_factory.getbasetemp() / "mpl")))
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("KLIPSNIFF_DEBUG", "1")
    for name in ("XDG_CACHE_HOME", "XDG_CONFIG_HOME", "NO_COLOR"):
        monkeypatch.delenv(name, raising=False)
    return home


@pytest.fixture
def browser(tmp_path):
    from selenium import webdriver
    from support import program

    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-sync"
    flags += " disable-background-networking disable-component-update"
    for flag in [*flags.split(), f"user-data-dir={tmp_path / 'profile'}", *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"performance": "ALL", "browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver"))) as driver:
        yield driver


@pytest.fixture(params=["view", "report"])
def page(request, browser, tmp_path):
    """The explorer, over each of its two back ends."""
    from pages import Page

    with contextlib.ExitStack() as stack:
        yield Page(browser, request.param, tmp_path, stack)
        # A filter with a mistake is answered with 400.
        assert [each for each in browser.get_log("browser") if "status of 400" not in each["message"]] == []


@pytest.fixture
def host(tmp_path, empty_home, monkeypatch):
    """Its bus carries the capture `host.traffic`, or nothing."""
    from hosts import Host

    made = Host(tmp_path / "root", empty_home)
    made.traffic = None

    def listening(*_):
        return contextlib.nullcontext(
            FileSource(made.traffic) if made.traffic else FrameSource(Origin("can0"), iter([]))
        )

    monkeypatch.setattr("klipsniff.printer.host.machine.ROOT", made.root)
    monkeypatch.setattr("klipsniff.live.watch.listening", listening)
    monkeypatch.setenv("PATH", f"{made.root / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("SUDO_USER", raising=False)
    return made


@pytest.fixture
def short_folder():
    """The path of a Unix socket may have only 107 bytes."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@pytest.fixture
def small_chunks(monkeypatch):
    """So that a short capture has many chunks, and its store is kept."""
    monkeypatch.setattr("klipsniff.decoding.pipeline._MOST_FRAMES", 700)
    monkeypatch.setattr("klipsniff.store.store.LARGE_FRAMES", 1000)
    monkeypatch.setattr("klipsniff.store.store._LARGE_BYTES", 1000)
