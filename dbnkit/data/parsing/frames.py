"""Tables that are already in memory: pandas and Polars frames, arrays and tensors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dbnkit.data.parsing.table import Table
from dbnkit.data.sequences import as_numpy, flat_columns
from dbnkit.errors import DataError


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
        return Table(frame.columns, lambda at: as_arrow(frame.iloc[:, at]), len(frame))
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
    return Table(names, lambda at: as_arrow(_unmasked(matrix[:, at])), len(matrix))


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
    return Table(names, lambda at: as_arrow(columns[at]), len(columns[0]))


def _unmasked(values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    return as_numpy(values)


def as_arrow(values: Any) -> pa.Array:
    """An array or a series as a column. Cells of mixed types become text."""
    if values.dtype.kind == "c":
        raise DataError("Complex numbers cannot be read. Split them into two real columns.")
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # Mixed types, or foreign byte order.
        return pa.array([None if pd.isna(cell) is True else str(cell) for cell in values])
