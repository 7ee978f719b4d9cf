"""Tables as DataFrames, and one message as a wide one."""

import json
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from klipsniff.columns import Coded, Maybe, objects
from klipsniff.decoding.rows import Column, Contents, Table
from klipsniff.output.tables.schemas import MAYBE_WHOLE, REAL, SCHEMAS, TEXT, WHOLE


def data_frame(table: str, parts_of: Callable[[str], Iterable[Column]], params_as_text: bool = False) -> pd.DataFrame:
    """Column by column, so that only one of them is ever held twice."""
    columns = {}
    for name, dtype in SCHEMAS[table].items():
        made = (
            partial(_details, as_text=params_as_text) if name == "detail" else partial(_series, dtype, params_as_text)
        )
        parts = [made(column) for column in parts_of(name)]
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


def param_types(messages: pd.DataFrame, known: dict[str, str]) -> dict[str, str]:
    """`known`, widened to hold the parameters of these messages too."""
    seen = dict.fromkeys((name, type(value)) for params in messages["params"] for name, value in params.items())
    order = [MAYBE_WHOLE, REAL, TEXT]
    for name, kind in seen:
        dtype = {str: TEXT, float: REAL}.get(kind, MAYBE_WHOLE)
        known = known | {name: max(dtype, known.get(name, dtype), key=order.index)}
    return known


def widened(messages: pd.DataFrame, types: dict[str, str] | None = None) -> pd.DataFrame:
    """A column for each parameter. One whose name is taken gets `param_` before it."""
    table = messages.drop(columns=["params"]).reset_index(drop=True)
    params = messages["params"].tolist()
    for name, dtype in (param_types(messages, {}) if types is None else types).items():
        values = [each.get(name) for each in params]
        try:
            column = pd.Series(values, dtype=dtype)
        except (OverflowError, TypeError):  # a DBC signal can fill all 64 bits
            column = pd.Series(values, dtype=object).astype("string")
        table[f"param_{name}" if name in table else name] = column
    return table


def widened_chunks(chunks: Iterable[Table]) -> Iterator[pd.DataFrame]:
    """Firmware differs in a message's parameters, so the columns are known only at the end. Chunks wait on disk."""
    types: dict[str, str] = {}
    with tempfile.TemporaryFile() as spool:
        count = 0
        for chunk in chunks:
            types = param_types(messages := frame_of_chunk("messages", chunk), types)
            pickle.dump(messages, spool)
            count += 1
        spool.seek(0)
        for _ in range(count):
            yield widened(pickle.load(spool), types)
