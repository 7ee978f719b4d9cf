"""The public Python API."""

import contextlib
import os
import warnings
import weakref
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from klipsniff.columns import python_values
from klipsniff.diagnosis.inputs import Inputs
from klipsniff.diagnosis.results.verdicts import Failure, Verdict
from klipsniff.errors import KlipsniffError
from klipsniff.inputs import Settings, known_beforehand, open_inputs
from klipsniff.sources.capture import FrameSource
from klipsniff.sources.frames import Origin, complaints
from klipsniff.store.dump_rows import dumped_rows
from klipsniff.store.filters.filter import Filter
from klipsniff.store.question import Question
from klipsniff.store.row import Row
from klipsniff.store.store import Store

if TYPE_CHECKING:
    import can
    import pandas as pd
    from matplotlib.figure import Figure

    from klipsniff.output.plots.figures import Figures
    from klipsniff.output.tables.all_tables import Tables

__all__ = ["Capture", "Failure", "Row", "Verdict", "iter_rows", "open_capture"]

PathName = str | os.PathLike[str]


class _LazyTable:
    """Each DataFrame is made when it is first asked for."""

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, capture: "Capture", _: type | None = None) -> "pd.DataFrame":
        from klipsniff.output.tables.data_frames import whole_table

        if capture is None:
            return self
        frame = vars(capture)[self._name] = whole_table(capture._tables, self._name)
        return frame


@dataclass(frozen=True, eq=False, repr=False)
class Capture:
    """A capture or a log, analysed. The tables are those of `klipsniff export`. Made by `open_capture`."""

    verdict: Verdict
    failures: list[Failure]
    _tables: "Tables"

    frames = _LazyTable()
    blocks = _LazyTable()
    messages = _LazyTable()
    admin = _LazyTable()
    nodes = _LazyTable()
    findings = _LazyTable()
    traffic = _LazyTable()
    timing = _LazyTable()
    signals = _LazyTable()
    usage = _LazyTable()
    replies = _LazyTable()
    headroom = _LazyTable()

    def __repr__(self) -> str:
        frames = self._tables.summary.capture["frames"]
        return f"<Capture of {frames} frames, {len(self.nodes)} nodes, cause {self.verdict.cause}>"

    def where(self, filter: str) -> "Capture":
        """The same capture, with only the rows that pass a filter in its tables and plots. Nothing is decoded again.

        Args:
            filter: As `--where` takes it, such as `name == queue_step and lead_time < 50ms`.

        Raises:
            KlipsniffError: If the filter has a mistake.
        """
        own = self._tables.filter
        return Capture(
            self.verdict, self.failures, self._tables.under(replace(own, where=[*own.where, *_where(filter)]))
        )

    def message_table(self, name: str) -> "pd.DataFrame":
        """Some of `messages`, with a typed column for each parameter.

        Args:
            name: A message's name, such as `queue_step`, or a glob, such as `trsync_*`.
        """
        from klipsniff.output.tables.data_frames import wide_table

        return wide_table(self._tables.under(replace(self._tables.filter, names=[name])))

    def figure(self, name: str = "overview") -> "Figure":
        """One of the plots of `klipsniff plot`.

        Args:
            name: As `--plot` takes it, such as `overview`, `lead` or `incident`.

        Raises:
            KlipsniffError: If there is no such plot, or no data for it.
        """
        return self._figures.figure(name)

    def field_figure(self, field: str, histogram: bool = False) -> "Figure":
        """The plot of `klipsniff plot --field`.

        Args:
            field: Any name that is a number, such as `lead_time` or `interval`.
            histogram: Whether to draw a histogram, in place of the values against time.

        Raises:
            KlipsniffError: If no row has such a number.
        """
        return self._figures.of_field(field, histogram)

    @cached_property
    def _figures(self) -> "Figures":
        from klipsniff.output.plots.figures import Figures

        return Figures(self._tables.inputs, self._tables.store, self._tables.filter)


def _where(where: str | None) -> list[str]:
    if not isinstance(where, str | None):
        raise KlipsniffError(f"expected a filter as text, not a {type(where).__name__}")
    return [] if where is None else [where]


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=2)


def _checked(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise KlipsniffError(f"expected a path, not a {type(path).__name__}")
    return os.path.expanduser(os.fspath(path))


def _paths(given: PathName | Sequence[PathName]) -> list[str]:
    return [_checked(path) for path in (given if isinstance(given, list | tuple) else [given])]


def _settings(
    dictionaries: PathName | Sequence[PathName],
    klippy_log: PathName | None,
    config: PathName | None,
    dbc: PathName | Sequence[PathName],
    cache: bool,
    infer: bool,
    bitrate: int | None = None,
) -> Settings:
    log_path, config_path = (None if path is None else Path(_checked(path)) for path in (klippy_log, config))
    return Settings(_paths(dictionaries), log_path, config_path, list(map(Path, _paths(dbc))), cache, infer, bitrate)


def _warn_of_input(inputs: Inputs) -> None:
    for complaint in complaints(inputs.origin):
        _warn(complaint)


def open_capture(
    path: PathName,
    *,
    dictionaries: PathName | Sequence[PathName] = (),
    klippy_log: PathName | None = None,
    config: PathName | None = None,
    dbc: PathName | Sequence[PathName] = (),
    cache: bool = True,
    infer: bool = True,
    bitrate: int | None = None,
    interval: float = 1.0,
    where: str | None = None,
) -> Capture:
    """Read and analyse a whole capture or klippy.log. Each table is made when it is first used.

    Args:
        path: A capture, a klippy.log, a flight's folder, the zip of `doctor`, or a printer's http:// address.
        dictionaries: Where message names come from, if the capture has no connect: a klipper.dict, a firmware image, a
            capture or a folder of them. `"5=PATH"` ties one to a node.
        klippy_log: The klippy.log of the same run. It names the boards, and joins the evidence.
        config: The printer.cfg. It names the boards and their objects, and gives values in real units.
        dbc: DBC files for the frames of other devices on the bus.
        cache: Whether to use remembered dictionaries and decoded captures, and to keep new ones.
        infer: Whether to infer message names from their behaviour, where there is no dictionary.
        bitrate: Of the bus, in bits a second. The default is the firmware's, else 1,000,000.
        interval: The seconds that each row of the `timing` table covers.
        where: A filter that the rows must pass, as `--where` takes it.

    Raises:
        KlipsniffError: If the input cannot be used. Lesser trouble, such as a skipped line, is a warning.
    """
    from klipsniff.output.tables.all_tables import Tables

    if bitrate is not None and not (isinstance(bitrate, int) and bitrate >= 1000):
        raise KlipsniffError(f"bitrate must be a whole number of bits a second, such as 500_000, not {bitrate!r}")
    settings = _settings(dictionaries, klippy_log, config, dbc, cache, infer, bitrate)
    filter = Filter(where=_where(where))
    with contextlib.ExitStack() as stack:
        inputs = stack.enter_context(open_inputs(_checked(path), settings, _warn))
        store = stack.enter_context(contextlib.closing(Store(inputs))) if inputs.pipeline else None
        tables = Tables(inputs, store, filter, interval)
        capture = Capture(tables.summary.verdict, tables.summary.failures, tables)
        _warn_of_input(inputs)
        weakref.finalize(tables, stack.pop_all().close)
    return capture


def iter_rows(
    source: "PathName | Iterable[can.Message]",
    *,
    dictionaries: PathName | Sequence[PathName] = (),
    klippy_log: PathName | None = None,
    config: PathName | None = None,
    dbc: PathName | Sequence[PathName] = (),
    cache: bool = True,
    infer: bool = True,
    where: str | None = None,
) -> Iterator[Row]:
    """The rows of `klipsniff decode`, one by one, in flat memory.

    Args:
        source: A capture of any length, a klippy.log for its dumps, or python-can messages.
        dictionaries: Where message names come from, if the capture has no connect: a klipper.dict, a firmware image, a
            capture or a folder of them. `"5=PATH"` ties one to a node.
        klippy_log: The klippy.log of the same run. It names the boards, and joins the evidence.
        config: The printer.cfg. It names the boards and their objects, and gives values in real units.
        dbc: DBC files for the frames of other devices on the bus.
        cache: Whether to use remembered dictionaries and decoded captures, and to keep new ones.
        infer: Whether to infer message names from their behaviour, where there is no dictionary.
        where: A filter that the rows must pass, as `--where` takes it.

    Raises:
        KlipsniffError: If the input cannot be used, or the filter has a mistake.
    """
    settings = _settings(dictionaries, klippy_log, config, dbc, cache, infer)
    filter = Filter(where=_where(where))
    if isinstance(source, str | os.PathLike):
        with open_inputs(_checked(source), settings, _warn) as inputs:
            yield from _rows(inputs, filter)
    else:
        from klipsniff.sources.pythoncan import read_messages

        inputs = known_beforehand(settings, _warn)
        origin = Origin("messages", "python-can")
        pipeline = inputs.knowledge.pipeline(FrameSource(origin, read_messages(source, origin)))
        yield from _rows(replace(inputs, pipeline=pipeline), filter)


def _rows(inputs: Inputs, filter: Filter) -> Iterator[Row]:
    if inputs.pipeline:
        with contextlib.closing(Store(inputs, one_pass=True)) as store:
            question = Question.to(store, filter)
            for rows, _ in question.rows(store.chunks()):
                yield from map(Row, *map(python_values, rows.columns().values()))
            for note in store.notes:
                _warn(note)
            if mistake := question.mistake():
                raise mistake
    elif inputs.log:
        yield from (each.row for rows, _ in dumped_rows(inputs.log, filter) for each in rows.all)
    _warn_of_input(inputs)
