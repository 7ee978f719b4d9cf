"""The panels of any number that rows have, and how its series are named."""

import itertools

from klipsniff.measurements.series import Measure, Series
from klipsniff.output.panels.colours import COLOURS
from klipsniff.output.panels.model import MS, Curve, Panel, Style, merged
from klipsniff.output.text.summary_words import board_label
from klipsniff.store.field_values import Owner

MOST_SERIES = 12


def owner_label(owner: Owner) -> str:
    board = board_label(owner.node, owner.node_name) or owner.bus or ""
    return f"{board}: {owner.object}" if owner.object else board


def shown_unit(name: str, unit: str | None) -> tuple[str, float]:
    """With the factor that gives it."""
    return ("ms", MS) if unit == "s" and name != "time" else (unit or "", 1)


def field_panel(name: str, owners: list[Owner], series: Series) -> Panel:
    """Where the units differ, each series names its own."""
    units = {owner.unit for owner in owners}
    curves = []
    for owner, colour in zip(owners[:MOST_SERIES], itertools.cycle(COLOURS)):
        unit, scale = shown_unit(name, owner.unit)
        times, values = merged([series.binned(owner, each) for each in (Measure.VALUE_MIN, Measure.VALUE_MAX)])
        label = f"{owner_label(owner)} ({unit})" if unit and len(units) > 1 else owner_label(owner)
        curves.append(Curve(label, colour, Style.SCATTER, times, values * scale))
    return Panel(name, shown_unit(name, units.pop())[0] if len(units) == 1 else "", curves)
