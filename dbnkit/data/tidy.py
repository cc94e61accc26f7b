"""Split a frame that is already tidy into sequences, and change no value."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.column_types import ColumnParser
from dbnkit.data.parsing.frames import table_of
from dbnkit.data.parsing.table import Table, as_floats, is_numeric
from dbnkit.data.parsing.timestamps import read_clock
from dbnkit.data.splitting import rows_by_id
from dbnkit.errors import DataError, DbnkitWarning


def split_frame(
    frame: Any,
    variables: Mapping[str, str | Sequence[str]] | None,
    id: str | None,
    time: str | None,
) -> tuple[list[dict[str, np.ndarray]], list[str]]:
    """The sequences and ids that `Sequences.from_frame` holds."""
    table = table_of(frame)
    id = None if id is None else table.require(id, "id")
    time = None if time is None else table.require(time, "time")
    if variables is None:
        variables = {name: name for name in table.names if name not in (id, time)}

    def values(name: str) -> np.ndarray:
        return _values(table.column(table.require(str(name), "variables")))

    arrays = {}
    for variable, columns in variables.items():
        if isinstance(columns, str | int):
            arrays[variable] = values(columns)
        elif len(columns):
            arrays[variable] = np.stack([values(name) for name in columns], axis=1)
        else:
            raise DataError(f"The variable {variable!r} has no columns. Name at least one.")

    rows_of = {"0": np.arange(table.rows)} if id is None else rows_by_id(table, id)
    if time is not None:
        options = ReadOptions()
        seconds = read_clock(ColumnParser(table, options), (time,), options).seconds
        rows_of = {id_: _in_time_order(rows, seconds, table) for id_, rows in rows_of.items()}
    sequences = [{name: array[rows] for name, array in arrays.items()} for rows in rows_of.values()]
    return sequences, list(rows_of)


def _in_time_order(rows: np.ndarray, seconds: np.ndarray, table: Table) -> np.ndarray:
    rows = rows[np.argsort(seconds[rows], kind="stable")]
    if len(rows) and np.isnan(seconds[rows[-1]]):
        raise DataError(f"The time is missing in {table.place(rows[-1])}. Fill or drop that row.")
    spacing = np.diff(seconds[rows])
    if (spacing == 0).any():
        raise DataError(
            f"The time in {table.place(rows[spacing.argmin() + 1])} occurs twice in one sequence. "
            "Name the id column, or resample with dbnkit.read."
        )
    if len(spacing) and spacing.max() > 1.5 * np.median(spacing):
        message = "The times have gaps, yet each row is one step. dbnkit.read keeps the gaps."
        warnings.warn(message, DbnkitWarning, stacklevel=5)
    return rows


def _values(column: pa.Array) -> np.ndarray:
    """Whole numbers as int64, other numbers as floats with NaN, and labels with None."""
    if is_numeric(column) and not pa.types.is_floating(column.type):
        whole = not column.null_count and not pa.types.is_decimal(column.type)
        return np.array(column.cast(pa.int64())) if whole else as_floats(column)
    return column.to_numpy(zero_copy_only=False)
