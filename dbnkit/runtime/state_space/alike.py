"""A short cut for sequences that are *alike*: of one length, with the same selectors and gaps.

The Kalman filter's covariances and gains do not depend on the values that it reads. So they are
worked out, and kept, for the first sequence alone. For a mean, a step is then one matrix product:

    [m[t], whitened innovation] = F[t] [m[t-1], u[t], y[t]]           filtering
    m'[t-1] = G[t] [m[t-1], u[t], m'[t]]                              smoothing

The plain twin is the ordinary filter on every sequence.
"""

from __future__ import annotations

import numpy as np
from torch import Tensor

from dbnkit.compiler.codegen import kalman_source
from dbnkit.cpds.special import large_empty
from dbnkit.runtime.state_space import compiled
from dbnkit.runtime.state_space.filtered import Filtered
from dbnkit.runtime.state_space.kim import Mixtures
from dbnkit.runtime.state_space.system import Series, System


def run_filter(series: Series, system: System) -> Filtered:
    size, (steps, channels) = series.space.size, series.values.shape
    F = np.empty(
        (series.period, (size + channels) * (size + series.inputs.shape[1] + channels) + 1)
    )
    compiled.run_filter(series, system, first := Mixtures.empty(series, series.period), F)
    means, evidence = (large_empty(series.inputs, steps, 1, width) for width in (size, 1))
    compiled.run_means(kalman_source.FILTER_MEANS, series, F, series.values, means, evidence)
    return Filtered(series, system, first.beliefs, evidence[:, 0], evidence, means)


def run_smoother(
    filtered: Filtered, beliefs: Tensor, pairs: Tensor, joints: Tensor | None
) -> Tensor:
    """Smooth the first sequence, as `kim.run_smoother` does. Returns `[steps, 1, 2 n]`, the means
    of z[t-1] and z[t] in all sequences."""
    assert filtered.means is not None
    series, (steps, _, size) = filtered.series, filtered.means.shape
    G = np.empty((series.period, size * (2 * size + series.inputs.shape[1])))
    compiled.run_smoother(series, filtered.system, beliefs, pairs, joints, None, G)
    means = large_empty(beliefs, (1 + steps) * size)
    means[:size] = 0.0  # nothing depends on what stands before a first step
    compiled.run_means(kalman_source.SMOOTH_MEANS, series, G, filtered.means, means[size:])
    return means.unfold(0, 2 * size, size)[:, None]
