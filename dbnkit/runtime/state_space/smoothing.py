"""The smoother on a whole batch: first the regimes, and then the state.

The regimes are smoothed by the ordinary forward-backward algorithm, with the filter's innovations
as one more table. That is Kim's smoother, except that the way back from regime[t] to regime[t-1]
takes y[t] into account too. `benchmarks/switching.py` measures what that gains.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from dbnkit.cpds.filtered import Innovations
from dbnkit.cpds.potentials import Potential
from dbnkit.cpds.special import large_empty
from dbnkit.runtime.batch import Batch, Packed
from dbnkit.runtime.state_space import compiled, kim
from dbnkit.runtime.state_space.alike import AlikeFiltered
from dbnkit.runtime.state_space.filtered import Filtered
from dbnkit.runtime.state_space.kalman import Normal
from dbnkit.runtime.state_space.kim import collapse, pack, unpack
from dbnkit.runtime.state_space.regimes import by_pair
from dbnkit.runtime.state_space.system import Series

if TYPE_CHECKING:
    from dbnkit.runtime.inference import Inference


class Smoothed(NamedTuple):
    """Given all the data, `[steps, K, ...]`: the probability of each regime, and under it the
    belief about z[t], and maybe that about z[t-1] and z[t] joined.

    With `joints`, sequences that are alike have the covariances of the first one alone.
    """

    shares: Tensor
    beliefs: Normal
    joints: Normal | None

    def state(self) -> Normal:
        """`[steps]`: p(z[t] | all data)."""
        return collapse(self.beliefs, self.shares / self.shares.sum(1, keepdim=True), 1)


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


def pair_posteriors(inference: Inference) -> Tensor:
    if (series := inference.batch.series).regimes == 1:
        return series.inputs.new_ones(len(series.time), 1, 1)
    return as_pairs(series, inference.expected_counts(innovations(inference.batch)))


@torch.no_grad()
def smooth(
    filtered: Filtered, pairs: Tensor, joint: bool = False, noise: Tensor | None = None
) -> Smoothed:
    """Go back through the filter's results, given the `pairs`' posteriors, which may be weighted.

    With white `noise`, `[steps, n]`, each belief is a draw of the state instead.
    """
    series, system, size = filtered.series, filtered.system, filtered.series.space.size
    if isinstance(filtered, AlikeFiltered) and noise is None:
        first = smooth(filtered.first, torch.ones_like(filtered.first.evidence), joint)
        means, covariance = filtered.smoothed_means(), first.beliefs.covariance
        state = Normal(means[..., size:], covariance if joint else filtered.for_all(covariance))
        return Smoothed(pairs[:, 0], state, first.joints and first.joints._replace(mean=means))
    beliefs = large_empty(pairs, *filtered.beliefs.shape).copy_(filtered.beliefs)
    joints = large_empty(pairs, *pairs.shape[:2], 2 * size + 4 * size**2) if joint else None
    if series.compiled:
        compiled.run_smoother(series, system, beliefs, pairs, joints, noise)
    else:
        layout = Packed.of(series.starts, series.lengths)
        slices = series.tensor(layout.rows).split(layout.sizes)
        kim.run_smoother(series, system, slices, beliefs, pairs, joints, noise)
    if joints is not None:  # before the first step, z is 0
        starts, pad = series.tensor(series.starts), torch.nn.functional.pad
        mean, covariance = unpack(beliefs[starts])
        joints[starts] = pack(Normal(pad(mean, (size, 0)), pad(covariance, (size, 0, size, 0))))
    return Smoothed(pairs.sum(1), unpack(beliefs), None if joints is None else unpack(joints))
