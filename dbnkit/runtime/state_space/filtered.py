"""The results of the filter, and the table of a `Softmax` that reads them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.filtered import Recurrence
from dbnkit.runtime.state_space.kalman import Normal
from dbnkit.runtime.state_space.kim import collapse, from_logs, unpack
from dbnkit.runtime.state_space.regimes import mean_of_logs, recurrence
from dbnkit.runtime.state_space.system import Series, System, places


@dataclass
class Filtered:
    """The filter's results, with a row for each step.

    Attributes:
        beliefs, shares, evidence: Those of `Mixtures`.
        means: `[steps, 1, n]`, if the sequences are alike. The `beliefs` are then the first one's.
    """

    series: Series
    system: System
    beliefs: Tensor
    shares: Tensor
    evidence: Tensor
    means: Tensor | None = None

    def at(self, steps: Tensor) -> Normal:
        """`[steps, K]`: the beliefs at some steps."""
        mean, covariance = unpack(self.beliefs[steps % len(self.beliefs)])
        return Normal(mean if self.means is None else self.means[steps], covariance)

    def before(self, steps: Tensor) -> Normal:
        """`[steps, K]`: the beliefs of the step before. Before the first, z is 0."""
        first = self.series.tensor(self.series.time == 0)[steps, None, None]
        mean, covariance = self.at(steps - self.series.stride)
        return Normal(mean.masked_fill(first, 0.0), covariance.masked_fill(first[..., None], 0.0))

    def state(self) -> Normal:
        """`[steps]`: p(z[t] | data up to t). Sequences that are alike share one's covariances."""
        if self.means is not None:
            return Normal(self.means[:, 0], unpack(self.beliefs[:, 0]).covariance)
        return collapse(unpack(self.beliefs), from_logs(self.shares, 1)[0], 1)

    def log_likelihood(self) -> Tensor:
        """`[sequences]`, on a CPU, for a network that has no other tables."""
        return torch.from_numpy(np.add.reduceat(self.evidence.numpy().ravel(), self.series.starts))

    def recurrence(self, potential: Recurrence) -> Tensor:
        """Its table, `[*axes, steps]`."""
        return mean_of_logs(self._recurrence(potential)[0])

    def recurrence_statistics(self, potential: Recurrence, weights: Tensor) -> Any:
        """Each cubature point is a case of the Softmax, weighted by how well it explains it."""
        cpd, (logs, points) = potential.cpd, self._recurrence(potential)
        weights = potential.rows.to_steps(weights)[..., None] * logs.softmax(-1)
        if not (felt := weights > 1e-12).any():
            return []
        cases = self.series.tensor(potential.cases)[..., None].expand_as(felt)[felt]
        state = cases // (cpd.child.size * self.series.regimes)
        discrete, points = iter(torch.unravel_index(state, (*cpd.parent_shape, 1))), points[felt]
        parents = [
            points[:, places(self.series.space, [ref])] if ref.continuous else next(discrete)
            for ref in cpd.parents
        ]
        return cpd.statistics(weights[felt], cases % cpd.child.size, *parents)

    def _recurrence(self, potential: Recurrence) -> tuple[Tensor, Tensor]:
        steps, cases = map(self.series.tensor, (potential.rows.steps, potential.cases))
        logits = self.system.logits[potential.cpd]
        return recurrence(logits, self.series.inputs[steps], self.before(steps), cases)
