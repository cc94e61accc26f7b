"""The messages of one span of a batch: as logs, or as plain probabilities where that is exact."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from dbnkit.compiler.passes import is_transition
from dbnkit.compiler.program import Function, Program
from dbnkit.cpds.special import readable
from dbnkit.cpds.terms import Term
from dbnkit.runtime.batch import Chunk, Span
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
from dbnkit.runtime.semirings import Scaled, Semiring, exp_

Values = dict[Term, Tensor]


class Pass:
    """The forward messages of one span, from the `carry` that each sequence brings into it.

    A carry is `[*interface, sequences]`, and always holds logs.
    """

    def __init__(
        self, span: Span, program: Program, ring: Semiring, values: Values, carry: Tensor
    ) -> None:
        self.span, self.program, self.ring, self.values = span, program, ring, values
        self.sequence = torch.from_numpy(span.sequence).to(ring.device)
        self.sizes = span.lanes.sizes
        self.slabs = [slab for chunk in span.chunks for slab in self._slabs(chunk)]
        self.starts, self.scan = self._by_lane(carry), None
        if span.blocks:
            step = self.step(program.transfer(carry[..., 0].numel()))
            self.scan = Scan(ring, step, program.incoming, self.sizes, self.slabs, span.blocks)
            self.leading = self.scan.items[: span.blocks.sizes[0]]
            self.starts = self.scan.starts(self.starts.index_select(-1, self.leading))
        self.forward = self.run_from(self.starts)

    def step(self, function: Function, ring: Semiring | None = None) -> StepFunction:
        shared = (self.values[term] for term in self.span.shared.values())
        return function.prepare(ring or self.ring, *shared)

    def tables(self, chunk: Chunk) -> list[Tensor]:
        return [self.values[term] for term in chunk.terms.values()]

    def run_from(self, starts: Tensor) -> Forward:
        step = self.step(self.program.forward)
        return run_forward(self.ring, step, starts, self.sizes, self.slabs)

    def run_back(self, carry: Tensor, pick: Pick | None, ring: Semiring) -> tuple[Backward, Tensor]:
        """The backward messages, and what each sequence takes to the span before."""
        ends, after = self._by_lane(carry), self.forward.after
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
        carry, sequence = messages.new_zeros(*messages.shape[:-1], sequences), self.sequence
        if messages.ndim == 1:
            return carry
        if lanes is not None:
            messages, sequence = messages.index_select(-1, lanes), sequence.index_select(0, lanes)
        return carry.index_copy_(-1, sequence, self.ring.to_logs(messages))

    def gains(self) -> Iterator[tuple[Tensor, Tensor]]:
        """What the span adds to the log-likelihood, as sequences and their float64 amounts."""
        gain = log_ratio(self.ring, self.forward.ends, self.starts)
        for scale in self.forward.scales.values():
            gain.narrow(0, 0, len(scale)).add_(scale)
        yield self.sequence, gain

    def posteriors(
        self, chunk: Chunk, backward: Backward, terms: list[Term], weights: Tensor
    ) -> list[Tensor]:
        """The posterior of each entry of the terms' tables, with the rows weighted.

        They all come from differentiating the forward step once, for all rows at a time.
        """
        shared, batched = self.span.shared.values(), chunk.terms.values()
        leaves = {
            t: self.values[t].detach().requires_grad_(t in terms) for t in (*shared, *batched)
        }
        before = torch.cat(self.forward.before[chunk.slabs], -1)
        future = torch.cat(backward.future[chunk.slabs], -1)
        with torch.enable_grad():
            step = self.program.forward.prepare(self.ring, *(leaves[term] for term in shared))
            after = step(before, *(leaves[term] for term in batched))
            total = _WithSlope.apply(after, self._slope(after.detach(), future, weights))
        return list(torch.autograd.grad(total, [leaves[term] for term in terms]))

    def _slope(self, after: Tensor, future: Tensor, weights: Tensor) -> Tensor:
        """The weighted derivative of the log-likelihood by the outgoing message."""
        joint = exp_(self.ring.normalise(future.add_(after))[0])
        return _per_unit_mass(joint, joint, weights)

    def _by_lane(self, carry: Tensor) -> Tensor:
        logs = Semiring.normalise(self.ring, carry.index_select(-1, self.sequence))[0]
        return self.ring.from_logs(logs)

    def _slabs(self, chunk: Chunk) -> Iterator[Slab]:
        sizes = self.sizes[chunk.slabs]
        if not chunk.terms:
            return itertools.repeat((), len(sizes))
        return zip(*(table.split(sizes, -1) for table in self.tables(chunk)), strict=True)


class ScaledPass(Pass):
    """The same, on plain probabilities: no exp or log inside the loop.

    Say that every transition has probability exp(-b) or more, and that each row's evidence is
    scaled to a maximum of 1. Then a step keeps at least exp(-b) of a message's mass, and no
    state's future is worth more than exp(b) times another's. So while b times the steps between
    rescalings is within the float's reach, whatever underflows is far below the last digit of
    the likelihood and of every posterior probability.
    """

    peaks: list[tuple[Chunk, Tensor]]

    @classmethod
    def if_exact(
        cls, span: Span, ring: Semiring, values: Values, carry: Tensor
    ) -> ScaledPass | None:
        program = span.program.scaled
        if program is None or not readable(carry):
            return None
        groups = [span.shared, *(chunk.terms for chunk in span.chunks)]
        worst = sum(
            max(float(values[group[table]].abs().max()) for group in groups if table in group)
            for table in program.tables
            if is_transition(program.step, table)
        )
        if not worst <= ring.reach / 2:
            return None

        linear, peaks = {term: values[term].exp() for term in span.shared.values()}, []
        for chunk in span.chunks:
            for table, term in chunk.terms.items():
                if is_transition(program.step, table):
                    linear[term] = values[term].exp()
                else:
                    shifted, peak = ring.normalise(values[term])
                    linear[term] = exp_(shifted)
                    peaks.append((chunk, peak))
        interval = min(16, int(ring.reach / max(worst, 1.0)) - 1)
        scaled = cls(span, program, Scaled(ring.dtype, ring.device, interval), linear, carry)
        scaled.peaks = peaks
        return scaled

    def gains(self) -> Iterator[tuple[Tensor, Tensor]]:
        yield from super().gains()
        yield from ((chunk.owner, peak.double()) for chunk, peak in self.peaks)

    def posteriors(
        self, chunk: Chunk, backward: Backward, terms: list[Term], weights: Tensor
    ) -> list[Tensor]:
        slopes = super().posteriors(chunk, backward, terms, weights)
        return [slope * self.values[term] for term, slope in zip(terms, slopes, strict=True)]

    def _slope(self, after: Tensor, future: Tensor, weights: Tensor) -> Tensor:
        return _per_unit_mass(future, after * future, weights)


class _WithSlope(torch.autograd.Function):
    """A number with the given derivative. `grad_outputs` would do, but it imports sympy."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, slope: Tensor) -> Tensor:
        ctx.slope = slope
        return values.new_zeros(())

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor, None]:
        return ctx.slope, None


def normalised(ring: Semiring, message: Tensor) -> Tensor:
    """A log-message that sums to 1 for each row, or NaN for a row that is impossible."""
    dims = tuple(range(message.ndim - 1))
    if not dims:
        return message - message
    message = message - message.amax(dims)
    return message.sub_(exp_(message.clone()).sum(dims).log_())


def log_ratio(ring: Semiring, after: Tensor, before: Tensor) -> Tensor:
    """How much mass a message gained, in float64. What was impossible stays so."""
    return ring.mass(after).double() - ring.mass(before).double().nan_to_num(neginf=0.0)


def _per_unit_mass(values: Tensor, joint: Tensor, weights: Tensor) -> Tensor:
    """Scale `values`, in place, by each row's weight over its mass in `joint`, or by 0."""
    mass = joint.reshape(-1, joint.shape[-1]).sum(0)
    return values.mul_(torch.where(mass > 0, weights / mass, 0.0))
