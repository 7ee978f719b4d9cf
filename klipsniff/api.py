"""The public Python API."""

import contextlib
import os
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache as cache_of
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from klipsniff.columns import python_values
from klipsniff.decoding.dump_rows import dumped_rows
from klipsniff.decoding.filter import Filter
from klipsniff.decoding.row import Row
from klipsniff.decoding.rows import RowMaker
from klipsniff.diagnosis.inputs import Inputs
from klipsniff.diagnosis.results import Failure, Verdict
from klipsniff.errors import KlipsniffError
from klipsniff.inputs import Settings, known_beforehand, open_inputs
from klipsniff.measurements.series import plot_series
from klipsniff.measurements.signals.annotation import with_signals
from klipsniff.output.tables.packed import PackedTable
from klipsniff.sources.capture import FrameSource
from klipsniff.sources.frames import Origin, complaints
from klipsniff.vocabulary import TABLES

if TYPE_CHECKING:
    import can
    import pandas as pd
    from matplotlib.figure import Figure

    from klipsniff.diagnosis.summary import Summary
    from klipsniff.output.plots.figures import Figures

__all__ = ["Capture", "Failure", "Row", "Verdict", "iter_rows", "open_capture"]

PathName = str | os.PathLike[str]


class _LazyTable:
    """Each DataFrame is made when it is first asked for."""

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, capture: "Capture", _: type | None = None) -> "pd.DataFrame":
        from klipsniff.output.tables.data_frames import data_frame

        if capture is None:
            return self
        frame = vars(capture)[self._name] = data_frame(self._name, capture._packed[self._name].parts)
        del capture._packed[self._name]
        return frame


@dataclass(frozen=True, eq=False, repr=False)
class Capture:
    """A capture or a log, analysed. The tables are those of `klipsniff export`. Made by `open_capture`."""

    verdict: Verdict
    failures: list[Failure]
    _summary: "Summary"
    _packed: dict[str, PackedTable]
    _figures: Callable[[], "Figures"]

    frames = _LazyTable()
    blocks = _LazyTable()
    messages = _LazyTable()
    admin = _LazyTable()
    nodes = _LazyTable()
    findings = _LazyTable()
    traffic = _LazyTable()
    timing = _LazyTable()
    signals = _LazyTable()

    def __repr__(self) -> str:
        frames = self._summary.capture["frames"]
        return f"<Capture of {frames} frames, {len(self.nodes)} nodes, cause {self.verdict.cause}>"

    def message_table(self, name: str) -> "pd.DataFrame":
        """Some of `messages`, with a typed column for each parameter.

        Args:
            name: A message's name, such as `queue_step`, or a glob, such as `trsync_*`.
        """
        from klipsniff.output.tables.data_frames import widened

        names = self.messages["name"].dropna().unique().tolist()
        return widened(self.messages[self.messages["name"].isin(list(filter(Filter(names=[name]).takes_name, names)))])

    def figure(self, name: str = "overview") -> "Figure":
        """One of the plots of `klipsniff plot`.

        Args:
            name: As `--plot` takes it, such as `overview`, `lead` or `incident`.

        Raises:
            KlipsniffError: If there is no such plot, or no data for it.
        """
        return self._figures().figure(name)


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
) -> Capture:
    """Read and analyse a whole capture or klippy.log, and hold it in memory.

    Args:
        path: A capture, a klippy.log, a flight's folder, the zip of `doctor`, or a printer's http:// address.
        dictionaries: Where message names come from, if the capture has no connect: a klipper.dict, a firmware image, a
            capture or a folder of them. `"5=PATH"` ties one to a node.
        klippy_log: The klippy.log of the same run. It names the boards, and joins the evidence.
        config: The printer.cfg. It names the boards and their objects, and gives values in real units.
        dbc: DBC files for the frames of other devices on the bus.
        cache: Whether to use remembered dictionaries, and to remember new ones.
        infer: Whether to infer message names from their behaviour, where there is no dictionary.
        bitrate: Of the bus, in bits a second. The default is the firmware's, else 1,000,000.
        interval: The seconds that each row of the `timing` table covers.

    Raises:
        KlipsniffError: If the input cannot be used. Lesser trouble, such as a skipped line, is a warning.
    """
    from klipsniff.output.plots.figures import Figures
    from klipsniff.output.tables.all_tables import Tables
    from klipsniff.output.tables.summaries import timing_series

    if bitrate is not None and not (isinstance(bitrate, int) and bitrate >= 1000):
        raise KlipsniffError(f"bitrate must be a whole number of bits a second, such as 500_000, not {bitrate!r}")
    settings = _settings(dictionaries, klippy_log, config, dbc, cache, infer, bitrate)
    series = plot_series()
    packed = {name: PackedTable() for name in TABLES}
    with contextlib.ExitStack() as stack:
        inputs = stack.enter_context(open_inputs(_checked(path), settings, _warn))
        maker = Tables(inputs, Filter(), timing_series(interval), [series])
        for name, chunk in maker.chunks(TABLES):
            packed[name].add(chunk)
        _warn_of_input(inputs)
        summary = maker.summary
        capture = Capture(
            summary.verdict,
            summary.failures,
            summary,
            packed,
            cache_of(partial(Figures, maker.analysis, summary, series)),
        )
        weakref.finalize(capture, stack.pop_all().close)  # a close-up reads the frames again, from an unpacked zip too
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
) -> Iterator[Row]:
    """The rows of `klipsniff decode`, one by one, in flat memory.

    Args:
        source: A capture of any length, a klippy.log for its dumps, or python-can messages.
        dictionaries: Where message names come from, if the capture has no connect: a klipper.dict, a firmware image, a
            capture or a folder of them. `"5=PATH"` ties one to a node.
        klippy_log: The klippy.log of the same run. It names the boards, and joins the evidence.
        config: The printer.cfg. It names the boards and their objects, and gives values in real units.
        dbc: DBC files for the frames of other devices on the bus.
        cache: Whether to use remembered dictionaries, and to remember new ones.
        infer: Whether to infer message names from their behaviour, where there is no dictionary.

    Raises:
        KlipsniffError: If the input cannot be used.
    """
    settings = _settings(dictionaries, klippy_log, config, dbc, cache, infer)
    if isinstance(source, str | os.PathLike):
        with open_inputs(_checked(source), settings, _warn) as inputs:
            yield from _rows(inputs)
    else:
        from klipsniff.sources.pythoncan import read_messages

        inputs = known_beforehand(settings, _warn)
        origin = Origin("messages", "python-can")
        yield from _rows(
            replace(inputs, pipeline=inputs.knowledge.pipeline(FrameSource(origin, read_messages(source, origin))))
        )


def _rows(inputs: Inputs) -> Iterator[Row]:
    if pipeline := inputs.pipeline:
        maker = RowMaker(pipeline, Filter(), inputs.knowledge.foreign)
        for batch in with_signals(pipeline, pipeline, _warn):
            yield from map(Row, *map(python_values, maker.rows(batch).columns().values()))
    elif inputs.log:
        yield from (each.row for rows in dumped_rows(inputs.log, Filter()) for each in rows)
    _warn_of_input(inputs)
