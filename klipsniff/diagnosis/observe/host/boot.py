"""Why an interface did not come up at boot, and how to make it."""

from klipsniff.printer.host.state import Interface, NetworkSetup, SetupFault

_NEW_FILE = "/etc/systemd/network/25-can.network"
_ENABLE_NETWORKD = "sudo systemctl enable --now systemd-networkd"
_CANNOT_RESTART = ("gs_usb",)  # recent kernels refuse restart-ms for it, and networkd then gives up


def why_down(interface: Interface, setup: NetworkSetup, rate: int) -> tuple[str, tuple[str, ...]]:
    """What was seen of the cause, and the steps that make the interface come up by itself."""
    name = interface.name
    file = setup.file
    lines = f"[Match]\\nName={name}\\n[CAN]\\nBitRate={rate}\\n[Link]\\nRequiredForOnline=no\\n"
    by_networkd = (
        f"To make it last, run `printf '{lines}' | sudo tee {_NEW_FILE}`.",
        f"Then run `{_ENABLE_NETWORKD}`.",
    )
    match setup.fault:
        case SetupFault.NO_IFUPDOWN:
            return f"Nothing reads {file}, because ifupdown is not installed.", by_networkd
        case SetupFault.NOT_SOURCED:
            command = f"echo 'source {file}' | sudo tee -a /etc/network/interfaces"
            why = f"Nothing reads {file}, because /etc/network/interfaces has no `source` line for it."
            return why, (f"To make it last, run `{command}`.",)
        case SetupFault.NOT_STARTED:
            command = f"sudo sed -i '1i allow-hotplug {name}' {file}"
            return f"{file} describes it, but does not start it.", (f"To make it last, run `{command}`.",)
        case SetupFault.NETWORKD_MASKED:
            step = f"To make it last, run `sudo systemctl unmask systemd-networkd && {_ENABLE_NETWORKD}`."
            return "systemd-networkd should start it, but that is masked.", (step,)
        case SetupFault.NETWORKD_STOPPED:
            return "systemd-networkd should start it, but is not running.", (
                f"To make it last, run `{_ENABLE_NETWORKD}`.",
            )
        case SetupFault.ASKS_FOR_RESTARTS if interface.driver in _CANNOT_RESTART:
            command = f"sudo sed -i '/^ *RestartSec *=/d' {file} && sudo systemctl restart systemd-networkd"
            why = f"{file} sets RestartSec, and the driver {interface.driver} does not support that."
            return why, (f"To make it last, remove that line: `{command}`.",)
        case SetupFault.NETWORKD_UNKNOWN:
            return "The state of systemd-networkd cannot be read.", (f"To make it last, run `{_ENABLE_NETWORKD}`.",)
    if setup.manager == "networkd":
        why = (
            "systemd-networkd failed on it."
            if setup.fault is SetupFault.NETWORKD_FAILED
            else f"{file} should start it."
        )
        return why, ("If it is down again after a restart, run `journalctl -b -u systemd-networkd`, and read why.",)
    if setup.manager == "ifupdown":
        return f"{file} should start it.", (
            f"If it is down again after a restart, run `sudo ifup {name}`, and read why.",
        )
    return "No file in /etc/network or /etc/systemd/network starts it.", by_networkd
