"""Which parts of a large input a report holds: as much as fits around each finding."""

from collections.abc import Callable

from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.summary import Summary
from klipsniff.output.panels.marks import Span, joined, marks_of

_OF_THE_VERDICT, _OF_OTHERS = 1.0, 0.25  # how far the surroundings reach, as a share
_MORE_INCIDENTS = 4  # of each finding
_MOST_INCIDENTS = 200


def incidents(summary: Summary) -> dict[Observation, float]:
    """Each with how much it matters."""
    found = {summary.places[each]: _OF_THE_VERDICT for each in summary.verdict.seen if each in summary.places}
    others = [mark.incident for mark in marks_of(summary)] + list(reversed(summary.places.values()))
    others += [each for _, group in summary.on_axis() for each in group.observations[:_MORE_INCIDENTS]]
    return dict.fromkeys(others[:_MOST_INCIDENTS], _OF_OTHERS) | found


def surroundings(
    places: list[tuple[float, float]], whole: Span, cost: Callable[[float, float], float], budget: float
) -> list[Span]:
    """The widest spans around these places, each with its reach, that cost no more. With none inside: both ends."""
    if cost(*whole) <= budget:
        return [whole]
    places = [each for each in places if whole[0] <= each[0] <= whole[1]] or [(each, 1.0) for each in whole]

    def spans(radius: float) -> list[Span]:
        return joined(
            [(max(at - radius * reach, whole[0]), min(at + radius * reach, whole[1])) for at, reach in places], 0
        )

    low, high = 0.0, (whole[1] - whole[0]) / _OF_OTHERS
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if sum(cost(*each) for each in spans(middle)) <= budget else (low, middle)
    return spans(low)
