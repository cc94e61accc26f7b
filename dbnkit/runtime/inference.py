"""Inference on a whole batch: its segments, filtered one after another, and smoothed in reverse."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.program import Query
from dbnkit.cpds.parametrised import parameters_fixed
from dbnkit.cpds.potentials import Potential
from dbnkit.network.factors import Axes
from dbnkit.runtime.batch import Batch, Chunk, Packed, Segment, Values
from dbnkit.runtime.compiled import CompiledTrellis
from dbnkit.runtime.forward_backward import Trellis, prepare
from dbnkit.runtime.semirings import Semiring, exp_, normalised
from dbnkit.runtime.state_space import filtering, gradient
from dbnkit.runtime.state_space.filtered import Filtered


class Inference:
    """Making one runs the forward pass. Each method that smooths runs a backward pass.

    Args:
        values: Tables to use in place of those that the parameters give.
        logs: Whether beliefs are wanted as logs, exact however small. Otherwise a compiled loop
            may work on plain probabilities, and give 0 for one under 1e-100.
        kalman: The results of the Kalman filter, if it has run and its tables are in `values`.

    Attributes:
        log_likelihood: `[sequences]` in float64. With maxima for sums, that of the best path.
    """

    @parameters_fixed()
    def __init__(
        self,
        batch: Batch,
        semiring: Semiring,
        values: Values | None = None,
        logs: bool = False,
        kalman: Filtered | None = None,
    ) -> None:
        self.batch, self.semiring, self.logs, self.count = batch, semiring, logs, len(batch.lengths)
        self.values = Values(semiring.dtype) if values is None else values
        if batch.series and not kalman:  # the Kalman filter makes some of the tables
            kalman = filtering.run(batch, batch.series, self.values)
        self.kalman = kalman
        self.trellises: list[Trellis | CompiledTrellis] = []
        self.log_likelihood = torch.zeros(self.count, dtype=torch.float64, device=batch.device)
        if kalman and not batch.segments:
            self.log_likelihood = kalman.log_likelihood()
        alpha = semiring.ones(self.count)
        for segment in batch.segments:
            given = segment, semiring, self.values, self.narrow(alpha, segment)
            trellis: Trellis | CompiledTrellis
            if isinstance(segment.layout, Packed):  # laid out for torch, and else for numba
                trellis = Trellis.forward(*given)
            else:  # a later segment could need an entry that plain probabilities would lose
                steady = segment.program.step.incoming and segment is batch.segments[-1]
                trellis = CompiledTrellis(*given, logs or not steady)
            self.trellises.append(trellis)
            self.log_likelihood.index_add_(0, segment.sequences, trellis.log_likelihood())
            for chunk in segment.chunks:
                if chunk.constants:
                    self.log_likelihood.index_add_(0, chunk.owner, self._constant(chunk))
            if segment is not batch.segments[-1]:
                alpha = self.widen(trellis.last(), segment)

    def log_predictive(self) -> Tensor:
        """`[steps]`: the log-probability of each step's row, given the rows before it."""
        parts = [t.log_predictive(chunk) + self._constant(chunk) for t, chunk in self.chunks()]
        return self.batch.by_step(parts).to(self.semiring.dtype)

    @parameters_fixed()
    def filtered(self, queries: Sequence[Axes]) -> list[Tensor]:
        """For each tuple of latent references, `[steps, *references]`: p(them | data so far).

        It is NaN at the steps before all of them exist.
        """
        found: list[list[Tensor]] = [[] for _ in queries]
        for trellis, chunk in self.chunks() if queries else ():
            program, after = trellis.segment.program, trellis.after(chunk)
            for refs, parts in zip(queries, found, strict=True):
                if set(refs) <= set(program.step.outgoing):
                    joint = self.semiring.sum_down(after, program.step.outgoing, refs)
                elif set(refs) <= set(program.step.axes):
                    function = program.marginal([program.step.incoming], refs)
                    marginal = prepare(function, trellis.segment, self.semiring, self.values)
                    joint = marginal(trellis.before(chunk), *self.values.of(chunk.potentials))
                else:
                    joint = self._unknown(refs, chunk)
                parts.append(normalised(joint) if self.logs else exp_(normalised(joint)))
        return [self.batch.by_step(parts) for parts in found]

    def smoothed(self, queries: Sequence[Axes]) -> list[Tensor]:
        """Like `filtered`, given all the data."""

        def present(segment: Segment) -> list[Query]:
            return [refs for refs in queries if set(refs) <= set(segment.program.step.axes)]

        found: list[list[Tensor]] = [[] for _ in queries]
        for _, chunk, joints in self._backward(present) if queries else ():
            for refs, parts in zip(queries, found, strict=True):
                joint = joints[refs] if refs in joints else self._unknown(refs, chunk)
                # An impossible sequence has no mass, and so gets NaN.
                mass = joint if joint.ndim == 1 else joint.sum(tuple(range(len(refs))))
                parts.append(normalised(joint) if self.logs else joint / mass)
        return [self.batch.by_step(parts[::-1]) for parts in found]

    def expected_counts(
        self, wanted: Sequence[Potential], weights: Tensor | None = None
    ) -> Iterator[tuple[Potential, Tensor]]:
        """For each wanted potential, the posterior probability of every entry of its table, times
        any `weights` of the sequences. A shared table's are summed over the rows, maybe in parts.

        They are also the derivatives of the log-likelihood by the logs in the table.
        """
        chosen = set(wanted)

        def tables(segment: Segment) -> list[Query]:
            potentials = segment.shared | segment.chunks[0].potentials
            return [table for table, potential in potentials.items() if potential in chosen]

        for segment, chunk, counts in self._backward(tables, weights) if chosen else ():
            for potential in filter(chosen.__contains__, chunk.constants.values()):
                ones = self.semiring.ones(chunk.rows.count) + 1
                yield potential, ones if weights is None else weights[chunk.owner]
            for table, potential in (segment.shared | chunk.potentials).items():
                if table in counts:
                    yield potential, counts[table]

    def final(self, index: int) -> tuple[Axes, Tensor]:
        """The last alpha of one sequence, with its axes."""
        lengths = self.batch.lengths
        time = min(lengths[index], len(self.trellises)) - 1
        trellis, place = self.trellises[time], np.count_nonzero(lengths[:index] > time)
        return trellis.segment.program.step.outgoing, trellis.last()[..., place]

    def chunks(self) -> Iterator[tuple[Trellis | CompiledTrellis, Chunk]]:
        """Each chunk, with rows to which any table can be bound."""
        for trellis in self.trellises:
            for chunk in trellis.segment.chunks:
                yield trellis, chunk._replace(rows=replace(chunk.rows, filtered=self.kalman))

    def final_ones(self) -> Tensor:
        """The message that comes back from beyond the end of the data."""
        return self.semiring.ones(*self.batch.segments[-1].program.outgoing, self.count)

    def narrow(self, message: Tensor, segment: Segment) -> Tensor:
        """A message for all sequences as one for those that have rows in a segment."""
        every = len(segment.sequences) == self.count
        return message if every else message.index_select(-1, segment.sequences)

    def widen(self, message: Tensor, segment: Segment) -> Tensor:
        """The reverse of `narrow`. The other sequences get log 1."""
        if len(segment.sequences) == self.count:
            return message
        ones = message.new_zeros(*message.shape[:-1], self.count)
        return ones.index_copy_(-1, segment.sequences, message)

    def _backward(
        self, ask: Callable[[Segment], list[Query]], weights: Tensor | None = None
    ) -> Iterator[tuple[Segment, Chunk, dict[Query, Tensor]]]:
        """Each chunk's posteriors, from the last chunk to the first."""
        beta = self.final_ones()
        for trellis in reversed(self.trellises):
            segment = trellis.segment
            with parameters_fixed():
                last = self.narrow(beta, segment)
                found, beta = trellis.backward(last, ask(segment), weights, self.logs)
            beta = self.widen(beta, segment)
            for chunk, answers in zip(reversed(segment.chunks), reversed(found), strict=True):
                yield segment, chunk, answers

    def _constant(self, chunk: Chunk) -> Any:
        return sum(table.double() for table in self.values.of(chunk.constants))

    def _unknown(self, refs: Axes, chunk: Chunk) -> Tensor:
        return self.semiring.ones(*map(self.batch.pattern.size, refs), chunk.rows.count) + torch.nan


class _LogLikelihood(torch.autograd.Function):
    """The log-likelihood as a function of the tables. Its derivatives are the expected counts."""

    class Counts(torch.autograd.Function):
        """Marks counts as depending on the tables. Autograd would take them for constants, and
        give a second derivative that lacks the posterior's covariance."""

        @staticmethod
        def forward(ctx: Any, counts: Tensor, *sources: Tensor) -> Tensor:
            return counts.clone()

        @staticmethod
        def backward(ctx: Any, gradient: Tensor) -> None:
            raise NotImplementedError(
                "log_likelihood can be differentiated only once. For the curvature at a fit, use "
                "model.standard_errors(data) or model.summary(data)."
            )

    @staticmethod
    def forward(
        ctx: Any, inference: Inference, potentials: list[Potential], *tables: Tensor
    ) -> Tensor:
        ctx.inference, ctx.potentials, ctx.tables = inference, potentials, tables
        return inference.log_likelihood.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        inference = ctx.inference
        weights = torch.where(inference.log_likelihood.isfinite(), gradient, 0.0)
        slopes: dict[Potential, Any] = dict.fromkeys(ctx.potentials, 0)
        with torch.no_grad():
            weights = weights.detach().to(inference.values.dtype)
            for potential, counts in inference.expected_counts(ctx.potentials, weights):
                slopes[potential] = slopes[potential] + counts
        if not torch.is_grad_enabled():
            return None, None, *slopes.values()
        mark = _LogLikelihood.Counts.apply
        return None, None, *(mark(slope, gradient, *ctx.tables) for slope in slopes.values())


def log_likelihood(batch: Batch, semiring: Semiring) -> Tensor:
    """`[sequences]` in float64, differentiable in whatever the tables depend on."""
    if not torch.is_grad_enabled():
        return Inference(batch, semiring).log_likelihood
    tables, detached = Values(semiring.dtype), Values(semiring.dtype)
    kalman = gradient.run(batch, batch.series, tables) if batch.series else None
    detached.update({potential: tables[potential].detach() for potential in batch.potentials()})
    potentials = [potential for potential, table in tables.items() if table.requires_grad]
    inference = Inference(batch, semiring, detached, kalman=kalman)
    return _LogLikelihood.apply(
        inference, potentials, *(tables[potential] for potential in potentials)
    )
