"""The adapter of each CAN interface, its USB link, and why an interface is missing."""

from collections.abc import Iterator
from functools import partial

from klipsniff.diagnosis.knowledge import advice, facts
from klipsniff.diagnosis.observe.host.base import Check, CheckInputs, CheckStatus
from klipsniff.diagnosis.observe.versions import BRIDGE_WITH_FIX, KERNEL_WITH_FIX, version_of
from klipsniff.diagnosis.words import capitalised, listed, plural
from klipsniff.printer.host.state import Interface, UsbKind

_ADAPTERS = {"gs_usb": "a USB adapter", "mcp251x": "an MCP2515", "mcp251xfd": "an MCP251xFD", "vcan": "virtual"}
_MANY_USB_ERRORS = 5
_RESTART_HOST = "Run `sudo reboot`. Linux was updated, and the running version has lost its drivers."
_OTHER_KERNEL = "Install a Linux kernel that has CAN and gs_usb, such as that of Raspberry Pi OS or Armbian."


def missing_interface(checked: CheckInputs, name: str) -> Check:
    host = checked.host
    missing = f"Linux has no {name}."
    check = partial(Check, "interface", CheckStatus.ERROR, bus=name)
    if others := [each.name for each in host.interfaces or () if each.name not in host.setups]:
        fix = f"There is {listed(others)}. If that is the printer's bus, set it as canbus_interface in printer.cfg."
        return check(missing, (fix,), fact=facts.INTERFACE_MISSING)
    if host.modules.can is False:
        return check(f"{missing} This kernel was built without CAN.", (_OTHER_KERNEL,), fact=facts.NO_CAN_IN_KERNEL)
    if host.usb_devices is None:
        fix = "Run `lsusb` and look for the adapter. If it is missing, check its cable and its power."
        return check(f"{missing} The USB devices cannot be listed.", (fix,), fact=facts.INTERFACE_MISSING)
    if any(not each.driver for each in host.on_usb(UsbKind.CAN_ADAPTER)):
        return _no_driver(checked, name)
    if host.on_usb(UsbKind.BOOTLOADER):
        fix = "If that board is the bridge, press its reset button once. If it stays so, flash Klipper onto it."
        summary = f"{missing} A board on USB waits in its bootloader."
        return check(summary, (fix,), fact=facts.BRIDGE_NOT_RUNNING, suspected=True)
    if len(host.on_usb(UsbKind.SERIAL_BOARD)) > checked.boards_on_usb():
        unused = (
            ", and printer.cfg does not use it so" if checked.printer.config.sections else ", so it is not a bridge"
        )
        summary = f"{missing} A board on USB runs Klipper for USB (1d50:614e){unused}."
        steps = (
            'If that board is the bridge, build Klipper for it with "USB to CAN bus bridge". Then flash it.',
            "If you use a separate CAN adapter, check its USB cable. Linux does not see it.",
        )
        return check(summary, steps, fact=facts.BRIDGE_NOT_RUNNING, suspected=True)
    steps = (
        "Check the USB cable and the power of the adapter or the bridge board. Try another cable.",
        "If the adapter is a hat, check its dtoverlay line in config.txt.",
    )
    seen = "" if host.on_usb(UsbKind.CAN_ADAPTER) else " No known CAN adapter is on USB."
    return check(missing + seen, steps, fact=facts.INTERFACE_MISSING)


def _no_driver(checked: CheckInputs, name: str) -> Check:
    modules = checked.host.modules
    summary = "The adapter is on USB, but no driver has taken it."
    if modules.are_for_another_kernel:
        steps: tuple[str, ...] = (_RESTART_HOST,)
    elif modules.gs_usb is False:
        summary = f"{summary} This kernel lacks the driver gs_usb."
        steps = (_OTHER_KERNEL,)
    else:
        steps = ("Run `sudo modprobe gs_usb`.", f"If that fails, this kernel lacks gs_usb. {_OTHER_KERNEL}")
    return Check("interface", CheckStatus.ERROR, summary, steps, fact=facts.NO_DRIVER, bus=name)


def name_taken(checked: CheckInputs, interface: Interface) -> Check | None:
    """Linux numbers adapters in the order in which it finds them, so two can change places."""
    host = checked.host
    name = interface.name
    bridges = [each for each in host.interfaces or () if each.is_bridge and each.name not in host.setups]
    if interface.is_bridge or not bridges or checked.nodes_heard():
        return None
    was_here = checked.bridge_on(name)
    rule = f'SUBSYSTEM=="net", ACTION=="add", KERNELS=="{bridges[0].usb_port}", NAME="canbridge"'
    steps = (
        "If you do not need the other adapter, unplug it. Then run `sudo reboot`.",
        f"Or pin the bridge's name: `echo '{rule}' | sudo tee /etc/udev/rules.d/70-canbridge.rules`.",
        f"Then put canbridge in place of {name} in {host.setups[name].file or 'the file that starts it'}, "
        "and `canbus_interface: canbridge` in each CAN board's section.",
    )
    summary = f"printer.cfg uses {name}, which is another adapter. The bridge is {bridges[0].name} now."
    status = CheckStatus.ERROR if was_here else CheckStatus.WARNING
    return Check("interface", status, summary, steps, fact=facts.NAME_TAKEN, suspected=not was_here, bus=name)


def adapter_checks(checked: CheckInputs, interface: Interface) -> Iterator[Check]:
    name = interface.name
    bridge = checked.bridge_on(interface.name)
    kernel = checked.host.kernel
    kind = interface.product or _ADAPTERS.get(interface.driver or "")
    parts = [
        "a Klipper bridge" if checked.has_bridge(name) else kind,
        interface.driver and f"driver {interface.driver}",
        interface.usb_port and f"USB {interface.usb_port}",
    ]
    what = ", ".join(filter(None, parts))
    if checked.has_bridge(name) and bridge and (version := version_of(bridge.version)) and version < BRIDGE_WITH_FIX:
        summary = f"{capitalised(what)}. Its firmware, {bridge.version}, can lose frames."
        yield Check(
            "adapter", CheckStatus.WARNING, summary, ("Flash the bridge with Klipper v0.12.0 or later.",), bus=name
        )
    else:
        yield Check(
            "adapter", CheckStatus.OK if what else CheckStatus.UNKNOWN, what or f"{name} names no driver.", bus=name
        )
    check = partial(Check, "kernel", bus=name)
    if checked.host.modules.can is False:
        yield check(
            CheckStatus.ERROR, "This kernel was built without CAN.", (_OTHER_KERNEL,), fact=facts.NO_CAN_IN_KERNEL
        )
    elif not (version := version_of(kernel)):
        yield check(CheckStatus.UNKNOWN, "Its version cannot be read.")
    elif version < KERNEL_WITH_FIX and interface.driver == "gs_usb":
        summary = f"Linux {kernel} can reorder the frames of a USB adapter."
        yield check(CheckStatus.WARNING, summary, ("If bytes_invalid rises, update to Linux 6.6 or later.",))
    else:
        yield check(CheckStatus.OK, f"Linux {kernel} has no known CAN bug.")


def usb_check(checked: CheckInputs) -> Iterator[Check]:
    if not (log := checked.host.kernel_log):
        how = "Moonraker does not show it." if "state" in checked.host.lacking else "Try with sudo."
        yield Check("usb", CheckStatus.UNKNOWN, f"The kernel log cannot be read. {how}")
        return
    adapters = [each for each in checked.host.interfaces or () if each.usb_port]
    for adapter in adapters:
        if (errors := log.usb_errors.get(adapter.usb_port or "", 0)) >= _MANY_USB_ERRORS:
            summary = f"Linux has logged {errors:,} USB errors of the adapter since the host started."
            if adapter.behind_a_hub:
                summary += " It is behind a USB hub."
            steps = (advice.PLUG_DIRECTLY, "Try another USB cable. Keep it away from the wires of motors and heaters.")
            yield Check(
                "usb",
                CheckStatus.WARNING,
                summary,
                steps,
                fact=facts.USB_ERRORS,
                also=(facts.USB_TROUBLE,),
                bus=adapter.name,
            )
            return
    # Every board that runs Klipper leaves USB at a FIRMWARE_RESTART, but a plain adapter has no reason to.
    lost = sum(log.disconnects.get(each.usb_port or "", 0) for each in adapters if not checked.has_bridge(each.name))
    if lost or log.usb_resets:
        what = f"The adapter left USB {plural(lost, 'time')}" if lost else "A hub switched a USB port off"
        fix = ("If you did not unplug it, try another USB cable.", advice.PLUG_DIRECTLY)
        yield Check("usb", CheckStatus.WARNING, f"{what} since the host started.", fix, fact=facts.USB_TROUBLE)
        return
    counts = {"USB error": sum(log.usb_errors.values()), "disconnect": sum(log.disconnects.values())}
    summary = " ".join(f"{plural(count, what)}." for what, count in counts.items() if count) or "No errors."
    if counts["disconnect"]:
        summary += " Each FIRMWARE_RESTART makes some."
    yield Check("usb", CheckStatus.OK, summary, looked_for=(facts.USB_TROUBLE, facts.USB_ERRORS))
