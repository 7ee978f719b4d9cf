"""What was seen of a host. It names no user, host, address or serial number, since it is shared as it is."""

from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto


@dataclass(frozen=True)
class Interface:
    name: str
    up: bool
    queue: int | None = None
    state: str | None = None  # as `ip` gives it; None where the interface is virtual
    bitrate: int | None = None
    error_counter: int | None = None  # the larger of the controller's two
    times_bus_off: int = 0
    errors: int = 0
    driver: str | None = None
    product: str | None = None  # the maker and the product, as the USB device states them
    usb_port: str | None = None
    behind_a_hub: bool = False
    listen_only: bool = False
    times_passive: int = 0
    overruns: int = 0  # frames that the controller lost, because they were not fetched in time

    @property
    def is_bridge(self) -> bool:
        return (self.product or "").startswith(("Klipper", "Kalico"))


class UsbKind(Enum):
    CAN_ADAPTER = auto()  # or a bridge
    SERIAL_BOARD = auto()
    BOOTLOADER = auto()


USB_KINDS = {
    **dict.fromkeys(("1d50:606f", "1209:2323", "1cd2:606f", "16d0:10b8", "16d0:0f30"), UsbKind.CAN_ADAPTER),  # gs_usb's
    "1d50:614e": UsbKind.SERIAL_BOARD,  # Klipper built for USB
    **dict.fromkeys(("1d50:6177", "0483:df11", "2e8a:0003"), UsbKind.BOOTLOADER),  # Katapult, STM32's DFU, RP2040's
}


@dataclass(frozen=True)
class UsbDevice:
    id: str  # vendor:product
    port: str
    driver: str | None = None


class SetupFault(StrEnum):
    NO_IFUPDOWN = auto()
    NOT_SOURCED = auto()
    NOT_STARTED = auto()  # neither `auto` nor `allow-hotplug`
    NETWORKD_MASKED = auto()
    NETWORKD_STOPPED = auto()
    NETWORKD_FAILED = auto()
    NETWORKD_UNKNOWN = auto()
    ASKS_FOR_RESTARTS = auto()  # a fault only with a driver that cannot


@dataclass(frozen=True)
class NetworkSetup:
    """How an interface is configured at boot."""

    manager: str | None = None  # ifupdown or networkd
    file: str | None = None
    queue_file: str | None = None  # that sets the length of its queue
    fault: SetupFault | None = None


@dataclass(frozen=True)
class KernelLog:
    under_voltages: int = 0
    memory_kills: int = 0
    usb_resets: int = 0  # by a hub, as at a spike
    disconnects: dict[str, int] = field(default_factory=dict)  # by USB port
    usb_errors: dict[str, int] = field(default_factory=dict)  # likewise


@dataclass(frozen=True)
class KernelModules:
    """None where it cannot be told."""

    can: bool | None = None
    gs_usb: bool | None = None
    are_for_another_kernel: bool = False  # as after an update, until the host restarts


@dataclass(frozen=True)
class Unit:
    """As `systemctl show` has it."""

    load: str
    active: str
    sub_state: str = ""
    restarts: int = 0


@dataclass(frozen=True)
class HostState:
    klippy_running: bool = False
    interfaces: list[Interface] | None = None  # None: they could not be listed
    setups: dict[str, NetworkSetup] = field(default_factory=dict)  # by each interface that is to be checked
    kernel: str | None = None
    throttled: int | None = None  # a Raspberry Pi's bits
    free_megabytes: int | None = None
    kernel_log: KernelLog | None = None
    builds: dict[str, int] = field(default_factory=dict)  # the CAN bit rate last built for, by firmware
    flight: str | None = None  # the newest flight-recorder folder
    listened: float | None = None  # for how many seconds
    # Why the `config`, the `log` or the `bus` could not be read; or, from another machine, the interfaces' `state`.
    lacking: dict[str, str] = field(default_factory=dict)
    usb_devices: list[UsbDevice] | None = None  # those of USB_KINDS; None: they could not be listed
    modules: KernelModules = KernelModules()
    config_mistakes: list[str] = field(default_factory=list)  # that the shared part of the config would not show
    recorder: Unit | None = None  # None: it is not installed, or systemd does not answer
    recorder_complaint: str | None = None

    def on_usb(self, kind: UsbKind) -> list[UsbDevice]:
        return [each for each in self.usb_devices or () if USB_KINDS.get(each.id) is kind]

    def interface(self, name: str) -> Interface | None:
        return next((each for each in self.interfaces or () if each.name == name), None)
