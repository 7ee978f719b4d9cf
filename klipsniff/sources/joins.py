"""Keep apart the parts of a file whose time steps back: captures that were joined, or a clock that was set."""

import math

import numpy as np

from klipsniff.columns import Array, group_rows
from klipsniff.sources.frames import JUMP_SECONDS, Frames, Join, Origin

_MOST_JOINS = 10_000


class Joiner:
    """It moves each later part to just after the one before it, and notes that in the origin."""

    def __init__(self, origin: Origin) -> None:
        self._joins = origin.joins
        self._last_time = math.nan  # as the file has it

    def move(self, frames: Frames) -> None:
        if not len(frames):
            return
        times = frames.time
        steps = np.diff(times, prepend=self._last_time)
        self._last_time = float(times[-1])
        for row in np.flatnonzero(np.abs(steps) > JUMP_SECONDS)[:_MOST_JOINS].tolist():
            self._jump(int(frames.line[row]), float(steps[row]))
        if self._joins:
            frames.time = (times + Join.shifts(self._joins, frames.line)).round(6)

    def _jump(self, line: int, step: float) -> None:
        joins = self._joins
        before, shift = [0.0, 0.0, *(each.shift for each in joins[-2:])][-2:]
        if step < 0 and len(joins) < _MOST_JOINS:
            joins.append(Join(line, round(shift - step, 6)))
        elif shift > before and abs(shift - before - step) < JUMP_SECONDS and line == joins[-1].line + 1:
            joins.append(Join(line, before))  # one frame had a damaged timestamp


class Seams:
    """Finds each node's first row after a join. What was known of its link and its clock no longer holds there."""

    def __init__(self, origin: Origin) -> None:
        self._joins = origin.joins
        self._passed: dict[int, int] = {}  # by node: how many joins

    def among(self, nodes: Array, lines: Array) -> Array:
        is_first = np.zeros(len(lines), bool)
        passed = np.array([each.line for each in self._joins], np.int64).searchsorted(lines, "right")
        for node, rows in group_rows(nodes):
            is_first[rows] = np.diff(passed[rows], prepend=self._passed.get(node, 0)) > 0
            self._passed[node] = int(passed[rows[-1]])
        return is_first
