"""Tables of probabilities."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from dbnkit.cpds.base import CPD
from dbnkit.cpds.parameters.constrained import Simplex, as_tensor
from dbnkit.cpds.parametrised import memoised
from dbnkit.cpds.potentials import flat_state, weighted_sum
from dbnkit.cpds.samplers import Tabular
from dbnkit.cpds.special import log_stationary
from dbnkit.errors import DeclarationError
from dbnkit.network.variables import Discrete, Given, Ref, non_negative

WEAK_PRIOR = 1e-6


class Categorical(CPD):
    """A table p(child | discrete parents).

    Args:
        child: A discrete variable.
        given: Discrete parents, at any lags.
        probs: `[*parents, states]`. A zero is structural: learning never lifts it.
        initial: `[*same-step parents, states]`, for the steps before every lagged parent
            exists. For a plain chain, "stationary" starts from the stationary law of `probs`.
        self_transitions: If false, the child never repeats `child.prev`.
        prior: The pseudo-count added to every possible entry, a number or an array like
            `probs`: a Dirichlet prior whose concentration is one more. The weak default keeps
            unseen values possible; 0 gives maximum likelihood.
        stickiness: A further pseudo-count for repeating `child.prev`.
        mask: Booleans like `probs`, false where the probability must stay 0.
    """

    _child_type = (Discrete,)
    _closed_form = True
    pseudo_counts: Tensor

    def __init__(
        self,
        child: Discrete,
        given: Given = (),
        probs: Any = None,
        initial: Any = None,
        self_transitions: bool = True,
        *,
        prior: Any = WEAK_PRIOR,
        stickiness: float = 0.0,
        mask: Any = None,
    ) -> None:
        stationary = isinstance(initial, str)
        super().__init__(child, given, None if stationary else initial)
        self._require_discrete_parents("Use Softmax for that.")
        shape = self._check_size(child.states)
        allowed = torch.ones(shape, dtype=torch.bool)
        if mask is not None:
            allowed &= self._like_probs(mask, "mask") != 0
        if not self_transitions:
            allowed &= ~self._repeats("self_transitions=False")
        if not allowed.any(-1).all():
            raise DeclarationError(
                f"`mask` and `self_transitions` leave {child.name!r} no state to go to in row "
                f"{(~allowed.any(-1)).nonzero()[0].tolist()}. Allow one."
            )
        self.declare("probs", self._simplex(allowed), probs)

        counts = self._like_probs(prior, "prior")
        if self.opening is not None:
            self.opening.get_buffer("pseudo_counts").fill_(counts.mean())
        if non_negative(stickiness, self._title("stickiness")):
            counts = counts + stickiness * self._repeats("stickiness")
        self.register_buffer("pseudo_counts", counts.clone(), persistent=False)
        if stationary:
            self.opening = Stationary(self, initial)

    @memoised
    def log_probs(self) -> Tensor:
        return self.constrained("probs").log()

    def log_prob(self, value: Tensor, *parents: Tensor) -> Tensor:
        return self.log_probs()[(*parents, value)]

    def statistics(self, weights: Tensor, value: Tensor, *parents: Tensor) -> Tensor:
        shape = (*self.parent_shape, self.child.size)
        entry = flat_state((*parents, value), shape, 0).expand(weights.shape)
        counts = weights.new_zeros(shape)
        counts.view(-1).index_add_(0, entry.flatten(), weights.flatten())
        return counts

    def expected_log_prob(self, statistics: Tensor) -> Tensor:
        return weighted_sum(statistics, self.log_probs())

    def log_prior(self) -> Tensor:
        return weighted_sum(
            self.pseudo_counts * self.constrained("probs").support, self.log_probs()
        )

    def maximize(self, statistics: Tensor) -> None:
        parameter = self.constrained("probs")
        if parameter.separable:  # `assign` shares out the mass that frozen entries leave
            counts = (statistics + self.pseudo_counts) * parameter.support
            totals = counts.sum(-1, keepdim=True)
            probs = counts / totals
            parameter.assign(probs if totals.all() else torch.where(totals > 0, probs, parameter()))

    def unsolved(self) -> list[torch.nn.Parameter]:
        table = self.constrained("probs")
        return [each for each in super().unsolved() if not (each is table.raw and table.separable)]

    def _sampler(self) -> Tabular:
        return Tabular(self.given, self.log_probs().exp().reshape(-1, self.child.size))

    def _simplex(self, allowed: Tensor) -> Simplex:
        return Simplex(self._title("probs"), allowed)

    def _like_probs(self, given: Any, name: str) -> Tensor:
        values = as_tensor(given, self._title(name))
        shape = (*self.parent_shape, self.child.size)
        if values.shape not in ((), shape[-1:], shape):
            raise DeclarationError(
                f"{self._title(name)} has shape {list(values.shape)}; it must be {list(shape)}."
            )
        if not (values.isfinite() & (values >= 0)).all():
            raise DeclarationError(f"{self._title(name)} must be finite, and 0 or more.")
        return values

    def _repeats(self, option: str) -> Tensor:
        """A mask like `probs` of the entries in which the child repeats its last value."""
        if self.child.prev not in self.given:
            raise DeclarationError(
                f"{option} needs the last value of {self.child.name!r}. Add its `.prev` to `given`."
            )
        between = len(self.given) - self.given.index(self.child.prev) - 1
        return torch.eye(self.child.size, dtype=torch.bool).view(
            self.child.size, *[1] * between, self.child.size
        )


class Initial(Categorical):
    """The table of a discrete child's first steps. One row may serve all parents' states."""

    def _simplex(self, allowed: Tensor) -> Simplex:
        parameter = Simplex(self._title("initial"), allowed)
        parameter.broadcasts = True
        return parameter


class Stationary(Initial):
    """The start of a chain that has been running for ever. It shares the chain's table."""

    def __init__(self, chain: Categorical, keyword: str) -> None:
        child: Any = chain.child
        if keyword != "stationary" or chain.given != (Ref(child, 1),):
            raise DeclarationError(
                f'`initial` of {child.name!r} must be an array. It may be "stationary" only if '
                "the child's last value is its one parent."
            )
        super().__init__(child, prior=0)
        self.slots["probs"] = chain.constrained("probs")
        chain.constrained("probs").shared = True

    @memoised
    def log_probs(self) -> Tensor:
        return log_stationary(self.constrained("probs")())

    def log_prior(self) -> Tensor:
        return self.centre.new_zeros(())

    def locate(self, name: str) -> None:
        return None
