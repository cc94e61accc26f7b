"""The smoother on a whole batch: first the regimes, and then the state.

The regimes are smoothed by the ordinary forward-backward algorithm, with the filter's innovations
as one more table. That is Kim's smoother, except that the way back from regime[t] to regime[t-1]
takes y[t] into account too. `benchmarks/switching.py` measures what that gains.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.filtered import Innovations
from dbnkit.cpds.potentials import Potential
from dbnkit.cpds.special import large_empty
from dbnkit.runtime.batch import Batch, Packed
from dbnkit.runtime.state_space import alike, compiled, kim
from dbnkit.runtime.state_space.filtered import Filtered
from dbnkit.runtime.state_space.kalman import Normal
from dbnkit.runtime.state_space.kim import collapse, pack, unpack
from dbnkit.runtime.state_space.regimes import by_pair
from dbnkit.runtime.state_space.system import Series

if TYPE_CHECKING:
    from dbnkit.runtime.inference import Inference


def innovations(batch: Batch) -> list[Potential]:
    """The potentials whose expected counts are p(regime[t-1], regime[t] | all data)."""
    return [potential for potential in batch.potentials() if isinstance(potential, Innovations)]


def as_pairs(series: Series, counts: Iterable[tuple[Any, Tensor]]) -> Tensor:
    """Those counts as `[steps, K, K]`."""
    pairs = series.inputs.new_empty(len(series.time), series.regimes, series.regimes)
    for potential, posterior in counts:
        steps, places = series.tensor(potential.rows.steps), series.tensor(potential.pairs)
        pairs[steps] = by_pair(posterior, places, series.regimes, 0.0)
    return pairs


def smoothed_state(inference: Inference, filtered: Filtered, noise: Tensor | None = None) -> Normal:
    """`[steps]`: p(z[t] | all data), or with white `noise`, `[steps, n]`, a draw of z as its mean.
    Sequences that are alike may share one's covariances."""
    if filtered.series.regimes == 1:
        return smooth(filtered, None, noise=noise).at(slice(None), 0)
    pairs = as_pairs(filtered.series, inference.expected_counts(innovations(inference.batch)))
    shares = pairs.sum(1)
    return collapse(smooth(filtered, pairs, noise=noise), shares / shares.sum(1, keepdim=True), 1)


@torch.no_grad()
def smooth(
    filtered: Filtered, pairs: Tensor | None, joint: bool = False, noise: Tensor | None = None
) -> Normal:
    """`[steps, K]`: the belief about z[t] given all the data and regime[t], or the `joint` one
    about z[t-1] and z[t]. With one regime, the `pairs`' posteriors are not needed.

    Sequences that are alike get the covariances of the first alone, unless they get `noise`.
    """
    series, system, size = filtered.series, filtered.system, filtered.series.space.size
    beliefs = large_empty(filtered.beliefs, *filtered.beliefs.shape).copy_(filtered.beliefs)
    shared = filtered.means is not None
    if shared and noise is not None:  # each draw has a way back of its own
        beliefs, shared = pack(filtered.at(series.tensor(np.arange(len(noise))))), False
    pairs = beliefs.new_ones(len(beliefs), 1, 1) if pairs is None else pairs
    joints = large_empty(beliefs, *beliefs.shape[:2], 2 * size + 4 * size**2) if joint else None
    if shared:
        means = alike.run_smoother(filtered, beliefs, pairs, joints)
    elif series.compiled:
        compiled.run_smoother(series, system, beliefs, pairs, joints, noise)
    else:
        layout = Packed.of(series.starts, series.lengths)
        slices = series.tensor(layout.rows).split(layout.sizes)
        kim.run_smoother(series, system, slices, beliefs, pairs, joints, noise)
    if joints is not None:  # before the first step, z is 0
        starts = series.tensor(series.starts[series.starts < len(joints)])
        (mean, covariance), pad = unpack(beliefs[starts]), torch.nn.functional.pad
        joints[starts] = pack(Normal(pad(mean, (size, 0)), pad(covariance, (size, 0, size, 0))))
    found = unpack(beliefs if joints is None else joints)
    return found._replace(mean=means if joint else means[..., size:]) if shared else found
