"""Whether the node answers at all.

ANSWERING --- a resend ---> RESENDING --- the fourth round ---> UNANSWERED
    ^                           |                                   |
    +------- a new ack ---------+---------- a new ack --------------+

Entering and leaving UNANSWERED are events. `connecting` runs beside these states: it holds from the host's first
`identify` until its next other block.
"""

import math
from enum import Enum, auto

from klipsniff.protocol.packets import Moment

_UNANSWERED_ROUNDS = 4  # 25 + 50 + 100 + 200 ms
_LEAST_ROUND_SECONDS = 0.03  # rounds that queued up behind a stalled bus come out faster than this


class ContactState(Enum):
    ANSWERING = auto()
    RESENDING = auto()
    UNANSWERED = auto()


class Contact:
    def __init__(self) -> None:
        self.heard = Moment(0, math.nan)  # the node's last block
        self.called = Moment(0, math.nan)  # the host's
        self.connecting = False
        self.state = ContactState.ANSWERING
        self.talks = 0  # between how many rounds of resends the node was heard
        self._rounds, self._last_round = 0, self.called

    def resent(self, now: Moment) -> bool:
        """Count a round of resends. Returns whether that makes the node UNANSWERED."""
        if self.state is ContactState.ANSWERING:
            self.state = ContactState.RESENDING
            self._rounds = 0
            self.talks = 0
        elif now.time - self._last_round.time < _LEAST_ROUND_SECONDS:
            return False
        else:
            self.talks += self.heard.line > self._last_round.line
        self._rounds = self._rounds + 1
        self._last_round = now
        if self._rounds < _UNANSWERED_ROUNDS or self.state is ContactState.UNANSWERED:
            return False
        self.state = ContactState.UNANSWERED
        return True

    def answered(self) -> bool:
        """Returns whether that ends UNANSWERED."""
        before = self.state
        self.state = ContactState.ANSWERING
        return before is ContactState.UNANSWERED
