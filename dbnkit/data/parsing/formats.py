"""Open a file of any supported format as a table."""

from __future__ import annotations

import datetime
import gzip
import io
import itertools
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from dbnkit.data import limits
from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.body import table_of_rows
from dbnkit.data.parsing.columnar import read_feather, read_parquet
from dbnkit.data.parsing.drone_logs import DATAFLASH_START, ULOG_START, read_dataflash, read_ulog
from dbnkit.data.parsing.frames import table_of
from dbnkit.data.parsing.layout import Row, trimmed
from dbnkit.data.parsing.matfile import read_mat
from dbnkit.data.parsing.table import Table, reading
from dbnkit.data.parsing.text import read_text
from dbnkit.data.parsing.unsupported import unsupported
from dbnkit.data.recorders.catalogue import DASHLINK
from dbnkit.data.sequences import shortlist
from dbnkit.errors import DataError

_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", ".lvm", ".jsonl", ".ndjson")
_ARROW = (".feather", ".ftr", ".arrow")
_BINARY = (".parquet", ".pq", *_ARROW, ".xlsx", ".xlsm", ".xls", ".mat", ".npy", ".ulg", ".bin")
_ENDINGS = (*(ending + gz for ending in _TEXT + _BINARY for gz in ("", ".gz")), ".zip")
_BLOCK = 2**20


def ending_of(name: str) -> str:
    """A file's ending in lower case, such as `.csv.gz`, or "" if it is not that of a recording."""
    return next((ending for ending in _ENDINGS if name.lower().endswith(ending)), "")


def unpack(file: Path | tuple[zipfile.ZipFile, zipfile.ZipInfo]) -> bytes:
    """The bytes of a file or of an archive's member, without gzip's compression."""
    with reading("file"):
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
    with reading("gzip file"), gzip.open(io.BytesIO(content)) as stream:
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
    if advice := unsupported(name, content):
        raise DataError(advice)
    if content.startswith(ULOG_START) or ending == ".ulg":
        with reading("PX4 log"):
            return read_ulog(content, options)
    if content.startswith(DATAFLASH_START):
        with reading("ArduPilot log"):
            return read_dataflash(content, options)
    if content.startswith((b"ARROW1\0", b"FEA1")) or ending in _ARROW:
        with reading("Feather file"):
            return read_feather(content)
    if content.startswith(b"PAR1\x15") or ending in (".parquet", ".pq"):
        with reading("Parquet file"):
            return read_parquet(content)
    if content.startswith(b"PK\x03\x04") or ending in (".xlsx", ".xlsm"):
        with reading("workbook"):
            return _workbook(content, options)
    if ending == ".mat":
        with reading("MATLAB file"):
            return _matlab(content)
    if ending == ".npy":
        with reading("NumPy file"):
            return _numpy(content)
    return read_text(content, options)


def _workbook(content: bytes, options: ReadOptions) -> Table:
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
    sheet = options.sheet
    if sheet is None and len(used) == 1:
        sheet = next(iter(used))
    if sheet not in used:
        raise DataError(f"The workbook has the sheets {shortlist(used)}. Set the option sheet.")

    # A cell that is formatted but empty is stored too, and may lie far from the data.
    rows = (trimmed(list(map(_cell_text, row))) for row in used[sheet].values)
    start = list(itertools.islice(rows, 1000))
    width = max(map(len, start))
    numbered = enumerate(itertools.chain(start, rows), 1)
    padded = (Row(at, row + [""] * (width - len(row))) for at, row in numbered if row)
    return table_of_rows(padded, options)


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
    shapes = [(len(channel.data), channel.rate or 1.0) for channel in channels.values()]
    seconds = {(length, rate): np.arange(length) / rate for length, rate in set(shapes)}
    table = Table(
        channels,
        lambda at: pa.array(arrays[at]),
        max(map(len, arrays)),
        units=[channel.unit for channel in channels.values()],
        times=[seconds[shape] for shape in shapes],
    )
    table.recorder = DASHLINK.name
    return table


def _numpy(content: bytes) -> Table:
    stream = io.BytesIO(content)
    major, _ = np.lib.format.read_magic(stream)
    read_header = (np.lib.format.read_array_header_1_0, np.lib.format.read_array_header_2_0)
    shape, _, dtype = read_header[major > 1](stream)
    limits.check_unpacked(int(np.prod(shape, dtype=np.float64) * dtype.itemsize))
    return table_of(np.load(io.BytesIO(content), allow_pickle=False))
