"""Each CAN interface: its state, its bit rate and its queue."""

from collections.abc import Iterator
from functools import partial

from klipsniff.diagnosis.knowledge import advice, facts
from klipsniff.diagnosis.observe.host.adapter import adapter_checks, missing_interface, name_taken
from klipsniff.diagnosis.observe.host.base import Check, CheckInputs, CheckStatus
from klipsniff.diagnosis.observe.host.boot import why_down
from klipsniff.diagnosis.words import bit_rate, listed, plural
from klipsniff.measurements.bits import DEFAULT_BITRATE
from klipsniff.printer.host.state import Interface, NetworkSetup

_QUEUE, _SLOTS_FOR_A_NODE = 128, 25  # both from Klipper's manual
_OFTEN_PASSIVE = 50  # an adapter goes error-passive once whenever its boards are off
_MANY_OVERRUNS = 10
_MANY_ERRORS = 100
_LOOKED_FOR = (facts.INTERFACE_MISSING, facts.INTERFACE_NOT_UP, facts.NO_CAN_IN_KERNEL)
_WIRING = (advice.MEASURE, advice.CHECK_CABLE.format(board="each board"))


def interface_checks(checked: CheckInputs) -> Iterator[Check]:
    if checked.host.interfaces is None:
        yield Check("interface", CheckStatus.UNKNOWN, "This system's network interfaces cannot be listed.")
        return
    if not checked.host.setups:
        yield Check("interface", CheckStatus.UNKNOWN, "There is no CAN interface, and the config names none.")
    for name, setup in checked.host.setups.items():
        if interface := checked.host.interface(name):
            state = state_check if interface.up else _not_up
            yield name_taken(checked, interface) or state(checked, interface, setup)
            yield _bit_rate(checked, interface, setup)
            yield queue_check(checked, interface, setup)
            yield from adapter_checks(checked, interface)
        else:
            yield _not_listed(name) if "state" in checked.host.lacking else missing_interface(checked, name)
            for check in ("bitrate", "txqueuelen", "adapter", "kernel"):
                yield Check(check, CheckStatus.UNKNOWN, f"That needs {name}.", bus=name)


def _not_listed(name: str) -> Check:
    """Moonraker lists only the interfaces that are up and on the bus, so it does not show what is wrong."""
    steps = (f"Run `ip -details link show {name}` on the host, and give its answer to `klipsniff analyze -`.",)
    summary = f"{name} is missing or down, or it has left the bus."
    return Check("interface", CheckStatus.ERROR, summary, steps, fact=facts.INTERFACE_NOT_UP, suspected=True, bus=name)


def _wanted_rate(checked: CheckInputs, interface: Interface) -> int:
    stated = (mcu.bitrate for mcu in checked.nodes_on(interface.name))
    return next(filter(None, stated), None) or interface.bitrate or DEFAULT_BITRATE


def _not_up(checked: CheckInputs, interface: Interface, setup: NetworkSetup) -> Check:
    name = interface.name
    rate = _wanted_rate(checked, interface)
    why, lasting = why_down(interface, setup, rate)
    fix = (f"Run `sudo ip link set {name} up type can bitrate {rate}`.", *lasting)
    check = partial(Check, "interface", fact=facts.INTERFACE_NOT_UP, looked_for=(facts.INTERFACE_MISSING,), bus=name)
    return check(CheckStatus.ERROR, f"{name} is not up. {why}", fix)


def state_check(checked: CheckInputs, interface: Interface, setup: NetworkSetup) -> Check:
    """Of one that is up: the worst that is wrong with it."""
    name = interface.name
    state = interface.state
    check = partial(Check, "interface", looked_for=_LOOKED_FOR, bus=name)
    if "state" in checked.host.lacking:
        return check(CheckStatus.UNKNOWN, f"{name} is up. Moonraker does not show its errors.")
    if interface.listen_only:
        fix = (
            f"Run `sudo ip link set {name} down && sudo ip link set {name} up type can listen-only off`.",
            f"Take listen-only or ListenOnly out of {setup.file or 'the file that starts it'}.",
        )
        return check(CheckStatus.ERROR, f"{name} is in listen-only mode. It cannot send.", fix, fact=facts.LISTEN_ONLY)
    if state == "BUS-OFF":
        restart = f"Then run `sudo ip link set {name} down` and `sudo ip link set {name} up`."
        summary = f"{name} has left the bus (bus-off)."
        return check(
            CheckStatus.ERROR, summary, (*_WIRING, restart), fact=facts.WIRE_ERRORS, what="too many CAN errors"
        )
    if state in ("ERROR-WARNING", "ERROR-PASSIVE"):
        power = "Check that each board has power."
        return check(
            CheckStatus.WARNING, f"{name} is in the state {state}.", (power, *_WIRING), fact=facts.NOT_RECEIVED
        )
    if interface.overruns >= _MANY_OVERRUNS:
        summary = (
            f"{name} lost {interface.overruns:,} frames that the host did not fetch in time. That is not the wiring."
        )
        fix = (advice.STOP_OTHER_PROGRAMS, advice.PLUG_DIRECTLY if interface.usb_port else advice.USE_USB_ADAPTER)
        return check(CheckStatus.WARNING, summary, fix, fact=facts.ADAPTER_OVERRUN)
    if history := _past_errors(interface):
        summary = f"{name} works now. Since it came up, it {listed(history)}."
        return check(CheckStatus.WARNING, summary, _WIRING, fact=facts.WIRE_ERRORS, what="CAN errors", suspected=True)
    if checked.has_bridge(name) or not state:
        return check(CheckStatus.OK, f"{name} is up. This adapter never reports errors.")
    return check(
        CheckStatus.OK,
        f"{name} is working, with {plural(interface.errors, 'error') if interface.errors else 'no errors'}.",
    )


def _past_errors(interface: Interface) -> list[str]:
    history = []
    if interface.times_bus_off:
        history.append(f"went bus-off {plural(interface.times_bus_off, 'time')}")
    if interface.times_passive >= _OFTEN_PASSIVE:
        history.append(f"went error-passive {plural(interface.times_passive, 'time')}")
    # gs_usb counts its failed USB transfers among the errors, and those say nothing of the CAN wires.
    if interface.errors - interface.overruns >= _MANY_ERRORS and interface.driver != "gs_usb":
        history.append(f"counted {interface.errors:,} errors")
    return history


def _bit_rate(checked: CheckInputs, interface: Interface, setup: NetworkSetup) -> Check:
    name = interface.name
    bridged = checked.has_bridge(interface.name)
    bridge = checked.bridge_on(interface.name)
    check = partial(Check, "bitrate", bus=name)
    rate = interface.bitrate
    if bridged:  # it ignores the rate that Linux sets
        rate = bridge.bitrate if bridge else None
    if not rate:
        return check(
            CheckStatus.UNKNOWN, "The bridge sets it, and the log does not show it." if bridged else f"{name} has none."
        )
    runs = f"{'The bridge on ' if bridged else ''}{name} runs at {bit_rate(rate)}."
    rates = {mcu.name: mcu.bitrate for mcu in checked.nodes_on(name) if mcu.bitrate}
    # A node that is heard has been flashed for this rate since, whatever the log says.
    heard = {node.name for node in checked.nodes_heard()}
    if wrong := {mcu: own for mcu, own in rates.items() if own != rate and mcu not in heard}:
        nodes = listed([f"{mcu} had {bit_rate(own)}" for mcu, own in wrong.items()])
        fix: tuple[str, ...] = (f"Build and flash {listed(list(wrong))} for {rate}.",)
        if not bridged and len(set(rates.values())) == 1:
            (own,) = set(rates.values())
            fix = (
                f"Run `sudo ip link set {name} down` and `sudo ip link set {name} up type can bitrate {own}`.",
                f"To make it last, put that rate in {setup.file or 'its configuration'}.",
            )
        return check(CheckStatus.ERROR, f"{runs} At the last start, {nodes}.", fix, fact=facts.WRONG_BITRATE)
    if builds := [f"{firmware} is for {bit_rate(own)}" for firmware, own in checked.host.builds.items() if own != rate]:
        fix = (f"If that is for this bus, set the CAN bus speed to {rate} in `make menuconfig`. Then flash again.",)
        return check(CheckStatus.WARNING, f"{runs} The last build of {listed(builds)}.", fix)
    if not rates and not checked.host.builds and not heard:
        return check(CheckStatus.UNKNOWN, f"{runs} The rate of the boards is not known.")
    return check(CheckStatus.OK, f"{runs} No known build differs.")


def queue_check(checked: CheckInputs, interface: Interface, setup: NetworkSetup) -> Check:
    name = interface.name
    length = interface.queue
    longest = 2 * max(_QUEUE, _SLOTS_FOR_A_NODE * len(checked.printer.config.uuids()))
    if length is None or interface.driver == "vcan":
        return Check("txqueuelen", CheckStatus.UNKNOWN, f"{name} has no queue to check.", bus=name)
    if _QUEUE <= length <= longest:
        return Check(
            "txqueuelen", CheckStatus.OK, f"It is {length} on {name}.", looked_for=(facts.WRONG_QUEUE,), bus=name
        )
    if setup.queue_file:
        lasting = f"set the length in {setup.queue_file} to {_QUEUE}"
    elif setup.manager == "ifupdown" and not setup.fault:
        lasting = f"add `up ip link set $IFACE txqueuelen {_QUEUE}` under `iface {name}` in {setup.file}"
    else:
        rule = f'SUBSYSTEM=="net", ACTION=="add|change", KERNEL=="{name}", ATTR{{tx_queue_len}}="{_QUEUE}"'
        lasting = f"run `echo '{rule}' | sudo tee /etc/udev/rules.d/10-can.rules`"
    harm = "short, so Linux drops frames" if length < _QUEUE else "long, so old frames delay new ones"
    fix = (f"Run `sudo ip link set {name} txqueuelen {_QUEUE}`.", f"To make it last, {lasting}.")
    summary = f"A queue of {length} on {name} is too {harm}."
    return Check("txqueuelen", CheckStatus.WARNING, summary, fix, fact=facts.WRONG_QUEUE, what=str(length), bus=name)
