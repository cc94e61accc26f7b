"""One pass of messages over a batch, and all that can be read off them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.program import Function
from dbnkit.cpds.terms import Term
from dbnkit.network.factors import Axes
from dbnkit.runtime.batch import Batch, Chunk, Span
from dbnkit.runtime.loop import (
    Backward,
    Forward,
    Pick,
    Slab,
    StepFunction,
    run_backward,
    run_forward,
)
from dbnkit.runtime.scan import Scan
from dbnkit.runtime.semirings import Semiring

Values = dict[Term, Tensor]


def evaluate(batch: Batch, dtype: torch.dtype) -> Values:
    """Every table of a batch under the present parameters."""
    return {
        term: cast(term.evaluate(), dtype) for group in batch.groups() for term in group.values()
    }


def cast(table: Tensor, dtype: torch.dtype) -> Tensor:
    return table.to(dtype) if table.is_floating_point() else table


class Pass:
    """The forward messages of one span, from the `carry` that each sequence brings into it."""

    def __init__(self, span: Span, ring: Semiring, values: Values, carry: Tensor) -> None:
        self.span, self.ring, self.values, self.program = span, ring, values, span.program
        self.sequence = torch.from_numpy(span.sequence).to(ring.device)
        self.sizes = span.lanes.sizes
        self.slabs = [slab for chunk in span.chunks for slab in self._slabs(chunk)]
        self.starts, self.scan = ring.normalise(carry.index_select(-1, self.sequence))[0], None
        if span.blocks:
            states = carry[..., 0].numel()
            step = self.step(self.program.transfer(states))
            self.scan = Scan(ring, step, self.program.incoming, self.sizes, self.slabs, span.blocks)
            self.leading = self.scan.items[: span.blocks.sizes[0]]
            self.starts = self.scan.starts(self.starts.index_select(-1, self.leading))
        self.forward = self.run_from(self.starts)

    def step(self, function: Function, ring: Semiring | None = None) -> StepFunction:
        return function.prepare(
            ring or self.ring, *(self.values[t] for t in self.span.shared.values())
        )

    def tables(self, chunk: Chunk) -> list[Tensor]:
        return [self.values[term] for term in chunk.terms.values()]

    def run_from(self, starts: Tensor) -> Forward:
        return run_forward(
            self.ring, self.step(self.program.forward), starts, self.sizes, self.slabs
        )

    def run_back(self, carry: Tensor, pick: Pick | None, ring: Semiring) -> tuple[Backward, Tensor]:
        """The backward messages, and what each sequence takes to the span before."""
        ends, after = carry.index_select(-1, self.sequence), self.forward.after
        if self.scan and pick:
            starts, ends = self.scan.pinned(pick)
            after = self.run_from(starts).after
        elif self.scan:
            ends = self.scan.ends()
        step = self.step(self.program.backward, ring)
        backward = run_backward(ring, step, ends, self.sizes, self.slabs, pick and (pick, after))
        lanes = self.leading if self.scan else None
        return backward, self.carry(backward.starts, carry.shape[-1], lanes)

    def carry(self, messages: Tensor, sequences: int, lanes: Tensor | None = None) -> Tensor:
        """The lanes' messages, by sequence. A sequence without a lane here gets log 1."""
        carry, sequence = self.ring.ones(*messages.shape[:-1], sequences), self.sequence
        if messages.ndim == 1:
            return carry
        if lanes is not None:
            messages, sequence = messages.index_select(-1, lanes), sequence.index_select(0, lanes)
        return carry.index_copy_(-1, sequence, messages)

    def log_gain(self) -> Tensor:
        """The log-likelihood that each lane adds."""
        gain = _log_ratio(self.ring, self.forward.ends, self.starts)
        for scale in self.forward.scales.values():
            gain.narrow(0, 0, len(scale)).add_(scale)
        return gain

    def _slabs(self, chunk: Chunk) -> Iterator[Slab]:
        sizes = self.sizes[chunk.slabs]
        if not chunk.terms:
            return itertools.repeat((), len(sizes))
        return zip(*(table.split(sizes, -1) for table in self.tables(chunk)), strict=True)


class Sweep:
    """The forward messages of a batch. Backward ones follow when something needs them."""

    def __init__(self, batch: Batch, ring: Semiring, values: Values | None = None) -> None:
        self.batch, self.ring, self.count = batch, ring, len(batch.positions)
        self.values = evaluate(batch, ring.dtype) if values is None else values
        self.passes: list[Pass] = []
        carry = ring.ones(self.count)
        for span in batch.spans:
            if self.passes:
                carry = self.passes[-1].carry(self.passes[-1].forward.ends, self.count)
            self.passes.append(Pass(span, ring, self.values, carry))

    def chunks(self) -> Iterator[tuple[Pass, Chunk]]:
        return ((each, chunk) for each in self.passes for chunk in each.span.chunks)

    @cached_property
    def total(self) -> Tensor:
        """`[sequences]` in float64: the log-likelihood, or for maxima the best path's."""
        total = torch.zeros(self.count, dtype=torch.float64, device=self.ring.device)
        for each in self.passes:
            total.index_add_(0, each.sequence, each.log_gain())
        for _, chunk in self.chunks():
            if chunk.constants:
                total.index_add_(0, self._owner(chunk), self._constant(chunk))
        return total

    def increments(self) -> Tensor:
        """`[steps]`: the log-probability of each step's row, given the rows before it."""
        packed = []
        for each, chunk in self.chunks():
            forward, times = each.forward, range(len(each.sizes))[chunk.slabs]
            before, after = (torch.cat(m[chunk.slabs], -1) for m in (forward.before, forward.after))
            blank = self.ring.ones(each.sizes[0])
            scales = torch.cat([forward.scales.get(t, blank[: each.sizes[t]]) for t in times])
            packed.append(_log_ratio(self.ring, after, before) + scales + self._constant(chunk))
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
            messages[each], carry = each.run_back(carry, pick, ring or self.ring)
        return messages

    @cached_property
    def backward(self) -> dict[Pass, Backward]:
        return self.run_back()

    def marginal(self, refs: Axes, smoothed: bool) -> Tensor:
        """`[steps, *refs]`: the log-posterior of latent `refs`, NaN while one does not exist."""
        packed = []
        for each, chunk in self.chunks():
            step, slabs = each.program.step, chunk.slabs
            future = [torch.cat(self.backward[each].future[slabs], -1)] if smoothed else []
            if not set(refs) <= set(step.axes):
                joint = self.ring.ones(*step.shape(refs), chunk.rows.count) + torch.nan
            elif set(refs) <= set(step.outgoing):
                joint = sum(future, torch.cat(each.forward.after[slabs], -1))
                joint = sum_down(self.ring, joint, step.outgoing, refs)
            else:
                function = each.program.marginal(
                    [step.incoming, step.outgoing][: 1 + smoothed], refs
                )
                before = torch.cat(each.forward.before[slabs], -1)
                joint = each.step(function)(before, *future, *each.tables(chunk))
            packed.append(normalised(self.ring, joint))
        return self.batch.by_step(packed)

    def posteriors(
        self, wanted: Sequence[Term], scale: Tensor | None = None
    ) -> Iterator[tuple[Term, Tensor]]:
        """For each wanted term, the posterior probability of every entry of its table.

        That is the derivative of the log-likelihood by the entry, so all of a chunk's come from
        differentiating the forward step once, for all its rows at a time. `scale` weights the
        sequences.
        """
        chosen = set(wanted)
        for each, chunk in self.chunks():
            weights = self.ring.ones(chunk.rows.count) + 1
            if scale is not None:
                weights = scale.index_select(0, self._owner(chunk)).to(weights)
            yield from ((t, weights) for t in chunk.constants.values() if t in chosen)
            shared, batched = each.span.shared.values(), chunk.terms.values()
            if not (terms := [term for term in (*shared, *batched) if term in chosen]):
                continue
            before = torch.cat(each.forward.before[chunk.slabs], -1)
            future = torch.cat(self.backward[each].future[chunk.slabs], -1)
            leaves = {
                t: self.values[t].detach().requires_grad_(t in chosen) for t in (*shared, *batched)
            }
            with torch.enable_grad():
                step = each.program.forward.prepare(self.ring, *(leaves[t] for t in shared))
                joint = step(before, *(leaves[t] for t in batched)) + future
            posterior = normalised(self.ring, joint.detach()).exp_().nan_to_num_(0.0)
            posterior = posterior if scale is None else posterior.mul_(weights)
            found = torch.autograd.grad(joint, [leaves[t] for t in terms], posterior)
            yield from zip(terms, found, strict=True)

    def _owner(self, chunk: Chunk) -> Tensor:
        return self.batch.tensor(self.batch.owner[chunk.items])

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
    sweep = Sweep(batch, ring, {term: table.detach() for term, table in values.items()})
    terms = [term for term, table in values.items() if table.requires_grad]
    return _Differentiable.apply(sweep, terms, *(values[term] for term in terms))


def sum_down(ring: Semiring, message: Tensor, axes: Axes, keep: Axes) -> Tensor:
    """A message over `axes` as one over `keep`, in that order."""
    dims = tuple(dim for dim, axis in enumerate(axes) if axis not in keep)
    left = [axis for axis in axes if axis in keep]
    message = ring.total(message, dims) if dims else message
    return message.permute(*map(left.index, keep), len(left))


def normalised(ring: Semiring, message: Tensor) -> Tensor:
    """A message that sums to 1 for each row, or NaN for a row that is impossible."""
    dims = tuple(range(message.ndim - 1))
    if not dims:
        return message - message
    message = message - message.amax(dims)
    return message.sub_(message.exp().sum(dims).log_())


def _log_ratio(ring: Semiring, after: Tensor, before: Tensor) -> Tensor:
    """How much mass a message gained, in float64. What was impossible stays so."""
    return ring.mass(after).double() - ring.mass(before).double().nan_to_num(neginf=0.0)
