"""Hand each message to the decoder of its payload. A new decoder goes into DECODERS."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from klipsniff.columns import Array
from klipsniff.decoding.objects import ObjectMap
from klipsniff.decoding.payloads.base import Board, Detail, Message, PayloadDecoder
from klipsniff.decoding.payloads.board_load import BoardLoad
from klipsniff.decoding.payloads.bulk_sensors import BulkSensors
from klipsniff.decoding.payloads.homing import HomingReasons
from klipsniff.decoding.payloads.panel import Buttons, Neopixels
from klipsniff.decoding.payloads.tachometers import Tachometers
from klipsniff.decoding.payloads.thermocouples import Thermocouples
from klipsniff.decoding.payloads.tmc_registers import all_field_names
from klipsniff.decoding.payloads.tmc_spi import TmcSpi
from klipsniff.decoding.payloads.tmc_uart import TmcUart
from klipsniff.dictionaries.matching import DictionaryChoice
from klipsniff.printer.parts import Parts
from klipsniff.printer.printer import Printer
from klipsniff.protocol.dictionary import Type
from klipsniff.protocol.messages import Messages
from klipsniff.protocol.packets import IN_ORDER, NodeKey, Packets

DECODERS: tuple[type[PayloadDecoder], ...] = (
    *(TmcUart, TmcSpi, BulkSensors, Tachometers, Thermocouples),
    *(HomingReasons, BoardLoad, Buttons, Neopixels),
)
_CONNECT = "get_config"  # klippy asks this at each connect, and starts afresh
_WANTED = {_CONNECT, *(name for decoder in DECODERS for name in decoder.MESSAGES)}
_ONLY_IF_ZERO = {name: param for decoder in DECODERS for name, param in decoder.ONLY_IF_ZERO.items()}


def detail_names() -> set[str]:
    """All that a filter may put after `detail.`."""
    return {name for decoder in DECODERS for name in decoder.DETAIL} | {f"fields.{name}" for name in all_field_names()}


class BoardReader:
    """All the decoders of one board."""

    def __init__(self, board: Board) -> None:
        self.board = board
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._decoders = [decoder(self.board) for decoder in DECODERS]
        self._by_message = {name: decoder for decoder in self._decoders for name in decoder.MESSAGES}

    def read(self, message: Message) -> Detail | None:
        if message.name == _CONNECT:
            self._start_afresh()
        decoder = self._by_message.get(message.name)
        return decoder.read(message) if decoder else None

    def commands_missed(self) -> None:
        for decoder in self._decoders:
            decoder.commands_missed()


@dataclass
class Details:
    """Those of a batch, in order."""

    rows: list[int] = field(default_factory=list)  # of their messages
    found: list[Detail] = field(default_factory=list)

    def __iter__(self) -> Iterator[tuple[int, Detail]]:
        return zip(self.rows, self.found, strict=True)


class PayloadReader:
    """Of a capture."""

    def __init__(self, printer: Printer, parts: Parts) -> None:
        self._printer = printer
        self._parts = parts
        self._boards: dict[int, BoardReader] = {}  # by NodeKey.number

    def feed(
        self,
        messages: Messages,
        packets: Packets,
        objects: ObjectMap,
        choices: list[DictionaryChoice],
        chosen: Array,
        gaps: Array,
    ) -> Details:
        """`chosen`: by packet, an index into `choices`. `gaps`: the packets before which commands were missed."""
        params = dict(_wanted_params(messages, packets))
        rows = np.array(sorted(params), np.intp)
        own = messages.packet[rows]
        nodes = packets.node_numbers()
        oids = (params[row][1].get("oid") for row in rows.tolist())
        made = objects.of_some(
            nodes[own], np.array([oid if isinstance(oid, int) else -1 for oid in oids], np.int64), rows
        )
        missed = list(zip(gaps.tolist(), nodes[gaps].tolist(), strict=True))[::-1]
        columns = (rows, own, nodes[own], packets.uuid[own], chosen[own], packets.time[own], made)
        details = Details()
        known: dict[int, tuple[int, int]] = {}  # each node's uuid and dictionary
        for row, packet, node, uuid, choice, time, index in zip(*(each.tolist() for each in columns), strict=True):
            while missed and missed[-1][0] <= packet:
                self._commands_missed(missed.pop()[1])
            if known.get(node) != (uuid, choice):
                known[node] = uuid, choice
                self._identify(node, uuid, choices[choice])
            if detail := self._boards[node].read(Message(*params[row], time, objects.objects[index])):
                details.rows.append(row)
                details.found.append(detail)
        for _, node in missed:
            self._commands_missed(node)
        return details

    def _commands_missed(self, node: int) -> None:
        if node in self._boards:
            self._boards[node].commands_missed()

    def _identify(self, node: int, uuid: int, choice: DictionaryChoice) -> None:
        if node not in self._boards:
            self._boards[node] = BoardReader(Board(None, self._parts))
        board = self._boards[node].board
        board.name = self._printer.name(NodeKey.of(node).node, uuid)
        board.clock_frequency = choice.dictionary.number("CLOCK_FREQ")


def _wanted_params(messages: Messages, packets: Packets) -> Iterator[tuple[int, tuple[str, dict[str, int | bytes]]]]:
    """The row, the name and the parameters of each message that a decoder wants, and that its board took."""
    for format, rows in messages.by_format.items():
        name = messages.formats[format].name
        params = messages.formats[format].params
        if name not in _WANTED:
            continue
        own = messages.packet[rows]
        rows = rows[packets.from_node[own] | (packets.marks[own] & IN_ORDER != 0)]
        for place, param in enumerate(params):
            if param.name == _ONLY_IF_ZERO.get(name) and param.type is not Type.BUFFER:
                rows = rows[messages.integers(format, place, rows) == 0]
        columns = [
            messages.buffers(place, rows)
            if param.type is Type.BUFFER
            else messages.integers(format, place, rows).tolist()
            for place, param in enumerate(params)
        ]
        names = [param.name for param in params]
        for row, *values in zip(rows.tolist(), *columns, strict=True):
            yield row, (name, dict(zip(names, values, strict=True)))
