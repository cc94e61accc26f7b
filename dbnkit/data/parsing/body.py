"""Gather the rows below a header into columns, and pass over those that hold no data."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dbnkit.data import limits
from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.layout import (
    REMARK_MARKS,
    Layout,
    Row,
    cells_needed,
    find_layout,
    has_values,
    is_blank,
    is_comment,
    trimmed,
)
from dbnkit.data.parsing.table import Table
from dbnkit.data.parsing.tokens import are_few
from dbnkit.errors import DataError

_BATCH_CELLS = 100_000


class Body:
    """The data of a text file or a worksheet, as it is read.

    A damaged row, with too many or too few cells, is emptied: its cells may be misplaced.
    """

    def __init__(self, layout: Layout) -> None:
        self.width = len(layout.names)
        self._layout = layout
        self._needed = cells_needed(layout.names)
        self._openings = {cells[0] for cells in layout.heading if cells}
        self._chunks: list[list[pa.Array]] = [[] for _ in layout.names]
        self._lines: list[np.ndarray] = []
        self._rows = 0
        self._repeats: list[int] = []
        self._damaged: list[tuple[int, int]] = []  # lines, each with its number of cells
        self._pending: list[int] = []
        self._after_empty = self._empty_inside = False

    def add_rows(self, rows: Iterable[Row]) -> None:
        """Take rows of any kind."""
        sound = self._sound(rows)
        while batch := list(itertools.islice(sound, _BATCH_CELLS // self.width)):
            columns = zip(*(row.cells for row in batch), strict=True)
            arrays = [pa.array(cells, pa.string()) for cells in columns]
            self._append(arrays, np.array([row.line for row in batch]))

    def add_columns(self, columns: Sequence[pa.Array], line: int) -> bool:
        """Take the rows from `line` on at once, unless one of them may be no plain data."""
        first = pc.utf8_trim_whitespace(columns[0])
        suspects = [pc.starts_with(first, mark) for mark in REMARK_MARKS]
        suspects.append(pc.is_in(first, pa.array(["", *self._openings])))
        if self._pending or any(mask.true_count for mask in suspects):
            return False
        self._empty_inside |= self._after_empty
        self._append(columns, np.arange(line, line + len(first)))
        return True

    def table(self) -> Table:
        """All that was taken."""
        notices = [*self._layout.notices, *self._faults()]
        if not self._rows:
            raise DataError("There are no rows of data below the header. Export the file again.")
        chunks, lines = dict(enumerate(self._chunks)), np.concatenate(self._lines)
        self._chunks, self._lines = [], []
        names, units = self._layout.names, self._layout.units
        table = Table(
            names, lambda at: pa.chunked_array(chunks.pop(at)), self._rows, units=units, lines=lines
        )
        table.notices += notices
        table.breaks = np.searchsorted(lines, self._repeats).tolist()
        return table

    def _append(self, columns: Sequence[pa.Array], lines: np.ndarray) -> None:
        self._rows += len(lines)
        limits.check_table(self._rows, self.width)
        self._lines.append(lines.astype(np.uint32))
        for chunks, column in zip(self._chunks, columns, strict=True):
            chunks.append(column)

    def _sound(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The rows of data, with one cell for each name."""
        width = self.width
        for line, cells in rows:
            if is_blank(cells):
                self._after_empty |= len(cells) >= width
                continue
            if cells[0].strip() in self._openings and trimmed(cells) in self._layout.heading:
                self._repeats.append(line)
                continue
            if is_comment(cells) and (len(cells) < self._needed or not has_values(cells[1:])):
                continue
            if len(cells) != width:
                if len(cells) < self._needed or not is_blank(cells[width:]):
                    self._damaged.append((line, len(cells)))
                    self._pending.append(line)
                    continue
                cells = (cells + [""] * width)[:width]
            yield from (Row(lost, [""] * width) for lost in self._pending)
            yield Row(line, cells)
            self._pending.clear()
            self._empty_inside |= self._after_empty

    def _faults(self) -> Iterator[str]:
        damaged, count = self._damaged, self._rows + len(self._pending)
        if self._pending and damaged[-1][1] < self._needed and count > 1:
            yield f"The last row, on line {damaged.pop()[0]:,}, is cut off and was dropped."
        if damaged:
            line, cells = damaged[0]
            fault = f"Line {line:,} has {cells} cells where {self.width} are expected"
            if not are_few(len(damaged), count):
                quote = "quote the cells that hold a delimiter" if cells > self.width else "mend it"
                raise DataError(
                    f"{fault}. If the header was mistaken, give its line in the option header; "
                    f"if not, {quote}."
                )
            yield f"{fault}. Such rows count as missing: {len(damaged):,} in all."
        if self._repeats:
            yield f"The header comes again on line {self._repeats[0]:,}, and was passed over."
        if self._empty_inside:
            yield "Empty rows were passed over. To mark a missing step, write NaN."


def table_of_rows(rows: Iterable[Row], options: ReadOptions) -> Table:
    """The table in these rows. Titles, remarks and empty rows are passed over."""
    rows = iter(rows)
    layout, start = find_layout(rows, options)
    body = Body(layout)
    body.add_rows(itertools.chain(start, rows))
    return body.table()
