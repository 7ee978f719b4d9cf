"""A board sends only the low 32 bits of its clock. They wrap every 8 s on a fast board, and in minutes on a slow."""

from typing import TypeVar

from klipsniff.columns import Array

CLOCK_WRAP = 1 << 32

Ticks = TypeVar("Ticks", int, float, Array)


def nearest_way_round(ticks: Ticks) -> Ticks:
    """A difference of two clocks, taken as the shorter one: forwards, or else backwards and so negative."""
    shorter: Ticks = (ticks + CLOCK_WRAP // 2) % CLOCK_WRAP - CLOCK_WRAP // 2
    return shorter
