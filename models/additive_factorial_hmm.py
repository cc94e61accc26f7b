"""The factorial HMM in which the effects of the chains add up, as appliances do on one meter.

(chain_0[t-1]) ---> (chain_0[t]) ---.          (hidden)
                                     + ---> sensors[t]
(chain_1[t-1]) ---> (chain_1[t]) ---'
"""

from collections.abc import Sequence
from functools import reduce
from operator import add

import torch
from torch import Tensor

import dbnkit as dk


class AdditiveMean(dk.CPD):
    """y = effects[0] + one further row for each chain that is not in its state 0, + noise.

    `effects` is `[1 + chains x (states - 1), D]`. Each channel has its own normal noise.
    """

    handles_missing = True

    def __init__(self, child: dk.Continuous, chains: Sequence[dk.Discrete]) -> None:
        super().__init__(child, chains)
        rows = 1 + sum(chain.states - 1 for chain in chains)
        self.effects = torch.nn.Parameter(torch.zeros(rows, child.channels))
        self.log_deviation = torch.nn.Parameter(torch.zeros(child.channels))

    def design(self, *states: Tensor) -> Tensor:
        """`[..., rows]`: 1 for each effect that is present."""
        states = torch.broadcast_tensors(*states)
        pairs = zip(states, self.parent_shape, strict=True)
        present = [state == k for state, size in pairs for k in range(1, size)]
        return torch.stack([states[0] >= 0, *present], -1).double()

    def law(self, *states: Tensor) -> torch.distributions.Normal:
        mean = self.design(*states) @ self.effects
        return torch.distributions.Normal(mean, self.log_deviation.exp(), validate_args=False)

    def log_prob(self, value: Tensor, *states: Tensor) -> Tensor:
        return (self.law(*states).log_prob(value.nan_to_num()) * ~value.isnan()).sum(-1)

    def log_cdf(self, value: Tensor, *states: Tensor) -> Tensor:
        law = self.law(*states)
        return torch.special.log_ndtr((value - law.loc) / law.scale)

    def sample(self, *states: Tensor) -> Tensor:
        return self.law(*states).sample()

    def maximize(self, statistics: list) -> None:
        """Weighted least squares, for each channel over the steps at which it was seen."""
        cases = [
            (weights[..., None] * ~y.isnan(), y.nan_to_num(), self.design(*states))
            for weights, y, states in statistics
        ]
        gram = reduce(add, (torch.einsum("...d,...i,...j->dij", w, z, z) for w, _, z in cases))
        moment = reduce(add, (torch.einsum("...d,...i->di", w * y, z) for w, y, z in cases))
        if self.effects.requires_grad:
            self.effects.copy_(torch.einsum("dij,dj->id", gram.pinverse(), moment))
        if self.log_deviation.requires_grad:
            errors = ((w * (y - z @ self.effects) ** 2).flatten(0, -2) for w, y, z in cases)
            variance = reduce(add, (each.sum(0) for each in errors)) / gram[:, 0, 0]
            floor = 1e-9 * self.scale**2  # relative to the variance of the training data
            self.log_deviation.copy_(variance.nan_to_num(1.0).maximum(floor).log() / 2)


def additive_factorial_hmm(states: int, sensors: int | Sequence[str], chains: int = 2) -> dk.DBN:
    """Its means grow with the number of chains, where those of `factorial_hmm` multiply."""
    hidden = [dk.Discrete(f"chain_{i}", states, hidden=True) for i in range(chains)]
    return dk.DBN(
        *(dk.Categorical(chain, given=[chain.prev]) for chain in hidden),
        AdditiveMean(dk.Continuous("sensors", sensors), hidden),
    )
