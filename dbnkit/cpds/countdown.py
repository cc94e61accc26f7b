"""The counter of a semi-Markov chain. Its factors and its samplers are in `runs/`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.base import CPD, Summary
from dbnkit.cpds.categorical import WEAK_PRIOR
from dbnkit.cpds.durations import Law, Parametric
from dbnkit.cpds.parameters.constrained import Constrained
from dbnkit.cpds.parameters.predictor import Predictor
from dbnkit.cpds.parametrised import Parametrised
from dbnkit.cpds.potentials import flat_state
from dbnkit.cpds.runs.factors import counter_factors
from dbnkit.cpds.runs.lengths import Lengths, Remainder, Runs
from dbnkit.cpds.runs.regression import RegressedLaw
from dbnkit.cpds.runs.sampling import counter_sampler
from dbnkit.cpds.samplers import Sampler
from dbnkit.errors import DeclarationError
from dbnkit.network.factors import Factor, Gated, Pattern
from dbnkit.network.variables import Counter, Given, Ref, non_negative


class Countdown(CPD):
    """A counter that counts down to 1, and then draws the next run's length from `law`.

    The first run starts at the first step, unless it is `under_way`. The last is cut off by the
    recording, and contributes P(duration >= its length).

    The last state of a hidden counter means "`limit` or more steps left". Lengths up to the limit
    keep their exact probabilities. Past it, the chance that a run ends stays at its value at the
    limit, so that no run is impossible and a geometric law is exact. See `tail_mass`.

    Continuous parents x are covariates. They add `weights[s]` @ x to the log of the law's `rate`,
    to its `mu`, or to the log-odds of its `stop`. A `Table` takes none.

    Args:
        counter: The child.
        law: One of `dbnkit.durations`. Its parameters can be reached through the Countdown.
        given: Discrete and continuous parents of the same step, read when a run starts.
        prior: The weight of an imagined run, for each state of the parents, of about the
            typical length. It gives a finite law to a state in which no run was seen to end.
        weights: `[*discrete parents, channels of x]`.
        ridge: The precision of a normal prior on the weights of the standardised channels.
        under_way: Whether a recording begins at a random moment of a running process. The first
            run then has r steps left with probability P(duration >= r) / E[duration], given the
            parents at the first step. If the recording cuts it off too, it contributes the sum of
            that over its length and all greater ones.
    """

    _child_type = (Counter,)
    child: Counter
    typical: Tensor

    def __init__(
        self,
        counter: Counter,
        law: Law,
        given: Given = (),
        *,
        prior: float = WEAK_PRIOR,
        weights: Any = None,
        ridge: float = 1e-4,
        under_way: bool = False,
    ) -> None:
        super().__init__(counter, given)
        if not isinstance(law, Law):
            raise DeclarationError(
                f"The law of {counter.name!r} must be one of dbnkit.durations, such as "
                f"durations.Poisson(), not {law!r}."
            )
        if any(ref.lag for ref in self.given):
            raise DeclarationError(f"The law of {counter.name!r} takes same-step parents only.")
        if not isinstance(law, Parametric):
            self._require_discrete_parents("A Table takes none. Use a law with a formula.")
        if not isinstance(under_way, bool | np.bool_):
            raise DeclarationError(
                f"{self._title('under_way')} must be True or False, not {under_way!r}."
            )
        self.under_way = bool(under_way)
        self.prior = non_negative(prior, self._title("prior"))
        self.ridge = non_negative(ridge, self._title("ridge"))
        self.covariates = tuple(ref for ref in self.given if ref.continuous)
        self._closed_form = not self.covariates
        self.register_buffer("typical", torch.tensor(5.0, dtype=torch.float64))
        self._check_size(counter.limit or 1)
        law.attach(counter, self.parent_shape)
        self.law = law
        if self.covariates:
            default = torch.zeros(self._check_size(len(self.centre)))
            parameter = Constrained(self._title("weights"), self.parent_shape, default)
            self.declare("weights", parameter, weights)
        elif weights is not None:
            raise DeclarationError(f"{self._title('weights')} need a continuous parent. Give one.")

    @property
    def tail_mass(self) -> Tensor:
        """P(duration > limit), `[*parents]`: the share of runs that the tail rule approximates.
        Any covariates are at their training means."""
        state = np.arange(np.prod(self.parent_shape, dtype=int))
        if not self.child.hidden:
            return self.typical.new_zeros(self.parent_shape)
        beyond = self.law_at().log_survival(state, np.full_like(state, self.child.size + 1))
        return beyond.detach().exp().view(self.parent_shape)

    def __repr__(self) -> str:
        given = f" | {', '.join(map(repr, self.given))}" if self.given else ""
        law = f", {self.law!r}" if "law" in self._modules else ""
        law += ", under_way=True" if law and self.under_way else ""
        return f"Countdown({Ref(self.child)!r}{given}{law})"

    def law_at(self, inputs: np.ndarray | None = None) -> Law | RegressedLaw:
        """The law of n runs whose covariates are `[n, C]`, by default the training means."""
        if not (self.covariates and isinstance(self.law, Parametric)):
            return self.law
        means = np.full(len(self.centre), np.nan)
        return RegressedLaw(self.law, self._predictor, means if inputs is None else inputs)

    def first_law_at(self, inputs: np.ndarray | None = None) -> Lengths:
        """The same for the steps of a sequence's first run that lie within the recording."""
        return Remainder(self.law_at(inputs)) if self.under_way else self.law_at(inputs)

    def state_and_covariates(
        self, parents: list[Any], zero: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The flat state of the discrete parents, and `[n, C]` of any covariates."""
        paired = list(zip(self.given, parents, strict=True))
        state = flat_state([x for ref, x in paired if not ref.continuous], self.parent_shape, zero)
        if not self.covariates:
            return state, None
        channels = [x for ref, x in paired if ref.continuous]
        count = max(state.shape[-1], *map(len, channels))
        return state, np.hstack([np.broadcast_to(x, (count, x.shape[1])) for x in channels])

    def factors(self, pattern: Pattern) -> list[Factor | Gated]:
        return counter_factors(self, pattern)

    def sampler(self, time: int, steps: int) -> Sampler:
        return counter_sampler(self, time, steps)

    def expected_log_prob(self, statistics: Runs) -> Tensor:
        return self.law_at().log_likelihood(statistics)

    def log_prior(self) -> Tensor:
        imagined = self.expected_log_prob(self._pseudo_runs())
        return imagined + self._predictor.log_prior() if self.covariates else imagined

    def maximize(self, statistics: Runs) -> None:
        if self._solvable:
            self.law_at().maximize(statistics + self._pseudo_runs())

    def unsolved(self) -> list[torch.nn.Parameter]:
        if not self._solvable:
            return self.own_parameters()
        return [] if self.covariates else super().unsolved()

    def natural_step(self, parameter: Constrained, step: Tensor) -> dict[Constrained, Tensor]:
        return (
            self._predictor.natural_step(parameter, step) if self.covariates else {parameter: step}
        )

    def adapt(self, summary: Summary) -> None:
        super().adapt(summary)
        self.start_near(summary.run_length[self.child])
        self.typical.fill_(summary.run_length[self.child])

    def start_near(self, length: float, afresh: bool = False) -> None:
        """Aim the parameters that nobody chose, or all learnable ones, at this mean length."""
        mean = self.typical.new_full((int(np.prod(self.parent_shape)),), max(length, 1.5))
        if afresh and self.covariates and self.constrained("weights").raw.requires_grad:
            self.constrained("weights").assign(self.weights * 0)
        for name, value in self.law.match(mean, mean**2 / 2).items():
            parameter = self.law.constrained(name)
            if afresh and parameter.raw.requires_grad:
                possible = getattr(parameter, "support", 1)
                parameter.assign(value.view(parameter.shape) * possible)
            else:
                parameter.suggest(value.view(parameter.shape))

    def diagnostics(self) -> dict[str, Tensor]:
        return {"tail_mass": self.tail_mass} if self.child.hidden else {}

    def at_limits(self) -> dict[Constrained, Tensor]:
        ceilings = ((self.law.constrained(name), top) for name, top in self.law.ceilings.items())
        return {each: each.decode(each.raw) >= top * (1 - 1e-9) for each, top in ceilings}

    def redundant(self) -> int:
        # Of a table's lengths past a hidden counter's limit, only the total matters, and to a run
        # that is under way their mean.
        if not (self.child.hidden and self.law.longest) or self.law.constrained("probs").shared:
            return 0
        beyond = self.law.constrained("probs").movable[..., self.child.size :].sum(-1)
        return int((beyond - (1 + self.under_way)).clamp_min(0).sum())

    def locate(self, name: str) -> tuple[Parametrised, str] | None:
        law = self._modules.get("law")
        return super().locate(name) or (law.locate(name) if isinstance(law, Law) else None)

    @property
    def _solvable(self) -> bool:
        """Whether the law's own M-step applies. A Table's knows nothing of runs under way."""
        if self.covariates:
            return self._predictor.solvable
        return isinstance(self.law, Parametric) or not self.under_way

    @property
    def _predictor(self) -> Predictor:
        first, *others = self.law.slots
        ceilings = {self.law.constrained(k): self.law.ceilings.get(k, np.inf) for k in others}
        offset, weights = self.law.constrained(first), self.constrained("weights")
        return Predictor(offset, weights, ceilings, self.centre, self.scale, self.ridge)

    def _implied_parents(self) -> tuple[Ref, ...]:
        return (self.child.prev,)

    def _pseudo_runs(self) -> Runs:
        runs = self.law_at().pseudo_runs(float(self.typical))
        return replace(runs, weight=runs.weight * self.prior)
