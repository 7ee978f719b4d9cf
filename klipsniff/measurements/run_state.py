"""Which nodes are running, and which have shut down."""

from dataclasses import dataclass

import numpy as np

from klipsniff.columns import Array
from klipsniff.decoding.pipeline import Batch
from klipsniff.protocol.packets import Moment, NodeKey
from klipsniff.protocol.shutdown_reasons import MISSED_TIMER_REASONS


@dataclass(frozen=True)
class Stop:
    key: NodeKey
    at: Moment
    reason: str  # `?7` where the dictionary has no words for it
    just_now: bool  # else it was found shut down
    suspected: str | None = None  # the reason that the traffic before it suggests

    @property
    def missed_timer(self) -> bool:
        return (self.suspected or self.reason).startswith(MISSED_TIMER_REASONS)


class RunState:
    def __init__(self) -> None:
        self.stopped: set[NodeKey] = set()

    def feed(self, batch: Batch) -> tuple[Array, list[Stop]]:
        """For each message, whether its node was still running; and the shutdowns."""
        messages = batch.messages
        running = np.ones(len(messages), bool)
        stops = []
        steps = [
            (row, name) for name in ("shutdown", "is_shutdown") for row, _ in messages.each(name, "static_string_id")
        ]
        steps += [(row, "") for name in ("reset", "clear_shutdown", "starting") for (row,) in messages.each(name)]
        steps += [(row, "") for row, is_shutdown in messages.each("config", "is_shutdown") if not is_shutdown]
        steps += [(row, "") for row in batch.after_joins]
        if not steps and not self.stopped:
            return running, []
        owners = batch.owners
        for key in self.stopped:
            running[owners == key.number] = False
        for row, name in sorted(steps):
            key = NodeKey.of(int(owners[row]))
            if bool(name) != (key in self.stopped):
                running[row:][owners[row:] == key.number] = not name
                self.stopped ^= {key}
                if name:
                    label = messages.params(row)["static_string_id"]
                    reason = label if isinstance(label, str) else f"?{label}"
                    stops.append(Stop(*batch.place(row), reason, just_now=name == "shutdown"))
        return running, stops
