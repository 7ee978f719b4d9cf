"""Other devices' frames, decoded with a DBC file."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path

import cantools
import cantools.errors

from klipsniff.errors import KlipsniffError, cause_of
from klipsniff.protocol.admin import Params

logging.getLogger("cantools").addHandler(logging.NullHandler())


class ForeignDecoder:
    def __init__(self, paths: Sequence[Path]) -> None:
        self._messages: dict[tuple[int, bool], cantools.database.Message] = {}
        for path in paths:
            try:
                database = cantools.database.load_string(_text_of(path.read_bytes()), "dbc", strict=False)
            except OSError as error:
                raise KlipsniffError(f"{path}: cannot read it ({cause_of(error)})") from None
            except cantools.errors.Error as error:
                raise KlipsniffError(f"{path}: not a usable DBC file ({cause_of(error)[:200]})") from None
            assert isinstance(database, cantools.database.Database)
            self._messages |= {(message.frame_id, message.is_extended_frame): message for message in database.messages}

    def signal_names(self) -> set[str]:
        return {signal.name for message in self._messages.values() for signal in message.signals}

    def decode(self, can_id: int, extended: bool, data: bytes) -> tuple[str, Params] | None:
        message = self._messages.get((can_id, extended))
        if message is None:
            return None
        try:
            signals = message.decode_simple(data)
        except (cantools.database.DecodeError, ValueError):
            return None
        plain = {
            name: value if isinstance(value, int | float) and math.isfinite(value) else str(value)
            for name, value in signals.items()
        }
        return message.name, plain


def _text_of(data: bytes) -> str:
    try:
        return data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeError:
        return data.decode("cp1252", errors="replace")  # what Vector's tools write
