"""Open a file of any supported format as a table."""

from __future__ import annotations

import datetime
import gzip
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dbnkit.data import limits
from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.frames import table_of
from dbnkit.data.parsing.layout import Row, table_of_rows
from dbnkit.data.parsing.matfile import read_mat
from dbnkit.data.parsing.table import Table
from dbnkit.data.parsing.text import read_text
from dbnkit.data.sequences import shortlist
from dbnkit.errors import DataError, DbnkitError

_TEXT = (".csv", ".tsv", ".tab", ".txt")
_BINARY = (".parquet", ".pq", ".xlsx", ".xlsm", ".xls", ".mat", ".npy")
_ENDINGS = (*(ending + gz for ending in _TEXT + _BINARY for gz in ("", ".gz")), ".zip")
_BLOCK = 2**20


def ending_of(name: str) -> str:
    """A file's ending in lower case, such as `.csv.gz`, or "" if it is not that of a recording."""
    return next((ending for ending in _ENDINGS if name.lower().endswith(ending)), "")


def unpack(file: Path | tuple[zipfile.ZipFile, zipfile.ZipInfo]) -> bytes:
    """The bytes of a file or of an archive's member, without gzip's compression."""
    with _reading("file"):
        if isinstance(file, Path):
            limits.check_unpacked(file.stat().st_size)
            content = file.read_bytes()
        else:
            archive, member = file
            limits.check_unpacked(member.file_size)
            with archive.open(member) as stream:
                content = stream.read(member.file_size + 1)
    if not content.startswith(b"\x1f\x8b"):
        return content
    with _reading("gzip file"), gzip.open(io.BytesIO(content)) as stream:
        # gzip states its size only modulo 4 GiB, so a large one is measured by unpacking it.
        start = stream.read(64 * _BLOCK)
        while stream.read(_BLOCK):
            limits.check_unpacked(stream.tell())
        return start if stream.tell() == len(start) else gzip.decompress(content)


def open_file(content: bytes, name: str, options: ReadOptions) -> Table:
    """The table in a file. Its first bytes decide the format, and its name only if they do not."""
    ending = ending_of(name).removesuffix(".gz")
    if not content:
        raise DataError("The file is empty. Export or download it again.")
    if ending == ".zip":
        raise DataError("The archive is damaged or lies inside another. Download or unpack it.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("This is an old or encrypted Excel workbook. Save it as plain xlsx or CSV.")
    if content.startswith(b"PAR1\x15") or ending in (".parquet", ".pq"):
        with _reading("Parquet file"):
            return _parquet(content)
    if content.startswith(b"PK\x03\x04") or ending in (".xlsx", ".xlsm"):
        with _reading("workbook"):
            return _workbook(content, options.sheet)
    if ending == ".mat":
        with _reading("MATLAB file"):
            return _matlab(content)
    if ending == ".npy":
        with _reading("NumPy file"):
            return _numpy(content)
    return read_text(content, options.encoding)


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Report as a `DataError` whatever a library raises for a damaged file, which has no type."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (DbnkitError, ImportError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
        raise DataError(
            f"The {kind} cannot be read ({cause.splitlines()[0][:200].rstrip('.')}). "
            "Export or download it again."
        ) from error


def _parquet(content: bytes) -> Table:
    file = pq.ParquetFile(pa.BufferReader(content))
    groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
    limits.check_unpacked(sum(group.total_byte_size for group in groups))
    names = file.schema_arrow.names

    def fetch(position: int) -> pa.ChunkedArray:
        with _reading("Parquet file"):
            column = file.read([names[position]], use_threads=False).column(names[position])
            column.validate(full=True)
        if len(column) != file.metadata.num_rows:
            raise DataError(f"The column {names[position]!r} is cut short. Export the file again.")
        return column

    return Table(names, fetch, file.metadata.num_rows)


def _workbook(content: bytes, sheet: str | None) -> Table:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        limits.check_unpacked(sum(member.file_size for member in archive.infolist()))
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for each in book.worksheets:
        each.reset_dimensions()  # The stated size is often wrong.
    used = {
        each.title: each
        for each in book.worksheets
        if any(cell is not None for row in each.values for cell in row)
    }
    if not used:
        raise DataError("The workbook is empty. Export it again.")
    if sheet is None and len(used) == 1:
        sheet = next(iter(used))
    if sheet not in used:
        raise DataError(f"The workbook has the sheets {shortlist(used)}. Set the option sheet.")

    rows = (list(map(_cell_text, row)) for row in used[sheet].values)
    start = list(itertools.islice(rows, 1000))
    width = max(map(len, start))
    numbered = enumerate(itertools.chain(start, rows), 1)
    return table_of_rows(Row(at, row + [""] * (width - len(row))) for at, row in numbered if row)


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return f"{value.days} days {value - datetime.timedelta(value.days)}"
    if isinstance(value, float):
        # The exponent shows that the point in 1.234 is a decimal mark.
        text = repr(value)
        return text + "e0" if text[-4:-3] == "." and "e" not in text else text
    return "" if value is None else str(value)


def _matlab(content: bytes) -> Table:
    channels = read_mat(content, limits.check_unpacked)
    if not all(channel.rate for channel in channels.values()):
        return table_of({name: channel.data for name, channel in channels.items()})
    arrays = [channel.data for channel in channels.values()]
    return Table(
        channels,
        lambda at: pa.array(arrays[at]),
        max(map(len, arrays)),
        units=[channel.unit for channel in channels.values()],
        rates=[channel.rate or 0.0 for channel in channels.values()],
    )


def _numpy(content: bytes) -> Table:
    stream = io.BytesIO(content)
    major, _ = np.lib.format.read_magic(stream)
    read_header = (np.lib.format.read_array_header_1_0, np.lib.format.read_array_header_2_0)
    shape, _, dtype = read_header[major > 1](stream)
    limits.check_unpacked(int(np.prod(shape, dtype=np.float64) * dtype.itemsize))
    return table_of(np.load(io.BytesIO(content), allow_pickle=False))
