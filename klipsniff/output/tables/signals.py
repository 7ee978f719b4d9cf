"""The table of signals."""

import numpy as np

from klipsniff.columns import Coded
from klipsniff.decoding.filter import Filter
from klipsniff.decoding.rows import Table
from klipsniff.measurements.meters import Meters
from klipsniff.measurements.signals.points import UNITS
from klipsniff.output.tables.schemas import arranged


def latest_signals(meters: Meters, filter: Filter) -> Table:
    """Those that the last batch gave out. The toolhead is no node's, and stays for any."""
    identities = meters.identities
    channels = meters.signals.channels.all
    points = meters.signals.latest
    whose = [each.key and identities.who(each.key) for each in channels]
    wanted = [not each or filter.takes_node(identities.printer, each.node, identities.uuid(each.key)) for each in whose]
    points = points.take(np.array(wanted, bool)[points.channel] & filter.takes_times(points.time))
    described: dict[str, list[object]] = {
        "bus": [each and each.bus for each in whose],
        "node": [each and each.node for each in whose],
        "node_name": [each and each.name for each in whose],
        "object": [each.object for each in channels],
        "quantity": [each.quantity for each in channels],
        "unit": [UNITS[each.quantity] for each in channels],
    }
    columns: Table = {name: Coded(values, points.channel) for name, values in described.items()}
    return arranged("signals", columns | {"time": points.time.round(6), "value": points.value.round(4) + 0.0})
