"""Choose a node's dictionary by how candidates fit its traffic.

A dictionary from another build can parse most blocks and name them wrongly, so one misfit rules a candidate out.
Only one that the user named for this very node may lack a few messages, as that of a fork or a plug-in does.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from klipsniff.clock_wrap import CLOCK_WRAP
from klipsniff.columns import Array
from klipsniff.protocol.blocks import HEADER_BYTES
from klipsniff.protocol.dictionary import IDENTIFY_ONLY, Dictionary, consensus
from klipsniff.protocol.messages import MessageDecoder, Messages
from klipsniff.protocol.packets import NO_UUID, Packets
from klipsniff.protocol.spans import misfit_in

_FIRST_BLOCKS = 1500
_MOST_BLOCKS = 5000
_MOST_FORCED = 500  # more, that did not fit the dictionary in use
_BLOCKS_FOR_A_STRANGER = 20
_MOST_MISFITS = 2  # ids
_CLOCK_TOLERANCE = 0.05
_PROMPT_REPLY_SECONDS = 0.01
_CLOCK_SHOWN_SECONDS = 2.5  # two readings


class Affinity(IntEnum):
    """What ties a candidate to a node, strongest first."""

    PINNED = 0
    SAME_NODE = 1  # read from it elsewhere in this capture
    GIVEN = 2
    SAME_UUID = 3
    NOTHING = 4


@dataclass(frozen=True)
class Candidate:
    """A dictionary that may be a node's, and where it came from."""

    dictionary: Dictionary
    source: str
    tie: Affinity
    uuid: int = NO_UUID  # of the node that it was read from


class Misfit(NamedTuple):
    """A message id that a dictionary lacks, or whose parameters are not as it says; and where that first shows."""

    id: int
    line: int


@dataclass(frozen=True)
class DictionaryChoice:
    """The dictionary that a node's blocks are decoded with, and how sure that is."""

    dictionary: Dictionary = IDENTIFY_ONLY
    source: str | None = None
    tied: bool = False  # to this node by more than its fit, so its version is the node's
    own: bool = False  # read from the node in this very session
    rivals: int = 0  # candidates that fit equally; the dictionary is what they agree on
    refused: tuple[str, ...] = ()  # sources that the user named, and that do not fit
    inferred: bool = False  # from the traffic alone
    misfits: tuple[Misfit, ...] = ()  # of the dictionary that the user named for the node, whether or not it is used


class _SampledBlock(NamedTuple):
    raw: bytes
    from_node: bool
    time: float
    line: int


class BlockSample:
    """A session's first blocks, and then each that looks new."""

    def __init__(self) -> None:
        self.blocks: list[_SampledBlock] = []
        self._looks: set[tuple[bool, int, int]] = set()

    @property
    def seconds(self) -> float:
        return self.blocks[-1].time - self.blocks[0].time if self.blocks else 0.0

    def add(self, packets: Packets, rows: Array, force_last: bool = False) -> None:
        columns = (column[rows].tolist() for column in (packets.raw, packets.from_node, packets.time, packets.line))
        block = None
        for block in zip(*columns, strict=True):
            look = block[1], block[0][HEADER_BYTES], len(block[0])
            if len(self.blocks) < _FIRST_BLOCKS or (look not in self._looks and len(self.blocks) < _MOST_BLOCKS):
                self._looks.add(look)
                self.blocks.append(_SampledBlock(*block))
        if force_last and block and self.blocks[-1].raw != block[0]:
            del self.blocks[_MOST_BLOCKS + _MOST_FORCED :]
            self.blocks.append(_SampledBlock(*block))


class Matcher:
    """It tries the candidates on one session of one node, and chooses again whenever a block does not fit."""

    def __init__(
        self, candidates: Iterable[Candidate], sample: BlockSample, decoder: MessageDecoder, is_thinned: bool
    ) -> None:
        self._is_thinned = is_thinned
        strongest = {each.dictionary.digest: each for each in sorted(candidates, key=lambda each: -each.tie)}
        self._candidates = sorted(strongest.values(), key=lambda each: (each.tie, each.source))
        self._sample = sample
        self._decoder = decoder
        self._refused: list[Candidate] = []
        self._misfits = self._patience = 0
        self._misfits_of_pinned: tuple[Misfit, ...] = ()
        self._clock_checked = sample.seconds > _CLOCK_SHOWN_SECONDS
        self.choice = self._choose() if sample.blocks else DictionaryChoice()

    def match(self, packets: Packets, rows: Array, assign: Callable[[Array, DictionaryChoice], None]) -> None:
        """Assign each row the dictionary that the traffic so far supports, choosing anew where one misfits."""
        sampled = 0
        start: int | None = 0
        while start is not None:
            assign(rows[start:], self.choice)
            if not self._candidates:
                return
            rest = rows[start:]
            before = self.choice
            _, fits = self._decode(before.dictionary, packets.raw[rest].tolist(), packets.from_node[rest])
            misfits = (start + np.flatnonzero(~fits)).tolist()
            start = None
            for at in misfits:
                # Blocks that stay undecoded are worth a new look ever more rarely.
                self._misfits += 1
                if self._misfits > self._patience:
                    self._patience = self._misfits + self._misfits // 8
                    self._sample.add(packets, rows[sampled : at + 1], force_last=True)
                    sampled = max(sampled, at + 1)
                    self.choice = self._choose()
                    if _gist(self.choice) != _gist(before):
                        start = at
                        self._misfits = 0
                        self._patience = 0
                        break
        self._sample.add(packets, rows[sampled:])
        if self._candidates and not self._clock_checked and self._sample.seconds > _CLOCK_SHOWN_SECONDS:
            self._clock_checked, self.choice = True, self._choose()

    def _decode(self, dictionary: Dictionary, raw: list[bytes], from_node: Array) -> tuple[Messages, Array]:
        return self._decoder.decode(raw, np.full(len(raw), self._decoder.slot(dictionary), np.intp), from_node)

    def _choose(self) -> DictionaryChoice:
        raw = [block.raw for block in self._sample.blocks]
        from_node = np.array([block.from_node for block in self._sample.blocks], bool)
        times = np.array([block.time for block in self._sample.blocks], np.float64)
        for tie in Affinity:
            fitting = []
            in_time = []
            rivals = [each for each in self._candidates if each.tie == tie]
            trials = [self._decode(each.dictionary, raw, from_node) for each in rivals]
            is_lenient = tie == Affinity.PINNED and not any(fits.all() for _, fits in trials)
            for candidate, (messages, fits) in zip(rivals, trials, strict=True):
                fits_enough = self._lacks_little(candidate, fits) if is_lenient else fits.all()
                keeps_time = _keeps_time(candidate.dictionary, messages, times)
                wrong_clock = keeps_time is False and tie != Affinity.SAME_NODE
                is_mute = not self._is_thinned and _lacks_heartbeat(messages, from_node, times)
                if not fits_enough or wrong_clock or is_mute:
                    self._candidates.remove(candidate)
                    self._refused.append(candidate)
                    continue
                fitting.append(candidate)
                if keeps_time:
                    in_time.append(candidate)
            if tie == Affinity.NOTHING:
                fitting = in_time if len(raw) >= _BLOCKS_FOR_A_STRANGER else []
            if chosen := in_time if fitting and in_time else fitting:
                return DictionaryChoice(
                    consensus([each.dictionary for each in chosen]),
                    " or ".join(each.source for each in chosen[:3]) + (" or others" if len(chosen) > 3 else ""),
                    tied=tie != Affinity.NOTHING,
                    rivals=len(chosen) if len(chosen) > 1 else 0,
                    refused=self._refused_sources(Affinity.PINNED),
                    misfits=self._misfits_of_pinned,
                )
        return DictionaryChoice(
            refused=self._refused_sources(Affinity.PINNED, Affinity.GIVEN), misfits=self._misfits_of_pinned
        )

    def _lacks_little(self, candidate: Candidate, fits: Array) -> bool:
        """Whether it only lacks a few ids. One that misreads a message, or its direction, is of another build."""
        formats = candidate.dictionary.formats
        first_lines: dict[int, int] = {}
        for block in (self._sample.blocks[at] for at in np.flatnonzero(~fits).tolist()):
            if (number := misfit_in(block.raw, candidate.dictionary, block.from_node)) is not None:
                first_lines.setdefault(number, block.line)
        self._misfits_of_pinned = tuple(map(Misfit._make, first_lines.items()))[: _MOST_MISFITS + 1]
        is_known = any((way, number) in formats for number in first_lines for way in (False, True))
        return len(first_lines) <= _MOST_MISFITS and not is_known

    def _refused_sources(self, *ties: Affinity) -> tuple[str, ...]:
        return tuple(each.source for each in self._refused if each.tie in ties)


def _gist(choice: DictionaryChoice) -> tuple[object, ...]:
    return choice.dictionary.digest, choice.refused, choice.misfits


def _lacks_heartbeat(messages: Messages, from_node: Array, times: Array) -> bool:
    """klippy asks for the clock every second, so a reading of a longer dialogue without that is wrong."""
    asked = times[~from_node]
    answered = times[from_node]
    long_enough = len(asked) >= 5 and len(answered) >= 5 and min(asked[-1], answered[-1]) - times[0] > 5
    return bool(long_enough) and not len(messages.select("get_clock")[0]) and not len(messages.select("clock")[0])


def _keeps_time(dictionary: Dictionary, messages: Messages, times: Array) -> bool | None:
    """Whether what it calls the clock runs at the rate that it states. None: the traffic cannot tell yet."""
    rows, clocks = messages.select("clock", "clock")
    gaps = np.diff(times[messages.packet[rows]])
    frequency = dictionary.number("CLOCK_FREQ")
    if len(rows) < 2 or not frequency:
        return None
    if np.isnan(gaps).all():
        return bool(len(messages.select("get_clock")[0])) or None
    usable = (gaps > 0.3) & (gaps < 3)
    rates = (np.diff(clocks) % CLOCK_WRAP)[usable] / gaps[usable]
    if len(rates) and abs(float(np.median(rates)) / frequency - 1) < _CLOCK_TOLERANCE:
        return True
    # A reading whose reply was held up, or that answers nothing, proves no other rate.
    asked = np.append(-np.inf, times[messages.packet[messages.select("get_clock")[0]]])
    replied = times[messages.packet[rows]]
    prompt = replied - asked[asked.searchsorted(replied, "right") - 1] < _PROMPT_REPLY_SECONDS
    return False if (prompt[1:] & prompt[:-1] & usable).any() else None
