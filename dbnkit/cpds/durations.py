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
from dbnkit.cpds.runs.lengths import AT_LEAST, EXACTLY, STEPS_FROM, Lengths, Runs
from dbnkit.cpds.special import like
from dbnkit.errors import DeclarationError
from dbnkit.network.variables import MAX_STATES, Counter, whole_number

__all__ = ["Geometric", "LogNormal", "NegativeBinomial", "Poisson", "Table"]


class Law(Parametrised, Lengths):
    """A distribution of lengths that can be fitted."""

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

    def match(self, mean: Tensor, variance: Tensor) -> dict[str, Tensor]:
        """Parameters, `[states]`, that give about these moments."""
        raise NotImplementedError

    def maximize(self, runs: Runs) -> None:
        """Set the learnable parameters to those that make the runs most likely."""
        raise NotImplementedError

    def log_likelihood(self, runs: Runs) -> Tensor:
        parts = [
            self._tensor(part.weight) @ self.log_term(kind, part.state, part.length)
            for kind, part in runs.by_kind().items()
        ]
        return torch.stack(parts).sum()

    def pseudo_runs(self, typical: float) -> Runs:
        """One run in all for each state, spread widely around the `typical` length."""
        quantiles = -np.log1p(-(np.arange(8) + 0.5) / 8)
        lengths = np.ceil(quantiles * typical).astype(np.int64)
        state, length = (grid.ravel() for grid in np.meshgrid(np.arange(self._states), lengths))
        return Runs(np.full_like(state, EXACTLY), state, length, np.full(len(state), 1 / 8))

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

    def log_term(self, kind: int, state: np.ndarray, length: np.ndarray) -> Tensor:
        index = torch.from_numpy(state).to((values := self._values())[0].device)
        return self._formula(kind, length, *(each[index] for each in values))

    def log_each(self, kind: int, length: np.ndarray, *free: Tensor) -> Tensor:
        """`log_term`, where each run has parameters of its own: `free` has their unconstrained
        forms, each of which broadcasts to `length`."""
        values = [
            self.constrained(name).decode(raw).clamp_max(self.ceilings.get(name, math.inf))
            for name, raw in zip(self.slots, free, strict=True)
        ]
        return self._formula(kind, length, *values)

    def maximize(self, runs: Runs) -> None:
        """Newton's method on the free form of the parameters, for all states side by side. It
        starts from the present values or from the matched moments, whichever fit better."""
        free = {name: each for name in self.slots if (each := self.constrained(name)).solvable}
        if not free:
            return
        # For the moments, every run counts as whole, and the E[D] that divides is no run.
        real = (runs.kind != STEPS_FROM) | (runs.length > 1)
        mass, total, squares = (self._per_state(runs, real * runs.length**k) for k in (0, 1, 2.0))
        mean, variance = total / mass, squares / mass - (total / mass) ** 2
        matched = self.match(mean.nan_to_num(2.0), variance.nan_to_num(1.0).clamp_min(0.05))
        present = dict(zip(self.slots, self._values(), strict=True))
        parts = runs.by_kind()
        states = {k: torch.from_numpy(part.state).to(mass.device) for k, part in parts.items()}
        # Each state counts alike, which makes a rare one as easy to fit as a common one.
        shares = {k: self._tensor(part.weight) / mass[states[k]] for k, part in parts.items()}

        def objective(points: np.ndarray) -> np.ndarray:
            raw = zip(free.items(), self._tensor(points).unbind(-1), strict=True)
            values = present | {name: parameter.decode(each) for (name, parameter), each in raw}
            summed = mass.new_zeros(points.shape[:2])
            for kind, state in states.items():
                each = (value[..., state] for value in values.values())
                logs = self._formula(kind, parts[kind].length, *each)
                summed.index_add_(1, state, logs * shares[kind])
            return summed.cpu().numpy()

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

    def _formula(self, kind: int, lengths: np.ndarray, *values: Tensor) -> Tensor:
        length = self._tensor(lengths)
        if kind == EXACTLY:
            return self._exactly(length, *values)
        at_least = self._at_least(length, int(lengths.max(initial=1)), *values)
        if kind == AT_LEAST:
            return at_least
        # Far out in the tail, rounding can take the mean below the one step that is certain.
        return at_least + self._mean_left(length, at_least, *values).clamp_min(1).log()

    def _exactly(self, length: Tensor, *values: Tensor) -> Tensor:
        """log P(D = length)."""
        raise NotImplementedError

    def _at_least(self, length: Tensor, longest: int, *values: Tensor) -> Tensor:
        """log P(D >= length)."""
        raise NotImplementedError

    def _mean_left(self, length: Tensor, at_least: Tensor, *values: Tensor) -> Tensor:
        """E[D - length + 1 | D >= length], given the result of `_at_least`."""
        raise NotImplementedError

    @memoised
    def _values(self) -> list[Tensor]:
        """Each parameter, `[states]`."""
        limits = (
            (parameter, self.ceilings.get(name, math.inf)) for name, parameter in self.slots.items()
        )
        return [parameter().reshape(-1).clamp_max(limit) for parameter, limit in limits]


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

    def _mean_left(self, length: Tensor, at_least: Tensor, *values: Tensor) -> Tensor:
        # Sum (n + 1) P(n + 1) = rate P(n) over the counts n from length - 1 on.
        hazard = (self._exactly(length, *values) - at_least).exp()
        return 1 + values[0] - (length - 1) * (1 - hazard)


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

    def _mean_left(self, length: Tensor, at_least: Tensor, *values: Tensor) -> Tensor:
        # As for the Poisson law, with (n + 1) P(n + 1) = (n + shape) P(n) rate / (rate + shape).
        (rate, shape), hazard = values, (self._exactly(length, *values) - at_least).exp()
        return 1 + rate - (length - 1) * (1 - hazard * (1 + rate / shape))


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

    def _mean_left(self, length: Tensor, at_least: Tensor, *values: Tensor) -> Tensor:
        mu, sigma = values
        return special.sum_of_lognormal_tails(length - 1, mu, sigma, unit=at_least)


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
            # A term is stop ** (1 - kind) * (1 - stop) ** (length - 1).
            stops, stays = (self._per_state(runs, n) for n in (1 - runs.kind, runs.length - 1))
            stop = (stops / (stops + stays)).view(parameter.shape)
            parameter.assign(torch.where(stop.isfinite(), stop, parameter()))

    def _exactly(self, length: Tensor, *values: Tensor) -> Tensor:
        return values[0].log() + (length - 1) * (-values[0]).log1p()

    def _at_least(self, length: Tensor, longest: int, *values: Tensor) -> Tensor:
        return (length - 1) * (-values[0]).log1p()

    def _mean_left(self, length: Tensor, at_least: Tensor, *values: Tensor) -> Tensor:
        return 1 / values[0]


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

    def log_term(self, kind: int, state: np.ndarray, length: np.ndarray) -> Tensor:
        table = self._log_probs()
        for _ in range(kind):
            table = special.safe_log(_from_the_end(table.exp()))
        padded = torch.nn.functional.pad(table, (0, 1), value=-math.inf)
        entry = state * padded.shape[-1] + np.minimum(length - 1, table.shape[-1])
        return padded.flatten()[torch.from_numpy(entry).to(table.device)]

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
        where = (runs.kind, runs.state, np.minimum(runs.length - 1, old.shape[-1]))
        index = tuple(torch.from_numpy(part).to(old.device) for part in where)
        counts.index_put_(index, self._tensor(runs.weight), accumulate=True)
        stops = counts[EXACTLY, :, :-1] * (old > 0)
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
        return Runs(np.full_like(state, EXACTLY), state, index + 1, 1 / np.bincount(state)[state])

    def _log_probs(self) -> Tensor:
        return self.constrained("probs").log().reshape(self._states, -1)


def _normal_score(edge: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    """That of an edge at 0 is a finite stand-in, which callers ignore."""
    return (edge.clamp_min(0.5).log() - mu) / sigma


def _from_the_end(values: Tensor) -> Tensor:
    """Each entry plus all that follow it along the last axis."""
    return values.flip(-1).cumsum(-1).flip(-1)
