"""What the printer was doing at a failure, in words."""

from klipsniff.diagnosis.words import duration, listed
from klipsniff.measurements.situation import HOMING, IDLE, Situation

_MOST_WORDED = 3
_ACTIVITIES = {HOMING: "homing or probing", IDLE: "standing still"}  # it may have been heating, or about to move


def situation_words(situation: Situation) -> str:
    state = [_ACTIVITIES.get(situation.activity, situation.activity) if situation.activity else ""]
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
