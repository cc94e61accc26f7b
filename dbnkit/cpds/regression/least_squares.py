"""The M-step of a regression, and what a fit or a standard error needs to know of it."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from dbnkit.cpds.base import Summary
from dbnkit.cpds.parameters.constrained import Constrained
from dbnkit.cpds.parameters.predictor import free_directions
from dbnkit.cpds.parametrised import parameters_fixed
from dbnkit.cpds.regression.base import Regression
from dbnkit.cpds.regression.densities import Sufficient
from dbnkit.cpds.regression.tsqr import tsqr
from dbnkit.cpds.special import like
from dbnkit.network.variables import state_values

UNVISITED = 1e-10
# Frozen entries join a state's channels into one system of equations. With more coefficients than
# this, L-BFGS takes over.
MOST_TO_SOLVE = 1500


class LeastSquares(Regression):
    """A regression that is fitted in closed form: first the mean, and then the noise.

    The M-step is solved on standardised channels, so the ridge and the variance floor are
    relative to each channel's scale. The ridge is a prior and the floor a constraint, which is
    why neither can lower EM's objective.
    """

    _closed_form = True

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
