"""klippy's and Moonraker's Unix sockets. Both take JSON, with the byte 3 after each message, and need no login."""

import itertools
import json
import socket
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

_END = b"\x03"
_ANSWER_SECONDS = 10.0
_LONGEST_MESSAGE = 4 << 20
_OLD_KLIPPY_SOCKET = Path("/tmp/klippy_uds")
_STATUS = {"webhooks": ["state"], "print_stats": ["state"], "idle_timeout": ["state"]}


class JsonSocket:
    def __init__(self, paths: Sequence[Path], envelope: dict[str, str]) -> None:
        """The first of `paths` that exists is used."""
        self._paths = paths
        self._envelope = envelope
        self._socket: socket.socket | None = None
        self._buffer = b""
        self._ids = itertools.count(1)
        self.connections = 0  # so far
        self.made_at = 0.0  # the Unix time at which the server made the socket

    def call(self, method: str, params: dict[str, Any], reconnect: bool = True) -> dict[str, Any] | None:
        """The result; None for a refusal, and where nobody answers. A slow answer does not end the connection."""
        try:
            if not self._socket and not (reconnect and self._connect()):
                return None
            assert self._socket
            number = next(self._ids)
            request = {**self._envelope, "id": number, "method": method, "params": params}
            self._socket.sendall(json.dumps(request).encode() + _END)
            while (answer := self._next_message(self._socket)).get("id") != number:
                pass
        except TimeoutError:
            return None
        except (OSError, ValueError):
            self.close()
            return None
        result = answer.get("result")
        return result if isinstance(result, dict) else None

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None
        self._buffer = b""

    def _connect(self) -> bool:
        if path := next((each for each in self._paths if each.exists()), None):
            self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
            self._socket.settimeout(_ANSWER_SECONDS)
            self._socket.connect(str(path))
            self.connections += 1
            self.made_at = path.stat().st_mtime
        return bool(path)

    def _next_message(self, own: socket.socket) -> dict[str, Any]:
        while _END not in self._buffer:
            part = own.recv(1 << 16)
            if not part or len(self._buffer) > _LONGEST_MESSAGE:
                raise ConnectionError
            self._buffer += part
        text, _, self._buffer = self._buffer.partition(_END)
        message = json.loads(text)
        return message if isinstance(message, dict) else {}


class KlippyStatus(NamedTuple):
    run: int  # klippy closes its socket at each restart, so this counts its runs
    state: str  # startup, ready, shutdown or error
    print_state: str
    is_moving: bool

    @property
    def has_stopped(self) -> bool:
        return self.state in ("shutdown", "error")

    @property
    def is_in_a_print(self) -> bool:
        return self.print_state in ("printing", "paused")

    @property
    def may_be_spoken_to(self) -> bool:
        """During its start, klippy would lose the text."""
        return self.has_stopped or (self.state == "ready" and not self.is_in_a_print and not self.is_moving)


class Klippy:
    """Text goes to klippy and not through Moonraker, which would also show each command as if it had been typed."""

    def __init__(self, comms: Path) -> None:
        self._socket = JsonSocket([comms / "klippy.sock", _OLD_KLIPPY_SOCKET], {})

    @property
    def run_began(self) -> float:
        """As a Unix time. klippy makes its socket anew for each run."""
        return self._socket.made_at

    def status(self) -> KlippyStatus | None:
        found = self._query(_STATUS)
        if not found.get("webhooks", {}).get("state"):
            return None
        state, print_state, activity = (str(found.get(name, {}).get("state")) for name in _STATUS)
        return KlippyStatus(self._socket.connections, state, print_state, activity == "Printing")

    def can_respond(self) -> bool:
        """Whether the config has [respond]. Before v0.12, klippy does not list its commands."""
        commands = self._query({"gcode": ["commands"]}, reconnect=False).get("gcode", {}).get("commands")
        return "RESPOND" in (commands or self._socket.call("gcode/help", {}, reconnect=False) or ())

    def run_commands(self, commands: Sequence[str]) -> bool:
        """Only in the run that the last status was of. Returns whether they were taken."""
        return self._socket.call("gcode/script", {"script": "\n".join(commands)}, reconnect=False) is not None

    def _query(self, objects: dict[str, list[str]], reconnect: bool = True) -> dict[str, Any]:
        status: dict[str, Any] = (self._socket.call("objects/query", {"objects": objects}, reconnect) or {}).get(
            "status", {}
        )
        return status


class Browsers:
    """Mainsail shows no earlier dialog to a browser that opens while the printer is stopped."""

    def __init__(self, comms: Path) -> None:
        self._socket = JsonSocket([comms / "moonraker.sock"], {"jsonrpc": "2.0"})
        self._count: int | None = None

    def has_one_arrived(self) -> bool:
        """Since the last call. After a restart of Moonraker, every browser is new."""
        stats = self._socket.call("machine.proc_stats", {}) or {}
        before, self._count = self._count, int(stats.get("websocket_connections", 1))  # this connection is one
        return before is not None and self._count > before

    def close(self) -> None:
        self._socket.close()
        self._count = None
