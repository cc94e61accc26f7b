"""The tuned twin of `densities.Plain` for a Gaussian whose channels are independent.

A step's density and statistics then need only each channel's value and its square: D products for
each state, where correlated channels take D^2. A missing channel simply has no term.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from dbnkit.cpds.regression.densities import Plain, Sufficient, design_matrix
from dbnkit.cpds.regression.moments import MOMENT_BOUND
from dbnkit.network.observations import Rows

if TYPE_CHECKING:
    from dbnkit.cpds.regression.base import Regression


class Diagonal:
    """Methods are those of `Plain`, which serves any state that would lose too many digits.

    Attributes:
        powers: `[steps, 3 D]`: each standardised channel to the powers 0, 1 and 2, or 0 at a gap.
    """

    def __init__(self, cpd: Regression, rows: Rows) -> None:
        self.cpd, self.rows = cpd, rows
        values = design_matrix(cpd, rows)[:, 1:]
        self.powers = torch.cat([~values.isnan(), values, values.square()], 1).nan_to_num_(0.0)

    @cached_property
    def plain(self) -> Plain:
        return Plain(self.cpd, self.rows)

    def log_probs(self, states: Tensor) -> Tensor:
        mean, precision, inexact = self._laws(states)
        constant = precision * mean**2 + (math.tau * self.cpd.scale**2 / precision).log()
        form = torch.cat([constant, -2 * precision * mean, precision], 1) / -2
        log_probs = self.rows.to_rows(form @ self.powers.T)
        if inexact.any():
            log_probs[inexact] = self.plain.log_probs(states[inexact])
        return log_probs

    def statistics(self, states: Tensor, weights: Tensor) -> Sufficient:
        """They leave out the products of different channels, which no diagonal law reads."""
        (mean, precision, inexact), steps = self._laws(states), self.rows.to_steps(weights)
        count, (seen, sums, squares) = steps.sum(1), (steps @ self.powers).chunk(3, 1)
        absent = (count[:, None] - seen).clamp_min(0)  # a gap enters as the state expects it
        sums, squares = sums + absent * mean, squares + absent * (mean**2 + 1 / precision)
        first = torch.cat([count[:, None], sums], 1) / count.sqrt().clamp_min(1e-150)[:, None]
        root = torch.diag_embed((torch.cat([count[:, None], squares], 1) - first**2).relu().sqrt())
        root[:, 0] = first
        found = Sufficient(root, count, torch.zeros_like(count))
        if inexact.any():
            found.put(inexact, self.plain.statistics(states[inexact], weights[inexact]))
        return found

    def _laws(self, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The standardised mean and precision, `[H, D]`, and `[H]`: which states are inexact."""
        offset, _, factor = self.cpd.coefficients()
        mean = (offset[states] - self.cpd.centre) / self.cpd.scale
        precision = (self.cpd.scale / factor[states].diagonal(dim1=1, dim2=2)) ** 2
        return mean, precision, (precision * mean**2).amax(1) > MOMENT_BOUND
