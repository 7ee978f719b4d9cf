"""GET requests to one Moonraker. Only those that are listed here can be made: some of its other GETs act."""

import http.client
import io
import json
import os
import re
import ssl
import time
from enum import Enum
from typing import IO, Any
from urllib.parse import quote, urlsplit

from klipsniff.errors import KlipsniffError, cause_of

API_KEY_VARIABLE = "MOONRAKER_API_KEY"

_OWN_PORT = 7125
_ANSWER_SECONDS = 10.0
_SLOWEST = 20_000  # bytes a second, after the first answer
_LARGEST_JSON = 8 << 20


class Endpoint(Enum):
    """/machine/peripherals/canbus must never be among them. It transmits on the bus."""

    SERVER = "/server/info"
    PRINTER = "/printer/info"
    LOGS = "/server/files/list?root=logs"
    CONFIGS = "/server/files/list?root=config"
    SYSTEM = "/machine/system_info"
    LOAD = "/machine/proc_stats"
    USB = "/machine/peripherals/usb"


class Root(Enum):
    LOGS = "/server/files/logs/"
    CONFIG = "/server/files/config/"


class NotThere(KlipsniffError):
    """The server answered, but not with what was asked for."""


class _NoAnswer(KlipsniffError):
    pass


class Moonraker:
    """It follows no redirect and uses no proxy, so the API key goes to this host alone."""

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            host = parts.hostname
            port = parts.port
        except ValueError:
            host = None
        if not host or "@" in url or parts.query:
            raise KlipsniffError(f"give the printer as http://printer.local; an API key goes into {API_KEY_VARIABLE}")
        self.host = host
        self._port = port
        self._is_https = parts.scheme.lower() == "https"
        self._key = os.environ.get(API_KEY_VARIABLE, "").strip()
        if not re.fullmatch(r"[!-~]*", self._key):
            raise KlipsniffError(f"{API_KEY_VARIABLE} holds letters that no API key has")
        self._find_moonraker()

    def _find_moonraker(self) -> None:
        """Mainsail and Fluidd pass its requests on. Without them it has only its own port."""
        try:
            self._require_moonraker()
        except (NotThere, _NoAnswer) as first_error:
            if self._port or self._is_https:
                raise
            self._port = _OWN_PORT
            try:
                self._require_moonraker()
            except (NotThere, _NoAnswer):
                raise first_error from None

    def _require_moonraker(self) -> None:
        answer = self.optional(Endpoint.SERVER)
        if not isinstance(answer, dict) or "klippy_state" not in answer:
            raise NotThere(
                f"{self.host} answers, but it is not Moonraker. Give the address that Mainsail or Fluidd has"
            )

    def optional(self, endpoint: Endpoint) -> Any:
        """Its result. None if the server has no such thing just now, as when klippy is not running."""
        body = io.BytesIO()
        try:
            self._get(endpoint.value, body, _LARGEST_JSON)
            return json.loads(body.getvalue())["result"]
        except (NotThere, ValueError, LookupError, TypeError, RecursionError):
            return None

    def download(self, root: Root, name: str, file: IO[bytes], most_bytes: int) -> None:
        if any(part in ("", ".", "..") for part in re.split(r"[/\\]", name)):  # a proxy would follow it out of the root
            raise NotThere(f"{self.host} lists a file with a name that no file has")
        self._get(root.value + quote(name, errors="replace"), file, most_bytes)

    def _get(self, path: str, file: IO[bytes], most_bytes: int) -> None:
        connection = self._connection()
        try:
            try:
                connection.request("GET", path, headers={"X-Api-Key": self._key} if self._key else {})
                response = connection.getresponse()
            except http.client.HTTPException:
                raise NotThere(f"{self.host} answers, but not as a web server does") from None
            except OSError as error:
                raise _NoAnswer(
                    f"{self.host} does not answer ({cause_of(error)}). Check that the printer is on, and its address"
                ) from None
            self._check_status(response.status, path)
            self._copy(response, path, file, most_bytes)
        finally:
            connection.close()

    def _connection(self) -> http.client.HTTPConnection:
        if self._is_https:
            context = ssl.create_default_context()
            return http.client.HTTPSConnection(self.host, self._port or 443, timeout=_ANSWER_SECONDS, context=context)
        return http.client.HTTPConnection(self.host, self._port or 80, timeout=_ANSWER_SECONDS)

    def _check_status(self, status: int, path: str) -> None:
        if status in (401, 403) and self._key:
            raise KlipsniffError(f"{self.host} refuses the API key in {API_KEY_VARIABLE} ({status})")
        if status in (401, 403):
            raise KlipsniffError(
                f"{self.host} wants a login ({status}). Put Moonraker's API key into the variable {API_KEY_VARIABLE}"
            )
        if 300 <= status < 400:
            raise _NoAnswer(f"{self.host} points to another address ({status}). Give the one that your browser shows")
        if status != 200:
            raise NotThere(f"{self.host} has no {path} ({status})")

    def _copy(self, response: http.client.HTTPResponse, path: str, file: IO[bytes], most_bytes: int) -> None:
        what = f"{self.host}: {path.rpartition('/')[2]}"
        began = time.monotonic()
        size = 0
        too_large = KlipsniffError(f"{what} is larger than {most_bytes >> 20:,} MB, which is the limit")
        promised = response.length
        if promised and promised > most_bytes:
            raise too_large
        while True:
            try:
                part = response.read1(1 << 16)
            except (OSError, http.client.HTTPException):
                raise KlipsniffError(f"{what}: the download broke off. Try again") from None
            if not part:
                break
            size += file.write(part)
            if size > most_bytes:
                raise too_large
            if time.monotonic() - began > _ANSWER_SECONDS + size / _SLOWEST:
                raise KlipsniffError(f"{what}: the download is too slow. Check the printer's network")
        if promised and size < promised:
            raise KlipsniffError(f"{what}: the download broke off. Try again")
