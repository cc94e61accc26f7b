"""The results of the filter, and the table of a `Softmax` that reads them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dbnkit.cpds.filtered import Recurrence
from dbnkit.runtime.state_space.kalman import Normal
from dbnkit.runtime.state_space.kim import collapse, from_logs, unpack
from dbnkit.runtime.state_space.regimes import mean_of_logs, recurrence
from dbnkit.runtime.state_space.system import Series, System, places


@dataclass
class Filtered:
    """The filter's results, with a row for each step. The last three are those of `Mixtures`."""

    series: Series
    system: System
    beliefs: Tensor
    shares: Tensor
    evidence: Tensor

    def before(self, steps: Tensor) -> Normal:
        """`[steps, K]`: the beliefs of the step before. Before the first, z is 0."""
        first = self.series.tensor(self.series.time == 0)[steps, None, None]
        return unpack(self.beliefs[steps - self.series.stride].masked_fill(first, 0.0))

    def state(self) -> Normal:
        """`[steps]`: p(z[t] | data up to t)."""
        return collapse(unpack(self.beliefs), from_logs(self.shares, 1)[0], 1)

    def recurrence(self, potential: Recurrence) -> Tensor:
        """Its table, `[*axes, steps]`."""
        return mean_of_logs(self._recurrence(potential)[0])

    def recurrence_statistics(self, potential: Recurrence, weights: Tensor) -> Any:
        """Each cubature point is a case of the Softmax, weighted by how well it explains it."""
        cpd, (logs, points) = potential.cpd, self._recurrence(potential)
        weights = weights[..., None] * logs.softmax(-1)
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
