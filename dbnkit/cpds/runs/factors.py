"""A counter's factors, in each of its four forms.

hidden                        its state is the number of steps left
observed                      no state: each run's whole term lies on its first step
observed, in a filter         no state: each step has the hazard of the run before it
observed, but the data have   its state is the age of the run
gaps where a run may end
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.potentials import Fixed, Potential, grid
from dbnkit.cpds.runs.lengths import AT_LEAST, EXACTLY, Runs, distinct, kinds_in
from dbnkit.cpds.runs.regression import RunsWithInputs
from dbnkit.network.factors import Axes, Cases, Factor, Gated, Link, Pattern, Pin, Table
from dbnkit.network.observations import NO_ROWS, Rows
from dbnkit.network.values import Columns
from dbnkit.network.variables import Ref

if TYPE_CHECKING:
    from dbnkit.cpds.countdown import Countdown

# A stream computes the hazard for this many ages at a time.
_AGES = 128


class Outcome(NamedTuple):
    """That a run `ended` at `length`, or else lasted at least so long, given the length that it had
    `reached`. The `first` run's lengths count from the start of the recording.

    Each is a number, or an array that broadcasts against a table.
    """

    length: Any
    ended: Any
    reached: Any = 1
    first: Any = False

    @classmethod
    def after(cls, age: Any, ended: Any, first: Any = False) -> Outcome:
        """That a run which began `age` steps before the last one ended with that, or goes on."""
        return cls(age + 2 - ended, ended, age + 1, first)


def counter_factors(cpd: Countdown, pattern: Pattern) -> list[Factor | Gated]:
    if cpd.child.hidden:
        return _steps_left(cpd, pattern)
    if pattern.is_latent(Ref(cpd.child)):
        return [_age(cpd, pattern)] if pattern.time else [Pin(Ref(cpd.child), 0)]
    if pattern.causal:
        return [_hazard(cpd, pattern)] if pattern.time else []
    return [_whole_runs(cpd, pattern)]


def _steps_left(cpd: Countdown, pattern: Pattern) -> list[Factor | Gated]:
    """State k means k + 1 steps left, and the last state that many or more."""
    old, new, limit = cpd.child.prev, Ref(cpd.child), cpd.child.size
    table = functools.partial(_table, cpd, pattern, list(cpd.given))

    def drawing(left: np.ndarray) -> Outcome:
        return Outcome(left + 1, left + 1 < limit, first=pattern.time == 0)

    def leaving(left: np.ndarray) -> Outcome:
        top = left == limit - 1
        return Outcome(np.where(top, limit, 1), top, np.where(top, limit, 1))

    drawn = table("p", new, drawing)
    if pattern.time == 0:
        return [drawn]
    running: tuple[Factor, ...] = (Link(old, new, -1),)
    if (cpd.law.longest or np.inf) > limit:
        stays = table("stays", None, lambda _: Outcome(limit + 1, False, limit))
        counting = (table("leaves", old, leaving), *running)
        staying = (stays, Pin(old, limit - 1), Pin(new, limit - 1))
        titles = ("counts down", "stays at its limit")
        running = (Cases(cpd.child, counting, staying, titles=titles),)
    return [Gated(cpd.child, (Pin(old, 0), drawn), running)]


def _whole_runs(cpd: Countdown, pattern: Pattern) -> Table:
    def bind(rows: Rows) -> Potential:
        rows, data = rows.where(rows.ran_out(cpd.child)), rows.data
        starts = np.append(np.flatnonzero(data.ran_out[cpd.child]), len(data.time))
        end = starts[np.searchsorted(starts, rows.steps, "right")]
        ended = data.time[end % len(data.time)] > 0
        parents = [_read(ref, axes, pattern, rows) for ref in cpd.given]
        return _Chances(cpd, rows, parents, Outcome(end - rows.steps, ended, first=rows.time == 0))

    axes = pattern.axes(*cpd.given)
    return Table("p", cpd.child, axes, bind)


def _hazard(cpd: Countdown, pattern: Pattern) -> Table:
    def read(rows: Rows) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
        at_start = rows.data.at_run_start[cpd.child]
        parents = [_read(ref, axes, pattern, rows, at_start) for ref in before]
        age = rows.read(cpd.child.prev, rows.data.age)
        return parents, age, rows.ran_out(cpd.child), age + 1 == rows.time

    def bind(rows: Rows) -> Potential:
        parents, age, ended, first = read(rows)
        return _Chances(cpd, rows, parents, Outcome.after(age, ended, first))

    @functools.lru_cache(1024)
    def stretch(observed: tuple[int, ...], start: int, first: bool) -> np.ndarray:
        """`[*axes, ages, ended]`, for one state of the observed parents and some ages."""
        age, ended = np.divmod(np.arange(2 * start, 2 * (start + _AGES)), 2)
        states = iter(observed)
        parents = [grid(r, axes, pattern, NO_ROWS) if r in axes else next(states) for r in before]
        logs = _Chances(cpd, None, parents, Outcome.after(age, ended, first)).evaluate()
        return logs.unflatten(-1, (-1, 2)).numpy().copy()

    def quick(rows: Rows) -> np.ndarray | None:
        if rows.count > 1 or cpd.covariates:
            return None
        parents, age, ended, first = read(rows)
        seen = (p.item() for p, ref in zip(parents, before, strict=True) if ref not in axes)
        stretches, rest = divmod(age.item(), _AGES)
        logs = stretch(tuple(seen), stretches * _AGES, cpd.under_way and first.item())
        return logs[..., rest, int(ended[0]), None]

    before = [ref.earlier() for ref in cpd.given]
    axes = pattern.axes(*before)
    return Table("hazard", cpd.child, axes, bind, quick=quick, timed=True)


def _age(cpd: Countdown, pattern: Pattern) -> Gated:
    """At step t, the age t - 1 belongs to the first run. If that has a law of its own, it is a case
    apart, so that all steps can still share the table of the other ages."""
    old, new, before = cpd.child.prev, Ref(cpd.child), [ref.earlier() for ref in cpd.given]

    def hazard(role: str, ended: bool) -> Factor:
        def bind_first(rows: Rows) -> Potential:
            rows = rows.where(rows.time <= pattern.size(old))
            parents = [_read(ref, axes, pattern, rows) for ref in before]
            return _Chances(cpd, rows, parents, Outcome.after(rows.time - 1, ended, first=True))

        later = _table(cpd, pattern, before, role, old, lambda age: Outcome.after(age, ended))
        if not cpd.under_way:
            return later
        axes = pattern.axes(*before)
        first = Table(f"first_{role}", cpd.child, axes, bind_first, timed=True)
        titles = ("is in its first run", "is in a later one")
        return Cases(cpd.child, (ages(True), first), (ages(False), later), titles=titles)

    def ages(first: bool) -> Table:
        def bind(rows: Rows) -> Potential:
            oldest = grid(old, (old,), pattern, rows) + 1 == rows.time
            return Fixed.allowing(rows, oldest == first)

        return Table("first_age" if first else "later_age", cpd.child, (old,), bind, timed=True)

    ends, lasts = hazard("ends", True), hazard("lasts", False)
    return Gated(cpd.child, (ends, Pin(new, 0)), (lasts, Link(old, new, +1)))


def _table(
    cpd: Countdown,
    pattern: Pattern,
    parents: list[Ref],
    role: str,
    own: Ref | None,
    outcome: Callable[[Any], Outcome],
) -> Table:
    """The probability of an `outcome` that depends on the counter's `own` state."""
    axes = pattern.axes(*parents, *[own] if own else [])
    shared = all(map(pattern.is_latent, parents))

    def bind(rows: Rows) -> Potential:
        states = [_read(ref, axes, pattern, rows) for ref in parents]
        happened = outcome(grid(own, axes, pattern, rows) if own else None)
        return _Chances(cpd, None if shared else rows, states, happened)

    return Table(role, cpd.child, axes, bind, shared)


def _read(
    ref: Ref, axes: Axes, pattern: Pattern, rows: Rows, columns: Columns | None = None
) -> np.ndarray:
    """A parent's values for a table, from any `columns`. A covariate's gaps are filled."""
    if ref in axes:
        return grid(ref, axes, pattern, rows)
    return rows.read(ref, columns or (rows.data.carried if ref.continuous else None))


class _Chances(Potential):
    """log P(outcome), as the ratio of two terms. Each distinct term is computed once."""

    cpd: Countdown

    def __init__(
        self, cpd: Countdown, rows: Rows | None, parents: list[Any], outcome: Outcome
    ) -> None:
        self.cpd, self.rows = cpd, rows
        state, self.inputs = cpd.state_and_covariates(parents, np.zeros(1, np.int64))
        if self.inputs is not None:  # no two steps are alike, so each has states of its own
            state, step = np.broadcast_arrays(state, np.arange(len(self.inputs)))
            true_state, state = state.ravel(), np.arange(state.size).reshape(state.shape)
        state, length, ended, reached, first = np.broadcast_arrays(state, *outcome)
        kinds = np.stack([np.where(ended, EXACTLY, AT_LEAST), np.full_like(state, AT_LEAST)])
        kinds += first & cpd.under_way  # as in `Remainder`, whose mean cancels in the ratio
        lengths = np.stack([length, reached])
        self.kind, self.state, self.length, self.ratios = distinct(kinds, state, lengths)
        if self.inputs is not None:
            self.state, self.inputs = true_state[self.state], self.inputs[step.ravel()[self.state]]

    def evaluate(self) -> Tensor:
        def terms(kind: int) -> Tensor:
            chosen = self.kind == kind
            law = self.cpd.law_at(None if self.inputs is None else self.inputs[chosen])
            return law.log_term(kind, self.state[chosen], self.length[chosen])

        logs = torch.cat([terms(kind) for kind in kinds_in(self.kind)])
        above, below = torch.from_numpy(self.ratios).to(logs.device)
        values = logs[above] - logs.nan_to_num(neginf=0.0)[below]
        return self.rows.to_rows(values) if self.rows else values

    def statistics(self, weights: Tensor) -> Runs:
        mass = (self.rows.to_steps(weights) if self.rows else weights).flatten().cpu().numpy()
        above, below = (np.bincount(i.ravel(), mass, len(self.state)) for i in self.ratios)
        certain = (self.kind == AT_LEAST) & (self.length == 1)
        runs = self.kind, self.state, self.length, (above - below) * ~certain
        return Runs(*runs) if self.inputs is None else RunsWithInputs(*runs, self.inputs)
