"""The steps of the Kalman filter and of the Rauch-Tung-Striebel smoother.

    z[t] ~ N(A z[t-1] + b, Q)        the transition
    y[t] ~ N(C z[t] + d, R)          the emission

Filtering takes turns to `predict` and to `condition`. Smoothing goes back through the filter's
results with `smooth`. Leading axes broadcast, so one call serves many sequences and regimes.

Each covariance is updated as a sum of terms of the form X P X' (Joseph's form). A difference would
be cheaper, but rounding could make it negative. Q and R may be singular.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dbnkit.cpds.parameters.semidefinite import ROUNDING, cholesky, diagonal, solve, whiten
from dbnkit.cpds.special import like

# A value that is predicted with certainty must agree to this share of its size.
AGREEMENT = 1e-6
# The smoother takes for known what is predicted to this share of the transition's own variance.
# Going back through it would only magnify rounding errors.
KNOWN = 1e-9


class Normal(NamedTuple):
    """N(`mean`, `covariance`), `[..., n]` and `[..., n, n]`."""

    mean: Tensor
    covariance: Tensor

    def at(self, *index: Any) -> Normal:
        """Index the leading axes."""
        return Normal(self.mean[index], self.covariance[index])

    def part(self, channels: slice) -> Normal:
        """The marginal of some channels."""
        return Normal(self.mean[..., channels], self.covariance[..., channels, channels])


class Affine(NamedTuple):
    """p(out | z) = N(`matrix` z + `offset`, `noise`): `[..., m, n]`, `[..., m]`, `[..., m, m]`."""

    matrix: Tensor
    offset: Tensor
    noise: Tensor

    def at(self, *index: Any) -> Affine:
        return Affine(self.matrix[index], self.offset[index], self.noise[index])


def predict(belief: Normal, law: Affine) -> Normal:
    """From z ~ N(m, P) to out ~ N(A m + b, A P A' + Q)."""
    (m, P), (A, b, Q) = belief, law
    return Normal(times(A, m) + b, A @ P @ A.mT + Q)


def condition(belief: Normal, emission: Affine, y: Tensor) -> tuple[Normal, Tensor]:
    """p(z | y) and log p(y), `[...]`, from z ~ N(m, P). NaN in `y` marks a missing channel.

    e = y - C m - d                 the innovation
    S = C P C' + R                  its covariance
    K = P C' S^-1                   the gain
    z | y ~ N(m + K e, (I - K C) P (I - K C)' + K R K')
    """
    (m, P), (C, _, R), seen = belief, without_missing(emission, y), ~y.isnan()
    y = y.nan_to_num()
    e = torch.where(seen, y - emission.offset - times(C, m), 0.0)
    rounding, tolerance = _rounding(belief, C, R, y)
    root = cholesky(C @ P @ C.mT + R, rounding)
    K = solve(root, C @ P).mT
    rest = _identity(P) - K @ C
    posterior = Normal(m + times(K, e), _symmetric(rest @ P @ rest.mT + K @ R @ K.mT))

    # A channel that is predicted with certainty says nothing new, unless it is impossible.
    white, certain = whiten(root, e[..., None])[..., 0], diagonal(root) == 0
    deviations = diagonal(root).masked_fill(certain, 1.0)
    logs = -(white.square() + math.log(math.tau)) / 2 - deviations.log()
    logs = logs.masked_fill(certain | ~seen, 0.0)
    return posterior, logs.masked_fill(certain & (white.abs() > tolerance), -math.inf).sum(-1)


def smooth(filtered: Normal, transition: Affine, later: Normal) -> Normal:
    """p(z[t-1], z[t] | all data), joined in that order, from p(z[t-1] | data up to t-1) = N(m, P)
    and p(z[t] | all data) = N(m', P').

    J = P A' (A P A' + Q)^-1        the smoother's gain
    z[t-1] | all data ~ N(m + J (m' - A m - b), (I - J A) P (I - J A)' + J (Q + P') J')
    Cov(z[t-1], z[t] | all data) = J P'
    """
    (m, P), (A, _, Q), (J, predicted) = filtered, transition, smoother_gain(filtered, transition)
    mean, rest = m + times(J, later.mean - predicted.mean), _identity(P) - J @ A
    covariance = _symmetric(rest @ P @ rest.mT + J @ (Q + later.covariance) @ J.mT)
    cross = J @ later.covariance
    blocks = [[covariance, cross], [cross.mT, later.covariance.expand_as(cross)]]
    return Normal(
        torch.cat([mean, later.mean.expand_as(mean)], -1),
        torch.cat([torch.cat(row, -1) for row in blocks], -2),
    )


def smoother_gain(filtered: Normal, transition: Affine) -> tuple[Tensor, Normal]:
    """J, and the prediction that it is made from."""
    (A, _, Q), predicted = transition, predict(filtered, transition)
    known = KNOWN * diagonal(Q) + ROUNDING * diagonal(predicted.covariance)
    return solve(cholesky(predicted.covariance, known), A @ filtered.covariance).mT, predicted


def draw(belief: Normal, noise: Tensor) -> Normal:
    """A draw from a belief, given white `noise`, as a belief without doubt."""
    (m, P) = belief
    return Normal(m + times(cholesky(P), noise), torch.zeros_like(P))


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def without_missing(emission: Affine, y: Tensor) -> Affine:
    """Each missing channel becomes white noise, which says nothing of z or of the others."""
    (C, d, R), seen = emission, ~y.isnan()
    both = seen[..., :, None] & seen[..., None, :]
    return Affine(C * seen[..., None], d, torch.where(both, R, _identity(R)))


@torch.no_grad()
def _rounding(belief: Normal, C: Tensor, R: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """For each channel, the innovation's variance that stands for 0, and its size that does."""
    variances, size = diagonal(belief.covariance).abs(), y.abs() + times(C, belief.mean).abs()
    spread = times(C.square(), variances)
    noiseless = ROUNDING * spread + ROUNDING**2 * (size.square() + variances.sum(-1, keepdim=True))
    rounding = torch.where(diagonal(R) > 0, ROUNDING * diagonal(R), noiseless)
    return rounding, AGREEMENT * (size + spread.sqrt())


def _identity(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], **like(matrix))


def _symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2
