"""The language in which a CPD tells the compiler its structure.

One step of a network is a product of factors over the *latent* variables: those that are hidden,
or missing somewhere in the data. A factor's axes are references to them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dbnkit.network.observations import Rows
from dbnkit.network.variables import Discrete, Ref, Variable

Axes = tuple[Ref, ...]


@dataclass(frozen=True)
class Pattern:
    """What is known of a step before any value is read. Each pattern compiles to one program.

    Attributes:
        latent: Each latent variable, with its number of states.
        labelled: The latent variables whose value is given at some steps.
        time: The step's position in its sequence, capped where all later steps look alike.
        causal: Whether the factors of a step must not depend on later data.
        assumed: Observed gates that are known to have run out (true) or not (false).
        predicted: Observed variables whose current value is not yet seen.
        reach: References that messages must carry, though no CPD may need them.
        selectors: The latent discrete parents of hidden continuous variables and of their
            continuous children. Their joint state is the *regime*.
    """

    latent: tuple[tuple[Variable, int], ...]
    labelled: tuple[Variable, ...] = ()
    time: int = 0
    causal: bool = False
    assumed: tuple[tuple[Variable, bool], ...] = ()
    predicted: tuple[Discrete, ...] = ()
    reach: Axes = ()
    selectors: Axes = ()

    @cached_property
    def sizes(self) -> dict[Variable, int]:
        return dict(self.latent)

    @property
    def regimes(self) -> int:
        return math.prod(map(self.size, self.selectors))

    def size(self, ref: Ref) -> int:
        return self.sizes.get(ref.variable) or ref.variable.size

    def is_latent(self, ref: Ref) -> bool:
        return ref.variable in self.sizes or (not ref.lag and ref.variable in self.predicted)

    def axes(self, *refs: Ref) -> Axes:
        """The latent ones among `refs`."""
        return tuple(filter(self.is_latent, refs))


@dataclass(frozen=True, eq=False)
class Table:
    """A dense array of log-probabilities, `[*axes, rows]`.

    `bind` ties it to the data of some rows, and returns the potential that computes it. A `shared`
    table is the same for every row, and its last axis has length 1. One that is not `real` holds
    states or flags instead. `quick` is a short way to the same numbers in NumPy, for the few rows
    of a stream, whose parameters are fixed. It gives None where it does not apply. A `timed` table
    depends on more of the past than the last few values, so a stream must not remember it by those.
    """

    role: str
    variable: Variable
    axes: Axes
    bind: Callable[[Rows], Any]
    shared: bool = False
    real: bool = True
    quick: Callable[[Rows], np.ndarray | None] | None = None
    timed: bool = False


class Pin(NamedTuple):
    """1 where `axis` is in `state`, else 0."""

    axis: Ref
    state: int

    @property
    def axes(self) -> Axes:
        return (self.axis,)


class Link(NamedTuple):
    """1 where `new == old + shift`, else 0."""

    old: Ref
    new: Ref
    shift: int = 0

    @property
    def axes(self) -> Axes:
        return (self.old, self.new)


class Lookup(NamedTuple):
    """1 where `child` is in the state that the integer table `states` holds, else 0."""

    child: Ref
    states: Table

    @property
    def axes(self) -> Axes:
        return (*self.states.axes, self.child)


class Cases(NamedTuple):
    """A sum of two products of factors. Given a boolean `flag`, each row takes just one.

    The `titles` say what the `subject` does in each case, for comments in the generated code.
    """

    subject: Variable
    first: tuple[Factor, ...]
    second: tuple[Factor, ...]
    flag: Table | None = None
    titles: tuple[str, str] = ("ran out", "is still running")

    @property
    def axes(self) -> Axes:
        factors = (*self.first, *self.second)
        return tuple(dict.fromkeys(axis for factor in factors for axis in factor.axes))


class Gated(NamedTuple):
    """Factors that depend on whether `gate` ran out at the step before.

    The compiler joins all that wait on one gate into one `Cases`.
    """

    gate: Variable
    ran_out: tuple[Factor, ...]
    running: tuple[Factor, ...]


Factor = Table | Pin | Link | Lookup | Cases


def tables_in(factor: Factor) -> list[Table]:
    """Every array that a factor needs."""
    match factor:
        case Table():
            return [factor]
        case Lookup():
            return [factor.states]
        case Cases(_, first, second, flag):
            inner = [table for part in (*first, *second) for table in tables_in(part)]
            return [flag, *inner] if flag else inner
    return []


def only_where(factor: Any, keep: Callable[[Rows], np.ndarray]) -> Any:
    """The same factor, fed only the steps that `keep` marks."""
    if not isinstance(factor, Table):
        return factor._replace(states=only_where(factor.states, keep))
    if factor.shared:
        return factor
    return replace(factor, bind=lambda rows: factor.bind(rows.where(keep(rows))))
