"""A linear predictor for each state of the parents, and Newton's method for its coefficients.

A case depends on the coefficients only through eta = offset + weights @ x. So autograd need only
differentiate its log-probability by eta and by the few other parameters, and the chain rule does
the rest, as in iteratively reweighted least squares. It all happens on standardised inputs, whose
level and units therefore do not matter.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from dbnkit.cpds.parameters.ascent import uphill
from dbnkit.cpds.parameters.constrained import Constrained
from dbnkit.cpds.special import like

MOST_STEPS, LONGEST_STEP = 50, 3.0


class Examples(NamedTuple):
    """n weighted cases of one flat `state` of the parents, for D independent outputs.

    Attributes:
        inputs: `[n, C]`, standardised.
        weights: `[n, D]`.
        log_prob: From `Predictor.arguments` to the cases' log-probabilities. All are `[n, D]`.
    """

    state: int
    inputs: Tensor
    weights: Tensor
    log_prob: Callable[..., Tensor]


@dataclass(frozen=True)
class Predictor:
    """eta = `offset[s]` + `weights[s]` @ x, with the `others` of the same distribution.

    Each parameter enters in its unconstrained form: a positive offset, for one, as its log.

    Attributes:
        offset: `[*parents, D]`, or `[*parents]` for one output.
        weights: Like `offset`, with a last axis for the C inputs.
        others: Like `offset`, each with the highest value that it may take.
        centre, scale: `[C]`, those of the inputs.
        ridge: The precision of a normal prior on the weights of the standardised inputs.
    """

    offset: Constrained
    weights: Constrained
    others: dict[Constrained, float]
    centre: Tensor
    scale: Tensor
    ridge: float

    def standardise(self, inputs: Tensor) -> Tensor:
        """An input that is NaN counts as its mean."""
        return ((inputs - self.centre) / self.scale).nan_to_num()

    def coefficients(self) -> Tensor:
        """`[S, D, P]`: the offset and the weights for standardised inputs, and then the others."""
        offset, weights, *others = (each.unconstrained() for each in self._parameters)
        return self._joined([offset + weights @ self.centre, weights * self.scale, *others])

    def arguments(self, coefficients: Tensor, inputs: Tensor) -> list[Tensor]:
        """eta and the others, `[..., D]`, from `[..., D, P]` and standardised `[..., C]`."""
        end = 1 + len(self.centre)
        slopes = torch.einsum("...dc,...c->...d", coefficients[..., 1:end], inputs)
        return [coefficients[..., 0] + slopes, *coefficients[..., end:].unbind(-1)]

    def log_prior(self) -> Tensor:
        return -self.ridge / 2 * (self.weights() * self.scale).square().sum()

    def natural_step(self, parameter: Constrained, step: Tensor) -> dict[Constrained, Tensor]:
        if parameter is not self.weights:
            return {parameter: step}
        step = step / self.scale  # a weight turns about its input's mean
        return {parameter: step, self.offset: self.offset.once(-step @ self.centre)}

    def at_limits(self) -> dict[Constrained, Tensor]:
        return {p: p.once(p()) >= top * (1 - 1e-9) for p, top in self.others.items()}

    @property
    def solvable(self) -> bool:
        """Whether `maximize` applies. It knows nothing of other CPDs that share a parameter."""
        return not any(each.shared and each.raw.requires_grad for each in self._parameters)

    def maximize(self, examples: list[Examples]) -> None:
        """Newton's method, for all states and outputs side by side. A tie joins the states."""
        point, learned = self.coefficients(), [each.learned for each in self._parameters]
        if learned[1].any() and not self.weights().any():
            # The level comes first, or the weights could wind themselves up in search of it.
            level = [learned[0], torch.zeros_like(learned[1]), *learned[2:]]
            point = self._climb(point, self._directions(level), examples)
        self._assign(self._climb(point, self._directions(learned), examples))

    def _climb(self, point: Tensor, basis: Tensor, examples: list[Examples]) -> Tensor:
        highest = self._highest()
        value, mass = self._score(point, examples), point.new_ones(point.shape[:2])
        for each in examples:
            mass[each.state] += each.weights.abs().sum(0)
        mass, pooled = self._pooled(mass), "" if self._tied else "s"

        def along_basis(vectors: Tensor) -> Tensor:
            return self._pooled(torch.einsum("sdpn,sdp->sdn", basis, vectors))

        for _ in range(MOST_STEPS):
            slope, curvature = self._derivatives(point, examples)
            slope = along_basis(slope)
            curvature = torch.einsum(f"sdpn,sdpm->{pooled}dnm", basis, curvature @ basis)
            free = (slope < 0) | (along_basis((point >= highest).double()) == 0)
            slope, curvature = slope * free, curvature * free[..., None] * free[..., None, :]
            step = torch.from_numpy(uphill(slope.cpu().numpy(), curvature.cpu().numpy())).to(slope)
            length = (LONGEST_STEP / step.abs().amax(-1)).clamp_max(1)
            length *= (slope * step).sum(-1) > 1e-13 * mass
            step, before = (basis @ step[..., None])[..., 0], value
            while (length > 1e-12).any():
                trial = (point + length[..., None] * step).minimum(highest.maximum(point))
                better = (found := self._score(trial, examples)) > value
                point, value = trial.where(better[..., None], point), found.where(better, value)
                length *= ~better * ((slope.abs().sum(-1) * length > 1e-13 * mass) / 4)
            # What is left after a small gain is about its square, and can wait for the next turn.
            if not (value - before > 1e-3 * mass).any():
                break
        return point

    @property
    def _parameters(self) -> list[Constrained]:
        return [self.offset, self.weights, *self.others]

    @property
    def _tied(self) -> bool:
        return any(each.tied and each.raw.requires_grad for each in self._parameters)

    def _pooled(self, values: Tensor) -> Tensor:
        return values.sum(0, keepdim=True) if self._tied else values

    def _joined(self, parts: list[Tensor]) -> Tensor:
        """`[S, D, P]`, from one tensor like each parameter."""
        columns = [part if i == 1 else part[..., None] for i, part in enumerate(parts)]
        joined = torch.cat(columns, -1)
        return joined.reshape(math.prod(self.offset.batch), -1, joined.shape[-1])

    def _highest(self) -> Tensor:
        """`[P]`."""
        tops = (p.encode(self.centre.new_tensor([top])) for p, top in self.others.items())
        return torch.cat([self.centre.new_full((1 + len(self.centre),), math.inf), *tops])

    def _directions(self, learned: list[Tensor]) -> Tensor:
        """`[S, D, P, N]`: how each of N coordinates moves the `learned` coefficients, if at all."""
        free, end = self._joined(learned), 1 + len(self.centre)
        basis = free.double().diag_embed()
        # If the offset cannot follow it, a weight turns about its input's zero, not its mean.
        follows = free[..., :1] & (self.weights.tied or not self.offset.tied)
        basis[..., 0, 1:end] = (free[..., 1:end] & ~follows) * self.centre / self.scale
        if not self._tied:
            return basis
        tied = self._joined([torch.full_like(p.learned, p.tied) for p in self._parameters])[:, 0]
        column = torch.arange(tied.numel(), device=tied.device).view_as(tied)
        return (
            basis @ torch.eye(tied.numel(), **like(basis))[column[0].where(tied, column)][:, None]
        )

    def _score(self, point: Tensor, examples: list[Examples]) -> Tensor:
        """`[S, D]`, or `[1, D]` under a tie."""
        total = -self.ridge / 2 * point[..., 1 : 1 + len(self.centre)].square().sum(-1)
        for state, inputs, weights, log_prob in examples:
            logs = log_prob(*self.arguments(point[state], inputs))
            total[state] += (weights * logs.where(weights != 0, 0.0)).sum(0)
        return self._pooled(total)

    def _derivatives(self, point: Tensor, examples: list[Examples]) -> tuple[Tensor, Tensor]:
        """The gradient, `[S, D, P]`, and the Hessian, `[S, D, P, P]`."""
        end = 1 + len(self.centre)
        precision = torch.zeros_like(point)
        precision[..., 1:end] = self.ridge
        slope, curvature = -precision * point, -precision.diag_embed()
        places = [slice(end), *(slice(i, i + 1) for i in range(end, point.shape[-1]))]
        for state, inputs, weights, log_prob in examples:
            ones = torch.ones_like(weights[:, :1])
            designs = [torch.cat([ones, inputs], 1), *[ones] * len(self.others)]
            firsts, seconds = _by_case(log_prob, weights, self.arguments(point[state], inputs))
            for i, (rows, x) in enumerate(zip(places, designs, strict=True)):
                slope[state, :, rows] += firsts[i].T @ x
                for second, columns, other in zip(seconds[i], places, designs, strict=True):
                    curvature[state, :, rows, columns] += (second.T[:, None] * x.T) @ other
        return slope.nan_to_num(0.0, 0.0, 0.0), curvature.nan_to_num(0.0, 0.0, 0.0)

    def _assign(self, point: Tensor) -> None:
        end = 1 + len(self.centre)
        weights = point[..., 1:end] / self.scale
        values = [point[..., 0] - weights @ self.centre, weights, *point[..., end:].unbind(-1)]
        for parameter, value in zip(self._parameters, values, strict=True):
            if parameter.raw.requires_grad:
                parameter.assign_unconstrained(value.reshape(parameter.shape))


def free_directions(free: Tensor, origin: Tensor) -> Tensor:
    """`[K x (1 + C), n]`: an orthonormal basis for the n coefficients that `free` marks.

    `free` is `[K, 1 + C]`: each of K outputs has an offset and then C weights, for standardised
    inputs whose zero in the data's own units lies at `-origin` `[C]`. A weight turns about the
    inputs' mean. But if the offset is frozen it turns about that zero, which moves the
    standardised offset too.
    """
    output, place = free.nonzero().unbind(1)
    column = torch.arange(len(output), device=free.device)
    directions = origin.new_zeros(*free.shape, len(column))
    directions[output, 0, column] = (
        torch.cat([origin.new_zeros(1), origin])[place] * ~free[output, 0]
    )
    directions[output, place, column] = 1.0
    return torch.linalg.qr(directions.flatten(0, 1)).Q


@torch.enable_grad()
def _by_case(
    log_prob: Callable[..., Tensor], weights: Tensor, arguments: list[Tensor]
) -> tuple[list[Tensor], list[tuple[Tensor, ...]]]:
    """Each weighted case's first and second derivatives by its own `arguments`."""
    own = [each.detach().expand_as(weights).clone().requires_grad_() for each in arguments]
    total = (weights * log_prob(*own)).sum()
    firsts = torch.autograd.grad(total, own, create_graph=True, materialize_grads=True)
    seconds = [
        torch.autograd.grad(each.sum(), own, retain_graph=True, materialize_grads=True)
        for each in firsts
    ]
    return [each.detach() for each in firsts], seconds
