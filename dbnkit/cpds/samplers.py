"""How a CPD turns its parents and some noise into a draw of its child.

All the noise is drawn beforehand. What is left is a recursion without chance, which runs here in
torch, or as a generated loop, and gives the same result from one seed either way.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.potentials import flat_state
from dbnkit.cpds.special import like
from dbnkit.network import randomness
from dbnkit.network.variables import Ref, ran_out_state

History = Callable[[Ref], Tensor]  # the `[...]` states or `[..., channels]` of a parent


@dataclass
class Sampler:
    """Its arrays have a first axis for the flat state s of the discrete `parents`. The channels of
    the continuous ones, joined, are x."""

    parents: tuple[Ref, ...]

    def noise(self, *shape: int) -> Tensor:
        """`[*shape, width]`, on the CPU."""
        return randomness.uniform(*shape, 1)

    def draw(self, history: History, noise: Tensor) -> Tensor:
        """The child, `[...]` or `[..., channels]`, for noise `[..., width]`."""
        raise NotImplementedError

    def state(self, history: History, noise: Tensor) -> Tensor:
        discrete = [ref for ref in self.parents if not ref.continuous]
        zero = noise.new_zeros(noise.shape[:-1], dtype=torch.int64)
        return flat_state(list(map(history, discrete)), [r.variable.size for r in discrete], zero)

    def regress(self, bias: Tensor, weights: Tensor, history: History, state: Tensor) -> Tensor:
        """bias[s] + weights[s] @ x."""
        channels = [history(ref) for ref in self.parents if ref.continuous]
        return (
            bias[state] + _apply(weights, state, torch.cat(channels, -1))
            if channels
            else bias[state]
        )


@dataclass
class Callback(Sampler):
    """Whatever `sample(uniforms, *parents)` returns, for one uniform number a draw. It calls back
    into its CPD, so no loop that needs it can be compiled."""

    sample: Callable[..., Tensor]

    @classmethod
    def of_states(cls, parents: tuple[Ref, ...], log_probs: Callable[..., Tensor]) -> Callback:
        """A state from the law `log_probs(*parents)`, which is `[..., states]`."""

        def sample(uniforms: Tensor, *values: Tensor) -> Tensor:
            return randomness.invert(log_probs(*values).exp().expand(*uniforms.shape, -1), uniforms)

        return cls(parents, sample)

    def draw(self, history: History, noise: Tensor) -> Tensor:
        return self.sample(noise[..., 0], *map(history, self.parents))


@dataclass
class Function(Sampler):
    """The state `table[s]`."""

    table: Tensor

    def draw(self, history: History, noise: Tensor) -> Tensor:
        return self.table[self.state(history, noise)]


@dataclass
class Tabular(Sampler):
    """A state from the row `probs[s]`."""

    probs: Tensor

    @cached_property
    def edges(self) -> Tensor:
        """The cumulative probabilities. Row s is raised by s, so that one search serves all."""
        totals = self.probs.cumsum(-1)
        return totals / totals[:, -1:] + torch.arange(len(totals), **like(totals))[:, None]

    def draw(self, history: History, noise: Tensor) -> Tensor:
        state, width = self.state(history, noise), self.probs.shape[1]
        below = (state + 1).double().nextafter(state.double())
        level = (state + noise[..., 0]).minimum(below)
        return torch.searchsorted(self.edges.flatten(), level, right=True) - state * width


@dataclass
class Logistic(Sampler):
    """A state from softmax(`bias[s]` + `weights[s]` @ x)."""

    bias: Tensor
    weights: Tensor

    def draw(self, history: History, noise: Tensor) -> Tensor:
        logits = self.regress(self.bias, self.weights, history, self.state(history, noise))
        return randomness.invert(logits.softmax(-1), noise[..., 0])


@dataclass
class Linear(Sampler):
    """`bias[s]` + `weights[s]` @ x + `factor[s]` @ white noise, which is normal, or Student's t
    with `dof[s]` degrees of freedom. The t's noise ends with a stretch for each s."""

    bias: Tensor
    weights: Tensor
    factor: Tensor
    dof: Tensor | None = None

    def noise(self, *shape: int) -> Tensor:
        white = randomness.normal(*shape, self.bias.shape[1])
        if self.dof is None:
            return white
        half = self.dof.cpu().numpy() / 2
        source = np.random.default_rng(int(randomness.uniform() * 2**53))
        precisions = source.gamma(half, 1 / half, (*shape, len(half)))
        return torch.cat([white, torch.from_numpy(precisions).rsqrt()], -1)

    def draw(self, history: History, noise: Tensor) -> Tensor:
        state, size = self.state(history, noise), self.bias.shape[1]
        white = noise[..., :size]
        if self.dof is not None:
            white = white * noise.gather(-1, size + state[..., None])
        mean = self.regress(self.bias, self.weights, history, state)
        return mean + _apply(self.factor, state, white)


@dataclass
class Held(Sampler):
    """The child's last value, or a draw from `inner` if the gate ran out. Those two are its
    `parents`."""

    inner: Sampler

    @property
    def ran_out(self) -> int:
        return ran_out_state(self.parents[1].variable)

    def draw(self, history: History, noise: Tensor) -> Tensor:
        last, gate = map(history, self.parents)
        return torch.where(gate == self.ran_out, self.inner.draw(history, noise), last)


@dataclass
class Counting(Sampler):
    """One less than the counter's `last` value, and after 0 a draw from `lengths`. In the highest
    state of `lengths`, it stays with probability `stay[s]`."""

    last: Ref
    lengths: Tabular
    stay: Tensor

    def draw(self, history: History, noise: Tensor) -> Tensor:
        left, top = history(self.last), self.lengths.probs.shape[1] - 1
        stays = (left == top) & (noise[..., 0] < self.stay[self.state(history, noise)])
        return torch.where(left == 0, self.lengths.draw(history, noise), left - 1 + stays)


def _apply(matrices: Tensor, state: Tensor, vectors: Tensor) -> Tensor:
    """matrices[s] @ vector, without a copy of the matrix for each of very many vectors."""
    if state.numel() * matrices[0].numel() > 2**22 and len(state) > 1:
        halves = zip(state.chunk(2), vectors.expand(*state.shape, -1).chunk(2), strict=True)
        return torch.cat([_apply(matrices, *half) for half in halves])
    return (matrices[state] @ vectors[..., None])[..., 0]
