"""Moralisation, triangulation and the junction tree (Murphy's interface algorithm, 2002)."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import networkx as nx

from dbnkit.compiler.operations import Size
from dbnkit.network.factors import Axes
from dbnkit.network.variables import Ref


class Elimination(NamedTuple):
    """The removal of one node: the clique that it leaves, and the edges that it adds."""

    node: Ref
    clique: Axes
    fill: tuple[tuple[Ref, Ref], ...]


def moral_graph(nodes: Axes, scopes: Iterable[Axes]) -> nx.Graph:
    """The graph in which the members of each scope are all neighbours."""
    graph: nx.Graph = nx.Graph()
    graph.add_nodes_from(nodes)
    for scope in scopes:
        graph.add_edges_from(combinations(scope, 2))
    return graph


def triangulate(moral: nx.Graph, size: Size) -> list[Elimination]:
    """Eliminate greedily: a node that needs no fill if there is one, else the smallest clique.

    Ties go to the node that was added to the graph first.
    """
    graph, eliminations = moral.copy(), []

    def eliminating(node: Ref) -> Elimination:
        clique = tuple(other for other in graph if other == node or other in graph[node])
        fill = tuple(pair for pair in combinations(clique, 2) if not graph.has_edge(*pair))
        return Elimination(node, clique, fill)

    def cost(option: Elimination) -> tuple[bool, int, int]:
        return bool(option.fill), math.prod(map(size, option.clique)), len(option.fill)

    while graph:
        eliminations.append(best := min(map(eliminating, graph), key=cost))
        graph.add_edges_from(best.fill)
        graph.remove_node(best.node)
    return eliminations


def junction_tree(eliminations: list[Elimination]) -> nx.Graph:
    """The maximal cliques, joined so that those which share a node are connected through it.

    Nodes are tuples of references, and each edge has its `separator`. Unconnected parts are
    joined by empty separators, and a graph without nodes gives one empty clique.
    """
    cliques: list[Axes] = []
    for _, clique, _ in eliminations:
        if not any(set(clique) <= set(earlier) for earlier in cliques):
            cliques.append(clique)
    complete: nx.Graph = nx.Graph()
    complete.add_nodes_from(cliques or [()])
    for first, second in combinations(cliques, 2):
        separator = tuple(ref for ref in first if ref in second)
        complete.add_edge(first, second, separator=separator, weight=len(separator))
    return nx.maximum_spanning_tree(complete)
