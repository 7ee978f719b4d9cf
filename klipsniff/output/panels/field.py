"""How the series of one field are named."""

from klipsniff.output.panels.model import MS
from klipsniff.store.field_values import Owner


def owner_label(owner: Owner) -> str:
    board = owner.node_name or (owner.bus or "" if owner.node is None else f"node {owner.node}")
    return f"{board}: {owner.object}" if owner.object else board


def shown_unit(name: str, unit: str | None) -> tuple[str, float]:
    """With the factor that gives it."""
    return ("ms", MS) if unit == "s" and name != "time" else (unit or "", 1)
