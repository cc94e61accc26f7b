"""A first guess at a hidden variable's states, from clusters in the data of its children."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.base import CPD
from dbnkit.network import randomness
from dbnkit.network.observations import Observations
from dbnkit.network.values import MISSING
from dbnkit.network.variables import Ref, Variable

SKETCH = 48
WINDOWS = (8, 16, 4, 32)


class Clusters:
    """Guesses for one start of EM. Starts differ in what they look at, as well as in their seed.

    A state may show in the level of its children, or only in their spread or dynamics. The
    latter need windows of steps, described by the moments of a pooled regression's residuals.
    """

    def __init__(self, data: list[Observations], attempt: int) -> None:
        self.data, self.attempt = data, attempt
        self.time = np.concatenate([each.time for each in data])
        self._features: dict[CPD, Tensor] = {}

    def guess(self, cpd: CPD, children: list[CPD]) -> Tensor:
        """`[steps]`: a state of `cpd.child` for each step of the data, end to end."""
        for child in children:
            if child not in self._features:
                self._features[child] = self._describe(child)
        segment = torch.from_numpy(self._segments(cpd, children))
        features = torch.cat([self._features[child] for child in children], 1)
        # A stretch far shorter than most has a noisy mean, which would draw a cluster to itself.
        sizes = torch.bincount(segment).double()
        trust = (sizes / sizes.median()).clamp_max(1).sqrt()[:, None]
        states = kmeans(_means(features, segment)[0] * trust, sizes, cpd.child.size)
        states = self._matching_labels(cpd.child, states[segment])
        # Another parent of the same children has only what this one leaves to explain.
        for child in children:
            self._features[child] -= _means(self._features[child], states)[1]
        return states

    def _by_level(self, child: CPD) -> bool:
        if not Ref(child.child).continuous:
            return False
        dynamic = any(ref.continuous for ref in child.parents)
        return self.attempt % 3 == 1 if dynamic else self.attempt % 3 != 1

    def _segments(self, cpd: CPD, children: list[CPD]) -> np.ndarray:
        """Number the stretches of steps that get one state: runs, windows or single steps."""
        if all(cpd.until in each.ran_out for each in self.data):
            starts = np.concatenate([each.ran_out[cpd.until] for each in self.data if cpd.until])
            if starts.sum() >= cpd.child.size:
                return starts.cumsum() - 1
        width = WINDOWS[self.attempt // 3 % len(WINDOWS)]
        width = min(width, max(1, len(self.time) // (8 * cpd.child.size)))
        return (self.time % (1 if all(map(self._by_level, children)) else width) == 0).cumsum() - 1

    def _describe(self, child: CPD) -> Tensor:
        """`[steps, features]`, whose mean over a stretch says which state it was in."""
        values = self._column(Ref(child.child))
        if self._by_level(child):
            return values
        observed = [r for r in child.parents if not r.variable.hidden and self._given(r.variable)]
        if not observed:
            return torch.cat([values, values.abs()], 1) if Ref(child.child).continuous else values
        inputs = _whiten(torch.cat([self._column(ref) for ref in observed], 1))
        scored = torch.from_numpy(self.time >= child.order)[:, None]
        residuals = _whiten((values - inputs @ (inputs.T @ values) / len(values)) * scored)
        inputs, residuals = _sketch(inputs, 12), _sketch(residuals, 12).clamp(-4, 4)
        dynamics = (residuals[:, :, None] * inputs.clamp(-3, 3)[:, None, :]).flatten(1)
        return torch.cat([residuals, residuals.abs(), _sketch(dynamics, SKETCH)], 1)

    def _given(self, variable: Variable) -> bool:
        return all(variable in each.columns for each in self.data)

    def _column(self, ref: Ref) -> Tensor:
        """Standardised channels or a code for each state, with 0 for what is missing."""
        values = np.concatenate([each.columns[ref.variable] for each in self.data])
        column = torch.from_numpy(np.roll(values, ref.lag, axis=0))
        if ref.continuous:
            column = (column - column.nanmean(0)).nan_to_num(0.0)
            return column / column.square().mean(0).sqrt().clamp_min(1e-300)
        size = ref.variable.size
        codes = (
            torch.eye(size, device="cpu")
            if size <= SKETCH
            else randomness.normal(size, SKETCH) / SKETCH**0.5
        )
        coded = codes.double()[column.clamp(0, size - 1)] * (column != MISSING)[:, None]
        return coded - coded.mean(0)

    def _matching_labels(self, variable: Variable, states: Tensor) -> Tensor:
        """Renumber the clusters to agree with whatever labels the data give."""
        blank = (each.columns.get(variable, np.full_like(each.time, MISSING)) for each in self.data)
        labels = np.concatenate(list(blank))
        if (labels == MISSING).all():
            return states
        from scipy.optimize import linear_sum_assignment

        overlap = np.zeros((variable.size, variable.size + 1))
        np.add.at(overlap, (states.numpy(), labels), 1)
        return torch.from_numpy(linear_sum_assignment(overlap[:, :-1], maximize=True)[1])[states]


def kmeans(points: Tensor, weights: Tensor, clusters: int, tries: int = 3) -> Tensor:
    """The cluster of each of the weighted `[n, features]` points, by greedy k-means++."""
    points = points + 1e-3 * points.std(correction=0).clamp_min(1e-9) * randomness.normal(
        *points.shape
    )
    chosen = randomness.permutation(len(points))[: max(2000, 50 * clusters)]
    sample, mass = points[chosen], weights[chosen].double()
    fits = [_lloyd(sample, mass, _seeds(sample, mass, clusters)) for _ in range(tries)]
    return torch.cdist(points, min(fits, key=lambda fit: fit[1])[0]).argmin(1)


def _seeds(points: Tensor, weights: Tensor, clusters: int) -> Tensor:
    seeds, nearest = [], torch.full_like(weights, math.inf)
    for _ in range(clusters):
        odds = weights * nearest.nan_to_num(posinf=1.0) + 1e-300
        candidates = torch.multinomial(
            odds, 2 + int(math.log(clusters)), replacement=True, generator=randomness.generator()
        )
        options = torch.cdist(points[candidates], points).square().minimum(nearest)
        best = (options @ weights).argmin()
        seeds.append(points[candidates[best]])
        nearest = options[best]
    return torch.stack(seeds)


def _lloyd(points: Tensor, weights: Tensor, centres: Tensor) -> tuple[Tensor, float]:
    for _ in range(15):
        distances, labels = torch.cdist(points, centres).min(1)
        mass = weights.new_zeros(len(centres), 1).index_add_(0, labels, weights[:, None])
        sums = torch.zeros_like(centres).index_add_(0, labels, points * weights[:, None])
        centres = torch.where(mass > 0, sums / mass, centres)
    return centres, float(distances.square() @ weights)


def _means(features: Tensor, group: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of each group, and that of each step's group."""
    counts = torch.bincount(group).clamp_min(1)[:, None]
    means = (
        features.new_zeros(len(counts), features.shape[1]).index_add_(0, group, features) / counts
    )
    return means, means[group]


def _whiten(values: Tensor) -> Tensor:
    """Uncorrelated columns of variance 1 that span the same space."""
    variances, axes = torch.linalg.eigh(values.T @ values / len(values))
    return values @ (axes * torch.where(variances > 1e-10, variances.rsqrt(), 0.0))


def _sketch(values: Tensor, width: int) -> Tensor:
    """At most `width` columns, by a random projection that roughly keeps distances."""
    if values.shape[1] <= width:
        return values
    return values @ torch.linalg.qr(randomness.normal(values.shape[1], width)).Q
