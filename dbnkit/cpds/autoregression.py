"""Vector autoregressions, with normal or heavy-tailed noise."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from dbnkit.cpds.parameters.constrained import Constant, Constrained, Positive
from dbnkit.cpds.regression.base import FLOOR, RIDGE
from dbnkit.cpds.regression.densities import Sufficient
from dbnkit.cpds.regression.least_squares import LeastSquares
from dbnkit.cpds.samplers import Linear
from dbnkit.cpds.special import like
from dbnkit.errors import DeclarationError
from dbnkit.network.variables import MAX_LAG, Continuous, Given, Ref, non_negative, whole_number

MOST_DOF = 1e6  # where a t cannot be told from a normal


class VARGaussian(LeastSquares):
    """y[t] ~ N(`bias[s]` + `weights[s]` @ [y[t-1], ..., y[t-order], x], `covariance[s]`).

    Here s is the state of the discrete parents, and x joins the channels of the continuous ones.
    A sequence's first `order` steps are conditioned on. A missing channel is marginalised out of
    its own step exactly; as a regressor it takes its last seen value, which is approximate.

    A hidden child is drawn from N(`initial_mean`, `initial_covariance`) at each step before all
    its parents exist. If the child or a parent is hidden and continuous, variances may be 0.

    Args:
        child: A continuous variable of D channels.
        given: Discrete parents, and continuous ones as further regressors.
        order: The number of the child's own lags.
        weights: `[*parents, D, order * D + channels of x]`, newest lag first.
        bias: `[*parents, D]`.
        covariance: `[*parents, D, D]`, or one `[D, D]` to start all states from.
        noise: "full", "diagonal", "tied" (one full matrix for all states) or "identity".
        intercept: If false, the bias is 0.
        initial_mean: `[D]`, or `[*same-step discrete parents, D]`.
        initial_covariance: `[D, D]`, or one for each state likewise. "stationary" starts the child
            from the stationary law of its autoregression.
        max_radius: If given, each M-step shrinks the dynamics until `spectral_radius` is at
            most this. Below 1 it makes them stable.
        floor: The least variance in any direction, as a share of the data's own.
        ridge: The weight, in steps, of a prior that pulls the standardised weights to 0.
    """

    def __init__(
        self,
        child: Continuous,
        given: Given = (),
        order: int = 1,
        weights: Any = None,
        bias: Any = None,
        covariance: Any = None,
        noise: str = "full",
        intercept: bool = True,
        *,
        initial_mean: Any = None,
        initial_covariance: Any = None,
        max_radius: float | None = None,
        floor: float = FLOOR,
        ridge: float = RIDGE,
    ) -> None:
        self.lags = whole_number(order, "The `order` of a VAR", 0, MAX_LAG)
        initial = initial_mean, initial_covariance
        super().__init__(child, given, covariance, noise, floor, ridge, initial)
        if twice := [ref for ref in self.given if ref in self._implied_parents()]:
            raise DeclarationError(
                f"{twice[0]!r} is a regressor through order={order}. Leave it out of `given`."
            )
        self.max_radius = max_radius and non_negative(max_radius, self._title("max_radius"))
        batch, size = self.parent_shape, child.channels
        parameter = Constrained(
            self._title("weights"), batch, torch.zeros(*batch, size, self._inputs)
        )
        self.declare("weights", parameter, weights)
        parameter = Constrained(self._title("bias"), batch, torch.zeros(*batch, size))
        if not intercept:
            parameter = Constant(parameter.title, batch, torch.zeros(size), "intercept=False")
        self.declare("bias", parameter, bias)

    @property
    def spectral_radius(self) -> Tensor:
        """The largest eigenvalue modulus of each state's dynamics, `[*parents]`.

        The process of a state is stable if this is below 1.
        """
        own = self.weights[..., : self.lags * self.child.size]
        if not self.lags:
            return own.new_zeros(self.parent_shape)
        delays = torch.eye(own.shape[-1], **like(own))[: -self.child.size]
        companion = torch.cat([own, delays.expand(*self.parent_shape, -1, -1)], -2)
        return torch.linalg.eigvals(companion).abs().amax(-1)

    def diagnostics(self) -> dict[str, Tensor]:
        return {"spectral_radius": self.spectral_radius} if self.lags else {}

    def at_limits(self) -> dict[Constrained, Tensor]:
        weights, limits = self.constrained("weights"), super().at_limits()
        if self.max_radius is None or not self._solves(weights):
            return limits
        shrunk = self.spectral_radius > self.max_radius * (1 - 1e-6)
        own = torch.arange(self._inputs, device=shrunk.device) < self.lags * self.child.size
        return limits | {weights: (shrunk[..., None, None] & own).expand(weights.shape)}

    def _implied_parents(self) -> tuple[Ref, ...]:
        return tuple(self.child.lag(lag) for lag in range(1, self.lags + 1))

    def _fit_mean(self, root: Tensor, visited: Tensor, weights_too: bool = True) -> Tensor:
        if self.max_radius is None or not self._solves(self.constrained("weights")):
            return super()._fit_mean(root, visited)

        def refit(weights: Tensor) -> Tensor:
            """Take these weights with their best bias. Returns each state's misfit."""
            self.constrained("weights").assign(weights)
            super(VARGaussian, self)._fit_mean(root, visited, weights_too=False)
            return (root @ self.whitening()[0].mT).square().sum((1, 2)).view(self.parent_shape)

        # A projection can fit worse than the weights it came from, which are then kept.
        old = self._stabilised()
        super()._fit_mean(root, visited)
        new = self._stabilised()
        refit(torch.where((refit(new) < refit(old))[..., None, None], new, old))
        return root @ self._residual_map().mT

    def _stabilised(self) -> Tensor:
        """The weights within `max_radius`. As frozen ones stay, the rest may shrink many times."""
        weights = self.constrained("weights")
        for _ in range(200 if weights.frozen_entries else 0):
            before = self.weights
            weights.assign(self._shrunk())
            if torch.allclose(self.weights, before, rtol=1e-13, atol=0):
                break
        return self._shrunk()

    def _shrunk(self) -> Tensor:
        """The weights, with lag k scaled by c^k, which scales every eigenvalue by c."""
        assert self.max_radius is not None
        shrink = (self.max_radius / self.spectral_radius).nan_to_num(1.0).clamp_max(1)
        lag = torch.arange(self._inputs, **like(shrink)).div(self.child.size).floor() + 1
        return self.weights * shrink[..., None, None] ** torch.where(lag <= self.lags, lag, 0)


class LinearGaussian(VARGaussian):
    """p(child | s, x) = N(`bias[s]` + `weights[s]` @ x, `covariance[s]`): `VARGaussian(order=0)`.

    Here s is the state of the discrete parents, and x joins the channels of the continuous ones, in
    the order of `given`. `weights` is `[*discrete parents, D, channels of x]`. The other arguments
    are those of `VARGaussian`.
    """

    def __init__(
        self,
        child: Continuous,
        given: Given = (),
        weights: Any = None,
        bias: Any = None,
        covariance: Any = None,
        noise: str = "full",
        intercept: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(child, given, 0, weights, bias, covariance, noise, intercept, **options)


class VARStudent(VARGaussian):
    """A `VARGaussian` whose noise is a multivariate Student t, so that outliers pull it less.

    `covariance` is the t's scale matrix, and `dof`, `[*parents]` or one number, its degrees of
    freedom. The other arguments are those of `VARGaussian`.
    """

    normal = False

    def __init__(
        self, child: Continuous, given: Given = (), *args: Any, dof: Any = None, **kwargs: Any
    ) -> None:
        super().__init__(child, given, *args, **kwargs)
        default = torch.full(self.parent_shape, 6.0)
        self.declare("dof", Positive(self._title("dof"), self.parent_shape, default), dof)

    def reweight(
        self, weights: Tensor, distances: Tensor, channels: int, states: Tensor
    ) -> tuple[Tensor, Tensor]:
        # The t is a normal whose precision is scaled by a gamma variable u.
        dof = self._dof()[states, None]
        shape, rate = (dof + channels) / 2, (dof + distances) / 2
        tails = weights * (shape.digamma() - rate.log() - shape / rate)
        return weights * shape / rate, tails.sum(-1)

    def expected_log_prob(self, statistics: Sufficient) -> Tensor:
        half = self._dof() / 2
        gamma = statistics.count @ (half * half.log() - half.lgamma()) + statistics.tails @ half
        return super().expected_log_prob(statistics) + gamma

    def unsolved(self) -> list[torch.nn.Parameter]:
        parameter = self.constrained("dof")
        return [*super().unsolved(), *[parameter.raw] * parameter.solvable]

    def at_limits(self) -> dict[Constrained, Tensor]:
        dof = self.constrained("dof")
        return super().at_limits() | {dof: dof.once(dof()) > MOST_DOF * (1 - 1e-9)}

    def _dof(self) -> Tensor:
        return self.constrained("dof")().reshape(-1).clamp_max(MOST_DOF)

    def log_radial(self, distances: Tensor, channels: Any, state: Tensor) -> Tensor:
        dof = self._dof()[state]
        power = (dof + channels) / 2
        constant = power.lgamma() - (dof / 2).lgamma() - channels / 2 * (dof * math.pi).log()
        return constant - power * (distances / dof).log1p()

    def _sampler(self) -> Linear:
        return replace(super()._sampler(), dof=self._dof())
