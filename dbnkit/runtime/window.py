"""The last few steps of a stream: all that its next step can depend on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dbnkit.errors import DataError
from dbnkit.network.factors import Pattern
from dbnkit.network.observations import Observations, Rows, gates, has_gaps, runs_end
from dbnkit.network.soft import Likelihoods, Soft
from dbnkit.network.spelling import suggestion, warn_of_slips
from dbnkit.network.values import MISSING, Columns, as_one_row, departs, encode, encode_soft, find
from dbnkit.network.variables import Continuous, Discrete, Variable, is_derived
from dbnkit.runtime.engine import Engine, age_states


class Window:
    """Arrays `[depth, n, ...]`, newest step last. `advanced` never changes the window itself.

    Attributes:
        time: The number of steps so far.
        pattern, rows: Those of the newest step. The pattern's time stops at the network's order.
    """

    pattern: Pattern
    rows: Rows

    def __init__(self, engine: Engine, n: int | None) -> None:
        net = engine.net
        self._engine, self._n, self.time = engine, n, 0
        self._variables = list(net.variables.values())
        self._gates, self._static = gates(net), any(v.static for v in self._variables)
        self._counters = [variable for variable in self._variables if is_derived(variable)]
        self._held = {gate: net.held_by(gate) for gate in self._gates}
        self._depths = dict.fromkeys(self._variables, 0)
        for variable, lag in (ref for cpd in net for ref in cpd.parents):
            self._depths[variable] = max(self._depths[variable], lag)
        self._shape = (max(net.order, 1) + 1, n or 1)
        self._blank = np.full(n or 1, MISSING)
        self._times = np.arange(-self._shape[0], 0).repeat(n or 1)
        self._newest = np.arange(len(self._times))[-(n or 1) :]
        parents = {ref.variable for cpd in net for ref in cpd.parents}
        self._regressors = [
            v for v in self._variables if v in parents and isinstance(v, Continuous)
        ]
        self._spelt: set[tuple] = set()
        self._columns: Columns = {}
        self._carried: Columns = {}
        self._starts: dict[Variable, Columns] = {}
        # For each observed counter: the oldest that its run can be, and whether it is that old.
        self._age = {counter: np.zeros(self._shape, np.int64) for counter in self._counters}
        self._sure = {counter: np.ones(self._shape, bool) for counter in self._counters}

    def advanced(self, values: Mapping[str, Any]) -> Window:
        """The window one step later."""
        new, now = object.__new__(Window), self._check(values)
        vars(new).update(vars(self))
        new.time = self.time + 1
        new._columns = {v: self._push(self._columns.get(v), value) for v, value in now.items()}
        new._carried = {}
        for variable in self._regressors:
            value, before = now[variable], self._carried.get(variable)
            value = value if before is None else np.where(np.isnan(value), before[-1], value)
            new._carried[variable] = self._push(before, value)

        latent = {
            v: v.size
            for v, column in new._columns.items()
            if v.hidden or (isinstance(v, Discrete) and has_gaps(v, column[-1 - self._depths[v] :]))
        }
        ran_out = new._follow_runs(latent) if self._gates else {}
        ordered = tuple((v, latent[v]) for v in self._variables if v in latent)
        labelled = tuple(
            v
            for v, _ in ordered
            if now.get(v, self._blank) is not self._blank
            and ((now[v] != MISSING).any() or Likelihoods(v) in now)
        )
        new.pattern = Pattern(ordered, labelled, min(self.time, self._shape[0] - 1), causal=True)
        new.rows = new._newest_rows(ran_out)
        return new

    def _follow_runs(self, latent: dict[Variable, int]) -> Columns:
        """Note where runs ended, and make an observed counter latent while that is in doubt."""
        ran_out, net = {}, self._engine.net
        self._age, self._sure, self._starts = dict(self._age), dict(self._sure), dict(self._starts)
        recent = {variable: column[-2:] for variable, column in self._columns.items()}
        for gate in self._gates:
            if gate in latent:
                continue
            ended, unknown = (mask[0] for mask in runs_end(net, gate, recent))
            if self.time == 1:
                ended, unknown = np.ones_like(ended), np.zeros_like(ended)
            ran_out[gate] = ended
            if gate not in self._age:
                continue
            age = self._push(self._age[gate], np.where(ended, 0, self._age[gate][-1] + 1))
            sure = self._push(self._sure[gate], ended | (self._sure[gate][-1] & ~unknown))
            self._age[gate], self._sure[gate] = age, sure
            self._engine.check_law_parents(gate, latent, doubt := not sure[-2:].all())
            if doubt:
                latent[gate] = age_states(int(age[-2:].max()) + 1)
            before = self._starts.get(gate, {})
            now = recent | self._carried
            self._starts[gate] = {
                v: self._push(
                    before.get(v), np.where(ended, now[v][-1].T, before.get(v, now[v])[-1].T).T
                )
                for v, _ in net[gate].given
                if v not in self._held[gate]
            }
            # What a counter holds is the same at the run's start as at any step that shows it.
            self._starts[gate].update({v: self._columns[v] for v in self._held[gate]})
        return ran_out

    def _newest_rows(self, ran_out: Columns) -> Rows:
        depth, count = self._shape

        def flat(columns: Columns) -> Columns:
            return {
                v: array.reshape(depth * count, *array.shape[2:]) for v, array in columns.items()
            }

        data = Observations(
            flat(self._columns),
            time=self._times + self.time,
            lengths=self._blank + 1 + self.time,
            stride=count,
            ran_out={gate: np.concatenate([ended] * depth) for gate, ended in ran_out.items()},
            age=flat(self._age),
            at_run_start={counter: flat(parents) for counter, parents in self._starts.items()},
            carried=flat(self._carried),
        )
        return Rows(data, self._newest, None, count, self._engine.device)

    def _push(self, array: np.ndarray | None, value: np.ndarray) -> np.ndarray:
        if array is None:
            return np.repeat(value[None], self._shape[0], axis=0)
        return np.concatenate([array[1:], value[None]])

    def _check(self, values: Mapping[str, Any]) -> Columns:
        """The step's `[n, ...]` values. A hidden variable without a label is missing."""
        place, net, count = f"step {self.time} of the stream", self._engine.net, self._shape[1]
        if not hasattr(values, "keys"):
            raise DataError(
                f"A stream takes {{variable name: value}}, not a {type(values).__name__}."
            )
        now: Columns = {}
        for variable in self._variables:
            raw = find(variable, values, place)
            if raw is None and variable.static and self.time:
                continue
            if raw is None and variable.name not in values and not variable.hidden:
                if (
                    not is_derived(variable)
                    or variable in self._columns
                    or self._underived(variable)
                ):
                    raise DataError(
                        f"{variable.name!r} is not in {place}. Add it, with NaN if it is unknown."
                        + suggestion(net, variable.name, values.keys())
                    )
                continue
            if is_derived(variable) and self.time and variable not in self._columns:
                raise DataError(
                    f"The counter {variable.name!r} must be given at every step or none."
                )
            if raw is None and variable.hidden:
                now[variable] = self._blank
                continue
            if raw is None:
                channels = [variable.size] * isinstance(variable, Continuous)
                raw = np.full((count, *channels), np.nan)
            elif self._n is None and not isinstance(raw, Soft):
                raw = as_one_row(raw)
            if isinstance(raw, Soft):
                now |= encode_soft(net, variable, np.atleast_2d(raw), place, unit="sequence")
            else:
                now[variable] = encode(variable, raw, place, unit="sequence")
            if len(now[variable]) != count:
                raise DataError(
                    f"{variable.name!r} has {len(now[variable])} values in {place}, which follows "
                    f"{count} sequences."
                )
            needed = variable in net.inputs and not (variable.static and self.time)
            if (needed or is_derived(variable)) and has_gaps(variable, now[variable]):
                raise DataError(
                    f"{variable.name!r} is missing in {place}, and cannot be summed over."
                )
        warn_of_slips(net, values, self._spelt, stacklevel=6)
        return self._with_static(now, place) if self.time and self._static else now

    def _with_static(self, now: Columns, place: str) -> Columns:
        """Static variables keep the values of the first step. Later steps may only repeat them."""
        first = {v: column[-1] for v, column in self._columns.items() if v.static}
        for v in (variable for variable in now if variable.static):
            if v not in first or departs(now[v], first[v]).any():
                raise DataError(
                    f"{v.name!r} is static, but has a new value in {place}. Give it at the first "
                    "step, and later repeat it or leave it out."
                )
        return {v: values for v, values in now.items() if not v.static} | first

    def _underived(self, counter: Variable) -> bool:
        return all(held.hidden for held in self._engine.net.held_by(counter))
