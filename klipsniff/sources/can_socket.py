"""Read many frames from a SocketCAN socket in one system call, and turn them into columns all at once.

Python has no recvmmsg(2), so it is called through ctypes. The kernel fills one slot for each frame: the frame itself,
and its control messages. Those are a timestamp, and after any loss the socket's count of dropped frames.
"""

import ctypes
import os
import socket
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array
from klipsniff.sources.frames import CLASSIC_BYTES, FD_BYTES, REMOTE, Frames, Origin

SO_RXQ_OVFL = 40  # Python's socket module has no name for it
MOST_AT_ONCE = 1024

_HEAD_BYTES = 8  # of a frame: its id, its length and three spare bytes
_SLOT_BYTES = _HEAD_BYTES + FD_BYTES
_CONTROL_BYTES = 64
# C's structures, whose sizes depend on the width of a pointer.
_IOVEC = np.dtype([("base", np.uintp), ("length", np.uintp)], align=True)
_MSGHDR = np.dtype(
    [
        ("name", np.uintp),
        ("name_length", np.uint32),
        ("iov", np.uintp),
        ("iov_count", np.uintp),
        ("control", np.uintp),
        ("control_length", np.uintp),
        ("flags", np.int32),
    ],
    align=True,
)
_MMSGHDR = np.dtype([("message", _MSGHDR), ("length", np.uint32)], align=True)
_CMSGHDR = np.dtype([("length", np.uintp), ("level", np.int32), ("type", np.int32)], align=True)


class Received(NamedTuple):
    """The slots of one call, as they are. Waking costs least when it does no more than copy them."""

    size: int  # in frames
    slots: bytes
    headers: bytes
    controls: bytes


class FrameReader:
    def __init__(self, own: socket.socket, origin: Origin, bus: int) -> None:
        self._socket = own
        self._origin = origin
        self._bus = bus
        self._drops = 0
        self._receive = ctypes.CDLL(None, use_errno=True).recvmmsg
        self._receive.argtypes = [ctypes.c_int, ctypes.c_void_p, ctypes.c_uint, ctypes.c_int, ctypes.c_void_p]
        self._slots = np.zeros((MOST_AT_ONCE, _SLOT_BYTES), np.uint8)
        self._controls = np.zeros((MOST_AT_ONCE, _CONTROL_BYTES), np.uint8)
        self._vectors = np.zeros(MOST_AT_ONCE, _IOVEC)
        self._headers = np.zeros(MOST_AT_ONCE, _MMSGHDR)
        self._vectors["base"] = _row_addresses(self._slots)
        self._vectors["length"] = _SLOT_BYTES
        messages = self._headers["message"]
        messages["iov"] = _row_addresses(self._vectors)
        messages["iov_count"] = 1
        messages["control"] = _row_addresses(self._controls)
        messages["control_length"] = _CONTROL_BYTES
        self._control_lengths, self._address = messages["control_length"], self._headers.ctypes.data

    def receive(self) -> Received:
        """What has arrived. It does not wait. Raises BlockingIOError if there is nothing, or the socket's error."""
        count = self._receive(self._socket.fileno(), self._address, MOST_AT_ONCE, socket.MSG_DONTWAIT, None)
        if count < 0:
            number = ctypes.get_errno()
            raise OSError(number, os.strerror(number))
        received = Received(count, *(each[:count].tobytes() for each in (self._slots, self._headers, self._controls)))
        self._control_lengths[:count] = _CONTROL_BYTES  # the kernel has put there how much it used
        return received

    def frames(self, groups: Sequence[Received]) -> Frames:
        """They have no lines yet. Each group must be given once, and in order."""
        slots = np.frombuffer(b"".join(each.slots for each in groups), np.uint8).reshape(-1, _SLOT_BYTES)
        headers = np.frombuffer(b"".join(each.headers for each in groups), _MMSGHDR)
        controls = np.frombuffer(b"".join(each.controls for each in groups), np.uint8).reshape(-1, _CONTROL_BYTES)
        is_fd = headers["length"] == _SLOT_BYTES
        width = FD_BYTES if (slots[:, 4] > CLASSIC_BYTES).any() else CLASSIC_BYTES
        frames = Frames.blank(len(slots), width)
        frames.set_id_words(_field(slots, 0, np.uint32), is_fd)
        frames.bus[:] = self._bus
        frames.length[:] = np.minimum(slots[:, 4], width)
        # A slot still holds what an earlier, longer frame left in it.
        used = np.arange(width, dtype=np.intp) < np.where(frames.flags & REMOTE, 0, frames.length)[:, None]
        frames.data[used] = slots[:, _HEAD_BYTES : _HEAD_BYTES + width][used]
        self._read_controls(frames, controls, headers["message"]["control_length"])
        return frames

    def _read_controls(self, frames: Frames, controls: Array, used: Array) -> None:
        first = _field(controls, 0, _CMSGHDR)
        place = 0
        timestamps = np.full(len(frames), time.time(), np.float64)
        if used.all() and (first["type"] != SO_RXQ_OVFL).all():
            # A 32-bit system may have either width of time_t. Unsigned, the narrow one outlasts 2038.
            place = int(first["length"][0])
            half = (place - _CMSGHDR.itemsize) // 2
            seconds, nanoseconds = (_field(controls, _CMSGHDR.itemsize + at, f"u{half}") for at in (0, half))
            timestamps = seconds + nanoseconds * 1e-9
        self._origin.since_start(float(timestamps[0]))
        frames.time = np.round(timestamps - (self._origin.start or 0), 6)
        has_count = (used > place) & (_field(controls, place, _CMSGHDR)["type"] == SO_RXQ_OVFL)
        if has_count.any():
            totals = _field(controls, place + _CMSGHDR.itemsize, np.uint32)[has_count]
            frames.dropped[has_count] = np.diff(totals, prepend=np.uint32(self._drops))
            self._drops = int(totals[-1])


def _row_addresses(array: Array) -> Array:
    addresses: Array = np.arange(len(array), dtype=np.uintp) * np.uintp(array.strides[0]) + np.uintp(array.ctypes.data)
    return addresses


def _field(rows: Array, start: int, kind: "np.typing.DTypeLike") -> Array:
    """The value that stands at this byte of each row."""
    return rows[:, start : start + np.dtype(kind).itemsize].copy().view(kind)[:, 0]
