"""What was seen of a host. It names no user, host, address or serial number, since it is shared as it is."""

from dataclasses import dataclass, field

LITTLE_MEMORY = 60  # MB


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

    @property
    def is_bridge(self) -> bool:
        return (self.product or "").startswith(("Klipper", "Kalico"))


@dataclass(frozen=True)
class NetworkSetup:
    """How an interface is configured at boot."""

    manager: str | None = None  # ifupdown or networkd
    file: str | None = None
    queue_file: str | None = None  # that sets the length of its queue


@dataclass(frozen=True)
class KernelLog:
    under_voltages: int = 0
    memory_kills: int = 0
    usb_resets: int = 0  # by a hub, as at a spike
    disconnects: dict[str, int] = field(default_factory=dict)  # by USB port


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
    lacking: dict[str, str] = field(default_factory=dict)  # why the config, the log or the bus could not be read

    def interface(self, name: str) -> Interface | None:
        return next((each for each in self.interfaces or () if each.name == name), None)
