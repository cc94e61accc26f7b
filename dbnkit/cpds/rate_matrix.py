"""A Markov chain in continuous time, seen at irregular steps."""

from __future__ import annotations

import math
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from dbnkit.cpds.base import CPD, Summary
from dbnkit.cpds.categorical import WEAK_PRIOR
from dbnkit.cpds.parameters.constrained import Positive, as_tensor
from dbnkit.cpds.potentials import flat_state, weighted_sum
from dbnkit.cpds.samplers import Callback
from dbnkit.cpds.special import like, readable, safe_log
from dbnkit.errors import DataError, DeclarationError
from dbnkit.network.variables import Discrete, Given, non_negative

TURNS = 5  # of the EM that makes up one M-step


class RateMatrix(CPD):
    """p(child | child.prev) = expm(`rates[s]` x elapsed), a chain that may jump at any moment.

    Here s is the state of the other discrete parents, and `elapsed` is the time since the step
    before, in any unit. The first step follows `initial`, and its elapsed time is not used.

    Args:
        child: A discrete variable of K states.
        given: `child.prev`, the elapsed time as a continuous variable of one channel, and any other
            discrete parents.
        rates: `[*other discrete parents, K, K]`. Entry `[i, j]` is the rate of jumps from i to j,
            for each unit of time. A zero is structural. The diagonal makes each row sum to 0, and
            may be given as 0.
        initial: `[*same-step discrete parents, K]`.
        prior: For each possible jump, the weight of an imagined one after a typical step. The weak
            default keeps unseen jumps possible; 0 gives maximum likelihood.
        mask: Booleans like `rates`, false where there can be no direct jump.
    """

    _child_type = (Discrete,)

    def __init__(
        self,
        child: Discrete,
        given: Given,
        rates: Any = None,
        initial: Any = None,
        *,
        prior: float = WEAK_PRIOR,
        mask: Any = None,
    ) -> None:
        super().__init__(child, given, initial)
        if child.prev not in self.given or len(self.centre) != 1:
            raise DeclarationError(
                f"{self!r} must be given {child.prev!r}, and the elapsed time as its one "
                "continuous parent, with one channel. Any other parents must be discrete."
            )
        self.prior = non_negative(prior, self._title("prior"))
        self.elapsed = next(ref for ref in self.given if ref.continuous)
        self._others = [ref for ref in self.given if ref not in (child.prev, self.elapsed)]
        self._check_size(size := child.states)
        shape = (*(ref.variable.size for ref in self._others), size, size)
        allowed = as_tensor(True if mask is None else mask, self._title("mask")) != 0
        if allowed.shape not in ((), shape[-2:], shape):
            raise DeclarationError(
                f"{self._title('mask')} has shape {list(allowed.shape)}; it must be {list(shape)}."
            )
        allowed = allowed.expand(shape) & ~torch.eye(size, dtype=torch.bool)
        self.declare("rates", Rates(self._title("rates"), allowed), rates)

    def log_prob(self, value: Tensor, *parents: Tensor) -> Tensor:
        return self._log_prob(self.constrained("rates")(), value, *parents)

    def log_probs(self) -> Tensor:
        """`[*discrete parents, K]`: the table of a step of typical length."""
        sizes = (*self.parent_shape, self.child.size)
        axes = [torch.arange(size, device=self.centre.device) for size in sizes]
        *parents, value = torch.meshgrid(axes, indexing="ij")
        parents.insert(self.given.index(self.elapsed), self._typical)
        return self.log_prob(value, *parents)

    def log_prior(self) -> Tensor:
        rates = self.constrained("rates")
        jumps = (rates() * self._typical).where(rates.support, 1.0)
        return self.prior * (jumps.log() - jumps + 1).sum()

    def maximize(self, statistics: Any) -> None:
        """EM, with the path between the steps as the missing data: each rate becomes the expected
        number of its jumps, over the expected time in its origin. Both are derivatives of the
        expected log-probability by the entries of the matrix."""
        parameter = self.constrained("rates")
        for _ in range(0 if parameter.shared else TURNS):
            with torch.enable_grad():
                rates = parameter().detach().clone().requires_grad_()
                parts = (weighted_sum(w, self._log_prob(rates, x, *u)) for w, x, u in statistics)
                [slope] = torch.autograd.grad(torch.stack(list(parts)).sum(), rates)
            jumps = rates * slope + self.prior
            time = slope.diagonal(dim1=-2, dim2=-1)[..., None] + self.prior * self._typical
            shape = parameter.raw.shape  # a tie pools the states of the parents
            best = jumps.sum_to_size(shape) / time.expand_as(jumps).sum_to_size(shape)
            parameter.assign(best.where(parameter.coordinates & best.isfinite(), rates))

    def unsolved(self) -> list[torch.nn.Parameter]:
        return self.own_parameters() if self.constrained("rates").shared else []

    def adapt(self, summary: Summary) -> None:
        """Unless the rates were chosen, a state starts by lasting about five steps."""
        super().adapt(summary)
        rates = self.constrained("rates")
        rates.suggest(rates.support / rates.support.sum(-1, True).clamp_min(1) / 5 / self._typical)

    @property
    def _typical(self) -> Tensor:
        """`[1]`: the mean elapsed time in training, or 1 before any."""
        return self.centre.where(self.centre > 0, 1.0)

    def _log_prob(self, rates: Tensor, value: Tensor, *parents: Tensor) -> Tensor:
        given, size = dict(zip(self.parents, parents, strict=True)), self.child.size
        elapsed = given[self.elapsed][..., 0]
        times, which = elapsed.flatten(), torch.arange(elapsed.numel(), device=value.device)
        if readable(times):
            times, which = times.unique(return_inverse=True)
            if (times < 0).any():
                raise DataError(
                    f"{self.elapsed.variable.name!r} is {float(times[0]):g} at some step, but it "
                    "is the time since the step before, and cannot be negative. Sort the steps."
                )
        state = flat_state([given[ref] for ref in self._others], rates.shape[:-2], 0)
        matrices = transition_matrices(rates.reshape(-1, size, size), times)
        return safe_log(matrices[state, which.view(elapsed.shape), given[self.child.prev], value])

    def _sampler(self) -> Callback:
        def log_probs(*parents: Tensor) -> Tensor:
            states = torch.arange(self.child.size, device=self.centre.device)
            paired = zip(self.parents, parents, strict=True)
            return self.log_prob(states, *(x.unsqueeze(-1 - ref.continuous) for ref, x in paired))

        return Callback.of_states(self.parents, log_probs)


def transition_matrices(rates: Tensor, times: Tensor) -> Tensor:
    """`[S, T, K, K]`: expm(Q t), for each Q of `[S, K, K]` and each t of `[T]`.

    It is by uniformisation: a Poisson number of moves of a plain chain, over a fraction of the
    time, and then squared. Nothing is subtracted, so a tiny probability keeps its digits, and an
    impossible move stays at exactly 0.
    """
    size = rates.shape[-1]
    pace = rates.detach().abs().max().clamp_min(1e-300)
    longest = float(pace * times.max()) if readable(times) and len(times) else 2.0**30
    halvings = max(math.frexp(longest)[1], 0)
    mean, moves = (pace * times / 2.0**halvings)[:, None], torch.arange(size + 18, **like(rates))
    poisson = (moves.xlogy(mean) - mean - (moves + 1).lgamma()).exp()
    identity = torch.eye(size, **like(rates)).expand_as(rates)
    powers = accumulate([identity, *[identity + rates / pace] * (len(moves) - 1)], torch.matmul)
    matrices = torch.einsum("tn,nsij->stij", poisson, torch.stack(list(powers)))
    for _ in range(halvings):
        matrices = matrices @ matrices
        matrices = matrices / matrices.detach().sum(-1, keepdim=True)  # or rounding would double
    return matrices


class Rates(Positive):
    """Matrices whose rows sum to 0, stored as the logs of the positive entries."""

    support: Tensor

    def __init__(self, title: str, allowed: Tensor) -> None:
        super().__init__(title, tuple(allowed.shape[:-2]), allowed.double())
        self.allowed = allowed.numpy()

    def decode(self, raw: Tensor) -> Tensor:
        jumps = raw.exp() * self.support
        return jumps - jumps.sum(-1).diag_embed()

    def encode(self, value: Tensor) -> Tensor:
        self._buffers["support"] = support = (value > 0).contiguous()
        return value.where(support, 1.0).log()

    def fault(self, value: Tensor) -> str | None:
        diagonal = value.diagonal(dim1=-2, dim2=-1)
        jumps = value - diagonal.diag_embed()
        if (jumps < 0).any():
            return "must not be negative off the diagonal"
        if diagonal.any() and not torch.allclose(-diagonal, jumps.sum(-1), rtol=1e-6, atol=0):
            return "must have rows that sum to 0, or a diagonal of 0. Give rates, not probabilities"
        if (banned := (jumps > 0) & torch.from_numpy(~self.allowed)).any():
            return f"is above 0 at {banned.nonzero()[0].tolist()}, which `mask` rules out"
        return None

    @property
    def coordinates(self) -> Tensor:
        return super().coordinates & self.support

    @property
    def learned(self) -> Tensor:
        return super().learned | super().learned.any(-1).diag_embed()

    def gap(self) -> Tensor:
        return self.once(self()).abs() / self().abs().max()
