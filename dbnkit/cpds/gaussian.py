"""A normal distribution for each state of the parents."""

from __future__ import annotations

from typing import Any

import torch

from dbnkit.cpds.parameters.constrained import Constrained
from dbnkit.cpds.regression.base import FLOOR
from dbnkit.cpds.regression.least_squares import LeastSquares
from dbnkit.network.variables import Continuous, Given


class Gaussian(LeastSquares):
    """p(child | s) = N(`mean[s]`, `covariance[s]`), for s the state of the discrete parents.

    A missing channel is marginalised out exactly.

    Args:
        child: A continuous variable of D channels.
        given: Discrete parents, at any lags.
        mean: `[*parents, D]`.
        covariance: `[*parents, D, D]`, or one `[D, D]` to start all states from.
        noise: "full", "diagonal", "tied" (one full matrix for all states) or "identity".
        floor: The least variance in any direction, as a share of the data's own.
    """

    offset_name = "mean"

    def __init__(
        self,
        child: Continuous,
        given: Given = (),
        mean: Any = None,
        covariance: Any = None,
        noise: str = "full",
        *,
        floor: float = FLOOR,
    ) -> None:
        super().__init__(child, given, covariance, noise, floor, ridge=0.0)
        self._require_discrete_parents("Use VARGaussian for that, or without lags LinearGaussian.")
        default = torch.zeros(*self.parent_shape, child.channels)
        self.declare("mean", Constrained(self._title("mean"), self.parent_shape, default), mean)
