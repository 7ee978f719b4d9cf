"""Write a table chunk by chunk, as CSV, JSON Lines or Parquet."""

import importlib.util
import json
from collections.abc import Iterable
from typing import IO, TYPE_CHECKING, Any

from klipsniff.decoding.rows import Table
from klipsniff.errors import KlipsniffError
from klipsniff.output.tables import lines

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

    def write_wide(self, messages: Iterable[Table]) -> None:
        from klipsniff.output.tables.data_frames import as_table, widened_chunks

        for frame in widened_chunks(messages):
            if self._format == "parquet":
                details = [each and json.dumps(each) for each in frame["detail"]]
                self._write_parquet(frame.assign(detail=details).astype({"detail": "string"}))
            else:
                self.write("messages", as_table(frame))

    def _write_parquet(self, chunk: "pd.DataFrame") -> None:
        import pyarrow.parquet

        if not (self._parquet and chunk.empty):
            table = pyarrow.Table.from_pandas(chunk, preserve_index=False)
            self._parquet = self._parquet or pyarrow.parquet.ParquetWriter(self._file, table.schema)
            self._parquet.write_table(table)
            self.rows += len(chunk)

    def close(self) -> None:
        if self._parquet:
            self._parquet.close()
