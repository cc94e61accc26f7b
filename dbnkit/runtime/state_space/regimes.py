"""The discrete side of Kim's filter in torch: the network's emitted step, run twice at each time.

The first run leaves out the innovations, and gives the prior of each pair of regimes. The second
includes them, and gives the next alpha.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from dbnkit.cpds.filtered import Innovations, Recurrence, regime_axes, regime_pairs
from dbnkit.cpds.special import safe_log
from dbnkit.runtime.batch import Segment
from dbnkit.runtime.semirings import Semiring
from dbnkit.runtime.state_space.kalman import Normal
from dbnkit.runtime.state_space.kim import cubature_points, from_logs
from dbnkit.runtime.state_space.system import Series, System


class Differentiable(Semiring):
    """`SumProduct` without its work in place, and with a gradient of 0 at what is impossible."""

    def sum(self, values: Tensor, dims: tuple[int, ...]) -> Tensor:
        peak = values.detach().amax(dims, keepdim=True).clamp_min(self.lowest)
        return safe_log((values - peak).exp().sum(dims)) + peak.squeeze(dims)

    def either(self, first: Tensor, second: Tensor) -> Tensor:
        return self.sum(torch.stack(torch.broadcast_tensors(first, second)), (0,))

    def scatter(self, values: Tensor, index: Tensor, dims: int, states: int) -> Tensor:
        values, index = torch.broadcast_tensors(values, index)
        return self.sum(values + self.one_hot(index, states), tuple(range(1, dims + 1)))


class EmittedChain:
    """The `Chain` of one segment.

    Args:
        shared: The program's shared tables.
        slices: For each time slice, its other tables. In place of a `Recurrence` stand its cases.
        alpha: The message with which the sequences enter. It follows the filter.
    """

    def __init__(
        self,
        series: Series,
        system: System,
        segment: Segment,
        shared: list[Tensor],
        slices: Iterator[tuple[Tensor, ...]],
        alpha: Tensor,
    ) -> None:
        program, chunk = segment.program, segment.chunks[0]
        self.series, self.system, self.slices, self.alpha = series, system, slices, alpha
        self.potentials, axes = list(chunk.potentials.values()), regime_axes(program.step.pattern)
        self.pairs = series.tensor(regime_pairs(program.step.pattern, axes, chunk.rows))
        self.semiring = Differentiable(torch.float64, alpha.device)
        marginal = program.marginal([program.step.incoming], axes)
        self.marginal = program.load(marginal)(self.semiring, *shared)
        self.forward = program.load(program.forward)(self.semiring, *shared)

    def predict(self, rows: Tensor, belief: Normal) -> Tensor:
        self.alpha, self.tables = self.alpha[..., : len(rows)], list(next(self.slices, ()))
        for index, potential in enumerate(self.potentials):
            if isinstance(potential, Recurrence):
                logits, cases = self.system.logits[potential.cpd], self.tables[index]
                logs = recurrence(logits, self.series.inputs[rows], belief, cases.clamp_min(0))[0]
                self.tables[index] = mean_of_logs(logs).masked_fill(cases < 0, 0.0)
        prior = self.marginal(self.alpha, *self.tables).expand(*self.pairs.shape, len(rows))
        return by_pair(prior, self.pairs, self.series.regimes, -math.inf)

    def condition(self, evidence: Tensor) -> None:
        for index, potential in enumerate(self.potentials):
            if isinstance(potential, Innovations):
                self.tables[index] = evidence.flatten(1).T[self.pairs]
        alpha = self.forward(self.alpha, *self.tables)
        self.alpha = alpha - alpha.detach().flatten(0, -2).amax(0).clamp_min(-1e300)


def by_pair(table: Tensor, pairs: Tensor, regimes: int, otherwise: float) -> Tensor:
    """A table `[*axes, rows]` as `[rows, K, K]`, given `Innovations.pairs`."""
    table = table.double().reshape(-1, table.shape[-1]).T
    square = table.new_full((len(table), regimes**2), otherwise)
    return square.index_copy(1, pairs.flatten(), table).view(-1, regimes, regimes)


def recurrence(
    logits: Tensor, inputs: Tensor, belief: Normal, cases: Tensor
) -> tuple[Tensor, Tensor]:
    """A Softmax's log-probability of each of its `cases`, `[*axes, rows]`, at each cubature point
    of the `belief` about z[t-1], `[*axes, rows, points]`. Also returns [u[t], z[t-1]] there."""
    (rows, regimes), classes = belief.mean.shape[:2], logits.shape[1]
    state, regime, value = cases // classes // regimes, cases // classes % regimes, cases % classes
    points = cubature_points(belief)
    points = torch.cat([inputs[:, None, None].expand(*points.shape[:3], -1), points], -1)
    points = points[torch.arange(rows, device=cases.device), regime]
    logs = (points @ logits[state].mT).log_softmax(-1)
    return logs.take_along_dim(value[..., None, None], -1)[..., 0], points


def mean_of_logs(logs: Tensor) -> Tensor:
    return from_logs(logs, -1)[1] - math.log(logs.shape[-1])
