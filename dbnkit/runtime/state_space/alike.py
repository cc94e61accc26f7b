"""A short cut for many sequences with the same length, observed switches and gaps.

The Kalman filter's covariances and gains do not depend on the values that it reads. So they are
worked out for the first sequence alone. For the others, a step is one matrix times a vector:

    [m[t], whitened innovation] = F[t] [m[t-1], u[t], y[t]]           filtering
    m'[t-1] = G[t] [m[t-1], u[t], m'[t]]                              smoothing
"""

from __future__ import annotations

import copy
import math
from functools import cached_property

import torch
from torch import Tensor

from dbnkit.cpds.parameters.semidefinite import cholesky, diagonal, solve, whiten
from dbnkit.cpds.special import large_empty, like
from dbnkit.runtime.state_space import compiled
from dbnkit.runtime.state_space.filtered import Filtered
from dbnkit.runtime.state_space.kalman import Affine, Normal, smoother_gain, without_missing
from dbnkit.runtime.state_space.kim import pack, unpack
from dbnkit.runtime.state_space.system import Series

FEWEST = 24  # sequences for which it pays


def first_of_alike(series: Series) -> Series | None:
    """The first sequence by itself, if it can stand for all."""
    count, steps = len(series.lengths), int(series.lengths[0])
    plain = series.regimes == 1 and not (series.labelled or series.space.recurrent)
    if not (plain and series.compiled and count >= FEWEST and (series.lengths == steps).all()):
        return None
    gappy = [series.values.isnan()] if series.values.sum().isnan() else []
    for each in (x.view(count, -1) for x in (series.state, *gappy)):
        if (each != each[0]).any():
            return None
    first = copy.copy(series)
    first.lengths, first.starts = series.lengths[:1], series.starts[:1]
    for name in ("time", "values", "inputs", "state", "stage"):
        setattr(first, name, getattr(series, name)[:steps])
    return first


class AlikeFiltered(Filtered):
    """The filter's results for a `series`, from those for its `first` sequence.

    Attributes:
        means: `[steps, 1, n]`. The `beliefs` are put together only if something asks for them.
    """

    def __init__(self, series: Series, first: Filtered) -> None:
        self.series, self.system, self.first = series, first.system, first
        one, size = first.series, series.space.size
        self._before = first.before(one.tensor(one.time)).at(slice(None), 0)
        self._transition = A, B, Q = self.system.transitions.at(one.stage, one.state)
        C, D, R = without_missing(self.system.emissions.at(one.state), one.values)
        seen, P = ~one.values.isnan(), A @ self._before.covariance @ A.mT + Q
        root = cholesky(C @ P @ C.mT + R, torch.zeros_like(diagonal(R)))
        innovation = torch.cat([-C @ A, -C @ B - D * seen[..., None], seen.diag_embed()], -1)
        prediction = torch.nn.functional.pad(torch.cat([A, B], -1), (0, seen.shape[1]))
        F = [prediction + solve(root, C @ P).mT @ innovation, whiten(root, innovation)]
        constant = -diagonal(root).log().sum(-1) - seen.sum(-1).to(P) * math.log(math.tau) / 2
        self.means = large_empty(P, len(series.time), 1, size)
        self.evidence = large_empty(P, len(series.time), 1, 1)
        compiled.filter_means(series, torch.cat(F, 1), constant, self.means, self.evidence)
        self.shares = self.evidence[:, 0]

    @cached_property
    def beliefs(self) -> Tensor:  # type: ignore[override]
        return pack(Normal(self.means, self.for_all(unpack(self.first.beliefs).covariance)))

    def smoothed_means(self) -> Tensor:
        """`[steps, 1, 2 n]`: those of z[t-1] and z[t], given all the data."""
        A, B, _ = self._transition
        J = smoother_gain(self._before, Affine(A, B[..., 0], self._transition.noise))[0]
        G = torch.cat([torch.eye(A.shape[-1], **like(A)) - J @ A, -J @ B, J], -1)
        joints = large_empty(G, len(self.means), 1, 2 * A.shape[-1])
        compiled.smooth_means(self.series, G, self.means, joints)
        return joints

    def for_all(self, values: Tensor) -> Tensor:
        """The first sequence's, repeated for each."""
        every = large_empty(values, len(self.series.lengths), *values.shape)
        return every.copy_(values).flatten(0, 1)
