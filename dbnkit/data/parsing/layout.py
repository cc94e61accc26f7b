"""Find the header, the units and the data among the rows of a text file or a worksheet."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dbnkit.data import limits
from dbnkit.data.parsing.table import Table
from dbnkit.data.parsing.tokens import DATE_OR_TIME, MISSING, NONE, TRUTH, fold, is_number
from dbnkit.errors import DataError

_CELL_WORDS = {*MISSING, NONE, *TRUTH}
_SAMPLE_ROWS = 200
_CHUNK_CELLS = 1_000_000
_DAMAGED_SHARE = 0.1
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%].*|\w{1,4}/\w{1,4}|(deg|ft) .*|[a-z-]*(hh:mm|mm-dd).*"
    r"|[mnuμ]?s|secs?|seconds|min|h|k?m|ft|feet|kts?|knots|fpm|deg|degrees|rad|g|k?g|lbs?|[mk]?hz"
    r"|rpm|psi|[hk]?pa|bar|v|volts|amps|gph|gals|hg|counts|bool|enum|units?"
)


class Row(NamedTuple):
    """The cells of one row, and the line on which it ends."""

    line: int
    cells: list[str]


class _Layout(NamedTuple):
    names: list[str]
    units: list[str]
    first: int
    notices: list[str]


def is_comment(cells: list[str]) -> bool:
    """Whether a row is a remark. A first cell such as `#N/A` does not make it one."""
    first = cells[0].lstrip()
    return first.startswith(("#", "//", "```")) and fold(first) not in MISSING


def is_blank(cells: list[str]) -> bool:
    """Whether a row holds nothing but padding."""
    return not any(map(str.strip, cells))


def table_of_rows(rows: Iterable[Row]) -> Table:
    """The table in these rows. Titles, remarks and empty rows are passed over."""
    rows = iter(rows)
    start: list[Row] = []
    filled = 0
    for row in rows:
        limits.check_table(0, len(row.cells))
        if not is_blank(row.cells):
            filled += 1
        if filled:
            start.append(row)
        if filled == _SAMPLE_ROWS:
            break
    sample = [row for row in start if not is_blank(row.cells)]
    if not sample:
        raise DataError("The file is empty. Export it again.")
    names, units, first, notices = _find_layout(sample)

    remaining = (row for row in itertools.chain(start, rows) if row.line >= first)
    body = _data_rows(remaining, names, notices)
    chunks: list[list[pa.Array]] = [[] for _ in names]
    lines: list[int] = []
    while batch := list(itertools.islice(body, _CHUNK_CELLS // len(names))):
        lines += [row.line for row in batch]
        limits.check_table(len(lines), len(names))
        columns = zip(*(row.cells for row in batch), strict=True)
        for chunk, cells in zip(chunks, columns, strict=True):
            chunk.append(pa.array(cells, pa.large_string()))
    if not lines:
        raise DataError("There are no rows of data below the header. Export the file again.")

    table = Table(
        names,
        lambda at: pa.chunked_array(chunks[at]),
        len(lines),
        units=units,
        lines=np.array(lines),
    )
    table.notices += notices
    return table


def _find_layout(sample: list[Row]) -> _Layout:
    plain = [row for row in sample if not is_comment(row.cells)] or sample
    tail = [row.cells for row in plain[len(plain) // 2 :]]
    tail = [cells for cells in tail if _has_values(cells)] or tail
    header = _header_of_words(sample, tail)

    first = plain[0].cells
    filled = [cell.strip() for cell in first if cell.strip()]
    numbered = len(filled) > 1 and filled == [str(at) for at in range(len(filled))]
    if header is None and (numbered or _caps_numbers(first, tail)):
        header = sample.index(plain[0])
    if header is not None:
        return _around_header(sample, header, tail)
    width = Counter(map(len, tail)).most_common(1)[0][0]
    notice = "There is no header, so the columns are named x_0, x_1, …."
    return _Layout([f"x_{at}" for at in range(width)], [], plain[0].line, [notice])


def _header_of_words(sample: list[Row], tail: list[list[str]]) -> int | None:
    """The position of the fullest row of words above the data, of which `tail` is typical."""
    fullness = max(map(_filled, tail))

    def is_data(row: Row) -> bool:
        full = _filled(row.cells) > max(fullness / 2, min(fullness - 1, 2))
        valued = _has_values(row.cells) and not is_comment(row.cells)
        return full and valued and not _caps_numbers(row.cells, tail)

    def merit(row: Row) -> tuple[bool, int, bool, int]:
        names = [text for text in map(fold, row.cells) if text not in MISSING]
        return not is_comment(row.cells), len(names), not are_units(row.cells), len(set(names))

    merits = {
        at: merit(row)
        for at, row in enumerate(itertools.takewhile(lambda row: not is_data(row), sample))
        if not _has_values(row.cells) and _filled(row.cells) >= max(fullness / 2, min(fullness, 2))
    }
    best = [at for at in merits if merits[at] == max(merits.values())]
    if fullness == 2 and all(map(_has_values, tail)):
        # Details of the export have two cells as well. The header opens the last block of words.
        lines = {sample[at].line for at in merits}
        best = [at for at in best if sample[at].line - 1 not in lines][-1:] or best
    return best[0] if best else None


def _around_header(sample: list[Row], at: int, tail: list[list[str]]) -> _Layout:
    names = uncommented(sample[at].cells)
    below = sample[at + 1 : at + 4]
    captions = list(itertools.takewhile(lambda row: _is_caption(row.cells, tail), below))
    nearby = [uncommented(row.cells) for row in (*captions, *sample[max(at - 1, 0) : at])]
    units = next((cells for cells in nearby if len(cells) == len(names) and are_units(cells)), [])
    notices = [
        f"Line {row.line:,} holds no numbers, and was taken as part of the header."
        for row in captions
        if not are_units(row.cells) and not is_comment(row.cells)
    ]
    first = [sample[at], *captions][-1].line + 1
    return _Layout(names, [unit.strip("()[]") for unit in units], first, notices)


def _data_rows(rows: Iterable[Row], names: list[str], notices: list[str]) -> Iterator[Row]:
    """Rows with one cell for each name. A damaged one is emptied: its cells may be misplaced."""
    width = len(names)
    needed = max((at + 1 for at, name in enumerate(names) if name), default=width)
    damaged: list[Row] = []
    pending: list[int] = []
    count, bare, bare_inside = 0, False, False
    for line, cells in rows:
        if is_blank(cells):
            bare |= len(cells) >= width
            continue
        if is_comment(cells) and (len(cells) < needed or not _has_values(cells[1:])):
            continue
        if cells[0].strip() == names[0] and [cell.strip() for cell in cells] == names:
            raise DataError(f"The header comes again on line {line:,}. Split the file there.")
        count += 1
        if len(cells) != width:
            if len(cells) < needed or not is_blank(cells[width:]):
                damaged.append(Row(line, cells))
                pending.append(line)
                continue
            cells = (cells + [""] * width)[:width]
        yield from (Row(lost, [""] * width) for lost in pending)
        yield Row(line, cells)
        pending, bare, bare_inside = [], False, bare_inside or bare

    if pending and len(damaged[-1].cells) < needed and count > 1:
        notices.append(f"The last row, on line {damaged.pop().line:,}, is cut off and was dropped.")
    if damaged:
        line, cells = damaged[0]
        fault = f"Line {line:,} has {len(cells)} cells where {width} are expected"
        if len(damaged) > _DAMAGED_SHARE * count:
            raise DataError(f"{fault}. Quote the cells that hold a delimiter, or mend the line.")
        notices.append(f"{fault}. Such rows count as missing: {len(damaged):,} in all.")
    if bare_inside:
        notices.append("Empty rows were passed over. To mark a missing step, write NaN.")


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _has_values(cells: list[str]) -> bool:
    return any(is_number(text) or DATE_OR_TIME.fullmatch(text) for text in map(fold, cells))


def are_units(cells: list[str]) -> bool:
    """Whether a row has no values, and most of its words are units."""
    if _has_values(cells):
        return False
    texts = [text for text in map(fold, uncommented(cells)) if text not in MISSING]
    return 2 * sum(bool(_UNIT.fullmatch(text)) for text in texts) > len(texts)


def _is_caption(cells: list[str], tail: list[list[str]]) -> bool:
    """Whether a row below the header says more about the columns, rather than holding data."""
    if _has_values(cells) or not _caps_numbers(cells, tail):
        return False
    pairs = (pair for row in tail for pair in zip(map(fold, cells), map(fold, row), strict=False))
    return not any(text == datum and text not in MISSING for text, datum in pairs)


def _caps_numbers(cells: list[str], tail: list[list[str]]) -> bool:
    """Whether a row has a word on top of a column that holds nothing but numbers."""
    for at, text in enumerate(map(fold, cells)):
        if text not in _CELL_WORDS and not _has_values([text]):
            column = {fold(row[at]) for row in tail if at < len(row)} - MISSING
            if column and all(_has_values([cell]) for cell in column):
                return True
    return False


def uncommented(cells: list[str]) -> list[str]:
    """Trimmed cells, without the `#` that hides a header from some programs."""
    cells = [cell.strip() for cell in cells]
    if cells[0] == "#":
        return cells
    return [cells[0].lstrip("# "), *cells[1:]]
