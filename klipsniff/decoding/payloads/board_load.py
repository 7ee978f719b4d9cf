"""How busy a board says that it is."""

from klipsniff.decoding.payloads.base import Detail, Message, PayloadDecoder

STATS_SECONDS = 5.0  # between two reports


class BoardLoad(PayloadDecoder):
    MESSAGES = ("stats",)
    DETAIL = ("awake",)

    def read(self, message: Message) -> Detail | None:
        match message.params:
            case {"sum": int(awake_ticks)} if self._board.clock_frequency:
                awake = awake_ticks / self._board.clock_frequency / STATS_SECONDS
                if 0 <= awake <= 1.1:
                    return Detail(f"{awake:.1%} busy", {"awake": round(awake, 4)})
        return None
