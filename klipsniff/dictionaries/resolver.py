"""Decide which dictionary each block is decoded with."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from klipsniff.columns import Array
from klipsniff.dictionaries.cache import file_name
from klipsniff.dictionaries.inference.inferrer import Inferrer
from klipsniff.dictionaries.library import Library
from klipsniff.dictionaries.matching import Affinity, BlockSample, Candidate, DictionaryChoice, Matcher
from klipsniff.dictionaries.survey import FIRST_SESSION, Learned, Survey, blocks_by_node, survey
from klipsniff.protocol.dictionary import IDENTIFY_ONLY, Dictionary
from klipsniff.protocol.identify import Sessions, Stretch
from klipsniff.protocol.messages import MessageDecoder
from klipsniff.protocol.packets import NO_UUID, NodeKey, Packets
from klipsniff.sources.capture import FrameSource
from klipsniff.sources.frames import Extent
from klipsniff.vocabulary import INFERRED

Enclosed = Callable[[int, int], list[tuple[int, DictionaryChoice]]]  # by bus and node: each from its line on


@dataclass
class _Node:
    sessions: Sessions = field(default_factory=Sessions)
    session: int = FIRST_SESSION
    same_firmware: bool = True
    certain: DictionaryChoice | None = None
    matcher: Matcher | None = None
    inferrer: Inferrer | None = None


class Resolver:
    """A session's own identify exchange settles it. Other sessions get the candidate that fits, or an inferred one.

    A file is surveyed to its end, once, when the first such session comes up. A stream goes by what it has seen.
    """

    def __init__(self, library: Library, source: FrameSource, enclosed: Enclosed) -> None:
        self._library = library
        self._source = source
        self._enclosed = enclosed
        self._trials = MessageDecoder()
        self.survey: Survey | None = None
        self._nodes: dict[NodeKey, _Node] = {}
        self._learned: dict[tuple[NodeKey, str], Learned] = {}
        self.choices: dict[NodeKey, DictionaryChoice] = {}  # the latest for each node

    @property
    def _is_thinned(self) -> bool:
        return self._source.origin.extent is Extent.THINNED

    @property
    def _again(self) -> Callable[[], FrameSource] | None:
        return None if self._source.origin.is_undirected else self._source.again

    def assign(self, packets: Packets) -> tuple[Array, list[DictionaryChoice]]:
        """For each packet, an index into the choices."""
        chosen = np.zeros(len(packets), np.intp)
        choices = [DictionaryChoice()]

        def assign(rows: Array, choice: DictionaryChoice) -> None:
            chosen[rows] = len(choices)
            choices.append(choice)

        for key, rows in blocks_by_node(packets):
            node = self._nodes.setdefault(key, _Node())
            enclosed = [] if self._library.named() else self._enclosed(*key)
            for stretch in node.sessions.split(packets, rows):
                if stretch.opens:
                    node.session = stretch.opens
                    node.same_firmware = stretch.same_firmware
                    node.certain = node.matcher = node.inferrer = None
                if enclosed and (self._is_thinned or not node.certain):  # a thinned cut may hide a reflash
                    lines = packets.line[stretch.rows]
                    for line, choice in enclosed:
                        if len(own := stretch.rows[lines.searchsorted(line) :]):
                            assign(own, choice)
                            self.choices[key] = choice
                    if stretch.learned:
                        self._learn(key, node, stretch, packets)
                    continue
                if len(stretch.other) and not node.certain and not node.matcher:
                    self._begin_matching(key, node, int(packets.uuid[stretch.other[0]]))
                if node.certain:
                    assign(stretch.rows, node.certain)
                elif node.matcher and len(stretch.other):
                    node.matcher.match(packets, stretch.other, assign)
                    self.choices[key] = choice = node.matcher.choice
                    if choice.dictionary is IDENTIFY_ONLY and (
                        inferred := self._infer(key, node, packets, stretch.other)
                    ):
                        self.choices[key] = replace(choice, dictionary=inferred, source=INFERRED, inferred=True)
                        unnamed = [at for at, each in enumerate(choices) if each.dictionary is IDENTIFY_ONLY]
                        assign(stretch.other[np.isin(chosen[stretch.other], unnamed)], self.choices[key])
                if stretch.learned:
                    self._learn(key, node, stretch, packets)
        return chosen, choices

    def _infer(self, key: NodeKey, node: _Node, packets: Packets, rows: Array) -> Dictionary | None:
        if self._is_thinned or not (dumped := self._library.dumped):
            return None
        if self._again and self.survey and (key, node.session) in self.survey.samples:
            if self.survey.inferrers is None:
                self.survey = survey(self._again(), dumped)
            inferrer = (self.survey.inferrers or {}).get((key, node.session))
        else:
            inferrer = node.inferrer = node.inferrer or Inferrer(dumped)
            inferrer.feed(packets, rows)
        return inferrer.dictionary if inferrer and inferrer.dictionary is not IDENTIFY_ONLY else None

    def _learn(self, key: NodeKey, node: _Node, stretch: Stretch, packets: Packets) -> None:
        assert stretch.learned
        last = stretch.rows[-1]
        learned = Learned(stretch.learned, key, int(packets.uuid[last]), int(packets.line[last]))
        self._learned[key, learned.dictionary.digest] = learned
        self._library.remember(learned.dictionary, learned.uuid)
        self._settle(node, learned)

    def _settle(self, node: _Node, learned: Learned) -> None:
        node.matcher = None
        node.certain = self.choices[learned.key] = DictionaryChoice(
            learned.dictionary, _source_of(learned), tied=True, own=True
        )

    def _begin_matching(self, key: NodeKey, node: _Node, uuid: int) -> None:
        if self._again and not self.survey:
            # A dictionary that the user named is likely to fit, and then there is nothing to infer.
            self.survey = survey(self._again(), None if self._library.files() else self._library.dumped)
            for assignment in self.survey.assignments:
                self._library.printer.check_numbering(*assignment)
        if self.survey and (own := self.survey.learned.get((key, node.session))):
            self._settle(node, own)
            return
        all_learned = list((self.survey.learned if self.survey else self._learned).values())
        # So that the result is the same whether or not an earlier reading has put these into the cache.
        own_files = {file_name(each.dictionary, each.uuid) for each in all_learned if self.survey}
        candidates = [
            each
            for each in self._library.candidates(key.node, uuid)
            if each.tie <= Affinity.GIVEN or os.path.basename(each.source) not in own_files
        ]
        for learned in all_learned:
            known = self._library.printer.uuid(key.node, uuid)
            same = learned.uuid == uuid if NO_UUID not in (uuid, learned.uuid) else learned.key == key
            tie = Affinity.SAME_UUID if learned.uuid == known != NO_UUID else Affinity.NOTHING
            candidates = [
                *candidates,
                Candidate(learned.dictionary, _source_of(learned), Affinity.SAME_NODE if same else tie),
            ]
        if not node.same_firmware and not self.survey:
            # It is telling of other firmware than last time, so its past counts for nothing.
            past = (Affinity.SAME_NODE, Affinity.SAME_UUID)
            candidates = [replace(each, tie=Affinity.NOTHING) if each.tie in past else each for each in candidates]
        sample = self.survey.samples.get((key, node.session)) if self.survey else None
        node.matcher = Matcher(candidates, sample or BlockSample(), self._trials, self._is_thinned)


def _source_of(learned: Learned) -> str:
    return f"node {learned.key.node}'s connect in the capture (line {learned.line})"
