"""What pasted output of `ip`, `lsusb` and `dmesg` shows of a host, in the shape in which `doctor` reads one."""

import re
from dataclasses import replace

from klipsniff.printer.host.kernel import read_log
from klipsniff.printer.host.state import USB_KINDS, HostState, Interface, UsbDevice
from klipsniff.printer.log.grammar import LineKind
from klipsniff.printer.log.runs import Event, Run

_ADAPTER = re.compile(r"gs_usb (\d[\d.-]*)\S* (\w+): ")


def pasted_host(run: Run) -> HostState:
    kernel_lines = "\n".join(each.text for each in run.all(LineKind.KERNEL_MESSAGE))
    ids = [each.text for each in run.all(LineKind.USB_DEVICE)]
    interfaces = {name: Interface(name, True, usb_port=port) for port, name in _ADAPTER.findall(kernel_lines)}
    name = "can0"
    names: list[str] = []
    for event in run.all(LineKind.INTERFACE, LineKind.CAN_STATE, LineKind.COUNTER_NAMES, LineKind.COUNTS):
        name = event.mcu or name
        interfaces[name] = _with_line(interfaces.get(name, Interface(name, True)), event, names)
        names = event.text.split()
    return HostState(
        interfaces=list(interfaces.values()),
        kernel_log=read_log(kernel_lines),
        usb_devices=[UsbDevice(each, "") for each in ids if each in USB_KINDS] if ids else None,
    )


def _with_line(interface: Interface, event: Event, names: list[str]) -> Interface:
    """`names` are the words of the line before."""
    if event.kind is LineKind.INTERFACE:
        queue = re.search(r"(?:qlen|txqueuelen) (\d{1,9})", event.text)
        up = bool(re.search(r"[<,]UP[,>]", event.text))
        return Interface(interface.name, up, int(queue[1]) if queue else None, usb_port=interface.usb_port)
    if event.kind is LineKind.CAN_STATE:
        return replace(interface, state=event.text.split()[-1], listen_only="LISTEN-ONLY" in event.text)
    if event.kind is LineKind.COUNTS:
        counts = dict(zip(names, map(int, event.text.split()), strict=False))
        return replace(interface, times_bus_off=counts.get("bus-off", 0), times_passive=counts.get("error-pass", 0))
    return interface
