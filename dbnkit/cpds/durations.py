"""Laws of a run's length, on 1, 2, 3, ...

Each parameter has one value for every state of the Countdown's parents; a single number serves
them all. Lengths are NumPy arrays, so that no law has to read a value back from the device.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds import special
from dbnkit.cpds.ascent import ascend
from dbnkit.cpds.parametrised import Parametrised
from dbnkit.cpds.slots import Positive, Probability, Scalar, Simplex, as_tensor
from dbnkit.errors import DeclarationError
from dbnkit.network.variables import MAX_STATES, Counter, whole_number

__all__ = ["Geometric", "LogNormal", "NegativeBinomial", "Poisson", "Table"]


class Runs(NamedTuple):
    """Weighted runs, `[n]` each. One that has not `ended` lasted its `length` or longer."""

    state: np.ndarray
    length: np.ndarray
    ended: np.ndarray
    weight: Tensor


class Law(Parametrised):
    """A distribution of lengths for each state of the parents, which is a flat index here."""

    longest: int | None = None

    def __init__(self, **parameters: tuple[type[Scalar], float, Any]) -> None:
        super().__init__()
        self._pending = parameters
        self._states = 0

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def attach(self, counter: Counter, shape: tuple[int, ...]) -> None:
        """Create the parameters, now that the parents are known."""
        if self._states:
            raise DeclarationError(
                f"The law of {counter.name!r} serves another Countdown already. Make a new one, "
                "and use `tie` to share parameters."
            )
        self._states = math.prod(shape)
        for name, (kind, default, given) in self._pending.items():
            title = f"`{name}` of {counter.name!r}"
            self.declare(name, kind(title, shape, torch.full(shape, default)), given)

    def log_prob(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        """log P(duration = length)."""
        raise NotImplementedError

    def log_survival(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        """log P(duration >= length)."""
        raise NotImplementedError

    def match(self, mean: Tensor, variance: Tensor) -> dict[str, Tensor]:
        """Parameters, `[states]`, that give about these moments."""
        raise NotImplementedError

    def log_likelihoods(self, runs: Runs) -> Tensor:
        """The weighted log-likelihood of each state's runs, `[states]`."""
        total = runs.weight.new_zeros(self._states)
        for ended, log_prob in ((True, self.log_prob), (False, self.log_survival)):
            chosen = np.flatnonzero(runs.ended == ended)
            terms = runs.weight[chosen] * log_prob(runs.state[chosen], runs.length[chosen])
            total = total + self._per_state(runs.state[chosen], terms)
        return total

    def maximize(self, runs: Runs) -> None:
        """Climb from the matched moments or from the present values, whichever fit better."""
        slots = {name: self.slot(name) for name in self.slots if self.slot(name).solvable}
        mass = self._per_state(runs.state, runs.weight)
        if not slots:
            return
        length = self._tensor(runs.length)
        mean = self._per_state(runs.state, runs.weight * length) / mass
        variance = self._per_state(runs.state, runs.weight * length**2) / mass - mean**2
        matched = self.match(mean.nan_to_num(2.0), variance.nan_to_num(1.0).clamp_min(0.05))

        def keep_if_better(change: Any) -> None:
            before = {name: slot().clone() for name, slot in slots.items()}
            fit = self.log_likelihoods(runs)
            change()
            better = self.log_likelihoods(runs) > fit
            for name, slot in slots.items():
                slot.assign(torch.where(better.view(slot.shape), slot(), before[name]))

        def objective() -> Tensor:
            # The states do not interact, so giving each the same weight leaves the optimum
            # where it is, and makes it as easy to reach for a rare state as for a common one.
            return (self.log_likelihoods(runs) / mass.clamp_min(1e-300)).sum()

        keep_if_better(lambda: [s.assign(matched[name].view(s.shape)) for name, s in slots.items()])
        keep_if_better(lambda: ascend(objective, [slot.raw for slot in slots.values()], 60))

    def pseudo_runs(self, typical: float) -> Runs:
        """One run in all for each state, spread widely around the `typical` length."""
        quantiles = -np.log1p(-(np.arange(8) + 0.5) / 8)
        lengths = np.ceil(quantiles * typical).astype(np.int64)
        state, length = (grid.ravel() for grid in np.meshgrid(np.arange(self._states), lengths))
        return Runs(state, length, length > 0, self._tensor(np.full(len(state), 1 / 8)))

    def _at(self, name: str, state: np.ndarray | Tensor) -> Tensor:
        values = self.slot(name)()
        return values.reshape(-1)[torch.as_tensor(state).to(values.device)]

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(next(self.parameters()))

    def _per_state(self, state: np.ndarray, values: Tensor) -> Tensor:
        index = torch.from_numpy(state).to(values.device)
        return values.new_zeros(self._states).index_add(0, index, values)


class Poisson(Law):
    """duration - 1 ~ Poisson(`rate`)."""

    def __init__(self, rate: Any = None) -> None:
        super().__init__(rate=(Positive, 4.0, rate))

    def log_prob(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        rate, count = self._at("rate", state), self._tensor(length - 1)
        return count * rate.log() - rate - (count + 1).lgamma()

    def log_survival(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        count = self._tensor(length - 1)
        longest = int(length.max(initial=1))
        tail = special.log_poisson_tail(count.clamp_min(1), self._at("rate", state), longest)
        return torch.where(count > 0, tail, 0.0)

    def match(self, mean: Tensor, variance: Tensor) -> dict[str, Tensor]:
        return {"rate": (mean - 1).clamp_min(1e-12)}


class NegativeBinomial(Law):
    """duration - 1 is negative binomial, with mean `rate` and variance
    `rate + rate**2 / concentration`. It tends to the Poisson law as `concentration` grows."""

    def __init__(self, rate: Any = None, concentration: Any = None) -> None:
        super().__init__(rate=(Positive, 4.0, rate), concentration=(Positive, 2.0, concentration))

    def log_prob(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        (rate, shape), count = self._parameters_at(state), self._tensor(length - 1)
        ways = (count + shape).lgamma() - shape.lgamma() - (count + 1).lgamma()
        return ways - shape * (rate / shape).log1p() - count * (shape / rate).log1p()

    def log_survival(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        (rate, shape), count = self._parameters_at(state), self._tensor(length - 1)
        longest = int(length.max(initial=1))
        tail = special.log_betainc(count.clamp_min(1), shape, rate / shape, longest)
        return torch.where(count > 0, tail, 0.0)

    def match(self, mean: Tensor, variance: Tensor) -> dict[str, Tensor]:
        rate = (mean - 1).clamp_min(1e-6)
        return {"rate": rate, "concentration": rate**2 / (variance - rate).maximum(rate**2 / 1e3)}

    def _parameters_at(self, state: np.ndarray | Tensor) -> tuple[Tensor, Tensor]:
        # Past this concentration the law is Poisson's, and lgamma has no digits left to show it.
        return self._at("rate", state), self._at("concentration", state).clamp_max(1e6)


class LogNormal(Law):
    """duration = ceil(X), where log X is normal with mean `mu` and deviation `sigma`."""

    def __init__(self, mu: Any = None, sigma: Any = None) -> None:
        super().__init__(mu=(Scalar, 1.5, mu), sigma=(Positive, 0.5, sigma))

    def log_prob(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        upper = self._standardise(state, length)
        between = special.log_normal_mass(self._standardise(state, length - 1), upper)
        return torch.where(self._tensor(length) > 1, between, torch.special.log_ndtr(upper))

    def log_survival(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        tail = torch.special.log_ndtr(-self._standardise(state, length - 1))
        return torch.where(self._tensor(length) > 1, tail, 0.0)

    def match(self, mean: Tensor, variance: Tensor) -> dict[str, Tensor]:
        spread = (variance / (mean - 0.5) ** 2).log1p()
        return {"mu": (mean - 0.5).log() - spread / 2, "sigma": spread.sqrt()}

    def _standardise(self, state: np.ndarray, edge: np.ndarray) -> Tensor:
        """The normal score of an edge. That of 0 is a finite stand-in, which callers ignore."""
        logs = self._tensor(np.log(np.maximum(edge, 0.5)))
        return (logs - self._at("mu", state)) / self._at("sigma", state)


class Geometric(Law):
    """A run ends after each step with probability `stop`, as in a plain Markov chain."""

    def __init__(self, stop: Any = None) -> None:
        super().__init__(stop=(Probability, 0.2, stop))

    def log_prob(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        return self._at("stop", state).log() + self.log_survival(state, length)

    def log_survival(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        return self._tensor(length - 1) * (-self._at("stop", state).clamp_max(1 - 1e-16)).log1p()

    def match(self, mean: Tensor, variance: Tensor) -> dict[str, Tensor]:
        return {"stop": 1 / mean}

    def maximize(self, runs: Runs) -> None:
        slot = self.slot("stop")
        if slot.solvable:
            stops = self._per_state(runs.state, runs.weight * self._tensor(runs.ended))
            stays = self._per_state(runs.state, runs.weight * self._tensor(runs.length - 1))
            stop = (stops / (stops + stays)).view(slot.shape)
            slot.assign(torch.where(stop.isfinite(), stop, slot()))


class Table(Law):
    """P(duration = k) = `probs[..., k - 1]`. Longer runs are impossible.

    Args:
        probs: `[*parents, longest]`.
        longest: The longest run, if there is no `probs`. The default is the counter's limit.
    """

    def __init__(self, probs: Any = None, longest: int | None = None) -> None:
        super().__init__()
        self._given, self.longest = probs, longest

    def attach(self, counter: Counter, shape: tuple[int, ...]) -> None:
        super().attach(counter, shape)
        title = f"`probs` of {counter.name!r}"
        if self._given is not None and (given := as_tensor(self._given, title)).ndim:
            self.longest = given.shape[-1]
        what = f"The longest run of {counter.name!r} (give `probs`, `longest` or a limit)"
        self.longest = whole_number(self.longest or counter.limit, what, 1, MAX_STATES)
        slot = Simplex(title, torch.ones(*shape, self.longest, dtype=torch.bool))
        slot.broadcasts = True
        self.declare("probs", slot, self._given)

    def log_prob(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        return self._look_up(self._log_probs(), state, length)

    def log_survival(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        return self._look_up(
            special.safe_log(_from_the_end(self._log_probs().exp())), state, length
        )

    def match(self, mean: Tensor, variance: Tensor) -> dict[str, Tensor]:
        lengths = torch.arange(self._log_probs().shape[-1]).to(mean)
        weights = (-lengths / (2 * mean[:, None])).exp() + 1e-6
        return {"probs": weights / weights.sum(-1, keepdim=True)}

    def maximize(self, runs: Runs) -> None:
        """The Kaplan-Meier estimate. A hazard that no run reached stays as it is."""
        slot, old = self.slot("probs"), self._log_probs().exp()
        if not slot.solvable:
            return
        counts = old.new_zeros(2, self._states, old.shape[-1] + 1)
        where = (runs.ended.astype(int), runs.state, np.minimum(runs.length - 1, old.shape[-1]))
        index = tuple(torch.from_numpy(part).to(old.device) for part in where)
        counts.index_put_(index, runs.weight, accumulate=True)
        stops = counts[1, :, :-1] * (old > 0)
        stays = _from_the_end(counts.sum(0))[:, 1:].clamp_min(0)
        reached = stops + stays > 0
        hazard = torch.where(reached, stops / (stops + stays), old / _from_the_end(old))
        onward = torch.where(reached, stays / (stops + stays), 1 - hazard).nan_to_num(0.0)
        survival = torch.cat([torch.ones_like(old[:, :1]), onward[:, :-1].cumprod(-1)], -1)
        probs = hazard.nan_to_num(0.0) * survival
        total = probs.sum(-1, keepdim=True)
        slot.assign(torch.where(total > 0, probs / total, old).view(slot.shape))

    def pseudo_runs(self, typical: float) -> Runs:
        support = self.slot("probs").support.expand(self.slot("probs").shape)
        state, index = np.nonzero(support.reshape(self._states, -1).cpu().numpy())
        return Runs(state, index + 1, index >= 0, self._tensor(1 / np.bincount(state)[state]))

    def _log_probs(self) -> Tensor:
        return self.slot("probs").log().reshape(self._states, -1)

    def _look_up(self, table: Tensor, state: np.ndarray, length: np.ndarray) -> Tensor:
        padded = torch.nn.functional.pad(table, (0, 1), value=-math.inf)
        entry = state * padded.shape[-1] + np.minimum(length - 1, table.shape[-1])
        return padded.flatten()[torch.from_numpy(entry).to(table.device)]


def _from_the_end(values: Tensor) -> Tensor:
    """Each entry plus all that follow it along the last axis."""
    return values.flip(-1).cumsum(-1).flip(-1)
