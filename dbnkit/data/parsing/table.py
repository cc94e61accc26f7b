"""A table as a file holds it: named columns whose cells are not yet understood."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pyarrow as pa

from dbnkit.data import limits
from dbnkit.data.parsing.tokens import fold
from dbnkit.errors import DataError


class Table:
    """Columns that are fetched when they are first used, and found by a name in any case.

    Attributes:
        names: The column names, trimmed. A column without one is `Unnamed: position`.
        rows: The length of the longest column.
        units: The units that the file states.
        rates: Samples per second of each column, where each has its own and there is no clock.
        lines: The line of the file on which each row ends, where the file has lines.
        delimiter: What separated the cells, where the file is text.
        notices: What was repaired or assumed in reading the file.
    """

    def __init__(
        self,
        names: Iterable[object],
        fetch: Callable[[int], pa.Array | pa.ChunkedArray],
        rows: int,
        *,
        units: Sequence[str] = (),
        rates: Sequence[float] = (),
        lines: np.ndarray | None = None,
    ) -> None:
        self.names = [str(name).strip() or f"Unnamed: {at}" for at, name in enumerate(names)]
        limits.check_table(rows, len(self.names))
        self.rows = rows
        self.units = {name: unit for name, unit in zip(self.names, units, strict=False) if unit}
        self.rates = dict(zip(self.names, rates, strict=False))
        self.lines = lines
        self.delimiter: str | None = None
        self.notices: list[str] = []
        self._fetch = fetch
        self._columns: dict[str, pa.Array] = {}
        self._position = {name: at for at, name in enumerate(self.names)}
        self._folded = {fold(name): name for name in self.names}
        self._count = Counter(self.names)
        self._folded_count = Counter(map(fold, self.names))

    @property
    def distinct_names(self) -> list[str]:
        """The names that only one column has."""
        return [name for name, count in self._count.items() if count == 1]

    def find(self, name: str) -> str | None:
        """The table's own spelling of a column name, or None if there is no such column."""
        if name in self._position:
            return name
        return self._folded[fold(name)] if self._folded_count[fold(name)] == 1 else None

    def require(self, name: str, option: str) -> str:
        """Like `find`, for a column that an option names."""
        if (found := self.find(name)) is None:
            raise DataError(
                f"There is no column {name!r}, which the option {option} names. "
                f"The columns start with {', '.join(map(repr, self.names[:8]))}."
            )
        return found

    def column(self, name: str) -> pa.Array:
        """A column's cells, with text of every storage type as plain strings."""
        if self._count[name] > 1:
            raise DataError(
                f"{self._count[name]} columns are named {name!r}. Rename or exclude it."
            )
        if name not in self._columns:
            self._columns[name] = _plain(self._fetch(self._position[name]))
        return self._columns[name]

    def place(self, row: int) -> str:
        """Where a user finds a row."""
        return f"row {row + 1:,}" if self.lines is None else f"line {self.lines[row]:,}"


def is_text(array: pa.Array) -> bool:
    """Whether a column of a `Table` holds strings."""
    return bool(array.type == pa.large_string())


def is_numeric(array: pa.Array) -> bool:
    """Whether a column holds numbers, booleans or nothing at all."""
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(kind(array.type) for kind in (*kinds, pa.types.is_null))


def as_floats(array: pa.Array) -> np.ndarray:
    """A numeric column, or one of plain numbers as text, as float64 with NaN for null."""
    return np.array(array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def as_text(array: pa.Array) -> pa.Array:
    """Any column as strings."""
    try:
        return array.cast(pa.large_string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        cells = [None if cell is None else str(cell) for cell in array.to_pylist()]
        return pa.array(cells, pa.large_string())


def _plain(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if pa.types.is_dictionary(array.type):
        return _plain(array.dictionary).take(array.indices)
    return array if is_numeric(array) or pa.types.is_temporal(array.type) else as_text(array)
