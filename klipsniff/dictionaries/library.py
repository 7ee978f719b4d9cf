"""All the dictionaries at hand before a capture is read: given, remembered, or left by a firmware build."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from klipsniff.dictionaries.cache import Cache
from klipsniff.dictionaries.inference.dumped import Dumped
from klipsniff.dictionaries.loading import load
from klipsniff.dictionaries.matching import Affinity, Candidate
from klipsniff.dictionaries.object_lists import ObjectList
from klipsniff.errors import KlipsniffError, Warn
from klipsniff.printer.printer import NodeSelector, Printer
from klipsniff.protocol.dictionary import Dictionary
from klipsniff.protocol.packets import NO_UUID, NodeKey


class Remembered(NamedTuple):
    """How one decoding used the cache."""

    written: set[Path]
    around: list[tuple[str, str]] | None  # the source and the digest of each dictionary that lay around, if it looked
    objects: dict[int, ObjectList]


class Library:
    def __init__(
        self, given: Sequence[str | os.PathLike[str]], printer: Printer, cache: Cache | None, infer: bool, warn: Warn
    ) -> None:
        self.dumped = Dumped(printer.log) if infer else None  # None: nothing is to be inferred
        self.printer = printer
        self.cache = cache
        self._given: list[Candidate] = []
        self._pins: dict[str, tuple[NodeSelector, list[Candidate]]] = {}
        self._paths: list[Path] = []
        for argument in (os.fspath(each) for each in given):
            node, pins, path = argument.partition("=")
            if pins and not os.path.exists(argument) and os.sep not in node:
                selector = printer.selector(node)
                self._pins[argument] = selector, [replace(each, tie=Affinity.PINNED) for each in self._load(path, warn)]
            else:
                self._given += self._load(argument, warn)

    def _load(self, text: str, warn: Warn) -> list[Candidate]:
        self._paths.append(_path(text))
        return load(self._paths[-1], warn)

    def files(self) -> set[Path]:
        """Those that the user named, and those in a named folder that hold a dictionary."""
        return {*self._paths, *(Path(each.source) for each in self.named())}

    def named(self) -> list[Candidate]:
        """Those that the user named."""
        return [*self._given, *(each for _, candidates in self._pins.values() for each in candidates)]

    def remembered(self) -> Remembered:
        assert self.cache
        written = self.cache.written
        return Remembered(
            written, self._others(written) if "_lying_around" in vars(self) else None, self.cache.objects_given
        )

    def would_remember_alike(self, before: Remembered) -> bool:
        """Whether the same decoding would find the same in the cache now, and add nothing to it."""
        assert self.cache
        objects = Cache(lambda _: None).objects
        return (
            all(path.exists() for path in before.written)
            and all(objects(crc) == given for crc, given in before.objects.items())
            and (before.around is None or before.around == self._others(before.written))
        )

    def _others(self, written: set[Path]) -> list[tuple[str, str]]:
        """A capture's own dictionaries serve it whether they are remembered or not."""
        return [
            (each.source, each.dictionary.digest) for each in self._lying_around if Path(each.source) not in written
        ]

    def unused_pins(self, nodes: dict[NodeKey, int]) -> list[str]:
        known = [(key.node, self.printer.uuid(key.node, uuid)) for key, uuid in nodes.items()]
        return [
            text for text, (selector, _) in self._pins.items() if not any(selector.matches(*node) for node in known)
        ]

    @cached_property
    def _lying_around(self) -> list[Candidate]:
        found = self.cache.candidates() if self.cache else []
        with contextlib.suppress(KlipsniffError):
            built = load(_path("~/klipper/out/klipper.dict"), warn=lambda _: None)
            found += [replace(each, tie=Affinity.NOTHING) for each in built]
        return found

    def candidates(self, node: int, seen_uuid: int) -> list[Candidate]:
        uuid = self.printer.uuid(node, seen_uuid)
        pinned = [each for selector, own in self._pins.values() if selector.matches(node, uuid) for each in own]
        if pinned:
            return pinned
        known = uuid != NO_UUID
        around = [
            replace(each, tie=Affinity.SAME_UUID) if known and each.uuid == uuid else each
            for each in self._lying_around
        ]
        return self._given + around

    def remember(self, dictionary: Dictionary, uuid: int) -> None:
        if self.cache:
            self.cache.remember(dictionary, uuid)


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))  # the shell leaves the ~ in NODE=~/file alone
