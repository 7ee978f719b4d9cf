"""The latest chunks of a live bus, packed, in bounded memory."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from klipsniff.store.chunk import Chunk, Outline
from klipsniff.store.packing import Recipe, pack, unpack

MOST_FRAMES = 1_000_000
MOST_CHUNKS = 1500

_WORTH_PACKING = 300  # frames; so many chunks of fewer take no more room than the packed ones


class _Packed:
    def __init__(self, sections: Mapping[str, Any], packs: bool) -> None:
        self._plain = {name: own for name, own in sections.items() if not (packs and isinstance(own, np.ndarray))}
        self._packed: dict[str, tuple[Recipe, bytes]] = {
            name: pack(sections[name]) for name in sections.keys() - self._plain.keys()
        }

    def section(self, name: str) -> Any:
        return unpack(*self._packed[name]) if name in self._packed else self._plain[name]


class History:
    """One thread adds to it while others read."""

    def __init__(self, most_frames: int = MOST_FRAMES) -> None:
        self._most_frames = most_frames
        self._kept: deque[tuple[Outline, _Packed]] = deque()
        self._frames = 0

    def add(self, outline: Outline, sections: Mapping[str, Any]) -> None:
        if outline.frames or outline.rows or len(sections["signals.time"]):
            self._kept.append((outline, _Packed(sections, packs=outline.frames >= _WORTH_PACKING)))
            self._frames += outline.frames
        while (self._frames > self._most_frames and len(self._kept) > 1) or len(self._kept) > MOST_CHUNKS:
            self._frames -= self._kept.popleft()[0].frames

    def chunks(self) -> list[Chunk]:
        return [Chunk(outline, packed.section) for outline, packed in list(self._kept)]
