"""Laws of a run's length, on 1, 2, 3, ...

Each parameter has one value for every state of the Countdown's discrete parents; a single number
serves them all. Lengths are NumPy arrays, so that no law has to read a value back from the device.
"""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds import special
from dbnkit.cpds.parameters.ascent import newton
from dbnkit.cpds.parameters.constrained import Positive, Probability, Scalar, Simplex, as_tensor
from dbnkit.cpds.parametrised import Parametrised, memoised
from dbnkit.cpds.runs import Runs
from dbnkit.cpds.special import like
from dbnkit.errors import DeclarationError
from dbnkit.network.variables import MAX_STATES, Counter, whole_number

__all__ = ["Geometric", "LogNormal", "NegativeBinomial", "Poisson", "Table"]


class Law(Parametrised):
    """A distribution of lengths for each state of the parents, which is a flat index here."""

    longest: int | None = None
    # The formulas see no larger value of these parameters.
    ceilings: ClassVar[dict[str, float]] = {}

    def __init__(self) -> None:
        super().__init__()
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

    def log_prob(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        """log P(duration = length)."""
        raise NotImplementedError

    def log_survival(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        """log P(duration >= length)."""
        raise NotImplementedError

    def match(self, mean: Tensor, variance: Tensor) -> dict[str, Tensor]:
        """Parameters, `[states]`, that give about these moments."""
        raise NotImplementedError

    def maximize(self, runs: Runs) -> None:
        """Set the learnable parameters to those that make the runs most likely."""
        raise NotImplementedError

    def log_likelihood(self, runs: Runs) -> Tensor:
        ended, cut_off = runs.split()
        total = self._tensor(ended.weight) @ self.log_prob(ended.state, ended.length)
        if not len(cut_off.weight):
            return total
        return total + self._tensor(cut_off.weight) @ self.log_survival(
            cut_off.state, cut_off.length
        )

    def pseudo_runs(self, typical: float) -> Runs:
        """One run in all for each state, spread widely around the `typical` length."""
        quantiles = -np.log1p(-(np.arange(8) + 0.5) / 8)
        lengths = np.ceil(quantiles * typical).astype(np.int64)
        state, length = (grid.ravel() for grid in np.meshgrid(np.arange(self._states), lengths))
        return Runs(state, length, length > 0, np.full(len(state), 1 / 8))

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.constrained(next(iter(self.slots))).raw)

    def _per_state(self, runs: Runs, values: np.ndarray | float = 1.0) -> Tensor:
        """`[states]`: the weighted sum of the runs' `values`."""
        return self._tensor(np.bincount(runs.state, runs.weight * values, self._states))


class Parametric(Law):
    """A law with a few numbers for each state. Its formulas take `length` and then those."""

    def __init__(self, **parameters: tuple[type[Scalar], float, Any]) -> None:
        super().__init__()
        self._pending = parameters

    def attach(self, counter: Counter, shape: tuple[int, ...]) -> None:
        super().attach(counter, shape)
        for name, (kind, default, given) in self._pending.items():
            title = f"`{name}` of {counter.name!r}"
            self.declare(name, kind(title, shape, torch.full(shape, default)), given)

    def log_prob(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        return self._exactly(self._tensor(length), *self._at(state))

    def log_survival(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        return self._at_least(self._tensor(length), int(length.max(initial=1)), *self._at(state))

    def log_each(self, length: np.ndarray, ended: bool, *free: Tensor) -> Tensor:
        """`log_prob` if the runs `ended`, and else `log_survival`, where each run has parameters
        of its own: `free` has their unconstrained forms, each of which broadcasts to `length`."""
        values = [
            self.constrained(name).decode(raw).clamp_max(self.ceilings.get(name, math.inf))
            for name, raw in zip(self.slots, free, strict=True)
        ]
        if ended:
            return self._exactly(self._tensor(length), *values)
        return self._at_least(self._tensor(length), int(length.max(initial=1)), *values)

    def maximize(self, runs: Runs) -> None:
        """Newton's method on the free form of the parameters, for all states side by side. It
        starts from the present values or from the matched moments, whichever fit better."""
        free = {name: each for name in self.slots if (each := self.constrained(name)).solvable}
        if not free:
            return
        mass, present = self._per_state(runs), dict(zip(self.slots, self._values(), strict=True))
        mean = self._per_state(runs, runs.length) / mass
        variance = self._per_state(runs, runs.length**2.0) / mass - mean**2
        matched = self.match(mean.nan_to_num(2.0), variance.nan_to_num(1.0).clamp_min(0.05))
        ended, cut_off = runs.split()
        runs, count, longest = ended.then(cut_off), len(ended.weight), runs.length.max(initial=1)
        length, state = self._tensor(runs.length), torch.from_numpy(runs.state).to(mass.device)
        # Each state counts alike, which makes a rare one as easy to fit as a common one.
        share = self._tensor(runs.weight) / mass[state]

        def objective(points: np.ndarray) -> np.ndarray:
            raw = zip(free.items(), self._tensor(points).unbind(-1), strict=True)
            values = present | {name: parameter.decode(each) for (name, parameter), each in raw}
            each = [value[..., state] for value in values.values()]
            exact = self._exactly(length[:count], *(x[..., :count] for x in each))
            least = self._at_least(length[count:], int(longest), *(x[..., count:] for x in each))
            logs = torch.cat([exact, least], -1) * share
            return mass.new_zeros(points.shape[:2]).index_add_(1, state, logs).cpu().numpy()

        def encoded(values: dict[str, Tensor]) -> np.ndarray:
            return (
                torch.stack([s.encode(values[name]) for name, s in free.items()], -1).cpu().numpy()
            )

        highest = encoded(
            {name: mass.new_tensor(self.ceilings.get(name, math.inf)) for name in free}
        )
        best = newton(objective, np.stack([encoded(present), encoded(matched)]), highest)
        for parameter, raw in zip(free.values(), self._tensor(best).unbind(-1), strict=True):
            parameter.raw.copy_(raw.view(parameter.shape))

    def _exactly(self, length: Tensor, *values: Tensor) -> Tensor:
        raise NotImplementedError

    def _at_least(self, length: Tensor, longest: int, *values: Tensor) -> Tensor:
        raise NotImplementedError

    @memoised
    def _values(self) -> list[Tensor]:
        """Each parameter, `[states]`."""
        limits = (
            (parameter, self.ceilings.get(name, math.inf)) for name, parameter in self.slots.items()
        )
        return [parameter().reshape(-1).clamp_max(limit) for parameter, limit in limits]

    def _at(self, state: np.ndarray) -> list[Tensor]:
        index = torch.from_numpy(state).to((values := self._values())[0].device)
        return [each[index] for each in values]


class Poisson(Parametric):
    """duration - 1 ~ Poisson(`rate`)."""

    def __init__(self, rate: Any = None) -> None:
        super().__init__(rate=(Positive, 4.0, rate))

    def match(self, mean: Tensor, variance: Tensor) -> dict[str, Tensor]:
        return {"rate": (mean - 1).clamp_min(1e-12)}

    def _exactly(self, length: Tensor, *values: Tensor) -> Tensor:
        [rate] = values
        return (length - 1) * rate.log() - rate - length.lgamma()

    def _at_least(self, length: Tensor, longest: int, *values: Tensor) -> Tensor:
        tail = special.log_poisson_tail((length - 1).clamp_min(1), values[0], longest)
        return torch.where(length > 1, tail, 0.0)


class NegativeBinomial(Parametric):
    """duration - 1 is negative binomial, with mean `rate` and variance
    `rate + rate**2 / concentration`. It tends to the Poisson law as `concentration` grows, and a
    fit stops at a concentration of a million, where the two cannot be told apart."""

    ceilings: ClassVar = {"concentration": 1e6}

    def __init__(self, rate: Any = None, concentration: Any = None) -> None:
        super().__init__(rate=(Positive, 4.0, rate), concentration=(Positive, 2.0, concentration))

    def match(self, mean: Tensor, variance: Tensor) -> dict[str, Tensor]:
        rate = (mean - 1).clamp_min(1e-6)
        return {"rate": rate, "concentration": rate**2 / (variance - rate).maximum(rate**2 / 1e3)}

    def _exactly(self, length: Tensor, *values: Tensor) -> Tensor:
        (rate, shape), count = values, length - 1
        poisson = count * rate.log() - length.lgamma()
        return poisson + special.log_rising(shape, count) - (shape + count) * (rate / shape).log1p()

    def _at_least(self, length: Tensor, longest: int, *values: Tensor) -> Tensor:
        (rate, shape), count = values, (length - 1).clamp_min(1)
        tail = special.log_negative_binomial_tail(count, shape, rate / shape, longest)
        return torch.where(length > 1, tail, 0.0)


class LogNormal(Parametric):
    """duration = ceil(X), where log X is normal with mean `mu` and deviation `sigma`."""

    def __init__(self, mu: Any = None, sigma: Any = None) -> None:
        super().__init__(mu=(Scalar, 1.5, mu), sigma=(Positive, 0.5, sigma))

    def match(self, mean: Tensor, variance: Tensor) -> dict[str, Tensor]:
        spread = (variance / (mean - 0.5) ** 2).log1p()
        return {"mu": (mean - 0.5).log() - spread / 2, "sigma": spread.sqrt()}

    def _exactly(self, length: Tensor, *values: Tensor) -> Tensor:
        upper = _normal_score(length, *values)
        between = special.log_normal_mass(_normal_score(length - 1, *values), upper)
        return torch.where(length > 1, between, torch.special.log_ndtr(upper))

    def _at_least(self, length: Tensor, longest: int, *values: Tensor) -> Tensor:
        tail = torch.special.log_ndtr(-_normal_score(length - 1, *values))
        return torch.where(length > 1, tail, 0.0)


class Geometric(Parametric):
    """A run ends after each step with probability `stop`, as in a plain Markov chain."""

    ceilings: ClassVar = {"stop": 1 - 1e-16}

    def __init__(self, stop: Any = None) -> None:
        super().__init__(stop=(Probability, 0.2, stop))

    def match(self, mean: Tensor, variance: Tensor) -> dict[str, Tensor]:
        return {"stop": 1 / mean}

    def maximize(self, runs: Runs) -> None:
        parameter = self.constrained("stop")
        if parameter.solvable:
            stops, stays = self._per_state(runs, runs.ended), self._per_state(runs, runs.length - 1)
            stop = (stops / (stops + stays)).view(parameter.shape)
            parameter.assign(torch.where(stop.isfinite(), stop, parameter()))

    def _exactly(self, length: Tensor, *values: Tensor) -> Tensor:
        return values[0].log() + (length - 1) * (-values[0]).log1p()

    def _at_least(self, length: Tensor, longest: int, *values: Tensor) -> Tensor:
        return (length - 1) * (-values[0]).log1p()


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
        parameter = Simplex(title, torch.ones(*shape, self.longest, dtype=torch.bool))
        parameter.broadcasts = True
        self.declare("probs", parameter, self._given)

    def log_prob(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        return self._look_up(self._log_probs(), state, length)

    def log_survival(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        return self._look_up(
            special.safe_log(_from_the_end(self._log_probs().exp())), state, length
        )

    def match(self, mean: Tensor, variance: Tensor) -> dict[str, Tensor]:
        lengths = torch.arange(self._log_probs().shape[-1], **like(mean))
        weights = (-lengths / (2 * mean[:, None])).exp() + 1e-6
        return {"probs": weights / weights.sum(-1, keepdim=True)}

    def maximize(self, runs: Runs) -> None:
        """The Kaplan-Meier estimate. A hazard that no run reached stays as it is."""
        parameter, old = self.constrained("probs"), self._log_probs().exp()
        if not parameter.solvable:
            return
        counts = old.new_zeros(2, self._states, old.shape[-1] + 1)
        where = (runs.ended.astype(int), runs.state, np.minimum(runs.length - 1, old.shape[-1]))
        index = tuple(torch.from_numpy(part).to(old.device) for part in where)
        counts.index_put_(index, self._tensor(runs.weight), accumulate=True)
        stops = counts[1, :, :-1] * (old > 0)
        stays = _from_the_end(counts.sum(0))[:, 1:].clamp_min(0)
        reached = stops + stays > 0
        hazard = torch.where(reached, stops / (stops + stays), old / _from_the_end(old))
        onward = torch.where(reached, stays / (stops + stays), 1 - hazard).nan_to_num(0.0)
        survival = torch.cat([torch.ones_like(old[:, :1]), onward[:, :-1].cumprod(-1)], -1)
        probs = hazard.nan_to_num(0.0) * survival
        total = probs.sum(-1, keepdim=True)
        parameter.assign(torch.where(total > 0, probs / total, old).view(parameter.shape))

    def pseudo_runs(self, typical: float) -> Runs:
        support = self.constrained("probs").support.expand(self.constrained("probs").shape)
        state, index = np.nonzero(support.reshape(self._states, -1).cpu().numpy())
        return Runs(state, index + 1, index >= 0, 1 / np.bincount(state)[state])

    def _log_probs(self) -> Tensor:
        return self.constrained("probs").log().reshape(self._states, -1)

    def _look_up(self, table: Tensor, state: np.ndarray, length: np.ndarray) -> Tensor:
        padded = torch.nn.functional.pad(table, (0, 1), value=-math.inf)
        entry = state * padded.shape[-1] + np.minimum(length - 1, table.shape[-1])
        return padded.flatten()[torch.from_numpy(entry).to(table.device)]


def _normal_score(edge: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    """That of an edge at 0 is a finite stand-in, which callers ignore."""
    return (edge.clamp_min(0.5).log() - mu) / sigma


def _from_the_end(values: Tensor) -> Tensor:
    """Each entry plus all that follow it along the last axis."""
    return values.flip(-1).cumsum(-1).flip(-1)
