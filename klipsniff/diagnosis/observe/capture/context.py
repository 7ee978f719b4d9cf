"""The one interface of all detectors, and what they share."""

from abc import ABC, abstractmethod
from collections import defaultdict, deque
from typing import TYPE_CHECKING

import numpy as np

from klipsniff.diagnosis.observe.capture.presence_table import PresenceTable
from klipsniff.diagnosis.observe.ledger import Ledger
from klipsniff.measurements.history import Wire
from klipsniff.measurements.meters import Measured, Meters
from klipsniff.measurements.timeline import Spans
from klipsniff.protocol.packets import NodeKey

if TYPE_CHECKING:
    from klipsniff.diagnosis.observe.capture.flashes import Flash

_KEPT_FLASHES = 100


class Context:
    """What a detector may read: the measurements so far. And the ledger, which it writes to."""

    def __init__(self, meters: Meters, ledger: Ledger) -> None:
        self.meters = meters
        self.ledger = ledger
        self.timeline = meters.timeline
        self.later = meters.timeline.later
        self.history = meters.history
        self.missed_timers = meters.missed_timers
        self.holes = meters.continuity.holes
        self.connects = meters.continuity.connects
        self.who = meters.identities.who
        # Kept by one detector each, and read by others only through `later`.
        self.presence = PresenceTable()
        self.silent_stops: defaultdict[NodeKey, Spans] = defaultdict(Spans)  # shutdowns that no message names
        self.flashes: deque[Flash] = deque(maxlen=_KEPT_FLASHES)

    def heaviest(self, wire: Wire) -> str | None:
        """The traffic that has the most bits in `wire`, in words."""
        ids, first, which = np.unique(wire.can_id, return_index=True, return_inverse=True)
        if not len(ids):
            return None
        top = int(np.bincount(which, wire.bits).argmax())
        stream = int(wire.stream[first[top]])
        if stream < 0:
            return f"frames with id 0x{ids[top]:x}"
        return f"traffic {'from' if stream & 1 else 'to'} {self.who(NodeKey.of(stream >> 1))}"


class Detector(ABC):
    """Writes what it observes in the measurements to the ledger. The order of detectors makes no difference."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._record = context.ledger.record
        self._amend = context.ledger.amend
        self._who = context.who

    @abstractmethod
    def feed(self, measured: Measured) -> None: ...

    def finish(self) -> None:  # noqa: B027
        """The capture has ended."""
