"""A pgmpy DBN as a dbnkit network."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from dbnkit.cpds.categorical import Categorical
from dbnkit.cpds.parameters.constrained import ROW_SUM_TOLERANCE
from dbnkit.errors import DbnkitWarning, DeclarationError
from dbnkit.interop.tables import Dense
from dbnkit.interop.two_slice import TwoSliceCategorical
from dbnkit.network.dbn import DBN
from dbnkit.network.variables import Discrete, Ref, state_values

if TYPE_CHECKING:
    from pgmpy.factors.discrete import TabularCPD
    from pgmpy.models import DynamicBayesianNetwork

# How far from 1 pgmpy's own check lets a distribution's sum be.
PGMPY_TOLERANCE = 0.01 + 1e-5

Variables = dict[Hashable, Discrete]


def from_pgmpy(dbn: DynamicBayesianNetwork, hidden: Iterable[Hashable] = ()) -> DBN:
    """A pgmpy DBN as a network of Categoricals, with its state names as labels.

    Slice 1 gives `probs`, `[*parents, states]`, and slice 0 gives `initial`. A variable with no
    parent in the slice before needs a table in only one of them. The tables are copied, and are
    where `fit` starts. A zero stays zero.

    Args:
        dbn: A `DynamicBayesianNetwork` with its `TabularCPD`s.
        hidden: The names of the variables that the data will lack.

    Raises:
        DeclarationError: A table is missing, or disagrees with the graph or another table.
    """
    from pgmpy.models import DynamicBayesianNetwork

    if not isinstance(dbn, DynamicBayesianNetwork):
        raise DeclarationError(
            f"from_pgmpy takes a pgmpy DynamicBayesianNetwork, not a {type(dbn).__name__}."
        )
    names = list(dict.fromkeys(node[0] for node in dbn.nodes))
    unobserved = [hidden] if isinstance(hidden, str) else list(hidden)
    if unknown := [name for name in unobserved if name not in names]:
        raise DeclarationError(
            f"`hidden` lists {unknown}, but the variables are {names}. Give names without a slice."
        )
    variables = {
        name: Discrete(str(name), _states(dbn, name), name in unobserved) for name in names
    }
    return DBN(*(_categorical(dbn, name, variables) for name in names))


def _states(dbn: DynamicBayesianNetwork, name: Hashable) -> int | list[Any]:
    """A variable's state names, or their count if no table names them."""
    tables = sorted(dbn.cpds, key=lambda table: (table.variable[0] != name, table.variable[1]))
    listed = [_names(t, node) for t in tables for node in t.variables if node[0] == name]
    if not listed:
        raise DeclarationError(f"{name!r} has no TabularCPD. Add one with `add_cpds`.")
    return next((names for names in listed if not _unnamed(names)), len(listed[0]))


def _categorical(dbn: DynamicBayesianNetwork, name: Hashable, variables: Variables) -> Categorical:
    first, later = (_read(dbn, name, time, variables) for time in (0, 1))
    lagged = any(end[0] == name for _, end in dbn.get_inter_edges())
    if not lagged:
        first, later = first or later, later or first
    if first is None or later is None:
        raise DeclarationError(
            f"{(name, int(first is not None))} has no TabularCPD. Add one with `add_cpds`."
        )
    initial = first.over(tuple(ref for ref in later.parents if not ref.lag))
    if not lagged and np.allclose(initial, later.probs, rtol=1e-12, atol=0):
        return Categorical(variables[name], later.parents, later.probs)
    kind = Categorical if lagged else TwoSliceCategorical
    return kind(variables[name], later.parents, later.probs, initial)


def _read(
    dbn: DynamicBayesianNetwork, name: Hashable, time: int, variables: Variables
) -> Dense | None:
    """A node's table, if it has one, with the child last and the states in their one order."""
    node = (name, time)
    table = dbn.get_cpds(node) if node in dbn else None
    if table is None:
        return None
    evidence, parents = (
        [(each[0], each[1]) for each in nodes]
        for nodes in (table.variables[1:], dbn.predecessors(node))
    )
    if set(evidence) != set(parents):
        raise DeclarationError(
            f"The TabularCPD of {node} is given {evidence}, but its parents in the graph are "
            f"{parents}. Make them the same."
        )
    places = [_positions(table, each, variables[each[0]]) for each in table.variables]
    probs = np.moveaxis(np.array(table.values.tolist())[np.ix_(*places)], 0, -1)
    given = tuple(Ref(variables[parent], time - when) for parent, when in evidence)
    return Dense(given, _normalised(probs, node))


def _positions(table: TabularCPD, node: Any, variable: Discrete) -> list[int]:
    """Where each state of `variable` lies along its axis of `table`."""
    names, states = _names(table, node), state_values(variable)
    if len(names) == len(states) and set(names) == set(states):
        return [names.index(state) for state in states]
    if len(names) == len(states) and _unnamed(names):
        return names
    raise DeclarationError(
        f"The TabularCPD of {tuple(table.variable)} gives {variable.name!r} the states {names}, "
        f"and another gives it {states}. Use the same `state_names` in both."
    )


def _normalised(probs: np.ndarray, node: tuple[Hashable, int]) -> np.ndarray:
    sums = probs.sum(-1, keepdims=True)
    worst = sums.flat[np.abs(sums - 1).argmax()]
    fault = f"A column of the TabularCPD of {node} sums to {worst:.6g}"
    if not abs(worst - 1) <= PGMPY_TOLERANCE:
        raise DeclarationError(f"{fault}. Call its `normalize`.")
    if abs(worst - 1) > ROW_SUM_TOLERANCE:
        warnings.warn(f"{fault}, and was rescaled to 1.", DbnkitWarning, stacklevel=2)
    return probs / sums


def _names(table: TabularCPD, node: Any) -> list[Any]:
    count = table.cardinality[table.variables.index(node)]
    return list(table.state_names.get(node, range(count)))


def _unnamed(names: list[Any]) -> bool:
    """Whether these are pgmpy's default names: 0, 1, 2, ..., and not False and True."""
    return names == list(range(len(names))) and not isinstance(names[0], bool | np.bool_)
