"""What Gaussians and autoregressions share: child = offset + weights @ regressors + noise."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.base import CPD, Summary
from dbnkit.cpds.parameters.constrained import Constant, Constrained, Covariance
from dbnkit.cpds.parameters.directions import free_directions
from dbnkit.cpds.parameters.semidefinite import Semidefinite
from dbnkit.cpds.parametrised import memoised, parameters_fixed
from dbnkit.cpds.potentials import Potential
from dbnkit.cpds.regression.densities import Sufficient
from dbnkit.cpds.regression.switching import QuickNormal, Switching
from dbnkit.cpds.regression.tsqr import tsqr
from dbnkit.cpds.samplers import Linear
from dbnkit.cpds.special import like
from dbnkit.errors import DeclarationError
from dbnkit.network.factors import Factor, Gated, Pattern, Table
from dbnkit.network.observations import Rows
from dbnkit.network.variables import Continuous, Given, Ref, non_negative, state_values

NOISES = ("full", "diagonal", "tied", "identity")
FLOOR = 1e-9
RIDGE = 1e-8
UNVISITED = 1e-10
# Frozen entries join a state's channels into one system of equations. With more coefficients than
# this, L-BFGS takes over.
MOST_TO_SOLVE = 1500


class Regression(CPD):
    """A linear model with one set of parameters for each state of the discrete parents.

    The M-step is solved on standardised channels, so the ridge and the variance floor are
    relative to each channel's scale. The ridge is a prior and the floor a constraint, which is
    why neither can lower EM's objective.
    """

    handles_missing = True
    normal = True
    offset_name = "bias"
    _child_type = (Continuous,)
    _closed_form = True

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
        log_radial = self._log_radial(distances, (~missing).sum(-1).to(value), state)
        return log_radial - factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def predict(self, *parents: Tensor) -> tuple[Tensor, Tensor]:
        """The parents' flat state, `[...]`, and the child's mean, `[..., channels]`."""
        values = dict(zip(self.parents, parents, strict=True))
        state = self.centre.new_zeros(1, dtype=torch.int64)
        for ref in self.given:
            state = state if ref.continuous else state * ref.variable.size + values[ref]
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

    def log_radial(self, distances: Tensor, channels: int, states: Tensor) -> Tensor:
        """The log-density of white noise at squared `distances` `[H, steps]` from the origin."""
        return self._log_radial(distances, channels, states[:, None])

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

    def kalman_switches(self) -> list[Ref]:
        if not (self.normal and type(self).log_prob is Regression.log_prob):
            return super().kalman_switches()
        return [ref for ref in self.given if not ref.continuous]

    def log_prior(self) -> Tensor:
        if self.singular:
            return super().log_prior()
        return -self.ridge / 2 * self.whitening()[0][..., 1 : 1 + self._inputs].square().sum()

    def maximize(self, statistics: Sufficient) -> None:
        visited = statistics.count > UNVISITED
        root = self._with_ridge(statistics.root) if self.regressors else statistics.root
        # With frozen entries the best mean depends on the noise, so the two are fitted by turns.
        reached = -math.inf
        for _ in range(100):
            residuals = self._fit_mean(root, visited)
            if self.constrained("covariance").solvable:
                self._fit_noise(residuals, statistics.count, visited)
            if not self._has_frozen_entries():
                break
            before, reached = reached, float(self.expected_log_prob(statistics) + self.log_prior())
            if not reached - before > 1e-12 * statistics.count.sum():
                break

    def unsolved(self) -> list[torch.nn.Parameter]:
        solved = {id(each.raw) for each in self._mean_parameters() if self._solves(each)}
        return [parameter for parameter in super().unsolved() if id(parameter) not in solved]

    def at_limits(self) -> dict[Constrained, Tensor]:
        covariance = self.constrained("covariance")
        if not covariance.raw.requires_grad:
            return {}
        factor = covariance.once(covariance.cholesky()) / self.scale[self._inputs :, None]
        least = factor.diagonal(dim1=-2, dim2=-1)
        if not covariance.diagonal:
            least = (least if self.singular else torch.linalg.svdvals(factor)[..., -1:])[..., None]
        return {covariance: (least.square() < 1.001 * self.floor + 2e-30).expand_as(covariance.raw)}

    def natural_step(self, parameter: Constrained, step: Tensor) -> dict[Constrained, Tensor]:
        offset, *weights = self._mean_parameters()
        noise = self.constrained("covariance").cholesky().norm(dim=-1)
        noise = torch.where(noise > 0, noise, self.scale[self._inputs :])
        if parameter is offset:
            return {offset: step * offset.once(noise)}
        if parameter in weights:  # a weight turns about its regressor's mean
            step = step * parameter.once(noise[..., None] / self.scale[: self._inputs])
            return {parameter: step, offset: offset.once(-step @ self.centre[: self._inputs])}
        return {parameter: step}

    def adapt(self, summary: Summary) -> None:
        super().adapt(summary)
        if not self.regressors or self.constrained("weights").unset:
            self.constrained(self.offset_name).suggest(summary.centre[self.child])
        self.constrained("covariance").suggest(summary.scale[self.child].square().diag())

    def concerns(self, statistics: Sufficient) -> list[str]:
        name, visited = self.child.name, statistics.count > UNVISITED
        pooled = tsqr([statistics.root.flatten(0, 1)[:, [0, *range(-self.child.size, 0)]]])
        spread = pooled[1:, 1:].T / statistics.count.sum().clamp_min(UNVISITED).sqrt()
        if flat := self._channels_without(spread[None], 1e-14):
            return [
                f"In {name!r}, {flat} do not vary, or repeat each other. Leave the spare ones out."
            ]
        noise = self.coefficients()[2][visited] / self.scale[self._inputs :, None]
        if self.noise != "identity" and (flat := self._channels_without(noise, 2 * self.floor)):
            return [
                f"In {name!r}, the noise of {flat} fell to its floor: in some state they are "
                "predicted exactly, or there are too few steps. Use fewer states, more data or a "
                "higher `floor`."
            ]
        if (visited & (statistics.count < self._inputs)).any():
            return [
                f"A state of {name!r} has fewer steps than its {self._inputs} regressors, so the "
                f"ridge decides its weights for {_some(state_values(self.child))}. Use fewer "
                "states."
            ]
        return []

    def _factor(self, pattern: Pattern) -> Factor:
        table = super()._factor(pattern)
        assert isinstance(table, Table)
        return replace(table, quick=QuickNormal(self, pattern)) if self.normal else table

    def _potential(self, pattern: Pattern, rows: Rows, shared: bool) -> Potential:
        return Switching(self, pattern, rows)

    def _log_radial(self, distances: Tensor, channels: Any, state: Tensor) -> Tensor:
        return (distances + channels * math.log(2 * math.pi)) / -2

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

    def _with_ridge(self, root: Tensor) -> Tensor:
        """The statistics with one faint row for each regressor, which is what the prior says."""
        rows = math.sqrt(self.ridge) * torch.eye(root.shape[-1], **like(root))[1 : 1 + self._inputs]
        return torch.cat([root, rows.expand(len(root), -1, -1)], -2)

    def _fit_mean(self, root: Tensor, visited: Tensor, weights_too: bool = True) -> Tensor:
        """Least squares for the change of whichever of the offset and the weights may move.
        Returns what it leaves of the rows of `root`: their standardised residuals."""
        if self._has_frozen_entries():
            return self._fit_free_entries(root, visited, weights_too)
        with parameters_fixed():
            split, (offset, weights, _) = self._inputs, self.coefficients()
            residuals = root @ self._residual_map().mT
        fit_offset = self.constrained(self.offset_name).solvable
        fit_weights = weights_too and split > 0 and self.constrained("weights").solvable
        ones, inputs = root[..., :1], root[..., 1 : 1 + split]
        if not fit_offset:
            inputs = inputs + ones * (self.centre / self.scale)[:split]
        columns = [*[ones] * fit_offset, *[inputs] * fit_weights]
        if not columns:
            return residuals
        triangle = tsqr([joined := torch.cat([*columns, residuals], -1)])
        free = triangle.shape[-1] - self.child.size
        change = torch.linalg.solve_triangular(
            triangle[:, :free, :free], triangle[:, :free, free:], upper=True
        ).mT
        solved = visited & change.sum((1, 2)).isfinite()
        change = torch.where(solved[:, None, None], change, 0.0)
        residuals, change = (
            residuals - joined[..., :free] @ change.mT,
            change * self.scale[split:, None],
        )
        if fit_weights:
            step = change[..., -split:] / self.scale[:split]
            self._assign("weights", weights + step)
            offset = offset - step @ self.centre[:split]
        if fit_offset:
            self._assign(self.offset_name, offset + change[..., 0])
        return residuals

    def _fit_free_entries(self, root: Tensor, visited: Tensor, weights_too: bool) -> Tensor:
        """`_fit_mean` by generalised least squares, under the present noise, a state at a time."""
        split, (offset, weights, _) = self._inputs, self.coefficients()
        free = torch.zeros(*offset.shape, 1 + split, dtype=torch.bool, device=root.device)
        columns = slice(0, 1), slice(1, None)
        for each, where in zip(self._mean_parameters(), columns[: 1 + weights_too], strict=False):
            if self._solves(each):
                free[..., where] = each.learned.reshape(free[..., where].shape)
        whiten, change = self.whitening()[0], root.new_zeros(free.shape)
        for state in (visited & free.flatten(1).any(1)).nonzero()[:, 0]:
            basis = free_directions(free[state], (self.centre / self.scale)[:split])
            inputs, noise = root[state, :, : 1 + split], whiten[state, :, 1 + split :]
            slope = basis.T @ (noise.T @ whiten[state] @ root[state].T @ inputs).reshape(-1, 1)
            curvature = basis.T @ torch.kron(noise.T @ noise, inputs.T @ inputs) @ basis
            curvature.diagonal().mul_(1 + 1e-13)
            factor, singular = torch.linalg.cholesky_ex(curvature)
            if not singular:
                change[state] = (basis @ slope.cholesky_solve(factor)).view(free.shape[1:])
        change = change * self.scale[split:, None]
        step = change[..., 1:] / self.scale[:split] * free[..., 1:]
        moved = (
            offset + (change[..., 0] - step @ self.centre[:split]) * free[..., 0],
            weights + step,
        )
        for each, value in zip(self._mean_parameters(), moved, strict=False):
            if self._solves(each):
                each.assign(value.reshape(each.shape))
        return root @ self._residual_map().mT

    def _mean_parameters(self) -> list[Constrained]:
        """The offset, and the weights if there are regressors."""
        names = [self.offset_name, *["weights"] * bool(self.regressors)]
        return [self.constrained(name) for name in names]

    def _solves(self, parameter: Constrained) -> bool:
        """Whether `_fit_mean` sets this part of the mean."""
        small = self.child.size * (1 + self._inputs) <= MOST_TO_SOLVE
        return parameter.solvable or (parameter.separable and small)

    def _has_frozen_entries(self) -> bool:
        return any(each.frozen_entries and self._solves(each) for each in self._mean_parameters())

    def _fit_noise(self, residuals: Tensor, count: Tensor, visited: Tensor) -> None:
        """The likeliest covariance whose standardised eigenvalues respect the floor."""
        parameter, scale = self.constrained("covariance"), self.scale[self._inputs :, None]
        old = parameter.cholesky().reshape(len(count), len(scale), len(scale)) / scale
        if parameter.tied:
            residuals, old = residuals.flatten(0, 1)[None], old[:1]
            count, visited = count.sum()[None], visited.any()[None]
        residuals = residuals / count.clamp_min(UNVISITED).sqrt()[:, None, None]
        # A starting value below the floor lowers the floor, or the objective could fall.
        floor = torch.linalg.svdvals(old)[:, -1:].clamp_max(max(math.sqrt(self.floor), 1e-15))
        if parameter.diagonal:
            factor = residuals.norm(dim=1).maximum(floor).diag_embed()
        else:
            _, deviations, axes = torch.linalg.svd(residuals, full_matrices=False)
            factor = tsqr([deviations.maximum(floor)[..., None] * axes]).mT
            factor = factor * factor.diagonal(dim1=1, dim2=2).sign()[:, None]
        parameter.assign_cholesky(torch.where(visited[:, None, None], factor, old) * scale)

    def _assign(self, name: str, flat: Tensor) -> None:
        self.constrained(name).assign(flat.reshape(self.constrained(name).shape))

    def _channels_without(self, factors: Tensor, variance: float) -> str:
        """The channels that take part in a direction of less `variance`, for a message."""
        axes, deviations, _ = torch.linalg.svd(factors)
        share = (axes.square() * (deviations.square() < variance)[:, None]).sum(-1)
        involved = (share > 0.5 / self.child.size).any(0).tolist()
        labels = [c for c, hit in zip(state_values(self.child), involved, strict=True) if hit]
        return _some(labels) if labels else ""


def _some(channels: list) -> str:
    more = f" and {len(channels) - 6} more" if len(channels) > 6 else ""
    return f"the channels {channels[:6]}{more}"
