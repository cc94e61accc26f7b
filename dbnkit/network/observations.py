"""Checked sequences laid end to end, and the selections of their steps that CPDs read."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from dbnkit.network.dbn import DBN
from dbnkit.network.soft import Likelihoods
from dbnkit.network.values import MISSING, Columns
from dbnkit.network.variables import Counter, Ref, Variable, is_derived, ran_out_state

if TYPE_CHECKING:
    from dbnkit.runtime.state_space.filtered import Filtered


@dataclass
class Observations:
    """The values at a number of steps, on the host.

    Attributes:
        columns: `[steps]` states or `[steps, channels]` numbers for each variable given.
        time: `[steps]`, each step's position in its sequence.
        lengths: `[sequences]`.
        stride: How many entries back the step before lies.
        ran_out: For each observed gate, `[steps]`: whether a new run starts at the step.
        age: For each observed counter, `[steps]`: the steps since its run started.
        at_run_start: For each observed counter, its parents' values when each step's run started.
        carried: For each continuous parent, its column with gaps filled from the past.
    """

    columns: Columns
    time: np.ndarray
    lengths: np.ndarray
    stride: int = 1
    ran_out: Columns = field(default_factory=dict)
    age: Columns = field(default_factory=dict)
    at_run_start: dict[Variable, Columns] = field(default_factory=dict)
    carried: Columns = field(default_factory=dict)
    _gappy: dict[Variable, bool] = field(default_factory=dict)

    @classmethod
    def join(cls, net: DBN, sequences: list[Columns], latent: Iterable[Variable]) -> Observations:
        """Lay out sequences that give the same variables."""
        lengths = np.array([length(sequence) for sequence in sequences])
        columns = {v: np.concatenate([each[v] for each in sequences]) for v in sequences[0]}
        steps = np.arange(lengths.sum())
        data = cls(columns, steps - np.repeat(lengths.cumsum() - lengths, lengths), lengths)
        parents = {ref.variable for cpd in net for ref in cpd.parents if ref.continuous}
        for variable in parents.difference(net.hidden_continuous):
            values = columns[variable]
            data.carried[variable] = (
                _carry_forward(values, data.time) if data.gappy(variable) else values
            )
        for gate in set(gates(net)).difference(latent):
            data.ran_out[gate] = data.time == 0
            data.ran_out[gate][1:] |= runs_end(net, gate, columns)[0]
            if is_derived(gate):
                start = np.maximum.accumulate(steps * data.ran_out[gate])
                data.age[gate] = steps - start
                observed = (v for v, _ in net[gate].given if v in columns)
                data.at_run_start[gate] = {v: (columns | data.carried)[v][start] for v in observed}
        return data

    def gappy(self, variable: Variable) -> bool:
        """Whether any value of a continuous variable is missing."""
        if variable not in self._gappy:
            self._gappy[variable] = math.isnan(self.columns[variable].max())
        return self._gappy[variable]


@dataclass(frozen=True)
class Rows:
    """The steps that feed the `count` rows of a table.

    A row is one step, or one run of a collapsed program. `row` gives each step's row, in rising
    order; None means that they correspond one to one. With `reused`, the table will be computed
    many times, so that preparing for it pays. With `tuned`, a density may come from second
    moments. A table that depends on a hidden continuous variable needs the `filtered` state too.
    """

    data: Observations
    steps: np.ndarray
    row: np.ndarray | None
    count: int
    device: torch.device
    reused: bool = False
    tuned: bool = False
    filtered: Filtered | None = None

    def where(self, keep: np.ndarray) -> Rows:
        """Only the steps marked in the `[steps]` mask. The others contribute log 1."""
        if keep.all():
            return self
        row = np.flatnonzero(keep) if self.row is None else self.row[keep]
        return replace(self, steps=self.steps[keep], row=row)

    @property
    def time(self) -> np.ndarray:
        return self.data.time[self.steps]

    def ran_out(self, gate: Variable) -> np.ndarray:
        return self.data.ran_out[gate][self.steps]

    def read(self, ref: Ref, columns: Columns | None = None) -> np.ndarray:
        """The values of `ref`, from the data's own columns unless others are given."""
        column = (self.data.columns if columns is None else columns)[ref.variable]
        return column.take(self.steps - ref.lag * self.data.stride, axis=0)

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(self.device)

    def to_rows(self, values: Tensor) -> Tensor:
        """Add up `[..., steps]` into `[..., count]`."""
        values = values.expand(*values.shape[:-1], len(self.steps))
        if self.row is None:
            return values
        total = values.new_zeros(*values.shape[:-1], self.count)
        return total.index_add(-1, self.tensor(self.row), values)

    def to_steps(self, values: Tensor) -> Tensor:
        """Repeat `[..., count]` into `[..., steps]`."""
        return values if self.row is None else values[..., self.tensor(self.row)]


# Enough to bind a shared table, which reads no data.
_NONE = np.empty(0, np.int64)
NO_ROWS = Rows(Observations({}, _NONE, _NONE), _NONE, None, 0, torch.device("cpu"))


def length(sequence: Columns) -> int:
    return len(next(iter(sequence.values())))


def gates(net: DBN) -> list[Variable]:
    """The variables that run out: all counters, and whatever else a Hold waits on."""
    waited_on = {cpd.until for cpd in net}
    return [v for v in net.variables.values() if isinstance(v, Counter) or v in waited_on]


def runs_end(net: DBN, gate: Variable, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
    """Two `[steps - 1, ...]` masks: where `gate` surely ran out, and where that is unknown."""
    if gate in columns:
        before = columns[gate][:-1]
        return before == ran_out_state(gate), before == MISSING
    changed = unseen = np.zeros(1, bool)
    for held in (columns[v] for v in net.held_by(gate) if not v.hidden):
        seen = np.minimum(held[1:], held[:-1]) != MISSING
        changed, unseen = changed | (seen & (held[1:] != held[:-1])), unseen | ~seen
    return changed, unseen & ~changed


def has_labels(sequence: Columns) -> bool:
    """Whether a sequence says anything of a hidden variable, or holds soft evidence."""
    return any(
        isinstance(variable, Likelihoods) or (variable.hidden and (values != MISSING).any())
        for variable, values in sequence.items()
    )


def _carry_forward(values: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Fill each gap with the last value of its sequence. Leading gaps stay NaN."""
    missing, filled = np.isnan(values), values.copy()
    for channel in np.flatnonzero(missing.any(axis=0)):
        source = np.where(missing[:, channel] & (time > 0), 0, np.arange(len(values)))
        filled[:, channel] = values[np.maximum.accumulate(source), channel]
    return filled
