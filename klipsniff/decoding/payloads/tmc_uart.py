"""Trinamic drivers on their one-wire UART.

A datagram is a sync byte, an address, a register, four bytes of value unless it asks for one, and a CRC. Klipper's
buffers hold it as it goes on the wire: each byte between a start and a stop bit, the lowest bit first. A reply does not
say who sent it, so it belongs to the last request.
"""

from collections.abc import Iterator
from functools import lru_cache

from klipsniff.decoding.payloads.base import Board, Detail, Message, PayloadDecoder
from klipsniff.decoding.payloads.tmc import DETAIL, UART_BITS, WRITE_BIT, Driver
from klipsniff.decoding.payloads.tmc_registers import UART_CHIPS, registers_of
from klipsniff.printer.parts import Part, Pin, number_in

_SYNC = 0x05
_HOSTS_ADDRESS = 0xFF
_REQUEST_BYTES, _VALUE_BYTES = 3, 7  # without the CRC
_STOP_BIT = 1 << 9
_CRC_POLYNOMIAL = 0x07
_MOST_DRIVERS = 256


class TmcUart(PayloadDecoder):
    MESSAGES = ("tmcuart_send", "tmcuart_response", "update_digital_out")
    DETAIL = DETAIL

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self._requests: dict[int, tuple[Driver, int]] = {}  # by oid: who was asked, and for which register
        self._levels: dict[Pin, bool] = {}  # of the pins that select a driver
        self._possible_chips: dict[tuple[int, int], tuple[str, ...]] = {}  # of drivers that the config does not name

    def commands_missed(self) -> None:
        self._requests.clear()
        self._levels.clear()

    def read(self, message: Message) -> Detail | None:
        match message.name, message.params:
            case "tmcuart_send", {"oid": int(oid), "write": bytes(buffer)}:
                return self._sent(message, oid, _datagram(buffer))
            case "tmcuart_response", {"oid": int(oid), "read": bytes(buffer)}:
                return self._answered(message, oid, buffer)
            case "update_digital_out", {"value": int(level)} if message.object and self._board.name:
                self._levels[self._board.name, str(message.object.settings.get("pin"))] = bool(level)
        return None

    def _sent(self, message: Message, oid: int, datagram: bytes) -> Detail | None:
        self._requests.pop(oid, None)
        is_write = len(datagram) == _VALUE_BYTES
        if not datagram or is_write != bool(datagram[2] & WRITE_BIT):
            return None
        address = datagram[1]
        register = datagram[2] & ~WRITE_BIT
        driver = self._driver(message, oid, address, register)
        if is_write:
            return driver.written(register, int.from_bytes(datagram[3:]))
        self._requests[oid] = driver, register
        return driver.asked(register)

    def _answered(self, message: Message, oid: int, buffer: bytes) -> Detail | None:
        request = self._requests.pop(oid, None)
        datagram = _datagram(buffer)
        if len(datagram) == _VALUE_BYTES and datagram[1] == _HOSTS_ADDRESS:
            register = datagram[2]
            driver = request[0] if request and request[1] == register else self._driver(message, oid, None, register)
            return driver.answered(register, int.from_bytes(datagram[3:]))
        if request:
            return request[0].failed(request[1], "a damaged reply" if buffer else "no reply")
        return None  # a write has an empty reply

    def _driver(self, message: Message, oid: int, address: int | None, register: int) -> Driver:
        """`address` is None where the request was not seen."""
        identity = oid, -1 if address is None else address
        if parts := list(self._sections(message, address)):
            return Driver.among(parts, identity, "UART")
        # Klipper uses only registers that the chip has, so each one that is used can rule some chips out.
        chips = self._possible_chips.get(identity, UART_CHIPS)
        chips = tuple(chip for chip in chips if register in registers_of(chip)) or chips
        if address is not None and len(self._possible_chips) < _MOST_DRIVERS:
            self._possible_chips[identity] = chips
        return Driver(identity, "UART", None, chips)

    def _sections(self, message: Message, address: int | None) -> Iterator[Part]:
        parts = message.object.parts if message.object else self._board.parts.of_board(self._board.name)
        for part in parts:
            is_a_driver = part.option == "uart_pin" and part.kind in UART_CHIPS
            if (
                is_a_driver
                and address in (None, number_in(part.section, "uart_address", 0))
                and self._may_be_selected(part)
            ):
                yield part

    def _may_be_selected(self, part: Part) -> bool:
        pins = self._board.parts.pins_in(part.section.get("select_pins", ""))
        return all(self._levels.get(pin, not inverted) != inverted for inverted, pin in pins)


@lru_cache(maxsize=1024)
def _datagram(buffer: bytes) -> bytes:
    """Its bytes without the CRC; empty if anything about it is wrong."""
    count, spare_bits = divmod(8 * len(buffer), UART_BITS)
    if spare_bits or count - 1 not in (_REQUEST_BYTES, _VALUE_BYTES):
        return b""
    bits = int.from_bytes(buffer, "little")
    words = [bits >> UART_BITS * place & (1 << UART_BITS) - 1 for place in range(count)]
    if any(word & (_STOP_BIT | 1) != _STOP_BIT for word in words):
        return b""
    *datagram, crc = (word >> 1 & 0xFF for word in words)
    return bytes(datagram) if datagram[0] & 0x0F == _SYNC and crc == _crc(datagram) else b""


def _crc(datagram: list[int]) -> int:
    """CRC-8 over the bits in the order in which they are sent."""
    crc = 0
    for bit in (byte >> place & 1 for byte in datagram for place in range(8)):
        crc = (crc << 1 & 0xFF) ^ (_CRC_POLYNOMIAL if crc >> 7 != bit else 0)
    return crc
