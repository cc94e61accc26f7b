"""What Gaussians and autoregressions share: child = offset + weights @ regressors + noise."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.base import CPD
from dbnkit.cpds.parameters.constrained import Constant, Constrained, Covariance
from dbnkit.cpds.parameters.semidefinite import Semidefinite
from dbnkit.cpds.parametrised import memoised
from dbnkit.cpds.potentials import Potential, flat_state
from dbnkit.cpds.regression.densities import Plain, Sufficient, Switching
from dbnkit.cpds.regression.diagonal import Diagonal
from dbnkit.cpds.regression.moments import Moments
from dbnkit.cpds.regression.quick import QuickNormal
from dbnkit.cpds.samplers import Linear
from dbnkit.cpds.special import like, readable
from dbnkit.errors import DeclarationError
from dbnkit.network.factors import Factor, Gated, Pattern, Table
from dbnkit.network.observations import Rows
from dbnkit.network.variables import Continuous, Given, Ref, non_negative

NOISES = ("full", "diagonal", "tied", "identity")
FLOOR = 1e-9
RIDGE = 1e-8
# With this many states times channels, independent channels are computed one by one.
MANY_RESIDUALS = 128


class Regression(CPD):
    """A linear model with one set of parameters for each state of the discrete parents.

    This is the distribution and its part of EM's objective. `LeastSquares` adds the M-step.
    """

    handles_missing = True
    normal = True
    offset_name = "bias"
    _child_type = (Continuous,)

    def __init__(
        self,
        child: Continuous,
        given: Given,
        covariance: Any,
        noise: str,
        floor: float,
        ridge: float,
        initial: tuple[Any, Any] = (None, None),
    ) -> None:
        super().__init__(child, given)
        if noise not in NOISES:
            raise DeclarationError(
                f"{self._title('noise')} must be one of {NOISES}, not {noise!r}."
            )
        self.noise = noise
        self.floor = non_negative(floor, self._title("floor"))
        self.ridge = non_negative(ridge, self._title("ridge"))
        self.regressors = tuple(self._channels)[:-1]
        self._inputs = len(self.centre) - child.channels
        self._check_size(1 + len(self.centre), 1 + len(self.centre))
        title, size = self._title("covariance"), child.channels
        kind = Semidefinite if self.hidden_continuous else Covariance
        parameter: Constrained = kind(title, self.parent_shape, size, noise == "diagonal")
        if noise == "identity":
            parameter = Constant(title, self.parent_shape, torch.eye(size), 'noise="identity"')
        if noise == "tied":
            parameter.tie()
        self.declare("covariance", parameter, covariance)
        if child.hidden and self.order:
            from dbnkit.cpds.regression.initial import initial_law

            self.opening = initial_law(self, *initial)
        elif any(value is not None for value in initial):
            raise DeclarationError(
                f"`initial_mean` and `initial_covariance` have no use for {child.name!r}: they "
                "serve the first steps of a hidden child with a lagged parent. Leave them out."
            )

    @property
    def singular(self) -> bool:
        """Whether its noise is zero in some direction, so that it has no density of its own."""
        return self.constrained("covariance").singular

    def log_prob(self, value: Tensor, *parents: Tensor) -> Tensor:
        state, mean = self.predict(*parents)
        missing = value.isnan()
        # A missing channel becomes a standard normal at its mean, which changes no other.
        both = ~missing[..., :, None] & ~missing[..., None, :]
        identity = torch.eye(self.child.size, **like(value))
        covariance = self.constrained("covariance")().reshape(-1, *identity.shape)[state]
        factor = torch.linalg.cholesky(torch.where(both, covariance, identity))
        residual = torch.where(missing, 0.0, value.nan_to_num() - mean)
        white = torch.linalg.solve_triangular(factor, residual[..., None], upper=False)
        distances = white.square().sum((-2, -1))
        log_radial = self.log_radial(distances, (~missing).sum(-1).to(value), state)
        return log_radial - factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def predict(self, *parents: Tensor) -> tuple[Tensor, Tensor]:
        """The parents' flat state, `[...]`, and the child's mean, `[..., channels]`."""
        values = dict(zip(self.parents, parents, strict=True))
        states = [values[ref] for ref in self.given if not ref.continuous]
        state = flat_state(states, self.parent_shape, self.centre.new_zeros(1, dtype=torch.int64))
        offset, weights, _ = self.coefficients()
        mean = offset[state]
        if self.regressors:
            inputs = torch.cat([values[ref] for ref in self.regressors], -1)
            mean = mean + torch.einsum("...dq,...q->...d", weights[state], inputs)
        return state, mean

    @memoised
    def coefficients(self) -> tuple[Tensor, Tensor, Tensor]:
        """The offset, the weights and the noise's Cholesky factor, with the states flattened."""
        states, size = math.prod(self.parent_shape), self.child.size
        offset = self.constrained(self.offset_name)().reshape(states, size)
        weights = self.constrained("weights")() if self.regressors else offset.new_zeros(0)
        factor = self.constrained("covariance").cholesky().reshape(states, size, size)
        return offset, weights.reshape(states, size, self._inputs), factor

    @memoised
    def whitening(self) -> tuple[Tensor, Tensor]:
        """M, `[S, D, P]`, which maps a standardised row to its whitened residual, and the log
        determinant of the noise's Cholesky factor, `[S]`."""
        factor = self.coefficients()[2]
        standard = factor / self.scale[self._inputs :, None]
        whiten = torch.linalg.solve_triangular(standard, self._residual_map(), upper=False)
        return whiten, factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    @memoised
    def as_arrays(self) -> list[np.ndarray]:
        """For NumPy: the offset, the weights, each channel's variance, `centre` and `scale`."""
        offset, weights, factor = self.coefficients()
        parts = offset, weights, factor.square().sum(-1), self.centre, self.scale
        return [part.numpy(force=True) for part in parts]

    def log_radial(self, distances: Tensor, channels: Any, state: Tensor) -> Tensor:
        """The log-density of white noise in so many `channels`, at squared `distances` from 0."""
        return (distances + channels * math.log(2 * math.pi)) / -2

    def reweight(
        self, weights: Tensor, distances: Tensor, channels: int, states: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The steps' weights in the regression, `[H, steps]`, and the `tails` statistic."""
        return weights, weights.new_zeros(len(weights))

    def expected_log_prob(self, statistics: Sufficient) -> Tensor:
        whiten, log_scale = self.whitening()
        distances = (statistics.root @ whiten.mT).square().sum()
        return -distances / 2 - statistics.count @ log_scale

    def factors(self, pattern: Pattern) -> list[Factor | Gated]:
        return [] if self.hidden_continuous else super().factors(pattern)  # see `Innovations`

    def kalman_selectors(self) -> list[Ref]:
        if not (self.normal and type(self).log_prob is Regression.log_prob):
            return super().kalman_selectors()
        return [ref for ref in self.given if not ref.continuous]

    def log_prior(self) -> Tensor:
        if self.singular:
            return super().log_prior()
        return -self.ridge / 2 * self.whitening()[0][..., 1 : 1 + self._inputs].square().sum()

    def _factor(self, pattern: Pattern) -> Factor:
        table = super()._factor(pattern)
        assert isinstance(table, Table)
        return replace(table, quick=QuickNormal(self, pattern)) if self.normal else table

    def _potential(self, pattern: Pattern, rows: Rows, shared: bool) -> Potential:
        return Switching(self, pattern, rows, self._kind(pattern, rows))

    def _kind(self, pattern: Pattern, rows: Rows) -> type:
        """The fastest way to its densities at these rows."""
        fixed = rows.reused or not torch.is_grad_enabled()
        if not (rows.tuned and fixed and self.normal and readable(self.centre)):
            return Plain
        residuals = self.child.size * math.prod(map(pattern.size, pattern.axes(*self.given)))
        if self.noise == "diagonal" and not self.regressors and residuals >= MANY_RESIDUALS:
            return Diagonal
        # Moments pay even for one evaluation, if a step has far fewer of them than residuals. But
        # they let one step's rounding depend on later ones, which a causal query must not.
        many = residuals > (1 + len(self.centre)) ** 2 and len(rows.steps) > 1000
        return Moments if rows.reused or (many and not pattern.causal) else Plain

    def _sampler(self) -> Linear:
        discrete = (ref for ref in self.given if not ref.continuous)
        return Linear((*discrete, *self.regressors), *self.coefficients())

    def _residual_map(self) -> Tensor:
        """`[S, D, P]`: maps a standardised row to its standardised residual."""
        offset, weights, _ = self.coefficients()
        split = self._inputs
        shift = offset + weights @ self.centre[:split] - self.centre[split:]
        mean = torch.cat([shift[..., None], weights * self.scale[:split]], -1)
        identity = torch.eye(self.child.size, **like(mean)).expand(len(mean), -1, -1)
        return torch.cat([-mean / self.scale[split:, None], identity], -1)
