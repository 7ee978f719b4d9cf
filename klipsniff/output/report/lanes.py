"""Panels as the page's script wants them, within a budget of bytes."""

from typing import Any

import numpy as np

from klipsniff.columns import Array
from klipsniff.output.panels.model import Panel
from klipsniff.output.report.focus import Focus
from klipsniff.output.report.sharing import shareable

Json = dict[str, Any]

_BYTES_A_RUN = 11  # at most: a count and a number
_DIGITS = 5  # of the range of a curve


def within(budget: int, panels: list[Panel], focus: Focus) -> list[Panel]:
    """With longer intervals away from the faults, where they would not fit. All have the same edges."""
    thinned = panels
    stride = 1
    while _bytes(thinned) > budget and stride < len(panels[0].edges):
        stride *= 2
        kept = focus.thinned(panels[0].edges, stride)
        thinned = [panel.coarsened(kept) for panel in panels]
    return thinned


def _bytes(panels: list[Panel]) -> int:
    return _BYTES_A_RUN * sum(len(_run_starts(column)) for panel in panels for column in panel.columns())


def lane_group(panels: list[Panel], shown: list[Panel]) -> Json:
    """Lanes with the same edges. Those that have a title of `shown` are there from the start."""
    titles = {panel.title for panel in shown}
    lanes = [_lane(panel) | {"shown": panel.title in titles} for panel in panels]
    return {"edges": differences(panels[0].edges, 1e3), "lanes": lanes}


def _lane(panel: Panel) -> Json:
    curves = [
        {
            "label": shareable(curve.label),
            "colour": curve.colour,
            "style": curve.style,
            "merge": curve.merge,
            "values": _runs(curve.values),
            "lows": None if curve.lows is None or _are_equal(curve.lows, curve.values) else _runs(curve.lows),
        }
        for curve in panel.curves
    ]
    return {
        "title": shareable(panel.title),
        "unit": panel.unit,
        "curves": curves,
        "limit": panel.limit and panel.limit._asdict(),
        "alwaysShown": panel.always_shown,
        "highestShown": panel.highest_shown,
        "logarithmic": panel.logarithmic,
    }


def _are_equal(first: Array, second: Array) -> bool:
    return bool(np.array_equal(first, second, equal_nan=True))


def _run_starts(values: Array) -> Array:
    is_nan = np.isnan(values)
    return np.flatnonzero(np.append(True, (values[1:] != values[:-1]) & ~(is_nan[1:] & is_nan[:-1])))


def _runs(values: Array) -> Json:
    """Equal neighbours once, with their count; as whole numbers of `step`, which keeps them short."""
    values = np.where(np.isfinite(values), values, np.nan)
    known = values[~np.isnan(values)]
    spread = float(np.ptp(known) or np.abs(known).max()) if len(known) else 0.0
    exponent = min(int(np.floor(np.log10(spread or 1))) + 1 - _DIGITS, 0)
    steps = np.rint(values / 10.0**exponent)
    starts = _run_starts(steps)
    numbers = [None if each != each else int(each) for each in steps[starts].tolist()]
    return {"counts": np.diff(starts, append=len(steps)).tolist(), "numbers": numbers, "exponent": exponent}


def differences(values: Array, scale: float = 1) -> list[int]:
    """In whole numbers of 1 / `scale`, each from the one before."""
    steps: list[int] = np.diff(np.rint(values * scale).astype(np.int64), prepend=0).tolist()
    return steps
