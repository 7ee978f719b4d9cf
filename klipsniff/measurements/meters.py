"""Every measurement of a capture, taken batch by batch."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from klipsniff.columns import Array
from klipsniff.decoding.pipeline import Batch
from klipsniff.dictionaries.matching import DictionaryChoice
from klipsniff.measurements.adapters import Adapters, InterfaceDown
from klipsniff.measurements.alignment import Alignment
from klipsniff.measurements.clock import Clocks
from klipsniff.measurements.continuity import Continuity
from klipsniff.measurements.counters import Counters
from klipsniff.measurements.history import History
from klipsniff.measurements.homing import Expiry, HomingMeter, NearMiss
from klipsniff.measurements.identities import Identities
from klipsniff.measurements.load import HighLoad, Load
from klipsniff.measurements.run_state import RunState, Stop
from klipsniff.measurements.schedule import Schedule
from klipsniff.measurements.signals.meter import Signals
from klipsniff.measurements.signals.points import Points
from klipsniff.measurements.suspicion import with_suspicion
from klipsniff.measurements.timeline import Spans, Timeline
from klipsniff.measurements.traffic import Traffic
from klipsniff.printer.printer import Printer
from klipsniff.protocol.packets import Moment, NodeKey
from klipsniff.sources.frames import Extent, Origin


@dataclass(frozen=True)
class Measured:
    """A batch, and what the meters saw happen in it."""

    batch: Batch
    lead: Array  # by message
    joins: list[Moment]
    high_loads: list[HighLoad]
    stops: list[Stop]
    homing: list[NearMiss | Expiry]
    interface_down: list[InterfaceDown]
    bits: Array  # by frame
    # The channel of these is a NodeKey.number.
    margins: Points  # of homing deadlines
    offsets: Points  # of the nodes' clocks


class Meters:
    """One of each meter. They are fed in an order that lets the later ones use the earlier."""

    def __init__(self, origin: Origin, printer: Printer, bitrate: int | None) -> None:
        self.origin = origin
        self.timeline = Timeline()
        self.history = History()
        self.continuity = Continuity(origin)
        self.identities = Identities(printer, origin.buses)
        self.adapters = Adapters(origin)
        self.load = Load(bitrate, printer.bitrate)
        self.traffic = Traffic()
        self.counters = Counters(self.timeline, self.continuity)
        self.clocks = Clocks()
        self.run_state = RunState()
        self.schedule = Schedule()
        self.homing = HomingMeter()
        self.signals = Signals(printer.settings)
        self.alignment = Alignment(printer.log, origin) if printer.log else None
        self.choices: dict[NodeKey, DictionaryChoice] = {}  # the latest dictionary of each node
        self.missed_timers: defaultdict[NodeKey, Spans] = defaultdict(Spans)  # shutdowns for lateness, homing timeouts

    def feed(self, batch: Batch) -> Measured:
        self._advance(batch)
        self.choices = batch.latest_choices
        for meter in (self.identities, self.traffic, self.counters):
            meter.feed(batch)
        if self.alignment:
            self.alignment.feed(batch)
        interface_down = self.adapters.feed(batch)
        wire, high_loads = self.load.feed(batch, self.adapters.bridges)
        self.history.add(batch, wire)
        clock_maps, offsets = self.clocks.feed(batch)
        running, stops = self.run_state.feed(batch)
        is_thinned = self.origin.extent is Extent.THINNED  # a shutdown, a reset or a deadline may have been cut away
        running &= not is_thinned
        lead = batch.lead = self.schedule.feed(batch, clock_maps, running)
        stops = [with_suspicion(stop, self.history) for stop in stops]
        self.signals.feed(batch, clock_maps, running, stops)
        homing, margins = ([], Points.join([])) if is_thinned else self.homing.feed(batch, clock_maps, running)
        missed = [(stop.key, stop.at) for stop in stops if stop.missed_timer]
        missed += [(key, each.reported) for each in homing if isinstance(each, Expiry) for key in each.move.nodes]
        for key, moment in missed:
            self.missed_timers[key].add(moment)
        joins = self.continuity.feed(batch)
        return Measured(batch, lead, joins, high_loads, stops, homing, interface_down, wire.bits, margins, offsets)

    def _advance(self, batch: Batch) -> None:
        timeline = self.timeline
        if len(batch.frames):
            timeline.now = batch.frames.moment(-1)
            timeline.duration = float(np.fmax.reduce(batch.frames.time, initial=timeline.duration))
        elif batch.now is not None and batch.now > timeline.now.time:
            timeline.now = Moment(timeline.now.line, batch.now)  # on a live bus, silence is news too
