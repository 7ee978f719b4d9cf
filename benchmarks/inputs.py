"""The captures that the benchmarks read, built from captures/long-print."""

import gzip
import re
from collections.abc import Callable, Iterator
from pathlib import Path

CAPTURES = Path(__file__).parent.parent / "captures"

Frame = tuple[float, str, list[str]]  # time, id, data bytes in hex

_FAULT_EVERY = 100
_SENSOR_FRAMES_A_SECOND = 2600  # of an ADXL345
_CONNECTED_SECONDS = 4.0


def frames(copies: int, connects: bool = True) -> Iterator[Frame]:
    """The print, again and again, each copy a new connect. Without those, no dictionary is in it."""
    period = 0.0
    for copy in range(copies):
        with gzip.open(CAPTURES / "long-print.log.gz", "rt") as lines:
            for line in lines:
                stamp, _, _, _, _, can_id, _, *data = line.split()
                if (time := float(stamp.strip("()"))) > _CONNECTED_SECONDS or connects:
                    yield time + copy * period, can_id, data
        period = period or time + 1


def screen(time: float, can_id: str, data: list[str]) -> str:
    way = "RX" if len(can_id) > 3 or int(can_id, 16) & 1 else "TX"
    return f" ({time:010.6f})  can0  {way} - -  {can_id}   [{len(data)}]  {' '.join(data)}\n"


def log(time: float, can_id: str, data: list[str]) -> str:
    return f"({1_700_000_000 + time:.6f}) can0 {can_id}#{''.join(data)}\n"


def asc(time: float, can_id: str, data: list[str]) -> str:
    return f"{time:11.6f} 1  {can_id:<15} Rx   d {len(data)} {' '.join(data)}\n"


def with_errors(source: Iterator[Frame]) -> Iterator[Frame]:
    for count, frame in enumerate(source, 1):
        yield frame
        if count % _FAULT_EVERY == 0:
            yield frame[0], "20000088", ["00", "00", "04", "0A", "00", "00", "00", "00"]


def with_swaps(source: Iterator[Frame]) -> Iterator[Frame]:
    """After each hundred frames, the next two neighbours with one id change places."""
    held: list[Frame] = []
    owed = 0
    for count, frame in enumerate(source, 1):
        owed += count % _FAULT_EVERY == 0
        if owed and held and frame[1] == held[0][1]:
            yield from (frame, held.pop())
            owed -= 1
        else:
            yield from held
            held = [frame]
    yield from held


def write(path: Path, source: Iterator[Frame], layout: Callable[[float, str, list[str]], str] = screen) -> Path:
    with path.open("w") as file:
        file.write("base hex  timestamps absolute\n" if layout is asc else "")
        file.writelines(layout(*frame) for frame in source)
    return path


def accelerometer(seconds: float) -> Iterator[Frame]:
    """The toolhead's capture again and again, without its pauses: sensors that send all the time."""
    with gzip.open(CAPTURES / "toolhead.log.gz", "rt") as lines:
        rows = [(can_id, data) for _, _, _, _, _, can_id, _, *data in map(str.split, lines)]
    for count in range(round(seconds * _SENSOR_FRAMES_A_SECOND)):
        yield count / _SENSOR_FRAMES_A_SECOND, *rows[count % len(rows)]


def write_klippy_log(path: Path, megabytes: int) -> Path:
    """One real run again and again, with its Stats drawn out to an hour's print before the shutdown."""
    lines = gzip.decompress((CAPTURES / "host-stalled.klippy.log.gz").read_bytes()).decode().splitlines(keepends=True)
    stats = [at for at, line in enumerate(lines) if line.startswith("Stats ")]
    counters = re.compile(r"(?<=^Stats )\d+|(?:(?<=bytes_write=)|(?<=bytes_read=)|(?<=send_seq=))\d+")
    parts = counters.split(lines[stats[-8]])
    with path.open("w") as file:
        while file.tell() < megabytes * 1e6:
            file.writelines(lines[: stats[0]])
            for second in range(700, 700 + 3600):
                numbers = [second, *(second * (31 + place) for place in range(len(parts) - 2)), ""]
                file.write("".join(f"{part}{number}" for part, number in zip(parts, numbers, strict=True)))
            file.writelines(line for line in lines[stats[0] :] if not line.startswith("Stats "))
    return path


def write_config(path: Path) -> Path:
    """That of another recording of the same printer, with this one's uuids."""
    log = gzip.decompress((CAPTURES / "host-stalled.klippy.log.gz").read_bytes()).decode()
    uuids = ("".join(data[1:7]) for _, can_id, data in frames(1) if can_id == "3F0" and data[:1] == ["01"])
    config = log.partition("===== Config file =====")[2].partition("=======")[0]
    path.write_text(re.sub(r"(?<=canbus_uuid = )\w+", lambda _: next(uuids), config))
    return path
