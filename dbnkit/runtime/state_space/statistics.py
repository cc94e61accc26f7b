"""The E-step of the linear-Gaussian CPDs (Shumway and Stoffer, 1982).

A regression depends on its data only through the sum of r r' over its rows r = [1, regressors,
child]. Where some of those are hidden, EM takes the expectation given all the data,

    E[r r'] = E[r] E[r]' + Cov(r)

and the M-step is then the same as if nothing were hidden. Every CPD's r is a part of one vector,

    v[t] = [u[t], z[t-1], z[t], y[t]]

so E[v v'] is summed just once, over each of the `Groups` of steps that all CPDs treat alike.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.gaussian import LinearCPD, columns, width
from dbnkit.cpds.base import CPD
from dbnkit.cpds.filtered import Innovations, Recurrence
from dbnkit.cpds.parameters.semidefinite import cholesky, solve
from dbnkit.cpds.regression.densities import Sufficient
from dbnkit.cpds.regression.tsqr import gram_root
from dbnkit.cpds.special import like
from dbnkit.network.variables import Ref
from dbnkit.runtime.state_space import compiled
from dbnkit.runtime.state_space.groups import Groups
from dbnkit.runtime.state_space.kalman import Normal
from dbnkit.runtime.state_space.smoothing import as_pairs, innovations, smooth
from dbnkit.runtime.state_space.system import Laws, Series, places

if TYPE_CHECKING:
    from dbnkit.runtime.inference import Inference

PIECE = 2**19  # numbers that are worked on at a time


class Moments(NamedTuple):
    """The sum of E[(r - origin) (r - origin)'] for each state of a CPD, `[S, P, P]`, and the
    origin, `[P]`. That lies among the rows, so that a high level costs no digits."""

    gram: Tensor
    origin: Tensor


def expected_statistics(
    inference: Inference, cpds: Collection[CPD], weights: Tensor | None
) -> Iterator[tuple[CPD, Any]]:
    """Those of the `cpds`, discrete ones too, under any `weights` of the sequences."""
    assert inference.kalman
    batch, filtered, series, counts = inference.batch, inference.kalman, inference.kalman.series, []
    laws: Laws = {cpd: cpd.coefficients() for cpd in series.space.spans if cpd in cpds}
    wanted = [potential for potential in batch.potentials() if potential.cpd in cpds]
    wanted += innovations(batch) if laws and series.regimes > 1 else []
    for potential, posterior in inference.expected_counts(wanted, weights):
        if isinstance(potential, Innovations):
            counts.append((potential, posterior))
        elif isinstance(potential, Recurrence):
            yield potential.cpd, filtered.recurrence_statistics(potential, posterior.double())
        elif potential.cpd:
            yield potential.cpd, potential.statistics(posterior.double())
    if not laws:
        return
    if counts:
        shares = (pairs := as_pairs(series, counts)).sum(1)
    else:
        pairs, shares = None, series.inputs[:, :1]  # which is all ones
        shares = shares if weights is None else weights[series.tensor(batch.owner), None].double()
    joints = smooth(filtered, pairs, joint=True)
    for cpd, moments in second_moments(series, joints, shares, laws).items():
        yield cpd, _standardised(cpd, *moments)


@torch.no_grad()
def second_moments(
    series: Series, joints: Normal, shares: Tensor, laws: Laws
) -> dict[LinearCPD, Moments]:
    """Those of each CPD in `laws`, from the smoothed `joints` and their weights, `[steps, K]`."""
    origin = _origin(series, joints.mean, shares)
    rows = {cpd: series.tensor(np.array(_row(series, cpd))) for cpd in laws}
    totals = {c: origin.new_zeros(len(laws[c][0]), len(row), len(row)) for c, row in rows.items()}
    for groups in series.groups.split(1 + PIECE // len(origin) ** 2):
        grams = _summed(series, groups, joints, shares, origin)
        steps, regimes = map(series.tensor, np.divmod(groups.examples, series.regimes))
        time, gaps = series.tensor(series.time)[steps], series.values[steps].isnan()
        for cpd, row in rows.items():
            states = series.states_of[cpd][series.state[steps] + series.offsets[regimes]]
            start, stop = series.space.spans[cpd]
            own, scored = grams[:, row[:, None], row], (time >= start) & (time < stop)
            if not cpd.child.hidden:
                missing = gaps[:, columns(series.measured, Ref(cpd.child))]
                scored &= ~missing.all(1)
                if missing[scored].any():
                    own = _completed(own, missing, origin[row], *(x[states] for x in laws[cpd]))
            totals[cpd].index_add_(0, states[scored], own[scored])
    return {cpd: Moments(totals[cpd], origin[row]) for cpd, row in rows.items()}


def products(
    series: Series, groups: Groups, weights: Tensor, means: Tensor, origin: Tensor
) -> Tensor:
    """`[groups, len(v), len(v)]`: the weighted sum of (E[v] - origin) (E[v] - origin)', with 0 for
    what y lacks. `weights` and the joint `means` have a row for each case. Only the compiled twin
    meets sequences that are alike."""
    grams = origin.new_zeros(len(groups.edges) - 1, len(origin), len(origin))
    owners = series.tensor(np.repeat(np.arange(len(grams)), np.diff(groups.edges)))
    most = 1 + PIECE // len(origin) ** 2
    for cases, owner in zip(
        series.tensor(groups.cases).split(most), owners.split(most), strict=True
    ):
        steps = cases // series.regimes
        v = torch.cat([series.inputs[steps], means[cases], series.values[steps]], 1)
        v = (v - origin).nan_to_num()
        grams.index_add_(0, owner, (weights[cases, None] * v)[:, :, None] * v[:, None])
    return grams


def _summed(
    series: Series, groups: Groups, joints: Normal, shares: Tensor, origin: Tensor
) -> Tensor:
    """`products`, with the covariance of z[t-1] and z[t] added."""
    means, covariances = (each.flatten(0, 1) for each in joints)
    add_up = compiled.products if series.compiled else products
    grams = add_up(series, groups, shares.flatten(), means, origin)
    cases, edges = map(series.tensor, groups)
    weights = shares.reshape(series.copies, -1).sum(0)[cases]  # copies share their covariances
    spreads = torch.nn.functional.embedding_bag(  # which is a weighted sum for each group
        cases, covariances.flatten(1), edges[:-1], mode="sum", per_sample_weights=weights
    )
    hidden = slice(series.inputs.shape[1], series.inputs.shape[1] + means.shape[1])
    grams[:, hidden, hidden] += spreads.view(-1, *covariances.shape[1:])
    return grams


def _origin(series: Series, means: Tensor, shares: Tensor) -> Tensor:
    """A value of v near the last step of the first sequence, but with 0 in place of its 1."""
    last = int(series.lengths[0]) - 1
    z = means[last, shares[last].abs().argmax(), series.space.size :]
    return torch.cat([z.new_zeros(1), series.inputs[last, 1:], z, z, series.level])


def _row(series: Series, cpd: LinearCPD) -> list[int]:
    """Where the entries of a CPD's r stand in v."""
    space, child = series.space, Ref(cpd.child)
    if child.variable.hidden:
        return [0, *places(space, [*cpd.regressors, child])]
    y = 1 + width(space.inputs) + 2 * space.size + np.arange(width(series.measured))
    return [0, *places(space, cpd.regressors), *y[columns(series.measured, child)]]


def _completed(
    grams: Tensor, missing: Tensor, origin: Tensor, bias: Tensor, weights: Tensor, factor: Tensor
) -> Tensor:
    """Sums over rows whose child y lacks some channels, with those drawn given all the rest.

    With G = R[:, seen] R[seen, seen]^-1, y is G y + (I - G) E[y | regressors] + noise of R - G R.
    """
    size, seen, noise = missing.shape[1], ~missing, factor @ factor.mT
    identity = torch.eye(len(origin), **like(noise))
    among_seen = torch.where(seen[:, None] & seen[..., None], noise, identity[:size, :size])
    G = solve(cholesky(among_seen), noise * seen[..., None]).mT
    rest, bias = identity[:size, :size] - G, bias + weights @ origin[1:-size] - origin[-size:]
    child = torch.cat([rest @ torch.cat([bias[..., None], weights], -1), G], -1)
    change = torch.cat([identity[:-size].expand(len(G), -1, -1), child], 1)
    completed = change @ grams @ change.mT
    completed[:, -size:, -size:] += grams[:, :1, :1] * (rest @ noise @ rest.mT)
    return completed


def _standardised(cpd: LinearCPD, gram: Tensor, origin: Tensor) -> Sufficient:
    """The same moments as a regression keeps them: as a root, in its own centre and scale."""
    units = torch.cat([origin.new_ones(1), cpd.scale])
    root = gram_root(gram / units / units[:, None])
    root[..., 1:] += root[..., :1] * (origin[1:] - cpd.centre) / cpd.scale
    return Sufficient(root, gram[:, 0, 0], torch.zeros_like(gram[:, 0, 0]))
