"""Sequences, and reading them from the files that people have."""

from dbnkit.data.encoder import Encoder
from dbnkit.data.options import ReadOptions
from dbnkit.data.recordings import Recordings, Skipped
from dbnkit.data.sequences import Sequences

__all__ = ["Encoder", "ReadOptions", "Recordings", "Sequences", "Skipped"]
