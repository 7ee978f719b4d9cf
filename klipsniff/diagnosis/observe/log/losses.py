"""At a "Lost communication": who was lost, and what went with them."""

import re
from dataclasses import replace

import numpy as np

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.observe.log.context import LOST, NEXT_STATS, Observed, RunContext
from klipsniff.diagnosis.observe.log.counters import is_queue_full
from klipsniff.diagnosis.observe.log.host_pauses import with_cpu_use
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.diagnosis.words import listed
from klipsniff.printer.klippy import HAS_GIVEN_UP_AFTER
from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.runs import Event, Mcu

_TOGETHER_SECONDS = 3.0  # klippy looks once a second, and each MCU's five seconds start at its own last answer
_NOT_ASKED = 4.5
_SILENT_FOR = HAS_GIVEN_UP_AFTER + 1
_INTERFACE_GONE = re.compile(r"\((?:100|19|6)\)(.*)")


def loss(context: RunContext, stop: Event, name: str) -> Observed:
    run = context.run
    restart = next((each.line for each in run.all(LineKind.RESTART) if each.line > stop.line), None)
    events = [each for each in run.events if restart is None or each.line < restart]
    # A board whose USB device had gone by then was lost with it, however late klippy says so.
    alive_until = _last_sign_of_life(context)
    gone_by_then = any(each.kind is LineKind.SERIAL_GONE and alive_until < each.line < stop.line for each in events)
    latest = stop.time + (HAS_GIVEN_UP_AFTER if gone_by_then else _TOGETHER_SECONDS)
    timeouts = [each for each in events if each.kind is LineKind.TIMEOUT and each.time < latest]
    lost = [run.mcu(each) for each in dict.fromkeys([name, *(each.mcu for each in timeouts)])]
    last_line = max([stop.line, *(each.line for each in timeouts)])
    recent = [each for each in events if alive_until < each.line <= last_line]
    device_gone = any(each.kind is LineKind.SERIAL_GONE for each in recent)
    if not device_gone and not any(each.kind is LineKind.CAN_ERROR for each in recent):
        yield from _host_silence(context, stop, lost)
    lost = [mcu for mcu in lost if not mcu.is_the_hosts] or lost
    off_bus = [mcu for mcu in lost if mcu.off_bus or (device_gone and not mcu.interface and len(lost) == 1)]
    start = context.at(stop.line, stop.time)
    error = f"{LOST} '{name}'"
    symptom = Observation(
        facts.SILENT, context.who(lost[0].name), start, earlier=_SILENT_FOR, ends=Ends.SESSION, error=error
    )
    if off_bus and any(mcu.interface for mcu in lost):
        detail = f"{context.who(off_bus[0].name)} is not on the CAN bus, so a CAN fault cannot stop it."
        yield replace(symptom, fact=facts.ALL_BOARDS_LOST, who=context.host, what=_names(context, lost), detail=detail)
    elif off_bus[1:]:
        detail = f"{_names(context, off_bus[1:])} stopped at the same time."
        yield replace(symptom, fact=facts.USB_BOARD_LOST, detail=detail, also=(facts.LOST_TOGETHER,))
    elif off_bus and off_bus[0].is_the_hosts:
        yield replace(symptom, fact=facts.USB_BOARD_LOST, detail="It is a program on the host.", also=(facts.HOST_MCU,))
    elif off_bus:
        detail = "It is not on the CAN bus." if run.may_use_can else ""
        if device_gone:
            detail = "Its USB or serial device disappeared."
        yield replace(symptom, fact=facts.USB_BOARD_LOST, who=context.who(off_bus[0].name), detail=detail)
    else:
        details = ["It did not answer for 5 seconds."]
        if lost[1:]:
            details.append(f"{_names(context, lost[1:])} stopped at the same time.")
        if cannot_send := any(each.kind is LineKind.DISCARDING or is_queue_full(each.text) for each in events):
            details.append("The host could no longer send on the CAN wires.")
        alive = [mcu for mcu in run.mcus.values() if mcu not in lost and _kept_answering(context, mcu, stop.time)]
        if alive_on_can := [mcu for mcu in alive if mcu.interface]:
            details.append(f"Other CAN boards kept answering: {_names(context, alive_on_can)}.")
        gone = _interface_gone(context, stop, lost[0], [each for each in events if each.line > alive_until], last_line)
        if cannot_send and not gone:
            yield context.watched(facts.INTERFACE_GONE, None, "Its queue filled up, so it was still there.", stop.time)
        is_the_bridge = context.is_bridge(lost[0]) and not gone and not alive_on_can
        yield replace(symptom, fact=facts.BRIDGE_LOST if is_the_bridge else facts.SILENT, detail=" ".join(details))
        yield from _the_others(context, stop, lost[0].interface, alive, gone)


def _host_silence(context: RunContext, stop: Event, lost: list[Mcu]) -> Observed:
    """klippy asks each board for its clock every second. Here it did not, though all that it had sent was answered."""
    stats = context.run.stats
    rows = (stats.time > stop.time - _NOT_ASKED) & (stats.time <= stop.time)
    counters = ("send_seq", "bytes_retransmit")
    sent = [stats.get(mcu.name, name)[rows] for mcu in lost for name in counters]
    if np.count_nonzero(rows) < _NOT_ASKED - 1 or not all(np.ptp(each) == 0 for each in sent):
        return
    start = context.at_stats(int(rows.argmax()))
    detail = "All that it had sent before was answered, so the boards were working."
    silence = Observation(facts.HOST_SILENT, context.host, start, "", detail, until=context.at(stop.line, stop.time))
    seconds = float(np.ptp(stats.time[rows]))
    silence = with_cpu_use(context, silence, float(stats.time[rows][0]), stop.time, seconds)
    # A port that has vanished sends nothing either, but the host's own MCU has none.
    if silence.also or (len(lost) > 1 and any(mcu.is_the_hosts for mcu in lost)):
        yield silence


def optional_boards(context: RunContext) -> Observed:
    """Kalico goes on without a board that is marked is_non_critical."""
    run = context.run
    for event in context.while_running(run.all(LineKind.DISCONNECTED), LineKind.RESTART):
        fact = facts.USB_BOARD_LOST if run.mcu(event.mcu).off_bus else facts.SILENT
        start = context.at(event.line, event.time)
        detail = "It is marked is_non_critical, so Kalico went on without it."
        yield Observation(
            fact, context.who(event.mcu), start, "", detail, earlier=_SILENT_FOR, later=NEXT_STATS, ends=Ends.COMMAND
        )


def _interface_gone(
    context: RunContext, stop: Event, mcu: Mcu, events: list[Event], last_line: int
) -> Observation | None:
    """An error after the lines of the loss counts only if a Stats line shows that it came at once."""
    stats = context.run.stats
    soon = max([last_line, *stats.line[stats.time < stop.time + _TOGETHER_SECONDS].tolist()])
    for event in events:
        if event.line <= soon and (found := _INTERFACE_GONE.search(event.text)):
            start = context.at(event.line, min(max(event.time, stop.time - _SILENT_FOR), stop.time))
            bus = context.boards.bus(mcu.interface or "can0")
            detail = f'Linux said "{found[1]}".'
            return Observation(
                facts.INTERFACE_GONE, bus, start, "", detail, later=1.0, suspected=event.line > last_line
            )
    return None


def _the_others(
    context: RunContext, stop: Event, interface: str | None, alive: list[Mcu], gone: Observation | None
) -> Observed:
    run = context.run
    if any(interface and mcu.interface == interface for mcu in alive):
        proof = "Other boards kept answering through it."
        yield context.watched(facts.ADAPTER_HUNG, None, proof, stop.time, _SILENT_FOR)
        yield context.watched(facts.INTERFACE_GONE, None, proof, stop.time, _SILENT_FOR)
    elif gone:
        yield gone
    on_usb = [mcu for mcu in run.mcus.values() if mcu.off_bus]
    if run.config.sections and all(mcu in alive for mcu in on_usb):
        proof = "The boards on USB kept answering." if on_usb else "No board is on USB."
        yield context.watched(facts.ALL_BOARDS_LOST, None, proof, stop.time, _SILENT_FOR + 1)


def _last_sign_of_life(context: RunContext) -> int:
    """The line after which an error of a port can belong to this loss."""
    connects = [each.line for each in context.run.all(LineKind.LOADED)]
    sound_stats = context.run.stats.line[context.running][:-1].tolist()
    return max([0, *connects, *sound_stats[-1:]])


def _kept_answering(context: RunContext, mcu: Mcu, lost_at: float) -> bool:
    dump = context.run.dump(mcu.name)
    if dump and dump.time > lost_at - _TOGETHER_SECONDS:
        return True
    return context.rise(mcu.name, "bytes_read", lost_at - _TOGETHER_SECONDS, lost_at + _TOGETHER_SECONDS) > 0


def _names(context: RunContext, mcus: list[Mcu]) -> str:
    return listed([context.who(mcu.name) for mcu in mcus])
