"""What a SocketCAN error frame says (linux/can/error.h)."""

from functools import lru_cache
from typing import NamedTuple

from klipsniff.protocol.admin import Params
from klipsniff.protocol.spans import Field, with_the_rest

_CLASSES = (
    "tx-timeout",
    "lost-arbitration",
    "controller-problem",
    "protocol-violation",
    "transceiver",
    "no-ack",
    "bus-off",
    "bus-error",
    "restarted",
)
_HAS_COUNTERS = 0x200
_CONTROLLER = ("rx-overflow", "tx-overflow", "rx-warning", "tx-warning", "rx-passive", "tx-passive", "back-to-active")
_VIOLATIONS = ("bit", "form", "stuff", "dominant-bit", "recessive-bit", "overload", "active-error", "while-sending")
_LOCATIONS = {
    0x03: "start of frame",
    **dict.fromkeys((0x02, 0x06, 0x07, 0x0F, 0x0E), "id"),
    **dict.fromkeys((0x04, 0x05, 0x0C, 0x0D, 0x09), "control bits"),
    0x0B: "length",
    0x0A: "data",
    0x08: "CRC",
    0x18: "CRC delimiter",
    0x19: "ack slot",
    0x1B: "ack delimiter",
    0x1A: "end of frame",
    0x12: "intermission",
}
_BYTES = ("bit", "controller", "violation", "location", "transceiver", "reserved", "tx_errors", "rx_errors")
ERROR_PARAMS = ("class", *(name for name in _BYTES if name != "reserved"))


class BusError(NamedTuple):
    kinds: tuple[str, ...]  # the most telling words for it
    params: Params

    @property
    def is_news(self) -> bool:
        """False for what only reports a recovery, or arbitration, which is normal."""
        return not set(self.kinds) <= {"back-to-active", "restarted", "lost-arbitration", "active-error"}


def is_candlelight_recovery(error_class: int, data: bytes) -> bool:
    """candleLight 2.0 reports an error counter that is back at 0 as a controller problem with nothing in it."""
    return error_class == 1 << _CLASSES.index("controller-problem") and not any(data)


def error_fields(data: bytes, params: Params) -> list[Field]:
    fields = [
        Field(name, params[name], at, at + 1, (), name)
        if name in params
        else Field(name, None, at, at + 1, remark="unused")
        for at, name in enumerate(_BYTES[: len(data)])
    ]
    return with_the_rest(fields, len(data))


def _names(bits: int, names: tuple[str, ...]) -> list[str]:
    return [name for at, name in enumerate(names) if bits >> at & 1]


@lru_cache(maxsize=1024)
def decode_error(error_class: int, data: bytes) -> BusError:
    data = data.ljust(8, b"\0")
    classes = _names(error_class, _CLASSES)
    params: Params = {"class": ",".join(classes) or "unspecified"}
    kinds = [name for name in classes if name not in ("controller-problem", "protocol-violation", "bus-error")]
    if "lost-arbitration" in classes:
        params["bit"] = data[0]
    if "controller-problem" in classes:
        kinds += (states := _names(data[1], _CONTROLLER))
        params["controller"] = ",".join(states) or "unspecified"
    if "protocol-violation" in classes:
        violations = _names(data[2], _VIOLATIONS)
        params["violation"] = ",".join(violations) or "unspecified"
        if data[3]:
            params["location"] = _LOCATIONS.get(data[3], f"?{data[3]}")
        by_location = {0x08: ["crc"], 0x19: ["no-ack"]}.get(data[3], [])
        kinds += [name for name in violations if name != "while-sending"] or by_location
    if is_candlelight_recovery(error_class, data):
        kinds.append("back-to-active")
    if "transceiver" in classes:
        params["transceiver"] = data[4]
    if error_class & _HAS_COUNTERS or any(data[6:8]):
        params["tx_errors"], params["rx_errors"] = data[6:8]
    return BusError(tuple(dict.fromkeys(kinds)) or ("unspecified",), params)
