"""Forward-backward and backtracking through generated loops: the fast twin of `Trellis`.

Read `forward_backward.py` first, and the loops themselves at the top of `codegen/numba_source.py`.
torch still computes the tables. This module lays them out with `loop_arrays.py`, calls the loops on
as many threads as torch may use, and hands back tensors. The loops always work in float64.

Sums are quicker on plain probabilities than on logs, so the forward pass has up to two tries:

1. All sequences run on plain probabilities. The loop marks any that may have lost a faint path.
2. Those run again on logs. So do all, without a first try, if logs or maxima are asked for.

Both tries fill the same arrays, so some of their rows hold probabilities and others logs. The way
back repeats each try on the sequences that it settled, and `_logs` evens out whatever leaves here.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.codegen import native, numba_source
from dbnkit.compiler.codegen.nests import LOGS, MAXIMA, PLAIN, Arithmetic
from dbnkit.compiler.codegen.numba_source import Kernel
from dbnkit.compiler.program import Program, Query
from dbnkit.network.factors import Axes, Table
from dbnkit.network.observations import NO_ROWS
from dbnkit.runtime.batch import Chunk, EndToEnd, Segment, Values, cast
from dbnkit.runtime.loop_arrays import from_rows, nonzero_entries, to_rows
from dbnkit.runtime.semirings import MaxProduct, Semiring, exp_

# Starting a thread pays if it gets about this many multiply-adds.
THREAD_WORK = 2**19


class _Try(NamedTuple):
    """The `sequences` that are settled in one `arithmetic`, and what its loops read.

    Attributes:
        first: The alpha with which each sequence enters, in that arithmetic.
        arrays: The tables in it, and then the non-zero entries of the `sparse` ones.
    """

    arithmetic: Arithmetic
    sequences: np.ndarray
    first: np.ndarray
    arrays: list[np.ndarray]
    sparse: tuple[Table, ...]


class CompiledTrellis:
    """Filters a segment, from the `alpha` with which each sequence enters it. Each method is that
    of `Trellis`.

    Attributes:
        first: `[sequences, incoming states]`, that alpha as logs.
        alphas, scales: `[rows, outgoing states]` and `[rows]`: alpha[t] and c[t].
        peaks: `[rows]`, the logs that were taken out of each row's tables, lest they underflow.
        plain: `[sequences]`, whose rows of `alphas` and `scales` hold plain probabilities.
    """

    def __init__(
        self, segment: Segment, semiring: Semiring, values: Values, alpha: Tensor, logs: bool
    ) -> None:
        assert isinstance(segment.layout, EndToEnd)
        self.segment, self.semiring, self.values = segment, semiring, values
        self.program, self.step = segment.program, segment.program.step
        self.offsets = segment.layout.offsets
        self.lengths = self.offsets[1:] - self.offsets[:-1]
        self.first = to_rows(self.step, self.step.incoming, alpha)
        self.alphas = np.empty((self.offsets[-1], self.program.states))
        self.scales, self.peaks = np.empty(len(self.alphas)), np.zeros(len(self.alphas))

        exact = MAXIMA if isinstance(semiring, MaxProduct) else LOGS
        self.tries, self.plain = [], np.zeros(len(self.first), bool)
        if exact is LOGS and not logs and "scale" in self.program.passes:
            tried = self._filter(PLAIN, np.arange(len(self.first)))
            self.plain = self.scales[self.offsets[:-1]] >= 0  # the loop's mark is a first c of -1
            if self.plain.any():
                self.tries.append(tried._replace(sequences=np.flatnonzero(self.plain)))
        if not self.plain.all():
            self.tries.append(self._filter(exact, np.flatnonzero(~self.plain)))
        self._plain_rows = self.plain.repeat(self.lengths)
        self._log_scales = _logs(self.scales.copy(), self._plain_rows) + self.peaks

    def backward(
        self, beta: Tensor, queries: Sequence[Query], weights: Tensor | None, logs: bool
    ) -> tuple[list[dict[Query, Tensor]], Tensor]:
        betas, axes = self._entering(beta), [q.axes if isinstance(q, Table) else q for q in queries]
        # A shared table's counts have one row for each sequence, to which the loop adds.
        pooled = [isinstance(query, Table) and query.shared for query in queries]
        outputs = [
            np.empty((len(self.first if pool else self.alphas), math.prod(self.step.shape(refs))))
            for refs, pool in zip(axes, pooled, strict=True)
        ]
        for tried in self.tries:
            for output in (output for output, pool in zip(outputs, pooled, strict=True) if pool):
                output[tried.sequences] = float(tried.arithmetic.zero)
            kernel = numba_source.backward(self.program, queries, tried.arithmetic, tried.sparse)
            self._run(kernel, tried, tried.first, self.alphas, self.scales, betas, *outputs)

        found: list[dict[Query, Tensor]] = [{} for _ in self.segment.chunks]
        for query, refs, pool, output in zip(queries, axes, pooled, outputs, strict=True):
            if not logs:
                _convert(output, ~(self.plain if pool else self._plain_rows), exp_)
            if pool:
                if weights is not None:
                    output *= weights[self.segment.sequences].numpy()[:, None]
                found[0][query] = self._tensor(output.sum(0, keepdims=True), refs)
                continue
            for chunk, answers in zip(self.segment.chunks, found, strict=True):
                posterior = self._tensor(output[chunk.part], refs)
                answers[query] = posterior if weights is None else posterior * weights[chunk.owner]
        return found, self._leaving(betas)

    def backtrack(self, last: Tensor, uniforms: Tensor | None) -> tuple[Tensor, Tensor]:
        """See `decoding.backtrack`."""
        messages, path = self._entering(last), np.empty(len(self.alphas), np.int64)
        # States are tried in torch's order, so that ties and draws agree between the back ends.
        places = from_rows(self.step, self.step.outgoing, np.arange(self.program.states)[None])
        order = places.numpy().flatten()
        chances = np.empty(0) if uniforms is None else uniforms.numpy()
        for tried in self.tries:
            kernel = numba_source.backtrack(self.program, tried.arithmetic, tried.sparse)
            self._run(kernel, tried, self.alphas, messages, order, chances, path)
        return torch.from_numpy(path), self._leaving(messages)

    def before(self, chunk: Chunk) -> Tensor:
        rows, offsets = np.arange(chunk.part.start, chunk.part.stop), self.offsets[:-1]
        entering = (offsets >= rows[0]) & (offsets <= rows[-1])
        before = np.empty((len(rows), self.first.shape[1]))
        if entering.sum() < len(rows):
            before = _logs(self.alphas[rows - 1], self._plain_rows[rows])
        before[offsets[entering] - rows[0]] = self.first[entering]
        return self._tensor(before, self.step.incoming)

    def after(self, chunk: Chunk) -> Tensor:
        logs = _logs(self.alphas[chunk.part].copy(), self._plain_rows[chunk.part])
        return self._tensor(logs, self.step.outgoing)

    def last(self) -> Tensor:
        logs = _logs(self.alphas[self.offsets[1:] - 1], self.plain)
        return from_rows(self.step, self.step.outgoing, logs)

    def log_predictive(self, chunk: Chunk) -> Tensor:
        return torch.from_numpy(self._log_scales[chunk.part])

    def log_likelihood(self) -> Tensor:
        return torch.from_numpy(np.add.reduceat(self._log_scales, self.offsets[:-1]))

    def _filter(self, arithmetic: Arithmetic, sequences: np.ndarray) -> _Try:
        """Run the forward loop on some sequences, which fills in their rows."""
        self.peaks[:] = 0.0
        arrays = {table: self._load(table, arithmetic is PLAIN) for table in self.program.tables}
        listed = nonzero_entries(self.program, arrays, arithmetic)
        first = np.exp(self.first) if arithmetic is PLAIN else self.first
        tried = _Try(
            arithmetic, sequences, first, [*arrays.values(), *listed.values()], tuple(listed)
        )
        kernel = numba_source.forward(self.program, arithmetic, tried.sparse)
        self._run(kernel, tried, first, self.alphas, self.scales)
        return tried

    def _load(self, table: Table, plain: bool) -> np.ndarray:
        """A table as `[rows, entries]`. One that multiplies the whole step gives up its largest log
        to `peaks`. So does any NaN, which a maximum in the loop would pass over."""
        if table.shared:
            array = to_rows(self.step, table.axes, self.values[self.segment.shared[table]])
            if np.isnan(array.max()):
                self.peaks += np.nan
            return np.exp(array) if plain and table.real else array
        shape = self.step.shape(table.axes)
        array = np.empty((len(self.alphas), math.prod(shape)), float if table.real else np.int64)
        for chunk in self.segment.chunks:
            rows, logs = array[chunk.part], self.values.once(chunk.potentials[table])
            target = from_rows(self.step, table.axes, rows)
            if table in self.step.factors:
                peak = logs.amax(tuple(range(len(shape))))
                self.peaks[chunk.part] += peak.numpy()
                torch.sub(logs, peak.clamp_min_(self.semiring.lowest), out=target)
            elif target.copy_(logs).is_floating_point() and np.isnan(rows.max()):
                self.peaks[chunk.part][np.isnan(rows).any(1)] = np.nan
            if plain and table.real:
                exp_(torch.from_numpy(rows))
        return array

    def _run(self, kernel: Kernel, tried: _Try, *arrays: np.ndarray) -> None:
        def run(share: slice) -> None:
            sequences = tried.sequences[share]
            given = [sequences, np.empty(kernel.scratch), self.offsets, *arrays, *tried.arrays]
            native.run(kernel.source, len(sequences), *given, reorder=tried.arithmetic is PLAIN)

        work = len(self.alphas) * self.program.forward.operations
        on_threads(run, self.lengths[tried.sequences], work)

    def _entering(self, message: Tensor) -> np.ndarray:
        """Room for each sequence's message on its way back, which starts from this one."""
        room = np.empty((len(self.first), max(self.first.shape[1], self.alphas.shape[1])))
        room[:, : self.alphas.shape[1]] = to_rows(self.step, self.step.outgoing, message)
        room[self.plain] = 1.0  # only the last segment is tried on plain probabilities
        return room

    def _leaving(self, room: np.ndarray) -> Tensor:
        """The message that the loop left there, for the segment before."""
        logs = _logs(room[:, : self.first.shape[1]].copy(), self.plain)
        return from_rows(self.step, self.step.incoming, logs)

    def _tensor(self, rows: np.ndarray, axes: Axes) -> Tensor:
        return cast(from_rows(self.step, axes, rows), self.semiring.dtype)


def on_threads(run: Callable[[slice], None], lengths: np.ndarray, operations: int) -> None:
    """Share out sequences of these `lengths`, among as many threads as so much work repays."""
    threads = min(torch.get_num_threads(), len(lengths), operations // THREAD_WORK)
    if threads < 2:
        run(slice(None))
        return
    ends = lengths.cumsum()
    cuts = ends.searchsorted(np.arange(1, threads) * ends[-1] / threads, "right").clip(1)
    mine, *others = map(slice, [0, *cuts], [*cuts, None])
    with ThreadPoolExecutor(len(others)) as pool:
        results = pool.map(run, others)
        run(mine)
        list(results)


@torch.no_grad()
def source(program: Program) -> str:
    """The text of a program's loops for a fit and for Viterbi, under the present parameters."""
    if not program.incoming:
        return "# No step of this network depends on another, so there is no loop over time.\n"
    shared = {t: t.bind(NO_ROWS).evaluate().cpu() for t in program.tables if t.shared}
    arrays = {table: to_rows(program.step, table.axes, logs) for table, logs in shared.items()}
    sparse = tuple(nonzero_entries(program, arrays, LOGS))
    sums = PLAIN if "scale" in program.passes else LOGS
    kernels = [
        numba_source.forward(program, sums, sparse),
        numba_source.backward(program, program.counted, sums, sparse),
        numba_source.forward(program, MAXIMA, sparse),
        numba_source.backtrack(program, MAXIMA, sparse),
    ]
    return "\n\n".join([numba_source.PREAMBLE, *(kernel.source for kernel in kernels)])


def _convert(
    rows: np.ndarray, chosen: np.ndarray, change: Callable[[Tensor], object]
) -> np.ndarray:
    """Apply an in-place function to some of the rows."""
    if (count := np.count_nonzero(chosen)) == len(rows):
        change(torch.from_numpy(rows))
    elif count:
        change(torch.from_numpy(some := rows[chosen]))
        rows[chosen] = some
    return rows


def _logs(rows: np.ndarray, plain: np.ndarray) -> np.ndarray:
    return _convert(rows, plain, torch.log_)
