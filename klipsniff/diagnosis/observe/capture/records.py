"""What was measured in a capture, as the summary gives it."""

import math

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.observe.capture.context import Context
from klipsniff.diagnosis.observe.capture.flashes import Flash
from klipsniff.diagnosis.results.records import DirectionRecord, NodeRecord, Record, Records, rounded
from klipsniff.diagnosis.words import RARE_FAULT, plural, sentences, too_busy
from klipsniff.dictionaries.matching import DictionaryChoice
from klipsniff.measurements.load import IMPOSSIBLE_LOAD, WINDOW_SECONDS
from klipsniff.measurements.traffic import Flow
from klipsniff.protocol.packets import NO_UUID, NodeKey, uuid_text
from klipsniff.sources.frames import Extent, complaints, id_text

_LISTED_FOREIGN_IDS = 100


def capture_records(context: Context) -> Records:
    origin = context.meters.origin
    flows = context.meters.traffic.nodes
    keys = {key for key, node in flows.items() if node.to_node.blocks or node.from_node.blocks}
    keys |= {key for key, node in context.presence.nodes.items() if node.uuid != NO_UUID}
    nodes = {key: _node(context, key) for key in sorted(keys)}
    buses = [_bus(context, bus) for bus in range(len(origin.buses))]
    capture = {
        "name": origin.name,
        "format": origin.format,
        "frames": sum(bus["frames"] for bus in buses),
        "duration": rounded(context.meters.timeline.duration),
        "skipped_lines": origin.skipped,
    }
    flashes = [_flash(flash, origin.buses) for flash in context.flashes]
    return Records(capture, nodes, buses, flashes, [*_notes(context, nodes, buses), *context.meters.signals.notes])


def all_clear(context: Context, records: Records) -> tuple[str, str, str]:
    """The title, the summary and the advice where nothing was found."""
    if context.meters.origin.extent is Extent.THINNED:
        return "No verdict on chosen messages", doubts_about(context, records), "Analyze the whole capture."
    heard = [node for node in records.nodes.values() if node.from_node.blocks]
    waiting = [str(uuid_text(uuid)) for own in context.presence.unassigned.values() for uuid in own]
    if not heard and waiting:
        return (
            "No board talks to Klipper",
            f"Only a search for uuids is in this capture. It found uuid {', '.join(waiting[:8])}.",
            "Put the uuid of each board in printer.cfg, as canbus_uuid. Then capture while Klipper starts.",
        )
    if not heard:
        return (
            "No board talks to Klipper",
            "This capture has no message from a Klipper board, so it shows nothing about the printer.",
            "Check that this is the printer's CAN bus. Then capture while Klipper runs.",
        )
    title = "No fault found"
    span = context.meters.timeline.duration
    words = [f"The capture shows {plural(len(heard), 'board')}" + ("." if math.isnan(span) else f" for {span:,.1f} s.")]
    if any(node.undecoded_blocks for node in heard):
        title = "No fault found on the CAN bus"
        words.append("Some messages could not be read. An error of a board may be among them.")
    if doubts := doubts_about(context, records):
        title = "No fault found in an incomplete capture"
    if any(group.latest.fact is facts.QUERY_ALL_IN_USE for group in context.ledger.groups()):
        words.append("A query for uuids found nothing, because the boards already have their ids. That is normal.")
    if context.meters.origin.format != "live":
        words.append("It shows nothing of the time after it ends.")
    return title, sentences(*words, doubts), RARE_FAULT


def doubts_about(context: Context, records: Records) -> str:
    """Why the capture may have missed a fault of the bus."""
    if context.meters.origin.extent is Extent.THINNED:
        return "This file holds only chosen messages. It cannot show whether something went wrong."
    doubts = []
    skipped = context.meters.origin.skipped
    if skipped > records.capture["frames"] / 20 and skipped > 20:
        doubts.append(f"{skipped:,} lines could not be read. Were they wrapped or cut?")
    if any((node.from_node.blocks or 0) > 100 and not node.to_node.frames for node in records.nodes.values()):
        doubts.append("The capture lacks the host's frames.")
    if any(group.latest.fact is facts.FRAMES_LOST and not group.severity for group in context.ledger.groups()):
        doubts.append("The capture has holes, and lost frames look the same.")
    return sentences(*doubts, "A fault on the CAN bus may have been missed.") if doubts else ""


def _flow(flow: Flow) -> DirectionRecord:
    return DirectionRecord(
        frames=flow.frames,
        bytes=flow.bytes,
        blocks=flow.blocks,
        messages=dict(sorted(flow.messages.items(), key=lambda item: (-item[1], item[0]))),
        longest_silence=rounded(flow.longest_silence),
    )


def _node(context: Context, key: NodeKey) -> NodeRecord:
    meters = context.meters
    who = context.who(key)
    traffic = meters.traffic.nodes[key]
    counters = meters.counters.nodes[key]
    clock = meters.clocks.nodes[key]
    choice = meters.choices.get(key, DictionaryChoice())
    name = who.name
    trips = traffic.round_trips
    dictionary = choice.dictionary
    nominal = choice.dictionary.number("CLOCK_FREQ")
    drift = (clock.frequency / clock.nominal - 1) * 1e6 if clock.frequency and clock.nominal else None
    return NodeRecord(
        bus=who.bus,
        node=key.node,
        name=name,
        uuid=uuid_text(meters.identities.uuid(key)),
        version=(dictionary.version if choice.tied else None) or meters.identities.printer.firmware.get(name or ""),
        mcu=dictionary.mcu if choice.tied else None,
        clock_freq=int(nominal) if nominal else None,
        dictionary=choice.source,
        bridge=key in meters.adapters.bridges,
        link="can",
        bytes_invalid=counters.invalid.since_connect,
        bytes_retransmit=counters.retransmit.since_connect,
        bytes_invalid_total=counters.invalid.total,
        bytes_retransmit_total=counters.retransmit.total,
        connects=counters.connects,
        restarts=context.presence.nodes[key].restarts,
        naks=traffic.naks,
        resent_blocks=traffic.resent_blocks,
        undecoded_blocks=traffic.undecoded_blocks,
        bytes_in_flight_max=traffic.most_in_flight,
        round_trip_median=rounded(trips.quantile(0.5)),
        round_trip_p99=rounded(trips.quantile(0.99)),
        round_trip_max=rounded(trips.maximum if trips.total else None),
        lead_time_min=rounded(meters.schedule.nodes[key].least_lead),
        homing_margin_min=rounded(meters.homing.least_margin.get(key)),
        clock_measured_freq=rounded(clock.frequency, 0),
        clock_drift_ppm=rounded(drift, 1),
        clock_wraps=clock.wraps,
        clock_resets=clock.resets,
        awake_max=rounded(traffic.busiest, 4),
        canbus_status=traffic.canbus_status,
        to_node=_flow(traffic.to_node),
        from_node=_flow(traffic.from_node),
    )


def _bus(context: Context, bus: int) -> Record:
    load = context.meters.load.buses[bus]
    (bitrate, source) = context.meters.load.bitrate(bus)
    foreign = context.meters.load.foreign[bus]
    timed = context.meters.timeline.duration > 0
    commonest = sorted(foreign.items(), key=lambda item: (-item[1], item[0]))[:_LISTED_FOREIGN_IDS]
    return {
        "bus": context.meters.origin.buses[bus],
        "adapter": context.meters.adapters.kind(bus),
        "frames": load.frames,
        "bitrate": bitrate,
        "bitrate_source": source,
        "load_mean": rounded(load.bits / max(context.meters.timeline.duration, WINDOW_SECONDS) / bitrate, 4)
        if timed
        else None,
        "load_peak": rounded(load.peak_bits / WINDOW_SECONDS / bitrate, 4) if timed else None,
        "error_frames": load.error_frames,
        "foreign_frames": foreign.total(),
        "foreign_ids": {id_text(word): count for word, count in commonest if word >= 0},
    }


def _flash(flash: Flash, buses: list[str]) -> Record:
    return {
        "bus": buses[flash.key.bus],
        "node": flash.key.node,
        "uuid": flash.uuid,
        **{name: flash.device.get(name) for name in ("mcu", "protocol", "software", "start_address", "block_size")},
        "blocks_written": len(flash.written),
        "blocks_verified": len(flash.verified),
        "retries": flash.retries,
        "outcome": flash.outcome,
        "time": rounded(flash.start.time),
        "duration": rounded(flash.end.time - flash.start.time),
    }


def _notes(context: Context, nodes: dict[NodeKey, NodeRecord], buses: list[Record]) -> list[str]:
    meters = context.meters
    notes = complaints(meters.origin)
    if meters.origin.extent is Extent.THINNED:
        return notes
    if meters.origin.extent is Extent.SPAN:
        notes.append("This is a cut of a longer capture. It says nothing about the time before and after it.")
    if math.isnan(meters.timeline.duration) and any(bus["frames"] for bus in buses):
        notes.append(
            "The capture has no timestamps, so no load and no delay could be checked. Capture with `candump -tz`."
        )
    if (join := meters.continuity.first_join) and not meters.origin.joins:
        notes.append(f"Time jumps back at line {join.line}, because the host's clock was set.")
    printer = meters.identities.printer
    seen = meters.identities.uuids
    if printer.names and seen and not printer.names.keys() & set(seen.values()):
        notes.append("No uuid in the capture is in the config or the log. Are they from the same printer?")
    if printer.config.sections and any(node.name and key not in seen for key, node in nodes.items()):
        notes.append("The capture does not show every uuid. Those boards are named by the order of the [mcu] sections.")
    for bus in buses:
        if (bus["load_peak"] or 0) > IMPOSSIBLE_LOAD:
            hint = "To try a slower bus, run `klipsniff traffic`." if bus["bitrate_source"] == "option" else ""
            notes.append(sentences(too_busy(bus["bus"], bus["bitrate"]), hint))
    for key, node in nodes.items():
        steps = node.to_node.messages.get("queue_step")
        if steps and not meters.schedule.nodes[key].steps_timed and meters.timeline.duration > 0:
            notes.append(f"The steps of {context.who(key)} have no lead time. The capture has no homing before them.")
    return notes
