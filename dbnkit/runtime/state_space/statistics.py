"""The E-step of the linear-Gaussian CPDs (Shumway and Stoffer, 1982).

A regression depends on its data only through the sum of r r' over its rows r = [1, regressors,
child]. Where some of those are hidden, EM takes the expectation given all the data,

    E[r r'] = E[r] E[r]' + Cov(r)

and the M-step is then the same as if nothing were hidden.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from dbnkit.compiler.gaussian import LinearCPD, StateSpace, columns
from dbnkit.cpds.base import CPD
from dbnkit.cpds.parameters.semidefinite import cholesky, solve
from dbnkit.cpds.regression.densities import Sufficient
from dbnkit.cpds.regression.tsqr import gram_root
from dbnkit.cpds.special import like
from dbnkit.network.variables import Ref
from dbnkit.runtime.state_space.kalman import Normal, times
from dbnkit.runtime.state_space.smoothing import Smoothed, as_pairs, innovations, smooth
from dbnkit.runtime.state_space.system import Series

if TYPE_CHECKING:
    from dbnkit.runtime.inference import Inference

PIECE = 2**18  # numbers that are worked on at a time


def expected_statistics(
    inference: Inference, cpds: Collection[CPD], weights: Tensor | None
) -> Iterator[tuple[CPD, Any]]:
    """Those of the `cpds`, discrete ones too, under any `weights` of the sequences."""
    batch, series, filtered = inference.batch, inference.batch.series, inference.batch.data.filtered
    linear, pairs = [cpd for cpd in series.space.spans if cpd in cpds], []
    tables = [potential for potential in batch.potentials() if potential.cpd in cpds]
    wanted = tables + innovations(batch) * bool(linear)
    for potential, posterior in inference.expected_counts(wanted, weights):
        if potential.cpd is None:
            pairs.append((potential, posterior))
        else:
            yield potential.cpd, potential.statistics(posterior.double())
    batch.data.filtered = None  # a training set keeps its batches
    if not linear:
        return
    smoothed = smooth(filtered, as_pairs(series, pairs), joint=True)
    for cpd in linear:
        gram, origin = second_moments(series, smoothed, cpd, cpd.coefficients())
        units = torch.cat([origin.new_ones(1), cpd.scale])
        root = gram_root(gram / units / units[:, None])
        root[..., 1:] += root[..., :1] * (origin[1:] - cpd.centre) / cpd.scale
        yield cpd, Sufficient(root, gram[:, 0, 0], torch.zeros_like(gram[:, 0, 0]))


def second_moments(
    series: Series,
    smoothed: Smoothed,
    cpd: LinearCPD,
    law: tuple[Tensor, ...],
) -> tuple[Tensor, Tensor]:
    """The sum of E[(r - origin) (r - origin)'] for each state of the CPD, `[S, P, P]`, and the
    origin, `[P]`. That lies among the rows, so that a high level costs no digits."""
    if cpd not in series.families:
        series.families[cpd] = _Family(series, cpd)
    family: _Family = series.families[cpd]
    assert smoothed.joints is not None
    (means, covariances), origin = smoothed.joints, None
    gram = means.new_zeros(math.prod(cpd.parent_shape), *[len(family.pick)] * 2)
    for steps, states, missing in family.pieces:
        rows, weights = family.means(means, steps), smoothed.shares[steps]
        if missing is None:
            spread = family.placed(_weighted_sum(covariances, steps, weights, len(means)))
        else:
            each = Normal(rows, family.placed(covariances[steps % len(covariances)]))
            rows, spreads = _completed(each, missing, *(part[states] for part in law))
            spread = torch.einsum("tk,tkpq->kpq", weights, spreads)
        if origin is None:
            origin = rows[0, weights[0].abs().argmax()].clone()
            origin[0] = 0.0
        rows = rows.sub_(origin).transpose(0, 1)
        gram.index_add_(0, states, (rows * weights.T[..., None]).mT @ rows + spread)
    return gram, gram.new_zeros(len(family.pick)) if origin is None else origin


class _Family:
    """Where a CPD's rows come from. None of it depends on the parameters.

    Attributes:
        parts: For each member of the family, its `[steps, 1, channels]` values, or if it is hidden
            its channels in [z[t-1], z[t]].
        pick: `[P, 2 n]`, the map from that vector to the hidden entries of a row.
        pieces: Steps that are scored and share their observed parents. Each piece has the CPD's
            state under each regime, and the `[steps, D]` mask of the child's gaps, if it has any.
    """

    def __init__(self, series: Series, cpd: LinearCPD) -> None:
        space, child, values = series.space, Ref(cpd.child), series.values
        self.parts: list[Tensor | slice] = [series.inputs[:, None, :1]]
        missing = torch.zeros_like(series.inputs[:, :1], dtype=torch.bool)
        for ref in (*cpd.regressors, child):
            if ref.variable.hidden:
                self.parts.append(_in_joint(space, ref))
            elif ref == child:
                self.parts.append(own := values[:, None, columns(series.measured, ref)])
                missing = own[:, 0].isnan() if own.sum().isnan() else missing
            else:
                self.parts.append(series.inputs[:, None, 1:][..., columns(space.inputs, ref)])
        units = torch.eye(2 * space.size, **like(values))
        self.pick = torch.cat(
            [units[p] if isinstance(p, slice) else 0 * units[[0] * p.shape[-1]] for p in self.parts]
        )

        (start, stop), gaps = space.spans[cpd], missing.sum(1)
        scored = series.tensor((series.time >= start) & (series.time < stop)) & (
            gaps < child.variable.size
        )
        states = series.states_of[cpd][series.state[:, None] + series.offsets]
        self.pieces = []
        for gappy in (False, True):
            most = 1 + PIECE // (series.regimes * len(self.pick) ** (1 + gappy))
            for steps in _grouped(
                (scored & ((gaps > 0) == gappy)).nonzero()[:, 0], states[:, 0], most
            ):
                self.pieces.append(
                    (steps, states[steps[0]].clone(), missing[steps] if gappy else None)
                )

    def means(self, joints: Tensor, steps: Tensor) -> Tensor:
        """`[steps, K, P]`, from the means of [z[t-1], z[t]] at all steps."""
        hidden = joints.index_select(0, steps)
        parts = (
            hidden[..., p] if isinstance(p, slice) else p.index_select(0, steps) for p in self.parts
        )
        return torch.cat([part.expand(-1, joints.shape[1], -1) for part in parts], -1)

    def placed(self, covariance: Tensor) -> Tensor:
        """A covariance of [z[t-1], z[t]] as one of a row."""
        return self.pick @ covariance @ self.pick.T


def _weighted_sum(covariances: Tensor, steps: Tensor, weights: Tensor, total: int) -> Tensor:
    """`[K, 2 n, 2 n]`: the sum over some of the `total` steps, without a copy where it can be."""
    first, span = int(steps[0]), int(steps[-1] - steps[0]) + 1
    if len(covariances) < total:  # sequences that are alike have those of the first
        weights = torch.bincount(steps % len(covariances), weights[:, 0], len(covariances))[:, None]
    elif span < 2 * len(steps):
        covariances = covariances[first : first + span]
        weights = weights.new_zeros(span, weights.shape[1]).index_copy_(0, steps - first, weights)
    else:
        covariances = covariances[steps]
    return (weights.T[:, None] @ covariances.flatten(2).transpose(0, 1)).view(covariances.shape[1:])


def _completed(
    rows: Normal, missing: Tensor, bias: Tensor, weights: Tensor, factor: Tensor
) -> Normal:
    """Rows whose child y lacks some channels, with those drawn from its CPD given all the rest.

    With G = R[:, seen] R[seen, seen]^-1, y is G y + (I - G) E[y | regressors] + noise of R - G R.
    """
    size, seen, noise = missing.shape[1], ~missing[:, None], factor @ factor.mT
    identity = torch.eye(rows.mean.shape[-1], **like(noise))
    among_seen = torch.where(seen[..., None] & seen[..., None, :], noise, identity[:size, :size])
    G = solve(cholesky(among_seen), noise * seen[..., None]).mT
    rest = identity[:size, :size] - G
    child = torch.cat([rest @ torch.cat([bias[..., None], weights], -1), G], -1)
    change = torch.cat([identity[:-size].expand(*G.shape[:2], -1, -1), child], -2)
    covariance = change @ rows.covariance @ change.mT
    covariance[..., -size:, -size:] += rest @ noise @ rest.mT
    return Normal(times(change, rows.mean.nan_to_num()), covariance)


def _grouped(steps: Tensor, kinds: Tensor, most: int) -> Iterator[Tensor]:
    """The `steps` in groups of one kind, of at most so many."""
    kinds = kinds[steps]
    for kind in kinds.unique() if len(kinds) and kinds.min() < kinds.max() else kinds[:1]:
        yield from steps[kinds == kind].split(most)


def _in_joint(space: StateSpace, ref: Ref) -> slice:
    """The channels of a hidden `ref` in [z[t-1], z[t]]."""
    if ref not in space.state:
        return columns(space.state, ref.earlier(-1))
    where = columns(space.state, ref)
    return slice(space.size + where.start, space.size + where.stop)
