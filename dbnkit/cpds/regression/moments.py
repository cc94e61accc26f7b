"""The tuned twin of `densities.Plain`: normal densities and statistics from second moments.

Both depend on a step z only through z z', which no parameter changes:

    |M z|^2 = the sum of the entries of (M'M) * (z z')
    statistics = the sum of weight * z z'

So once each row's z z' is at hand, all states' densities are one matrix product, and so are their
statistics, whether a row is a step or a whole run. Three things are added to that:

1. Squaring loses digits, so z is first taken to a basis in which the steps are white. A state that
   would still lose too many goes back to `Plain`.
2. Where the moments would take too much memory, `_ByStep` stands in for `_ByRow`.
3. A missing channel enters with a stand-in value, and `_Correction` then sets that right.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from dbnkit.cpds.regression.densities import (
    Gaps,
    Plain,
    Sufficient,
    by_gaps,
    design_matrix,
    squared_norms,
)
from dbnkit.cpds.regression.tsqr import gram_root
from dbnkit.cpds.special import large_empty, like
from dbnkit.network.observations import Rows

if TYPE_CHECKING:
    from dbnkit.cpds.regression.base import Regression

# Second moments lose about |M|^2 times the unit roundoff, with M in a basis that whitens the
# data. A state past this bound, which keeps ten digits, is computed from the rows themselves.
MOMENT_BOUND = 1e5
# Moments are cached only if they take at most this many times the memory of the rows.
MOMENT_MEMORY = 8

_PIECE = 2**17  # numbers that are worked on at a time, so as to stay in cache
_LOG_ROOT_TAU = math.log(math.tau) / 2


class Moments:
    """Steps that EM will visit many times. Methods are those of `Plain`.

    Attributes:
        basis: `[P, P]`, an upper triangle B with z = B'w, where the w of the steps are white.
    """

    def __init__(self, cpd: Regression, rows: Rows) -> None:
        self.cpd, self.rows = cpd, rows
        self._last: tuple[Any, Any, Any] = None, None, None  # an E-step asks for M twice
        width, steps = 1 + len(cpd.centre), len(rows.steps)
        few = (width + 1) / 2 * rows.count <= MOMENT_MEMORY * steps
        # A sample of the steps gives the basis, unless that leaves some others far out in it.
        for stride in dict.fromkeys([max(1, steps // (64 * width + 2048)), 1]):
            sample = _filled_design(cpd, rows, slice(None, None, stride))
            gram = sample.T @ sample / len(sample)
            gram.diagonal().add_(1e-10 * gram.trace())
            self.basis = torch.linalg.cholesky(gram, upper=True)
            identity = torch.eye(width, **like(gram))
            to_basis = torch.linalg.solve_triangular(self.basis, identity, upper=True)
            self.white = (_ByRow if few else _ByStep)(cpd, rows, to_basis)
            if self.white.squares <= 2 * steps * width:
                break
        gapped = (part for gaps, part in by_gaps(cpd, rows).items() if gaps)
        self.corrections = [_Correction(cpd, part, to_basis) for part in gapped]

    @cached_property
    def plain(self) -> Plain:
        return Plain(self.cpd, self.rows)

    def log_probs(self, states: Tensor) -> Tensor:
        whiten, error = self._whitening(states)
        constant = self.cpd.whitening()[1][states] + self.cpd.child.size * _LOG_ROOT_TAU
        log_probs = self.white.log_probs(whiten, constant)
        for correction in self.corrections:
            log_probs += correction.log_probs(states, whiten)
        if (inexact := error > MOMENT_BOUND).any():
            log_probs[inexact] = self.plain.log_probs(states[inexact])
        return log_probs

    def statistics(self, states: Tensor, weights: Tensor) -> Sufficient:
        whiten, error = self._whitening(states)
        gram = self.white.gram(weights)
        count = gram[:, 0, 0] * self.basis[0, 0] ** 2
        for correction in self.corrections:
            gram += correction.gram(states, whiten, weights)
        roots = Sufficient(gram_root(gram) @ self.basis, count, torch.zeros_like(count))
        # A state whose steps lie far out in the basis loses more.
        extent = gram.diagonal(dim1=1, dim2=2).mean(-1) / count
        if (inexact := error * extent.nan_to_num().clamp_min(1) > MOMENT_BOUND).any():
            roots.put(inexact, self.plain.statistics(states[inexact], weights[inexact]))
        return roots

    def _whitening(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """M in the basis, and for each state the factor by which moments magnify rounding."""
        if (every := self.cpd.whitening()[0]) is not self._last[0]:
            whiten = every[states] @ self.basis.T
            self._last = every, whiten, whiten.square().sum((1, 2))
        return self._last[1:]


class _ByRow:
    """Each row's sum of w w'. The first entry of that, times `unit`, counts the row's steps.

    Attributes:
        moments: `[P (P + 1) / 2, rows]`, the upper triangles.
        squares: The sum of |w|^2 over all steps.
    """

    def __init__(self, cpd: Regression, rows: Rows, to_basis: Tensor) -> None:
        self.width, self.unit = len(to_basis), to_basis[0, 0] ** -2
        self.upper = tuple(torch.triu_indices(self.width, self.width, device=rows.device))
        gather = self._of_short_rows if 2 * rows.count > len(rows.steps) else self._of_runs
        self.moments, self.squares = gather(cpd, rows, to_basis)

    def log_probs(self, whiten: Tensor, constant: Tensor) -> Tensor:
        """`[H, rows]`: minus the sum of |M w|^2 / 2 + `constant` over each row's steps."""
        form = whiten.mT @ whiten
        form.diagonal(dim1=1, dim2=2).mul_(0.5)
        form[:, 0, 0] += constant * self.unit
        form, moments = -form[:, self.upper[0], self.upper[1]], self.moments
        return form @ moments if moments.is_contiguous() else (moments.T @ form.T).T

    def gram(self, weights: Tensor) -> Tensor:
        """`[H, P, P]`: the weighted sum of w w'. Only its lower half is filled in."""
        gram = weights.new_zeros(len(weights), self.width, self.width)
        gram[:, self.upper[1], self.upper[0]] = _weighted_sums(self.moments.T, weights)
        return gram

    def _of_short_rows(self, cpd: Regression, rows: Rows, to_basis: Tensor) -> tuple[Tensor, float]:
        """Each channel times all the later ones, step by step."""
        columns = to_basis.T @ _filled_design(cpd, rows).T
        products = large_empty(to_basis, len(self.upper[0]), len(rows.steps))
        for index, part in enumerate(products.split(list(range(self.width, 0, -1)))):
            torch.mul(columns[index], columns[index:], out=part)
        return rows.to_rows(products), float(columns.flatten() @ columns.flatten())

    def _of_runs(self, cpd: Regression, rows: Rows, to_basis: Tensor) -> tuple[Tensor, float]:
        """A matrix product for each run, with the runs of one length side by side."""
        assert rows.row is not None
        (first, second), width = self.upper, self.width
        length = np.bincount(rows.row, minlength=rows.count)
        start, squares = length.cumsum() - length, 0.0
        moments = large_empty(to_basis, rows.count, len(first))
        moments[rows.tensor(np.flatnonzero(length == 0))] = 0.0
        for size in np.unique(length[length > 0]):
            alike = np.flatnonzero(length == size)
            most = _PIECE // (width * max(size, width)) + 1
            for runs in np.split(alike, range(most, len(alike), most)):
                chosen = (start[runs, None] + np.arange(size)).ravel()
                white = (_filled_design(cpd, rows, chosen) @ to_basis).view(-1, size, width)
                products = (white.mT @ white).flatten(1)
                moments[rows.tensor(runs)] = products[:, first * width + second]
                squares += float(products[:, :: width + 1].sum())
        return moments.T, squares


class _ByStep:
    """Answers as `_ByRow` does, from each step's w itself: `white` is `[steps, P]`."""

    def __init__(self, cpd: Regression, rows: Rows, to_basis: Tensor) -> None:
        self.rows, self.squares = rows, 0.0
        self.white = large_empty(to_basis, len(rows.steps), len(to_basis))
        for start in range(0, len(rows.steps), most := _PIECE // len(to_basis) + 1):
            part = slice(start, start + most)
            piece = torch.mm(_filled_design(cpd, rows, part), to_basis, out=self.white[part])
            self.squares += float(piece.flatten() @ piece.flatten())

    def log_probs(self, whiten: Tensor, constant: Tensor) -> Tensor:
        return self.rows.to_rows(squared_norms(whiten, self.white) / -2 - constant[:, None])

    def gram(self, weights: Tensor) -> Tensor:
        """Steps too faint to reach the last digit of a state's sum are passed over."""
        gram = weights.new_zeros(len(weights), self.white.shape[1], self.white.shape[1])
        for total, own in zip(gram, self.rows.to_steps(weights), strict=True):
            for steps in (own > 1e-18 * own.mean()).nonzero()[:, 0].split(1024):
                rows = self.white.index_select(0, steps).mul_(own[steps, None].sqrt())
                total.addmm_(rows.T, rows)
        return gram


class _Correction:
    """What changes when the stand-ins of some steps move to their conditional means."""

    def __init__(self, cpd: Regression, rows: Rows, to_basis: Tensor) -> None:
        self.cpd, self.rows, self.gaps = cpd, rows, Gaps(cpd, rows)
        self.white = _filled_design(cpd, rows) @ to_basis
        # The C channels that are ever missing, and the places of each kind's m among them.
        self.channels, self.places = self.gaps.channels.unique(return_inverse=True)
        self.directions = to_basis[-cpd.child.size :][self.channels]

    def log_probs(self, states: Tensor, whiten: Tensor) -> Tensor:
        """`[H, rows]`: the log of the marginal density over that of the filled-in step."""
        spread = self.gaps.spread(states)
        pull, move = self._moves(whiten, spread.mT @ spread)
        width = self.gaps.log_width(spread) + move.shape[-1] * _LOG_ROOT_TAU
        return self.rows.to_rows(width - (pull * move).sum(-1) / 2)

    def gram(self, states: Tensor, whiten: Tensor, weights: Tensor) -> Tensor:
        """`[H, P, P]`: what the moves and the conditional covariances add to the sum of w w'."""
        weights, spread = self.rows.to_steps(weights), self.gaps.spread(states)
        covariance, size = spread.mT @ spread, len(self.channels)
        move = self._moves(whiten, covariance)[1]
        places = self.places[self.gaps.kind].expand_as(move)
        moves = move.new_zeros(*weights.shape, size).scatter_(-1, places, move)
        weighted = (moves * weights[..., None]).mT
        mass = weights.new_zeros(spread.shape[:2]).index_add_(1, self.gaps.kind, weights)
        pairs = (self.places[:, :, None] * size + self.places[:, None]).flatten()
        square = (weighted @ moves).flatten(1)
        square.index_add_(1, pairs, (covariance * mass[..., None, None]).flatten(1))
        half = weighted @ self.white + square.view(-1, size, size) @ self.directions / 2
        half = self.directions.T @ half
        return half + half.mT

    def _moves(self, whiten: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Half the distance's slope along each missing channel, and the move that zeroes it."""
        slopes = (whiten @ self.directions.T).mT @ whiten
        pulls = (slopes.flatten(0, 1) @ self.white.T).view(*slopes.shape[:2], -1).mT
        pull = pulls.gather(-1, self.places[self.gaps.kind].expand(len(whiten), -1, -1))
        return pull, -(covariance[:, self.gaps.kind] * pull[..., None, :]).sum(-1)


def _filled_design(cpd: Regression, rows: Rows, part: slice | np.ndarray = slice(None)) -> Tensor:
    """Some steps' rows z, with the last value seen or else the mean standing in for a gap."""
    rows = replace(rows, steps=rows.steps[part])
    if not rows.data.gappy(cpd.child):
        return design_matrix(cpd, rows)
    return design_matrix(cpd, rows, rows.data.columns | rows.data.carried).nan_to_num_(0.0)


def _weighted_sums(rows: Tensor, weights: Tensor) -> Tensor:
    """`weights @ rows`. A long run is seldom in doubt, so it is added only where it is felt."""
    if rows.is_contiguous() and rows.numel() > _PIECE:
        felt = weights > 1e-18 * weights.mean(1, keepdim=True)
        if (sizes := felt.sum(1)).sum() <= 2 * len(rows):
            starts, chosen = sizes.cumsum(0) - sizes, felt.nonzero()[:, 1].contiguous()
            return embedding_bag(chosen, rows, starts, mode="sum", per_sample_weights=weights[felt])
    return weights @ rows
