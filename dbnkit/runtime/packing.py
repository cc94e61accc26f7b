"""The two orders in which the rows of sequences of different lengths are laid out.

torch takes one step of all sequences at a time, so it wants them packed. A compiled loop takes
one sequence at a time, so it wants them end to end. Neither order has any padding.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class EndToEnd(NamedTuple):
    """One sequence after another.

    Attributes:
        rows: The position in the data of each row.
        offsets: `[sequences + 1]`, where each sequence starts among the `rows`.
    """

    rows: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(cls, starts: np.ndarray, lengths: np.ndarray) -> EndToEnd:
        offsets = np.append(0, lengths.cumsum())
        return cls(np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], lengths), offsets)


class Packed(NamedTuple):
    """One time slice after another, as in torch's `PackedSequence`.

    A *block* is a sequence, or a piece of a long one. Blocks are sorted from long to short, so
    those that are still running at any time are the first ones.

    Attributes:
        rows: The position in the data of each row.
        sizes: The number of blocks in each time slice.
        counts: `[sequences]`, how many blocks each was cut into.
        places: `[blocks]`, where each stands in a time slice. They are in the order of the data.
    """

    rows: np.ndarray
    sizes: list[int]
    counts: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, starts: np.ndarray, lengths: np.ndarray, block: int | None = None) -> Packed:
        """With `block`, sequences are cut into pieces of at most that many rows."""
        block = block or int(lengths.max())
        counts = -(-lengths // block)
        skipped = positions_within(counts) * block
        starts = np.repeat(starts, counts) + skipped
        lengths = np.minimum(np.repeat(lengths, counts) - skipped, block)
        order = np.argsort(-lengths, kind="stable")
        sizes = np.bincount(lengths)[:0:-1].cumsum()[::-1]
        rows = starts[order][positions_within(sizes)] + np.repeat(np.arange(len(sizes)), sizes)
        return cls(rows, sizes.tolist(), counts, np.argsort(order))

    @property
    def is_cut(self) -> bool:
        return len(self.places) > len(self.counts)

    @property
    def sequence(self) -> np.ndarray:
        """`[blocks]`: the sequence that stands at each place."""
        return np.repeat(np.arange(len(self.counts)), self.counts)[np.argsort(self.places)]

    @property
    def first(self) -> np.ndarray:
        """`[sequences]`: the place of each one's first block."""
        return self.places[self.counts.cumsum() - self.counts]

    @property
    def last(self) -> np.ndarray:
        return self.places[self.counts.cumsum() - 1]


def positions_within(lengths: np.ndarray) -> np.ndarray:
    """0, 1, ..., n - 1 for each n in `lengths`, joined."""
    return np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
