"""Sequences that share a program, laid out for it and bound to their CPDs.

A *row* is a step, or a whole run if the program is collapsed. A *segment* holds the rows that go
through one program: every sequence's first row, then its second, and in the last segment all the
rest. An HMM has two, one with its initial table and one with its transitions. A segment's tables
are computed a *chunk* of rows at a time, so that they stay in cache.

torch takes one step of all sequences at a time, so it wants a segment's rows packed. A compiled
loop takes one sequence at a time, so it wants them end to end. Neither order has any padding.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.program import Program
from dbnkit.cpds.potentials import Potential
from dbnkit.network.factors import Pattern, Table
from dbnkit.network.observations import Observations, Rows
from dbnkit.network.variables import Variable
from dbnkit.runtime.state_space.system import Series

CHUNK_ROWS = 2**15
CHUNK_STEPS = 2**18
CHUNK_ENTRIES = 2**24

Potentials = dict[Table, Potential]


class Values(dict[Potential, Tensor]):
    """The potentials' tables under the present parameters, each evaluated when it is first read."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.dtype = dtype

    def __missing__(self, potential: Potential) -> Tensor:
        return self.setdefault(potential, self.once(potential))

    def once(self, potential: Potential) -> Tensor:
        """Read a table without keeping it."""
        return self[potential] if potential in self else cast(potential.evaluate(), self.dtype)

    def of(self, potentials: Potentials) -> list[Tensor]:
        return [self[potential] for potential in potentials.values()]


def cast(table: Tensor, dtype: torch.dtype) -> Tensor:
    return table if table.dtype is dtype or not table.is_floating_point() else table.to(dtype)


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


class Chunk(NamedTuple):
    """Consecutive rows of a segment, with the potentials that read them.

    Attributes:
        part: Its place among the segment's rows.
        times: Its time slices, if the rows are packed.
        owner: `[rows]`, the sequence of each.
        constants: The potentials without a latent axis, which the program never sees.
    """

    rows: Rows
    part: slice
    times: slice
    owner: Tensor
    potentials: Potentials
    constants: Potentials


class Segment(NamedTuple):
    """The rows that go through one program. Not all `sequences` are long enough to have any."""

    program: Program
    sequences: Tensor
    layout: Packed | EndToEnd
    shared: Potentials
    chunks: list[Chunk]


class Route(NamedTuple):
    """How the loop over time is to run: `compiled`, or in torch, in blocks of `block` rows."""

    compiled: bool = False
    block: int | None = None


class Batch:
    """Data ready to run.

    Attributes:
        positions: Where each sequence stands in the caller's data.
        first: The first step of each row, with the rows in the order of the data.
        owner: The sequence of each row.
        lengths: The number of rows in each sequence.
        series: The data as the Kalman filter reads them, if a continuous variable is hidden.
    """

    series: Series | None = None

    def __init__(
        self,
        data: Observations,
        positions: list[int],
        gates: tuple[Variable, ...],
        device: torch.device,
    ) -> None:
        self.data, self.positions, self.device = data, positions, device
        self.first, self.lengths, self._steps = np.arange(len(data.time)), data.lengths, None
        if gates:
            self.first = np.flatnonzero(np.any([data.ran_out[gate] for gate in gates], axis=0))
            self._steps = np.diff(self.first, append=len(data.time))
            self.lengths = np.diff(
                np.flatnonzero(data.time[self.first] == 0), append=len(self.first)
            )
        self.owner = np.repeat(np.arange(len(self.lengths)), self.lengths)
        self.segments: list[Segment] = []

    def bind(self, programs: list[Program], route: Route, reused: bool) -> Batch:
        """Make a segment for each program. With `reused`, its potentials will be run often."""
        offsets = self.lengths.cumsum() - self.lengths
        for time, program in enumerate(programs[: self.lengths.max()]):
            running = np.flatnonzero(self.lengths > time)
            starts, steady = offsets[running] + time, program is programs[-1]
            lengths = self.lengths[running] - time if steady else np.ones_like(running)
            layout: Packed | EndToEnd
            if route.compiled:
                layout = EndToEnd.of(starts, lengths)
            elif program.step.incoming:
                layout = Packed.of(starts, lengths, route.block)
            else:  # no row depends on another
                layout = Packed.of(starts, lengths, math.ceil(lengths.sum() / CHUNK_ROWS))
            cuts = self._cut(program, layout)
            chunks = [self._chunk(program, layout.rows[p], p, times, reused) for p, times in cuts]
            shared = {table: table.bind(chunks[0].rows) for table in program.tables if table.shared}
            self.segments.append(Segment(program, self.tensor(running), layout, shared, chunks))
        return self

    @property
    def pattern(self) -> Pattern:
        return self.segments[0].program.step.pattern

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.device)

    def groups(self) -> Iterator[Potentials]:
        """All the potentials, in the dicts that hold them."""
        for segment in self.segments:
            yield segment.shared
            for chunk in segment.chunks:
                yield from (chunk.potentials, chunk.constants)

    def potentials(self) -> list[Potential]:
        return [potential for group in self.groups() for potential in group.values()]

    def by_step(self, parts: list[Tensor]) -> Tensor:
        """The `[..., rows]` of all the chunks, as `[steps, ...]` in the order of the data."""
        joined = torch.cat([part.movedim(-1, 0) for part in parts])
        in_order = len(self.lengths) == 1 and isinstance(self.segments[0].layout, EndToEnd)
        return (
            joined
            if in_order and self._steps is None
            else joined.index_select(0, self.tensor(self.places))
        )

    def split(self, values: Tensor) -> list[Tensor]:
        """`[steps, ...]` as one tensor for each sequence."""
        return list(values.split(self.data.lengths.tolist()))

    @cached_property
    def places(self) -> np.ndarray:
        """`[steps]`: where each one's row stands among those of all the chunks."""
        places = np.empty_like(self.first)
        places[np.concatenate([s.layout.rows for s in self.segments])] = np.arange(len(places))
        return places if self._steps is None else np.repeat(places, self._steps)

    def _cut(self, program: Program, layout: Packed | EndToEnd) -> list[tuple[slice, slice]]:
        """The rows and the time slices of each chunk. No time slice is divided."""
        count = len(layout.rows)
        most = max(1, min(CHUNK_ROWS, CHUNK_ENTRIES // program.forward.largest[0]))
        cuts = np.arange(0, count, most)
        if self._steps is not None:
            load = np.maximum(1 / most, self._steps[layout.rows] / CHUNK_STEPS)
            cuts = np.unique((load.cumsum() - load).astype(int), return_index=True)[1]
        times = cuts = np.append(cuts, count)
        if isinstance(layout, Packed):
            edges = np.cumsum([0, *layout.sizes])
            cuts = edges[times := np.unique(edges.searchsorted(cuts))]
        return [(slice(*cuts[i : i + 2]), slice(*times[i : i + 2])) for i in range(len(cuts) - 1)]

    def _chunk(
        self, program: Program, chosen: np.ndarray, part: slice, times: slice, reused: bool
    ) -> Chunk:
        steps, row = chosen, None
        if self._steps is not None:
            row = np.repeat(np.arange(len(chosen)), self._steps[chosen])
            steps = self.first[chosen][row] + positions_within(self._steps[chosen])
        tuned = "moments" in program.passes
        rows = Rows(self.data, steps, row, len(chosen), self.device, reused, tuned)
        potentials = {table: table.bind(rows) for table in program.tables if not table.shared}
        constants = {table: table.bind(rows) for table in program.step.constants}
        return Chunk(rows, part, times, self.tensor(self.owner[chosen]), potentials, constants)
