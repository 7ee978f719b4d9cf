"""What the printer was doing at each failure, taken while the measurements still hold that moment."""

import math

from klipsniff.diagnosis.decision import decide
from klipsniff.diagnosis.evidence import Evidence
from klipsniff.diagnosis.ledger import Ledger
from klipsniff.diagnosis.observations import Ends, Observation
from klipsniff.diagnosis.words import duration, listed
from klipsniff.measurements.meters import Meters
from klipsniff.measurements.signals.situation import HOMING, Situation, situation_at
from klipsniff.measurements.timeline import SETTLING_SECONDS

_MOST_KEPT, _MOST_WORDED = 200, 3
_LONGEST_WAIT = 8.0  # for the signals, which wait for a node that may have stopped


def has_a_situation(symptom: Observation) -> bool:
    """A node that is found shut down stopped at some other time."""
    return symptom.ends in (Ends.SESSION, Ends.HOMING) and not symptom.leftover


class Circumstances:
    def __init__(self, meters: Meters, ledger: Ledger) -> None:
        self._meters, self._ledger = meters, ledger
        self._waiting: dict[int, Observation] = {}
        self.situations: dict[int, Situation] = {}  # by the line at which an observation starts

    def feed(self) -> None:
        meters, signals = self._meters, self._meters.signals
        full = len(self.situations) >= _MOST_KEPT
        endings = (each for each in self._ledger.take_endings() if not math.isnan(each.start.time))
        self._waiting |= {each.start.line: each for each in endings if has_a_situation(each) and not full}
        now, ended = meters.timeline.now.time, meters.timeline.ended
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


def situation_words(situation: Situation) -> str:
    state = ["homing or probing" if situation.activity == HOMING else situation.activity or ""]
    if situation.position:
        state += ["at", *(f"{axis.upper()}{value:z.1f}" for axis, value in situation.position.items())]
    hottest = sorted(situation.temperatures.items(), key=lambda item: -item[1])[:_MOST_WORDED]
    words = []
    if any(state):
        words.append(f"The printer was {' '.join(filter(None, state))}.")
    if hottest:
        words.append(f"Temperatures: {listed([f'{name} {degrees:.0f} °C' for name, degrees in hottest])}.")
    for each in situation.switched[:_MOST_WORDED]:
        words.append(
            f"Klipper had switched {each.object} {'on' if each.on else 'off'} {duration(each.seconds_before)} before."
        )
    return " ".join(words)
