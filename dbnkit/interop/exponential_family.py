"""What the emission families share: independent channels, each in an exponential family."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from dbnkit.cpds.base import CPD, Summary
from dbnkit.cpds.parameters.constrained import Constrained
from dbnkit.cpds.potentials import flat_state
from dbnkit.network.variables import Continuous, Given

Values = dict[str, Tensor]


class ExponentialFamily(CPD):
    """For each channel, log p(x | s) = natural(s) . features(x) + log_base(x).

    The first feature is 1, so the first natural parameter is the log normaliser, and the first
    statistic counts the steps. A missing channel is left out exactly. A value outside the
    support has probability 0.

    Args:
        child: A continuous variable of D channels.
        given: Discrete parents, at any lags.
        **values: The family's parameters, each `[*parents, D]`, or `[D]` for all states.

    Attributes:
        kinds: The family's parameters by name, each with its constraint and its placeholder.
    """

    handles_missing = True
    kinds: ClassVar[dict[str, tuple[type[Constrained], float]]]
    _child_type = (Continuous,)
    _closed_form = True

    def __init__(self, child: Continuous, given: Given = (), **values: Any) -> None:
        super().__init__(child, given)
        self._require_discrete_parents("An emission takes discrete parents only.")
        shape = self._check_size(child.channels)
        for name, (kind, placeholder) in self.kinds.items():
            parameter = kind(self._title(name), self.parent_shape, torch.full(shape, placeholder))
            self.declare(name, parameter, values.get(name))

    def supports(self, value: Tensor) -> Tensor:
        """Which values can occur. They include 1, and never NaN."""
        raise NotImplementedError

    def features(self, value: Tensor) -> list[Tensor]:
        """The sufficient statistics, after the leading 1."""
        return [value]

    def log_base(self, value: Tensor) -> Tensor:
        """The part of the log-density that no parameter changes."""
        return torch.zeros_like(value)

    def natural(self, values: Values) -> list[Tensor]:
        """The coefficient of 1, and then that of each feature."""
        raise NotImplementedError

    def estimate(self, *means: Tensor) -> Values:
        """The likeliest parameters for these means of the features, given the unsolvable ones."""
        raise NotImplementedError

    def match(self, mean: Tensor, variance: Tensor) -> Values:
        """Parameters that give about this mean, which is above 0, and this variance."""
        return self.estimate(mean)

    def law(self, values: Values) -> torch.distributions.Distribution:
        """The distribution to sample from."""
        raise NotImplementedError

    def log_prob(self, value: Tensor, *parents: Tensor) -> Tensor:
        valid, safe, features = self._read(value)
        natural = self._natural(self._values())[parents]
        base = torch.where(valid, self.log_base(safe), torch.where(value.isnan(), 0.0, -math.inf))
        return torch.einsum("...df,...df->...", natural, features) + base.sum(-1)

    def sample(self, *parents: Tensor) -> Tensor:
        return self.law({name: value[parents] for name, value in self._values().items()}).sample()

    def statistics(self, weights: Tensor, value: Tensor, *parents: Tensor) -> Tensor:
        """`[*parents, D, features]`: the weighted sums of the features."""
        cases = weights[..., None, None] * self._read(value)[2]
        state = flat_state(parents, self.parent_shape, value.new_zeros((), dtype=torch.int64))
        sums = cases.new_zeros(math.prod(self.parent_shape), *cases.shape[-2:])
        sums.index_add_(0, state.expand(weights.shape).flatten(), cases.flatten(0, -3))
        return sums.view(*self.parent_shape, *cases.shape[-2:])

    def expected_log_prob(self, statistics: Tensor) -> Tensor:
        return (statistics * self._natural(self._values())).sum()

    def maximize(self, statistics: Tensor) -> None:
        means, old = statistics / statistics[..., :1], self._values()
        best = self.estimate(*means.unbind(-1)[1:])
        new = {name: value for name, value in best.items() if self.constrained(name).solvable}
        gain = (means * (self._natural(old | new) - self._natural(old))).sum(-1)
        # The gain is NaN in an unvisited state, and below 0 after a start beyond a floor.
        for name, value in new.items():
            self.constrained(name).assign(torch.where(gain >= 0, value, old[name]))

    def adapt(self, summary: Summary) -> None:
        super().adapt(summary)
        for name, value in self.match(self.unit, self.scale.square()).items():
            self.constrained(name).suggest(value)

    @property
    def unit(self) -> Tensor:
        """`[D]`: a typical size of each channel: its training mean, or else 1."""
        return torch.where(self.centre > 0, self.centre, 1.0)

    def _values(self) -> Values:
        return {name: self.constrained(name)() for name in self.kinds}

    def _natural(self, values: Values) -> Tensor:
        return torch.stack(self.natural(values), -1)

    def _read(self, value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which values are valid, the values with 1 for the others, and the features,
        `[..., D, features]`, with 0 for the others."""
        valid = self.supports(value)
        safe = torch.where(valid, value, 1.0)
        features = torch.stack([torch.ones_like(safe), *self.features(safe)], -1)
        return valid, safe, features * valid[..., None]
