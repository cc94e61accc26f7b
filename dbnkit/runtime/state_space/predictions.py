"""What the filter expects of a step before its linear-Gaussian data are seen.

That is a mixture with a normal for each pair of regimes. The caller weighs the pairs, by a `prior`
of logs over the pattern's `regime_axes`, `[*axes, rows]`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from dbnkit.compiler.gaussian import columns
from dbnkit.cpds.filtered import filtered_at, regime_axes, regime_pairs
from dbnkit.cpds.parameters.semidefinite import diagonal
from dbnkit.network.factors import Pattern
from dbnkit.network.observations import Rows
from dbnkit.network.variables import Ref, Variable
from dbnkit.runtime.state_space.kalman import Affine, Normal, condition, predict
from dbnkit.runtime.state_space.kim import collapse, pack
from dbnkit.runtime.state_space.regimes import by_pair

PIECE = 2**21  # entries of covariances that are formed at a time

_ALL = slice(None)


def state(pattern: Pattern, rows: Rows, prior: Tensor) -> Tensor:
    """`[rows, n + n^2]`: p(z[t] | the steps before), as `kim.pack` stores it."""
    parts = _mixtures(pattern, rows, prior, None)
    return torch.cat([pack(collapse(normals, weights, 1)) for weights, normals in parts])


def moments(pattern: Pattern, rows: Rows, prior: Tensor, variable: Variable) -> Tensor:
    """`[2, rows, channels]`: the mean and the deviation of an observed child of the state. They are
    NaN at the steps that are only conditioned on."""
    parts = _mixtures(pattern, rows, prior, variable)
    normals = [collapse(normals, weights, 1) for weights, normals in parts]
    found = torch.cat([torch.stack([m, diagonal(P).sqrt()]) for m, P in normals], 1)
    start, stop = filtered_at(rows).series.space.span_of(variable)
    return found.masked_fill(
        rows.tensor((rows.time < start) | (rows.time >= stop))[:, None], math.nan
    )


def tails(pattern: Pattern, rows: Rows, prior: Tensor, variable: Variable) -> Tensor:
    """`[2, rows, channels]`: the log-probabilities of a lower and of a higher value."""
    series, found = filtered_at(rows).series, []
    values = series.values[rows.tensor(rows.steps), columns(series.measured, Ref(variable))]
    for weights, (mean, covariance) in _mixtures(pattern, rows, prior, variable):
        own, values = values[: len(mean), None], values[len(mean) :]
        z = (own - mean) / diagonal(covariance).sqrt()
        logs = weights.log()[..., None] + torch.special.log_ndtr(torch.stack([z, -z]))
        found.append(logs.masked_fill(weights[..., None] == 0, -math.inf).logsumexp(2))
    return torch.cat(found, 1)


def _mixtures(
    pattern: Pattern, rows: Rows, prior: Tensor, variable: Variable | None
) -> Iterator[tuple[Tensor, Normal]]:
    """For one piece of the rows after another, `[rows, K^2]` of weights and of normals. They are
    those of z, or of a `variable` given its own ancestors in the step."""
    filtered = filtered_at(rows)
    series, system = filtered.series, filtered.system
    pairs = rows.tensor(regime_pairs(pattern, regime_axes(pattern), rows))
    priors = by_pair(prior.expand(*pairs.shape, len(rows.steps)), pairs, series.regimes, -math.inf)
    most = 1 + PIECE // (series.regimes * max(series.space.size, series.values.shape[1])) ** 2
    for steps, logs in zip(rows.tensor(rows.steps).split(most), priors.split(most), strict=True):
        transition = system.transition(series, steps).at(_ALL, None)
        normals = predict(filtered.before(steps).at(_ALL, _ALL, None), transition)
        if variable is not None:
            C, d, R = emission = system.emission(series, steps).at(_ALL, None)
            known = torch.full_like(series.values[steps], math.nan)
            for ref in {*map(Ref, series.space.net.ancestors(variable))} & {*series.measured}:
                where = columns(series.measured, ref)
                known[:, where] = series.values[steps, where]
            if not known.isnan().all():
                normals, evidence = condition(normals, emission, known[:, None, None])
                logs = logs + evidence
            own = columns(series.measured, Ref(variable))
            normals = predict(normals, Affine(C[..., own, :], d[..., own], R[..., own, own]))
        yield logs.flatten(1).softmax(1), Normal(*(each.flatten(1, 2) for each in normals))
