"""Kim's filter (GPB2) and its smoother, in torch. With one regime they are Kalman's and exact.

The exact belief is a mixture with a normal for each path of regimes, of which there are K^t. The
filter keeps one normal for each present regime. A step takes each of those, i, through each next
regime, j, and then *collapses* the K normals that end in j to one, with their mean and covariance.

The weight of each pair (i, j) comes from the network's discrete step, whatever its structure.

`compiled.py` does the same in generated loops, and the tests compare the two.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from dbnkit.cpds.parameters.semidefinite import cholesky
from dbnkit.cpds.special import large_empty, safe_log
from dbnkit.runtime.state_space.kalman import Affine, Normal, condition, draw, predict, smooth
from dbnkit.runtime.state_space.system import Series, System

_ALL = slice(None)


class Mixtures(NamedTuple):
    """The filter's results at some steps.

    Attributes:
        beliefs: `[steps, K, n + n^2]`, p(z[t] | regime[t], data up to t), as `pack` stores it.
        shares: `[steps, K]`, log p(regime[t] | data up to t), up to a constant for each step.
        evidence: `[steps, K, K]`, log p(y[t] | regime[t-1], regime[t], the steps before).
    """

    beliefs: Tensor
    shares: Tensor
    evidence: Tensor

    @classmethod
    def empty(cls, series: Series, steps: int) -> Mixtures:
        regimes, size = series.regimes, series.space.size
        shapes = (regimes, size + size**2), (regimes,), (regimes, regimes)
        return cls(*(large_empty(series.inputs, steps, *shape) for shape in shapes))


class Chain(Protocol):
    """The filter of the discrete variables, which takes turns with that of the state."""

    def predict(self, rows: Tensor, belief: Normal) -> Tensor:
        """`[rows, K, K]`: log p(regime[t-1], regime[t], all else that is seen at t | the past)."""

    def condition(self, evidence: Tensor) -> None:
        """Finish the step, given its `Mixtures.evidence`."""


def filter_step(
    belief: Normal, prior: Tensor, transition: Affine, emission: Affine, y: Tensor
) -> Mixtures:
    """From the `[N, K]` normals of the step before, and the log `prior` of each pair (i, j)."""
    predicted = predict(belief.at(_ALL, _ALL, None), transition.at(_ALL, None))
    branches, evidence = condition(predicted, emission.at(_ALL, None), y[:, None, None])
    evidence = evidence.masked_fill(prior == -math.inf, -math.inf)
    weights, shares = from_logs(prior + evidence, 1)
    return Mixtures(pack(collapse(branches, weights, 1)), shares, evidence)


def smoother_step(
    filtered: Normal, transition: Affine, later: Normal, pairs: Tensor
) -> tuple[Normal, Normal]:
    """p(z[t-1] | i, all data) and p(z[t-1], z[t] | j, all data), from `pairs` = p(i, j | all data).

    As in Kim's smoother, z[t] is taken to be independent of i, given j.
    """
    joint = smooth(filtered.at(_ALL, _ALL, None), transition.at(_ALL, None), later.at(_ALL, None))
    earlier = joint.part(slice(later.mean.shape[-1]))
    given_i, given_j = (pairs / pairs.sum(dim, True).clamp_min(1e-300) for dim in (2, 1))
    return collapse(earlier, given_i, 2), collapse(joint, given_j, 1)


def run_filter(
    series: Series, system: System, slices: Sequence[Tensor], belief: Normal, chain: Chain | None
) -> Mixtures:
    """Filter the steps of some time slices, from the `belief` with which each sequence enters."""
    found = []
    for rows in slices:
        belief = belief.at(slice(len(rows)))
        prior = chain.predict(rows, belief) if chain else belief.mean.new_zeros(len(rows), 1, 1)
        laws = system.transition(series, rows), system.emission(series, rows)
        found.append(filter_step(belief, prior, *laws, series.values[rows]))
        belief = unpack(found[-1].beliefs)
        if chain:
            chain.condition(found[-1].evidence)
    return Mixtures(*map(torch.cat, zip(*found, strict=True)))


def run_smoother(
    series: Series,
    system: System,
    slices: Sequence[Tensor],
    beliefs: Tensor,
    pairs: Tensor,
    joints: Tensor | None,
    noise: Tensor | None,
) -> None:
    """Turn filtered `beliefs` into smoothed ones, in place, or with white `noise` into draws. Any
    `joints` get those of z[t-1] and z[t], after each sequence's first step."""
    for time, rows in reversed(list(enumerate(slices))):
        later = unpack(beliefs[rows])
        if noise is not None:
            beliefs[rows] = pack(later := draw(later, noise[rows, None]))
        if time:
            filtered, transition = unpack(beliefs[rows - 1]), system.transition(series, rows)
            earlier, joint = smoother_step(filtered, transition, later, pairs[rows])
            beliefs[rows - 1] = pack(earlier)
            if joints is not None:
                joints[rows] = pack(joint)


def collapse(normals: Normal, weights: Tensor, dim: int) -> Normal:
    """The normal with the mean and covariance of a mixture. Its `weights` sum to 1 over `dim`."""
    if weights.shape[dim] == 1:
        return Normal(normals.mean.squeeze(dim), normals.covariance.squeeze(dim))
    mean = (weights[..., None] * normals.mean).sum(dim, keepdim=True)
    gaps = normals.mean - mean
    spreads = normals.covariance + gaps[..., :, None] * gaps[..., None, :]
    return Normal(mean.squeeze(dim), (weights[..., None, None] * spreads).sum(dim))


def cubature_points(belief: Normal) -> Tensor:
    """`[..., 2 n, n]`: equally likely points with the belief's mean and covariance."""
    steps = math.sqrt(belief.mean.shape[-1]) * cholesky(belief.covariance).mT
    return belief.mean[..., None, :] + torch.cat([steps, -steps], -2)


def from_logs(logs: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Weights that sum to 1 over `dim`, or are all 0, and the log of their sum before."""
    peak = logs.detach().amax(dim, keepdim=True).clamp_min(-1e300)
    weights = (logs - peak).exp()
    total = weights.sum(dim, keepdim=True)
    return weights / total.clamp_min(0.5), (safe_log(total) + peak).squeeze(dim)


def pack(normal: Normal) -> Tensor:
    """`[..., n + n^2]`: the mean, and then the covariance row by row."""
    return torch.cat([normal.mean, normal.covariance.flatten(-2)], -1)


def unpack(packed: Tensor) -> Normal:
    size = math.isqrt(packed.shape[-1])
    return Normal(packed[..., :size], packed[..., size:].unflatten(-1, (size, size)))
