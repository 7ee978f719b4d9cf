"""The HTTP server behind `klipsniff view`, and its guards. It only reads, and has no path to any file."""

import asyncio
import contextlib
import hmac
import io
import ipaddress
import json
import logging
import math
import secrets
import signal
import socket
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, TypeVar
from urllib.parse import urlsplit

import tornado.httpserver
import tornado.iostream
import tornado.netutil
import tornado.web

from klipsniff.errors import FilterError, KlipsniffError, cause_of
from klipsniff.web.explorer import Explorer
from klipsniff.web.matches import Matches, near
from klipsniff.web.page import page_html

Answer = TypeVar("Answer")

MOST_ROWS = 3000
STEP_SECONDS = 5.0  # that a filter may take for one page of rows

_MOST_PIXELS = 4000
_MOST_AT_ONCE = 32
_TURN_SECONDS = 0.03
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Server": "klipsniff",
}


class Site:
    """It holds its port from the start, so that the address can be printed before anything is read."""

    def __init__(self, address: str, port: int | None, usual_port: int) -> None:
        """Without a port, it takes the usual one, or else any that is free."""
        self.token = secrets.token_urlsafe(18)
        try:
            try:
                self._sockets = tornado.netutil.bind_sockets(usual_port if port is None else port, address)
            except OSError:
                if port is not None:
                    raise
                self._sockets = tornado.netutil.bind_sockets(0, address)
        except (OSError, UnicodeError) as error:
            raise KlipsniffError(f"cannot listen on {address}, port {port or 0} ({cause_of(error)})") from None
        bound = ipaddress.ip_address(self._sockets[0].getsockname()[0].partition("%")[0])
        self.is_local = bound.is_loopback
        own = socket.gethostname().lower()
        self._names = {"localhost", address.lower()} | (
            set() if self.is_local else {own, f"{own.partition('.')[0]}.local"}
        )
        host = own if bound.is_unspecified else f"[{address}]" if ":" in address else address
        self.url = f"http://{host}:{self._sockets[0].getsockname()[1]}/?token={self.token}"

    def close(self) -> None:
        for each in self._sockets:
            each.close()

    def is_own_host(self, header: str) -> bool:
        """Another site's name could be made to point here. An address cannot."""
        try:
            name = urlsplit(f"//{header}").hostname or ""
            return "@" not in header and (
                name in self._names or ipaddress.ip_address(name).is_loopback or not self.is_local
            )
        except ValueError:
            return False

    async def serve(self, explorer: Explorer, until: Callable[[], bool]) -> None:
        for name in ("tornado.access", "tornado.general"):
            logging.getLogger(name).disabled = True  # they would print the token
        shared = {"site": self, "explorer": explorer, "busy": set()}
        routes: list[Any] = [(r"/", _Page, shared), (r"/api/(\w+)", _Api, shared), (r".*", _Guarded, shared)]
        server = tornado.httpserver.HTTPServer(
            tornado.web.Application(routes),
            max_header_size=1 << 16,
            max_body_size=0,
            idle_connection_timeout=30,
            body_timeout=5,
        )
        server.add_sockets(self._sockets)
        while not until():
            await asyncio.sleep(0.25)
        server.stop()
        await server.close_all_connections()


class _Guarded(tornado.web.RequestHandler):
    SUPPORTED_METHODS = ("GET",)

    def initialize(self, site: Site, explorer: Explorer, busy: set["_Guarded"]) -> None:
        self.site = site
        self.explorer = explorer
        self.busy = busy
        self.is_abandoned = False

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def prepare(self) -> None:
        headers = self.request.headers
        host = headers.get("Host", "")
        token = self.request.query_arguments.get("token", [b""])[-1]
        is_own = self.site.is_own_host(host) and headers.get("Origin", f"http://{host}") == f"http://{host}"
        if not (is_own and hmac.compare_digest(token, self.site.token.encode())):
            raise tornado.web.HTTPError(403)

    def get(self, *_: str) -> Awaitable[None] | None:
        raise tornado.web.HTTPError(404)

    def write_error(self, status_code: int, **_: Any) -> None:
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        words = "Open the whole address that klipsniff printed, with its token." if status_code == 403 else self._reason
        self.finish(f"{words}\n")

    def on_connection_close(self) -> None:
        self.is_abandoned = True


class _Page(_Guarded):
    def get(self, *_: str) -> None:
        self.write(page_html(self.explorer.feed.inputs.origin.name).encode(errors="replace"))


class _TooSlow(Exception):
    pass


@contextlib.contextmanager
def _time_limit() -> Iterator[None]:
    """A regular expression can take years on a short text, and only a signal interrupts it. Windows has none."""

    def interrupt(*_: object) -> None:
        raise _TooSlow

    if not hasattr(signal, "setitimer"):
        yield
        return
    before = signal.signal(signal.SIGVTALRM, interrupt)
    signal.setitimer(signal.ITIMER_VIRTUAL, STEP_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


class _Api(_Guarded):
    async def get(self, *path: str) -> None:
        answer = getattr(self, f"_answer_{path[0]}", None)
        if not answer or len(self.busy) >= _MOST_AT_ONCE:
            raise tornado.web.HTTPError(503 if answer else 404)
        self.busy.add(self)
        try:
            result = await answer()
        except FilterError as error:
            result = self._refusal(error.reason, error.position)
        except _TooSlow:
            result = self._refusal("this filter takes too long; make its regular expression simpler", 0)
        except KlipsniffError as error:
            result = self._refusal(str(error), None)
        except tornado.iostream.StreamClosedError:
            return
        finally:
            self.busy.discard(self)
        if result is not None:
            self.set_header("Content-Type", "application/json")
            self.write(json.dumps(result, separators=(",", ":"), allow_nan=False))

    def _refusal(self, reason: str, position: int | None) -> object:
        self.set_status(400)
        return {"reason": reason, "position": position}

    def _text(self, name: str) -> str:
        return self.request.query_arguments.get(name, [b""])[-1].decode(errors="replace")

    def _number(self, name: str, least: float = -1e15, most: float = 1e15) -> float:
        with contextlib.suppress(ValueError):
            if least <= (value := float(self._text(name))) <= most:
                return value
        raise KlipsniffError(f"{name} must be a number from {least:g} to {most:g}")

    def _span(self) -> tuple[float, float]:
        start = self._number("start", -1e10, 1e10)
        return start, self._number("end", math.nextafter(start + 1e-6, 0), 1e10)

    async def _stepwise(self, steps: Iterator[Answer | None]) -> Answer:
        """Other requests have their turn in between, and the work ends when its browser has left."""
        turn = time.monotonic()
        while True:
            with _time_limit():
                answer = next(steps)
            if answer is not None:
                return answer
            if time.monotonic() - turn > _TURN_SECONDS:
                await asyncio.sleep(0)
                turn = time.monotonic()
            if self.is_abandoned:
                raise tornado.iostream.StreamClosedError

    async def _matches(self) -> Matches:
        return await self._stepwise(self.explorer.matches(self._text("list"), self._text("filter")))

    async def _answer_state(self) -> object:
        return self.explorer.state()

    async def _answer_rows(self) -> object:
        start, count = int(self._number("start", 0)), int(self._number("count", 0, MOST_ROWS))
        matches = await self._matches()
        start = max(start, matches.start)
        return {"first": matches.start, "stop": matches.stop, "start": start, "rows": matches.window(start, count)}

    async def _answer_position(self) -> object:
        if (field := self._text("field")) not in ("key", "time", "line"):
            raise KlipsniffError("field must be key, time or line")
        return {"position": (await self._matches()).position(field, self._number("value"))}

    async def _answer_near(self) -> object:
        listing = self.explorer.listing(self._text("list"))
        with _time_limit():
            return near(
                listing, self._text("filter"), int(self._number("key", 0)), int(self._number("count", 0, MOST_ROWS))
            )

    async def _answer_detail(self) -> object:
        return self.explorer.detail(int(self._number("key", 0)))

    async def _answer_names(self) -> object:
        return self.explorer.names(self._text("list"))

    async def _answer_series(self) -> object:
        width = int(self._number("width", 10, _MOST_PIXELS))
        return self.explorer.series(self.get_query_arguments("lane", strip=False), *self._span(), width)

    async def _answer_field(self) -> object:
        width = int(self._number("width", 10, _MOST_PIXELS))
        return await self._stepwise(
            self.explorer.field_series(self._text("name"), self._text("filter"), *self._span(), width)
        )

    async def _answer_save(self) -> None:
        if (format := self._text("format")) not in ("csv", "pcapng", "log"):
            raise KlipsniffError("format must be csv, pcapng or log")
        if any(each is not self and each.request.path == self.request.path for each in self.busy):
            raise KlipsniffError("another file is being saved; wait for it")
        span = self._span() if self._text("start") else None
        matches = await self._matches()
        self.set_header("Content-Type", "application/octet-stream")
        self.set_header(
            "Content-Disposition", f'attachment; filename="{"rows" if format == "csv" else "cut"}.{format}"'
        )
        download = _Download(self, asyncio.get_running_loop())
        await asyncio.to_thread(self.explorer.save, download, format, self._text("list"), matches, span)  # type: ignore[arg-type]


class _Download(io.RawIOBase):
    """A file for another thread to write to. Each write waits until the browser has taken it, so nothing piles up."""

    _PATIENCE_SECONDS = 60

    def __init__(self, handler: _Guarded, loop: asyncio.AbstractEventLoop) -> None:
        self._handler = handler
        self._loop = loop

    def write(self, data: Any) -> int:
        async def send() -> None:
            self._handler.write(bytes(data))
            await self._handler.flush()

        try:
            asyncio.run_coroutine_threadsafe(send(), self._loop).result(self._PATIENCE_SECONDS)
        except (TimeoutError, RuntimeError):
            raise tornado.iostream.StreamClosedError from None
        return len(data)
