"""The interface of a payload decoder. A payload that is short, damaged or of another chip must give no value."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from klipsniff.columns import Array
from klipsniff.decoding.objects import Object
from klipsniff.printer.parts import Parts
from klipsniff.protocol.spans import Field


@dataclass
class Board:
    """What is known of the board whose messages a decoder reads."""

    name: str | None
    parts: Parts
    clock_frequency: float | None = None
    host_version: str | None = None  # of Klipper itself, where a log gives it


class Message(NamedTuple):
    name: str
    params: Mapping[str, int | str | bytes]
    time: float
    object: Object | None = None  # what its oid stands for, where the capture shows that


class DriverReply(NamedTuple):
    """What a stepper driver answered, for the diagnosis."""

    driver: tuple[int, int]  # its oid, and its address or its place in a chain
    wire: str  # UART or SPI
    register: str
    fields: Mapping[str, int] | None  # None: the reply was missing or damaged


class SampleBlock(NamedTuple):
    """Samples at even steps. They are converted later, many blocks at once."""

    convert: Callable[[bytes], Mapping[str, Array]]  # to a value for each sample, or NaN, by quantity
    data: bytes
    count_of_samples: int
    first_time: float
    step: float


class SampleLoss(NamedTuple):
    """The totals of one measurement so far."""

    measurement: int  # its number on this board
    messages: int
    samples: int | None  # None for an unknown sensor
    overflows: int
    bytes_per_second: float | None  # that the sensor sends


class Layout(Protocol):
    """What the bytes of a message's buffer are. It is stored with the row, so it must be hashable and picklable."""

    def fields(self, param: str, buffer: bytes) -> list[Field]: ...


class Detail(NamedTuple):
    text: str  # for people
    fields: dict[str, Any] | None = None  # the row's `detail`
    name: str | None = None  # of its section in the config, where that is more exact than the object's
    signal: tuple[str, float] | None = None  # a quantity and its value
    samples: SampleBlock | None = None
    news: DriverReply | SampleLoss | None = None
    note: str | None = None  # why there is no value
    layout: Layout | None = None

    @property
    def comment(self) -> str:
        """In text, it stands in place of the row's usual comment. So give a `name`, if one is known."""
        return f"{self.name}: {self.text}" if self.name else self.text


class PayloadDecoder(ABC):
    """It reads one board's messages in order, from a connect on. It is given no command that the board did not take."""

    MESSAGES: ClassVar[tuple[str, ...]]
    DETAIL: ClassVar[tuple[str, ...]] = ()  # the names that it may put into a row's `detail`, for filters
    # Frequent messages that say nothing while this parameter is not 0.
    ONLY_IF_ZERO: ClassVar[dict[str, str]] = {}

    def __init__(self, board: Board) -> None:
        self._board = board

    @abstractmethod
    def read(self, message: Message) -> Detail | None: ...

    def commands_missed(self) -> None:  # noqa: B027
        """The board has run commands that the capture lacks."""


def signed(value: int, bits: int) -> int:
    """From two's complement."""
    return value - (1 << bits) if value >> (bits - 1) else value
