"""Understand whole columns of cells: numbers, words and gaps."""

from __future__ import annotations

from functools import cached_property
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
    POINT_DECIMAL,
    fold,
    parse_cell,
)

_SPACES = "[\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}]"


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
        self._table = table
        self._options = options
        self._parsed: dict[str, Column] = {}

    def __getitem__(self, name: str) -> Column:
        if name not in self._parsed:
            cells = self._parse(name)
            markers = [parse_cell(text) for text in self._options.missing]
            for marker in (marker for marker in markers if isinstance(marker, float)):
                cells.numbers[is_marker(cells.numbers, marker)] = np.nan
            self._parsed[name] = cells
        return self._parsed[name]

    def _parse(self, name: str) -> Column:
        column = self._table.column(name)
        if is_numeric(column):
            return Column(as_floats(column))
        texts = _tidy(as_text(column))
        decimal, doubt = self._decimal(name, texts)
        if decimal == ".":
            try:
                return Column(as_floats(texts), doubt=doubt)
            except pa.ArrowInvalid:
                pass

        encoded = texts.fill_null("").dictionary_encode()
        absent = set(map(fold, self._options.missing))
        values = [parse_cell(text, decimal) for text in encoded.dictionary.to_pylist()]
        numbers = np.array([np.nan if isinstance(value, str) else value for value in values])
        words = [v if isinstance(v, str) and v not in absent else None for v in values]
        codes = encoded.indices.to_numpy()
        worded = np.array(words, dtype=object)[codes] if any(words) else None
        return Column(numbers[codes], worded, doubt)

    def _decimal(self, name: str, texts: pa.Array) -> tuple[str, str | None]:
        """A column's decimal mark, and the doubt if a cell such as 1,234 could go either way."""
        if self._options.decimal:
            return self._options.decimal, None
        commas = _any(pc.match_substring(texts, ","))
        if not commas and self._table.delimiter in (None, ",") and not self._has_commas:
            return ".", None
        shown = _marks_shown(texts) or self._marks_in_table
        if len(shown) == 1:
            return next(iter(shown)), None
        either = pc.match_substring_regex(texts, EITHER_MARK)
        semicolons = self._table.delimiter == ";"  # They suggest a decimal comma.
        if not _any(either) or not (commas or semicolons or shown):
            return ".", None
        row = pc.index(either, True).as_py()
        return ".", (
            f"{texts[row].as_py()!r} in column {name!r}, {self._table.place(row)}, may have a "
            "decimal mark or a thousands separator. Set the option decimal to '.' or ','."
        )

    @cached_property
    def _text_columns(self) -> list[pa.Array]:
        """The columns that share a convention. In a typed file, each stands alone."""
        table = self._table
        columns = map(table.column, table.distinct_names) if table.lines is not None else ()
        return [column for column in columns if is_text(column)]

    @cached_property
    def _has_commas(self) -> bool:
        return any(_any(pc.match_substring(column, ",")) for column in self._text_columns)

    @cached_property
    def _marks_in_table(self) -> set[str]:
        return {mark for column in self._text_columns for mark in _marks_shown(_tidy(column))}


def is_marker(numbers: np.ndarray | float, marker: float) -> np.ndarray:
    """Which numbers equal a marker for lost samples, to single precision."""
    return np.asarray(np.abs(numbers - marker) <= 1e-7 * abs(marker))


def _tidy(texts: pa.Array) -> pa.Array:
    """Trimmed text, with the commonest spellings of a missing value as nulls."""
    texts = pc.utf8_trim_whitespace(texts)
    absent = pc.is_in(pc.ascii_lower(texts), value_set=_MISSING)
    return pc.if_else(absent, None, texts) if _any(absent) else texts


def _marks_shown(texts: pa.Array) -> set[str]:
    texts = pc.replace_substring_regex(texts, _SPACES, " ")
    clear = texts.filter(pc.invert(pc.match_substring_regex(texts, EITHER_MARK)))
    patterns = {".": POINT_DECIMAL, ",": COMMA_DECIMAL}
    return {mark for mark in patterns if _any(pc.match_substring_regex(clear, patterns[mark]))}


def _any(mask: pa.Array) -> bool:
    return bool(mask.true_count)


_MISSING = pa.array(sorted(MISSING), pa.large_string())
