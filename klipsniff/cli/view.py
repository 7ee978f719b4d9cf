"""`klipsniff view`: explore a capture, a log or the live bus in the browser."""

import argparse
import contextlib
import os
import re
import sys
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from klipsniff.cli.live import add_bus_options, check_bus_options
from klipsniff.cli.shared.options import Commands, add_knowledge, command, warn
from klipsniff.errors import KlipsniffError

if TYPE_CHECKING:
    from klipsniff.sources.live import Pacer
    from klipsniff.web.feeds import Feed

_USUAL_PORT = 7135
_M_ARENA_MAX = -8
_INTERFACE = re.compile(r"(?:v|sl|vx)?can\d*")


def _port(text: str) -> int:
    if not (re.fullmatch(r"[0-9]{1,5}", text) and int(text) < 1 << 16):
        raise argparse.ArgumentTypeError(f"{text!r} is not a port from 0 to 65535")
    return int(text)


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "view",
        run,
        "explore a capture, a log or the live bus in the browser",
        "view mycanlog --klippy-log klippy.log",
        "view can0 --listen 0.0.0.0",
        "view --replay mycanlog --speed 2",
    )
    parser.add_argument(
        "input", nargs="?", metavar="FILE|CHANNEL", help="whatever `analyze` takes, or an interface such as can0"
    )
    add_bus_options(parser)
    group = parser.add_argument_group("the server")
    group.add_argument(
        "--listen", default="127.0.0.1", metavar="ADDRESS", help="0.0.0.0 lets other computers in (default: 127.0.0.1)"
    )
    group.add_argument("--port", type=_port, help=f"0 takes a free one (default: {_USUAL_PORT}, if that is free)")
    group.add_argument("--no-browser", action="store_true", help="only print the address")
    add_knowledge(parser)
    parser.set_defaults(log_in_full=True)


def run(options: argparse.Namespace) -> None:
    import asyncio

    from klipsniff.live import watch
    from klipsniff.sources.live import Pacer
    from klipsniff.web.explorer import Explorer
    from klipsniff.web.server import Site

    options.channel = options.input
    check_bus_options(options)
    if not (options.input or options.replay or options.interface):
        raise KlipsniffError("name a capture, a log or an interface, as in: klipsniff view can0")
    _tune_heap("mallopt", _M_ARENA_MAX, 1)  # so that the server can use what the reader has freed
    pacer = Pacer(watch.WATCHED_INTERVAL, options.duration)
    with contextlib.ExitStack() as stack:
        site = stack.enter_context(contextlib.closing(Site(options.listen, options.port, _USUAL_PORT)))
        feed, work = _of_a_bus(options, pacer, stack) if _is_live(options) else _of_a_file(options, pacer, stack)
        watch.stop_on_signals(pacer)
        print(site.url, flush=True)
        if not site.is_local:
            warn("anyone on the network who has this address can read the capture; it is not encrypted")
        warn("Ctrl-C stops")
        failures: list[Exception] = []
        worker = threading.Thread(target=_guarded, args=(work, failures), daemon=True)
        worker.start()
        if not options.no_browser:
            threading.Thread(target=_open_browser, args=[site.url], daemon=True).start()
        asyncio.run(site.serve(Explorer(feed), lambda: pacer.stopped or bool(failures)))
        pacer.stopped = True
        worker.join(5)
        if failures:
            raise failures[0]


def _tune_heap(function: str, *arguments: int) -> None:
    """Only glibc has these."""
    import ctypes

    with contextlib.suppress(OSError, AttributeError, TypeError):
        getattr(ctypes.CDLL(None), function)(*arguments)


def _is_live(options: argparse.Namespace) -> bool:
    if options.replay or options.interface:
        return True
    name = options.input
    is_interface = _INTERFACE.fullmatch(name) or (os.sep not in name and os.path.isdir(f"/sys/class/net/{name}"))
    return bool(is_interface) and not os.path.exists(name)


def _guarded(work: Callable[[], None], failures: list[Exception]) -> None:
    try:
        work()
    except Exception as error:
        failures.append(error)


def _open_browser(url: str) -> None:
    """Over ssh, a browser for the terminal would take it over."""
    import webbrowser

    has_screen = sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
    if not (has_screen and webbrowser.open(url)):
        warn("open that address in a browser; from another computer, add: --listen 0.0.0.0")


def _of_a_file(
    options: argparse.Namespace, pacer: "Pacer", stack: contextlib.ExitStack
) -> tuple["Feed", Callable[[], None]]:
    from klipsniff.cli.shared.setup import opened
    from klipsniff.web.feeds import FileFeed

    if options.duration:
        raise KlipsniffError("--duration applies only to a live bus or --replay")
    setup = stack.enter_context(opened(options, options.input))
    feed = FileFeed(setup.inputs, setup.store(shows_progress=False))
    feed.begin()

    def load() -> None:
        feed.load(lambda: pacer.stopped)
        _tune_heap("malloc_trim", 0)  # 100 MB, after a large file

    return feed, load


def _of_a_bus(
    options: argparse.Namespace, pacer: "Pacer", stack: contextlib.ExitStack
) -> tuple["Feed", Callable[[], None]]:
    from klipsniff.cli.live import open_bus
    from klipsniff.diagnosis.diagnose import Analysis
    from klipsniff.live import watch
    from klipsniff.web.feeds import LiveFeed

    setup, source = open_bus(options, pacer, watch.WATCHED_INTERVAL, stack)
    pipeline = setup.inputs.knowledge.pipeline(source)
    analysis = Analysis(replace(setup.inputs, pipeline=pipeline))
    feed = LiveFeed(analysis)

    def follow() -> None:
        assert analysis.analyzer
        for measured in watch.measured_batches(pipeline, analysis.analyzer):
            feed.add(measured)
            trouble = getattr(source, "trouble", None)
            feed.trouble = trouble and f"The interface {trouble}."
            pacer.interval = watch.WATCHED_INTERVAL if feed.is_watched else watch.UNWATCHED_INTERVAL

    return feed, follow
