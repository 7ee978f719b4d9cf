"""The short windows in which load is judged, and which of them belong to a start of Klipper."""

import numpy as np

from klipsniff.columns import Array
from klipsniff.measurements.load import WINDOW_SECONDS
from klipsniff.protocol.packets import Kind
from klipsniff.store.chunk import Chunk

_OF_A_START = ("identify", "allocate_oids", "config_", "finalize_config", "get_config")


def is_of_a_start(name: str) -> bool:
    return name.startswith(_OF_A_START) or name == "config"


def windows_of(times: Array) -> Array:
    """They never fall, though the times may step back a little."""
    windows: Array = np.maximum.accumulate((times / WINDOW_SECONDS).astype(np.int64))
    return windows


def starting_windows(chunk: Chunk) -> Array:
    """A start and a flash go as fast as the bus lets them, and have no deadline. So they say nothing of its room."""
    packets = np.flatnonzero(chunk.packets.kind == Kind.KATAPULT)
    if any(of_a_start := [is_of_a_start(each.name) for each in chunk.formats]):
        packets = np.append(packets, chunk.rows.packet[np.array([*of_a_start, False], bool)[chunk.rows.format]])
    times = chunk.packets.time[packets]
    return np.unique((times[~np.isnan(times)] / WINDOW_SECONDS).astype(np.int64))


def window_sums(windows: Array, bits: Array) -> tuple[Array, Array]:
    """Where each window begins, and its bits."""
    starts = np.flatnonzero(np.append(True, windows[1:] != windows[:-1]))
    return starts, np.add.reduceat(bits, starts, dtype=np.float64)
