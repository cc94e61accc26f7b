"""Parquet and Feather files. What they unpack to is measured before it is unpacked."""

from __future__ import annotations

import contextlib
import functools
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dbnkit.data import limits
from dbnkit.data.parsing.table import Table, reading
from dbnkit.errors import DataError

_VALUE_BYTES = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "INT96": 12, "BYTE_ARRAY": 4}
_FEW_CELLS = 2**17
_FRAME_MARKS = (0x184D2204, 0xFD2FB528)  # LZ4 and Zstandard


def read_parquet(content: bytes) -> Table:
    """A table whose columns are unpacked when they are first used."""
    file = pq.ParquetFile(pa.BufferReader(content))
    _check_parquet(content, file)
    names = file.schema_arrow.names

    @functools.cache
    def whole() -> pa.Table | None:
        """A small file is quicker to read at once, unless one of its columns is damaged."""
        if file.metadata.num_rows * len(names) <= _FEW_CELLS:
            with contextlib.suppress(DataError), reading("Parquet file"):
                return file.read(use_threads=False)
        return None

    def fetch(position: int) -> pa.ChunkedArray:
        with reading("Parquet file"):
            table = whole() or file.read([names[position]], use_threads=False)
            column = table.column(names[position])
            column.validate(full=True)
        if len(column) != file.metadata.num_rows:
            raise DataError(f"The column {names[position]!r} is cut short. Export the file again.")
        return column

    return Table(names, fetch, file.metadata.num_rows)


def read_feather(content: bytes) -> Table:
    """The table in a Feather file, or in any file or stream of Arrow's own format."""
    import pyarrow.feather

    # Each compressed buffer starts at a multiple of 8 bytes, right after its unpacked length.
    words = np.frombuffer(content, "<i8", len(content) // 8)
    marks = np.frombuffer(content, "<u4", 2 * len(words))[2::2]
    lengths = words[:-1][np.isin(marks, _FRAME_MARKS)]
    limits.check_unpacked(sum(lengths[(lengths > 0) & (lengths < 2**48)].tolist()))

    if content.startswith(b"\xff\xff\xff\xff"):
        table = pa.ipc.open_stream(content).read_all()
    else:
        table = pyarrow.feather.read_table(pa.BufferReader(content), use_threads=False)
    table.validate(full=True)
    limits.check_unpacked(sum(_plain_bytes(part) for column in table for part in column.chunks))
    return Table(table.column_names, table.column, table.num_rows)


def _check_parquet(content: bytes, file: pq.ParquetFile) -> None:
    """Parquet states the size of its pages, in which a value that repeats is stored only once."""
    groups = [file.metadata.row_group(at) for at in range(file.metadata.num_row_groups)]
    limits.check_unpacked(sum(group.total_byte_size for group in groups))
    size = 0
    text_bounds: Counter[str] = Counter()
    prefixed = set()
    for chunk in (group.column(at) for group in groups for at in range(group.num_columns)):
        size += chunk.num_values * _VALUE_BYTES.get(chunk.physical_type, 8)
        if chunk.physical_type.endswith("BYTE_ARRAY"):
            text_bounds[chunk.path_in_schema] += chunk.num_values * chunk.total_uncompressed_size
            if chunk.physical_type != "BYTE_ARRAY" or "DELTA" in " ".join(chunk.encodings):
                prefixed.add(chunk.path_in_schema)
    limits.check_unpacked(size)
    if size + text_bounds.total() > limits.UNPACKED_BYTES:
        for path in text_bounds:
            for part in _parts(content, path, as_dictionary=path not in prefixed):
                size += _plain_bytes(part)
                limits.check_unpacked(size)


def _parts(content: bytes, path: str, as_dictionary: bool) -> Iterator[pa.Array]:
    """A column in parts that stay small: as a dictionary, or else a few rows at a time."""
    file = pq.ParquetFile(pa.BufferReader(content), read_dictionary=[path] * as_dictionary)
    for group in range(file.metadata.num_row_groups):
        rows = 2**20 if as_dictionary else 256
        for batch in file.iter_batches(rows, [group], [path], use_threads=False):
            yield from batch.columns


def _plain_bytes(array: pa.Array) -> int:
    """The bytes that an array takes once its dictionaries are written out."""
    if isinstance(array, pa.StructArray):
        return sum(map(_plain_bytes, array.flatten()))
    if isinstance(array, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
        return _plain_bytes(array.values)
    if not isinstance(array, pa.DictionaryArray):
        return int(array.nbytes)
    if pa.types.is_primitive(array.type.value_type):
        return 8 * len(array)
    lengths = pc.binary_length(array.dictionary.cast(pa.large_binary()))
    return int(pc.sum(lengths.take(array.indices)).as_py() or 0)
