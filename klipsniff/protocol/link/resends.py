"""Work out why the host sent blocks again, from how the node answered.

A node answers every whole block with one empty block, in order. So if it had the originals, their acks come first,
and then one nak for each needless copy. If it lacked one, a nak for that block comes before any ack of it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from klipsniff.protocol.packets import LinkEvent, LinkEventKind, Moment, NodeKey


class Gap(NamedTuple):
    """The stretch of the capture in which a host block should have been."""

    after: Moment
    at: Moment  # the best guess
    before: Moment


class Complaint(NamedTuple):
    """A nak that no needless copy accounts for."""

    nak: Moment
    twin: bool  # so close behind the ack before it that it may be that ack's duplicate


@dataclass
class Resend:
    """From the first copy until the node acknowledges a block that was sent after the last."""

    head: int  # the number of the first block sent again
    sent: Moment  # its original
    began: Moment
    one_frame: bool
    provoked: bool  # by a nak that was itself a fault
    top: int = 0  # the number after the last block sent again
    acked: Moment | None = None
    acked_by_response: bool = False
    copies: int = 0
    acks: int = 0
    late_naks: int = 0
    responses: int = 0
    outage: bool = False
    unseen: dict[int, Gap] = field(default_factory=dict)
    refused: dict[int, tuple[Complaint, Moment]] = field(default_factory=dict)
    explained: bool = False  # the refused block was swapped or doubled on the way, which has its own event

    def conclusions(self, key: NodeKey, is_complete: bool) -> Iterator[LinkEvent]:
        """`settled`: all the node's answers to the copies are in."""
        if self.outage or self.acked is None:
            return
        end = max(self.began, self.acked)
        if self.late_naks >= self.copies:
            yield from (LinkEvent(LinkEventKind.HOLE, key, gap.after, gap.before) for gap in self.unseen.values())
            twins = [complaint.nak for complaint, _ in self.refused.values() if complaint.twin]
            yield from (LinkEvent(LinkEventKind.DOUBLED, key, nak, nak, from_node=True, proven=False) for nak in twins)
            if not twins and not self.provoked:
                yield LinkEvent(LinkEventKind.ACK_LATE, key, self.sent, self.acked)
        elif self.refused or self.unseen:
            # Blocks that vanish together are one incident.
            firsts = (gap for number, gap in self.unseen.items() if number - 1 not in self.unseen)
            yield from (LinkEvent(LinkEventKind.NOT_SENT, key, gap.at, end) for gap in firsts)
            for number, (_, sent) in self.refused.items():
                if number not in self.unseen:
                    yield LinkEvent(LinkEventKind.NOT_TAKEN, key, sent, end)
        elif not self.provoked and not self.explained and (guess := self._without_complaint(is_complete)):
            yield LinkEvent(guess[0], key, self.sent, self.acked, proven=guess[1])

    def _without_complaint(self, is_complete: bool) -> tuple[LinkEventKind, bool] | None:
        assert self.acked
        blocks = self.top - self.head
        if self.acked < self.began or (self.late_naks and (self.acks > 1 or self.responses or blocks == 1)):
            return LinkEventKind.ACK_LATE, True
        if not is_complete:
            return None
        if self.responses > 2 * self.copies + 2:
            return LinkEventKind.ACK_LATE, False  # a node with a full transmit buffer drops its naks
        if not self.late_naks and (self.acked_by_response or self.acks > 1):
            return LinkEventKind.NOT_TAKEN, True
        # Had the node missed only some frames of the block, it would have complained of the rest.
        return LinkEventKind.ACK_LOST, not self.one_frame
