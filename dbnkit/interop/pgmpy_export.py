"""Discrete networks as pgmpy models, in two slices or unrolled."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import networkx as nx
import numpy as np

from dbnkit.errors import DeclarationError
from dbnkit.interop.tables import Dense, network_of, tabulate
from dbnkit.model import Model
from dbnkit.network.dbn import DBN
from dbnkit.network.variables import Ref, Variable, state_values, whole_number

if TYPE_CHECKING:
    from pgmpy.factors.discrete import TabularCPD
    from pgmpy.models import DiscreteBayesianNetwork, DynamicBayesianNetwork


def to_pgmpy(net_or_model: DBN | Model) -> DynamicBayesianNetwork:
    """A discrete network whose lags are at most 1, as a pgmpy DBN with state names.

    The nodes are `(name, 0)` and `(name, 1)`, and each has its table, so there is no need for
    `initialize_initial_state`. An input gets a uniform table.

    Raises:
        DeclarationError: A CPD has a longer lag, a continuous variable or an observed counter.
    """
    net = network_of(net_or_model)
    for cpd in net:
        if cpd.order > 1:
            raise DeclarationError(
                f"{cpd!r} looks back {cpd.order} steps, and a pgmpy DBN only one. "
                "Use dbnkit.interop.unroll, which takes any lag."
            )
    tables = list(_tables(net, 2))

    from pgmpy.models.DynamicBayesianNetwork import DynamicBayesianNetwork, DynamicNode

    dbn = DynamicBayesianNetwork()
    # Its own `add_node` reaches only slice 0.
    nx.DiGraph.add_nodes_from(dbn, [DynamicNode(*table.variable) for table in tables])
    dbn.add_edges_from(_edges(tables))
    dbn.add_cpds(*tables)
    return dbn


def unroll(net_or_model: DBN | Model, steps: int) -> DiscreteBayesianNetwork:
    """The first `steps` steps of a discrete network, with any lags, as a static pgmpy network.

    The nodes are `(name, step)`, from step 0. An input gets a uniform table.

    Raises:
        DeclarationError: A CPD has a continuous variable or an observed counter.
    """
    tables = list(_tables(network_of(net_or_model), whole_number(steps, "`steps`", 1)))

    from pgmpy.models import DiscreteBayesianNetwork

    static = DiscreteBayesianNetwork()
    static.add_nodes_from([table.variable for table in tables])
    static.add_edges_from(_edges(tables))
    static.add_cpds(*tables)
    return static


def _tables(net: DBN, steps: int) -> Iterator[TabularCPD]:
    stages = [_step(net, time) for time in range(min(steps, net.order + 1))]
    for time in range(steps):
        for variable, table in stages[min(time, net.order)].items():
            yield _tabular(variable, table, time)


def _step(net: DBN, time: int) -> dict[Variable, Dense]:
    # A continuous input that is in use is refused with the CPD that uses it.
    inputs = [variable for variable in net.inputs if not Ref(variable).continuous]
    uniform = {v: Dense((), np.full(v.size, 1 / v.size)) for v in inputs}
    return uniform | {cpd.child: tabulate(cpd, time) for cpd in net}


def _tabular(child: Variable, table: Dense, time: int) -> TabularCPD:
    from pgmpy.factors.discrete import TabularCPD

    states = {(v.name, time - lag): state_values(v) for v, lag in (Ref(child), *table.parents)}
    node, *evidence = states
    values = table.probs.reshape(-1, child.size).T
    return TabularCPD(node, child.size, values, evidence, table.probs.shape[:-1], states)


def _edges(tables: list[TabularCPD]) -> list[tuple[tuple[str, int], tuple[str, int]]]:
    return [(parent, table.variable) for table in tables for parent in table.variables[1:]]
