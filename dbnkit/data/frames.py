"""Tables that are already in memory: pandas and Polars frames, arrays and tensors."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dbnkit.data.clock import read_clock
from dbnkit.data.log import groups
from dbnkit.data.options import ReadOptions
from dbnkit.data.sequences import as_numpy, flat_columns
from dbnkit.data.table import Table, as_floats, is_numeric
from dbnkit.errors import DataError, DbnkitWarning


def is_frame(data: Any) -> bool:
    """Whether `data` is a table with named columns, of pandas, Polars or Arrow."""
    polars = type(data).__module__.partition(".")[0] == "polars"
    return polars or isinstance(data, pd.DataFrame | pd.Series | pa.Table)


def is_array(data: Any) -> bool:
    """Whether `data` is a NumPy array or a tensor."""
    return isinstance(data, np.ndarray) or hasattr(data, "detach")


def table_of(data: Any) -> Table:
    """A frame, a `{name: array}`, or a `[T]` or `[T, D]` array with columns `x_0`, `x_1`, …."""
    if isinstance(data, pd.DataFrame | pd.Series):
        frame = _with_index(data.to_frame() if isinstance(data, pd.Series) else data)
        return Table(frame.columns, lambda at: _arrow(frame.iloc[:, at]), len(frame))
    if is_frame(data):
        data = data.collect() if hasattr(data, "collect") else data
        data = data.to_frame() if hasattr(data, "to_frame") else data
        arrow = data if isinstance(data, pa.Table) else data.to_arrow()
        return Table(arrow.column_names, arrow.column, arrow.num_rows)
    if is_array(data) and as_numpy(data).dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        return _table_of_arrays(data)
    if not is_array(data):
        raise DataError(f"A {type(data).__name__} cannot be read. Give a path, frame or array.")
    if data.ndim not in (1, 2):
        raise DataError(f"The array has shape {tuple(data.shape)}. Give [T, D] for one sequence.")
    matrix = data[:, None] if data.ndim == 1 else data
    names = (f"x_{at}" for at in range(matrix.shape[1]))
    return Table(names, lambda at: _arrow(_unmasked(matrix[:, at])), len(matrix))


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

    rows_of = {"0": np.arange(table.rows)} if id is None else groups(table, id)
    if time is not None:
        seconds = read_clock(table, (time,), ReadOptions())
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


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its index as columns, if the index is named or holds times."""
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    timed = isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex)
    if timed and frame.index.name is None:
        frame = frame.rename_axis("time")
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(levels) if levels else frame


def _table_of_arrays(arrays: Mapping[Any, Any]) -> Table:
    try:
        arrays = {name: _unmasked(values) for name, values in arrays.items()}
    except ValueError as error:
        raise DataError("An array is ragged. Give each sequence its own {name: array}.") from error
    shapes = {name: array.shape for name, array in arrays.items()}
    if len({shape[:1] for shape in shapes.values()}) != 1 or () in shapes.values():
        raise DataError(f"The arrays have the shapes {shapes}. Give each one value per step.")
    names, columns = zip(*flat_columns(arrays), strict=True)
    return Table(names, lambda at: _arrow(columns[at]), len(columns[0]))


def _unmasked(values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    return as_numpy(values)


def _arrow(values: Any) -> pa.Array:
    if values.dtype.kind == "c":
        raise DataError("Complex numbers cannot be read. Split them into two real columns.")
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # Mixed types, or foreign byte order.
        return pa.array([None if pd.isna(cell) is True else str(cell) for cell in values])


def _values(column: pa.Array) -> np.ndarray:
    """Whole numbers as int64, other numbers as floats with NaN, and labels with None."""
    if is_numeric(column) and not pa.types.is_floating(column.type):
        whole = not column.null_count and not pa.types.is_decimal(column.type)
        return np.array(column.cast(pa.int64())) if whole else as_floats(column)
    return column.to_numpy(zero_copy_only=False)
