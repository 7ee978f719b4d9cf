"""Each CAN interface: its state, its bit rate, its queue and its adapter."""

from collections.abc import Iterator
from functools import partial

from klipsniff.diagnosis import advice, facts
from klipsniff.diagnosis.checks.base import Check, Checked, Status
from klipsniff.diagnosis.versions import BRIDGE_WITH_FIX, KERNEL_WITH_FIX, version_of
from klipsniff.diagnosis.words import bit_rate, capitalised, listed, plural
from klipsniff.measurements.load import DEFAULT_BITRATE
from klipsniff.printer.host.state import Interface, NetworkSetup

_QUEUE, _SLOTS_FOR_A_NODE = 128, 25  # both from Klipper's manual
_ADAPTERS = {"gs_usb": "a USB adapter", "mcp251x": "an MCP2515", "mcp251xfd": "an MCP251xFD", "vcan": "virtual"}
_WIRING = (advice.MEASURE, advice.CHECK_CABLE.format(board="each board"))


def interface_checks(checked: Checked) -> Iterator[Check]:
    if checked.host.interfaces is None:
        yield Check("interface", Status.UNKNOWN, "This system's network interfaces cannot be listed.")
        return
    if not checked.host.setups:
        yield Check("interface", Status.UNKNOWN, "There is no CAN interface, and the config names none.")
    for name, setup in checked.host.setups.items():
        if interface := checked.host.interface(name):
            yield _state(checked, interface, setup)
            yield _bit_rate(checked, interface, setup)
            yield _queue(checked, interface, setup)
            yield from _adapter(checked, interface)
        else:
            yield _missing(checked, name)
            for check in ("bitrate", "txqueuelen", "adapter", "kernel"):
                yield Check(check, Status.UNKNOWN, f"That needs {name}.", bus=name)


def _missing(checked: Checked, name: str) -> Check:
    fix = "Run `lsusb` and look for the adapter. If it is missing, check its cable and its power."
    if others := [each.name for each in checked.host.interfaces or () if each.name not in checked.host.setups]:
        fix = f"There is {listed(others)}. If that is the printer's bus, set it as canbus_interface in printer.cfg."
    return Check("interface", Status.ERROR, f"Linux has no {name}.", (fix,), fact=facts.INTERFACE_MISSING, bus=name)


def _wanted_rate(checked: Checked, interface: Interface) -> int:
    stated = (mcu.number("CANBUS_FREQUENCY") for mcu in checked.nodes_on(interface.name))
    return next(filter(None, stated), None) or interface.bitrate or DEFAULT_BITRATE


def _state(checked: Checked, interface: Interface, setup: NetworkSetup) -> Check:
    name, state, rate = interface.name, interface.state, _wanted_rate(checked, interface)
    check = partial(Check, "interface", bus=name)
    if not interface.up:
        lasting = {
            "ifupdown": f"To make it last, put `allow-hotplug {name}` in {setup.file}.",
            "networkd": "To make it last, run `sudo systemctl enable --now systemd-networkd`.",
        }.get(setup.manager or "", "Nothing starts it at boot. See Host Hardware in Klipper's CANBUS.md.")
        fix = (f"Run `sudo ip link set {name} up type can bitrate {rate}`.", lasting)
        return check(Status.ERROR, f"{name} is not up.", fix, fact=facts.INTERFACE_NOT_UP)
    if state == "BUS-OFF":
        restart = f"Then run `sudo ip link set {name} down` and `sudo ip link set {name} up`."
        summary = f"{name} has left the bus (bus-off)."
        return check(Status.ERROR, summary, (*_WIRING, restart), fact=facts.WIRE_ERRORS, what="too many CAN errors")
    if state in ("ERROR-WARNING", "ERROR-PASSIVE"):
        power = "Check that each board has power."
        return check(Status.WARNING, f"{name} is in the state {state}.", (power, *_WIRING), fact=facts.NOT_RECEIVED)
    if interface.times_bus_off:
        return check(
            Status.WARNING, f"{name} is up, but went bus-off {plural(interface.times_bus_off, 'time')}.", _WIRING
        )
    if checked.has_bridge(name) or not state:
        return check(Status.OK, f"{name} is up. This adapter never reports errors.")
    return check(
        Status.OK, f"{name} is working, with {plural(interface.errors, 'error') if interface.errors else 'no errors'}."
    )


def _bit_rate(checked: Checked, interface: Interface, setup: NetworkSetup) -> Check:
    name, bridged, bridge = interface.name, checked.has_bridge(interface.name), checked.bridge_on(interface.name)
    check = partial(Check, "bitrate", bus=name)
    rate = (bridge.number("CANBUS_FREQUENCY") if bridge else None) if bridged else interface.bitrate
    if not rate:
        return check(
            Status.UNKNOWN, "The bridge sets it, and the log does not show it." if bridged else f"{name} has none."
        )
    runs = f"{'The bridge on ' if bridged else ''}{name} runs at {bit_rate(rate)}."
    rates = {mcu.name: own for mcu in checked.nodes_on(name) if (own := mcu.number("CANBUS_FREQUENCY"))}
    # A node that is heard has been flashed for this rate since, whatever the log says.
    heard = {node["name"] for node in checked.nodes_heard()}
    if wrong := {mcu: own for mcu, own in rates.items() if own != rate and mcu not in heard}:
        nodes = listed([f"{mcu} had {bit_rate(own)}" for mcu, own in wrong.items()])
        fix: tuple[str, ...] = (f"Build and flash {listed(list(wrong))} for {rate}.",)
        if not bridged and len(set(rates.values())) == 1:
            (own,) = set(rates.values())
            fix = (
                f"Run `sudo ip link set {name} down` and `sudo ip link set {name} up type can bitrate {own}`.",
                f"To make it last, put that rate in {setup.file or 'its configuration'}.",
            )
        return check(Status.ERROR, f"{runs} At the last start, {nodes}.", fix, fact=facts.WRONG_BITRATE)
    if builds := [f"{firmware} is for {bit_rate(own)}" for firmware, own in checked.host.builds.items() if own != rate]:
        fix = (f"If that is for this bus, set the CAN bus speed to {rate} in `make menuconfig`. Then flash again.",)
        return check(Status.WARNING, f"{runs} The last build of {listed(builds)}.", fix)
    if not rates and not checked.host.builds and not heard:
        return check(Status.UNKNOWN, f"{runs} The rate of the boards is not known.")
    return check(Status.OK, f"{runs} No known build differs.")


def _queue(checked: Checked, interface: Interface, setup: NetworkSetup) -> Check:
    name, length = interface.name, interface.queue
    longest = 2 * max(_QUEUE, _SLOTS_FOR_A_NODE * len(checked.printer.config.uuids()))
    if length is None or interface.driver == "vcan":
        return Check("txqueuelen", Status.UNKNOWN, f"{name} has no queue to check.", bus=name)
    if _QUEUE <= length <= longest:
        return Check("txqueuelen", Status.OK, f"It is {length} on {name}.", looked_for=(facts.WRONG_QUEUE,), bus=name)
    if setup.queue_file:
        lasting = f"set the length in {setup.queue_file} to {_QUEUE}"
    elif setup.manager == "ifupdown":
        lasting = f"add `up ip link set $IFACE txqueuelen {_QUEUE}` under `iface {name}` in {setup.file}"
    else:
        rule = f'SUBSYSTEM=="net", ACTION=="add|change", KERNEL=="{name}", ATTR{{tx_queue_len}}="{_QUEUE}"'
        lasting = f"put `{rule}` in /etc/udev/rules.d/10-can.rules"
    harm = "short, so Linux drops frames" if length < _QUEUE else "long, so old frames delay new ones"
    fix = (f"Run `sudo ip link set {name} txqueuelen {_QUEUE}`.", f"To make it last, {lasting}.")
    summary = f"A queue of {length} on {name} is too {harm}."
    return Check("txqueuelen", Status.WARNING, summary, fix, fact=facts.WRONG_QUEUE, what=str(length), bus=name)


def _adapter(checked: Checked, interface: Interface) -> Iterator[Check]:
    name, bridge, kernel = interface.name, checked.bridge_on(interface.name), checked.host.kernel
    kind = (
        "a Klipper bridge" if checked.has_bridge(name) else interface.product or _ADAPTERS.get(interface.driver or "")
    )
    parts = [
        kind,
        interface.driver and f"driver {interface.driver}",
        interface.usb_port and f"USB {interface.usb_port}",
    ]
    what = ", ".join(filter(None, parts))
    if checked.has_bridge(name) and bridge and (version := version_of(bridge.version)) and version < BRIDGE_WITH_FIX:
        summary = f"{capitalised(what)}. Its firmware, {bridge.version}, can lose frames."
        yield Check("adapter", Status.WARNING, summary, ("Flash the bridge with Klipper v0.12.0 or later.",), bus=name)
    else:
        yield Check("adapter", Status.OK if what else Status.UNKNOWN, what or f"{name} names no driver.", bus=name)
    if not (version := version_of(kernel)):
        yield Check("kernel", Status.UNKNOWN, "Its version cannot be read.", bus=name)
    elif version < KERNEL_WITH_FIX and interface.driver == "gs_usb":
        summary = f"Linux {kernel} can reorder the frames of a USB adapter."
        yield Check(
            "kernel", Status.WARNING, summary, ("If bytes_invalid rises, update to Linux 6.6 or later.",), bus=name
        )
    else:
        yield Check("kernel", Status.OK, f"Linux {kernel} has no known CAN bug.", bus=name)


def usb_check(checked: Checked) -> Iterator[Check]:
    if not (log := checked.host.kernel_log):
        yield Check("usb", Status.UNKNOWN, "The kernel log cannot be read. Try with sudo.")
        return
    # Every board that runs Klipper leaves USB at a FIRMWARE_RESTART, but a plain adapter has no reason to.
    ports = [each.usb_port for each in checked.host.interfaces or () if not checked.has_bridge(each.name)]
    lost, total = sum(log.disconnects.get(port or "", 0) for port in ports), sum(log.disconnects.values())
    if lost or log.usb_resets:
        what = f"The adapter left USB {plural(lost, 'time')}" if lost else "A hub switched a USB port off"
        fix = ("If you did not unplug it, try another USB cable.", advice.PLUG_DIRECTLY)
        yield Check("usb", Status.WARNING, f"{what} since the host started.", fix, fact=facts.USB_TROUBLE)
    else:
        summary = f"{plural(total, 'disconnect')}. Each FIRMWARE_RESTART makes some." if total else "No errors."
        yield Check("usb", Status.OK, summary, looked_for=(facts.USB_TROUBLE,))
