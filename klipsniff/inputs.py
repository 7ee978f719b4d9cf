"""From what a user gives to the inputs of a diagnosis: a capture, a log, a flight, the file of `doctor`, or a URL."""

from __future__ import annotations

import contextlib
import os
import re
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from klipsniff.decoding.knowledge import Knowledge
from klipsniff.diagnosis.inputs import Inputs
from klipsniff.errors import KlipsniffError, Warn
from klipsniff.printer.config import Config
from klipsniff.printer.log.files import holds_excerpt, holds_log, starts_as_log
from klipsniff.printer.printer import Printer
from klipsniff.sources.capture import FileSource, FrameSource, glance_at, open_source
from klipsniff.stored import flight_folder as flight

if TYPE_CHECKING:
    from klipsniff.dictionaries.object_lists import ObjectList
    from klipsniff.printer.host.state import HostState


@dataclass(frozen=True)
class Settings:
    """What the user says beside the path. It goes before what a folder or a zip holds."""

    dictionaries: Sequence[str] = ()
    klippy_log: Path | None = None
    config: Path | None = None
    dbc: Sequence[Path] = ()
    cache: bool = True
    infer: bool = True
    bitrate: int | None = None
    for_sharing: bool = False  # leave out whatever could be private
    log_in_full: bool = False  # with its text and every field of its Stats lines


@dataclass(frozen=True)
class _Found:
    capture: FrameSource | None = None
    log: Path | None = None
    log_name: str | None = None
    config: Path | None = None
    dictionaries: list[str] = field(default_factory=list)  # as NODE=PATH
    objects: dict[int, ObjectList] = field(default_factory=dict)  # by node
    host: HostState | None = None
    order_in_doubt: bool = False  # of the config's sections
    parsed_config: Config | None = None  # in place of a file
    private_names: Sequence[str] = ()
    is_flight: bool = False
    enclosures: Sequence[bytes] = ()  # that name the boards of a pcapng, which `--node` needs before it is read


@contextlib.contextmanager
def open_inputs(path: str, settings: Settings, warn: Warn, prompt: bool = False) -> Iterator[Inputs]:
    """`-` is standard input. With `prompt`, a pipe's frames are read as they come."""
    with contextlib.ExitStack() as stack:
        if is_url(path):
            found = _on_a_printer(path, stack, warn)
        elif os.path.isdir(path):
            found = _in_flight_folder(Path(path))
        else:
            found = _in_file(stack.enter_context(open_source(path, prompt=prompt)), stack)
        if found.log and not (found.capture or found.host) and settings.klippy_log:
            raise KlipsniffError(f"{path} is a klippy.log itself, so leave out --klippy-log")
        inputs = _inputs(found, settings, warn)
        if inputs.log and not (inputs.log.has_evidence or inputs.pipeline or inputs.host):
            raise KlipsniffError(
                f"{inputs.origin.name}: this part of a klippy.log has no error and no Stats line; give the whole log"
            )
        yield inputs


def is_url(text: str) -> bool:
    return bool(re.match(r"https?://", text, re.I))


def known_beforehand(settings: Settings, warn: Warn) -> Inputs:
    """For frames that come from elsewhere than a file."""
    return _inputs(_Found(), settings, warn)


def of_a_host(folder: Path, host: HostState, order_in_doubt: bool) -> Inputs:
    """From a folder that is laid out like the file of `doctor`."""
    found = replace(_in_folder(folder, None), host=host, order_in_doubt=order_in_doubt)
    return _inputs(found, Settings(), lambda _: None)


def _inputs(found: _Found, settings: Settings, warn: Warn) -> Inputs:
    printer = Printer()
    log = settings.klippy_log or found.log
    if settings.for_sharing:
        from klipsniff.printer.redaction.words import Redactor

        printer.redactor = Redactor.for_this_machine(found.private_names)
    if log:
        printer.read_log(log, None if settings.klippy_log else found.log_name, settings.log_in_full)
    if settings.config:
        printer.read_config(settings.config, warn)
        if not printer.names:
            warn(f"{settings.config}: names no node, as it has no section with a canbus_uuid")
    elif found.config:
        printer.read_config(found.config, warn, found.order_in_doubt)
    elif found.parsed_config:
        printer.use_given_config(found.parsed_config)
    if found.host:
        printer.kernel = printer.kernel or found.host.kernel
    dictionaries = settings.dictionaries or found.dictionaries
    cache = settings.cache and not found.host  # another's printer has no place among this one's dictionaries
    knowledge = Knowledge(printer, dictionaries, settings.dbc, cache, warn, infer=settings.infer, objects=found.objects)
    pipeline = knowledge.pipeline(found.capture) if found.capture else None
    if pipeline:
        pipeline.enclosure.take(found.enclosures)
    files = [*filter(None, [log]), *printer.config.files, *settings.dbc]
    return Inputs(knowledge, pipeline, found.host, settings.bitrate, files, log, found.private_names, found.is_flight)


def _temporary_folder(stack: contextlib.ExitStack) -> Path:
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="klipsniff-", ignore_cleanup_errors=True)))


def _on_a_printer(url: str, stack: contextlib.ExitStack, warn: Warn) -> _Found:
    from klipsniff.remote.download import download

    folder = _temporary_folder(stack)
    got = download(url, folder, warn)
    found = _in_folder(folder, "the printer")
    return replace(found, parsed_config=got.config, host=got.host, private_names=got.private_names)


def _in_file(source: FrameSource, stack: contextlib.ExitStack) -> _Found:
    if not isinstance(source, FileSource):
        return _Found(source)
    path = source.path
    name = source.origin.name
    is_zip = zipfile.is_zipfile(path)
    if not is_zip and starts_as_log(path):
        return _Found(log=path, log_name=name)
    from klipsniff.stored import bundle_format

    if bundle_format.is_bundle(path):
        folder = _temporary_folder(stack)
        host, order_in_doubt = bundle_format.unpack(path, name, folder)
        return replace(_in_folder(folder, name), host=host, order_in_doubt=order_in_doubt)
    if start := glance_at(path):
        return _Found(source, path if is_zip and holds_log(path) else None, name, enclosures=list(start.enclosures)[:1])
    if holds_log(path) or holds_excerpt(path):
        return _Found(log=path, log_name=name)
    return _Found(source)  # reading it says what is wrong


def is_flight(folder: Path) -> bool:
    return (folder / flight.CAPTURE).is_file() or all(
        (folder / each).is_file() for each in (flight.FINDINGS, flight.LOG)
    )


def _in_flight_folder(folder: Path) -> _Found:
    if is_flight(folder):
        return replace(_in_folder(folder, None), is_flight=True)
    if flights := sorted(folder.glob(f"*/{flight.FINDINGS}")):
        raise KlipsniffError(f"{folder}: this folder holds flights; name one, such as the newest: {flights[-1].parent}")
    raise KlipsniffError(f"{folder}: this is a folder, not a capture; name one that is in it")


def _in_folder(folder: Path, name: str | None) -> _Found:
    from klipsniff.dictionaries.object_lists import load_objects

    capture, log, config = (
        path if path.is_file() else None
        for path in (folder / flight.CAPTURE, folder / flight.LOG, folder / flight.CONFIG)
    )
    objects = {node: load_objects(file) for node, file in flight.node_files(folder, flight.OBJECTS).items()}
    source = FileSource(capture.absolute(), name or str(capture), is_lasting=not name) if capture else None
    return _Found(source, log, name, config, flight.dictionaries_in(folder), objects)
