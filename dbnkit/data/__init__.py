"""Sequences, and reading them from the files that people have."""

from dbnkit.data.encoder import Encoder
from dbnkit.data.options import ReadOptions
from dbnkit.data.reader import read
from dbnkit.data.recordings import Recordings, Skipped
from dbnkit.data.rows import RowReader
from dbnkit.data.sequences import Sequences
from dbnkit.data.summary import describe

__all__ = [
    "Encoder",
    "ReadOptions",
    "Recordings",
    "RowReader",
    "Sequences",
    "Skipped",
    "describe",
    "read",
]
