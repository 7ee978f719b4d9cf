"""What is known of each node's presence, and of the resets and queries that excuse errors."""

from collections import defaultdict
from dataclasses import dataclass

from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.measurements.timeline import Spans, when
from klipsniff.protocol.packets import NO_UUID, Moment, NodeKey

IN_USE_SECONDS = 2.5  # klippy calls a node that it uses every second
_LAST_WORDS_SECONDS = 0.02  # a node may still answer this long after it was told to reset


@dataclass
class NodePresence:
    """When one node was last heard and last called, and what would explain its silence."""

    uuid: int = NO_UUID
    assigned: Moment | None = None
    in_bootloader: bool = False
    heard: Moment | None = None
    called: Moment | None = None  # the host's last block
    resent: Moment | None = None  # its first resend
    may_be_reset: Moment | None = None  # that block, if it is undecoded, short, and not being repeated
    excused: Moment | None = None  # told to reset, or robbed of its id
    connected: Moment | None = None
    quiet_since: float | None = None
    silence: Observation | None = None
    silent_by_no_ack: bool = False  # and not by unanswered resends, whose answer would show its return
    absence: Observation | None = None  # never answered
    taken_over: Moment | None = None  # assigned while in use, by an unknown uuid or the same
    unacknowledged: Moment | None = None  # the adapter said so, and the node has not been heard since
    stopped: bool = False  # shut down, since its last connect
    restarts: int = 0
    returns: int = 0  # from a silence, with its id and sequence number

    def unheard_since(self, moment: Moment | None) -> bool:
        return moment is not None and (self.heard is None or self.heard.line < moment.line)

    @property
    def is_silent(self) -> bool:
        return self.silence is not None and not (self.heard and self.heard.line > self.silence.start.line)

    @property
    def is_excused(self) -> bool:
        if not self.excused or not self.heard:
            return bool(self.excused)
        return self.heard.line < self.excused.line or 0 <= when(self.heard) - when(self.excused) < _LAST_WORDS_SECONDS

    @property
    def reset(self) -> Moment | None:
        """The order, known or likely, that explains why it is not heard."""
        if self.is_excused:
            return self.excused
        return self.may_be_reset if self.unheard_since(self.may_be_reset) and not self.is_silent else None

    @property
    def was_in_use(self) -> bool:
        return bool(self.heard and self.called and when(self.called) > when(self.heard) - IN_USE_SECONDS)


class PresenceTable:
    def __init__(self) -> None:
        self.nodes: defaultdict[NodeKey, NodePresence] = defaultdict(NodePresence)
        # All by bus.
        self.resets: defaultdict[int, Spans] = defaultdict(Spans)  # and bootloader requests
        self.queries: defaultdict[int, Spans] = defaultdict(Spans)
        self.no_acks: defaultdict[int, Spans] = defaultdict(Spans)
        self.unassigned: defaultdict[int, dict[int, str]] = defaultdict(dict)  # uuid -> application
        self.answers: defaultdict[int, dict[int, str]] = defaultdict(dict)  # the same, of all that ever answered

    def on(self, bus: int) -> list[tuple[NodeKey, NodePresence]]:
        return [(key, node) for key, node in self.nodes.items() if key.bus == bus]

    def was_reset(self, bus: int, start: float, end: float) -> bool:
        """Whether a reset or a bootloader request fell in this time."""
        likely = (node.reset for _, node in self.on(bus))
        return self.resets[bus].touch_times(start, end) or any(each and start <= when(each) <= end for each in likely)
