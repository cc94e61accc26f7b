"""Understand whole columns of cells: numbers, words and gaps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.table import Table, as_floats, as_text, is_numeric, is_text
from dbnkit.data.parsing.tokens import (
    COMMA_DECIMAL,
    EITHER_MARK,
    MISSING,
    NEGATIVE,
    NONE,
    POINT_DECIMAL,
    fold,
    parse_cell,
)
from dbnkit.errors import DataError

_SPACES = "[\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}]"
_SAMPLE_ROWS = 5_000
_CHUNK_ROWS = 2**16


class Column(NamedTuple):
    """One column, understood.

    Attributes:
        numbers: `[rows]` float64, NaN where a cell is missing or a word.
        words: `[rows]` folded text, None where a cell is no word. None if no cell is.
        doubt: Why the numbers may be misread. They must not be used if there is one.
    """

    numbers: np.ndarray
    words: np.ndarray | None = None
    doubt: str | None = None


class ColumnParser:
    """Parses the columns of one table, each once, with the decimal mark that the table shows."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table = table
        self._options = options
        self._parsed: dict[str, Column] = {}
        self._evidence: tuple[bool, set[str]] | None = None

    def __getitem__(self, name: str) -> Column:
        if name not in self._parsed:
            column = self._parse(name)
            markers = [parse_cell(text) for text in self._options.missing]
            for marker in (marker for marker in markers if isinstance(marker, float)):
                if (lost := is_marker(column.numbers, marker)).any():
                    column.numbers[lost] = np.nan
            if column.words is None and column.doubt is None:
                self.table.replace(name, column.numbers)
            self._parsed[name] = column
        return self._parsed[name]

    def decimal_mark(self, name: str) -> str:
        """The decimal mark of a column, which must not be in doubt."""
        column = self.table.column(name)
        mark, doubt = self._decimal(name, column) if is_text(column) else (".", None)
        if doubt:
            raise DataError(doubt)
        return mark

    def _parse(self, name: str) -> Column:
        column = self.table.column(name)
        if is_numeric(column):
            return Column(as_floats(column))
        decimal, doubt = self._decimal(name, column := as_text(column))
        if (plain := _plain_numbers(column, decimal)) is not None:
            return Column(plain, doubt=doubt)

        encoded = column.fill_null("").dictionary_encode()
        absent = set(map(fold, self._options.missing))
        values = [parse_cell(text, decimal) for text in encoded.dictionary.to_pylist()]
        numbers = np.array([np.nan if isinstance(value, str) else value for value in values])
        words = [v if isinstance(v, str) and v not in absent else None for v in values]
        codes = encoded.indices.to_numpy()
        worded = np.array(words, dtype=object)[codes] if any(words) else None
        if np.isnan(numbers).all():  # A column of words needs no memory for numbers.
            return Column(np.broadcast_to(np.nan, len(codes)), worded, doubt)
        return Column(numbers[codes], worded, doubt)

    def _decimal(self, name: str, texts: pa.Array) -> tuple[str, str | None]:
        """A column's decimal mark, and the doubt if a cell such as 1,234 could go either way."""
        if declared := self._options.decimal or self.table.decimal:
            return declared, None
        commas = _any(pc.match_substring(texts, ","))
        commas_in_table, marks_in_table = self._convention()
        if not commas and self.table.delimiter in (None, ",") and not commas_in_table:
            return ".", None
        shown = _marks_shown(_spread(texts))
        if not shown and (commas or _any(pc.match_substring(texts, "."))):
            shown = _marks_shown(texts)
        shown = shown or marks_in_table
        if len(shown) == 1:
            return next(iter(shown)), None
        either = pc.match_substring_regex(_respelled(texts), EITHER_MARK)
        semicolons = self.table.delimiter == ";"  # They suggest a decimal comma.
        if not _any(either) or not (commas or semicolons or shown):
            return ".", None
        row = pc.index(either, True).as_py()
        return ".", (
            f"{texts[row].as_py().strip()!r} in column {name!r}, {self.table.place(row)}, may "
            "have a decimal mark or a thousands separator. Set the option decimal to '.' or ','."
        )

    def _convention(self) -> tuple[bool, set[str]]:
        """Whether the table's cells have commas, and the decimal marks that they show.

        In a typed file each column stands alone. In text they share a convention, which is noted
        before the first of them is replaced by its numbers.
        """
        if self._evidence is None:
            table = self.table
            columns = map(table.column, table.distinct_names) if table.lines is not None else ()
            samples = [_spread(column) for column in columns if is_text(column)]
            commas = any(_any(pc.match_substring(texts, ",")) for texts in samples)
            needed = samples if commas or table.delimiter not in (None, ",") else []
            marks = {mark for texts in needed for mark in _marks_shown(texts)}
            self._evidence = commas, marks
        return self._evidence


def odd_cells(words: np.ndarray) -> np.ndarray:
    """Where a column of numbers has words, other than those that mean a missing value."""
    return np.asarray(np.not_equal(words, np.array(None)) & (words != NONE))


def is_marker(numbers: np.ndarray | float, marker: float) -> np.ndarray:
    """Which numbers equal a marker for lost samples, to single precision."""
    return np.asarray(np.abs(numbers - marker) <= 1e-7 * abs(marker))


def _tidy(texts: pa.Array) -> pa.Array:
    """Trimmed text, with the commonest spellings of a missing value as nulls."""
    texts = pc.utf8_trim_whitespace(texts)
    absent = pc.is_in(pc.ascii_lower(texts), value_set=_MISSING.cast(texts.type))
    return pc.if_else(absent, None, texts) if _any(absent) else texts


def _spread(texts: pa.Array) -> pa.Array:
    return texts[:: len(texts) // _SAMPLE_ROWS] if len(texts) > 2 * _SAMPLE_ROWS else texts


def _plain_numbers(texts: pa.Array, decimal: str) -> np.ndarray | None:
    """The column's numbers, if Arrow can read them all."""
    numbers = np.empty(len(texts))
    for start in range(0, len(texts), _CHUNK_ROWS):
        chunk = _tidy(texts[start : start + _CHUNK_ROWS])
        if decimal == ",":
            if _any(pc.match_substring(chunk, ".")):
                return None
            chunk = pc.replace_substring(chunk, ",", ".")
        try:
            as_floats(chunk[:20])  # A cast that fails is slow.
            numbers[start : start + _CHUNK_ROWS] = as_floats(chunk)
        except pa.ArrowInvalid:
            return None
    return numbers


def _respelled(texts: pa.Array) -> pa.Array:
    texts = pc.replace_substring_regex(pc.utf8_trim_whitespace(texts), _SPACES, " ")
    return pc.replace_substring_regex(texts, NEGATIVE, r"-\1\2")


def _marks_shown(texts: pa.Array) -> set[str]:
    texts = _respelled(texts)
    clear = texts.filter(pc.invert(pc.match_substring_regex(texts, EITHER_MARK)))
    patterns = {".": POINT_DECIMAL, ",": COMMA_DECIMAL}
    return {mark for mark in patterns if _any(pc.match_substring_regex(clear, patterns[mark]))}


def _any(mask: pa.Array) -> bool:
    return bool(mask.true_count)


_MISSING = pa.array(sorted(MISSING), pa.large_string())
