"""The tables through which hidden continuous variables reach the discrete ones.

Their entries come from the results of the Kalman filter. Once it has run, the discrete variables
are inferred from these tables as from any others.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from dbnkit.cpds.potentials import Potential, flat_state, grid
from dbnkit.network.factors import Axes, Pattern, Table
from dbnkit.network.observations import Rows
from dbnkit.network.variables import Ref, Variable

if TYPE_CHECKING:
    from dbnkit.cpds.softmax import Softmax
    from dbnkit.runtime.state_space.filtered import Filtered


class FromFilter(Potential):
    """A table that is read off the filter's results: those that its rows carry, or any others."""

    rows: Rows

    def read(self, filtered: Filtered) -> Tensor:
        raise NotImplementedError

    def evaluate(self) -> Tensor:
        return self.read(filtered_at(self.rows))


class Innovations(FromFilter):
    """log p(the step's linear-Gaussian data | the steps before, regime[t-1], regime[t]).

    The *regime* is the joint state of `Pattern.selectors`.

    Attributes:
        pairs: `[*axes]`, for each entry i K + j, where i and j are the two regimes out of K.
    """

    def __init__(self, pattern: Pattern, axes: Axes, rows: Rows) -> None:
        self.rows, self.pairs = rows, regime_pairs(pattern, axes, rows)

    @classmethod
    def table(cls, variable: Variable, pattern: Pattern) -> Table:
        axes = regime_axes(pattern)
        return Table("innovation", variable, axes, lambda rows: cls(pattern, axes, rows))

    def read(self, filtered: Filtered) -> Tensor:
        steps, pairs = map(self.rows.tensor, (self.rows.steps, self.pairs[..., None]))
        return filtered.evidence.take(steps * filtered.series.regimes**2 + pairs)


class Recurrence(FromFilter):
    """log E[softmax], over the filter's belief about the hidden parents under regime[t-1].

    Attributes:
        cases: `[*axes, steps]`, for each entry (s K + i) states + value, where s is the flat state
            of the discrete parents, and i is the regime out of K.
    """

    cpd: Softmax
    complete = False

    def __init__(self, cpd: Softmax, pattern: Pattern, axes: Axes, rows: Rows) -> None:
        self.cpd, self.rows = cpd, rows
        parents = [grid(ref, axes, pattern, rows) for ref in cpd.given if not ref.continuous]
        state = flat_state(parents, cpd.parent_shape, np.zeros(len(rows.steps), np.int64))
        regime = _regime(pattern, 1, axes, rows)
        value = grid(Ref(cpd.child), axes, pattern, rows)
        self.cases = (state * pattern.regimes + regime) * cpd.child.size + value

    @classmethod
    def table(cls, cpd: Softmax, pattern: Pattern) -> Table:
        family = pattern.axes(*cpd.parents, Ref(cpd.child))
        axes = tuple(dict.fromkeys((*_existing(pattern, 1), *family)))
        return Table("p", cpd.child, axes, lambda rows: cls(cpd, pattern, axes, rows))

    def read(self, filtered: Filtered) -> Tensor:
        return self.rows.to_rows(filtered.recurrence(self))


def filtered_at(rows: Rows) -> Filtered:
    assert rows.filtered, "take the rows from `Inference.chunks`, or from a stream's turn"
    return rows.filtered


def regime_axes(pattern: Pattern) -> Axes:
    """The latent references that make up regime[t-1] and regime[t]."""
    return tuple(dict.fromkeys((*_existing(pattern, 1), *_existing(pattern, 0))))


def regime_pairs(pattern: Pattern, axes: Axes, rows: Rows) -> np.ndarray:
    """`[*axes]`: i K + j, for the regimes i and j of the step before and of this one."""
    pairs = _regime(pattern, 1, axes, rows) * pattern.regimes + _regime(pattern, 0, axes, rows)
    return pairs[..., 0]


def _existing(pattern: Pattern, back: int) -> Axes:
    refs = (ref.earlier(back) for ref in pattern.selectors)
    return tuple(ref for ref in refs if ref.lag <= pattern.time)


def _regime(pattern: Pattern, back: int, axes: Axes, rows: Rows) -> np.ndarray:
    """`[*axes, 1]`: the regime so many steps `back`. A selector is 0 before the first step."""
    refs = [ref.earlier(back) for ref in pattern.selectors]
    states = [grid(ref, axes, pattern, rows) if ref in axes else 0 for ref in refs]
    return flat_state(states, [ref.variable.size for ref in refs], np.zeros(1, np.int64))
