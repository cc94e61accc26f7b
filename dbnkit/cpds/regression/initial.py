"""The law of a hidden continuous variable at its first steps, before all its parents exist."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from dbnkit.cpds.autoregression import VARGaussian
from dbnkit.cpds.base import CPD, Summary
from dbnkit.cpds.gaussian import Gaussian
from dbnkit.cpds.parameters import semidefinite
from dbnkit.cpds.parameters.constrained import Constrained, as_tensor
from dbnkit.cpds.parametrised import memoised
from dbnkit.cpds.regression.base import Regression
from dbnkit.cpds.samplers import Linear
from dbnkit.cpds.special import like, readable
from dbnkit.errors import DeclarationError


def initial_law(cpd: Regression, mean: Any, covariance: Any) -> CPD:
    """The CPD that stands in for `cpd` at the steps before `cpd.order`."""
    if not isinstance(covariance, str):
        return InitialGaussian(cpd, mean, covariance)
    plain = not any(ref.continuous or ref.lag for ref in cpd.given)
    if not (covariance == "stationary" and mean is None and plain and isinstance(cpd, VARGaussian)):
        raise DeclarationError(
            f"`initial_covariance` of {cpd.child.name!r} must be an array, which is huge for a "
            'diffuse start. It may be "stationary" only if `initial_mean` is left out, and `given` '
            "holds nothing but discrete variables of the same step."
        )
    return StationaryGaussian(cpd, cpd.lags - 1)


class InitialGaussian(Gaussian):
    """N(`mean`, `covariance`). Given as one for each state of the same-step discrete parents, they
    depend on those.

    Each sequence has just one start. With few sequences the likeliest covariance is singular, and
    would make the start of any other sequence absurd. It then stays as it is.
    """

    few: Tensor

    def __init__(self, cpd: Regression, mean: Any, covariance: Any) -> None:
        child: Any = cpd.child
        by_state = any(
            as_tensor(value, cpd._title(f"initial_{name}")).numel() > child.size**axes
            for name, value, axes in (("mean", mean, 1), ("covariance", covariance, 2))
            if value is not None
        )
        super().__init__(child, cpd._same_step_parents() * by_state, None, covariance)
        self.register_buffer("few", torch.tensor(False))
        self.constrained("mean").broadcasts = True
        if mean is not None:
            self.constrained("mean").choose(mean)

    def adapt(self, summary: Summary) -> None:
        super().adapt(summary)
        self.few.fill_(summary.sequences < 2 * (self.child.size + 1) * math.prod(self.parent_shape))

    def at_limits(self) -> dict[Constrained, Tensor]:
        return {parameter: mask | self.few for parameter, mask in super().at_limits().items()}

    def redundant(self) -> int:
        return self.constrained("covariance").free if self.few else 0

    def concerns(self, statistics: Any) -> list[str]:
        return []

    def _fit_noise(self, residuals: Tensor, count: Tensor, visited: Tensor) -> None:
        if not self.few:
            super()._fit_noise(residuals, count, visited)

    def _title(self, parameter: str) -> str:
        return super()._title(f"initial_{parameter}")


class StationaryGaussian(CPD):
    """p(x[t] | the `lags` values before), for an autoregression that has been running for ever.

    In companion form the process is z[t] = F z[t-1] + noise of covariance Q, so its stationary
    covariance solves P = F P F' + Q. This is a conditional of N(mean, P).
    """

    process: VARGaussian

    def __init__(self, process: VARGaussian, lags: int) -> None:
        self.regressors = tuple(process.child.lag(lag) for lag in range(1, lags + 1))
        super().__init__(process.child, [*process.given, *self.regressors])
        vars(self)["process"] = process  # which holds this module, and so cannot be held by it
        self.opening = StationaryGaussian(process, lags - 1) if lags else None

    @memoised
    def coefficients(self) -> tuple[Tensor, Tensor, Tensor]:
        """As for `Regression`."""
        size, (mean, covariance) = self.child.size, self._stationary()
        before = slice(size, size * (1 + self.order))
        factor = semidefinite.cholesky(covariance[:, before, before])
        weights = semidefinite.solve(factor, covariance[:, before, :size]).mT
        left = covariance[:, :size, :size] - weights @ covariance[:, before, :size]
        offset = mean - weights @ mean.repeat(1, self.order, 1)
        return offset[..., 0], weights, semidefinite.cholesky(left)

    def _stationary(self) -> tuple[Tensor, Tensor]:
        """The mean of x, `[S, D, 1]`, and the covariance of z."""
        bias, weights, factor = self.process.coefficients()
        with torch.no_grad():
            if readable(bias) and (radius := self.process.spectral_radius.max()) >= 1:
                raise DeclarationError(
                    f"{self.process!r} has no stationary law to start from: the spectral radius of "
                    f"its weights is {radius:.6g}. Bring that below 1, or give an array as "
                    "`initial_covariance`."
                )
        states, size, width = weights.shape
        identity = torch.eye(width, **like(weights)).expand(states, -1, -1)
        companion = torch.cat([weights, identity[:, :-size]], 1)
        shocks = identity[..., :size] @ factor
        twice = torch.einsum("sik,sjl->sijkl", companion, companion).reshape(states, width**2, -1)
        left = torch.eye(width**2, **like(weights)) - twice
        covariance = torch.linalg.solve(left, (shocks @ shocks.mT).reshape(states, -1, 1))
        pull = identity[:, :size, :size] - weights.unflatten(-1, (-1, size)).sum(-2)
        return torch.linalg.solve(pull, bias[..., None]), covariance.reshape(states, width, width)

    def _sampler(self) -> Linear:
        return Linear(self.given, *self.coefficients())
