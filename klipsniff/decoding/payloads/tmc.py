"""What the two wires to a Trinamic driver share: which driver is meant, and a register in words."""

from collections.abc import Sequence
from typing import NamedTuple

from klipsniff.decoding.payloads.base import Detail, DriverReply
from klipsniff.decoding.payloads.tmc_registers import FAULTS, Register, agreed_register
from klipsniff.printer.parts import Part

WRITE_BIT = 0x80
DATAGRAM_BYTES = 5  # on SPI: the register, and its value

_IOIN = 0x06
_SEL_A = 1 << 8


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
        return self._detail(f"read {agreed_register(self.chips, address).name}")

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
        name = agreed_register(self.chips, address).name
        return self._detail(f"{name} was written")._replace(news=DriverReply(self.identity, self.wire, name, {}))

    def failed(self, address: int, what: str) -> Detail:
        register = agreed_register(self.chips, address)
        detail = self._access("read", register, None, None, f"{register.name}: {what} from the driver")
        return detail._replace(news=DriverReply(self.identity, self.wire, register.name, None))

    def _detail(self, text: str) -> Detail:
        return Detail(text, name=self.stepper)

    def _access(
        self, access: str, register: Register, value: int | None, fields: dict[str, int] | None, text: str
    ) -> Detail:
        described = {"stepper": self.stepper, "register": register.name, "value": value, "fields": fields}
        more = {"access": access, "chip": self.chips[0] if len(self.chips) == 1 else None, "address": self.identity[1]}
        return Detail(text, described | more, self.stepper)


def _words(register: Register, value: int, fields: dict[str, int]) -> str:
    return " ".join([f"{register.name}={value:08x}", *(f"{name}={own}" for name, own in fields.items() if own)])
