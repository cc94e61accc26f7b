"""A table as a file holds it: named columns whose cells are not yet understood."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dbnkit.data import limits
from dbnkit.data.parsing.tokens import fold
from dbnkit.errors import DataError, DbnkitError

_LARGE_CELLS = 1_000_000


class Table:
    """Columns that are fetched when they are first used, and found by a name in any case.

    Attributes:
        name: What the recording is called, once that is known.
        names: The column names, trimmed. A column without one is `Unnamed: position`.
        rows: The length of the longest column.
        units: The units that the file states.
        times: The seconds of each column's cells, where each has its own and there is no clock.
        lines: The line of the file on which each row ends, where the file has lines.
        delimiter: What separated the cells, where the file is text.
        decimal: The decimal mark, where the file declares it.
        recorder: The name of the recorder, where the format tells it.
        breaks: The rows above which the header comes again.
        notices: What was repaired or assumed in reading the file.
    """

    def __init__(
        self,
        names: Iterable[object],
        fetch: Callable[[int], pa.Array | pa.ChunkedArray],
        rows: int,
        *,
        units: Sequence[str] = (),
        times: Sequence[np.ndarray] = (),
        lines: np.ndarray | None = None,
    ) -> None:
        self.names = [str(name).strip() or f"Unnamed: {at}" for at, name in enumerate(names)]
        limits.check_table(0 if times else rows, len(self.names))
        self.name = ""
        self.rows = rows
        self.units = {name: unit for name, unit in zip(self.names, units, strict=False) if unit}
        self.times = dict(zip(self.names, times, strict=False))
        self.lines = lines
        self.delimiter: str | None = None
        self.decimal: str | None = None
        self.recorder: str | None = None
        self.breaks: list[int] = []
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
            self._give_back_memory()
        return self._columns[name]

    def replace(self, name: str, numbers: np.ndarray) -> None:
        """Keep a column's numbers in place of its text, so that the text's memory is freed."""
        self._columns[name] = pa.array(numbers)
        self._give_back_memory()

    def place(self, row: int) -> str:
        """Where a user finds a row."""
        return f"row {row + 1:,}" if self.lines is None else f"line {self.lines[row]:,}"

    def _give_back_memory(self) -> None:
        """Arrow keeps the memory that it has freed, where NumPy cannot use it."""
        if self.rows * len(self.names) > _LARGE_CELLS:
            pa.default_memory_pool().release_unused()


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Report as a `DataError` whatever a library raises for a damaged file, which has no type."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (DbnkitError, ImportError, MemoryError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
        raise DataError(
            f"The {kind} cannot be read ({cause.splitlines()[0][:200].rstrip('.')}). "
            "Export or download it again."
        ) from error


def group_rows(column: pa.Array) -> dict[str, np.ndarray]:
    """The rows of each trimmed text in a column, in order of first appearance."""
    encoded = pc.utf8_trim_whitespace(as_text(column)).fill_null("").dictionary_encode()
    codes = encoded.indices.to_numpy()
    parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(encoded.dictionary.to_pylist(), parts, strict=False))


def is_text(array: pa.Array) -> bool:
    """Whether a column of a `Table` holds strings."""
    return array.type in (pa.string(), pa.large_string())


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
        return array if is_text(array) else array.cast(pa.large_string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        cells = [None if cell is None else str(cell) for cell in array.to_pylist()]
        return pa.array(cells, pa.large_string())


def _plain(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    if isinstance(array, pa.ChunkedArray):
        wide = is_text(array) and array.nbytes >= 2**31
        array = (array.cast(pa.large_string()) if wide else array).combine_chunks()
    if pa.types.is_dictionary(array.type):
        return _plain(array.dictionary).take(array.indices)
    return array if is_numeric(array) or pa.types.is_temporal(array.type) else as_text(array)
