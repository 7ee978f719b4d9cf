"""What the two wires to a Trinamic driver share: which driver is meant, and a register in words."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from klipsniff.decoding.payloads.base import Detail, DriverReply
from klipsniff.decoding.payloads.tmc_registers import FAULTS, Register, agreed_register
from klipsniff.printer.parts import Part
from klipsniff.protocol.spans import Field

WRITE_BIT = 0x80
DATAGRAM_BYTES = 5  # on SPI: the register, and its value

UART_BITS = 10  # for each byte: a start bit, its own eight, and a stop bit
DETAIL = ("stepper", "register", "value", "fields", "access", "chip", "address")

_IOIN = 0x06
_SEL_A = 1 << 8


class DatagramLayout(NamedTuple):
    wire: str
    position: int  # in a chain on SPI
    register: Register

    def fields(self, param: str, buffer: bytes) -> list[Field]:
        return self._on_uart(buffer) if self.wire == "UART" else self._on_spi(buffer, param == "response")

    def _on_uart(self, buffer: bytes) -> list[Field]:
        """A byte of the datagram takes ten bits, so neighbours share a byte of the buffer."""
        bits = int.from_bytes(buffer, "little")
        datagram = bytes(bits >> UART_BITS * at + 1 & 0xFF for at in range(8 * len(buffer) // UART_BITS))

        def placed(field: Field) -> Field:
            start, stop = field.start * UART_BITS // 8, -(-field.stop * UART_BITS // 8)
            return field._replace(start=start, stop=stop, children=tuple(map(placed, field.children)))

        size = len(datagram)
        fields = [Field("sync", datagram[0], 0, 1), Field("address", datagram[1], 1, 2), self._name(datagram[2], 2)]
        fields += [self._value(datagram, 3)] if size > DATAGRAM_BYTES else []
        return list(map(placed, [*fields, Field("CRC", f"0x{datagram[-1]:02x}", size - 1, size)]))

    def _on_spi(self, buffer: bytes, is_reply: bool) -> list[Field]:
        start = len(buffer) - self.position * DATAGRAM_BYTES
        first = Field("status", buffer[start], start, start + 1) if is_reply else self._name(buffer[start], start)
        own = [first, self._value(buffer, start + 1)]
        others = [Field("other drivers", None, *span) for span in ((0, start), (start + DATAGRAM_BYTES, len(buffer)))]
        return [each for each in (others[0], *own, others[1]) if each.start < each.stop]

    def _name(self, byte: int, at: int) -> Field:
        return Field("register", self.register.name, at, at + 1, (), "detail.register", "write" * (byte >= WRITE_BIT))

    def _value(self, data: bytes, start: int) -> Field:
        value = int.from_bytes(data[start : start + 4])
        stop = start + 4
        bits = tuple(
            Field(name, own.of(value), stop - 1 - high // 8, stop - low // 8, (), f"detail.fields.{name}")
            for own in self.register.fields
            for name, high, low, _ in [own]
        )
        return Field("value", value, start, stop, bits, "detail.value", f"0x{value:08x}")


class Driver(NamedTuple):
    """As far as it is known."""

    identity: tuple[int, int]  # its oid, and its address or its place in a chain
    wire: str
    stepper: str | None
    chips: tuple[str, ...]  # that it may be

    @classmethod
    def among(cls, parts: Sequence[Part], identity: tuple[int, int], wire: str) -> "Driver":
        """`parts`: the sections of the config that it may be."""
        stepper = parts[0].name if len(parts) == 1 else None
        return cls(identity, wire, stepper, tuple(dict.fromkeys(part.kind for part in parts)))

    def asked(self, address: int) -> Detail:
        register = agreed_register(self.chips, address)
        return self._detail(f"read {register.name}", register._replace(fields=()))

    def written(self, address: int, value: int) -> Detail:
        register = agreed_register(self.chips, address)
        fields = {field.name: field.of(value) for field in register.fields}
        return self._access("write", register, value, fields, f"write {_words(register, value, fields)}")

    def answered(self, address: int, value: int) -> Detail:
        is_tmc2224 = self.chips == ("tmc2208",) and address == _IOIN and not value & _SEL_A
        register = agreed_register(("tmc2224",) if is_tmc2224 else self.chips, address)
        fields = {field.name: field.of(value) for field in register.fields}
        text = _words(register, value, fields)
        if faults := dict.fromkeys(words for flag, words in FAULTS.items() if fields.get(flag)):
            text += f": {', '.join(faults)}"
        detail = self._access("read", register, value, fields, text)
        return detail._replace(news=DriverReply(self.identity, self.wire, register.name, fields))

    def confirmed(self, address: int) -> Detail:
        register = agreed_register(self.chips, address)
        news = DriverReply(self.identity, self.wire, register.name, {})
        return self._detail(f"{register.name} was written", register)._replace(news=news)

    def failed(self, address: int, what: str) -> Detail:
        register = agreed_register(self.chips, address)
        detail = self._access("read", register, None, None, f"{register.name}: {what} from the driver")
        return detail._replace(news=DriverReply(self.identity, self.wire, register.name, None), layout=None)

    def _detail(self, text: str, register: Register, fields: dict[str, Any] | None = None) -> Detail:
        return Detail(text, fields, self.stepper, layout=DatagramLayout(self.wire, self.identity[1], register))

    def _access(
        self, access: str, register: Register, value: int | None, fields: dict[str, int] | None, text: str
    ) -> Detail:
        described = {"stepper": self.stepper, "register": register.name, "value": value, "fields": fields}
        more = {"access": access, "chip": self.chips[0] if len(self.chips) == 1 else None, "address": self.identity[1]}
        return self._detail(text, register, described | more)


def _words(register: Register, value: int, fields: dict[str, int]) -> str:
    return " ".join([f"{register.name}={value:08x}", *(f"{name}={own}" for name, own in fields.items() if own)])
