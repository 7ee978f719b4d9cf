"""What the printer was doing at each failure, taken while the measurements still hold that moment."""

import math

from klipsniff.diagnosis.observe.ledger import Ledger
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.reason.decision import decide
from klipsniff.diagnosis.reason.evidence import Evidence
from klipsniff.measurements.meters import Meters
from klipsniff.measurements.signals.situation import situation_at
from klipsniff.measurements.situation import Situation
from klipsniff.measurements.timeline import SETTLING_SECONDS
from klipsniff.printer.klippy import HAS_GIVEN_UP_AFTER

_MOST_KEPT = 200
_LONGEST_WAIT = HAS_GIVEN_UP_AFTER + 2  # for the signals, which wait so long for a node that may have stopped


class SituationRecorder:
    def __init__(self, meters: Meters, ledger: Ledger) -> None:
        self._meters = meters
        self._ledger = ledger
        self._waiting: dict[int, Observation] = {}
        self.situations: dict[int, Situation] = {}  # by the line at which an observation starts

    def feed(self) -> None:
        meters = self._meters
        signals = self._meters.signals
        full = len(self.situations) >= _MOST_KEPT
        endings = (each for each in self._ledger.take_endings() if not math.isnan(each.start.time))
        self._waiting |= {each.start.line: each for each in endings if each.has_a_situation and not full}
        now = meters.timeline.now.time
        ended = meters.timeline.ended
        due = [each for each in self._waiting.values() if ended or abs(now - each.start.time) > SETTLING_SECONDS]
        if not due:
            return
        evidence = Evidence(self._ledger.kept(), self._ledger.watches, meters.continuity.connect_lines)
        config = meters.identities.printer.settings
        for ending in due:
            moments = [ending.start, decide(ending, evidence).root.start]
            untold = signals.channels.all and any(each.time > signals.until for each in moments)
            if untold and not ended and abs(now - ending.start.time) < _LONGEST_WAIT:
                continue
            del self._waiting[ending.start.line]
            for line, time in moments[: max(_MOST_KEPT - len(self.situations), 0)]:
                if not self.situations.get(line) and not math.isnan(time):
                    self.situations[line] = situation_at(time, meters.history, signals, config)
