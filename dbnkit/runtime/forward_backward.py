"""The forward-backward algorithm in torch, for one segment of a batch.

x[t] is the interface after step t, and e[t] is the data of that step. With the step's factors
p(x[t], e[t] | x[t-1]), which the emitted code multiplies in:

    alpha[t] = sum over x[t-1] of alpha[t-1] p(x[t], e[t] | x[t-1]) / c[t]
    beta[t-1] = sum over x[t] of p(x[t], e[t] | x[t-1]) beta[t] / c[t]
    gamma[t] = alpha[t] beta[t] = p(x[t] | all data)

The scale c[t] keeps alpha near 1, and the scales multiply up to the likelihood. Everything here
is a log, so products are sums. A message is `[*interface, sequences]`.

The sum over x[t-1] is the function `step` below. The compiler writes it for each network, as
`Program.forward`, and `print(model.source)` shows it.

`compiled.py` does the same in generated loops, and the tests compare the two.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.operations import Function
from dbnkit.compiler.program import Query
from dbnkit.network.factors import Table
from dbnkit.runtime.batch import Chunk, Packed, Segment, Values
from dbnkit.runtime.scan import Scan
from dbnkit.runtime.semirings import MaxProduct, Semiring, exp_

StepFunction = Callable[..., Tensor]
TimeSlice = Sequence[Tensor]  # the tables of all sequences at one step


def run_forward(
    semiring: Semiring, step: StepFunction, alpha: Tensor, sizes: list[int], slices: list[TimeSlice]
) -> tuple[list[Tensor], list[Tensor]]:
    """alpha[t] and c[t] for each time slice, from the `alpha` before the first."""
    alphas, scales = [], []
    for size, tables in zip(sizes, slices, strict=True):
        alpha, scale = semiring.rescale(step(_first(alpha, size), *tables))
        alphas.append(alpha)
        scales.append(scale)
    return alphas, scales


def run_backward(
    step: StepFunction, beta: Tensor, last: Tensor, scales: list[Tensor], slices: list[TimeSlice]
) -> tuple[list[Tensor], Tensor]:
    """beta[t] / c[t] for each time slice, and the beta before the first.

    `beta` comes from the sequences that go on after these slices. The others start from their
    entries in `last`.
    """
    betas = []
    for scale, tables in zip(reversed(scales), reversed(slices), strict=True):
        betas.append(joined_by(beta, last, len(scale)) - scale.nan_to_num(neginf=0.0))
        beta = step(betas[-1], *tables)
    return betas[::-1], beta


@dataclass
class Trellis:
    """The forward messages of a segment, and the tables that they came from.

    Attributes:
        alphas: The message before each time slice, and lastly the one after all of them.
        ends: The last alpha of each block.
        scan: What joins the blocks, if the sequences were cut.
    """

    segment: Segment
    layout: Packed
    semiring: Semiring
    values: Values
    slices: list[TimeSlice]
    alphas: list[Tensor]
    scales: list[Tensor]
    ends: Tensor
    scan: Scan | None

    @classmethod
    def forward(
        cls, segment: Segment, semiring: Semiring, values: Values, alpha: Tensor
    ) -> Trellis:
        """Filter, from the `alpha` with which each sequence enters the segment."""
        program, layout, scan = segment.program, segment.layout, None
        assert isinstance(layout, Packed)
        slices = [each for chunk in segment.chunks for each in _slices(layout, chunk, values)]
        # The scan serves only sequences that were cut into blocks. Skip it at a first reading.
        if layout.is_cut and program.incoming:
            step = prepare(program.transfer, segment, semiring, values)
            scan = Scan(semiring, step, program.incoming, layout, slices)
        pinned = None
        if scan and isinstance(semiring, MaxProduct):
            alpha, pinned = scan.best_edges(alpha)
        else:
            alpha = scan.alphas(alpha) if scan else _select(alpha, layout.sequence)

        step = prepare(program.forward, segment, semiring, values)
        alphas, scales = run_forward(semiring, step, alpha, layout.sizes, slices)
        ends = last_entries(alphas) if pinned is None else last_entries(alphas) + pinned
        return cls(segment, layout, semiring, values, slices, [alpha, *alphas], scales, ends, scan)

    def backward(
        self, beta: Tensor, queries: Sequence[Query], weights: Tensor | None, logs: bool
    ) -> tuple[list[dict[Query, Tensor]], Tensor]:
        """Smooth, from each sequence's last `beta`.

        Returns, for each chunk, the posterior `[*axes, rows]` of each query, and then the beta
        before the segment. A shared table's posterior is summed over the rows. `weights` multiply
        the posteriors of each sequence, and `logs` leaves them as logs.
        """
        semiring, segment = self.semiring, self.segment
        step = prepare(segment.program.backward, segment, semiring, self.values)
        answer = prepare(segment.program.posteriors(queries), segment, semiring, self.values)
        last = self.scan.betas() if self.scan else _select(beta, self.layout.sequence)
        # Scale the last beta so that alpha times beta sums to 1.
        last = (last - semiring.mass(last + self.ends).nan_to_num(neginf=0.0)).to(semiring.dtype)

        beta, found = last[..., :0], []
        for chunk in reversed(segment.chunks):
            times = chunk.times
            betas, beta = run_backward(step, beta, last, self.scales[times], self.slices[times])
            later, scale = torch.cat(betas, -1), torch.cat(self.scales[times])  # beta / c, and c
            gamma = self.after(chunk) + later + scale
            drift = semiring.mass(gamma).nan_to_num(neginf=0.0)  # which rounding has built up
            by_row = None if weights is None else weights[chunk.owner]
            tables = self.values.of(chunk.potentials)
            answers = answer(self.before(chunk), later - drift, gamma - drift, *tables, by_row)
            for index, query in enumerate(() if logs else queries):
                if not (isinstance(query, Table) and query.shared):
                    posterior = exp_(answers[index].clone())
                    answers[index] = posterior if by_row is None else posterior * by_row
            found.append(dict(zip(queries, answers, strict=True)))
        return found[::-1], _select(beta, self.layout.first)

    def before(self, chunk: Chunk) -> Tensor:
        """`[*incoming, rows]`: alpha[t-1] for each row t, up to a factor."""
        pairs = zip(self.alphas[chunk.times], self.layout.sizes[chunk.times], strict=True)
        return torch.cat([_first(alpha, size) for alpha, size in pairs], -1)

    def after(self, chunk: Chunk) -> Tensor:
        """`[*outgoing, rows]`: alpha[t] for each row t, up to a factor."""
        return torch.cat(self.alphas[1:][chunk.times], -1)

    def last(self) -> Tensor:
        """The last alpha of each sequence."""
        return _select(self.ends, self.layout.last)

    def log_predictive(self, chunk: Chunk) -> Tensor:
        """`[rows]` in float64: log p(e[t] | the data before)."""
        gain = self._gain(self.after(chunk), self.before(chunk))
        return gain + torch.cat(self.scales[chunk.times])

    def log_likelihood(self) -> Tensor:
        """`[sequences]` in float64: the sum of those over the segment."""
        total = self._gain(self.ends, self.alphas[0])
        for scale in self.scales:
            _first(total, len(scale)).add_(scale)
        sequence = torch.from_numpy(self.layout.sequence).to(total.device)
        return total.new_zeros(len(self.layout.counts)).index_add_(0, sequence, total)

    def _gain(self, after: Tensor, before: Tensor) -> Tensor:
        """The growth of a message's mass. What was impossible stays so."""
        mass = self.semiring.mass
        return mass(after).double() - mass(before).double().nan_to_num(neginf=0.0)


def prepare(function: Function, segment: Segment, semiring: Semiring, values: Values) -> Callable:
    """An emitted function of a segment's program, given its semiring and its shared tables."""
    return segment.program.load(function)(semiring, *values.of(segment.shared))


def last_entries(messages: list[Tensor]) -> Tensor:
    """The last message of each block, from those of all the time slices."""
    ends = messages[-1]
    for message in reversed(messages):
        ends = joined_by(ends, message, message.shape[-1])
    return ends


def joined_by(message: Tensor, others: Tensor, size: int) -> Tensor:
    """A message for `size` blocks. Those that `message` lacks come from `others`."""
    known = message.shape[-1]
    return message if known == size else torch.cat([message, others[..., known:size]], -1)


def _slices(layout: Packed, chunk: Chunk, values: Values) -> list[TimeSlice]:
    sizes = layout.sizes[chunk.times]
    if not chunk.potentials:
        return list(repeat((), len(sizes)))
    return list(
        zip(*(table.split(sizes, -1) for table in values.of(chunk.potentials)), strict=True)
    )


def _first(message: Tensor, size: int) -> Tensor:
    return message if message.shape[-1] == size else message[..., :size]


def _select(message: Tensor, index: np.ndarray) -> Tensor:
    return message.index_select(-1, torch.from_numpy(index).to(message.device))
