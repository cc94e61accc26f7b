"""The densities and statistics of a switching regression, for all its states at once.

A step is one standardised row z = [1, regressors, child], of length P. Each state has a matrix M,
`[D, P]`, that maps the row to its whitened residual, so its density depends on |M z|^2 alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.terms import Term, flat_state, grid
from dbnkit.cpds.tsqr import BLOCK, gram_root, tsqr, weighted_root
from dbnkit.network.factors import View
from dbnkit.network.observations import Rows
from dbnkit.network.variables import Ref

if TYPE_CHECKING:
    from dbnkit.cpds.regression import Regression

# Second moments lose about |M|^2 times the unit roundoff, with M in a basis that whitens the
# data. A state past this bound, which keeps ten digits, is computed from the rows themselves.
MOMENT_BOUND = 1e5
# Moments are cached only if they take at most this many times the memory of the rows.
MOMENT_MEMORY = 8


@dataclass
class Roots:
    """A regression's statistics, for each of its S states.

    Attributes:
        root: `[S, P, P]`, any R with R'R = the weighted sum of z z'.
        count: `[S]`, the sum of the posterior weights.
        tails: `[S]`, the weighted sum of E[log u - u] over a heavy-tailed law's precisions u.
    """

    root: Tensor
    count: Tensor
    tails: Tensor

    def __add__(self, other: Roots) -> Roots:
        root = tsqr([torch.cat([self.root, other.root], -2)])
        return Roots(root, self.count + other.count, self.tails + other.tails)


class Residuals(Term):
    """Splits the steps into blocks that share their observed parents and their number of gaps."""

    cpd: Regression

    def __init__(self, cpd: Regression, view: View, rows: Rows) -> None:
        self.cpd, self.rows = cpd, rows
        discrete = [ref for ref in cpd.given if not ref.continuous]
        axes = view.axes(*discrete)
        self.shape = tuple(map(view.size, axes))
        # A state's flat index is a latent part, one for each of H entries, plus an observed part.
        latent, observed = (
            flat_state(
                [grid(r, axes, view, rows) if (r in axes) == side else 0 for r in discrete],
                cpd.parent_shape,
                np.zeros(1, np.int64),
            ).ravel()
            for side in (True, False)
        )
        missing = np.isnan(rows.read(Ref(cpd.child)))
        gaps = missing.sum(axis=1) if missing.any() else 0
        kinds = np.broadcast_to(observed * cpd.child.size + gaps, len(rows.steps))
        self.blocks: list[_Block] = []
        for kind in np.unique(kinds):
            offset, gap_count = divmod(int(kind), cpd.child.size)
            block = _Gapped if gap_count else _Cached if rows.reused and cpd.normal else _Block
            self.blocks.append(block(cpd, rows.tensor(latent + offset), rows.where(kinds == kind)))
        self.complete = cpd.normal and not missing.any()

    def evaluate(self) -> Tensor:
        parts = [block.log_probs() for block in self.blocks]
        if not parts:
            return self.cpd.centre.new_zeros(*self.shape, self.rows.count)
        return sum(parts[1:], parts[0]).view(*self.shape, self.rows.count)

    def statistics(self, weights: Tensor) -> Roots:
        states, width = math.prod(self.cpd.parent_shape), 1 + len(self.cpd.centre)
        total = Roots(weights.new_zeros(states, width, width), *weights.new_zeros(2, states))
        for position, block in enumerate(self.blocks):
            part, at = block.statistics(weights.reshape(-1, self.rows.count)), block.states
            if position:
                part += Roots(total.root[at], total.count[at], total.tails[at])
            total.root[at], total.count[at], total.tails[at] = part.root, part.count, part.tails
        return total


class _Block:
    """Steps with every channel present, computed from their rows: the plain path."""

    def __init__(self, cpd: Regression, states: Tensor, rows: Rows) -> None:
        self.cpd, self.states, self.rows = cpd, states, rows
        self.present = cpd.child.size

    @cached_property
    def design(self) -> Tensor:
        """The rows z, `[steps, P]`."""
        cpd, rows = self.cpd, self.rows
        parts = [cpd.read_regressor(ref, rows) for ref in cpd.regressors]
        child = rows.tensor(rows.read(Ref(cpd.child)))
        design = torch.cat([torch.ones_like(child[:, :1]), *parts, child], -1)
        design[:, 1:].sub_(cpd.centre).div_(cpd.scale)
        return design

    def log_probs(self) -> Tensor:
        """`[H, rows]`."""
        return self.rows.to_rows(self._log_probs(self.states))

    def statistics(self, weights: Tensor) -> Roots:
        """Those of the H states, for `weights` `[H, rows]`."""
        weights = self.rows.to_steps(weights)
        scaled, tails = weights, weights.new_zeros(len(weights))
        if not self.cpd.normal:
            distances = self._distances(self.states)
            scaled, tails = self.cpd.reweight(weights, distances, self.present, self.states)
        roots = [weighted_root(self.design, state) for state in scaled]
        return Roots(torch.stack(roots), weights.sum(-1), tails)

    def _log_probs(self, states: Tensor) -> Tensor:
        log_scale = self.cpd.whitening()[1][states, None]
        return self.cpd.log_radial(self._distances(states), self.present, states) - log_scale

    def _distances(self, states: Tensor) -> Tensor:
        """|M z|^2, `[H, steps]`."""
        whiten = self.cpd.whitening()[0][states]
        step = max(256, 2**18 // (len(whiten) * self.present))
        parts = [(whiten @ rows.T).square().sum(1) for rows in self.design.split(step)]
        return torch.cat(parts, -1)


class _Cached(_Block):
    """Complete steps that EM will visit many times, held as second moments where that is exact.

    The moments are taken in a basis that whitens the block, so that a large mean or collinear
    channels cost no digits. With the moments of each row at hand, all states' densities are one
    matmul, and so are their statistics, whether a row is a step or a whole run.
    """

    def __init__(self, cpd: Regression, states: Tensor, rows: Rows) -> None:
        super().__init__(cpd, states, rows)
        design = self.design
        gram = design.T @ design / len(design)
        gram.diagonal().add_(1e-10 * gram.trace())
        self.basis = torch.linalg.cholesky(gram, upper=True)
        identity = torch.eye(len(gram)).to(gram)
        self.to_basis = torch.linalg.solve_triangular(self.basis, identity, upper=True)
        self.upper = tuple(torch.triu_indices(*gram.shape, device=gram.device))
        self.moments = None
        if len(self.upper[0]) * rows.count <= MOMENT_MEMORY * design.numel():
            self.moments = self._row_moments(design @ self.to_basis)
            del self.design

    def log_probs(self) -> Tensor:
        if self.moments is None:
            return super().log_probs()
        whiten, inexact = self._whitening()
        form = whiten.mT @ whiten
        form.diagonal(dim1=1, dim2=2).mul_(0.5)
        # The first moment counts a row's steps, so it carries the normalising constant.
        constant = self.cpd.whitening()[1][self.states] + self.present * math.log(2 * math.pi) / 2
        form[:, 0, 0] += constant * self.basis[0, 0] ** 2
        log_probs = -form[:, self.upper[0], self.upper[1]] @ self.moments
        if inexact.any():
            log_probs[inexact] = self.rows.to_rows(self._log_probs(self.states[inexact]))
        return log_probs

    def statistics(self, weights: Tensor) -> Roots:
        inexact = self._whitening()[1]
        gram = weights.new_zeros(len(weights), *self.basis.shape)
        if self.moments is not None:
            gram[:, self.upper[1], self.upper[0]] = weights @ self.moments.T
        else:
            scales = self.rows.to_steps(weights).split(BLOCK // 4, -1)
            for rows, scale in zip(self.design.split(BLOCK // 4), scales, strict=True):
                white = rows @ self.to_basis
                gram += (white.T * scale[:, None]) @ white
        root = gram_root(gram) @ self.basis
        for state in inexact.nonzero()[:, 0]:
            root[state] = weighted_root(self.design, self.rows.to_steps(weights[state]))
        count = gram[:, 0, 0] * self.basis[0, 0] ** 2
        return Roots(root, count, torch.zeros_like(count))

    def _whitening(self) -> tuple[Tensor, Tensor]:
        """M in the block's basis, and which states are too narrow for second moments."""
        whiten = self.cpd.whitening()[0][self.states] @ self.basis.T
        return whiten, whiten.square().sum((1, 2)) > MOMENT_BOUND

    def _row_moments(self, white: Tensor) -> Tensor:
        """The upper triangle of each row's sum of z z', `[P (P + 1) / 2, rows]`."""
        rows, (first, second) = self.rows, self.upper
        if 2 * rows.count > len(white):
            columns = white.T.contiguous()
            return rows.to_rows(columns[first].mul_(columns[second]))
        assert rows.row is not None
        row, start, length = np.unique(rows.row, return_index=True, return_counts=True)
        moments = white.new_zeros(rows.count, len(first))
        for size in np.unique(length):
            alike = np.flatnonzero(length == size)
            for runs in np.array_split(alike, math.ceil(len(alike) / 256)):
                steps = white[rows.tensor(start[runs, None] + np.arange(size))]
                products = (steps.mT @ steps).flatten(1)
                moments[rows.tensor(row[runs])] = products[:, first * white.shape[1] + second]
        return moments.T


class _Gapped(_Block):
    """Steps that each lack the same number, m, of the child's channels.

    Under each state the missing channels take their conditional means. The completed row's
    distance is then exactly that of the marginal over the channels present.
    """

    def __init__(self, cpd: Regression, states: Tensor, rows: Rows) -> None:
        super().__init__(cpd, states, rows)
        missing = np.isnan(rows.read(Ref(cpd.child)))
        patterns, pattern = np.unique(missing, axis=0, return_inverse=True)
        self.gaps = rows.tensor(np.nonzero(patterns)[1].reshape(len(patterns), -1))
        self.pattern = rows.tensor(pattern.ravel())
        self.present -= self.gaps.shape[1]
        self.design.nan_to_num_(0.0)

    def log_probs(self) -> Tensor:
        spread, _, distances = self._complete()
        log_scale = (
            self.cpd.whitening()[1][self.states, None]
            - spread.diagonal(dim1=-2, dim2=-1).log().sum(-1)
            - self.cpd.scale[-self.cpd.child.size :][self.gaps].log().sum(-1)
        )
        log_radial = self.cpd.log_radial(distances, self.present, self.states)
        return self.rows.to_rows(log_radial - log_scale[:, self.pattern])

    def statistics(self, weights: Tensor) -> Roots:
        weights = self.rows.to_steps(weights)
        spread, fills, distances = self._complete()
        scaled, tails = self.cpd.reweight(weights, distances, self.present, self.states)
        columns = self.gaps + self.design.shape[1] - self.cpd.child.size
        # The missing channels' conditional covariance enters as m more rows for each pattern.
        mass = weights.new_zeros(spread.shape[:2]).index_add(1, self.pattern, weights)
        extra = weights.new_zeros(*spread.shape[:3], self.design.shape[1]).scatter(
            -1, columns[:, None].expand_as(spread), spread * mass.sqrt()[..., None, None]
        )
        roots = [
            weighted_root(self.design.scatter(1, columns[self.pattern], fill), scale)
            for fill, scale in zip(fills, scaled, strict=True)
        ]
        root = tsqr([torch.stack(roots), extra.flatten(1, 2)])
        return Roots(root, weights.sum(-1), tails)

    def _complete(self) -> tuple[Tensor, Tensor, Tensor]:
        """The conditional law of the missing channels, and the completed rows' distances.

        Returns a triangular root of its covariance for each pattern, `[H, patterns, m, m]`, its
        means, `[H, steps, m]`, and the distances, `[H, steps]`.
        """
        whiten = self.cpd.whitening()[0][self.states]
        of_child = whiten[..., -self.cpd.child.size :]
        precision = (of_child.mT @ of_child)[:, self.gaps[:, :, None], self.gaps[:, None, :]]
        identity = torch.eye(self.gaps.shape[1]).to(precision)
        spread = torch.linalg.solve_triangular(
            torch.linalg.cholesky(precision), identity, upper=False
        )
        covariance = spread.mT @ spread
        fills, distances = [], []
        for rows, pattern in zip(self.design.split(BLOCK), self.pattern.split(BLOCK), strict=True):
            residuals = rows @ whiten.mT
            gaps = self.gaps[pattern].expand(len(whiten), -1, -1)
            pull = (residuals @ of_child).gather(-1, gaps)
            fills.append(-(covariance[:, pattern] * pull[..., None, :]).sum(-1))
            shift = torch.zeros_like(residuals).scatter(-1, gaps, fills[-1]) @ of_child.mT
            distances.append((residuals + shift).square().sum(-1))
        return spread, torch.cat(fills, 1), torch.cat(distances, 1)
