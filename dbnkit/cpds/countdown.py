"""The counter of a semi-Markov chain, in its three forms: observed, hidden and partly known."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.base import CPD, Given, Summary, non_negative
from dbnkit.cpds.categorical import WEAK_PRIOR
from dbnkit.cpds.duration_regression import RegressedLaw, RunsWithInputs
from dbnkit.cpds.durations import Law, Parametric
from dbnkit.cpds.parameters.constrained import Constrained
from dbnkit.cpds.parameters.predictor import Predictor
from dbnkit.cpds.parametrised import Parametrised
from dbnkit.cpds.potentials import Potential, flat_state, grid
from dbnkit.cpds.runs import LONGEST, Runs
from dbnkit.cpds.samplers import Counting, Inverted, Sampler, Tabular
from dbnkit.cpds.special import readable
from dbnkit.errors import DeclarationError
from dbnkit.network import randomness
from dbnkit.network.factors import Axes, Cases, Factor, Gated, Link, Pattern, Pin, Table
from dbnkit.network.observations import NO_ROWS, Rows
from dbnkit.network.values import Columns
from dbnkit.network.variables import Counter, Ref

# A length, whether the run ends there or is only known to reach it, and the length that it had
# already reached. Each is a number, or an array that broadcasts against a table.
Outcome = tuple[Any, Any, Any]
# A stream computes the hazard for this many ages at a time.
_AGES = 128


class Countdown(CPD):
    """A counter that counts down to 1, and then draws the next run's length from `law`.

    The first run starts at the first step. The last is cut off by the recording, and contributes
    P(duration >= its length).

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
        return f"Countdown({Ref(self.child)!r}{given}{law})"

    def law_at(self, inputs: np.ndarray | None = None) -> Law | RegressedLaw:
        """The law of n runs whose covariates are `[n, C]`, by default the training means."""
        if not (self.covariates and isinstance(self.law, Parametric)):
            return self.law
        means = np.full(len(self.centre), np.nan)
        return RegressedLaw(self.law, self._predictor, means if inputs is None else inputs)

    def factors(self, pattern: Pattern) -> list[Factor | Gated]:
        if self.child.hidden:
            return self._steps_left(pattern)
        if pattern.is_latent(Ref(self.child)):
            return self._age(pattern)
        if pattern.causal:
            return [self._hazard(pattern)] if pattern.time else []
        return [self._whole_runs(pattern)]

    def sampler(self, time: int, steps: int) -> Sampler:
        """The last state of its table stands for all longer runs too. For an observed counter,
        the table goes on until those are negligible, or would outlast the simulation."""
        if self.covariates:
            return Inverted((*self.given, self.child.prev), self._draw_next)
        state, hidden = np.arange(np.prod(self.parent_shape, dtype=int)), self.child.hidden
        size = self.child.size if hidden else min(64, steps + 1)
        while not hidden and size <= steps and self._likely_beyond(state, size):
            size = min(4 * size, steps + 1)
        lengths = np.tile(np.arange(1, size), len(state))
        ends = self.law.log_prob(state.repeat(size - 1), lengths).view(len(state), -1)
        at, past = (self.law.log_survival(state, state * 0 + size + k) for k in (0, 1))
        table = Tabular(self.given, torch.cat([ends, at[:, None]], 1).exp())
        stay = (past - at).exp().nan_to_num(0.0) * hidden
        return Counting(self.given, self.child.prev, table, stay) if time else table

    def complete_long_runs(
        self, sampler: Sampler, left: Tensor, parents: list[Tensor], start: int
    ) -> None:
        """Draw the true length of each run that an observed counter's sampler began in the last
        state of its table, from row `start` on. `left` and `parents` are `[steps, count]`."""
        if not isinstance(sampler, Counting):  # it draws whole lengths
            return
        top = sampler.lengths.probs.shape[1] - 1
        began = torch.cat([torch.ones_like(left[:1]).bool(), left[:-1] == 0]) & (left == top)
        if readable(left) and began[start:].any():
            began[:start] = False
            states = [parent[began].cpu().numpy() for parent in parents]
            more = self.draw_rest(states, np.full(int(began.sum()), top))
            left += torch.zeros_like(left).masked_scatter(began, left.new_tensor(more)).cumsum(0)

    def draw_rest(
        self, parents: list[np.ndarray], age: np.ndarray, noise: np.ndarray | None = None
    ) -> np.ndarray:
        """Sample the counter's state in runs that started `age` steps ago, by bisection. Any
        `noise` is standard exponential."""
        state, inputs = self._split(parents, np.zeros_like(age))
        law = self.law_at(inputs)

        def log_survival(length: np.ndarray) -> np.ndarray:
            return law.log_survival(state, length).cpu().numpy()

        noise = randomness.exponential(len(age)).numpy() if noise is None else noise
        level = log_survival(age + 1) - noise
        low, high = age + 1, age + 2
        while (short := (log_survival(high) > level) & (high < LONGEST)).any():
            high = np.where(short, 2 * high, high)
        while (high - low > 1).any():
            middle = (low + high) // 2
            reached = log_survival(middle) > level
            low, high = np.where(reached, middle, low), np.where(reached, high, middle)
        return low - age - 1

    def expected_log_prob(self, statistics: Runs) -> Tensor:
        return self.law_at().log_likelihood(statistics)

    def log_prior(self) -> Tensor:
        imagined = self.expected_log_prob(self._pseudo_runs())
        return imagined + self._predictor.log_prior() if self.covariates else imagined

    def maximize(self, statistics: Runs) -> None:
        self.law_at().maximize(statistics + self._pseudo_runs())

    def unsolved(self) -> list[torch.nn.Parameter]:
        if not self.covariates:
            return super().unsolved()
        return [] if self._predictor.solvable else self.own_parameters()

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
        # Of a table's lengths past a hidden counter's limit, only the total matters.
        if not (self.child.hidden and self.law.longest) or self.law.constrained("probs").shared:
            return 0
        beyond = self.law.constrained("probs").movable[..., self.child.size :].sum(-1)
        return int((beyond - 1).clamp_min(0).sum())

    def locate(self, name: str) -> tuple[Parametrised, str] | None:
        law = self._modules.get("law")
        return super().locate(name) or (law.locate(name) if isinstance(law, Law) else None)

    @property
    def _predictor(self) -> Predictor:
        first, *others = self.law.slots
        ceilings = {self.law.constrained(k): self.law.ceilings.get(k, np.inf) for k in others}
        offset, weights = self.law.constrained(first), self.constrained("weights")
        return Predictor(offset, weights, ceilings, self.centre, self.scale, self.ridge)

    def _split(self, parents: list[Any], zero: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The flat state of the discrete parents, and `[n, C]` of any covariates."""
        paired = list(zip(self.given, parents, strict=True))
        state = flat_state([x for ref, x in paired if not ref.continuous], self.parent_shape, zero)
        if not self.covariates:
            return state, None
        channels = [x for ref, x in paired if ref.continuous]
        count = max(state.shape[-1], *map(len, channels))
        return state, np.hstack([np.broadcast_to(x, (count, x.shape[1])) for x in channels])

    def _draw_next(self, uniforms: Tensor, *parents: Tensor) -> Tensor:
        """The next state of `[n]` counters with covariates. Their own last state comes last."""
        *given, left = (each.cpu().numpy() for each in parents)
        noise, after, top = -np.log1p(-uniforms.cpu().numpy()), left - 1, LONGEST
        if self.child.hidden and (waiting := left == (top := self.child.size - 1)).any():
            state, inputs = self._split([x[waiting] for x in given], left[waiting] * 0)
            at, past = (
                self.law_at(inputs).log_survival(state, state * 0 + top + k) for k in (1, 2)
            )
            after[waiting] += noise[waiting] > (at - past).cpu().numpy()
        if (new := left == 0).any():
            after[new] = self.draw_rest([x[new] for x in given], left[new], noise[new]).clip(0, top)
        return torch.from_numpy(after).to(uniforms.device)

    def _implied_parents(self) -> tuple[Ref, ...]:
        return (self.child.prev,)

    def _whole_runs(self, pattern: Pattern) -> Table:
        """An observed counter: each run's whole term, on its first step."""

        def bind(rows: Rows) -> Potential:
            rows = rows.where(rows.ran_out(self.child))
            starts = np.append(np.flatnonzero(rows.data.ran_out[self.child]), len(rows.data.time))
            end = starts[np.searchsorted(starts, rows.steps, "right")]
            ended = rows.data.time[end % len(rows.data.time)] > 0
            parents = [_read(ref, axes, pattern, rows) for ref in self.given]
            return _Lengths(self, rows, parents, (end - rows.steps, ended, 1))

        axes = pattern.axes(*self.given)
        return Table("p", self.child, axes, bind)

    def _hazard(self, pattern: Pattern) -> Table:
        """An observed counter, causally: whether the run ended with the step before."""

        def read(rows: Rows) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
            at_start = rows.data.at_run_start[self.child]
            parents = [_read(ref, axes, pattern, rows, at_start) for ref in before]
            return parents, rows.read(self.child.prev, rows.data.age), rows.ran_out(self.child)

        def bind(rows: Rows) -> Potential:
            parents, age, ended = read(rows)
            return _Lengths(self, rows, parents, (age + 1 + ~ended, ended, age + 1))

        @functools.lru_cache(1024)
        def stretch(observed: tuple[int, ...], start: int) -> np.ndarray:
            """`[*axes, ages, ended]`, for one state of the observed parents and some ages."""
            age, ended = np.divmod(np.arange(2 * start, 2 * (start + _AGES)), 2)
            states = iter(observed)
            parents = [
                grid(r, axes, pattern, NO_ROWS) if r in axes else next(states) for r in before
            ]
            logs = _Lengths(self, None, parents, (age + 2 - ended, ended, age + 1)).evaluate()
            return logs.unflatten(-1, (-1, 2)).numpy().copy()

        def quick(rows: Rows) -> np.ndarray | None:
            if rows.count > 1 or self.covariates:
                return None
            parents, age, ended = read(rows)
            seen = (p.item() for p, ref in zip(parents, before, strict=True) if ref not in axes)
            stretches, rest = divmod(age.item(), _AGES)
            return stretch(tuple(seen), stretches * _AGES)[..., rest, int(ended[0]), None]

        before = [ref.earlier() for ref in self.given]
        axes = pattern.axes(*before)
        return Table("hazard", self.child, axes, bind, quick=quick)

    def _age(self, pattern: Pattern) -> list[Factor | Gated]:
        """An observed counter with gaps in what it holds: its state is the age of the run."""
        old, new = self.child.prev, Ref(self.child)
        if pattern.time == 0:
            return [Pin(new, 0)]
        before = [ref.earlier() for ref in self.given]
        ends = self._table("ends", pattern, before, old, lambda age: (age + 1, True, age + 1))
        lasts = self._table("lasts", pattern, before, old, lambda age: (age + 2, False, age + 1))
        return [Gated(self.child, (ends, Pin(new, 0)), (lasts, Link(old, new, +1)))]

    def _steps_left(self, pattern: Pattern) -> list[Factor | Gated]:
        """A hidden counter: its state is the number of steps left, less one."""
        old, new, limit, given = self.child.prev, Ref(self.child), self.child.size, [*self.given]
        drawn = self._table("p", pattern, given, new, lambda left: (left + 1, left + 1 < limit, 1))
        if pattern.time == 0:
            return [drawn]
        running: tuple[Factor, ...] = (Link(old, new, -1),)
        if (self.law.longest or np.inf) > limit:

            def leaving(left: np.ndarray) -> Outcome:
                top = left == limit - 1
                return np.where(top, limit, 1), top, np.where(top, limit, 1)

            leaves = self._table("leaves", pattern, given, old, leaving)
            stays = self._table("stays", pattern, given, None, lambda _: (limit + 1, False, limit))
            staying = (stays, Pin(old, limit - 1), Pin(new, limit - 1))
            titles = ("counts down", "stays at its limit")
            running = (Cases(self.child, (leaves, *running), staying, titles=titles),)
        return [Gated(self.child, (Pin(old, 0), drawn), running)]

    def _table(
        self,
        role: str,
        pattern: Pattern,
        parents: list[Ref],
        own: Ref | None,
        outcome: Callable[[Any], Outcome],
    ) -> Table:
        """The probability of an `outcome` that depends on the counter's `own` state."""
        axes: Axes = pattern.axes(*parents, *[own] if own else [])
        shared = all(map(pattern.is_latent, parents))

        def bind(rows: Rows) -> Potential:
            states = [_read(ref, axes, pattern, rows) for ref in parents]
            happened = outcome(grid(own, axes, pattern, rows) if own else None)
            return _Lengths(self, None if shared else rows, states, happened)

        return Table(role, self.child, axes, bind, shared)

    def _likely_beyond(self, state: np.ndarray, length: int) -> bool:
        """Whether a uniform number has the digits to draw a run of this length."""
        beyond = self.law.log_survival(state, state * 0 + length)
        return not readable(beyond) or bool(beyond.max() > -45)

    def _pseudo_runs(self) -> Runs:
        runs = self.law_at().pseudo_runs(float(self.typical))
        return replace(runs, weight=runs.weight * self.prior)


def _read(
    ref: Ref, axes: Axes, pattern: Pattern, rows: Rows, columns: Columns | None = None
) -> np.ndarray:
    """A parent's values for a table, from any `columns`. A covariate's gaps are filled."""
    if ref in axes:
        return grid(ref, axes, pattern, rows)
    return rows.read(ref, columns or (rows.data.carried if ref.continuous else None))


class _Lengths(Potential):
    """log P(outcome | the length already reached), each distinct case computed once."""

    cpd: Countdown

    def __init__(
        self, cpd: Countdown, rows: Rows | None, parents: list[Any], outcome: Outcome
    ) -> None:
        self.cpd, self.rows = cpd, rows
        state, self.inputs = cpd._split(parents, np.zeros(1, np.int64))
        if self.inputs is not None:  # no two steps are alike, so each has states of its own
            state, step = np.broadcast_arrays(state, np.arange(len(self.inputs)))
            true_state, state = state.ravel(), np.arange(state.size).reshape(state.shape)
        state, length, ended, reached = np.broadcast_arrays(state, *outcome)
        keys = np.stack([(state * LONGEST + length) * 2 + ended, (state * LONGEST + reached) * 2])
        # Sorting the runs that ended to the back lets one call of the law serve each kind.
        distinct, inverse = np.unique(keys + (keys % 2 << 61), return_inverse=True)
        self.state, self.length = np.divmod(distinct % 2**61 // 2, LONGEST)
        self.ended = distinct % 2 == 1
        self.cases = inverse.reshape(keys.shape)
        if self.inputs is not None:
            self.state, self.inputs = true_state[self.state], self.inputs[step.ravel()[self.state]]

    def evaluate(self) -> Tensor:
        def law(chosen: np.ndarray) -> Law | RegressedLaw:
            return self.cpd.law_at(None if self.inputs is None else self.inputs[chosen])

        ended = self.ended
        logs = law(~ended).log_survival(self.state[~ended], self.length[~ended])
        if ended.any():
            logs = torch.cat([logs, law(ended).log_prob(self.state[ended], self.length[ended])])
        happened, given = torch.from_numpy(self.cases).to(logs.device)
        values = logs[happened] - logs.nan_to_num(neginf=0.0)[given]
        return self.rows.to_rows(values) if self.rows else values

    def statistics(self, weights: Tensor) -> Runs:
        mass = (self.rows.to_steps(weights) if self.rows else weights).flatten().cpu().numpy()
        happened, given = (np.bincount(i.ravel(), mass, len(self.state)) for i in self.cases)
        informative = (self.length > 1) | self.ended  # that a run reached length 1 says nothing
        runs = self.state, self.length, self.ended, (happened - given) * informative
        return Runs(*runs) if self.inputs is None else RunsWithInputs(*runs, self.inputs)
