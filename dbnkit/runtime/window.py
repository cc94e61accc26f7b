"""The last few steps of a stream: all that its next step can depend on.

Offline, `Engine.pattern_of` and `Observations.join` see a whole sequence, and work out which
variables are latent, where runs end and how old they are. A window keeps the same facts up to date
step by step. So the newest step can go through the very programs and potentials that a batch does.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dbnkit.network.checking import check_step
from dbnkit.network.factors import Pattern
from dbnkit.network.observations import Observations, Rows, gates, runs_end
from dbnkit.network.soft import Likelihoods
from dbnkit.network.values import MISSING, Columns, has_gaps
from dbnkit.network.variables import Discrete, Variable, is_derived
from dbnkit.runtime.engine import Engine, age_states


class _Run(NamedTuple):
    """What is known of an observed counter's run at each step of the window.

    Attributes:
        age: The steps since it was last seen to start.
        sure: Whether that is its true age. It is not once a gap may have hidden an end.
        at_start: The values that the counter's parents had then.
    """

    age: np.ndarray
    sure: np.ndarray
    at_start: Columns


class Window:
    """Its arrays are `[depth, n, ...]`, with the newest step last.

    Attributes:
        time: The number of steps so far.
        pattern, rows: Those of the newest step. The pattern's time stops at the network's order.
    """

    pattern: Pattern
    rows: Rows

    def __init__(self, engine: Engine, n: int | None) -> None:
        net, self._engine, self._n, self._count = engine.net, engine, n, n or 1
        parents = [ref for cpd in net for ref in cpd.parents]
        # For each variable, the longest lag at which a step reads it.
        self._lags = dict.fromkeys(net.variables.values(), 0)
        for variable, lag in (*parents, *(ref.earlier() for ref in net.selectors)):
            self._lags[variable] = max(self._lags[variable], lag)
        self._depth = max(1, *self._lags.values()) + 1
        self._regressors = {ref.variable for ref in parents if ref.continuous}
        self._held = {gate: net.held_by(gate) for gate in gates(net)}
        self._unlabelled = dict.fromkeys(net.hidden_discrete, np.full(self._count, MISSING))
        self._times = np.arange(-self._depth, 0).repeat(self._count)
        self._newest = np.arange(len(self._times))[-self._count :]
        self._spelt: set[tuple] = set()

        # What changes from step to step.
        self.time = 0
        self._columns: Columns = {}
        self._carried: Columns = {}  # the regressors, with their gaps filled from the past
        ages = np.zeros((self._depth, self._count), np.int64)
        self._runs = {gate: _Run(ages, ages == 0, {}) for gate in self._held if is_derived(gate)}

    def advanced(self, values: Mapping[str, Any]) -> Window:
        """The window one step later. This one stays as it is, in case that step fails."""
        given = check_step(self._engine.net, values, self._n, self.time, self._columns, self._spelt)
        new, now = object.__new__(Window), self._unlabelled | given
        vars(new).update(vars(self), time=self.time + 1, _carried={}, _runs=dict(self._runs))
        new._columns = {v: self._push(self._columns.get(v), value) for v, value in now.items()}
        for variable in self._regressors:
            value, before = now[variable], self._carried.get(variable)
            value = value if before is None else np.where(np.isnan(value), before[-1], value)
            new._carried[variable] = self._push(before, value)

        # An observed variable is latent for as long as a gap in it can still be read.
        latent = {
            v: v.size
            for v, lag in self._lags.items()
            if v in self._unlabelled
            or (isinstance(v, Discrete) and has_gaps(v, new._columns[v][-1 - lag :]))
        }
        ran_out = {gate: new._follow(gate, latent) for gate in self._held if gate not in latent}
        ordered = tuple((v, latent[v]) for v in self._lags if v in latent)
        labelled = tuple(
            v
            for v, _ in ordered
            if v in given and ((given[v] != MISSING).any() or Likelihoods(v) in given)
        )
        new.pattern = Pattern(ordered, labelled, min(self.time, self._depth - 1), causal=True)
        new.rows = new._newest_rows(ran_out)
        return new

    def _follow(self, gate: Variable, latent: dict[Variable, int]) -> np.ndarray:
        """`[n]`: whether a run surely starts at the newest step. An observed counter's run moves
        on, and the counter joins the `latent` variables while its age is in doubt."""
        net, recent = self._engine.net, {v: column[-2:] for v, column in self._columns.items()}
        ended, unknown = (mask[0] for mask in runs_end(net, gate, recent))
        if self.time == 1:
            ended, unknown = np.ones_like(ended), np.zeros_like(ended)
        if (old := self._runs.get(gate)) is None:
            return ended

        age = self._push(old.age, np.where(ended, 0, old.age[-1] + 1))
        sure = self._push(old.sure, ended | (old.sure[-1] & ~unknown))
        self._engine.check_law_parents(gate, latent, doubt := not sure[-2:].all())
        if doubt:
            latent[gate] = age_states(int(age[-2:].max()) + 1)
        # What a counter holds is the same at the run's start as at any step that shows it.
        at_start = {v: self._columns[v] for v in self._held[gate]}
        for v in (v for v, _ in net[gate].given if v not in self._held[gate]):
            now = self._carried.get(v, self._columns[v])
            value = np.where(ended, now[-1].T, old.at_start.get(v, now)[-1].T).T
            at_start[v] = self._push(old.at_start.get(v), value)
        self._runs[gate] = _Run(age, sure, at_start)
        return ended

    def _newest_rows(self, ran_out: Columns) -> Rows:
        """The window as `Observations`, one time slice after another, and its last slice."""

        def flat(columns: Columns) -> Columns:
            return {v: x.reshape(len(self._times), *x.shape[2:]) for v, x in columns.items()}

        data = Observations(
            flat(self._columns),
            time=self._times + self.time,
            lengths=np.full(self._count, self.time),
            stride=self._count,
            ran_out={v: np.concatenate([ended] * self._depth) for v, ended in ran_out.items()},
            age={counter: run.age.ravel() for counter, run in self._runs.items()},
            at_run_start={counter: flat(run.at_start) for counter, run in self._runs.items()},
            carried=flat(self._carried),
        )
        return Rows(data, self._newest, None, self._count, self._engine.device)

    def _push(self, array: np.ndarray | None, value: np.ndarray) -> np.ndarray:
        """The array one step later. The first value stands in for the steps before it."""
        if array is None:
            return np.repeat(value[None], self._depth, axis=0)
        return np.concatenate([array[1:], value[None]])
