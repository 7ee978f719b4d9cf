"""The colours, and which board has which."""

from dataclasses import dataclass

from klipsniff.diagnosis.summary import Summary
from klipsniff.output.text.summary_words import node_heading
from klipsniff.protocol.packets import NodeKey

# Okabe and Ito's colours, which stay apart in every common colour blindness. Their vermilion is kept for faults.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#332288", "#999933", "#882255")
FAULT = "#D55E00"
INK = "#222222"
GREY = "#999999"
SEVERITY_COLOURS = {"error": FAULT, "warning": FAULT, "info": GREY}


@dataclass(frozen=True)
class DrawnNode:
    key: NodeKey
    label: str
    colour: str


def nodes_to_draw(summary: Summary) -> list[DrawnNode]:
    """All; or if there are too many, those with findings, and then the busiest."""
    troubled = {group.key for group in summary.groups if group.severity}
    nodes = summary.nodes
    ranked = sorted(nodes, key=lambda key: (key not in troubled, -nodes[key].to_node.bytes, key))
    return [
        DrawnNode(key, node_heading(nodes[key], len(summary.buses) > 1, with_id=False), colour)
        for key, colour in zip(sorted(ranked[: len(COLOURS)]), COLOURS, strict=False)
    ]


def tint(colour: str) -> str:
    """A paler shade."""
    return "#" + "".join(f"{round(140 + 0.45 * part):02x}" for part in bytes.fromhex(colour[1:]))
