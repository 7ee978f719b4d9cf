"""Write a table chunk by chunk, as CSV, JSON Lines or Parquet."""

import importlib.util
import json
from collections.abc import Callable, Iterable
from typing import IO, TYPE_CHECKING, Any

from klipsniff.errors import KlipsniffError
from klipsniff.output.tables import lines
from klipsniff.store.contents import Table
from klipsniff.store.dump_rows import DumpRows
from klipsniff.store.rows import Rows

if TYPE_CHECKING:
    import pandas as pd


def check_available(format: str) -> None:
    if format == "parquet" and importlib.util.find_spec("pyarrow") is None:
        raise KlipsniffError(
            "Parquet needs pyarrow, the `parquet` extra; run: pip install pyarrow (or: pipx inject klipsniff pyarrow)"
        )


class TableWriter:
    """pandas is loaded only for Parquet and for wide tables."""

    def __init__(self, file: IO[bytes], format: str) -> None:
        self._file = file
        self._format = format
        self._parquet: Any = None
        self._empty: Any = None
        self._started = False
        self.rows = 0

    def write(self, name: str, chunk: Table) -> None:
        if self._format == "parquet":
            from klipsniff.output.tables.data_frames import frame_of_chunk

            self._write_parquet(frame_of_chunk(name, chunk, params_as_text=True))
            return
        self._file.write(b"" if self._started else lines.header(list(chunk), self._format))
        self._file.writelines(lines.lines(chunk, self._format))
        self._started, self.rows = True, self.rows + len(next(iter(chunk.values())))

    def write_wide(self, messages: Callable[[], Iterable[Rows | DumpRows]]) -> None:
        from klipsniff.output.tables.data_frames import as_table, wide_frames

        for frame in wide_frames(messages):
            if self._format == "parquet":
                details = [each and json.dumps(each) for each in frame["detail"]]
                self._write_parquet(frame.assign(detail=details).astype({"detail": "string"}))
            else:
                self.write("messages", as_table(frame))

    def _write_parquet(self, chunk: "pd.DataFrame") -> None:
        """A piece with no rows may have other types, so it is written only if no other comes."""
        import pyarrow.parquet

        table = pyarrow.Table.from_pandas(chunk, preserve_index=False)
        if chunk.empty:
            self._empty = table
            return
        self._parquet = self._parquet or pyarrow.parquet.ParquetWriter(self._file, table.schema)
        self._parquet.write_table(table)
        self.rows += len(chunk)

    def close(self) -> None:
        if self._parquet:
            self._parquet.close()
        elif self._empty is not None:
            import pyarrow.parquet

            pyarrow.parquet.write_table(self._empty, self._file)
