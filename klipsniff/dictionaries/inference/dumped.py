"""What klippy.log adds: the names in its dumps, the words for a shutdown, and the clock rates."""

from collections import defaultdict
from functools import cached_property

from klipsniff.dictionaries.inference import shapes
from klipsniff.dictionaries.inference.window import RecentTraffic
from klipsniff.printer.log.dumps import DumpedBlock, DumpedMessage
from klipsniff.printer.log.runs import KlippyLog

_DUMPED_RUNS = 50  # the latest
_TELLING = 1 << 16  # a block with a number this large is not found again by chance
_BY_SIGNATURE = {(each.name, each.params): each for each in shapes.SHAPES if each.integers == each.params}


class Dumped:
    def __init__(self, log: KlippyLog | None) -> None:
        self._runs = log.runs if log else []

    @cached_property
    def frequencies(self) -> set[int]:
        return set(filter(None, (mcu.number("CLOCK_FREQ") for run in self._runs for mcu in run.mcus.values())))

    @cached_property
    def _blocks(self) -> dict[tuple[bool, int, int], list[DumpedBlock]]:
        blocks = defaultdict(list)
        for run in [run for run in self._runs if run.dumps][-_DUMPED_RUNS:]:
            for block in (block for dump in run.dumps for block in dump.blocks()):
                blocks[block.from_mcu, block.seq, block.length].append(block)
        return blocks

    def name_in(self, window: RecentTraffic) -> None:
        """A dumped block is the one in the capture if its sequence number, its length and every parameter are."""
        unread = {index for places in window.stuck.values() for index, _ in places}
        unread |= {occurrences.block for occurrences in window.occurrences(shapes.SHUTDOWN)}
        for index in sorted(unread) if self._blocks else ():
            block = window.blocks[index]
            integers = window.integers[index]
            for dumped in self._blocks.get((block.from_node, block.raw[1] & 15, len(block.raw)), ()):
                if any(abs(each) > _TELLING and str(each & 0xFFFFFFFF) in dumped.text for each in integers):
                    _adopt(window, dumped.messages(), integers)


def _adopt(window: RecentTraffic, messages: list[DumpedMessage], integers: list[int]) -> None:
    place = 0
    found = []
    largest = 0
    for name, params in messages:
        values = integers[place + 1 : place + 1 + len(params)]
        pairs = [(value, seen) for value, seen in zip(params.values(), values, strict=False) if isinstance(value, int)]
        if len(values) < len(params) or any((value - seen) & 0xFFFFFFFF for value, seen in pairs):
            return
        found.append((integers[place], _BY_SIGNATURE.get((name, tuple(params))), params, values))
        place = place + 1 + len(params)
        largest = max([largest, *(value for value, _ in pairs)])
    for number, shape, params, values in found if place == len(integers) and largest > _TELLING else ():
        if shape is shapes.SHUTDOWN:
            window.known.reasons[values[1]] = str(params["static_string_id"])
        if shape and (id := (shape.from_node, number)) not in window.known.shapes and id not in window.known.disproved:
            window.name(number, shape)
