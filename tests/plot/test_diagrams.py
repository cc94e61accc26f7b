"""Networks, moral graphs and junction trees, read back from what was drawn."""

import inspect
from collections import Counter
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.patches import Ellipse, Polygon, Rectangle

import dbnkit as dk

SIZES = {"modes": 4, "states": 2, "phases": 2, "sensors": 4}


def gallery(name):
    declare = getattr(dk.models, name)
    return declare(**{k: v for k, v in SIZES.items() if k in inspect.signature(declare).parameters})


def nodes(ax):
    """Each oval or box, with its text."""
    shapes = [patch for patch in ax.patches if isinstance(patch, Ellipse | Rectangle)]
    return list(zip(shapes, ax.texts, strict=False))


def inside(shape, points):
    return shape.get_path().contains_points(points, shape.get_patch_transform())


def node_at(ax, point):
    """The position, among the nodes, of the one whose outline is nearest."""

    def distance(shape):
        if isinstance(shape, Ellipse):
            angles = np.linspace(0, 2 * np.pi, 100)
            points = np.column_stack([np.cos(angles), np.sin(angles)])
        else:
            points = shape.get_path().interpolated(30).vertices
        return np.linalg.norm(shape.get_patch_transform().transform(points) - point, axis=1).min()

    return int(np.argmin([distance(shape) for shape, _ in nodes(ax)]))


def edges(ax, fill=False):
    names = [text.get_text() for _, text in nodes(ax)]
    lines = [line.get_xydata() for line in ax.lines if (line.get_gid() == "fill") == fill]
    return {frozenset(names[node_at(ax, line[end])] for end in (0, -1)) for line in lines}


def assert_legible(ax):
    ax.figure.canvas.draw()
    for shape, text in nodes(ax):
        corners = ax.transData.inverted().transform(text.get_window_extent().corners())
        assert inside(shape, corners).all(), f"{text.get_text()!r} sticks out"
        assert not any(inside(shape, line.get_xydata()[5:-5]).any() for line in ax.lines)
    boxes = [shape.get_window_extent() for shape, _ in nodes(ax)]
    labels = [text.get_window_extent() for text in ax.texts]
    assert not any(a.overlaps(b) for group in (boxes, labels) for a, b in combinations(group, 2))


@pytest.mark.parametrize("name", dk.models.__all__)
def test_every_gallery_model_is_drawn_truly_and_legibly(name):
    net = gallery(name)
    ax = dk.plot.network(net)
    assert_legible(ax)
    columns = sorted({text.get_position()[0] for _, text in nodes(ax)}, reverse=True)
    drawn = [(text.get_text(), columns.index(text.get_position()[0])) for _, text in nodes(ax)]
    for (variable, _), (shape, _) in zip(drawn, nodes(ax), strict=True):
        assert (shape.get_facecolor() == (1, 1, 1, 1)) == net.variable(variable).hidden
    tips = [patch.get_xy()[0] for patch in ax.patches if isinstance(patch, Polygon)]
    arrows = [
        (drawn[node_at(ax, line.get_xydata()[0])], drawn[node_at(ax, tip)])
        for line, tip in zip(ax.lines, tips, strict=True)
    ]
    steps = len(columns) - any(variable.static for variable in net.variables.values())
    assert sorted(arrows) == sorted(
        ((parent.name, steps if parent.static else now + lag), (cpd.child.name, now))
        for cpd in net
        for parent, lag in cpd.parents
        for now in range(steps - lag)
    )


@pytest.mark.parametrize("plot", ["network", "moral_graph", "elimination", "junction_tree"])
def test_text_shrinks_with_the_axes_that_it_is_given(plot):
    ax = pyplot.figure(figsize=(3, 2), dpi=300).add_subplot()
    assert getattr(dk.plot, plot)(gallery("hierarchical_hmm"), ax=ax) is ax
    assert_legible(ax)


def test_fill_edges_make_the_moral_graph_chordal():
    model = dk.models.factorial_hmm(2, 1).compile()
    moral = edges(dk.plot.moral_graph(model))
    assert nx.is_isomorphic(nx.Graph(list(map(tuple, moral))), nx.cycle_graph(4))
    first = dk.plot.elimination(model, 1)
    assert edges(first) == moral
    assert edges(first, fill=True) == {frozenset({"chain_1[t-1]", "chain_0[t]"})}
    assert not any("chain_0[t-1]" in edge for edge in edges(dk.plot.elimination(model, 2)))
    whole = dk.plot.elimination(model)
    assert nx.is_chordal(nx.Graph(list(map(tuple, edges(whole) | edges(whole, fill=True)))))


def branching():
    root, *leaves = (dk.Discrete(name, 2, hidden=True) for name in ("root", "a", "b", "c"))
    return dk.DBN(dk.Categorical(root, [root.prev]), *(dk.Categorical(v, [root]) for v in leaves))


@pytest.mark.parametrize("net", [gallery("sms_var"), dk.models.coupled_hmm(2, 4, 4), branching()])
def test_cliques_are_ovals_and_separators_boxes(net):
    model = net.compile()
    ax, tree = dk.plot.junction_tree(model), model.junction_tree
    assert_legible(ax)
    assert Counter(
        (type(shape), frozenset(text.get_text().split("\n")))
        for shape, text in nodes(ax)
        if shape.get_linestyle() == "solid"
    ) == Counter(
        [(Ellipse, clique) for clique in tree]
        + [(Rectangle, shared) for *_, shared in tree.edges(data="separator")]
    )
    assert len(ax.lines) == len(nodes(ax)) - 1


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda: dk.plot.network("hmm"), dk.DeclarationError, "takes a DBN or a Model"),
        (lambda: dk.plot.network(gallery("hmm"), 0), dk.DeclarationError, "`steps`"),
        (lambda: dk.plot.network(gallery("hmm"), 10**6), dk.TooLargeError, "fewer `steps`"),
        (lambda: dk.plot.junction_tree(gallery("smm")), dk.DeclarationError, "Nothing is hidden"),
        (lambda: dk.plot.elimination(gallery("hmm"), 3), dk.DeclarationError, "there are 2 nodes"),
    ],
)
def test_what_cannot_be_drawn_is_refused_before_a_figure_opens(draw, error, message):
    with pytest.raises(error, match=message):
        draw()
    assert not pyplot.get_fignums()
