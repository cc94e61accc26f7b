"""Delimited text: its encoding, its delimiter and its rows."""

from __future__ import annotations

import codecs
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from dbnkit.data import limits
from dbnkit.data.parsing.layout import Row, table_of_rows
from dbnkit.data.parsing.table import Table
from dbnkit.errors import DataError

DELIMITERS = "\t;|,"
"""In order of preference: a comma may be a decimal mark, and the others cannot."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_ESCAPED_AS_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)
}
_CELLS_ABOVE = 10
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2**22


def read_text(content: bytes, encoding: str | None) -> Table:
    """The table in a CSV or TSV file."""
    text, notices = _decode(content, encoding)
    text = text.rstrip("\x00\x1a")
    if "\x00\x00\x00" in text[:4096] and re.search(r"[\x01-\x08]", text[:4096]):
        raise DataError("This is a binary file, not text. Give it the ending of its true format.")
    hint = re.match(r'"?sep=(.)"?[\r\n]+', text, re.IGNORECASE)
    if hint:
        text = text[hint.end(1) :].removeprefix('"')
    delimiter = hint[1] if hint else _delimiter(text)
    if cut := _cut_cell(text, delimiter):
        text = text.removesuffix(cut)
        notices.append("The last cell is cut off, and counts as missing.")
    lines = max(text.count("\n"), text.count("\r"), 1)
    limits.check_table(lines, 1 if delimiter == " " else text.count(delimiter) // lines + 1)
    table = table_of_rows(_rows(_lines(text), delimiter))
    table.delimiter = delimiter
    table.notices += notices
    return table


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line."""
    return next(_rows([line], delimiter)).cells


def _decode(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(content[:1024])
    if encoding not in (None, "utf-8-sig"):
        try:
            # An incremental decoder holds back a character that the end of the file cuts in two.
            return codecs.getincrementaldecoder(encoding)().decode(content), []
        except UnicodeError as error:
            message = f"The text is not {encoding}: {error}. Set the option encoding."
            raise DataError(message) from error
    try:
        return content.decode("utf-8-sig"), []
    except UnicodeDecodeError:
        text = content.decode("utf-8-sig", "surrogateescape").translate(_ESCAPED_AS_WINDOWS)
        return text, ["It is not UTF-8, and was read as cp1252. The option encoding names another."]


def _unmarked_utf16(start: bytes) -> str | None:
    """Digits and delimiters in UTF-16 leave every other byte zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) <= len(start) / 4:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _cut_cell(text: str, delimiter: str) -> str:
    """The last cell, if the file ends in it and the cells above show that it is incomplete."""
    if text.endswith(("\n", "\r", '"')):
        return ""
    lines = text[-_SAMPLE_CHARACTERS:].splitlines()[-_CELLS_ABOVE - 1 :]
    if len(lines) <= _CELLS_ABOVE or len({line.count(delimiter) for line in lines}) > 1:
        return ""
    *above, last = (line.rpartition(delimiter)[2].strip() for line in lines)
    *usual, decimals = (len(re.sub(r"^[^.,]*", "", cell)) for cell in (*above, last))
    lost_digits = len(set(usual)) == 1 and decimals < usual[0] and last[-1:] in "0123456789.,-"
    lost_letters = last.isalpha() and last not in above and above[-1].startswith(last)
    return last if (lost_digits or lost_letters) and text.endswith(last) else ""


def _lines(text: str) -> Iterator[str]:
    for line in re.finditer(r"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n", text):
        length = line.end() - line.start()
        limits.check(length, limits.LINE_CHARACTERS, "characters in a line", "Check the export.")
        yield line[0]


def _delimiter(text: str) -> str:
    """The delimiter that splits the most lines into the same number of cells."""
    start = itertools.islice(_lines(text[:_SAMPLE_CHARACTERS]), _SAMPLE_LINES)
    lines = [line for line in start if line.strip()]

    def agreement(delimiter: str) -> int:
        widths: list[int] = []
        try:
            widths.extend(len(row.cells) for row in _rows(lines, delimiter, strict=False))
        except DataError:
            return 0
        for width, _ in Counter(widths[len(widths) // 2 :]).most_common(1):
            return widths.count(width) if width > 1 else 0
        return 0

    best = max(DELIMITERS, key=agreement)
    return best if agreement(best) or agreement(" ") < len(lines) * 0.8 else " "


def _rows(lines: Iterable[str], delimiter: str, *, strict: bool = True) -> Iterator[Row]:
    """Rows of cells. Unless not `strict`, a quotation mark that swallows lines is refused."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    previous = 0
    try:
        for cells in reader:
            spans_lines = reader.line_num > previous + 1
            if strict and spans_lines and any(_holds_rows(cell, delimiter) for cell in cells):
                raise csv.Error("a quoted cell runs on over other rows")
            previous = reader.line_num
            yield Row(previous, cells)
    except csv.Error as error:
        raise DataError(
            f"Line {previous + 1:,} cannot be split into cells ({error}). "
            "Look for a stray quotation mark."
        ) from error


def _holds_rows(cell: str, delimiter: str) -> bool:
    between_digits = rf"\d\s*{re.escape(delimiter)}|{re.escape(delimiter)}\s*\d"
    return any(re.search(between_digits, line) for line in cell.splitlines()[1:])
