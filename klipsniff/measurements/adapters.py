"""What kind of adapter each bus has, where the capture shows it, and when its interface went away."""

import math
from typing import NamedTuple

import numpy as np

from klipsniff.decoding.pipeline import Batch
from klipsniff.protocol.error_frames import is_candlelight_recovery
from klipsniff.protocol.packets import Kind, Moment, NodeKey
from klipsniff.sources.frames import Origin


class InterfaceDown(NamedTuple):
    """The interface went down or vanished, after the frame on this line. Its time may be only that frame's."""

    bus: int
    at: Moment


class Adapters:
    def __init__(self, origin: Origin) -> None:
        self._origin = origin
        self.bridges: set[NodeKey] = set()
        self._candlelight: set[int] = set()
        self._outages_seen = 0
        self._last = Moment(0, math.nan)

    def kind(self, bus: int) -> str | None:
        if any(key.bus == bus for key in self.bridges):
            return "bridge"
        return "candlelight" if bus in self._candlelight else None

    def feed(self, batch: Batch) -> list[InterfaceDown]:
        packets = batch.packets
        self.bridges |= {key for key, each in batch.latest_choices.items() if each.dictionary.number("CANBUS_BRIDGE")}
        self.bridges |= {batch.place(row)[0] for (row,) in batch.messages.each("usb_canbus_state")}
        for row in np.flatnonzero(packets.kind == Kind.ERROR).tolist():
            if is_candlelight_recovery(int(packets.can_id[row]), packets.raw[row]):
                self._candlelight.add(int(packets.bus[row]))
        return self._outages(batch)

    def _outages(self, batch: Batch) -> list[InterfaceDown]:
        frames = batch.frames
        found = []
        buses = self._origin.buses
        last = frames.moment(-1) if len(frames) else self._last
        for outage in self._origin.outages[self._outages_seen :]:
            if outage.line > last.line and not batch.ended:
                break
            self._outages_seen += 1
            before = int(frames.line.searchsorted(outage.line, "right"))
            at = frames.moment(before - 1) if before else self._last
            if outage.timestamp is not None and self._origin.start is not None:
                at = Moment(at.line, max(at.time, round(outage.timestamp - self._origin.start, 6)))
            found += [InterfaceDown(bus, at) for bus, name in enumerate(buses) if outage.bus in (name, None)]
        self._last = last
        return found
