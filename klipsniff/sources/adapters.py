"""Open a running bus through python-can and read from it. Nothing here can send."""

import contextlib
import errno
import select
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import can

from klipsniff.errors import KlipsniffError, cause_of
from klipsniff.sources.can_socket import MOST_AT_ONCE, SO_RXQ_OVFL, FrameReader, Received
from klipsniff.sources.frames import Frame, Frames, Origin
from klipsniff.sources.pythoncan import frame_of

_RECEIVE_BUFFER = 8 << 20
_SO_RCVBUFFORCE = 33  # Python's socket module has no name for it
_WAIT_SECONDS = 0.1
# Frames are fetched in groups, which costs far less than waking for each. Linux's default buffer holds 45 ms.
_GROUP_SECONDS = 0.025
# These stamp a frame when it is fetched, so it must not lie waiting.
_SERIAL = ("slcan", "serial", "seeedstudio", "robotell")
_MOST_AT_ONCE = 2000
_SHORTEST_PAUSE = 0.005
_FRAMES_IN_A_GROUP = 100  # at most, at a steady rate; a third of what Linux's default buffer holds

# An adapter of our own would otherwise acknowledge frames, and at a wrong bit rate destroy them.
_LISTEN_ONLY: dict[str, dict[str, Any]] = {
    "slcan": {"listen_only": True},
    "vector": {"listen_only": True},
    "pcan": {"state": can.BusState.PASSIVE},
    "systec": {"state": can.BusState.PASSIVE},
    "kvaser": {"driver_mode": False},
}


class BusGone(Exception):
    """The bus must be opened anew."""


class BusDown(Exception):
    """The bus will deliver again by itself."""


@dataclass(frozen=True)
class Address:
    interface: str
    channel: str
    bitrate: int | None

    @classmethod
    def resolve(cls, interface: str | None, channel: str | None, bitrate: int | None) -> "Address":
        """What the command line leaves open comes from python-can's configuration, else SocketCAN's can0."""
        configured: dict[str, Any] = {}
        with contextlib.suppress(can.CanInterfaceNotImplementedError):
            configured = can.util.load_config(config={"interface": interface} if interface else {})
        interface = interface or configured.get("interface") or "socketcan"
        if interface not in can.VALID_INTERFACES:
            raise KlipsniffError(
                f"unknown interface {interface!r}; python-can has {', '.join(sorted(can.VALID_INTERFACES))}"
            )
        stated = configured.get("channel")
        return cls(interface, channel or ("can0" if stated is None else str(stated)), bitrate)


class FetchedFrames(NamedTuple):
    """Frames that were fetched together, not yet made into columns."""

    size: int
    content: Any
    to_frames: Callable[[Sequence[Any]], Frames]  # of the contents of several groups


def _frames_of_lists(lists: Sequence[list[Frame]]) -> Frames:
    return Frames.of([frame for each in lists for frame in each])


class Adapter:
    """Any of python-can's interfaces."""

    def __init__(self, bus: can.BusABC, origin: Origin, name: str, pause: float = _GROUP_SECONDS) -> None:
        self._bus = bus
        self._origin = origin
        self._name = name
        self._pause = pause

    @property
    def has_small_buffer(self) -> bool:
        return False

    def read(self) -> list[FetchedFrames]:
        """What has arrived, after a short wait at most."""
        frames = []
        try:
            message = self._bus.recv(_WAIT_SECONDS)
            time.sleep(self._pause if message is not None else 0)
            while message is not None:
                frames.append(frame_of(message, 0, self._origin, self._name))
                message = self._bus.recv(0) if len(frames) < _MOST_AT_ONCE else None
        except (can.CanError, OSError) as error:
            if not frames:
                raise BusGone(cause_of(error)) from None
        return [FetchedFrames(len(frames), frames, _frames_of_lists)] if frames else []

    def close(self) -> None:
        with contextlib.suppress(can.CanError, OSError):
            self._bus.shutdown()


class SocketAdapter(Adapter):
    """SocketCAN. python-can opens the socket; it is read here, since python-can's recv rejects the count of drops."""

    def __init__(self, bus: can.BusABC, origin: Origin, name: str, longest_pause: float) -> None:
        super().__init__(bus, origin, name, _SHORTEST_PAUSE)
        self._socket: socket.socket = vars(bus)["socket"]
        try:
            self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER)
        except OSError:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)  # capped at rmem_max
        self._socket.setsockopt(socket.SOL_SOCKET, SO_RXQ_OVFL, 1)
        self._longest_pause = min(longest_pause, _GROUP_SECONDS) if self.has_small_buffer else longest_pause
        self._reader = FrameReader(self._socket, origin, origin.bus_index(name))
        self._is_busy = False
        self._trouble: OSError | None = None

    @property
    def has_small_buffer(self) -> bool:
        return self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) < _RECEIVE_BUFFER // 8

    def is_down(self) -> bool:
        return self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) == errno.ENETDOWN

    def read(self) -> list[FetchedFrames]:
        if trouble := self._trouble:
            self._trouble = None
            raise (BusDown if trouble.errno == errno.ENETDOWN else BusGone)(cause_of(trouble))
        if self._is_busy or select.select([self._socket], [], [], max(_WAIT_SECONDS, self._longest_pause))[0]:
            time.sleep(self._pause)
        received = self._drain()
        count = sum(each.size for each in received)
        # The pause grows slowly while the groups are small, and shrinks at once.
        self._is_busy = count > 0
        wanted = self._pause * min(_FRAMES_IN_A_GROUP / count, 1.25) if count else 0
        self._pause = min(max(wanted, _SHORTEST_PAUSE), self._longest_pause)
        return [FetchedFrames(each.size, each, self._reader.frames) for each in received]

    def _drain(self) -> list[Received]:
        received: list[Received] = []
        while True:
            try:
                received.append(self._reader.receive())
            except (BlockingIOError, InterruptedError):
                return received
            except OSError as error:
                # The error jumps the queue, so the frames that came before it are still to be read.
                before = self._trouble
                self._trouble = error
                if before:
                    return received
            else:
                if not self._trouble and (received[-1].size < MOST_AT_ONCE or len(received) > 1):
                    return received


def open_adapter(address: Address, origin: Origin, must_be_up: bool, longest_pause: float) -> Adapter:
    """`longest_pause`: for which frames may wait in the kernel."""
    name = address.channel
    if address.interface != "socketcan":
        pause = 0 if address.interface in _SERIAL else _GROUP_SECONDS
        settings = dict(_LISTEN_ONLY.get(address.interface, {}))
        if address.bitrate:
            settings["bitrate"] = address.bitrate
        try:
            return Adapter(can.Bus(name, address.interface, **settings), origin, name, pause)
        except Exception as error:  # each driver fails in its own way
            raise KlipsniffError(f"cannot open {name} through {address.interface}: {cause_of(error)}") from None
    try:
        adapter = SocketAdapter(can.Bus(name, "socketcan", fd=True), origin, name, longest_pause)
    except (OSError, can.CanError, AttributeError, NotImplementedError) as error:
        raise KlipsniffError(_socketcan_advice(name, error)) from None
    if must_be_up and adapter.is_down():
        adapter.close()
        raise KlipsniffError(f"{name} is down; bring it up with: sudo ip link set {name} up type can bitrate 1000000")
    return adapter


def may_exist(address: Address) -> bool:
    """Far cheaper than an attempt to open it."""
    try:
        return address.interface != "socketcan" or socket.if_nametoindex(address.channel) > 0
    except OSError:
        return False


def _socketcan_advice(name: str, error: Exception) -> str:
    if not isinstance(error, OSError) or error.errno in (errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT):
        return (
            "this system has no SocketCAN. On Linux, try `sudo modprobe can_raw`; elsewhere, name an adapter with "
            "--interface, or play a capture with --replay"
        )
    if error.errno in (errno.ENODEV, None):
        others = [other for _, other in socket.if_nameindex() if "can" in other and other != name]
        fix = (
            f"there is {', '.join(others)}"
            if others
            else "plug in the adapter, and look for it with `ip link` and `dmesg`"
        )
        return f"there is no CAN interface called {name}; {fix}"
    return f"cannot open {name}: {cause_of(error)}"
