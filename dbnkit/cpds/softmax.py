"""Multinomial logistic regression: switching that continuous values drive."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.base import CPD
from dbnkit.cpds.filtered import Recurrence
from dbnkit.cpds.parameters.constrained import Constrained, Logits
from dbnkit.cpds.parameters.predictor import free_directions
from dbnkit.cpds.potentials import flat_state
from dbnkit.cpds.samplers import Callback, Logistic
from dbnkit.cpds.special import like, log_stationary
from dbnkit.errors import DeclarationError
from dbnkit.network.factors import Factor, Pattern
from dbnkit.network.variables import Discrete, Given, Ref, non_negative

# Newton's method costs the square of the number of coefficients. Above this, L-BFGS takes over.
MOST_FOR_NEWTON = 400


class Softmax(CPD):
    """p(child | parents) = softmax(`bias[s]` + x @ `weights[s]`).

    Here s is the state of the discrete parents, and x joins the channels of the continuous ones,
    in the order of `given`. Only the differences between the child's states matter. To read the
    coefficients against a reference state, and to get their standard errors, freeze that state's.

    Args:
        child: A discrete variable.
        given: Discrete and continuous parents, at any lags. A hidden continuous one must be of
            an earlier step.
        weights: `[*discrete parents, channels, states]`.
        bias: `[*discrete parents, states]`.
        initial: `[*same-step discrete parents, states]`, for the first steps. "stationary" starts
            from the stationary law of the first step's transition matrix. The parents must then
            be `child.prev` and variables of the same step.
        ridge: The precision of a normal prior on the coefficients of the standardised channels.
            It keeps the fit finite where the states can be told apart perfectly.
    """

    _child_type = (Discrete,)

    def __init__(
        self,
        child: Discrete,
        given: Given,
        weights: Any = None,
        bias: Any = None,
        initial: Any = None,
        *,
        ridge: float = 1e-4,
    ) -> None:
        stationary = isinstance(initial, str)
        super().__init__(child, given, None if stationary else initial)
        self.ridge = non_negative(ridge, self._title("ridge"))
        for name, event, value in (
            ("weights", (len(self.centre), child.states), weights),
            ("bias", (child.states,), bias),
        ):
            default = torch.zeros(self._check_size(*event))
            self.declare(name, Logits(self._title(name), self.parent_shape, default), value)
        if stationary:
            self.opening = StationarySoftmax(self, initial)

    def log_prob(self, value: Tensor, *parents: Tensor) -> Tensor:
        weights, bias = self._standardised()
        paired = list(zip(self.parents, parents, strict=True))
        state = tuple(each for ref, each in paired if not ref.continuous)
        logits = bias[state]
        if channels := [each for ref, each in paired if ref.continuous]:
            inputs = (torch.cat(channels, -1) - self.centre) / self.scale
            logits = logits + torch.einsum("...c,...ck->...k", inputs, weights[state])
        return _select(logits.log_softmax(-1), value)

    def log_prior(self) -> Tensor:
        weights, bias = self._standardised()
        return -self.ridge / 2 * (weights.square().sum() + bias.square().sum())

    def maximize(self, statistics: Any) -> None:
        """Newton's method for each state of the discrete parents, in standardised coordinates."""
        if self.unsolved():
            return
        weights, bias = self._standardised()
        every = torch.cat([bias[..., None], weights.mT], -1).reshape(
            -1, self.child.size, 1 + len(self.centre)
        )
        free = self.constrained("bias").learned[..., None], self.constrained("weights").learned.mT
        movable = torch.cat(free, -1).reshape(every.shape)
        for state, cases in self._cases(statistics).items():
            inputs, counts = (torch.cat(parts, -1) for parts in zip(*cases, strict=True))
            if movable[state].any():
                basis = free_directions(movable[state], self.centre / self.scale)
                every[state] = _logistic_regression(inputs, counts, every[state], basis, self.ridge)
        weights = (every[..., 1:] / self.scale).mT
        for name, value in (("weights", weights), ("bias", every[..., 0] - self.centre @ weights)):
            if (parameter := self.constrained(name)).raw.requires_grad:
                parameter.assign(value.reshape(parameter.shape))

    def unsolved(self) -> list[torch.nn.Parameter]:
        small = self.child.size * (1 + len(self.centre)) <= MOST_FOR_NEWTON
        apart = all(each.separable or not each.raw.requires_grad for each in self.slots.values())
        return [] if small and apart else self.own_parameters()

    def natural_step(self, parameter: Constrained, step: Tensor) -> dict[Constrained, Tensor]:
        bias = self.constrained("bias")
        if parameter is not self.constrained("weights"):
            return {parameter: step}
        step = step / self.scale[:, None]  # a weight turns about its channel's mean
        return {parameter: step, bias: bias.once(-self.centre @ step)}

    def _cases(self, statistics: Any) -> dict[int, list[tuple[Tensor, Tensor]]]:
        """For each flat state of the parents, some parts of its regression: standardised inputs
        `[1 + channels, n]`, and the expected counts `[states, n]` of the child."""
        found, size = defaultdict(list), self.child.size
        for posterior, value, parents in statistics:
            paired, steps = list(zip(self.parents, parents, strict=True)), posterior.shape[-1]
            channels = [each.T for ref, each in paired if ref.continuous]
            inputs = torch.cat([posterior.new_ones(1, steps), *channels])
            inputs[1:].sub_(self.centre[:, None]).div_(self.scale[:, None])
            discrete = [each for ref, each in paired if not ref.continuous]
            state = flat_state(discrete, self.parent_shape, value.new_zeros(1))
            if value.ndim == 1:  # the child is observed
                posterior = posterior.unsqueeze(-2) * (
                    torch.arange(size, **like(value))[:, None] == value
                )
            state = state.reshape(-1, state.shape[-1])
            for states, counts in zip(state, posterior.reshape(-1, size, steps), strict=True):
                for each in states.unique().tolist():
                    chosen = states == each if len(states) > 1 else slice(None)
                    found[each].append((inputs[:, chosen], counts[:, chosen]))
        return found

    def logit_coefficients(self) -> tuple[Tensor, Tensor]:
        """The bias, `[S, states]`, and the weights, `[S, states, channels]`, for S flat states."""
        bias = self.constrained("bias")().reshape(-1, self.child.size)
        weights = self.constrained("weights")().reshape(
            len(bias), len(self.centre), self.child.size
        )
        return bias, weights.mT

    def kalman_selectors(self) -> list[Ref]:
        plain = type(self).log_prob is Softmax.log_prob
        return (
            []
            if plain and all(lag for _, lag in self.hidden_continuous)
            else super().kalman_selectors()
        )

    def _factor(self, pattern: Pattern) -> Factor:
        return (
            Recurrence.table(self, pattern) if self.hidden_continuous else super()._factor(pattern)
        )

    def _sampler(self) -> Logistic:
        return Logistic(self.parents, *self.logit_coefficients())

    def _standardised(self) -> tuple[Tensor, Tensor]:
        weights = self.constrained("weights")()
        return weights * self.scale[:, None], self.constrained("bias")() + self.centre @ weights


class StationarySoftmax(CPD):
    """The start of a chain that has been running for ever with its other parents as they are at
    the first step. It shares the chain's coefficients."""

    def __init__(self, chain: Softmax, keyword: str) -> None:
        child, others = chain.child, [ref for ref in chain.given if not ref.lag]
        if keyword != "stationary" or set(chain.given) - set(others) != {child.prev}:
            raise DeclarationError(
                f'`initial` of {child.name!r} must be an array. It may be "stationary" only if '
                "the child's last value is its one lagged parent."
            )
        super().__init__(child, others)
        self._axis = [ref for ref in chain.given if not ref.continuous].index(child.prev)
        for name, parameter in chain.slots.items():
            self.slots[name] = parameter
            chain.constrained(name).shared = True

    def log_prob(self, value: Tensor, *parents: Tensor) -> Tensor:
        return _select(self._log_probs(*parents), value)

    def locate(self, name: str) -> None:
        return None

    def _sampler(self) -> Callback:
        return Callback.of_states(self.parents, self._log_probs)

    def _log_probs(self, *parents: Tensor) -> Tensor:
        paired = list(zip(self.parents, parents, strict=True))
        state = tuple(value for ref, value in paired if not ref.continuous)
        logits = self.constrained("bias")().movedim(self._axis, -2)[state]
        if channels := [value for ref, value in paired if ref.continuous]:
            weights = self.constrained("weights")().movedim(self._axis, -3)[state]
            logits = logits + torch.einsum("...c,...jck->...jk", torch.cat(channels, -1), weights)
        return log_stationary(logits.softmax(-1))


def _logistic_regression(
    inputs: Tensor, counts: Tensor, start: Tensor, basis: Tensor, ridge: float
) -> Tensor:
    """The `[K, C]` coefficients that best explain `counts` `[K, n]` by `inputs` `[C, n]`, among
    those that differ from `start` by a combination of the columns of `basis`."""

    def score(coefficients: Tensor) -> tuple[float, Tensor]:
        logs = (coefficients @ inputs).log_softmax(0)
        return float((counts * logs).sum() - ridge / 2 * coefficients.square().sum()), logs

    point, totals, factor = start, counts.sum(0), None
    (value, logs), enough, last_gain = score(start), 1e-11 * (float(totals.sum()) + 1e-9), math.inf
    for _ in range(30):
        probs = logs.exp()
        slope = basis.T @ ((counts - totals * probs) @ inputs.T - ridge * point).view(-1, 1)
        # The curvature is the costly part, so it is kept for as long as the gains shrink fast.
        if factor is None or float(slope.T @ slope.cholesky_solve(factor)) > last_gain / 20:
            curvature = _curvature(inputs, probs, totals, ridge)
            factor = torch.linalg.cholesky_ex(basis.T @ curvature @ basis).L
        step = slope.cholesky_solve(factor)
        if not (last_gain := float(slope.T @ step)) > enough:
            break
        for length in 0.25 ** np.arange(20):
            if (found := score(trial := point + length * (basis @ step).view_as(point)))[0] > value:
                point, (value, logs) = trial, found
                break
        else:
            break
    return point


def _curvature(inputs: Tensor, probs: Tensor, totals: Tensor, ridge: float) -> Tensor:
    """Minus the Hessian, with a little damping."""
    states, channels = len(probs), len(inputs)
    curvature = inputs.new_zeros(states * channels, states * channels)
    blocks = curvature.view(states, channels, states, channels).diagonal(dim1=0, dim2=2)
    for x, p, n in zip(*(each.split(8192, -1) for each in (inputs, probs, totals)), strict=True):
        weighted = (each := (p[:, None] * x).flatten(0, 1)) * n
        curvature.addmm_(weighted, each.T, alpha=-1)
        blocks += (weighted @ x.T).view(states, channels, channels).permute(1, 2, 0)
    curvature.diagonal().add_(ridge + 1e-12 * (inputs.square() @ totals).max() + 1e-300)
    return curvature


def _select(log_probs: Tensor, value: Tensor) -> Tensor:
    """The entries of `[..., states]` at `value`, which broadcasts against `[...]`."""
    shape = torch.broadcast_shapes(log_probs.shape[:-1], value.shape)
    return log_probs.expand(*shape, -1).gather(-1, value.expand(shape)[..., None])[..., 0]
