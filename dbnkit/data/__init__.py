"""Sequences, and reading them from the files that people have."""

from typing import TYPE_CHECKING, Any

from dbnkit.data.encoder import Encoder
from dbnkit.data.options import ReadOptions
from dbnkit.data.reader import read
from dbnkit.data.recordings import Recordings, Skipped
from dbnkit.data.sequences import Sequences
from dbnkit.data.summary import describe

if TYPE_CHECKING:
    from dbnkit.data.rows import RowReader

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


def __getattr__(name: str) -> Any:
    if name == "RowReader":  # It brings pandas and pyarrow with it, so it waits until it is used.
        from dbnkit.data.rows import RowReader

        return RowReader
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
