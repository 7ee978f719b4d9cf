"""A fan's speed, from the edges that its tachometer pin has counted."""

from typing import NamedTuple

from klipsniff.clock_wrap import CLOCK_WRAP, nearest_way_round
from klipsniff.decoding.payloads.base import Board, Detail, Message, PayloadDecoder
from klipsniff.printer.parts import Part, number_in

_EDGES_IN_A_PULSE = 2
_POLL_SECONDS = 0.0015
_LONGEST_GAP = 4.0  # seconds; a fast board's clock wraps after not many more


class _EdgeCount(NamedTuple):
    edges: int
    clock: int
    time: float


class Tachometers(PayloadDecoder):
    MESSAGES = ("counter_state",)
    DETAIL = ("speed",)

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self._last: dict[int, _EdgeCount] = {}  # by oid

    def read(self, message: Message) -> Detail | None:
        fans = [part for part in message.object.parts if part.option == "tachometer_pin"] if message.object else []
        frequency = self._board.clock_frequency
        match message.params:
            case {"oid": int(oid), "next_clock": int(polled), "count": int(edges), "count_clock": int(clock)} if (
                fans and frequency
            ):
                poll_ticks = number_in(fans[0].section, "tachometer_poll_interval", _POLL_SECONDS) * frequency
                last = self._last.get(oid)
                # With no new edge, the next speed counts from this poll.
                has_turned = last is not None and edges != last.edges
                since = clock if has_turned or not 0 < poll_ticks < CLOCK_WRAP else polled - round(poll_ticks)
                self._last[oid] = _EdgeCount(edges, since, message.time)
                if last and not abs(message.time - last.time) > _LONGEST_GAP:
                    seconds = nearest_way_round(clock - last.clock) / frequency
                    return _speed(fans[0], edges - last.edges, seconds)
        return None


def _speed(fan: Part, edges: int, seconds: float) -> Detail | None:
    pulses_in_a_turn = number_in(fan.section, "tachometer_ppr", 2)
    if edges < 0 or not pulses_in_a_turn >= 1 or (edges and seconds <= 0):
        return None
    rpm = edges / _EDGES_IN_A_PULSE / pulses_in_a_turn / seconds * 60 if edges else 0.0
    return Detail(f"{rpm:.0f} rpm", {"speed": round(rpm, 1)}, fan.name, ("speed", rpm))
