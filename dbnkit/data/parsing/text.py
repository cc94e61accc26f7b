"""Delimited text: its delimiter and its rows."""

from __future__ import annotations

import codecs
import csv
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.csv

from dbnkit.data import limits
from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing import labview
from dbnkit.data.parsing.body import Body
from dbnkit.data.parsing.encodings import as_utf8
from dbnkit.data.parsing.json_lines import is_json, read_json
from dbnkit.data.parsing.layout import SAMPLE_ROWS, Row, find_layout
from dbnkit.data.parsing.table import Table
from dbnkit.errors import DataError

DELIMITERS = "\t;|,"
"""In order of preference: a comma may be a decimal mark, and the others cannot."""

_LINE = re.compile(rb"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n")
_HINT = re.compile(rb'"?sep=([ -~\t])"?(?=[\r\n])', re.IGNORECASE)
_CELLS_ABOVE = 10
_SAMPLE_BYTES = 2**22
_TAIL_BYTES = 2**20
_BLOCK_BYTES = 2**20


@dataclass
class _Cursor:
    """The lines of UTF-8 text, from the byte `at` up to `end`. `line` counts those passed."""

    content: bytes
    at: int
    end: int
    line: int = 0

    def __iter__(self) -> Iterator[str]:
        while match := _LINE.match(self.content, self.at, self.end):
            if match.end() - self.at > limits.LINE_CHARACTERS:
                length = len(match[0].decode())
                cure = "Check the export."
                limits.check(length, limits.LINE_CHARACTERS, "characters in a line", cure)
            self.at, self.line = match.end(), self.line + 1
            yield match[0].decode()

    def text(self, start: int, stop: int) -> str:
        """Some of the text that is left, without the characters that the cuts destroy."""
        return self.content[max(start, self.at) : min(stop, self.end)].decode(errors="ignore")


def read_text(content: bytes, options: ReadOptions) -> Table:
    """The table in a text file: delimited, from LabVIEW, or JSON."""
    notices: list[str] = []
    content = as_utf8(content, options.encoding, notices)
    if b"\0\0\0" in content[:4096].rstrip(b"\0") and re.search(rb"[\1-\10]", content[:4096]):
        raise DataError(
            "This is a binary file of a format that is not read. Export it as CSV from the program "
            "that made it."
        )
    start = len(codecs.BOM_UTF8) * content.startswith(codecs.BOM_UTF8)
    cursor = _Cursor(content, start, len(content.rstrip(b"\x00\x1a")))
    if is_json(content):
        table = read_json(content)
    elif content.startswith(labview.SIGNATURE.encode(), start):
        table = labview.read_labview(_rows(cursor, labview.delimiter_of(cursor.text(0, 4096))))
    else:
        table = _delimited(cursor, options)
    table.notices += notices
    return table


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line."""
    content = line.encode(errors="replace")
    return next(_rows(_Cursor(content, 0, len(content)), delimiter), Row(1, [""])).cells


def _delimited(cursor: _Cursor, options: ReadOptions) -> Table:
    if hint := _HINT.match(cursor.content, cursor.at):
        cursor.at = hint.end()
    delimiter = hint[1].decode() if hint else _delimiter(cursor, options.header or 0)
    cut = _cut_cell(cursor.text(cursor.end - _TAIL_BYTES, cursor.end), delimiter)
    cursor.end -= len(cut.encode())
    limits.check_table(cursor.content.count(b"\n") - SAMPLE_ROWS, 1)

    rows = _rows(cursor, delimiter)
    layout, start = find_layout(rows, options)
    body = Body(layout)
    body.add_rows(start)
    while cursor.at < cursor.end:
        stop = cursor.content.find(b"\n", cursor.at + _BLOCK_BYTES, cursor.end) + 1 or cursor.end
        columns = _split_block(cursor.content[cursor.at : stop], delimiter, body.width)
        if columns and body.add_columns(columns, cursor.line + 1):
            cursor.at, cursor.line = stop, cursor.line + len(columns[0])
        else:
            body.add_rows(_rows(cursor, delimiter, stop=stop))
    table = body.table()
    table.delimiter = delimiter
    if cut:
        table.notices.append("The last cell is cut off, and counts as missing.")
    return table


def _split_block(block: bytes, delimiter: str, width: int) -> list[pa.Array] | None:
    """The columns of some whole lines, by Arrow's fast reader. None unless each is a full row."""
    if delimiter == " " or b' "' in block or block.count(b'"') % 2 or len(block) > _SAMPLE_BYTES:
        return None
    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(block) + 1
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    lines = block.count(b"\n") + (not block.endswith(b"\n"))
    return [column.combine_chunks() for column in table] if table.num_rows == lines else None


def _cut_cell(text: str, delimiter: str) -> str:
    """The last cell, if the file ends in it and the cells above show that it is incomplete."""
    if text.endswith(("\n", "\r", '"')):
        return ""
    lines = text.splitlines()[-_CELLS_ABOVE - 1 :]
    if len(lines) <= _CELLS_ABOVE or len({line.count(delimiter) for line in lines}) > 1:
        return ""
    *above, last = (line.rpartition(delimiter)[2].strip() for line in lines)
    *usual, decimals = (len(re.sub(r"^[^.,]*", "", cell)) for cell in (*above, last))
    lost_digits = len(set(usual)) == 1 and decimals < usual[0] and last[-1:] in "0123456789.,-"
    lost_letters = last.isalpha() and last not in above and above[-1].startswith(last)
    return last if (lost_digits or lost_letters) and text.endswith(last) else ""


def _delimiter(cursor: _Cursor, header: int) -> str:
    """The delimiter that splits the most lines into the same number of cells."""
    start = replace(cursor)
    for _ in itertools.islice(start, max(header - 1, 0)):
        pass

    def agreement(delimiter: str) -> float:
        rows = _rows(replace(start), delimiter, stop=start.at + _SAMPLE_BYTES, strict=False)
        try:
            widths = [len(row.cells) for row in itertools.islice(rows, SAMPLE_ROWS) if row.cells]
        except DataError:
            return 0
        for width, _ in Counter(widths[len(widths) // 2 :]).most_common(1):
            return widths.count(width) / len(widths) if width > 1 else 0
        return 0

    shares = {each: agreement(each) for each in DELIMITERS if each.encode() in cursor.content}
    best = max(shares, key=shares.__getitem__, default=DELIMITERS[0])
    return best if shares.get(best) or agreement(" ") < 0.8 else " "


def _rows(
    cursor: _Cursor, delimiter: str, *, stop: float = math.inf, strict: bool = True
) -> Iterator[Row]:
    """The rows that start before the byte `stop`.

    If `strict`, a quotation mark that swallows lines is refused.
    """
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_CHARACTERS))
    lines = map(str.strip, cursor) if delimiter == " " else cursor
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    while cursor.at < stop:
        first = cursor.line + 1
        try:
            if (cells := next(reader, None)) is None:
                return
            if strict and cursor.line > first and any(_holds_rows(c, delimiter) for c in cells):
                raise csv.Error("a quoted cell runs on over other rows")
        except csv.Error as error:
            raise DataError(
                f"Line {first:,} cannot be split into cells ({error}). "
                "Look for a stray quotation mark."
            ) from error
        yield Row(cursor.line, cells)


def _holds_rows(cell: str, delimiter: str) -> bool:
    between_digits = rf"\d\s*{re.escape(delimiter)}|{re.escape(delimiter)}\s*\d"
    return any(re.search(between_digits, line) for line in cell.splitlines()[1:])
