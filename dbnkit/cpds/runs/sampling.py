"""Drawing the lengths of runs: from a table where that is short, and else by bisection."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.runs.lengths import LONGEST, Lengths
from dbnkit.cpds.samplers import Callback, Counting, Sampler, Tabular
from dbnkit.cpds.special import readable
from dbnkit.network import randomness

if TYPE_CHECKING:
    from dbnkit.cpds.countdown import Countdown


def counter_sampler(cpd: Countdown, time: int, steps: int) -> Sampler:
    """The last state of its table stands for all longer runs too. For an observed counter, the
    table goes on until those are negligible, or would outlast the simulation."""
    if cpd.covariates:
        return Callback((*cpd.given, cpd.child.prev), partial(_draw_next, cpd, time == 0))
    state, hidden = np.arange(np.prod(cpd.parent_shape, dtype=int)), cpd.child.hidden
    size = cpd.child.size if hidden else min(64, steps + 1)
    laws = [cpd.law, *[cpd.first_law_at()] * cpd.under_way]
    while not hidden and size <= steps and any(_can_reach(law, state, size) for law in laws):
        size = min(4 * size, steps + 1)
    table = Tabular(cpd.given, length_table(laws[0 if time else -1], state, size))
    if time == 0:
        return table
    stay = log_stay(cpd.law, state, size).exp().nan_to_num(0.0) * hidden
    return Counting(cpd.given, cpd.child.prev, table, stay)


def length_table(law: Lengths, state: np.ndarray, size: int) -> Tensor:
    """`[states, size]`: the probabilities of the lengths 1, 2, ..., and of `size` or more."""
    ends = law.log_prob(state.repeat(size - 1), np.tile(np.arange(1, size), len(state)))
    beyond = law.log_survival(state, state * 0 + size)
    return torch.cat([ends.view(len(state), -1), beyond[:, None]], 1).exp()


def log_stay(law: Lengths, state: np.ndarray, limit: int) -> Tensor:
    """log P(D > limit | D >= limit), the chance that a hidden counter stays in its last state."""
    at, past = (law.log_survival(state, state * 0 + limit + k) for k in (0, 1))
    return past - at


def complete_long_runs(
    cpd: Countdown, sampler: Sampler, left: Tensor, parents: list[Tensor], start: int
) -> None:
    """Draw the true length of each run that an observed counter's sampler began in the last state
    of its table, from row `start` on. `left` and `parents` are `[steps, count]`."""
    if not isinstance(sampler, Counting):  # it draws whole lengths
        return
    top = sampler.lengths.probs.shape[1] - 1
    began = torch.cat([torch.ones_like(left[:1]).bool(), left[:-1] == 0]) & (left == top)
    if readable(left) and began[start:].any():
        began[:start] = False
        row = began.nonzero()[:, 0].cpu().numpy()
        states = [parent[began].cpu().numpy() for parent in parents]
        more = draw_rest(cpd, states, np.full_like(row, top), first=row == 0)
        left += torch.zeros_like(left).masked_scatter(began, left.new_tensor(more)).cumsum(0)


def draw_rest(
    cpd: Countdown,
    parents: list[np.ndarray],
    age: np.ndarray,
    first: np.ndarray | bool,
    noise: np.ndarray | None = None,
) -> np.ndarray:
    """`[n]`: the counter's state in runs that have gone on for `age` steps before this one, some of
    which are the `first` of their sequence. Any `noise` is standard exponential."""
    state, inputs = cpd.state_and_covariates(parents, np.zeros_like(age))
    noise = randomness.exponential(len(age)).numpy() if noise is None else noise
    lengths, first = np.empty_like(age), np.broadcast_to(first, age.shape) & cpd.under_way
    for chosen, law_at in ((first, cpd.first_law_at), (~first, cpd.law_at)):
        if chosen.any():
            law = law_at(None if inputs is None else inputs[chosen])
            lengths[chosen] = _bisect(law, state[chosen], age[chosen] + 1, noise[chosen])
    return lengths - age - 1


def _bisect(law: Lengths, state: np.ndarray, reached: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The greatest k at which log P(D >= k | D >= `reached`) is above minus the `noise`."""

    def log_survival(length: np.ndarray) -> np.ndarray:
        return law.log_survival(state, length).cpu().numpy()

    level = log_survival(reached) - noise
    low, high = reached, reached + 1
    while (short := (log_survival(high) > level) & (high < LONGEST)).any():
        high = np.where(short, 2 * high, high)
    while (high - low > 1).any():
        middle = (low + high) // 2
        lasts = log_survival(middle) > level
        low, high = np.where(lasts, middle, low), np.where(lasts, high, middle)
    return low


def _draw_next(cpd: Countdown, first: bool, uniforms: Tensor, *parents: Tensor) -> Tensor:
    """The next state of `[n]` counters with covariates. Their own last state comes last."""
    *given, left = (each.cpu().numpy() for each in parents)
    noise, after, top = -np.log1p(-uniforms.cpu().numpy()), left - 1, LONGEST
    if cpd.child.hidden and (waiting := left == (top := cpd.child.size - 1)).any():
        state, inputs = cpd.state_and_covariates([x[waiting] for x in given], left[waiting] * 0)
        stay = log_stay(cpd.law_at(inputs), state, top + 1)
        after[waiting] += noise[waiting] > -stay.cpu().numpy()
    if (new := left == 0).any():
        drawn = draw_rest(cpd, [x[new] for x in given], left[new], first, noise[new])
        after[new] = drawn.clip(0, top)
    return torch.from_numpy(after).to(uniforms.device)


def _can_reach(law: Lengths, state: np.ndarray, length: int) -> bool:
    """Whether a uniform number has the digits to draw a run of this length."""
    beyond = law.log_survival(state, state * 0 + length)
    return not readable(beyond) or bool(beyond.max() > -45)
