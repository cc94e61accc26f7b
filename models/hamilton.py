"""Hamilton's (1989) autoregression around a switching mean.

(state[t-4]) -> ... -> (state[t-1]) -> (state[t])       (hidden)
      '-------------------'----------.     v
sensors[t-4] .. ... .. sensors[t-1] ---> sensors[t]
"""

from collections.abc import Sequence

import torch
from torch import Tensor

import dbnkit as dk


class SwitchingMean(dk.CPD):
    """y[t] - mean[s[t]] = sum over k of coefficients[k - 1] (y[t-k] - mean[s[t-k]]) + noise.

    Each channel has its own coefficients, `[order, D]`, and its own normal noise.
    """

    handles_missing = True

    def __init__(self, child: dk.Continuous, state: dk.Discrete, order: int) -> None:
        lags = range(1, order + 1)
        super().__init__(child, [state, *map(state.lag, lags), *map(child.lag, lags)])
        self.mean = torch.nn.Parameter(torch.zeros(state.states, child.channels))
        self.coefficients = torch.nn.Parameter(torch.zeros(order, child.channels))
        self.log_deviation = torch.nn.Parameter(torch.zeros(child.channels))

    def law(self, state: Tensor, *past: Tensor) -> torch.distributions.Normal:
        expected = self.mean[state]
        for weight, was, value in zip(self.coefficients, past, past[self.order :], strict=False):
            expected = expected + weight * (value - self.mean[was])
        return torch.distributions.Normal(expected, self.log_deviation.exp(), validate_args=False)

    def log_prob(self, value: Tensor, *parents: Tensor) -> Tensor:
        return (self.law(*parents).log_prob(value.nan_to_num()) * ~value.isnan()).sum(-1)

    def log_cdf(self, value: Tensor, *parents: Tensor) -> Tensor:
        law = self.law(*parents)
        return torch.special.log_ndtr((value - law.loc) / law.scale)

    def sample(self, *parents: Tensor) -> Tensor:
        return self.law(*parents).sample()


def hamilton(states: int = 2, sensors: int | Sequence[str] = 1, order: int = 4) -> dk.DBN:
    """The chain starts from its stationary law. A step costs `states ** (order + 1)`."""
    state = dk.Discrete("state", states, hidden=True)
    return dk.DBN(
        dk.Categorical(state, given=[state.prev], initial="stationary"),
        SwitchingMean(dk.Continuous("sensors", sensors), state, order),
    )
