"""One pass of messages over a batch, and all that can be read off them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.terms import Term
from dbnkit.network.factors import Axes
from dbnkit.runtime.batch import Batch, Chunk
from dbnkit.runtime.loop import (
    Backward,
    Pick,
)
from dbnkit.runtime.semirings import Semiring
from dbnkit.runtime.spans import Pass, ScaledPass, Values, log_ratio, normalised


def evaluate(batch: Batch, dtype: torch.dtype) -> Values:
    """Every table of a batch under the present parameters."""
    return {
        term: cast(term.evaluate(), dtype) for group in batch.groups() for term in group.values()
    }


def cast(table: Tensor, dtype: torch.dtype) -> Tensor:
    return table.to(dtype) if table.is_floating_point() else table


class Sweep:
    """The forward messages of a batch. Backward ones follow when something needs them.

    With `scaled`, the work may be done on plain probabilities. `total`, `posteriors` and
    `marginals` are then still exact as numbers, but the log of a vanishing belief may be -inf.
    """

    def __init__(
        self, batch: Batch, ring: Semiring, values: Values | None = None, scaled: bool = False
    ) -> None:
        self.batch, self.ring, self.count = batch, ring, len(batch.positions)
        self.values = evaluate(batch, ring.dtype) if values is None else values
        self.passes: list[Pass] = []
        carry = ring.ones(self.count)
        for span in batch.spans:
            if self.passes:
                carry = self.passes[-1].carry(self.passes[-1].forward.ends, self.count)
            last = span is batch.spans[-1]  # a later span might need what underflows
            fast = scaled and last and ScaledPass.if_exact(span, ring, self.values, carry)
            self.passes.append(fast or Pass(span, span.program, ring, self.values, carry))

    def chunks(self) -> Iterator[tuple[Pass, Chunk]]:
        return ((each, chunk) for each in self.passes for chunk in each.span.chunks)

    @cached_property
    def total(self) -> Tensor:
        """`[sequences]` in float64: the log-likelihood, or for maxima the best path's."""
        total = torch.zeros(self.count, dtype=torch.float64, device=self.ring.device)
        for each in self.passes:
            for sequences, gain in each.gains():
                total.index_add_(0, sequences, gain)
        for _, chunk in self.chunks():
            if chunk.constants:
                total.index_add_(0, chunk.owner, self._constant(chunk))
        return total

    def increments(self) -> Tensor:
        """`[steps]`: the log-probability of each step's row, given the rows before it."""
        packed = []
        for each, chunk in self.chunks():
            forward, times = each.forward, range(len(each.sizes))[chunk.slabs]
            before, after = (torch.cat(m[chunk.slabs], -1) for m in (forward.before, forward.after))
            blank = self.ring.ones(each.sizes[0])
            scales = torch.cat([forward.scales.get(t, blank[: each.sizes[t]]) for t in times])
            packed.append(log_ratio(self.ring, after, before) + scales + self._constant(chunk))
        return self.batch.by_step(packed).to(self.ring.dtype)

    def final(self, index: int) -> tuple[Axes, Tensor]:
        """The last forward message of one sequence, with its axes."""
        last = np.searchsorted(self.batch.owner, index, "right") - 1
        each = next(p for p in reversed(self.passes) if index in p.span.sequence)
        packed = int(np.flatnonzero(each.span.lanes.items == last)[0])
        edges = np.cumsum([0, *each.sizes])
        lane = packed - edges[np.searchsorted(edges, packed, "right") - 1]
        return each.program.step.outgoing, each.forward.ends[..., int(lane)]

    def run_back(
        self, pick: Pick | None = None, ring: Semiring | None = None
    ) -> dict[Pass, Backward]:
        messages, carry = {}, self.ring.ones(*self.passes[-1].program.outgoing, self.count)
        for each in reversed(self.passes):
            messages[each], carry = each.run_back(carry, pick, ring or each.ring)
        return messages

    @cached_property
    def backward(self) -> dict[Pass, Backward]:
        return self.run_back()

    def marginals(self, queries: Sequence[Axes], smoothed: bool) -> list[Tensor]:
        """For each tuple of latent references, `[steps, *references]`: their log-posterior.

        It is NaN at the steps before all of them exist.
        """
        packed: list[list[Tensor]] = [[] for _ in queries]
        for each, chunk in self.chunks() if queries else ():
            step, slabs = each.program.step, chunk.slabs
            future = [torch.cat(self.backward[each].future[slabs], -1)] if smoothed else []
            interface = reduce(each.ring.times, future, torch.cat(each.forward.after[slabs], -1))
            for refs, parts in zip(queries, packed, strict=True):
                if not set(refs) <= set(step.axes):
                    joint = self.ring.ones(*step.shape(refs), chunk.rows.count) + torch.nan
                elif set(refs) <= set(step.outgoing):
                    joint = sum_down(each.ring, interface, step.outgoing, refs)
                else:
                    messages = [step.incoming, step.outgoing][: 1 + smoothed]
                    before = torch.cat(each.forward.before[slabs], -1)
                    run = each.step(each.program.marginal(messages, refs))
                    joint = run(before, *future, *each.tables(chunk))
                parts.append(normalised(self.ring, each.ring.to_logs(joint)))
        return [self.batch.by_step(parts) for parts in packed]

    def posteriors(
        self, wanted: Sequence[Term], scale: Tensor | None = None
    ) -> Iterator[tuple[Term, Tensor]]:
        """For each wanted term, the posterior probability of every entry of its table.

        That is the derivative of the log-likelihood by the entry. `scale` weights the sequences.
        """
        chosen = set(wanted)
        for each, chunk in self.chunks():
            weights = self.ring.ones(chunk.rows.count) + 1
            if scale is not None:
                weights = scale.index_select(0, chunk.owner).to(weights)
            yield from ((t, weights) for t in chunk.constants.values() if t in chosen)
            terms = [*each.span.shared.values(), *chunk.terms.values()]
            if terms := [term for term in terms if term in chosen]:
                found = each.posteriors(chunk, self.backward[each], terms, weights)
                yield from zip(terms, found, strict=True)

    def _constant(self, chunk: Chunk) -> Any:
        return sum(self.values[term].double() for term in chunk.constants.values())


class _Differentiable(torch.autograd.Function):
    """The log-likelihood as a function of the tables. Its derivatives are the posteriors."""

    @staticmethod
    def forward(ctx: Any, sweep: Sweep, terms: list[Term], *tables: Tensor) -> Tensor:
        ctx.sweep, ctx.terms = sweep, terms
        return sweep.total.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        scale = torch.where(ctx.sweep.total.isfinite(), gradient, 0.0)
        slopes: dict[Term, Any] = dict.fromkeys(ctx.terms, 0)
        for term, posterior in ctx.sweep.posteriors(ctx.terms, scale):
            slopes[term] = slopes[term] + posterior
        return None, None, *slopes.values()


def log_likelihood(batch: Batch, ring: Semiring) -> Tensor:
    """`[sequences]` in float64, differentiable in whatever the tables depend on."""
    values = evaluate(batch, ring.dtype)
    sweep = Sweep(
        batch, ring, {term: table.detach() for term, table in values.items()}, scaled=True
    )
    terms = [term for term, table in values.items() if table.requires_grad]
    return _Differentiable.apply(sweep, terms, *(values[term] for term in terms))


def sum_down(ring: Semiring, message: Tensor, axes: Axes, keep: Axes) -> Tensor:
    """A message over `axes` as one over `keep`, in that order."""
    dims = tuple(dim for dim, axis in enumerate(axes) if axis not in keep)
    left = [axis for axis in axes if axis in keep]
    message = ring.total(message, dims) if dims else message
    return message.permute(*map(left.index, keep), len(left))
