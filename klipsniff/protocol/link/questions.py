"""What a link has shown that only later acks can explain."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from klipsniff.protocol.blocks import MAX_IN_FLIGHT
from klipsniff.protocol.link.resends import Complaint, Gap, Resend
from klipsniff.protocol.link.window import Window
from klipsniff.protocol.packets import LinkEvent, LinkEventKind, Moment, NodeKey


@dataclass
class Questions:
    """All by block number. An ack past that number closes each."""

    key: NodeKey
    excused_below: int  # a fault already known explains any complaint about an earlier block
    missing: dict[int, Gap] = field(default_factory=dict)  # skipped by the host's numbers: dropped, or a hole?
    complaints: dict[int, Complaint] = field(default_factory=dict)  # naks: a real refusal, or a doubled ack?
    owed_naks: dict[int, int] = field(default_factory=dict)  # one for each needless copy
    spoiled: set[int] = field(default_factory=set)  # a swap or a duplicate may have kept these from the node
    resend: Resend | None = None

    @property
    def any_open(self) -> bool:
        return bool(self.resend or self.missing or self.complaints or self.owed_naks)

    def owe_nak(self, number: int) -> None:
        self.owed_naks[number] = self.owed_naks.get(number, 0) + 1

    def take_owed_nak(self, number: int) -> bool:
        if not self.owed_naks.get(number):
            return False
        self.owed_naks[number] -= 1
        if self.resend:
            self.resend.late_naks += 1
        return True

    def holes(self, acked: int) -> list[LinkEvent]:
        """The node took blocks that the capture never showed."""
        taken = [self.missing.pop(number) for number in list(self.missing) if number < acked]
        return [LinkEvent(LinkEventKind.HOLE, self.key, gap.after, gap.before) for gap in dict.fromkeys(taken)]

    def settle(self, window: Window, now: Moment, by_response: bool) -> list[LinkEvent]:
        """Close those that the newest ack answers, all but the resend."""
        acked = window.acked
        resend = self.resend
        events = [*self._settle_complaints(window), *self.holes(acked)]
        self.spoiled = {number for number in self.spoiled if number >= acked}
        self.owed_naks = {number: count for number, count in self.owed_naks.items() if number >= acked}
        if resend and resend.acked is None and resend.head < acked:
            resend.acked = now
            resend.acked_by_response = by_response
        return events

    def _settle_complaints(self, window: Window) -> Iterator[LinkEvent]:
        resend = self.resend
        for number in [number for number in self.complaints if number < window.acked]:
            complaint = self.complaints.pop(number)
            if resend and number < resend.top:
                if (number in self.spoiled and number not in resend.unseen) or number < self.excused_below:
                    resend.explained = True
                else:
                    resend.refused[number] = complaint, window[number].at
            elif number >= self.excused_below and number not in self.missing and number not in self.spoiled:
                self.excused_below = window.sent
                # Early naks may answer a resend from before the capture began.
                if complaint.twin and number > window.first + MAX_IN_FLIGHT:
                    nak = complaint.nak
                    yield LinkEvent(LinkEventKind.DOUBLED, self.key, nak, nak, from_node=True, proven=False)
