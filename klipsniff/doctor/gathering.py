"""Gather the evidence on this host. It transmits nothing and changes nothing, and no part that fails stops the rest."""

import contextlib
from collections.abc import Callable
from pathlib import Path

from klipsniff.decoding.knowledge import Knowledge
from klipsniff.diagnosis.inputs import Inputs
from klipsniff.errors import KlipsniffError, Warn
from klipsniff.live import watch
from klipsniff.live.recording import Recording
from klipsniff.printer.config import interfaces_named
from klipsniff.printer.config_mistakes import mistakes_in
from klipsniff.printer.host import boot_setup, health, kernel, machine, network, systemd, usb
from klipsniff.printer.host.installs import Install
from klipsniff.printer.host.state import HostState
from klipsniff.printer.printer import Printer
from klipsniff.sources.capture import FileSource
from klipsniff.sources.frames import Frames
from klipsniff.sources.live import Pacer
from klipsniff.stored import flight_folder

_BATCH_SECONDS = 0.25


def flights_folder(install: Install | None) -> Path:
    """Moonraker serves the folder of the logs, so Mainsail and Fluidd can download from there."""
    logs = install.log.parent if install and install.log else None
    return logs / "klipsniff-flights" if logs and logs != machine.path("/tmp") else machine.home() / "flights"


def gather(
    install: Install | None, channel: str | None, seconds: float, capture: Path, cache: bool, warn: Warn
) -> Inputs:
    lacking: dict[str, str] = {}
    printer = _printer(install, lacking, warn, with_log=False)
    names = interfaces_named(printer.config) or [each.name for each in network.can_interfaces() or ()]
    if channel and names and channel not in [*names, *(each.name for each in network.can_interfaces() or ())]:
        raise KlipsniffError(f"there is no interface {channel}; this printer has {', '.join(names)}")
    names = list(dict.fromkeys([channel, *names])) if channel else names
    heard = False
    if names and seconds:
        if len(names) > 1 and not channel:
            warn(f"there are several buses; to listen to another, run: klipsniff doctor {names[1]}")
        heard = _listen(names[0], seconds, capture, lacking, warn)
    else:
        lacking["bus"] = "there is no CAN interface to listen to" if seconds else "--listen is 0"
    # The log and the interfaces are read last, so that they show what the user did meanwhile.
    printer = _printer(install, lacking, lambda _: None, with_log=True)
    recorder = systemd.unit(systemd.FLIGHT_RECORDER)
    if recorder and recorder.load == "not-found":
        recorder = None
    is_failing = recorder and recorder.active != "active"
    host = HostState(
        klippy_running=bool(install and install.running),
        interfaces=network.can_interfaces(),
        setups={name: boot_setup.setup_of(name) for name in dict.fromkeys(names + interfaces_named(printer.config))},
        kernel=kernel.version(),
        throttled=health.throttled(),
        free_megabytes=health.free_megabytes(),
        kernel_log=kernel.log(),
        builds=health.builds(install.klipper if install else machine.home() / "klipper"),
        flight=_newest_flight(install),
        listened=None if "bus" in lacking else seconds,
        lacking=lacking,
        usb_devices=usb.usb_devices(),
        modules=kernel.modules(),
        config_mistakes=[] if "config" in lacking else mistakes_in(printer.config),
        recorder=recorder,
        recorder_complaint=systemd.last_complaint(systemd.FLIGHT_RECORDER) if is_failing else None,
    )
    printer.kernel = printer.kernel or host.kernel
    knowledge = Knowledge(printer, [], [], cache, warn, remember=False)
    pipeline = knowledge.pipeline(FileSource(capture, "the bus")) if heard else None
    return Inputs(knowledge, pipeline, host, log_path=install.log if install else None)


def _printer(install: Install | None, lacking: dict[str, str], warn: Warn, with_log: bool) -> Printer:
    printer = Printer()

    def attempt(part: str, name: str, path: Path | None, use: Callable[[Path], None]) -> None:
        try:
            use(path) if path else lacking.setdefault(part, f"no {name} was found")
        except KlipsniffError as error:
            lacking[part] = str(error).replace(str(path), name)

    if with_log or not (install and install.config):
        attempt("log", "klippy.log", install.log if install else None, printer.read_log)
    config = install.config if install else None
    attempt("config", "printer.cfg", config, lambda path: printer.read_config(path, warn))
    return printer


def _listen(name: str, seconds: float, capture: Path, lacking: dict[str, str], warn: Warn) -> bool:
    """Returns whether a frame came."""
    count = 0
    pacer = Pacer(_BATCH_SECONDS, seconds)
    try:
        with watch.listening("socketcan", name, None, pacer, _BATCH_SECONDS, lambda _: None) as source:
            warn(f"listening to {name} for {seconds:g} s")
            with contextlib.closing(Recording(capture, source.origin, warn)) as recording:
                for frames in source:
                    recording.write(frames)
                    count += len(frames)
                recording.write(Frames.blank(), ended=True)
    except KlipsniffError as error:
        lacking["bus"] = f"it could not be listened to: {str(error).partition(';')[0].partition('. ')[0]}"
    return count > 0


def _newest_flight(install: Install | None) -> str | None:
    folders = {flights_folder(install), machine.home() / "flights"}
    found = [file.parent for folder in folders for file in machine.files(folder, f"2*/{flight_folder.FINDINGS}")]
    return machine.shown(max(found, key=lambda each: each.name)) if found else None
