"""The compiler's way from the graph of one step to its junction tree.

Observed variables have been removed by then, so these pictures show the hidden ones alone.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import count
from typing import Any

import networkx as nx
from matplotlib.axes import Axes

from dbnkit.compiler import graphs
from dbnkit.compiler.plan import step_eliminations, step_graph
from dbnkit.compiler.step import Step
from dbnkit.errors import DeclarationError
from dbnkit.model import Model
from dbnkit.network.dbn import DBN
from dbnkit.network.variables import Ref, whole_number
from dbnkit.plot.arguments import require
from dbnkit.plot.diagram import Diagram, Node, size_for
from dbnkit.plot.style import HIGHLIGHT, MUTED, RED, SHADE
from dbnkit.plot.unrolled import check_size

_FILL: dict[str, Any] = {"color": RED, "linestyle": "--", "linewidth": 1.8, "gid": "fill"}


def moral_graph(model: DBN | Model, *, ax: Axes | None = None) -> Axes:
    """The hidden variables of one step and of the past that it needs, with an edge between any
    two that share a factor or a message."""
    step = _step(model)
    diagram = Diagram(_ring(step))
    for edge in step_graph(step).edges:
        diagram.connect(*edge)
    return diagram.draw(ax)


def elimination(model: DBN | Model, turn: int | None = None, *, ax: Axes | None = None) -> Axes:
    """The triangulation of the moral graph. Fill edges are dashed.

    Args:
        model: A network, or a compiled one.
        turn: Show the graph as the node of this number goes, counting from 1. That node is
            bold, its clique is tinted, and the nodes that have gone are faint. By default, every
            node is shown with its number, and every fill edge.
        ax: Where to draw.
    """
    step = _step(model)
    turns, nodes = step_eliminations(step), _ring(step)
    gone: set[Ref] = set()
    if turn is None:
        nodes = _ring(step, {each.node: f"{n}. " for n, each in enumerate(turns, 1)})
    elif whole_number(turn, "`turn`", 1) > len(turns):
        raise DeclarationError(f"`turn` is {turn}, and there are {len(turns)} nodes to eliminate.")
    else:
        *earlier, now = turns = turns[:turn]
        gone = {each.node for each in earlier}
        for ref in gone:
            nodes[ref] = replace(nodes[ref], style={"edgecolor": SHADE}, ink="#aaaaaa")
        for ref in now.clique:
            style = {"facecolor": HIGHLIGHT, "linewidth": 2.8 if ref == now.node else 1.0}
            nodes[ref] = replace(nodes[ref], style=style)
    diagram = Diagram(nodes)
    fill = [edge for each in turns for edge in each.fill]
    for edge in filter(gone.isdisjoint, step_graph(step).edges):
        diagram.connect(*edge)
    for edge in filter(gone.isdisjoint, fill):
        diagram.connect(*edge, **_FILL)
    return diagram.draw(ax)


def junction_tree(model: DBN | Model, *, ax: Axes | None = None) -> Axes:
    """The junction tree of one step, with cliques as ovals and separators as boxes.

    The two dashed boxes are the separators that join it to the trees of the steps on either side.
    """
    step = _step(model)
    cliques = graphs.junction_tree(step_eliminations(step))
    tree: nx.Graph = nx.Graph()
    for clique in cliques:
        tree.add_node(clique, text=_listed(clique), box=False)
    for first, second, shared in cliques.edges(data="separator"):
        tree.add_node((first, second), text=_listed(shared), box=True)
        nx.add_path(tree, [first, (first, second), second])
    ends = {"from t-1": step.incoming, "to t+1": step.outgoing} if step.incoming else {}
    for end, shared in ends.items():
        tree.add_node(end, text=_listed(shared), box=True)
        tree.add_edge(end, next(clique for clique in cliques if set(shared) <= set(clique)))

    sizes = {key: size_for([it["text"]], it["box"]) for key, it in tree.nodes.items()}
    centres = _branch_out(tree, next(iter(ends or cliques)), sizes)
    nodes = {
        key: Node(it["text"], centres[key], sizes[key], it["box"]) for key, it in tree.nodes.items()
    }
    for end in ends:
        nodes[end] = replace(nodes[end], style={"linestyle": "--", "edgecolor": MUTED})
    diagram = Diagram(nodes)
    for edge in tree.edges:
        diagram.connect(*edge)
    for end in ends:
        diagram.caption(end, centres[end][0], centres[end][1] + sizes[end][1] / 2 + 0.13)
    return diagram.draw(ax)


def _step(model: DBN | Model) -> Step:
    require(model, DBN | Model, "a DBN or a Model")
    step = (model if isinstance(model, Model) else Model(model, _device(model))).drawn_step
    if not step.axes:
        raise DeclarationError(
            "Nothing is hidden in this network, so there is nothing to eliminate and no junction "
            "tree. Draw it with `plot.network`."
        )
    check_size(len(step.axes), "Print `model.plan`.")
    return step


def _device(net: DBN) -> Any:
    """Where the parameters are, since compiling for another device would move them."""
    return next(net.buffers()).device


def _ring(step: Step, prefixes: dict[Ref, str] | None = None) -> dict[Ref, Node]:
    """Nodes around an oval, so that edges can be straight: the past on the left, and step t on
    the right, each from the top down."""
    past = [ref for ref in step.axes if ref.lag]
    ring = [*reversed(past), *(ref for ref in step.axes if not ref.lag)]
    texts = [(prefixes or {}).get(ref, "") + repr(ref) for ref in ring]
    width, height = size = size_for(texts)
    apart = 2 * math.pi / len(ring)
    radius = 0.5 / math.sin(min(apart, math.pi) / 2)
    nodes = {}
    for place, (ref, text) in enumerate(zip(ring, texts, strict=True)):
        angle = math.pi - (place - (len(past) - 1) / 2) * apart
        x, y = (width + 0.3) * math.cos(angle), (height + 0.45) * math.sin(angle)
        nodes[ref] = Node(text, (radius * x, radius * y), size)
    return nodes


def _listed(refs: Iterable[Ref]) -> str:
    return "\n".join(map(repr, refs)) or "nothing"


def _branch_out(
    tree: nx.Graph, root: Any, sizes: dict[Any, tuple[float, float]]
) -> dict[Any, tuple[float, float]]:
    """Centres for a tree that grows to the right, with a row for each leaf."""
    x, left = {}, 0.0
    for layer in nx.bfs_layers(tree, [root]):
        width = max(sizes[key][0] for key in layer)
        x.update(dict.fromkeys(layer, left + width / 2))
        left += width + 0.25
    pitch = max(height for _, height in sizes.values()) + 0.2
    rooted, rows = nx.bfs_tree(tree, root), count()
    y: dict[Any, float] = {}
    for key in nx.dfs_postorder_nodes(rooted, root):
        below = [y[child] for child in rooted[key]]
        y[key] = sum(below) / len(below) if below else -pitch * next(rows)
    return {key: (x[key], y[key]) for key in tree}
