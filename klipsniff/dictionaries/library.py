"""All the dictionaries at hand before a capture is read: given, remembered, or left by a firmware build."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from klipsniff.dictionaries.cache import Cache
from klipsniff.dictionaries.loading import load
from klipsniff.dictionaries.matching import Candidate, Tie
from klipsniff.errors import KlipsniffError, Warn
from klipsniff.protocol.dictionary import Dictionary
from klipsniff.protocol.packets import NO_UUID
from klipsniff.sources.printer import NodeSelector, Printer


class Library:
    def __init__(self, given: Sequence[str | os.PathLike[str]], printer: Printer, use_cache: bool, warn: Warn) -> None:
        self._printer = printer
        self._cache = Cache(warn) if use_cache else None
        self._given: list[Candidate] = []
        self.pinned: list[tuple[NodeSelector, Candidate]] = []
        for argument in (os.fspath(each) for each in given):
            node, pins, path = argument.partition("=")
            if pins and not os.path.exists(argument) and os.sep not in node:
                selector = printer.selector(node)
                self.pinned += [(selector, replace(each, tie=Tie.PINNED)) for each in load(_path(path), warn)]
            else:
                self._given += load(_path(argument), warn)

    @cached_property
    def _lying_around(self) -> list[Candidate]:
        found = self._cache.candidates() if self._cache else []
        with contextlib.suppress(KlipsniffError):
            built = load(_path("~/klipper/out/klipper.dict"), warn=lambda _: None)
            found += [replace(each, tie=Tie.NOTHING) for each in built]
        return found

    def candidates(self, node: int, seen_uuid: int) -> list[Candidate]:
        uuid = self._printer.uuid(node, seen_uuid)
        pinned = [each for selector, each in self.pinned if selector.matches(node, uuid)]
        if pinned:
            return pinned
        known = uuid != NO_UUID
        around = [
            replace(each, tie=Tie.SAME_UUID) if known and each.uuid == uuid else each for each in self._lying_around
        ]
        return self._given + around

    def remember(self, dictionary: Dictionary, uuid: int) -> None:
        if self._cache:
            self._cache.remember(dictionary, uuid)


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))  # the shell leaves the ~ in NODE=~/file alone
