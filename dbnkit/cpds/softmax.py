"""Multinomial logistic regression: switching that continuous values drive."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from dbnkit.cpds.ascent import ascend
from dbnkit.cpds.base import CPD, Given, non_negative
from dbnkit.cpds.samplers import Logistic
from dbnkit.cpds.slots import Slot
from dbnkit.cpds.terms import weighted_sum
from dbnkit.network.variables import Discrete


class Softmax(CPD):
    """p(child | parents) = softmax(`bias[s]` + x @ `weights[s]`).

    Here s is the state of the discrete parents, and x joins the channels of the continuous ones,
    in the order of `given`.

    Args:
        child: A discrete variable.
        given: Discrete and continuous parents, at any lags.
        weights: `[*discrete parents, channels, states]`.
        bias: `[*discrete parents, states]`.
        initial: `[*same-step discrete parents, states]`, for the first steps.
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
        super().__init__(child, given, initial)
        self.ridge = non_negative(ridge, self._title("ridge"))
        for name, event, value in (
            ("weights", (len(self.centre), child.states), weights),
            ("bias", (child.states,), bias),
        ):
            default = torch.zeros(self._check_size(*event))
            self.declare(name, Slot(self._title(name), self.parent_shape, default), value)

    def log_prob(self, value: Tensor, *parents: Tensor) -> Tensor:
        return _select(self._log_probs(*self._standardised(), parents), value)

    def log_prior(self) -> Tensor:
        return self._penalty(*self._standardised())

    def maximize(self, statistics: Any) -> None:
        """Climb in standardised coordinates, where the channels' units do not slow it down."""
        if not all(slot.solvable for slot in self.slots.values()):
            return
        weights, bias = (part.clone().requires_grad_() for part in self._standardised())

        def objective() -> Tensor:
            fits = (
                weighted_sum(posterior, _select(self._log_probs(weights, bias, parents), value))
                for posterior, value, parents in statistics
            )
            return sum(fits, self._penalty(weights, bias))

        ascend(objective, [weights, bias])
        weights = weights / self.scale[:, None]
        self.slot("weights").assign(weights)
        self.slot("bias").assign(bias - self.centre @ weights)

    def unsolved(self) -> list[torch.nn.Parameter]:
        solved = all(slot.solvable for slot in self.slots.values())
        return [] if solved else self.own_parameters()

    def _sampler(self) -> Logistic:
        bias = self.slot("bias")().reshape(-1, self.child.size)
        weights = self.slot("weights")().reshape(len(bias), len(self.centre), self.child.size)
        return Logistic(self.parents, bias, weights.mT)

    def _standardised(self) -> tuple[Tensor, Tensor]:
        weights = self.slot("weights")()
        return weights * self.scale[:, None], self.slot("bias")() + self.centre @ weights

    def _penalty(self, weights: Tensor, bias: Tensor) -> Tensor:
        return -self.ridge / 2 * (weights.square().sum() + bias.square().sum())

    def _log_probs(self, weights: Tensor, bias: Tensor, parents: tuple[Tensor, ...]) -> Tensor:
        paired = list(zip(self.parents, parents, strict=True))
        state = tuple(value for ref, value in paired if not ref.continuous)
        logits = bias[state]
        if channels := [value for ref, value in paired if ref.continuous]:
            inputs = (torch.cat(channels, -1) - self.centre) / self.scale
            logits = logits + torch.einsum("...c,...ck->...k", inputs, weights[state])
        return logits.log_softmax(-1)


def _select(log_probs: Tensor, value: Tensor) -> Tensor:
    """The entries of `[..., states]` at `value`, which broadcasts against `[...]`."""
    shape = torch.broadcast_shapes(log_probs.shape[:-1], value.shape)
    return log_probs.expand(*shape, -1).gather(-1, value.expand(shape)[..., None])[..., 0]
