"""The base class of every CPD, the built-in ones and a user's own."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.guarded_names import GuardedNames
from dbnkit.cpds.parameters.constrained import Constrained
from dbnkit.cpds.parametrised import Parametrised
from dbnkit.cpds.potentials import Density, Potential, weighted_sum
from dbnkit.cpds.samplers import Callback, Sampler
from dbnkit.errors import DbnkitWarning, DeclarationError, TooLargeError
from dbnkit.network.factors import Factor, Gated, Pattern, Table, only_where
from dbnkit.network.observations import Rows
from dbnkit.network.variables import Continuous, Discrete, Given, Ref, Variable, as_refs

MAX_PARAMETERS = 2**27

# The names by which a user reaches the parameters of the first steps.
_INITIAL = {"initial": "probs", "initial_mean": "mean", "initial_covariance": "covariance"}


@dataclass(frozen=True)
class Summary:
    """The scale of the training data: channel means and deviations, and mean run lengths."""

    centre: dict[Variable, Tensor]
    scale: dict[Variable, Tensor]
    run_length: dict[Variable, float]
    sequences: float = 0.0


class CPD(GuardedNames):
    """The distribution of `child` given its parents: p(child | given).

    To write your own, subclass this, create `torch.nn.Parameter`s in `__init__`, and define
    `log_prob` and `sample`. EM then fits the parameters by gradient ascent. Override
    `statistics` and `maximize` if there is a closed form.

    While a lagged parent does not exist yet, a continuous child is conditioned on, and a
    discrete child follows the table `initial`, given its same-step discrete parents.

    Args:
        child: The variable that this CPD defines.
        given: Its parents: variables of the same step, `v.prev` or `v.lag(k)`.
        initial: `[*same-step discrete parents, states]`, for a discrete child with a lag.

    Attributes:
        parent_shape: The number of states of each discrete parent, in the order of `given`.
        handles_missing: Set it to true if `log_prob` leaves NaN channels of its value out.
            Otherwise a step with any channel missing is passed over.
    """

    handles_missing = False
    until: Variable | None = None
    _child_type: tuple[type[Variable], ...] = (Discrete, Continuous)
    _closed_form = False
    centre: Tensor
    scale: Tensor

    def __init__(self, child: Variable, given: Given = (), initial: Any = None) -> None:
        super().__init__()
        if not isinstance(child, self._child_type):
            kinds = " or ".join(kind.__name__ for kind in self._child_type)
            raise DeclarationError(
                f"The child of a {type(self).__name__} must be a {kinds}, and {child!r} is not."
            )
        self.child: Variable = child
        self.given = as_refs(child, given)
        self.parents = (*self.given, *self._implied_parents())
        self.order = max((ref.lag for ref in self.parents), default=0)
        self.parent_shape = tuple(ref.variable.size for ref in self.given if not ref.continuous)
        self._channels = _channel_slices((*self._implied_parents(), *self.given, Ref(child)))
        width = max((where.stop for where in self._channels.values()), default=0)
        self.register_buffer("centre", torch.zeros(width, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(width, dtype=torch.float64))
        self.opening = self._opening(initial)
        self._guards_names = self.is_custom

    def log_prob(self, value: Tensor, *parents: Tensor) -> Tensor:
        """log p(child = value | parents), with one argument for each parent in `given`.

        A discrete argument is an int64 tensor of states, `[...]`, and a continuous one is
        float64, `[..., channels]`. Their leading axes broadcast against each other, so index
        parameters with the discrete ones. The result has the broadcast shape `[...]`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_prob.")

    def sample(self, *parents: Tensor) -> Tensor:
        """Draw the child, `[n]` or `[n, channels]`, for parents `[n]` or `[n, channels]`.

        Use torch's default generator: the caller seeds it and puts it back. Without parents,
        return one draw.
        """
        sampler, values = self._sampler(), dict(zip(self.parents, parents, strict=True))
        shapes = (x.shape[: x.ndim - ref.continuous] for ref, x in values.items())
        noise = sampler.noise(*torch.broadcast_shapes((), *shapes)).to(self.centre.device)
        return sampler.draw(values.__getitem__, noise)

    def log_cdf(self, value: Tensor, *parents: Tensor) -> Tensor:
        """Optional, for exact residuals: log P(channel <= value | parents), `[..., channels]`.

        The arguments are as for `log_prob`, but `value` may lie between two possible values.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define log_cdf.")

    def statistics(self, weights: Tensor, value: Tensor, *parents: Tensor) -> Any:
        """Sum up weighted cases for `maximize`. Statistics of different data are joined by `+`.

        `value` and `parents` are as for `log_prob`, and `weights` `[...]` holds the posterior
        probability of each case. The default keeps the cases themselves.
        """
        return [(weights, value, parents)]

    def maximize(self, statistics: Any) -> None:
        """Set the parameters to their best values, in closed form. Gradients are off."""

    def log_prior(self) -> Tensor:
        """The log-density of the parameters, up to a constant. EM adds it to its objective."""
        return self.centre.new_zeros(())

    def __repr__(self) -> str:
        given = f" | {', '.join(map(repr, self.parents))}" if self.parents else ""
        return f"{type(self).__name__}({Ref(self.child)!r}{given})"

    # What follows serves the compiler and the learner, and is not part of the public interface.

    def factors(self, pattern: Pattern) -> list[Factor | Gated]:
        """This CPD's share of one step."""
        child = Ref(self.child)
        factors = (
            self.opening.factors(pattern) if self.opening and pattern.time < self.order else []
        )
        factors = [only_where(f, lambda rows: rows.time < self.order) for f in factors]
        needed = self.parents if pattern.is_latent(child) else pattern.axes(*self.parents)
        if all(ref.lag <= pattern.time for ref in needed):
            factors.append(only_where(self._factor(pattern), self._scored))
        return factors

    @property
    def is_custom(self) -> bool:
        """Whether it may run code that is not dbnkit's."""
        return not type(self).__module__.startswith("dbnkit.cpds.")

    @property
    def hidden_continuous(self) -> list[Ref]:
        """Those among its parents and its child."""
        return [r for r in (*self.parents, Ref(self.child)) if r.continuous and r.variable.hidden]

    def kalman_selectors(self) -> list[Ref]:
        """The discrete parents that select its matrices in a Kalman filter, if it can have one."""
        raise DeclarationError(
            f"{self!r} involves {self.hidden_continuous[0].variable.name!r}, which is hidden and "
            "continuous. A Kalman filter can integrate that out only through a Gaussian, a "
            "LinearGaussian or a VARGaussian, or a Softmax of its earlier values. Use one of "
            "those, or make the variable Discrete or observed."
        )

    def sampler(self, time: int, steps: int) -> Sampler:
        """What draws the child at `time`, in a simulation of at most so many `steps`."""
        if self.opening and time < self.order:
            return self.opening.sampler(time, steps)
        if type(self).sample is CPD.sample:
            return self._sampler()

        def own(uniforms: Tensor, *parents: Tensor) -> Tensor:  # which makes its own noise
            return (
                self.sample(*parents) if parents else torch.stack([self.sample() for _ in uniforms])
            )

        return Callback(self.parents, own)

    def expected_log_prob(self, statistics: Any) -> Tensor:
        """The part of EM's lower bound that depends on the parameters."""
        potentials = [weighted_sum(w, self.log_prob(x, *parents)) for w, x, parents in statistics]
        return torch.stack(potentials).sum()

    def unsolved(self) -> list[torch.nn.Parameter]:
        """The learnable parameters that `maximize` leaves to gradient ascent."""
        if type(self).maximize is CPD.maximize:
            return self.own_parameters()
        declared = [module for module in self._own_modules() if isinstance(module, Constrained)]
        return [
            parameter.raw
            for parameter in declared
            if parameter.raw.requires_grad and not parameter.solvable
        ]

    def own_parameters(self) -> list[torch.nn.Parameter]:
        """The learnable parameters, without those of `initial`."""
        found = (p for module in self._own_modules() for p in module.parameters(recurse=False))
        return [parameter for parameter in found if parameter.requires_grad]

    def parameters_by_name(self) -> dict[str, Constrained | torch.nn.Parameter]:
        """Every parameter, under the name by which a user reads it."""
        owners = [module for module in self._own_modules() if isinstance(module, Parametrised)]
        names = [*(name for owner in owners for name in owner.slots), *_INITIAL]
        names.sort(key=lambda name: name == "covariance")  # after the mean, as in a textbook
        declared = {name: found for name in names if (found := self._find(name))}
        return {**declared, **self.plain_parameters()}

    def adapt(self, summary: Summary) -> None:
        """Take note of the training data's scale, before a fit."""
        for name in {"centre", "scale"} - self._taken:
            for ref, where in self._channels.items():
                getattr(self, name)[where] = getattr(summary, name)[ref.variable]

    def concerns(self, statistics: Any) -> list[str]:
        """What a user should be warned of after a fit."""
        return []

    def diagnostics(self) -> dict[str, Tensor]:
        """Figures for the report of a fit."""
        return {}

    def at_limits(self) -> dict[Constrained, Tensor]:
        """For some parameters, a mask like `raw` of the entries that a floor or a ceiling stops."""
        return {}

    def redundant(self) -> int:
        """How many of its parameters' degrees of freedom can have no effect on any likelihood."""
        return 0

    def natural_step(self, parameter: Constrained, step: Tensor) -> dict[Constrained, Tensor]:
        """The changes of `raw` that move a parameter by `step`, in units that the data's own units
        and level do not affect, and in which one observation carries about 1 of information."""
        return {parameter: step}

    def read_regressor(self, ref: Ref, rows: Rows) -> Tensor:
        """A continuous parent, `[steps, channels]`. A gap takes the last value seen in its
        sequence, and the training mean before any was."""
        values = rows.read(ref, rows.data.carried)
        if not (rows.data.gappy(ref.variable) and np.isnan(values).any()):
            return rows.tensor(values)
        gaps = rows.tensor(np.isnan(values))
        return torch.where(gaps, self.stand_in(ref), rows.tensor(values))

    def stand_in(self, ref: Ref) -> Tensor:
        """What replaces a parent that has no value yet: its training mean, or its first state."""
        if ref.continuous:
            return self.centre[self._channels[ref]]
        return self.centre.new_zeros((), dtype=torch.int64)

    def locate(self, name: str) -> tuple[Parametrised, str] | None:
        opening = self._modules.get("opening")
        if name in _INITIAL and isinstance(opening, CPD):
            return opening.locate(_INITIAL[name])
        return super().locate(name)

    def _check_entries_can_be_frozen(self, path: str) -> None:
        if type(self).maximize is not CPD.maximize:
            raise DeclarationError(
                f"Single entries of `{path}` cannot be frozen, because the `maximize` of {self!r} "
                "would not know of them. Keep them fixed there, or leave out `statistics` and "
                "`maximize` to have it fitted by gradient ascent."
            )

    def _sampler(self) -> Sampler:
        raise NotImplementedError(f"{type(self).__name__} must define sample.")

    def _implied_parents(self) -> tuple[Ref, ...]:
        return ()

    def _opening(self, initial: Any) -> CPD | None:
        """The CPD of a discrete child's first steps."""
        from dbnkit.cpds.categorical import Initial

        if self.order and isinstance(self.child, Discrete):
            return Initial(self.child, self._same_step_parents(), initial)
        if initial is not None:
            raise DeclarationError(
                f"`initial` has no use for {self.child.name!r}: it serves the first steps of a "
                "discrete child with a lagged parent. Leave it out."
            )
        return None

    def _same_step_parents(self) -> list[Ref]:
        return [ref for ref in self.given if not ref.lag and not ref.continuous]

    def _factor(self, pattern: Pattern) -> Factor:
        family = (*self.parents, Ref(self.child))
        axes = pattern.axes(*family)
        shared = len(axes) == len(family)
        return Table(
            "p", self.child, axes, lambda rows: self._potential(pattern, rows, shared), shared
        )

    def _potential(self, pattern: Pattern, rows: Rows, shared: bool) -> Potential:
        return Density(self, pattern, rows, shared)

    def _scored(self, rows: Rows) -> np.ndarray:
        """Which steps have all their parents, and a value to score."""
        scored = rows.time >= self.order if self.order else np.ones(len(rows.steps), bool)
        if isinstance(self.child, Continuous) and rows.data.gappy(self.child):
            missing = np.isnan(rows.read(Ref(self.child)))
            scored &= ~missing.all(axis=1)
            if not self.handles_missing and missing[scored].any():
                scored &= ~missing.any(axis=1)
                warnings.warn(
                    f"{self!r} cannot leave out single channels, so steps with any channel "
                    "missing are passed over. See CPD.handles_missing.",
                    DbnkitWarning,
                    stacklevel=2,
                )
        return scored

    def _own_modules(self) -> list[torch.nn.Module]:
        parts = [module for name, module in self.named_children() if name != "opening"]
        return [self, *(module for part in parts for module in part.modules())]

    def _title(self, parameter: str) -> str:
        return f"`{parameter}` of {self.child.name!r}"

    def _check_size(self, *event: int) -> tuple[int, ...]:
        """The shape of a parameter with this `event` shape, if it is not too large."""
        shape = (*self.parent_shape, *event)
        if np.prod(shape, dtype=float) > MAX_PARAMETERS:
            raise TooLargeError(
                f"{self!r} needs a table of shape {list(shape)}; the limit is {MAX_PARAMETERS:,} "
                "entries. Use fewer parents or states."
            )
        return shape

    def _require_discrete_parents(self, cure: str) -> None:
        for ref in self.given:
            if ref.continuous:
                raise DeclarationError(
                    f"{self!r} has the continuous parent {ref.variable.name!r}. {cure}"
                )


def _channel_slices(family: tuple[Ref, ...]) -> dict[Ref, slice]:
    """Where each continuous member's channels lie in `centre` and `scale`."""
    slices, start = {}, 0
    for ref in family:
        if ref.continuous:
            slices[ref] = slice(start, start + ref.variable.size)
            start += ref.variable.size
    return slices
