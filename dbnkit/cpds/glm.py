"""Generalised linear models: counts, flags, amounts and angles that depend on covariates."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.base import CPD, Summary
from dbnkit.cpds.glm_families import FAMILIES
from dbnkit.cpds.parameters.constrained import Constant, Constrained, Scalar, as_tensor
from dbnkit.cpds.parameters.predictor import Examples, Predictor
from dbnkit.cpds.potentials import flat_state
from dbnkit.cpds.samplers import Callback
from dbnkit.errors import DataError, DeclarationError
from dbnkit.network.variables import Continuous, Discrete, Given, non_negative

# Newton's method takes the cases of a state in parts, of about this many values for each input.
PART_VALUES = 2**16


class GLM(CPD):
    """Each channel of the child follows a `family`, at eta = `bias[s]` + `weights[s]` @ x.

    Here s is the state of the discrete parents, and x joins the channels of the continuous ones,
    in the order of `given`. Given those, the child's channels are independent, and a missing one is
    left out exactly. A value that the family cannot take has probability 0.

    | `family` | Values | Distribution |
    |---|---|---|
    | `"poisson"` | 0, 1, 2, ... | The mean m is exp(eta) |
    | `"negative_binomial"` | 0, 1, 2, ... | The same m, with variance m + m² / `concentration` |
    | `"bernoulli"` | 0 or 1 | eta is the log-odds of 1 |
    | `"gamma"` | 0 or more | 0 with probability `zero`, or else mean m and shape `concentration` |
    | `"von_mises"` | Radians | The mean direction is eta, with `concentration` |

    Args:
        child: A continuous variable of D channels.
        given: Discrete and continuous parents, at any lags.
        family: One of the names above.
        weights: `[*discrete parents, D, channels of x]`.
        bias: `[*discrete parents, D]`.
        concentration: `[*discrete parents, D]`, or `[D]` for all states. A fit stops at a million.
        zero: Likewise. `zero=0` gives a plain gamma, for good.
        ridge: The precision of a normal prior on the weights of the standardised channels. It keeps
            the fit finite where the values can be predicted perfectly.
    """

    handles_missing = True
    _child_type = (Continuous,)

    def __init__(
        self,
        child: Continuous,
        given: Given,
        family: str,
        weights: Any = None,
        bias: Any = None,
        *,
        concentration: Any = None,
        zero: Any = None,
        ridge: float = 1e-4,
    ) -> None:
        if isinstance(child, Discrete):
            raise DeclarationError(
                f"The child of a GLM must be Continuous, also for counts and flags, and {child!r} "
                "is not. For a Discrete one, use Softmax."
            )
        super().__init__(child, given)
        if not isinstance(family, str) or family not in FAMILIES:
            raise DeclarationError(
                f"{self._title('family')} must be one of {tuple(FAMILIES)}, not {family!r}."
            )
        self.family, self.ridge = family, non_negative(ridge, self._title("ridge"))
        self._inputs, batch = len(self.centre) - child.channels, self.parent_shape
        shape = self._check_size(child.channels, 1 + self._inputs)[:-1]
        default = torch.zeros(*shape, self._inputs)
        self.declare("weights", Constrained(self._title("weights"), batch, default), weights)
        self.declare("bias", Scalar(self._title("bias"), batch, torch.zeros(shape)), bias)
        for name, value in {"concentration": concentration, "zero": zero}.items():
            title, extra = self._title(name), FAMILIES[family].extras.get(name)
            if extra is None and value is not None:
                raise DeclarationError(f"{title} has no use in the family {family!r}.")
            if name == "zero" and value is not None and not as_tensor(value, title).any():
                self.declare(name, Constant(title, batch, torch.zeros(child.channels), "zero=0"))
            elif extra:
                self.declare(
                    name, extra.kind(title, batch, torch.full(shape, extra.default)), value
                )

    def __repr__(self) -> str:
        family = f", {self.family!r}" if "family" in vars(self) else ""
        return f"{super().__repr__()[:-1]}{family})"

    def log_prob(self, value: Tensor, *parents: Tensor) -> Tensor:
        valid = FAMILIES[self.family].supports(value)
        logs = self._log_prob(value.where(valid, 1.0), *self._arguments_at(parents))
        return logs.where(valid, torch.where(value.isnan(), 0.0, -math.inf)).sum(-1)

    def log_cdf(self, value: Tensor, *parents: Tensor) -> Tensor:
        below, above = FAMILIES[self.family].tails(value.cpu().numpy(), **self._on_host(parents))
        with np.errstate(divide="ignore"):
            return torch.from_numpy(np.where(below < 0.5, np.log(below), np.log1p(-above))).to(
                value
            )

    def log_prior(self) -> Tensor:
        return self._predictor.log_prior()

    def maximize(self, statistics: Any) -> None:
        if self._predictor.solvable:
            self._predictor.maximize(list(self._examples(statistics)))

    def unsolved(self) -> list[torch.nn.Parameter]:
        return [] if self._predictor.solvable else self.own_parameters()

    def adapt(self, summary: Summary) -> None:
        super().adapt(summary)
        if not self.weights.any():
            self.constrained("bias").suggest(FAMILIES[self.family].link(summary.centre[self.child]))

    def at_limits(self) -> dict[Constrained, Tensor]:
        return self._predictor.at_limits()

    def natural_step(self, parameter: Constrained, step: Tensor) -> dict[Constrained, Tensor]:
        return self._predictor.natural_step(parameter, step)

    @property
    def _predictor(self) -> Predictor:
        extras = FAMILIES[self.family].extras.items()
        ceilings = {self.constrained(name): extra.ceiling for name, extra in extras}
        return Predictor(
            self.constrained("bias"),
            self.constrained("weights"),
            {each: top for each, top in ceilings.items() if not isinstance(each, Constant)},
            self.centre[: self._inputs],
            self.scale[: self._inputs],
            self.ridge,
        )

    def _state_and_inputs(self, given: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """From the values of `given`: the flat state of the discrete ones, `[...]`, and the joined
        channels of the continuous ones, `[..., channels]`."""
        paired, zero = list(zip(self.given, given, strict=True)), self.centre.new_zeros(())
        states = [value for ref, value in paired if not ref.continuous]
        channels = [value for ref, value in paired if ref.continuous] or [zero.new_zeros(0)]
        leading = torch.broadcast_shapes(*(each.shape[:-1] for each in channels))
        inputs = torch.cat([each.expand(*leading, -1) for each in channels], -1)
        return flat_state(states, self.parent_shape, zero.long()), inputs

    def _arguments_at(self, parents: tuple[Tensor, ...]) -> list[Tensor]:
        predictor, (state, inputs) = self._predictor, self._state_and_inputs(parents)
        return predictor.arguments(predictor.coefficients()[state], predictor.standardise(inputs))

    def _extras(self, eta: Tensor, *free: Tensor) -> dict[str, Tensor]:
        """The family's further parameters, from the unconstrained forms of those that have one."""
        found, forms = {}, iter(free)
        for name, extra in FAMILIES[self.family].extras.items():
            if isinstance(parameter := self.constrained(name), Constant):
                found[name] = eta.new_zeros(())
            else:
                found[name] = parameter.decode(next(forms)).clamp_max(extra.ceiling)
        return found

    def _log_prob(self, value: Tensor, eta: Tensor, *free: Tensor) -> Tensor:
        return FAMILIES[self.family].log_prob(value, eta, **self._extras(eta, *free))

    def _on_host(self, parents: tuple[Tensor, ...]) -> dict[str, np.ndarray]:
        eta, *free = self._arguments_at(parents)
        return {k: x.numpy(force=True) for k, x in {"eta": eta, **self._extras(eta, *free)}.items()}

    def _examples(self, statistics: Any) -> Iterator[Examples]:
        """The cases by state of the parents. A missing or impossible value gets no weight."""
        found, predictor = defaultdict(list), self._predictor
        for posterior, value, parents in statistics:
            if not (steps := len(value)):
                continue
            state, inputs = self._state_and_inputs(parents)
            valid, inputs = FAMILIES[self.family].supports(value), predictor.standardise(inputs)
            cases = inputs.expand(steps, -1), valid, value.where(valid, 1.0)
            state = state.expand_as(posterior).reshape(-1, steps)
            for states, weights in zip(state, posterior.reshape(-1, steps), strict=True):
                for each in states.unique().tolist():
                    chosen = (states == each) & (weights > 0)
                    found[each].append([x[chosen] for x in (weights, *cases)])
        for each, parts in found.items():
            size = 1 + PART_VALUES // self.child.size
            columns = (torch.cat(column).split(size) for column in zip(*parts, strict=True))
            for weights, inputs, valid, value in zip(*columns, strict=True):
                yield Examples(
                    each, inputs, weights[:, None] * valid, partial(self._log_prob, value)
                )

    def _sampler(self) -> Callback:
        return Callback(self.parents, self._draw)

    def _draw(self, uniforms: Tensor, *parents: Tensor) -> Tensor:
        rng, shape = np.random.default_rng(int(uniforms.flatten()[0] * 2**53)), uniforms.shape
        arguments = self._on_host(parents)
        arguments["eta"] = eta = np.broadcast_to(arguments["eta"], (*shape, self.child.size))
        try:
            drawn = FAMILIES[self.family].draw(rng, **arguments)
        except ValueError:
            raise DataError(
                f"{self!r} cannot be sampled: its linear predictor reached {eta.max():.3g}. Check "
                "the units of its parents, and that feedback does not make it explode."
            ) from None
        return torch.from_numpy(drawn).to(self.centre)
