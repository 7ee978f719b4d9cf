"""The formats that python-can reads: BLF, MF4, SQLite, TRC and CSV. Also its messages, from anywhere."""

import io
import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import can

from klipsniff.errors import KlipsniffError, cause_of
from klipsniff.sources.chunks import Chunks
from klipsniff.sources.frames import (
    CLASSIC_BYTES,
    ERROR,
    EXTENDED,
    FD,
    FD_BYTES,
    ID_MASK,
    REMOTE,
    Frame,
    Frames,
    Origin,
)

_BATCH_SECONDS = 0.05
_LINES_AT_ONCE = 256

# It would log each line that it skips; those are counted and reported here.
logging.getLogger("can").addHandler(logging.NullHandler())


def frame_of(message: can.Message, line: int, origin: Origin, bus: str | None = None) -> Frame:
    channel = message.channel or 0
    data = bytes(min(message.dlc, CLASSIC_BYTES)) if message.is_remote_frame else bytes(message.data[:FD_BYTES])
    if message.is_error_frame:
        flags = ERROR
    else:
        flags = EXTENDED * message.is_extended_id | REMOTE * message.is_remote_frame
        flags |= FD * (message.is_fd or len(data) > CLASSIC_BYTES)
    return Frame(
        origin.since_start(float(message.timestamp)),
        line,
        origin.bus_index(bus or (channel if isinstance(channel, str) else f"can{channel}")),
        int(message.arbitration_id) & ID_MASK,
        int(flags),
        data,
    )


def _is_sound(message: can.Message) -> bool:
    return math.isfinite(message.timestamp) and message.dlc >= 0


def read_messages(messages: Iterable[can.Message], origin: Origin) -> Iterator[Frames]:
    batch: list[Frame] = []
    due = time.monotonic() + _BATCH_SECONDS
    for number, message in enumerate(messages, 1):
        if not isinstance(message, can.Message):
            raise KlipsniffError(f"expected a path or python-can messages, not a {type(message).__name__}")
        batch.append(frame_of(message, number, origin))
        if time.monotonic() > due:  # they may come from a running bus
            yield Frames.of(batch)
            batch = []
            due = time.monotonic() + _BATCH_SECONDS
    yield Frames.of(batch)


def read_binary(path: Path, origin: Origin) -> Iterator[Frames]:
    """A BLF, MF4 or SQLite log, as `origin.format` says."""
    return read_messages(_binary_messages(path, origin), origin)


def _binary_messages(path: Path, origin: Origin) -> Iterator[can.Message]:
    readers: dict[str, Callable[[Path], can.io.generic.MessageReader]] = {
        "BLF": can.BLFReader,
        "MF4": can.MF4Reader,
        "SQLite": can.SqliteReader,
    }
    try:
        with readers[origin.format](path) as reader:
            for message in reader:
                if not _is_sound(message):
                    raise ValueError("a record has an impossible time")
                if origin.format == "BLF" and message.is_error_frame:
                    # Vector's error records hold the interrupted frame, not a SocketCAN error class.
                    message.arbitration_id = 0
                    message.data = bytearray()
                yield message
    except NotImplementedError:
        raise KlipsniffError(
            f"{origin.name}: reading MF4 needs asammdf; run: pip install asammdf (or: pipx inject klipsniff asammdf)"
        ) from None
    except Exception as error:  # a damaged file makes these readers raise almost anything
        origin.damage = f"the {origin.format} data is damaged ({cause_of(error)})"


def read_text(chunks: Chunks, origin: Origin) -> Iterator[Frames]:
    """A TRC or CSV log, as `origin.format` says."""
    log = _TrcLog() if origin.format == "TRC" else _CsvLog()
    number = 0
    for chunk in chunks:
        records = []
        for line in chunk.decode(errors="replace").split("\n")[:-1]:
            number += 1
            if record := log.record(line.strip("\0 \t")):
                records.append((number, record))
        frames = []
        for start in range(0, len(records), _LINES_AT_ONCE):
            for line_number, message in _parse(log, records[start : start + _LINES_AT_ONCE]):
                if message is None:
                    origin.skip([line_number])
                else:
                    frames.append(frame_of(message, line_number, origin))
        yield Frames.of(frames)


def _parse(log: "_TrcLog | _CsvLog", records: list[tuple[int, str]]) -> list[tuple[int, can.Message | None]]:
    """python-can gives up at a bad line, or drops it unseen, so halve the lines until it stands alone."""
    try:
        messages = log.parse([text for _, text in records])
    except (ValueError, LookupError, OverflowError):
        messages = []
    if len(messages) == len(records) and all(_is_sound(one) and _is_complete(one) for one in messages):
        return [(number, message) for (number, _), message in zip(records, messages, strict=True)]
    if len(records) == 1:
        return [(records[0][0], None)]
    half = len(records) // 2
    return _parse(log, records[:half]) + _parse(log, records[half:])


def _is_complete(message: can.Message) -> bool:
    return message.is_remote_frame or message.is_error_frame or len(message.data) >= min(message.dlc, CLASSIC_BYTES)


class _TrcLog:
    def __init__(self) -> None:
        self._header: dict[str, str] = {}

    def record(self, line: str) -> str:
        key = line.partition("=")[0]
        if key in (";$FILEVERSION", ";$STARTTIME", ";$COLUMNS"):
            self._header[key] = line
        is_status = " FFFFFFFF " in line or " Warng " in line or " ST " in line
        return "" if line.startswith((";", "```")) or is_status else line

    def parse(self, lines: list[str]) -> list[can.Message]:
        messages = list(can.TRCReader(io.StringIO("\n".join([*self._header.values(), *lines]))))
        for message in messages:
            if isinstance(message.channel, int):
                message.channel = max(message.channel - 1, 0)  # PEAK counts buses from 1
        return messages


class _CsvLog:
    def record(self, line: str) -> str:
        # Undo what a spreadsheet does: quotes, other separators, and with those a decimal comma.
        line = line.replace('"', "")
        for separator in ";\t":
            if separator in line:
                line = line.replace(",", ".").replace(separator, ",")
        cells = [cell.strip() for cell in line.split(",")]
        if not any(cells) or line.lower().startswith(("timestamp", "sep=", "```")):
            return ""
        return ",".join(cells[:7] if not any(cells[7:]) else cells)

    def parse(self, lines: list[str]) -> list[can.Message]:
        return list(can.CSVReader(io.StringIO("\n".join(["header", *lines]))))
