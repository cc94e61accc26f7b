"""The densities and statistics of a switching regression, for all its states at once.

A step is one standardised row z = [1, regressors, child], of length P. Each state has a matrix M,
`[D, P]`, that maps the row to its whitened residual, so its density depends on |M z|^2 alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.potentials import Potential, flat_state, grid
from dbnkit.cpds.regression.tsqr import BLOCK, tsqr, weighted_root
from dbnkit.cpds.special import like
from dbnkit.network.factors import Pattern
from dbnkit.network.observations import Rows
from dbnkit.network.values import Columns
from dbnkit.network.variables import Ref

if TYPE_CHECKING:
    from dbnkit.cpds.regression.base import Regression


@dataclass
class Sufficient:
    """A regression's statistics, for each of its S states.

    Attributes:
        root: `[S, P, P]`, any R with R'R = the weighted sum of z z'.
        count: `[S]`, the sum of the posterior weights.
        tails: `[S]`, the weighted sum of E[log u - u] over a heavy-tailed law's precisions u.
    """

    root: Tensor
    count: Tensor
    tails: Tensor

    def __add__(self, other: Sufficient) -> Sufficient:
        root = tsqr([torch.cat([self.root, other.root], -2)])
        return Sufficient(root, self.count + other.count, self.tails + other.tails)

    def put(self, states: Tensor, other: Sufficient) -> None:
        """Replace the statistics of some states."""
        self.root[states], self.count[states] = other.root, other.count
        self.tails[states] = other.tails


class Switching(Potential):
    """The table over the latent states of the parents. Steps are grouped by their observed parents,
    so that each group can be in H states. It is computed by a `kind`: `Plain` or `Moments`."""

    cpd: Regression

    def __init__(
        self, cpd: Regression, pattern: Pattern, rows: Rows, kind: Callable[..., Any]
    ) -> None:
        self.cpd, self.count = cpd, rows.count
        self.complete = cpd.normal and not rows.data.gappy(cpd.child)
        discrete = [ref for ref in cpd.given if not ref.continuous]
        axes = pattern.axes(*discrete)
        self.shape = tuple(map(pattern.size, axes))
        # A state's flat index is a latent part, one for each of H entries, plus an observed part.
        latent, observed = (
            flat_state(
                [grid(r, axes, pattern, rows) if (r in axes) == side else 0 for r in discrete],
                cpd.parent_shape,
                np.zeros(size, np.int64),
            ).ravel()
            for side, size in ((True, 1), (False, len(rows.steps)))
        )
        offsets = np.unique(observed) if len(axes) < len(discrete) else observed[:1]
        self.groups = [
            (rows.tensor(latent + offset), kind(cpd, rows.where(observed == offset)))
            for offset in offsets
        ]

    def evaluate(self) -> Tensor:
        if not self.groups:
            return self.cpd.centre.new_zeros(*self.shape, self.count)
        parts = (group.log_probs(states) for states, group in self.groups)
        return reduce(add, parts).view(*self.shape, self.count)

    def statistics(self, weights: Tensor) -> Sufficient:
        count, width = math.prod(self.cpd.parent_shape), 1 + len(self.cpd.centre)
        total = Sufficient(weights.new_zeros(count, width, width), *weights.new_zeros(2, count))
        for states, group in self.groups:
            total.put(states, group.statistics(states, weights.reshape(-1, self.count)))
        return total


class Plain:
    """Any steps, computed from their rows, in one group for each number of gaps."""

    def __init__(self, cpd: Regression, rows: Rows) -> None:
        groups = by_gaps(cpd, rows).items()
        self.groups = [(GappedSteps if gaps else CompleteSteps)(cpd, part) for gaps, part in groups]

    def log_probs(self, states: Tensor) -> Tensor:
        return reduce(add, (group.log_probs(states) for group in self.groups))

    def statistics(self, states: Tensor, weights: Tensor) -> Sufficient:
        return reduce(add, (group.statistics(states, weights) for group in self.groups))


class CompleteSteps:
    """Steps with every channel present. Methods take the flat indices of H `states`."""

    def __init__(self, cpd: Regression, rows: Rows) -> None:
        self.cpd, self.rows, self.present = cpd, rows, cpd.child.size
        self.design = design_matrix(cpd, rows)

    def log_probs(self, states: Tensor) -> Tensor:
        """`[H, rows]`."""
        log_radial = self.cpd.log_radial(self._distances(states), self.present, states[:, None])
        return self.rows.to_rows(log_radial - self.cpd.whitening()[1][states, None])

    def statistics(self, states: Tensor, weights: Tensor) -> Sufficient:
        """Those of the H states, for `weights` `[H, rows]`."""
        weights = self.rows.to_steps(weights)
        scaled, tails = weights, weights.new_zeros(len(weights))
        if not self.cpd.normal:
            distances = self._distances(states)
            scaled, tails = self.cpd.reweight(weights, distances, self.present, states)
        roots = [weighted_root(self.design, state) for state in scaled]
        return Sufficient(torch.stack(roots), weights.sum(-1), tails)

    def _distances(self, states: Tensor) -> Tensor:
        return squared_norms(self.cpd.whitening()[0][states], self.design)


def squared_norms(whiten: Tensor, design: Tensor) -> Tensor:
    """|M z|^2, `[H, steps]`, a few steps at a time so that the residuals stay in cache."""
    stacked, shape = whiten.flatten(0, 1), (*whiten.shape[:2], -1)
    pieces = design.split(max(256, 2**17 // len(stacked)))
    parts = [(stacked @ rows.T).square_().view(shape).sum(1) for rows in pieces]
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


class Gaps:
    """Which channels each of some steps lacks. All lack the same number, m.

    Attributes:
        channels: `[kinds, m]`.
        kind: `[steps]`.
    """

    def __init__(self, cpd: Regression, rows: Rows) -> None:
        missing = np.isnan(rows.read(Ref(cpd.child)))
        kinds, kind = np.unique(missing, axis=0, return_inverse=True)
        self.cpd, self.kind = cpd, rows.tensor(kind.ravel())
        self.channels = rows.tensor(np.nonzero(kinds)[1].reshape(len(kinds), -1))

    def spread(self, states: Tensor) -> Tensor:
        """`[H, kinds, m, m]`: a triangular R, where R'R is the covariance of the missing
        channels, standardised, given the others."""
        of_child = self.cpd.whitening()[0][states][..., -self.cpd.child.size :]
        precision = (of_child.mT @ of_child)[:, self.channels[:, :, None], self.channels[:, None]]
        identity = torch.eye(self.channels.shape[1], **like(precision))
        factor = torch.linalg.cholesky(precision)
        return torch.linalg.solve_triangular(factor, identity, upper=False)

    def log_width(self, spread: Tensor) -> Tensor:
        """`[H, steps]`: the log determinant of that root, in the data's units."""
        units = self.cpd.scale[-self.cpd.child.size :][self.channels].log().sum(-1)
        return (spread.diagonal(dim1=-2, dim2=-1).log().sum(-1) + units)[:, self.kind]


class GappedSteps(CompleteSteps):
    """Steps that each lack the same number of the child's channels.

    Under each state the missing channels take their conditional means. The completed row's
    distance is then exactly that of the marginal over the channels present.
    """

    def __init__(self, cpd: Regression, rows: Rows) -> None:
        super().__init__(cpd, rows)
        self.gaps = Gaps(cpd, rows)
        self.present -= self.gaps.channels.shape[1]
        self.design.nan_to_num_(0.0)

    def log_probs(self, states: Tensor) -> Tensor:
        spread = self.gaps.spread(states)
        distances = self._complete(states, spread)[1]
        log_radial = self.cpd.log_radial(distances, self.present, states[:, None])
        log_scale = self.cpd.whitening()[1][states, None] - self.gaps.log_width(spread)
        return self.rows.to_rows(log_radial - log_scale)

    def statistics(self, states: Tensor, weights: Tensor) -> Sufficient:
        weights, spread = self.rows.to_steps(weights), self.gaps.spread(states)
        fills, distances = self._complete(states, spread)
        scaled, tails = self.cpd.reweight(weights, distances, self.present, states)
        columns = self.gaps.channels + self.design.shape[1] - self.cpd.child.size
        # The missing channels' conditional covariance enters as m more rows for each kind.
        mass = weights.new_zeros(spread.shape[:2]).index_add(1, self.gaps.kind, weights)
        extra = weights.new_zeros(*spread.shape[:3], self.design.shape[1]).scatter(
            -1, columns[:, None].expand_as(spread), spread * mass.sqrt()[..., None, None]
        )
        roots = [
            weighted_root(self.design.scatter(1, columns[self.gaps.kind], fill), scale)
            for fill, scale in zip(fills, scaled, strict=True)
        ]
        return Sufficient(tsqr([torch.stack(roots), extra.flatten(1, 2)]), weights.sum(-1), tails)

    def _complete(self, states: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """The conditional means, `[H, steps, m]`, and the completed rows' distances."""
        whiten, covariance = self.cpd.whitening()[0][states], spread.mT @ spread
        of_child, kinds = whiten[..., -self.cpd.child.size :], self.gaps.kind.split(BLOCK)
        fills, distances = [], []
        for rows, kind in zip(self.design.split(BLOCK), kinds, strict=True):
            residuals = rows @ whiten.mT
            gaps = self.gaps.channels[kind].expand(len(whiten), -1, -1)
            pull = (residuals @ of_child).gather(-1, gaps)
            fills.append(-(covariance[:, kind] * pull[..., None, :]).sum(-1))
            shift = torch.zeros_like(residuals).scatter(-1, gaps, fills[-1]) @ of_child.mT
            distances.append((residuals + shift).square().sum(-1))
        return torch.cat(fills, 1), torch.cat(distances, 1)


def by_gaps(cpd: Regression, rows: Rows) -> dict[int, Rows]:
    """The steps, by how many of the child's channels they lack."""
    if not rows.data.gappy(cpd.child):
        return {0: rows}
    gaps = np.isnan(rows.read(Ref(cpd.child))).sum(axis=1)
    return {int(count): rows.where(gaps == count) for count in np.unique(gaps)}


def design_matrix(cpd: Regression, rows: Rows, columns: Columns | None = None) -> Tensor:
    """The rows z, `[steps, P]`, with the child read from `columns` if they are given."""
    parts = [cpd.read_regressor(ref, rows) for ref in cpd.regressors]
    child = rows.tensor(rows.read(Ref(cpd.child), columns))
    parts = [torch.ones_like(child[:, :1]), *parts, child]
    if len(cpd.centre) < 8:  # rows this short would not fill a vector register
        design = torch.cat([part.T for part in parts]).T
    else:
        design = torch.cat(parts, -1)
    design[:, 1:].sub_(cpd.centre).div_(cpd.scale)
    return design
