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

from dbnkit.compiler.gaussian import LinearCPD, columns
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

PIECE = 2**19  # numbers that are worked on at a time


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
    family, shares = _Family(series, smoothed, cpd), smoothed.shares
    start, stop = series.space.spans[cpd]
    scored = series.tensor((series.time >= start) & (series.time < stop))
    gaps = family.missing.sum(1)
    state = series.states_of[cpd][series.state[:, None] + series.offsets]
    gram = shares.new_zeros(math.prod(cpd.parent_shape), family.width, family.width)
    origin = None

    for gappy in (False, True):
        chosen = (scored & (gaps < cpd.child.size) & ((gaps > 0) == gappy)).nonzero()[:, 0]
        entries = series.regimes * (family.width**2 if gappy else 4 * series.space.size**2)
        for steps in _alike(chosen, state[:, 0], 1 + PIECE // entries):
            own, rows, weight = state[steps[0]], family.means(steps), shares[steps]
            if gappy:
                own_law = [each[own] for each in law]
                rows, spreads = _completed(family.normals(steps), family.missing[steps], *own_law)
                spread = torch.einsum("tk,tkpq->kpq", weight, spreads)
            else:
                spread = family.summed_covariance(steps, weight)
            if origin is None:
                origin = rows[0, weight[0].abs().argmax()].clone()
                origin[0] = 0.0
            rows = rows.sub_(origin).transpose(0, 1)
            gram.index_add_(0, own, (rows * weight.T[..., None]).mT @ rows + spread)
    return gram, gram.new_zeros(family.width) if origin is None else origin


class _Family:
    """Reads a CPD's rows off the inputs, the smoothed states and the data."""

    def __init__(self, series: Series, smoothed: Smoothed, cpd: LinearCPD) -> None:
        assert smoothed.joints is not None
        space, child, self.joints = series.space, Ref(cpd.child), smoothed.joints
        both = (*(ref.earlier() for ref in space.state), *space.state)
        self.parts: list[Tensor] = [series.inputs[:, None, :1]]
        self.hidden: list[int] = []  # the places in a row that are read from `joints`
        self.sources: list[int] = []  # and their places there
        self.missing = torch.zeros_like(series.inputs[:, :1], dtype=torch.bool)
        self.width = 1
        for ref in (*cpd.regressors, child):
            if ref.variable.hidden:
                self.parts.append(self.joints.mean[..., _newest(both, ref)])
                self.hidden += range(self.width, self.width + ref.variable.size)
                self.sources += range(2 * space.size)[_newest(both, ref)]
            elif ref == child:
                self.parts.append(series.values[:, None, columns(series.measured, ref)])
                self.missing = self.parts[-1][:, 0].isnan()
            else:
                self.parts.append(series.inputs[:, None, 1:][..., columns(space.inputs, ref)])
            self.width += ref.variable.size

    def means(self, steps: Tensor) -> Tensor:
        """`[steps, K, P]`."""
        regimes = self.joints.mean.shape[1]
        return torch.cat([_take(part, steps).expand(-1, regimes, -1) for part in self.parts], -1)

    def normals(self, steps: Tensor) -> Normal:
        return Normal(self.means(steps), self._placed(self.joints.covariance[steps]))

    def summed_covariance(self, steps: Tensor, weights: Tensor) -> Tensor:
        """`[K, P, P]`. Where most steps count, giving the others no weight saves a copy."""
        first, span = int(steps[0]), int(steps[-1] - steps[0]) + 1
        if span < 2 * len(steps):
            covariances = self.joints.covariance[first : first + span]
            weights = weights.new_zeros(span, weights.shape[1]).index_copy_(
                0, steps - first, weights
            )
        else:
            covariances = self.joints.covariance[steps]
        summed = weights.T[:, None] @ covariances.flatten(2).transpose(0, 1)
        return self._placed(summed.view(covariances.shape[1:]))

    def _placed(self, covariance: Tensor) -> Tensor:
        """A covariance of z[t-1] and z[t] as one of a row."""
        pick = covariance.new_zeros(self.width, covariance.shape[-1])
        pick[self.hidden, self.sources] = 1.0
        return pick @ covariance @ pick.T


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


def _alike(steps: Tensor, kinds: Tensor, most: int) -> Iterator[Tensor]:
    """The `steps` in groups of one kind, of at most so many."""
    kinds = kinds[steps]
    for kind in kinds.unique() if len(kinds) and kinds.min() < kinds.max() else kinds[:1]:
        yield from steps[kinds == kind].split(most)


def _newest(layout: tuple[Ref, ...], ref: Ref) -> slice:
    """The channels of `ref` where it last stands in a layout."""
    half = len(layout) // 2
    if ref not in layout[half:]:
        return columns(layout, ref)
    where, shift = columns(layout[half:], ref), sum(r.variable.size for r in layout[:half])
    return slice(where.start + shift, where.stop + shift)


def _take(array: Tensor, steps: Tensor) -> Tensor:
    """Some rows, in rising order. Consecutive ones need no copy."""
    first, last = int(steps[0]), int(steps[-1])
    return (
        array[first : last + 1] if last - first + 1 == len(steps) else array.index_select(0, steps)
    )
