"""Find the header, the units and the data among the rows of a text file or a worksheet."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

from dbnkit.data import limits
from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.names import is_unit, names_remark
from dbnkit.data.parsing.tokens import DATE_OR_TIME, MISSING, NONE, TRUTH, fold, is_number
from dbnkit.errors import DataError

REMARK_MARKS = ("#", "//", "```")
SAMPLE_ROWS = 500
"""The rows in which a header is sought. The last of them must be data."""

_CELL_WORDS = {*MISSING, NONE, *TRUTH}
_SAMPLE_CELLS = 1_000_000
_TAIL_ROWS = 100
_CAPTION_ROWS = 20


class Row(NamedTuple):
    """The cells of one row, and the line on which it ends."""

    line: int
    cells: list[str]


class Layout(NamedTuple):
    """The names and units of the columns, and the `trimmed` rows that stand above the data."""

    names: list[str]
    units: list[str]
    heading: list[list[str]]
    notices: list[str]


def is_comment(cells: list[str]) -> bool:
    """Whether a row is a remark. A first cell such as `#N/A` does not make it one."""
    first = cells[0].lstrip()
    return first.startswith(REMARK_MARKS) and fold(first) not in MISSING


def is_blank(cells: list[str]) -> bool:
    """Whether a row holds nothing but padding."""
    return not any(map(str.strip, cells))


def trimmed(cells: list[str]) -> list[str]:
    """Cells without their padding, up to the last that holds something."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def cells_needed(names: list[str]) -> int:
    """The cells that a row must have. Programs leave out a last comment when there is none."""
    named = trimmed(names) or names
    return len(named) - (len(named) > 1 and names_remark(named[-1]))


def find_layout(rows: Iterator[Row], options: ReadOptions) -> tuple[Layout, list[Row]]:
    """The layout, and those rows of data that were taken from `rows` to find it."""
    start: list[Row] = []
    sample: list[Row] = []
    for row in rows:
        limits.check_table(0, len(row.cells))
        if row.line < (options.header or 0):
            continue
        if not is_blank(row.cells):
            sample.append(row)
        if sample:
            start.append(row)
        if len(sample) >= min(SAMPLE_ROWS, _SAMPLE_CELLS // (len(row.cells) + 1)):
            break
    if options.header and not (sample and sample[0].line == options.header):
        raise DataError(f"Line {options.header:,} is empty, so it is no header. Give another.")
    if not sample:
        raise DataError("The file is empty. Export it again.")

    plain = [row for row in sample if not is_comment(row.cells)] or sample
    tail = [row.cells for row in plain[len(plain) // 2 :][-_TAIL_ROWS:]]
    tail = [cells for cells in tail if has_values(cells)] or tail
    width = Counter(map(len, tail)).most_common(1)[0][0]
    if options.header is None:
        header = _find_header(sample, tail, width, options)
    else:
        header = 0 if options.header else None

    if header is None:
        first = plain[0].line
        notice = "There is no header, so the columns are named x_0, x_1, …."
        layout = Layout([f"x_{at}" for at in range(width)], [], [], [notice])
    else:
        layout, first = _around_header(sample, header, tail)
    return layout, [row for row in start if row.line >= first]


def _find_header(
    sample: list[Row], tail: list[list[str]], width: int, options: ReadOptions
) -> int | None:
    """The header's position among the rows above the data, of which `tail` is typical."""
    fullness = max(map(_filled, tail))
    numeric = _numeric_columns(tail)
    wanted = {fold(name) for name in (*(options.sensors or ()), *(options.switches or ()))}

    def fits(cells: list[str]) -> bool:
        return cells_needed(cells) <= width and len(cells) >= min(width, fullness)

    def is_data(row: Row) -> bool:
        full = _filled(row.cells) > max(fullness / 2, min(fullness - 1, 2)) and fits(row.cells)
        valued = has_values(row.cells) and not is_comment(row.cells)
        return full and valued and not _caps(row.cells, numeric)

    def merit(cells: list[str]) -> tuple[bool, bool, bool, int, bool, int]:
        names = [text for text in map(fold, uncommented(cells)) if text not in MISSING]
        known = bool(wanted) and wanted.issubset(names)
        plain, distinct = not is_comment(cells), len(set(names))
        return known, plain, fits(cells), distinct, not are_units(cells), len(names)

    above = list(itertools.takewhile(lambda row: not is_data(row), sample))
    merits = {
        at: merit(row.cells)
        for at, row in enumerate(above)
        if not has_values(row.cells) and _filled(row.cells) >= max(fullness / 2, min(fullness, 2))
    }
    # Rows of words that have values below them head another table, if the data have their own.
    valued = [at for at, row in enumerate(above) if has_values(row.cells)]
    for at in reversed(valued):
        below = {row: merits[row] for row in merits if row > at}
        if any(
            plain and fit and n >= fullness and named
            for _, plain, fit, n, named, _ in below.values()
        ):
            merits = {row: merits[row] for row in merits if row > at or merits[row][0]}
            break
    most = max(merits.values(), default=None)
    best = [at for at in merits if merits[at] == most]
    if fullness == 2 and all(map(has_values, tail)):
        # Details of the export have two cells as well. The header opens the last block of words.
        lines = {sample[at].line for at in merits}
        best = [at for at in best if sample[at].line - 1 not in lines][-1:] or best
    return best[0] if best else _header_with_numbers(sample, len(above), numeric, fits)


def _header_with_numbers(
    sample: list[Row], data: int, numeric: Callable[[int], bool], fits: Callable[[list[str]], bool]
) -> int | None:
    """The position of a header such as `time,1,2`, or `0,1,2`, if the data start at `data`."""
    plain = [at for at, row in enumerate(sample) if not is_comment(row.cells)] or [0]
    for at in (at for at in plain if at < data and fits(sample[at].cells)):
        if _caps(sample[at].cells, numeric):
            return at
    first = sample[plain[0]].cells
    filled = [cell.strip() for cell in first if cell.strip()]
    numbered = len(filled) > 1 and filled == [str(at) for at in range(len(filled))]
    return plain[0] if numbered or _caps(first, numeric) else None


def _around_header(sample: list[Row], at: int, tail: list[list[str]]) -> tuple[Layout, int]:
    """The layout that has this header, and the line on which its data start."""
    names = uncommented(sample[at].cells)
    below = sample[at + 1 : at + 1 + _CAPTION_ROWS]
    captions = list(itertools.takewhile(lambda row: _is_caption(row.cells, tail), below))
    nearby = [uncommented(row.cells) for row in (*captions, *sample[max(at - 1, 0) : at])]
    units = next((cells for cells in nearby if len(cells) == len(names) and are_units(cells)), [])
    notices = [
        f"Line {row.line:,} holds no numbers, and was taken as part of the header."
        for row in captions
        if not are_units(row.cells) and not is_comment(row.cells)
    ]
    rivals = (row.cells for row in sample[:at] if not is_comment(row.cells))
    if any(_filled(cells) >= max(_filled(names), 3) for cells in rivals):
        line = sample[at].line
        notices.append(f"Line {line:,} was taken as the header. The option header names another.")
    heading = sample[: at + 1 + len(captions)]
    units = [unit.strip("()[]") for unit in units]
    return Layout(names, units, [trimmed(row.cells) for row in heading], notices), heading[
        -1
    ].line + 1


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def has_values(cells: list[str]) -> bool:
    """Whether a row has a number, a date or a time."""
    return any(is_number(text) or DATE_OR_TIME.fullmatch(text) for text in map(fold, cells))


def are_units(cells: list[str]) -> bool:
    """Whether a row has no values, and most of its words are units."""
    if has_values(cells):
        return False
    texts = [text for text in map(fold, uncommented(cells)) if text not in MISSING]
    return 2 * sum(map(is_unit, texts)) > len(texts)


def _is_caption(cells: list[str], tail: list[list[str]]) -> bool:
    """Whether a row below the header says more about the columns, rather than holding data."""
    if has_values(cells) or not _caps(cells, _numeric_columns(tail)):
        return False
    pairs = (pair for row in tail for pair in zip(map(fold, cells), map(fold, row), strict=False))
    return not any(text == datum and text not in MISSING for text, datum in pairs)


def _numeric_columns(tail: list[list[str]]) -> Callable[[int], bool]:
    """A test of whether the column at a position holds values, and nothing else."""

    @cache
    def numeric(at: int) -> bool:
        texts = {fold(cells[at]) for cells in tail if at < len(cells)} - MISSING
        return bool(texts) and all(has_values([text]) for text in texts)

    return numeric


def _caps(cells: list[str], numeric: Callable[[int], bool]) -> bool:
    """Whether a row has a word on top of a numeric column."""
    texts = enumerate(map(fold, cells))
    return any(
        text not in _CELL_WORDS and not has_values([text]) and numeric(at) for at, text in texts
    )


def uncommented(cells: list[str]) -> list[str]:
    """Trimmed cells, without the `#` that hides a header from some programs."""
    cells = [cell.strip() for cell in cells]
    if cells[0] == "#":
        return cells
    return [cells[0].lstrip("# "), *cells[1:]]
