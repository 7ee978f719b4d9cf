"""Buttons and LEDs."""

from typing import NamedTuple

from klipsniff.decoding.payloads.base import Detail, Message, PayloadDecoder
from klipsniff.protocol.spans import Field

_COLOURS = {"R": "red", "G": "green", "B": "blue", "W": "white"}


class _ByteLayout(NamedTuple):
    names: tuple[str, ...]  # one for each byte

    def fields(self, param: str, buffer: bytes) -> list[Field]:
        return [Field(name, buffer[at], at, at + 1) for at, name in enumerate(self.names)]


class Buttons(PayloadDecoder):
    MESSAGES = ("buttons_state",)
    DETAIL = ("pressed",)

    def read(self, message: Message) -> Detail | None:
        made = message.object
        match message.params, made.settings if made else {}:
            # It holds each change that the host has not confirmed yet. The last is the present state.
            case {"state": bytes(states)}, {"invert": int(inverted)} if states and made:
                pins = (made.settings.get(f"pin_{bit}") for bit in range(8) if (states[-1] ^ inverted) >> bit & 1)
                pressed = [self._name(str(pin)) for pin in pins if pin]
                layout = _ByteLayout(("earlier state",) * (len(states) - 1) + ("present state",))
                return Detail(f"pressed: {', '.join(pressed) or 'none'}", {"pressed": pressed}, layout=layout)
        return None

    def _name(self, pin: str) -> str:
        parts = self._board.parts.on(self._board.name, pin)
        return f"{parts[0].name} ({pin})" if parts else pin


class Neopixels(PayloadDecoder):
    MESSAGES = ("neopixel_update",)
    DETAIL = ("leds", *(f"leds.{name}" for name in ("led", *_COLOURS.values())))

    def read(self, message: Message) -> Detail | None:
        """klippy sends only the bytes that change."""
        match message.params:
            case {"pos": int(start), "data": bytes(levels)} if message.object and message.object.parts and levels:
                section = message.object.parts[0].section
                places = _places(section.get("color_order", "GRB"), section.get("chain_count", "1"))
                if not 0 <= start <= len(places) - len(levels):
                    return None
                leds: dict[int, dict[str, int]] = {}
                for (led, colour), level in zip(places[start:], levels, strict=False):
                    leds.setdefault(led, {})[colour] = level
                words = (f"LED {led} " + " ".join(f"{k}={v}" for k, v in own.items()) for led, own in leds.items())
                fields = {"leds": [{"led": led, **own} for led, own in leds.items()]}
                names = tuple(f"LED {led} {colour}" for led, colour in places[start : start + len(levels)])
                return Detail(", ".join(words), fields, layout=_ByteLayout(names))
        return None


def _places(color_order: str, chain_count: str) -> list[tuple[int, str]]:
    """For each byte of the chain: its LED, counted from 1, and its colour."""
    orders = [each.strip() for each in color_order.split(",")]
    if len(orders) == 1 and chain_count.isdecimal() and len(chain_count) <= 3:
        orders *= int(chain_count)
    if not all(sorted(order) in (sorted("RGB"), sorted("RGBW")) for order in orders):
        return []
    return [(led, _COLOURS[letter]) for led, order in enumerate(orders, 1) for letter in order]
