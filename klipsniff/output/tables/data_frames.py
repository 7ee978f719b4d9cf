"""Tables as DataFrames, and one message as a wide one."""

import json
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from klipsniff.columns import Coded, Hex, Maybe, objects
from klipsniff.output.tables.all_tables import Tables
from klipsniff.output.tables.schemas import MAYBE_WHOLE, REAL, SCHEMAS, TEXT, WHOLE
from klipsniff.store.contents import Column, Contents, Table
from klipsniff.store.dump_rows import DumpRows
from klipsniff.store.rows import Rows


def data_frame(table: str, parts_of: Callable[[str], Iterable[Column]], params_as_text: bool = False) -> pd.DataFrame:
    """Column by column, so that only one of them is ever held twice."""
    columns = {}
    for name, dtype in SCHEMAS[table].items():
        made = (
            partial(_details, as_text=params_as_text) if name == "detail" else partial(_series, dtype, params_as_text)
        )
        parts = [made(column) for column in parts_of(name)]
        parts = [each for each in parts if len(each)] or parts[:1]
        columns[name] = pd.concat(parts, ignore_index=True) if len(parts) > 1 else parts[0]
    return pd.DataFrame(columns, copy=False)


def frame_of_chunk(table: str, chunk: Table, params_as_text: bool = False) -> pd.DataFrame:
    return data_frame(table, lambda name: [chunk[name]], params_as_text)


def _details(column: Column, as_text: bool) -> "pd.Series[Any]":
    details = column.tolist()
    if as_text:
        return pd.Series([each and json.dumps(each) for each in details], dtype=TEXT)
    return pd.Series(objects(details), dtype=object)


def _series(dtype: Any, params_as_text: bool, column: Column) -> "pd.Series[Any]":
    if dtype == TEXT and not params_as_text:
        dtype = pd.StringDtype("python")  # equal texts are then one object, which pyarrow's are not
    if isinstance(column, Contents):
        dicts = column.tolist()
        return (
            pd.Series(list(map(json.dumps, dicts)), dtype=dtype)
            if params_as_text
            else pd.Series(objects(dicts), dtype=object)
        )
    if isinstance(column, Maybe):
        return pd.Series(pd.arrays.IntegerArray(column.numbers.astype(np.int64), column.missing.copy()))
    if isinstance(column, Coded):
        dtype = MAYBE_WHOLE if dtype == WHOLE and None in column.values else dtype  # a log leaves some counts unknown
        if len(column.values) > len(column):
            return pd.Series(column.tolist(), dtype=dtype)
        return pd.Series(
            pd.Series(list(column.values), dtype=dtype).array.take(column.codes % max(len(column.values), 1))
        )
    return pd.Series(column if isinstance(column, np.ndarray) else column.tolist(), dtype=dtype)


def as_table(frame: pd.DataFrame) -> Table:
    return {str(name): Coded.of(frame[name].astype(object).where(frame[name].notna(), None).tolist()) for name in frame}


def param_types(all_contents: Iterable[Contents]) -> dict[str, str]:
    """Firmware differs in a message's parameters, so each gets a type that holds all its values."""
    order = [MAYBE_WHOLE, REAL, TEXT]
    types: dict[str, str] = {}
    for contents in all_contents:
        for group in sorted((each for each in contents.groups if len(each.rows)), key=lambda each: each.rows[0]):
            for name, column in group.params.items():
                kinds = (
                    set(map(type, column.values))
                    if isinstance(column, Coded)
                    else {str if isinstance(column, Hex) else int}
                )
                own = [{str: TEXT, float: REAL}.get(kind, MAYBE_WHOLE) for kind in kinds]
                types[name] = max(types.get(name, MAYBE_WHOLE), *own, key=order.index)
    return types


def widened(messages: pd.DataFrame, types: dict[str, str]) -> pd.DataFrame:
    """A column for each parameter. One whose name is taken gets `param_` before it."""
    table = messages.drop(columns=["params"]).reset_index(drop=True)
    params = messages["params"].tolist()
    for name, dtype in types.items():
        values = [each.get(name) for each in params]
        try:
            column = pd.Series(values, dtype=dtype)
        except (OverflowError, TypeError):  # a DBC signal can fill all 64 bits
            column = pd.Series(values, dtype=object).astype("string")
        table[f"param_{name}" if name in table else name] = column
    return table


def wide_frames(messages: Callable[[], Iterable[Rows | DumpRows]]) -> Iterator[pd.DataFrame]:
    types = param_types(rows.contents for rows in messages())
    for rows in messages():
        yield widened(frame_of_chunk("messages", rows.columns()), types)


def wide_table(tables: Tables) -> pd.DataFrame:
    parts = list(wide_frames(tables.messages))
    return pd.concat(parts[1:] or parts, ignore_index=True)


def whole_table(tables: Tables, name: str) -> pd.DataFrame:
    if name == "messages":  # the largest by far, and each of its columns can be had alone
        return data_frame(name, lambda column: (rows.column(column) for rows in tables.messages()))
    pieces = [piece for _, piece in tables.pieces([name])]
    return data_frame(name, lambda column: (piece.pop(column) for piece in pieces))
