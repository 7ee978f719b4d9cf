"""Trinamic drivers on SPI.

A driver answers each transfer with what the transfer before it asked for, or wrote. In a chain each driver has five
bytes of a transfer, the last driver first. No byte shows that the chip is a driver, so this needs the config.
"""

from typing import NamedTuple

from klipsniff.decoding.payloads.base import Board, Detail, Message, PayloadDecoder
from klipsniff.decoding.payloads.tmc import DATAGRAM_BYTES, DETAIL, WRITE_BIT, Driver
from klipsniff.decoding.payloads.tmc_registers import SPI_CHIPS
from klipsniff.printer.parts import Part, number_in

_STUCK_HIGH = b"\xff" * DATAGRAM_BYTES


class _Transfer(NamedTuple):
    driver: Driver
    size: int
    offset: int  # of the driver's bytes
    register: int
    written: int | None


class TmcSpi(PayloadDecoder):
    MESSAGES = ("spi_send", "spi_transfer", "spi_transfer_response")
    DETAIL = DETAIL

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        # Both by oid.
        self._last: dict[int, _Transfer | None] = {}
        self._being_answered: dict[int, _Transfer | None] = {}

    def commands_missed(self) -> None:
        self._last.clear()
        self._being_answered.clear()

    def read(self, message: Message) -> Detail | None:
        match message.name, message.params:
            case "spi_send", {"oid": int(oid), "data": bytes(data)}:
                self._last[oid] = transfer = self._transfer(message, oid, data)
                return transfer and _sent(transfer)
            case "spi_transfer", {"oid": int(oid), "data": bytes(data)}:
                self._being_answered[oid] = self._last.get(oid)
                self._last[oid] = transfer = self._transfer(message, oid, data)
                # Zeros are only there to fetch the answer.
                return _sent(transfer) if transfer and any(data) else None
            case "spi_transfer_response", {"oid": int(oid), "response": bytes(response)}:
                transfer = self._being_answered.pop(oid, None)
                return _answered(transfer, response) if transfer and len(response) == transfer.size else None
        return None

    def _transfer(self, message: Message, oid: int, data: bytes) -> _Transfer | None:
        length, spare = divmod(len(data), DATAGRAM_BYTES)
        used = [at for at in range(0, len(data), DATAGRAM_BYTES) if any(data[at : at + DATAGRAM_BYTES])]
        if spare or (length != 1 and len(used) != 1):
            return None
        offset = used[0] if used else 0
        position = length - offset // DATAGRAM_BYTES
        parts = [part for part in self._drivers(message) if _place_in_chain(part) == (position, length)]
        if not parts:
            return None
        first = data[offset]
        value = int.from_bytes(data[offset + 1 : offset + DATAGRAM_BYTES])
        driver = Driver.among(parts, (oid, position), "SPI")
        return _Transfer(driver, len(data), offset, first & ~WRITE_BIT, value if first & WRITE_BIT else None)

    def _drivers(self, message: Message) -> list[Part]:
        parts = message.object.parts if message.object else self._board.parts.of_board(self._board.name)
        chips = [part for part in parts if part.option == "cs_pin"]
        # Of the other chips on SPI, only a display is sent five bytes at a time.
        if any(part.kind == "display" for part in chips):
            return []
        return [part for part in chips if part.kind in SPI_CHIPS]


def _place_in_chain(part: Part) -> tuple[float, float]:
    return number_in(part.section, "chain_position", 1), number_in(part.section, "chain_length", 1)


def _sent(transfer: _Transfer) -> Detail:
    if transfer.written is None:
        return transfer.driver.asked(transfer.register)
    return transfer.driver.written(transfer.register, transfer.written)


def _answered(transfer: _Transfer, response: bytes) -> Detail:
    driver = transfer.driver
    own = response[transfer.offset : transfer.offset + DATAGRAM_BYTES]
    value = int.from_bytes(own[1:])  # after a byte of status
    if own == _STUCK_HIGH:
        return driver.failed(transfer.register, "no reply")
    if transfer.written is None:
        return driver.answered(transfer.register, value)
    if value == transfer.written:
        return driver.confirmed(transfer.register)
    return driver.failed(transfer.register, "a wrong echo of the write")
